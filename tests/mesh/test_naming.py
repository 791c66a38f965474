import numpy as np
import pytest
from numpy.testing import assert_array_equal

import stochfem as sf
from stochfem.mesh import boundary_facets, mesh_from_state, mesh_state, per_cell


@pytest.fixture
def zoned():
    return sf.box_mesh(4, 4).with_regions(sand=lambda p: p[:, 0] < 3, clay=lambda p: p[:, 0] > 3)


def test_sides_part_the_outer_boundary(jumbled):
    mesh = sf.Mesh(jumbled.points + 7e6, jumbled.cells)
    sides = []
    for axis, x in zip("xyz", mesh.points.T, strict=False):
        for end, bound in (("min", x.min()), ("max", x.max())):
            sides.append(boundary_facets(mesh, axis + end, "head"))
            assert (x[mesh.facets[sides[-1]]] == bound).all()
    assert_array_equal(np.sort(np.concatenate(sides)), boundary_facets(mesh, "all", "head"))


def test_a_side_without_facets_is_refused():
    diamond = sf.Mesh([[0, -1], [1, 0], [0, 1], [-1, 0]], [range(4)])
    with pytest.raises(sf.InputError, match="no facet lies flat"):
        boundary_facets(diamond, "xmin", "head")


def test_own_names_come_before_built_in_ones():
    mesh = sf.box_mesh(1, 4).with_boundaries(xmin=lambda p: p == 1, **{"7": [2]})
    assert_array_equal(boundary_facets(mesh, "xmin", "head"), [4])
    assert_array_equal(boundary_facets(mesh, 7, "head"), [2])


def test_an_unknown_name_gets_a_suggestion(zoned):
    mesh = zoned.with_boundaries(river=[0], lake=[4])
    with pytest.raises(sf.InputError, match=r"^head names .* Did you mean 'river'\? It has: lake, river\."):
        boundary_facets(mesh, "Rivre", "head")
    with pytest.raises(sf.InputError, match="Also valid: all, xmin, xmax"):
        boundary_facets(mesh, "zmax", "head")
    with pytest.raises(sf.InputError, match="Did you mean 'sand'"):
        per_cell(mesh, "k", {"snad": 1})


def test_a_predicate_takes_outer_facets_when_there_are_any():
    plain = sf.box_mesh(4, (4, 4), simplex=True)
    mesh = plain.with_boundaries(end=lambda p: p[:, 0] < 1)
    assert len(mesh.boundaries["end"]) == 4 + 2
    assert not plain.boundaries


def test_a_predicate_names_an_interior_line_but_not_what_crosses_it():
    mesh = sf.box_mesh(4, (4, 4), simplex=True)
    river = mesh.with_boundaries(river=lambda p: (p[:, 0] == 2) & (p[:, 1] > 1) & (p[:, 1] < 3))
    assert_array_equal(
        mesh.points[mesh.facets[river.boundaries["river"]]], [[[2, 1], [2, 2]], [[2, 2], [2, 3]]]
    )
    with pytest.raises(sf.InputError, match="selects no facet"):
        mesh.with_boundaries(river=lambda p: (p[:, 0] == 2.5) & (p[:, 1] > 1) & (p[:, 1] < 3))


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        (lambda p: p[0] < 1, "one bool for each row"),
        (lambda p: p[:, 0], "returned float64"),
        (lambda p: p[:, 0] > 9, "selects no .* x from 0 to 1"),
        ([999], "holds the index 999"),
        ([[0, 1], [2]], "regular array"),
        ("xmin", "must be integers"),
    ],
)
def test_bad_choices_are_refused(choice, message):
    mesh = sf.box_mesh(1, (3, 3))
    for add in (mesh.with_boundaries, mesh.with_regions):
        with pytest.raises(sf.InputError, match=message):
            add(part=choice)


def test_vertices_that_are_no_facet_are_refused():
    with pytest.raises(sf.InputError, match=r"\[0 5\], which are not a facet"):
        sf.box_mesh(1, (3, 3)).with_boundaries(part=[[0, 1], [0, 5]])


