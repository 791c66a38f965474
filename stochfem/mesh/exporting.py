"""A mesh with its arrays, as PyVista, meshio and scikit-fem hold it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from stochfem._types import Array
from stochfem.mesh.base import MeshBase, cell_shape, frame_of
from stochfem.mesh.geometry import bounds
from stochfem.mesh.vtk_arrays import Dataset, NamedArrays, active_arrays, line_dataset, mesh_dataset, step_of

if TYPE_CHECKING:
    import meshio
    import pyvista
    import skfem

FACET_TYPES = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}
"""What meshio calls a facet, by its number of vertices."""

_SKFEM_CLASSES = {
    "line": "MeshLine1",
    "triangle": "MeshTri1",
    "quad": "MeshQuad1",
    "tetra": "MeshTet1",
    "hexahedron": "MeshHex1",
}

HEXAHEDRON_ORDER = [6, 2, 5, 7, 1, 3, 4, 0]
"""Our vertex at each corner of scikit-fem's reference cube, so that reference coordinates agree."""


def pyvista_grid(
    mesh: MeshBase, point_data: NamedArrays = None, cell_data: NamedArrays = None
) -> pyvista.UnstructuredGrid:
    """The grid that ``write_vtk`` would write with these arrays. It shares no memory with them."""
    import pyvista

    dataset = mesh_dataset(mesh, point_data, cell_data)
    grid = pyvista.UnstructuredGrid({cell_shape(mesh).vtk_type: mesh.cells.copy()}, dataset.grid.points)
    return _with_arrays(grid, dataset)


def pyvista_lines(
    mesh: MeshBase | None,
    lines: Sequence[Array],
    point_data: NamedArrays = None,
    cell_data: NamedArrays = None,
) -> pyvista.PolyData:
    """The lines that ``write_polylines`` would write with these arrays."""
    import pyvista

    dataset = line_dataset(mesh, lines, point_data, cell_data)
    return _with_arrays(pyvista.PolyData(dataset.grid.points, lines=dataset.grid.counted_cells()), dataset)


def _with_arrays(grid: pyvista.DataSet, dataset: Dataset) -> pyvista.DataSet:
    for target, steps in ((grid.cell_data, dataset.cell_data), (grid.point_data, dataset.point_data)):
        arrays = step_of(steps, 0)
        for name, values in arrays.items():
            target.set_array(values.copy(), name)
        for role, name in active_arrays(arrays).items():
            activate = grid.set_active_scalars if role == "Scalars" else grid.set_active_vectors
            activate(name, preference="cell" if steps is dataset.cell_data else "point")
    return grid


def meshio_mesh(mesh: MeshBase) -> meshio.Mesh:
    """The cells, and then the facets of the boundaries, with a cell set for each name."""
    import meshio

    none = np.empty(0, np.int64)
    facets = np.unique(np.concatenate([none, *mesh.boundaries.values()]))
    blocks = [(mesh.cell_type, mesh.cells.copy())]
    if len(facets):
        blocks.append((FACET_TYPES[mesh.facets.shape[1]], mesh.facets[facets]))
    sets = {
        name: [mesh.regions.get(name, none).copy(), np.searchsorted(facets, mesh.boundaries.get(name, none))]
        for name in [*mesh.regions, *mesh.boundaries]
    }
    arrays = {}
    for name, values in step_of(mesh_dataset(mesh).cell_data, 0).items():
        filling = np.nan if values.dtype.kind == "f" else 0
        arrays[name] = [values.copy(), np.full((len(facets), *values.shape[1:]), filling, values.dtype)]

    def by_block(parts: Mapping[str, list[Array]]) -> dict[str, list[Array]]:
        return {name: pair[: len(blocks)] for name, pair in parts.items()}

    points = frame_of(mesh).place(mesh.points)
    return meshio.Mesh(points, blocks, cell_data=by_block(arrays), cell_sets=by_block(sets))


def _skfem_mesh(mesh: MeshBase, points: Array, cells: Array, **options: object) -> skfem.Mesh:
    import skfem

    if mesh.cell_type == "hexahedron":
        cells = cells[:, HEXAHEDRON_ORDER]
    kind = getattr(skfem, _SKFEM_CLASSES[mesh.cell_type])
    return kind(np.array(points.T, order="C"), np.array(cells.T, np.int32, order="C"), **options)


def skfem_mesh(mesh: MeshBase, *, cells: Array | slice | None = None) -> skfem.Mesh:
    """A bare scikit-fem mesh of all or some cells, on all points, for assembly.

    Its origin is at ``mesh.points.min(axis=0)``, because scikit-fem's inverse mappings have absolute
    tolerances that fail at map coordinates. Cells keep their orientation.
    """
    chosen = mesh.cells if cells is None else mesh.cells[cells]
    return _skfem_mesh(mesh, mesh.points - bounds(mesh.points)[0], chosen, sort_t=False, validate=False)


def tagged_skfem_mesh(mesh: MeshBase) -> skfem.Mesh:
    """A scikit-fem mesh for users: in their coordinates, with names.

    Triangles list their vertices in ascending order, which scikit-fem's cubic and higher elements rely on.
    """
    boundaries = {name: facets.astype(np.int32) for name, facets in mesh.boundaries.items()}
    regions = {name: cells.astype(np.int32) for name, cells in mesh.regions.items()}
    tagged = _skfem_mesh(
        mesh, mesh.points, mesh.cells, _boundaries=boundaries or None, _subdomains=regions or None
    )
    tagged.stochfem_mesh = mesh  # A model that is given only a basis finds its mesh here.
    return tagged
