"""Reading a million cells, beside meshio's parse of the same file.

The mesh names its boundary and its region, as real ones do. ``read_mesh`` also checks those, orients the
cells and looks for folds and open seams; meshio only parses.
"""

import harness  # isort: skip

import contextlib
import io
import tempfile
from pathlib import Path

import meshio
import numpy as np
from scipy.spatial import Delaunay

import stochfem as sf
from stochfem.io import source
from stochfem.io.readers import files

CELLS = 1_000_000
FORMATS = {
    "Gmsh 4.1 text": ("mesh.msh", meshio.gmsh, {"fmt_version": "4.1", "binary": False}),
    "Gmsh 4.1 binary": ("mesh.msh", meshio.gmsh, {"fmt_version": "4.1", "binary": True}),
    "Gmsh 2.2 text": ("mesh.msh", meshio.gmsh, {"fmt_version": "2.2", "binary": False}),
    "VTU, compressed": ("mesh.vtu", meshio.vtu, {}),
    "legacy VTK text": ("mesh.vtk", meshio.vtk, {"fmt_version": "4.2", "binary": False}),
    "XDMF": ("mesh.xdmf", meshio.xdmf, {}),
    "Abaqus": ("mesh.inp", meshio.abaqus, {}),
    "Medit": ("mesh.mesh", meshio.medit, {}),
}


def triangles(count):
    """The Delaunay triangulation of a grid whose inner points are moved at random, and its outline."""
    side = round(np.sqrt(count / 2))
    points = sf.box_mesh((side, side), side).points.copy()
    inner = ((points > 0) & (points < side)).all(axis=1)
    points[inner] += np.random.default_rng(0).uniform(-0.3, 0.3, (inner.sum(), 2))
    delaunay = Delaunay(points)
    cells = {"line": delaunay.convex_hull.astype(np.int64), "triangle": delaunay.simplices.astype(np.int64)}
    return np.pad(points, ((0, 0), (0, 1))), cells


def tagged(points, cells, suffix):
    """A meshio mesh whose lines are group 1 and whose triangles are group 2, as each format marks them."""
    tags = [np.full(len(block), 1 if kind == "line" else 2) for kind, block in cells.items()]
    if suffix == ".inp":
        lines, faces, none = np.arange(len(tags[0])), np.arange(len(tags[1])), np.arange(0)
        return meshio.Mesh(points, cells, cell_sets={"1": [lines, none], "2": [none, faces]})
    if suffix != ".msh":
        return meshio.Mesh(points, cells, cell_data={"MaterialIDs": tags})
    entities = np.full((len(points), 2), 2)
    entities[cells["line"]] = 1
    groups = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    return meshio.Mesh(points, cells, point_data={"gmsh:dim_tags": entities}, cell_data=groups)


@contextlib.contextmanager
def written(mesh, name):
    file, module, options = FORMATS[name]
    with tempfile.TemporaryDirectory() as folder:
        with contextlib.redirect_stderr(io.StringIO()):  # meshio remarks on every text file.
            module.write(str(Path(folder) / file), tagged(*mesh, Path(file).suffix), **options)
        yield Path(folder) / file


def compare(mesh, name, remark=""):
    with written(mesh, name) as path:
        theirs, parsed = harness.timed(lambda: FORMATS[name][1].read(str(path)), 2)
        ours, read = harness.timed(lambda: sf.read_mesh(path), 2)
        parse, _ = harness.timed(lambda: files.parse(source.load(path), path), 1)
    assert np.array_equal(np.sort(read.cells), np.sort(parsed.cells_dict["triangle"]))
    assert len(read.boundaries.get("1", ())) == len(mesh[1].get("line", ()))
    name += remark
    harness.report(f"{name}: meshio's parse", theirs, "s")
    harness.report(f"{name}: our parse", parse, "s")
    harness.report(f"{name}: read_mesh", ours, "s")
    harness.report(f"{name}: read_mesh / meshio's parse", ours / theirs, "x", most=3)


def against_meshio():
    mesh = triangles(CELLS)
    for name in FORMATS:
        compare(mesh, name)
    # meshio reads XDMF cells of one type far faster than mixed ones.
    points, cells = mesh
    compare((points, {"triangle": cells["triangle"]}), "XDMF", " with no boundary")


def growth():
    per_cell = []
    for count in (CELLS // 10, CELLS):
        with written(triangles(count), "Gmsh 4.1 text") as path:
            seconds, mesh = harness.timed(lambda: sf.read_mesh(path))
        per_cell.append(seconds / len(mesh.cells))
        harness.report(f"Gmsh 4.1 text, {len(mesh.cells):,} cells", seconds, "s")
    harness.report("time per cell, at ten times the size", per_cell[1] / per_cell[0], "x", most=1.5)


if __name__ == "__main__":
    harness.run(against_meshio, growth)
