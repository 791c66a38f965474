"""Meshes that another library holds."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stochfem._errors import InputError, warn
from stochfem.io.library_calls import arrays_of
from stochfem.io.raw_mesh import RawMesh
from stochfem.io.readers import vtk_cells
from stochfem.io.readers.flopy_grid import grid_mesh
from stochfem.io.readers.meshio_formats import from_meshio
from stochfem.io.repair.pipeline import check_options, repaired_mesh
from stochfem.mesh import Mesh
from stochfem.mesh.exporting import FACET_TYPES, HEXAHEDRON_ORDER

if TYPE_CHECKING:
    import pyvista
    import skfem

_SKFEM_KINDS = {
    "RefLine": "line",
    "RefTri": "triangle",
    "RefQuad": "quad",
    "RefTet": "tetra",
    "RefHex": "hexahedron",
    "RefWedge": "wedge",
}


def as_mesh(obj: object, *, plane: str | None = None, merge: bool | None = None) -> Mesh:
    """Convert a mesh of scikit-fem, meshio or PyVista, or a grid of FloPy.

    Parameters
    ----------
    obj : object
        Names and cell arrays are kept, and the mesh is repaired as by :func:`read_mesh`. A FloPy grid (DIS
        or DISV) gives its active cells in map coordinates: 2D for one layer, and 3D for more. Its
        ``cell_data`` lead back to MODFLOW's cells, counting from 0: ``"node"``, ``"layer"``, and ``"row"``
        and ``"column"`` or ``"cell2d"``.
    plane : {"xy", "xz", "yz"}, optional
        Projects a curved surface onto that plane.
    merge : bool, optional
        Whether to join coincident nodes and make hanging ones conform. By default, only if no two cells
        share a node.

    Returns
    -------
    Mesh
        A ``Mesh`` is returned as it is, unless ``merge`` is true.

    Raises
    ------
    InputError
        If ``obj`` is something else, or its cells cannot be solved on.

    Examples
    --------
    >>> import skfem
    >>> sf.as_mesh(skfem.MeshTri())
    Mesh(2D, 4 points, 2 triangles)
    """
    check_options(plane, merge)
    if isinstance(obj, Mesh):
        return as_mesh(obj.to_meshio(), merge=True) if merge else obj
    libraries = {kind.__module__.partition(".")[0] for kind in type(obj).__mro__}
    converters = [
        convert
        for library, mark, convert in (
            ("skfem", "subdomains", _from_skfem),
            ("meshio", "cell_sets", from_meshio),
            ("vtkmodules", "GetCellData", _from_vtk),
        )
        if library in libraries and hasattr(obj, mark)
    ]
    if not converters and not ("flopy" in libraries and hasattr(obj, "grid_type")):
        raise InputError(
            f"as_mesh takes one mesh of scikit-fem, meshio or PyVista, or a FloPy model's modelgrid, got "
            f"{type(obj).__name__}. For a file use read_mesh, for arrays Mesh(points, cells), and for "
            "several blocks their combine()."
        )
    try:
        if not converters:
            return grid_mesh(obj)[0]
        mesh, warnings = repaired_mesh(converters[0](obj), plane, merge)
    except InputError as error:
        raise InputError(f"Cannot use this {type(obj).__name__}: {error}") from None
    for sentence in warnings:
        warn(sentence)
    return mesh


def _from_skfem(mesh: skfem.Mesh) -> RawMesh:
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
        raw.groups[str(name)].append(
            raw.add(FACET_TYPES[len(mesh.facets)], mesh.facets.T[np.asarray(facets)])
        )
    return raw


def _from_vtk(dataset: pyvista.DataSet) -> RawMesh:
    import pyvista

    return vtk_cells.whole_mesh([vtk_cells.raw_mesh(arrays_of(pyvista.wrap(dataset)))])
