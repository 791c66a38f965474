"""Each row: the words of a message, a call that gives it, the right value, and each remedy followed."""

import re

import meshio
import numpy as np
import pytest
import pyvista

import stochfem as sf

LINE = sf.box_mesh(4, 4)
ZONED = LINE.with_regions(west=[0, 1], east=[2, 3], end=[3], whole=[0, 1, 2, 3])
BOX = sf.box_mesh((4, 3), (4, 3))
TENTHS = sf.box_mesh((1, 1), (10, 2))
TILTED = np.column_stack([BOX.points, 0.75 * BOX.points[:, 0]])
TRIANGLES = sf.box_mesh((4, 3), (4, 3), simplex=True)
CORNER = [[0, 0], [1, 0], [0, 1]]
WEDGE = [[*point, z] for z in (0, 1) for point in CORNER]
SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
DART = [[0, 0], [9, 0], [0.3, 0.3], [0, 9]]
DIAMOND = sf.Mesh([[0, 1], [1, 0], [2, 1], [1, 2]], [range(4)])
NOTCHED = sf.as_mesh(BOX.to_pyvista().extract_cells(np.arange(12) != 3))
FAR = sf.box_mesh(4, 4, origin=6e5)
ZONES = np.array([1, 1, 2, 3])


def size(mesh):
    return mesh.volumes.sum()


def from_meshio(points, kind, cells):
    return size(sf.as_mesh(meshio.Mesh(points, [(kind, cells)])))


def by_cell(value, mesh=ZONED):
    return sf.LU(mesh, sf.Nugget(), mean=value).mean


def region(choice, mesh=LINE):
    return mesh.with_regions(a=choice).regions["a"]


def length(choice, mesh=BOX):
    ends = mesh.points[mesh.facets[mesh.with_boundaries(a=choice).boundaries["a"]]]
    return np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1).sum()


def river(p):
    return p[:, 0] == 3


def flow(mesh, inlet, outlet="xmax"):
    return sf.Darcy(mesh, head={inlet: 1, outlet: 0}).solve(1.0).outflow[outlet]


def measured(*point):
    return sf.LU(BOX, sf.Nugget()).condition([point], [1]).mean.argmax()


