import gstools
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import stochfem as sf

SMALL = sf.box_mesh((1.0, 1.0), (9, 7), simplex=True)


def graded(cells, dim, power):
    box = sf.box_mesh((1.0,) * dim, (cells,) * dim, simplex=dim == 2)
    return sf.Mesh(box.points**power, box.cells)


def largest_error(field, kernel, rows=300):
    points = field.mesh.centroids
    cells = np.random.default_rng(5).permutation(len(points))[:rows]
    return np.abs(field.covariance(cells) - kernel(points[cells], points)).max()


def brownian_sheet(x, y):
    """Not stationary, and without variance in the west."""
    x, y = (np.maximum(points - [0.2, 0], 0) for points in (x, y))
    return np.minimum(x[:, None], y).prod(axis=-1)


@pytest.mark.parametrize(("neighbors", "form"), [(None, "dense"), (1000, "sparse")])
@pytest.mark.parametrize(
    "kernel",
    [
        sf.Exponential(variance=2.0, length=(0.5, 0.1), angles=1.0),
        sf.SquaredExponential(length=2.0),
        sf.Spherical(length=0.4) + sf.Nugget(0.3),
        sf.Nugget(2.0),
        sf.Exponential(variance=0.0),
        brownian_sheet,
    ],
    ids=["rotated", "smooth", "with nugget", "white", "no variance", "function"],
)
def test_exact_when_dense_or_given_every_neighbor(kernel, neighbors, form):
    field = sf.LU(SMALL, kernel, neighbors=neighbors)
    factor = field.realize(np.eye(field.dimension))
    assert form in repr(field)
    np.testing.assert_allclose(factor.T @ factor, kernel(SMALL.centroids, SMALL.centroids), rtol=0, atol=1e-9)


def test_a_smooth_kernel_needs_few_inputs():
    assert sf.LU(sf.box_mesh(1.0, 500), sf.SquaredExponential(length=1.0)).dimension < 15


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
@pytest.mark.parametrize(
    ("mesh", "length", "angles"),
    [
        (sf.box_mesh((1.0, 1.0), (75, 75), origin=(5e5, 7e6)), 0.08, 0.0),
        (sf.box_mesh((1.0, 1.0), (50, 50), simplex=True), (0.6, 0.03), 0.5),
        (graded(50, 2, 3.0), 0.2, 0.0),
        (graded(17, 3, 2.0), (0.8, 0.8, 0.04), 0.0),
        (sf.box_mesh((1.0, 1.0, 1.0), (17, 17, 17)), 0.3, 0.0),
        (sf.box_mesh(1.0, 5001), 0.02, 0.0),
    ],
    ids=["map coordinates", "20:1", "graded", "graded 3D at 20:1", "3D", "1D"],
)
@pytest.mark.filterwarnings("ignore:Cells are longer")
def test_sparse_covariance_error(mesh, length, angles, nu):
    kernel = sf.Matern(nu=nu, length=length, angles=angles)
    field = sf.LU(mesh, kernel)
    assert "sparse" in repr(field)
    assert largest_error(field, kernel) < 0.02


def test_sparse_error_stays_small_on_a_large_mesh():
    kernel = sf.Exponential(length=0.05)
    field = sf.LU(sf.box_mesh((1.0, 1.0), (200, 200)), kernel)
    assert largest_error(field, kernel, rows=64) < 0.02
    cells = np.arange(0, 40_000, 2503)
    np.testing.assert_allclose(field.variance[cells], field.covariance(cells)[:, cells].diagonal(), rtol=1e-7)


def test_a_small_hole_is_not_overlooked():
    """The neighbours that suit all other cells leave an error of 0.027 across it."""
    box, kernel = sf.box_mesh((1, 1), (120, 120)), sf.Exponential(length=0.1)
    distance = np.linalg.norm(box.centroids - (0.3, 0.6), axis=1)
    used, corners = np.unique(box.cells[distance > 0.04], return_inverse=True)
    mesh = sf.Mesh(box.points[used], corners.reshape(-1, 4))
    rim = np.flatnonzero(distance[distance > 0.04] < 0.055)
    expected = kernel(mesh.centroids[rim], mesh.centroids)
    assert np.abs(sf.LU(mesh, kernel).covariance(rim) - expected).max() < 0.02


def test_a_wide_hole_gets_enough_neighbors(meshes):
    mesh = sf.read_mesh(meshes / "aquifer.msh")
    kernel = sf.Exponential(length=(900, 300))
    rim = np.flatnonzero(np.isin(mesh.cells, mesh.facets[mesh.boundaries["outcrop"]]).any(axis=1))
    expected = kernel(mesh.centroids[rim], mesh.centroids)
    assert np.abs(sf.LU(mesh, kernel).covariance(rim) - expected).max() < 0.02


def test_the_stated_error_is_close_to_the_largest_of_all_rows():
    kernel = sf.Matern(length=0.1)
    field = sf.LU(graded(35, 2, 2.0), kernel, neighbors=40)
    stated = float(repr(field).split("covariance error ")[1].rstrip(")"))
    assert 0.6 < stated / largest_error(field, kernel, rows=2450) < 1.05  # It has two digits.


