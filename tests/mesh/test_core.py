import pickle

import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import stochfem as sf
from stochfem.mesh import (
    lattice,
    mesh_from_state,
    mesh_state,
    parts_of,
    same_mesh,
    skfem_mesh,
    topology_of,
    with_parts,
)
from stochfem.mesh.topology import VertexSets

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]


def test_box_cells_run_with_x_fastest():
    mesh = sf.box_mesh((2, 6, 1), (2, 3, 2), origin=(10, 20, 30))
    expected = [(x, y, z) for z in (30.25, 30.75) for y in (21, 23, 25) for x in (10.5, 11.5)]
    assert_array_equal(mesh.centroids, expected)
    assert_allclose(mesh.volumes, 1, rtol=1e-14)


def test_one_number_serves_every_axis():
    assert sf.box_mesh(1.0, (3, 4)).points.shape == (20, 2)
    assert sf.box_mesh((1, 2, 3), 2).points.shape == (27, 3)
    assert sf.box_mesh(1.0, 7).points.shape == (8, 1)


@pytest.mark.parametrize(
    ("size", "cells", "message"),
    [
        ((1, -1), 2, "size must be positive"),
        (1, 0, "cells must be at least 1"),
        (1, 2.5, "cells must be an integer"),
        (np.nan, 2, "size must be a finite number"),
        ((1, 1), (2, 2, 2), "one for each of 1 to 3 axes"),
        ((1, 1, 1, 1), 2, "one for each of 1 to 3 axes"),
        ((), 2, "one for each of 1 to 3 axes"),
        (1, (10**7, 10**7, 10**7), "GB of memory"),
    ],
)
def test_bad_boxes_are_refused(size, cells, message):
    with pytest.raises(sf.InputError, match=message):
        sf.box_mesh(size, cells)


def test_a_box_that_only_carries_values_builds_no_facets():
    mesh = sf.box_mesh(1.0, (3, 3))
    assert mesh.volumes[mesh.locate(mesh.centroids)].sum() == pytest.approx(1)
    assert "_topology" not in vars(mesh)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-9, 0), (10, 7e6)])
def test_distorted_cells_add_up_to_the_box(jumbled, scale, shift):
    mesh = sf.Mesh(jumbled.points * scale + shift, jumbled.cells)
    size = scale * np.array([2, 3, 1])[: mesh.dim]
    assert_allclose(mesh.volumes.sum(), size.prod(), rtol=1e-12)
    assert_allclose(mesh.volumes @ (mesh.centroids - shift) / size.prod(), size / 2, rtol=1e-10)


def test_a_frustum_has_its_textbook_volume_and_centroid():
    base = np.array(SQUARE) * 2.0 - 1
    mesh = sf.Mesh(np.block([[2 * base, np.zeros((4, 1))], [base, np.full((4, 1), 3)]]), [range(8)])
    assert_allclose(mesh.volumes, [16 + 8 + 4])
    assert_allclose(mesh.centroids, [[0, 0, 3 / 4 * (16 + 2 * 8 + 3 * 4) / 28]], atol=1e-14)


def test_mirrored_cells_are_turned(box):
    mirrored = sf.Mesh(box.points * [-1, 1, 1][: box.dim], box.cells)
    assert_allclose(mirrored.volumes, box.volumes)
    assert_array_equal(np.sort(mirrored.cells), np.sort(box.cells))


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (SQUARE, [[0, 1, 4]], "holds the index 4"),
        (SQUARE, [[0, 1, -1]], "holds the index -1"),
        (SQUARE, [[0, 1, 2.5]], "must be integers"),
        (SQUARE, [[0, 1, 2], [0, 1, 2, 3]], "regular array"),
        (SQUARE, [[0, 1]], r"\(n, 3\) for triangles or \(n, 4\) for quads"),
        (SQUARE, np.zeros((0, 3), int), "at least 1"),
        (SQUARE, [[0, 1, 3, 2]], "VTK's order"),
        (SQUARE, [[0, 1, 2, 2], [0, 2, 3, 3]], "Cell 0 .* lists a vertex twice"),
        ([[0, 0], [1, np.inf], [0, 1]], [[0, 1, 2]], r"points\[1, 1\] is inf"),
        (np.zeros((4, 4)), [[0, 1, 2, 3]], "dim 1, 2 or 3"),
        (7e6 + np.outer([0, 1, 3], [0.1, 0.7]), [[0, 1, 2]], "zero volume; the first is cell 0"),
    ],
)
def test_bad_arrays_are_refused(points, cells, message):
    with pytest.raises(sf.InputError, match=message):
        sf.Mesh(points, cells)


def test_a_cell_listed_twice_is_refused_with_its_place():
    with pytest.raises(sf.InputError, match=r"share the facet at \(0.5, 0.5\)"):
        sf.Mesh(SQUARE, [[0, 1, 2], [0, 2, 3], [2, 0, 1]]).facets  # noqa: B018


def test_unused_points_are_dropped_and_boundaries_follow():
    with pytest.warns(UserWarning, match="1 of 5 points belong to no cell"):
        mesh = sf.Mesh([[9, 9], *SQUARE], [[1, 2, 3, 4]], boundaries={"top": [[4, 3]]})
    assert_array_equal(mesh.points[mesh.facets[mesh.boundaries["top"]]], [[[1, 1], [0, 1]]])