ROWS = [
    (
        "A flat mesh takes one coordinate for each of its own dimensions",
        lambda: sf.Mesh(np.pad(TRIANGLES.points, [(0, 0), (0, 1)]), TRIANGLES.cells),
        12,
        lambda: size(sf.Mesh(TRIANGLES.points, TRIANGLES.cells)),
    ),
    (
        "as_mesh(meshio.Mesh(points, [('triangle', cells)]))",
        lambda: sf.Mesh(TILTED, TRIANGLES.cells),
        15,
        lambda: from_meshio(TILTED, "triangle", TRIANGLES.cells),
    ),
    (
        "or with 'line'",
        lambda: sf.Mesh([[0, 0], [3, 4]], [[0, 1]]),
        5,
        lambda: from_meshio([[0, 0], [3, 4]], "line", [[0, 1]]),
    ),
    (
        "If they are quads, call as_mesh(meshio.Mesh(points, [('quad', cells)]))",
        lambda: sf.Mesh(TILTED, BOX.cells),
        15,
        lambda: from_meshio(TILTED, "quad", BOX.cells),
    ),
    (
        "Remove them or remesh there",
        lambda: sf.Mesh([[0, 0], [1, 0], [2, 0], [1, 1]], [[0, 1, 3], [1, 2, 3], [0, 1, 2]]),
        1,
        lambda: size(sf.Mesh([[0, 0], [1, 0], [2, 0], [1, 1]], [[0, 1, 3], [1, 2, 3]])),
        lambda: size(sf.Mesh([[0, 0], [2, 0], [1, 1]], [[0, 1, 2]])),
    ),
    (
        "check that vertices are in VTK's order",
        lambda: sf.Mesh(SQUARE, [[0, 1, 3, 2]]),
        1,
        lambda: size(sf.Mesh(SQUARE, [[0, 1, 2, 3]])),
    ),
    *(
        (
            f"simplices, call as_mesh(meshio.Mesh(points, [({kind!r}, cells)]))",
            lambda points=points, cell=cell: sf.Mesh(points, [cell]),
            0.5,
            lambda points=points, kind=kind, cell=cell: from_meshio(points, kind, [cell]),
        )
        for points, kind, cell in [
            (CORNER, "quad", [0, 1, 2, 2]),
            (WEDGE, "hexahedron", [0, 1, 2, 2, 3, 4, 5, 5]),
        ]
    ),
    (
        "Remove the extra cells or remesh there",
        lambda: sf.Mesh(SQUARE, [[0, 1, 2], [0, 2, 3], [0, 2, 3]]).facets,
        1,
        lambda: flow(sf.Mesh(SQUARE, [[0, 1, 2], [0, 2, 3]]), "xmin"),
        lambda: flow(sf.Mesh(SQUARE, [[0, 1, 3], [1, 2, 3]]), "xmin"),
    ),
    (
        "Remesh there, or use a mesh of triangles or tetrahedra",
        lambda: sf.Mesh(DART, [range(4)]).refined(),
        2.7,
        lambda: size(
            sf.Mesh([*DART, [4, 0], [0, 4]], [[0, 4, 2], [4, 1, 2], [0, 2, 5], [5, 2, 3]]).refined()
        ),
        lambda: size(sf.Mesh(DART, [[0, 1, 2], [0, 2, 3]]).refined()),
    ),
    (
        "Add the regions: east.",
        lambda: by_cell({"west": 1}),
        [1, 1, 2, 2],
        lambda: by_cell({"west": 1, "east": 2}),
    ),
    (
        "Name them with mesh.with_regions, and add that region",
        lambda: by_cell({"west": 1, "end": 3}),
        ZONES,
        lambda: by_cell({"west": 1, "end": 3, "rest": 2}, ZONED.with_regions(rest=[2])),
    ),
    (
        "Give one value for each cell, or part the regions with mesh.with_regions",
        lambda: by_cell({"west": 1, "east": 2, "end": 3}),
        ZONES,
        lambda: by_cell(ZONES),
        lambda: by_cell({"west": 1, "east": 2, "end": 3}, ZONED.with_regions(east=[2])),
    ),
    (
        "add some with with_regions",
        lambda: by_cell({"sand": 2}, LINE),
        2,
        lambda: by_cell({"sand": 2}, LINE.with_regions(sand=range(4))),
    ),
    ("Did you mean 'whole'?", lambda: by_cell({"hole": 2}), 2, lambda: by_cell({"whole": 2})),
    ("Also valid: all, xmin, xmax", lambda: flow(BOX, "left"), 0.75, lambda: flow(BOX, "xmin")),
    (
        "Name the part you mean with mesh.with_boundaries",
        lambda: flow(DIAMOND, "xmin"),
        1,
        lambda: flow(
            DIAMOND.with_boundaries(xmin=lambda p: p.sum(1) < 1.1, xmax=lambda p: p.sum(1) > 2.9), "xmin"
        ),
    ),
    ("check the order of the axes", lambda: measured(0.5, 3.5), 3, lambda: measured(3.5, 0.5)),
    ("Check for swapped axes, other units", lambda: measured(350, 50), 3, lambda: measured(3.5, 0.5)),
    (
        "as lambda p: p[:, 0] < 5 does",
        lambda: region(lambda p: True),
        [0, 1, 2, 3],
        lambda: region(lambda p: p[:, 0] < 5),
    ),
    (
        "write abs(a - b) < d, with d a tenth of a cell",
        lambda: length(lambda p: p[:, 0] == 0.3, TENTHS),
        1,
        lambda: length(lambda p: abs(p[:, 0] - 0.3) < 0.01, TENTHS),
    ),
    (
        "For the inner line, leave those out of the predicate",
        lambda: length(river, NOTCHED),
        2,
        lambda: length(lambda p: river(p) & (p[:, 1] > 1), NOTCHED),
    ),
    (
        "For both, pass the mask predicate(mesh.points[mesh.facets].mean(axis=1))",
        lambda: length(river, NOTCHED),
        3,
        lambda: length(river(NOTCHED.points[NOTCHED.facets].mean(axis=1)), NOTCHED),
    ),
    (
        "[True, True] names both",
        lambda: region([0, 1], sf.box_mesh(2, 2)),
        [0, 1],
        lambda: region([True, True], sf.box_mesh(2, 2)),
    ),
    ("as in zones == 2", lambda: region(ZONES), [2], lambda: region(ZONES == 2)),
    (
        "For indices, pass np.unique of them",
        lambda: region(ZONES),
        [1, 2, 3],
        lambda: region(np.unique(ZONES)),
    ),
    (
        "Give a distance: np.isclose(a, b, rtol=0, atol=d), or abs(a - b) <= d",
        lambda: by_cell(lambda p: np.isclose(p[:, 0], 600_001.5), FAR),
        [0, 1, 0, 0],
        lambda: by_cell(lambda p: np.isclose(p[:, 0], 600_001.5, rtol=0, atol=0.1), FAR),
        lambda: by_cell(lambda p: abs(p[:, 0] - 600_001.5) <= 0.1, FAR),
    ),
]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0][:50])
def test_the_remedy_gives_the_right_value(row):
    words, mistake, expected, *remedies = row
    with pytest.raises((sf.InputError, UserWarning), match=re.escape(words)):
        mistake()
    for remedy in remedies:
        assert remedy() == pytest.approx(expected)


