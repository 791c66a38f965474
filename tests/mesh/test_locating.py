from itertools import combinations

import numpy as np
import pytest
from matplotlib.tri import Triangulation
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import Delaunay

import stochfem as sf
from stochfem.mesh import cell_shape, cells_holding, local_coordinates, shape_values, skfem_mesh


def rotation(dim):
    return np.linalg.qr(np.random.default_rng(3).normal(size=(dim, dim)))[0]


WARPS = {
    "plain": lambda p: p,
    "tiny": lambda p: 1e-12 * p,
    "map": lambda p: p @ rotation(p.shape[1]) + 7e6,
    "stretched": lambda p: (p * [1e4, 10, 1][: p.shape[1]]) @ rotation(p.shape[1]) + 7e6,
}


def images(mesh, xi):
    """The point at ``xi (cells, dim)`` of each cell, by scikit-fem's mapping."""
    return skfem_mesh(mesh).mapping().F(xi.T[:, :, None])[:, :, 0].T + mesh.points.min(axis=0)


@pytest.mark.parametrize("warp", WARPS.values(), ids=WARPS)
def test_points_return_to_the_cell_and_place_they_came_from(jumbled, warp):
    mesh, rng = sf.Mesh(warp(jumbled.points), jumbled.cells), np.random.default_rng(0)
    xi = rng.uniform(0.001, 0.999, (len(mesh.cells), mesh.dim))
    if cell_shape(mesh).is_simplex:
        xi = rng.dirichlet(np.ones(mesh.dim + 1), len(xi))[:, 1:]
    points = images(mesh, xi)
    cells = mesh.locate(points)
    assert_array_equal(cells, np.arange(len(xi)))
    assert_allclose(local_coordinates(mesh, points, cells), xi, atol=1e-7)
    rebuilt = np.einsum("nv,nvi->ni", shape_values(mesh, points, cells), mesh.points[mesh.cells])
    assert_allclose(rebuilt, points, atol=1e-13 * np.abs(points).max())


@pytest.mark.parametrize("warp", WARPS.values(), ids=WARPS)
def test_the_boundary_is_inside_and_a_hair_beyond_is_not(box, jumbled, warp):
    for plain in (box, jumbled):
        mesh = sf.Mesh(warp(plain.points), plain.cells)
        corners = mesh.points[mesh.facets].transpose(1, 0, 2)
        on_edges = [a / 3 + 2 * b / 3 for a, b in combinations(corners, 2)]
        assert (mesh.locate(np.vstack([mesh.points, corners.mean(axis=0), *on_edges])) >= 0).all()
        beyond = plain.points[plain.points[:, -1] == 0] - 1e-5 * np.eye(mesh.dim)[-1]
        assert (mesh.locate(warp(beyond)) == -1).all()


def test_a_graded_mesh_with_a_hole_agrees_with_matplotlib():
    rng = np.random.default_rng(0)

    def scatter(n):
        return rng.normal(size=(n, 2)) * 10 ** rng.uniform(-3, 0, (n, 1))

    nodes, points = scatter(1500), scatter(60_000)
    triangles = Delaunay(nodes).simplices
    kept = triangles[rng.random(len(triangles)) > 0.05]
    expected = Triangulation(*nodes.T, kept).get_trifinder()(*points.T)
    assert (expected < 0).sum() > 1000
    assert_array_equal(sf.Mesh(nodes, kept).locate(points), expected)


def test_the_notch_of_a_quad_is_outside():
    dart = sf.Mesh([[0, 0], [4, 0], [1, 1], [0, 4]], [range(4)])
    assert_array_equal(dart.locate([[1, 1], [0.9, 0.9], [3, 0.1], [1.1, 1.1]]), [0, 0, 0, -1])


def test_strongly_distorted_hexahedra_hold_all_their_points():
    rng, cube = np.random.default_rng(0), sf.box_mesh((1, 1, 1), 1)
    corners = cube.points[cube.cells] + rng.uniform(-0.4, 0.4, (3000, 8, 3))
    corners[:, :, 0] += 3 * np.arange(3000)[:, None]
    mesh = sf.Mesh(corners.reshape(-1, 3), np.arange(24000).reshape(-1, 8))
    probes = sf.box_mesh((1, 1, 1), 4).points.T
    valid = np.flatnonzero((skfem_mesh(mesh).mapping().detDF(probes) > 0).all(axis=1))
    assert len(valid) > 1000
    for _ in range(3):
        xi = rng.uniform(-0.3, 1.3, (3000, 3)).clip(0, 1)
        assert_array_equal(mesh.locate(images(mesh, xi)[valid]), valid)


def test_an_answer_does_not_depend_on_the_other_points(jumbled):
    assert_array_equal(jumbled.locate(jumbled.points), [jumbled.locate(p)[0] for p in jumbled.points])


def test_forms_of_points():
    line, square = sf.box_mesh(4, 4), sf.box_mesh(2, (2, 2))
    assert_array_equal(line.locate([0.5, 3.5, 1e300]), [0, 3, -1])
    assert_array_equal(square.locate((1.5, 0.5)), [1])
    assert square.locate(np.empty((0, 2))).shape == (0,)
    for bad in ([[0, 0, 0]], [[0, np.nan]]):
        with pytest.raises(sf.InputError, match="points must"):
            square.locate(bad)


def test_points_outside_are_listed_with_a_hint():
    mesh = sf.box_mesh(100, (2, 2), origin=(5e5, 7e6))
    with pytest.raises(sf.InputError, match=r"^wells.* 0 at \(7000010, 500020\).*x from 500000 .* swapped"):
        cells_holding(mesh, "wells", [(7e6 + 10, 5e5 + 20)])
    with pytest.raises(sf.InputError, match=r"and 3 more.*units"):
        cells_holding(mesh, "wells", np.zeros((8, 2)))
