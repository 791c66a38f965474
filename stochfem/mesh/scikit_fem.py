"""Meshes in scikit-fem's form."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stochfem._types import Array
from stochfem.mesh.base import MeshBase
from stochfem.mesh.geometry import bounds

if TYPE_CHECKING:
    import skfem

_CLASSES = {
    "line": "MeshLine1",
    "triangle": "MeshTri1",
    "quad": "MeshQuad1",
    "tetra": "MeshTet1",
    "hexahedron": "MeshHex1",
}

HEXAHEDRON_ORDER = [6, 2, 5, 7, 1, 3, 4, 0]
"""Our vertex at each corner of scikit-fem's reference cube, so that reference coordinates agree."""


def _build(mesh: MeshBase, points: Array, cells: Array, **options: object) -> skfem.Mesh:
    import skfem

    if mesh.cell_type == "hexahedron":
        cells = cells[:, HEXAHEDRON_ORDER]
    kind = getattr(skfem, _CLASSES[mesh.cell_type])
    return kind(np.array(points.T, order="C"), np.array(cells.T, np.int32, order="C"), **options)


def skfem_mesh(mesh: MeshBase, *, cells: Array | slice | None = None) -> skfem.Mesh:
    """A bare scikit-fem mesh of all or some cells, on all points, for assembly.

    Its origin is at ``mesh.points.min(axis=0)``, because scikit-fem's inverse mappings have absolute
    tolerances that fail at map coordinates. Cells keep their orientation.
    """
    chosen = mesh.cells if cells is None else mesh.cells[cells]
    return _build(mesh, mesh.points - bounds(mesh.points)[0], chosen, sort_t=False, validate=False)


def tagged_skfem_mesh(mesh: MeshBase) -> skfem.Mesh:
    """A scikit-fem mesh for users: in their coordinates, with names.

    Triangles list their vertices in ascending order, which scikit-fem's cubic and higher elements rely on.
    """
    boundaries = {name: facets.astype(np.int32) for name, facets in mesh.boundaries.items()}
    regions = {name: cells.astype(np.int32) for name, cells in mesh.regions.items()}
    tagged = _build(
        mesh, mesh.points, mesh.cells, _boundaries=boundaries or None, _subdomains=regions or None
    )
    tagged.stochfem_mesh = mesh  # A model that is given only a basis finds its mesh here.
    return tagged