def test_an_error_just_above_the_promise_in_very_few_rows_warns():
    """Comparing all entries gives 0.0203. A search from 512 rows finds only 0.016."""
    mesh, kernel = sf.box_mesh((4000, 3000), (90, 70)), sf.SeparableExponential(length=20_000)
    with pytest.warns(UserWarning, match="misses the covariance"):
        sf.LU(mesh, kernel, neighbors=20)


def test_the_default_sparse_form_kriges_nearly_as_the_kernel_does():
    mesh, kernel = sf.box_mesh((1.0, 1.0), (70, 70)), sf.Exponential(length=0.2)
    prior, cells = sf.LU(mesh, kernel), np.random.default_rng(1).choice(4900, 30, replace=False)
    data, cross = prior.sample(1, seed=1)[0, cells], kernel(mesh.centroids[cells], mesh.centroids)
    field, weights = prior.condition(mesh.centroids[cells], data), np.linalg.solve(cross[:, cells], cross)
    np.testing.assert_allclose(field.mean, data @ weights, rtol=0, atol=0.03)
    np.testing.assert_allclose(field.variance, 1 - (weights * cross).sum(axis=0), rtol=0, atol=0.02)


def test_the_anisotropy_of_a_plain_function_is_found():
    def kernel(x, y):
        stretch = np.array([[0.8, -12.0], [0.6, 16.0]])
        return np.exp(-cdist(x @ stretch, y @ stretch))

    assert largest_error(sf.LU(sf.box_mesh((1.0, 1.0), (60, 60)), kernel, neighbors=30), kernel) < 0.02


def test_terms_with_crossed_anisotropy():
    kernel = 0.5 * sf.Exponential(length=(1, 0.05)) + 0.5 * sf.Exponential(length=(0.05, 1))
    assert largest_error(sf.LU(sf.box_mesh((1.0, 1.0), (70, 70)), kernel), kernel) < 0.02


def test_a_gstools_model():
    model = gstools.Matern(dim=2, nu=1.0, var=2.0, len_scale=[0.4, 0.1], angles=0.3)
    expected = model.cov_spatial((SMALL.centroids - SMALL.centroids[5]).T)
    for neighbors in (None, 200):
        np.testing.assert_allclose(
            sf.LU(SMALL, model, neighbors=neighbors).covariance(5)[0], expected, atol=1e-8
        )


def test_a_kernel_in_single_precision():
    def kernel(x, y):
        return np.exp(-cdist(x, y, "sqeuclidean")).astype(np.float32)

    assert largest_error(sf.LU(SMALL, kernel), kernel) < 1e-4
    assert largest_error(sf.LU(SMALL, kernel, neighbors=60), kernel) < 1e-2


def test_an_inaccurate_factor_warns_and_states_its_own_covariance():
    kernel = sf.SquaredExponential(length=0.2)
    with pytest.warns(UserWarning, match="misses the covariance.*neighbors=5.*KarhunenLoeve"):
        field = sf.LU(SMALL, kernel, neighbors=5)
    factor = field.realize(np.eye(field.dimension))
    assert largest_error(field, kernel) > 0.02
    np.testing.assert_allclose(field.variance, np.square(factor).sum(axis=0), rtol=1e-10)
    np.testing.assert_allclose(field.covariance([4]), factor.T[[4]] @ factor, atol=1e-10)


@pytest.mark.parametrize("neighbors", [None, 30])
@pytest.mark.parametrize(
    "kernel",
    [
        lambda x, y: 1.0 * (cdist(x, y) < 0.3),
        lambda x, y: cdist(x, y),
        lambda x, y: -np.exp(-cdist(x, y)),
        lambda x, y: np.exp(-cdist(x + 0.1, y)),
    ],
)
def test_a_function_that_is_no_covariance(kernel, neighbors):
    with pytest.raises(sf.InputError, match="not a valid covariance"):
        sf.LU(SMALL, kernel, neighbors=neighbors)


@pytest.mark.parametrize("neighbors", [None, 30])
def test_a_flaw_that_a_sample_of_points_misses(neighbors, monkeypatch):
    monkeypatch.setattr("stochfem.fields.arguments.check_covariance", lambda *_: None)
    with pytest.raises(sf.InputError, match="not positive semidefinite at the cell centroids"):
        sf.LU(SMALL, lambda x, y: 1.0 * (cdist(x, y) < 0.3), neighbors=neighbors)


@pytest.mark.parametrize(
    ("mesh", "options", "message"),
    [
        ("aquifer.msh", {}, "read_mesh"),
        (SMALL, {"neighbors": 0}, "neighbors must be at least 1"),
        (SMALL, {"mean": np.zeros(3)}, "mean"),
        (SMALL, {"mean": lambda points: points}, "mean"),
    ],
)
def test_bad_arguments(mesh, options, message):
    with pytest.raises(sf.InputError, match=message):
        sf.LU(mesh, sf.Exponential(), **options)
