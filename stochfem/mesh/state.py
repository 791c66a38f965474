"""A mesh as plain data, for storing and comparing."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stochfem._types import Array
from stochfem.mesh.base import frame_of, parts_of, with_parts
from stochfem.mesh.core import Mesh
from stochfem.mesh.frame import Frame
from stochfem.mesh.validation import indices, named


def mesh_state(mesh: Mesh) -> dict[str, Any]:
    """All that defines a mesh, as arrays, text and dicts of arrays. Keys of the inner dicts are any text."""
    return {
        "points": mesh.points,
        "cells": mesh.cells,
        "boundaries": dict(mesh.boundaries),
        "regions": dict(mesh.regions),
        "cell_data": dict(mesh.cell_data),
        "origin": frame_of(mesh).origin,
        "axes": frame_of(mesh).axes,
        "repairs": "\n".join(parts_of(mesh).repairs),
    }


def mesh_from_state(state: Mapping[str, Any]) -> Mesh:
    """The mesh that :func:`mesh_state` described. It is checked, since it may come from a file."""
    mesh = Mesh(state["points"], state["cells"], cell_data=state["cell_data"])

    def checked(kind: str, items: Array) -> dict[str, Array]:
        """Stored names hold indices, also where they look like a mask."""
        return {name: indices(kind, held, len(items)) for name, held in named(kind, state[kind]).items()}

    boundaries = checked("boundaries", mesh.facets) if state["boundaries"] else {}
    return with_parts(
        mesh,
        boundaries={name: mesh.facets[facets] for name, facets in boundaries.items()},
        regions=checked("regions", mesh.cells),
        frame=Frame(np.array(state["origin"], float), np.array(state["axes"], float)),
        repairs=tuple(state["repairs"].splitlines()),
    )


def same_mesh(a: Mesh, b: Mesh) -> bool:
    """Whether values on one mesh are values on the other: the points and cells agree, whatever the names."""
    if a.points is b.points and a.cells is b.cells:
        return True
    return np.array_equal(a.points, b.points) and (
        np.array_equal(a.cells, b.cells) or np.array_equal(np.sort(a.cells), np.sort(b.cells))
    )
