"""Meshes that another library holds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.io.raw_mesh import FACE_KINDS, POLYHEDRA, SHAPES, RawMesh
from stochfem.io.readers import vtk_cells
from stochfem.io.readers.flopy_grid import grid_mesh
from stochfem.io.repair.assemble import assemble
from stochfem.io.repair.flatten import PLANES
from stochfem.mesh.core import Mesh
from stochfem.mesh.scikit_fem import HEXAHEDRON_ORDER

_SKFEM_KINDS = {
    "RefLine": "line",
    "RefTri": "triangle",
    "RefQuad": "quad",
    "RefTet": "tetra",
    "RefHex": "hexahedron",
    "RefWedge": "wedge",
}
_MESHIO_NAMES = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}


def as_mesh(obj: Any, *, plane: str | None = None) -> Mesh:
    """A mesh from one of scikit-fem, meshio or PyVista, with the repairs and ``plane`` of ``read_mesh``."""
    if plane is not None:
        _checks.choice("plane", plane, PLANES)
    if isinstance(obj, Mesh):
        return obj
    libraries = {kind.__module__.partition(".")[0] for kind in type(obj).__mro__}
    if "flopy" in libraries and hasattr(obj, "grid_type"):
        try:
            return grid_mesh(obj)[0]
        except InputError as error:
            raise InputError(f"Cannot use this {type(obj).__name__}: {error}") from None
    for library, mark, convert in (
        ("skfem", "subdomains", _from_skfem),
        ("meshio", "cell_sets", _from_meshio),
        ("vtkmodules", "GetCellData", _from_vtk),
    ):
        if library in libraries and hasattr(obj, mark):
            try:
                mesh, warnings = assemble(convert(obj), plane)
            except InputError as error:
                raise InputError(f"Cannot use this {type(obj).__name__}: {error}") from None
            for sentence in warnings:
                warn(sentence)
            return mesh
    raise InputError(
        f"as_mesh takes one mesh of scikit-fem, meshio or PyVista, got {type(obj).__name__}. "
        "For a file use read_mesh, for arrays Mesh(points, cells), and for several blocks their combine()."
    )


def _from_skfem(mesh: Any) -> RawMesh:
    kind = _SKFEM_KINDS[mesh.refdom.__name__]
    if type(mesh).__name__.endswith("DG"):
        raise InputError("it is periodic or discontinuous. Pass the plain mesh that it was made from.")
    raw = RawMesh(
        mesh.doflocs.T, marks_interfaces=True, high_order=bool(mesh.elem.facet_dofs or mesh.elem.edge_dofs)
    )
    raw.add(kind, mesh.t.T[:, np.argsort(HEXAHEDRON_ORDER)] if kind == "hexahedron" else mesh.t.T)
    for name, cells in (mesh.subdomains or {}).items():
        raw.groups[str(name)].append(np.asarray(cells, np.int64))
    for name, facets in (mesh.boundaries or {}).items():
        raw.groups[str(name)].append(raw.add(FACE_KINDS[len(mesh.facets)], mesh.facets.T[np.asarray(facets)]))
    return raw


def _from_meshio(mesh: Any) -> RawMesh:
    raw = RawMesh(_checks.floats("points", mesh.points))
    raw.marks_interfaces = bool(mesh.cell_sets) or "medit:ref" in mesh.cell_data
    blocks = [raw.add(*_meshio_block(block)) for block in mesh.cells]
    for name, parts in mesh.cell_data.items():
        tags = np.concatenate(parts)
        raw.attach(
            name, np.abs(tags) if name == "gmsh:physical" else tags
        )  # A sign only gives an orientation.
    raw.group_by_material(_gmsh_names(mesh.field_data))
    for name, parts in mesh.cell_sets.items():
        if not name.startswith("gmsh:"):
            for numbers, rows in zip(blocks, parts, strict=False):
                if rows is not None:
                    raw.groups[name].append(numbers[np.asarray(rows, np.int64)])
    raw.node_sets = {str(name): np.asarray(nodes, np.int64) for name, nodes in mesh.point_sets.items()}
    return raw


def _meshio_block(block: Any) -> tuple[str, Array]:
    name = block.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    if name == "pixel":
        return "quad", block.data[:, [0, 1, 3, 2]]
    if name == "polygon" and block.data.shape[1] in FACE_KINDS:
        name = FACE_KINDS[block.data.shape[1]]
    if (kind := _MESHIO_NAMES.get(name, name)) not in SHAPES:
        raise InputError(POLYHEDRA)
    return kind, np.asarray(block.data)


def _gmsh_names(field_data: Mapping[str, Any]) -> dict[tuple[int, int], str]:
    """meshio keeps the name of a physical group as name -> (number, dimension)."""
    pairs = {name: np.asarray(value) for name, value in field_data.items()}
    return {
        (int(pair[1]), int(pair[0])): name
        for name, pair in pairs.items()
        if pair.shape == (2,) and pair.dtype.kind in "iu"
    }


def _from_vtk(dataset: Any) -> RawMesh:
    import pyvista

    grid = pyvista.wrap(dataset).cast_to_unstructured_grid()
    if not grid.n_cells:
        raise InputError("it has no cells.")
    cell_data = {name: np.asarray(grid.cell_data[name]) for name in grid.cell_data}
    offsets = np.asarray(pyvista.convert_array(grid.GetCells().GetOffsetsArray()), np.int64)
    nodes = np.asarray(grid.cell_connectivity)
    types = np.asarray(grid.celltypes)
    raw = vtk_cells.unstructured(
        np.asarray(grid.points), nodes, offsets[:-1], np.diff(offsets), types, cell_data
    )
    raw.group_by_material()
    return raw
