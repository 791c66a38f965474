"""What a message about a mesh in memory tells the user to do is done, and gives the right mesh."""

import re

import meshio
import numpy as np
import pytest
import pyvista as pv
import skfem
from flopy import mf6
from flopy.discretization import StructuredGrid
from flopy.export.vtk import Vtk

import stochfem as sf


def told(words):
    return pytest.raises((sf.InputError, UserWarning), match=re.escape(words))


def cells(points, **blocks):
    return meshio.Mesh(np.array(points, float), list(blocks.items()))


def column(botm=(-1.0, -3.0), **options):
    levels = {} if botm is None else {"top": np.zeros((1, 1)), "botm": np.reshape(botm, (-1, 1, 1))}
    return StructuredGrid(np.ones(1), np.ones(1), nlay=2, **levels, **options)


def prisms(*rings):
    """Polyhedra of height 1 on these rings of the comb's corners."""
    stream = []
    for ring in map(np.array, rings):
        sides = [[a, b, b + 8, a + 8] for a, b in zip(ring, np.roll(ring, 1), strict=True)]
        faces = [n for face in (ring, ring + 8, *sides) for n in (len(face), *face)]
        stream += [len(faces) + 1, len(sides) + 2, *faces]
    points = np.array([(x, y, z) for z in (0, 1) for x, y in COMB], float)
    return pv.UnstructuredGrid(stream, [pv.CellType.POLYHEDRON] * len(rings), points)


COMB = [(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)]
TEETH = [[0, 1, 4, 5], [1, 2, 3, 4], [0, 5, 6, 7]]
DART = [(0, 0), (2, 1), (4, 0), (2, 3)]
CUBE = sf.box_mesh(1, (1, 1, 1)).points
COLLAPSED = cells(CUBE, tetra=[[0, 1, 2, 4]], pyramid=[[4, 3, 2, 1, 1]])
SQUARE = [(0, 0), (2, 0), (2, 2), (0, 2)]
FAN = [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]]
LINE = skfem.MeshLine(np.linspace(0, 3, 4))
# The words of a remedy, a mesh that brings them, the mesh after it, and its size.
MESHES = [
    (
        "near a fold; remesh there",
        cells([*SQUARE, (3, 1)], triangle=FAN),
        cells([*SQUARE, (1, 1)], triangle=FAN),
        4,
    ),
    (
        "inaccurate there; remesh",
        cells(DART, quad=[[0, 1, 2, 3]]),
        cells(
            [*DART, (1, 1.5), (2, 2), (3, 1.5)],
            quad=[[0, 1, 5, 4], [1, 2, 6, 5]],
            triangle=[[4, 5, 3], [5, 6, 3]],
        ),
        4,
    ),
    ("or use triangles", cells(DART, quad=[[0, 1, 2, 3]]), cells(DART, triangle=[[0, 1, 3], [1, 2, 3]]), 4),
    ("Remove them", COLLAPSED, cells(CUBE, tetra=[[0, 1, 2, 4]]), 1 / 6),
    ("or remesh there", COLLAPSED, cells(CUBE, tetra=[[0, 1, 2, 4], [4, 3, 2, 1]]), 1 / 3),
    (
        "convex, and cannot be cut from one point inside. Split",
        cells(COMB, polygon=[range(8)]),
        cells(COMB, quad=TEETH),
        7,
    ),
    ("Split such cells into convex ones", prisms(range(8)), prisms(*TEETH), 7),
    ("Pass the plain mesh that it was made from", skfem.MeshLine1DG.periodic(LINE, [0], [3]), LINE, 3),
    ("no top and botm. Give both", column(None), column(), 3),
    (
        "Set IDOMAIN to 1 in some",
        column(idomain=np.zeros((2, 1, 1))),
        column(idomain=np.arange(2).reshape(2, 1, 1)),
        2,
    ),
]


@pytest.mark.parametrize(("words", "before", "after", "size"), MESHES, ids=[row[0] for row in MESHES])
def test_the_mesh_that_a_message_asks_for_is_taken(words, before, after, size):
    with told(words):
        sf.as_mesh(before)
    assert sf.as_mesh(after).volumes.sum() == pytest.approx(size)


def flow(mesh, **head):
    """Through a conductivity of 1, under a fall of 1 along x."""
    return sf.Darcy(mesh, head=head or {"xmin": 1, "xmax": 0}).solve(1.0).outflow["xmax"]


