"""Finding the faces of a cut among the facets of a boundary, such as ``"all"``."""

from typing import NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._types import Array
from stochfem.mesh.base import MeshBase


class Wall(NamedTuple):
    """How a message speaks of a wall."""

    name: str
    text: str


def wall_among(mesh: MeshBase, facets: Array) -> Wall | None:
    """The wall whose two faces lie on one another among these facets, unless they are all of them."""
    middles = np.sort(mesh.points[mesh.facets[facets]], axis=1).mean(axis=1)
    _, place, counts = np.unique(middles, axis=0, return_inverse=True, return_counts=True)
    is_face = counts[place.ravel()] > 1
    if is_face.all() or not is_face.any():
        return None
    names = (
        repr(name)
        for name, own in mesh.boundaries.items()
        if np.isin(own, facets[is_face]).all() and len(own)
    )
    text = f"the {is_face.sum():,} faces of a wall, one at {_checks.point_text(middles[is_face][0])}"
    return Wall(next(names, "a name for those faces"), text)
