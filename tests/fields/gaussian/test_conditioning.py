import numpy as np
import pytest

import stochfem as sf
from stochfem.fields.gaussian import kriging

MESH = sf.box_mesh((2.0, 1.0), (14, 9))
KERNEL = sf.Matern(nu=1.5, variance=3.0, length=(0.7, 0.3))
EVERY = np.arange(len(MESH.cells))
DATA_CELLS = np.array([100, 4, 37, 38, 71])
VALUES = np.array([1.5, -1.0, 0.2, 0.4, 3.0])

PROVIDERS = {
    "dense": lambda kernel: sf.LU(MESH, kernel, mean=0.5),
    "sparse": lambda kernel: sf.LU(MESH, kernel, mean=0.5, neighbors=200),
    "circulant": lambda kernel: sf.Circulant(MESH, kernel, mean=0.5),
    "labtran": lambda kernel: sf.Labtran(MESH, beta=0.5, mean=0.5),
}


def dense_kriging(covariance, mean, cells, values, noise):
    weights = np.linalg.solve(covariance[np.ix_(cells, cells)] + np.diag(noise), covariance[cells]).T
    return mean + weights @ (values - mean), covariance - weights @ covariance[cells]


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize("noise", [0.0, 0.2, [0.0, 0.5, 0.0, 0.01, 0.0]])
@pytest.mark.parametrize("name", PROVIDERS)
def test_mean_and_covariance_match_dense_kriging(name, noise, stored, monkeypatch):
    if not stored:  # The path of large problems.
        monkeypatch.setattr(kriging, "_NUMBERS_KEPT", 0)
        monkeypatch.setattr("stochfem.fields.gaussian.factor._NUMBERS_AT_ONCE", 2**15)
    prior = PROVIDERS[name](KERNEL)
    exact = prior.covariance(EVERY) if name == "labtran" else KERNEL(MESH.centroids, MESH.centroids)
    mean, covariance = dense_kriging(exact, 0.5, DATA_CELLS, VALUES, np.full(5, noise))
    field = prior.condition(MESH.centroids[DATA_CELLS] + 0.02, VALUES, noise=noise)
    np.testing.assert_allclose(field.mean, mean, rtol=0, atol=1e-8)
    np.testing.assert_allclose(field.covariance(EVERY), covariance, rtol=0, atol=1e-8)
    np.testing.assert_allclose(field.variance, covariance.diagonal(), rtol=0, atol=1e-8)
    if field.dimension < 1000:
        factor = field.realize(np.eye(field.dimension)) - mean
        np.testing.assert_allclose(factor.T @ factor, covariance, rtol=0, atol=1e-7)
    np.testing.assert_array_equal(field.sample(1, seed=1, start=9), field.sample(20, seed=1)[9:10])


@pytest.mark.parametrize("provider", [sf.LU, sf.Circulant, lambda *both: sf.LU(*both, neighbors=40)])
def test_a_datum_makes_its_two_sides_independent(provider):
    field = provider(sf.box_mesh(10.0, 41), sf.Exponential(length=4.0)).condition([5.0], [1.0])
    factor = field.realize(np.eye(field.dimension)) - field.mean
    covariance = factor.T @ factor
    assert np.abs(covariance[:20, 21:]).max() < 1e-10
    # Far from the datum at cell 20, the variance is that of an Ornstein-Uhlenbeck process.
    assert covariance[0, 0] == pytest.approx(1 - np.exp(-2 * (200 / 41) / 4), abs=1e-9)


@pytest.mark.parametrize("name", ["dense", "sparse", "circulant"])
def test_a_smooth_kernel_honours_more_data_than_it_has_rank(name):
    prior = PROVIDERS[name](sf.SquaredExponential(length=1.5))
    truth, cells = prior.sample(1, seed=4)[0], EVERY[::2]
    values = prior.condition(MESH.centroids[cells], truth[cells]).sample(4, seed=1)
    assert np.abs(values[:, cells] - truth[cells]).max() < 1e-8
    assert np.abs(values - truth).max() < 1e-2  # The data fix the cells between them too.