STEP = [(0, 0), (3, 0), (3, 3), (0, 3), (3, 1), (4, 0), (4, 1), (4, 3), (3, 0), (3, 3)]


@pytest.mark.parametrize(
    ("words", "quads"),
    [
        ("To make it conform, read it with merge=True", [[0, 1, 2, 3], [1, 5, 6, 4], [4, 6, 7, 2]]),
        ("Unless that is meant, read it with merge=True", [[0, 1, 2, 3], [8, 5, 6, 4], [4, 6, 7, 9]]),
    ],
)
def test_merging_lets_water_across_a_seam(words, quads, tmp_path):
    meshio.write(path := tmp_path / "a.vtu", cells(np.pad(STEP, ((0, 0), (0, 1))), quad=quads))
    with told(words):
        sf.read_mesh(path)
    assert flow(sf.read_mesh(path, merge=True)) == pytest.approx(3 / 4)


def test_a_seam_that_merging_leaves_can_be_meshed_again():
    cube = sf.box_mesh(1, (1, 1, 1))

    def pair(height):
        points = np.vstack([cube.points, cube.points * (1, 1, height) + (1, 0, 0)])
        return cells(points, hexahedron=np.vstack([cube.cells, cube.cells + 8]))

    with pytest.warns(UserWarning) as caught:
        sf.as_mesh(pair(2), merge=True)
    assert "To make it conform, remesh there" in str(caught[-1].message)
    assert flow(sf.as_mesh(pair(1), merge=True)) == pytest.approx(1 / 2)


def test_a_plane_can_be_left_out_and_arrays_make_a_mesh():
    cube = sf.box_mesh(2, (1, 1, 1))
    with told("Leave it out"):
        sf.as_mesh(cube.to_meshio(), plane="xy")
    assert flow(sf.as_mesh(cube.to_meshio())) == pytest.approx(2)
    with told("for arrays Mesh(points, cells)"):
        sf.as_mesh((cube.points, cube.cells))
    assert flow(sf.Mesh(cube.points, cube.cells)) == pytest.approx(2)


def test_named_lines_between_cells_hold_a_head():
    box = sf.box_mesh((2, 1), (2, 1))
    source = cells(box.points, quad=box.cells, line=[np.flatnonzero(box.points[:, 0] == 1)])
    source.cell_data = {"MaterialIDs": [np.zeros(2, int), np.array([5])]}
    with pytest.warns(UserWarning, match="named ones can hold a boundary condition"):
        mesh = sf.as_mesh(source)
    assert flow(mesh, **{"5": 3, "xmax": 0}) == pytest.approx(3)


def three_cells(**grid):
    simulation = mf6.MFSimulation(verbosity_level=0)
    mf6.ModflowTdis(simulation)
    model = mf6.ModflowGwf(simulation)
    mf6.ModflowGwfdis(model, nrow=1, ncol=3, botm=0.0, **grid)
    return model


def exported(model, path, **arrays):
    export = Vtk(model)
    for name, values in arrays.items():
        export.add_array(np.reshape(values, (1, 1, 3)), name)
    export.write(path)
    return sf.read_mesh(path)


def test_inactive_cells_of_an_export_can_be_left_out(tmp_path):
    model = three_cells(top=1.0, idomain=[[[1, 1, 0]]])
    with told("export its idomain too, or pass its grid to as_mesh"):
        exported(model, tmp_path / "a.vtk", k=np.ones(3))
    with pytest.warns(UserWarning, match="inactive by 'idomain' are left out: 1"):
        mesh = exported(model, tmp_path / "a.vtk", k=np.ones(3), idomain=model.dis.idomain.array)
    assert flow(mesh) == pytest.approx(1 / 2)
    assert flow(sf.as_mesh(model.modelgrid)) == pytest.approx(1 / 2)


def test_the_grid_joins_the_steps_of_an_export(tmp_path):
    model = three_cells(top=np.array([[1.0, 2, 3]]))
    with told("flows across. For a MODFLOW model, pass its grid to as_mesh"):
        exported(model, tmp_path / "a.vtk", k=np.ones(3))
    assert flow(sf.as_mesh(model.modelgrid)) == pytest.approx(1 / 3)