def test_each_way_to_make_a_mesh(tmp_path):
    path = tmp_path / "box.vtu"
    BOX.to_pyvista().save(path)
    with pytest.raises(sf.InputError, match="Make one with read_mesh, box_mesh or as_mesh"):
        flow(path, "xmin")
    for mesh in (sf.read_mesh(path), sf.box_mesh((4, 3), (4, 3)), sf.as_mesh(pyvista.read(path))):
        assert flow(mesh, "xmin") == pytest.approx(0.75)


def with_a_wall_of_one_facet(dim, simplex):
    mesh = sf.box_mesh(3, (3,) * dim, simplex=simplex)
    middles = mesh.points[mesh.facets].mean(axis=1)
    return mesh.with_boundaries(wall=[np.linalg.norm(middles - [1, 1.4, 1.6][:dim], axis=1).argmin()])


@pytest.mark.parametrize(("dim", "simplex"), [(2, False), (2, True), (3, False)])
def test_a_wall_of_one_facet_opens_once_it_is_refined(dim, simplex):
    mesh = with_a_wall_of_one_facet(dim, simplex)
    with pytest.raises(sf.InputError, match=re.escape("with mesh.refined().cut('wall')")):
        mesh.cut("wall")
    assert len(mesh.refined().cut("wall").boundaries["wall"]) == 2 * 2 ** (dim - 1)


def test_a_triangular_wall_opens_but_for_its_corners_which_a_finer_mesh_makes_smaller():
    mesh = with_a_wall_of_one_facet(3, simplex=True)
    with pytest.raises(sf.InputError, match=re.escape("with mesh.refined().refined().cut('wall')")):
        mesh.cut("wall")
    mesh = mesh.refined()
    for facets in (16, 64):
        mesh = mesh.refined()
        with pytest.warns(UserWarning, match=f"3 of the {facets} inner .* A finer mesh makes them smaller"):
            assert len(mesh.cut("wall").boundaries["wall"]) == 2 * (facets - 3)


def test_arrays_of_the_wrong_shape_for_a_file(tmp_path):
    one, series = tmp_path / "one.vtu", tmp_path / "series.pvd"
    steps = np.arange(24.0).reshape(2, 12)

    def written():
        return pyvista.read(one)["a"]

    def last_step():
        reader = pyvista.get_reader(series)
        reader.set_active_time_point(1)
        return reader.read()[0]["a"]

    with pytest.raises(sf.InputError, match="and cell_data one for each cell"):
        sf.write_vtk(one, BOX, point_data={"a": steps[0]})
    sf.write_vtk(one, BOX, cell_data={"a": steps[0]})
    assert written() == pytest.approx(steps[0])

    with pytest.raises(sf.InputError, match=r"components, transpose it.* and write_series several"):
        sf.write_vtk(one, BOX, cell_data={"a": steps})
    sf.write_vtk(one, BOX, cell_data={"a": steps.T})
    assert written()[:, :2] == pytest.approx(steps.T)
    sf.write_series(series, BOX, cell_data={"a": steps})
    assert last_step() == pytest.approx(steps[1])

    with pytest.raises(sf.InputError, match="swap the two; for one step, use write_vtk"):
        sf.write_series(series, BOX, cell_data={"a": -steps.T})
    sf.write_series(series, BOX, cell_data={"a": (-steps.T).swapaxes(0, 1)})
    assert last_step() == pytest.approx(-steps[1])
    sf.write_vtk(one, BOX, cell_data={"a": -steps.T})
    assert written()[:, :2] == pytest.approx(-steps.T)