def test_values_per_cell_come_in_every_form(zoned):
    assert_array_equal(per_cell(zoned, "k", 2), [2, 2, 2, 2])
    assert_array_equal(per_cell(zoned, "k", [1, 2, 3, 4]), [1, 2, 3, 4])
    assert_array_equal(per_cell(zoned, "k", lambda x: 2 * x), [1, 3, 5, 7])
    assert_array_equal(per_cell(zoned, "k", {"sand": 1, "clay": 1e-18}), [1, 1, 1, 1e-18])
    assert_array_equal(per_cell(zoned, "k", {"clay": 5}, default=0), [0, 0, 0, 5])
    tensor = [[2, 1], [1, 2]]
    assert_array_equal(per_cell(zoned, "k", {"sand": 3, "clay": tensor})[2:], [3 * np.eye(2), tensor])


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([1, 2], "each of the 4 cells"),
        ([1, np.nan, 1, 1], r"k\[1\] is nan"),
        ({"sand": 1}, r"no value to 1 cells, the first at \(3.5\). Add the regions: clay"),
        ({"sand": 1, "clay": 2, "lens": 3}, "'sand' and 'lens', which share cells"),
        ({"sand": np.eye(2), "clay": np.eye(3)}, "one shape"),
    ],
)
def test_bad_values_per_cell_are_refused(zoned, value, message):
    with pytest.raises(sf.InputError, match=message):
        per_cell(zoned.with_regions(lens=[0]), "k", value)


@pytest.mark.parametrize("dtype", [int, np.uint8, float])
def test_zeros_and_ones_are_a_mask(dtype):
    box = sf.box_mesh((4, 1), (4, 1))
    assert_array_equal(box.with_regions(a=np.array([0, 0, 1, 1], dtype)).regions["a"], [2, 3])
    assert_array_equal(box.with_regions(a=[0, 1]).regions["a"], [0, 1])
    assert_array_equal(box.with_regions(a=lambda p: np.where(p[:, 0] > 3, 1, 0)).regions["a"], [3])
    mask = (np.arange(len(box.facets)) == 5).astype(dtype)
    assert_array_equal(box.with_boundaries(a=mask).boundaries["a"], [5])


def test_masked_entries_are_missing_in_cell_data_and_refused_elsewhere():
    points, cells = [0.0, 1, 2], [[0, 1], [1, 2]]
    mesh = sf.Mesh(points, cells, cell_data={"k": np.ma.masked_equal([3, -999], -999)})
    assert_array_equal(mesh.cell_data["k"], [3, np.nan])
    for build in (
        lambda: sf.Mesh(np.ma.masked_equal(points, 2), cells),
        lambda: sf.Mesh(points, np.ma.masked_equal(cells, 2)),
        lambda: mesh.with_regions(a=np.ma.masked_array([True, True], [0, 1])),
        lambda: mesh.with_regions(a=lambda p: np.ma.masked_greater(p[:, 0], 1) > 0),
        lambda: sf.box_mesh(np.ma.masked_equal([1, 2], 2), 3),
    ):
        with pytest.raises(sf.InputError, match="masked"):
            build()


@pytest.mark.parametrize("simplex", [False, True])
def test_a_line_that_loses_its_inner_facets_warns_but_a_strip_does_not(simplex):
    box = sf.box_mesh((4, 10), (4, 10), simplex=simplex)
    kept = (box.centroids[:, 0] < 2) | (box.centroids[:, 1] > 1)
    with pytest.warns(UserWarning, match="belong to no cell"):
        mesh = sf.Mesh(box.points, box.cells[kept])
    with pytest.warns(UserWarning, match=r"along 9 inner facets.*the 1 outer.*\(2, 0.5\)"):
        mesh.with_boundaries(river=lambda p: p[:, 0] == 2)
    for width in (0.1, 0.6, 0.8, 1, 1.3, 2.5):
        mesh.with_boundaries(inlet=lambda p, width=width: p[:, 0] <= width)


def test_two_indices_of_two_cells_could_be_a_mask():
    pair = sf.box_mesh(2, 2)
    with pytest.warns(UserWarning, match=r"could be a mask of the 2 cells.*\[True, True\]"):
        assert_array_equal(pair.with_regions(a=[0, 1]).regions["a"], [0, 1])
    both = pair.with_regions(a=[True, True], b=[False, True])
    stored = mesh_from_state(mesh_state(both))
    assert {name: cells.tolist() for name, cells in stored.regions.items()} == {"a": [0, 1], "b": [1]}


def test_zone_numbers_or_a_mask_of_something_else_are_not_taken_for_indices_in_silence():
    box = sf.box_mesh((3, 2), (3, 2))
    zones = np.array([1, 1, 2, 2, 3, 3])
    with pytest.warns(UserWarning, match=r"as the mesh has cells.*indices of 3 cells.*zones == 2.*np.unique"):
        box.with_regions(a=zones)
    with pytest.warns(UserWarning, match=r"as the mesh has points.*indices of 2 facets.*17 facets"):
        box.with_boundaries(a=(box.points[:, 0] == 0).astype(int))
    assert_array_equal(box.with_regions(a=zones == 2).regions["a"], [2, 3])
    assert_array_equal(box.with_regions(a=np.unique(zones)).regions["a"], [1, 2, 3])
    assert_array_equal(box.with_regions(a=[4, 4, 5]).regions["a"], [4, 5])