def test_rough_data_for_a_smooth_kernel_warn_and_are_still_honoured():
    cells = EVERY[::2]
    data = np.random.default_rng(0).normal(size=len(cells))
    prior = sf.LU(MESH, sf.SquaredExponential(length=1.5))
    with pytest.warns(UserWarning, match="too smooth for these data.*Give noise"):
        field = prior.condition(MESH.centroids[cells], data)
    assert np.abs(field.sample(2, seed=1)[:, cells] - data).max() < 1e-8
    assert np.abs(prior.condition(MESH.centroids[cells], data, noise=1.0).mean).max() < 1


def test_data_in_one_cell():
    prior, twice = sf.LU(MESH, KERNEL), MESH.centroids[[9, 9]]
    assert prior.condition(twice, [0.1, 0.1]).mean[9] == pytest.approx(0.1)
    assert prior.condition(twice, [1.0, 5.0], noise=[0.0, 0.1]).mean[9] == 1.0
    with pytest.warns(UserWarning, match="averaged.*cell 9"):
        assert prior.condition(twice, [1.0, 2.0]).sample(1)[0, 9] == pytest.approx(1.5)
    noise, values = np.array([0.1, 0.4]), np.array([1.0, 2.0])
    mean, covariance = dense_kriging(KERNEL(MESH.centroids, MESH.centroids), 0.0, [9, 9], values, noise)
    field = prior.condition(twice, values, noise=noise)
    np.testing.assert_allclose(field.mean, mean, atol=1e-12)
    np.testing.assert_allclose(field.variance, covariance.diagonal(), atol=1e-12)


@pytest.mark.parametrize("name", ["dense", "sparse", "circulant"])
def test_units_do_not_matter(name):
    fields = [
        PROVIDERS[name](unit**2 * KERNEL).condition(
            MESH.centroids[DATA_CELLS], np.full(5, 0.5), noise=unit**2 * np.arange(5)
        )
        for unit in (1.0, 1e-18)
    ]
    np.testing.assert_allclose(1e36 * fields[1].variance, fields[0].variance, rtol=0, atol=1e-9)


def test_no_data_change_nothing():
    prior = sf.LU(MESH, KERNEL)
    assert prior.condition([], []) is prior


@pytest.mark.filterwarnings("ignore:There are more data")
def test_a_conditioned_expansion_works_with_collocation():
    field = sf.KarhunenLoeve(MESH, KERNEL, terms=3).condition(MESH.centroids[DATA_CELLS], VALUES)
    result = sf.collocation(lambda y: y, field, degree=1)["value"]
    np.testing.assert_allclose(result.mean[DATA_CELLS], VALUES, rtol=0, atol=1e-8)
    np.testing.assert_allclose(result.variance, field.variance, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("points", "values", "noise", "message"),
    [
        ([[0.5, 1.5]], [1.0], 0.0, r"(?s)0\.5, 1\.5.*swap"),
        ([[0.5, 0.5]], [np.nan], 0.0, r"values\[0\] is nan"),
        ([[np.nan, 0.5]], [1.0], 0.0, "points must be finite"),
        ([[0.5, 0.5]], [1.0, 2.0], 0.0, "one for each point"),
        ([[0.5, 0.5, 0.5]], [1.0], 0.0, r"shape \(n, 2\)"),
        ([[0.5, 0.5]], [1.0], -0.1, "noise is a variance"),
        ([[0.5, 0.5]], [1.0], [0.1, 0.1], "noise must be one variance"),
    ],
)
def test_bad_data(points, values, noise, message):
    with pytest.raises(sf.InputError, match=message):
        sf.LU(MESH, KERNEL).condition(points, values, noise=noise)