def test_a_mesh_is_immutable_also_after_pickling():
    points, data = np.array(SQUARE, float), np.ones(1)
    built = sf.Mesh(points, [range(4)], cell_data={"k": data}, regions={"r": [0]})
    built = built.with_boundaries(left=lambda p: p[:, 0] == 0)
    points[:], data[:] = 7, 7
    for mesh in (built, pickle.loads(pickle.dumps(built))):
        assert repr(mesh) == "Mesh(2D, 4 points, 1 quads, boundaries=['left'], regions=['r'])"
        assert mesh.points.max() == mesh.cell_data["k"][0] == 1
        named = mesh.boundaries["left"], mesh.regions["r"], mesh.cell_data["k"]
        for array in (mesh.points, mesh.cells, mesh.volumes, mesh.centroids, mesh.facets, *named):
            assert not array.flags.writeable
        with pytest.raises(AttributeError, match="immutable"):
            mesh.points = points
        with pytest.raises(TypeError):
            mesh.regions["other"] = [0]


def test_scikit_fem_numbers_facets_as_we_do(jumbled):
    mesh = jumbled.with_boundaries(end=lambda p: p[:, 0] == 2).with_regions(half=lambda p: p[:, 0] < 1)
    theirs = mesh.to_skfem()
    assert_array_equal(np.sort(theirs.facets.T), np.sort(mesh.facets))
    assert_array_equal(np.sort(theirs.f2t.T), np.sort(topology_of(mesh).facet_cells))
    assert_array_equal(theirs.boundary_facets(), topology_of(mesh).outer)
    assert_array_equal(theirs.boundaries["end"], theirs.facets_satisfying(lambda x: x[0] == 2))
    assert_array_equal(theirs.subdomains["half"], mesh.regions["half"])
    for converted in (theirs, skfem_mesh(mesh)):
        assert_allclose(skfem.Basis(converted, converted.elem()).dx.sum(axis=1), mesh.volumes)


def test_cubic_elements_are_continuous_on_the_converted_mesh():
    basis = skfem.Basis(sf.box_mesh(1, (3, 3), simplex=True).to_skfem(), skfem.ElementTriP3())
    x = np.asarray(basis.global_coordinates())
    assert_allclose(basis.interpolate(basis.project(lambda x: x[0] ** 3)), x[0] ** 3, atol=1e-12)


def test_facet_j_of_a_simplex_is_opposite_vertex_j():
    for dim in (1, 2, 3):
        mesh = sf.box_mesh((1,) * dim, 2, simplex=True)
        assert (mesh.facets[topology_of(mesh).cell_facets] != mesh.cells[:, :, None]).all()


@given(st.integers(1, 8), st.sampled_from([4, 3 * 10**6, 2 * 10**9]), st.integers(0, 99))
def test_packed_keys_rank_rows_as_numpy_does(width, count, seed):
    rng = np.random.default_rng(seed)
    rows, others = rng.choice([0, 1, count // 2, count - 1], (2, 60, width))
    distinct, numbers = np.unique(np.sort(rows), axis=0, return_inverse=True)
    sets, literal = VertexSets(rows, count), {tuple(row): i for i, row in enumerate(distinct)}
    assert_array_equal(sets.numbers, numbers.ravel())
    assert_array_equal(sets.find(others), [literal.get(tuple(sorted(row)), -1) for row in others])


def test_a_lattice_is_found_in_any_order_and_in_single_precision():
    box, rng = sf.box_mesh((0.7, 3, 1), (7, 5, 3), origin=(1, 2, 3)), np.random.default_rng(0)
    order = rng.permutation(len(box.cells))
    grid = lattice(sf.Mesh(box.points.astype(np.float32), box.cells[order]))
    assert grid.shape == (7, 5, 3)
    assert_allclose([grid.origin, grid.spacing], [[1, 2, 3], [0.1, 0.6, 1 / 3]], rtol=1e-6)
    assert_array_equal(grid.index, order)


def test_other_meshes_are_no_lattice(jumbled):
    box = sf.box_mesh(1, (3, 3))
    assert lattice(jumbled) is None
    assert lattice(sf.Mesh(box.points, np.delete(box.cells, 4, axis=0))) is None
    assert lattice(sf.Mesh(box.points @ [[0.6, 0.8], [-0.8, 0.6]], box.cells)) is None


def test_the_state_holds_the_whole_mesh(section):
    mesh = section.with_regions(**{"a/é": [1, 2]}).with_boundaries(top=lambda p: p[:, 1] == 2)
    mesh = with_parts(mesh, repairs=("One.", "Two."), cell_data={"id": np.arange(6)})
    back = mesh_from_state(mesh_state(mesh))
    np.testing.assert_equal(mesh_state(back), mesh_state(mesh))
    assert parts_of(back).repairs == ("One.", "Two.")
    assert same_mesh(back, section)
    assert not same_mesh(back, sf.box_mesh((5, 2.1), (3, 2)))
