import itertools
import math
import sys

import numpy as np
import pytest
from numpy.polynomial import hermite_e
from scipy import stats

import stochfem as sf
from stochfem import _checks
from stochfem.uq.chaos import grids
from stochfem.uq.chaos.polynomials import Basis

DESIGNS = ["pcm", "sparse-grid", "regression", "lars"]


def chaos_matrix(xi, exponents):
    """The orthonormal Hermite products, by NumPy's own polynomials."""
    norms = np.sqrt([math.factorial(k) for k in range(exponents.max() + 1)])
    table = hermite_e.hermevander(xi, exponents.max()) / norms
    return table[:, np.arange(xi.shape[1]), exponents].prod(axis=2)


def all_exponents(dimension, degree):
    return np.array([a for a in itertools.product(range(degree + 1), repeat=dimension) if sum(a) <= degree])


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("dimension", "degree"), [(1, 1), (1, 6), (2, 5), (3, 2), (3, 3), (5, 2)])
def test_polynomials_are_recovered(normals, design, dimension, degree):
    rng = np.random.default_rng(1)
    exponents = all_exponents(dimension, degree)
    exact = 1e-18 * rng.standard_normal((len(exponents), 2))
    options = {"design": design, "degree": degree, "seed": 1}
    result = sf.collocation(
        lambda k: chaos_matrix(k[None], exponents)[0] @ exact, normals(dimension), **options
    )
    item = result["value"]
    order = np.lexsort(item.exponents.T[::-1])
    np.testing.assert_array_equal(item.exponents[order], exponents)
    np.testing.assert_allclose(item.coefficients[order], exact, rtol=0, atol=1e-27)
    np.testing.assert_allclose(item.mean, exact[0], rtol=1e-8)
    np.testing.assert_allclose(item.variance, (exact[1:] ** 2).sum(axis=0), rtol=1e-8)
    xi = rng.standard_normal((5, dimension))
    np.testing.assert_allclose(result.predict(xi)["value"], chaos_matrix(xi, exponents) @ exact, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:The solves of")
@pytest.mark.parametrize(("dimension", "degree"), [(1, 3), (2, 2), (3, 1), (3, 2), (3, 3), (4, 2), (3, 4)])
def test_points_are_those_of_comeaus_literal_rule(normals, dimension, degree):
    roots = hermite_e.hermegauss(degree + 1)[0]
    roots = np.array(sorted(roots, key=lambda z: (round(abs(z), 9), z)))
    ranked = sorted(
        itertools.product(range(degree + 1), repeat=dimension),
        key=lambda a: (round(np.sum(roots[list(a)] ** 2), 9), sum(a)),
    )
    exponents, kept = all_exponents(dimension, degree), []
    for point in roots[np.array(ranked)]:
        if np.linalg.matrix_rank(chaos_matrix(np.array([*kept, point]), exponents)) > len(kept):
            kept.append(point)

    seen = []
    result = sf.collocation(lambda k: seen.append(k) or np.exp(k.sum()), normals(dimension), degree=degree)
    assert result.solves == len(seen) == math.comb(dimension + degree, degree)
    assert set(map(tuple, np.round(seen, 9))) == set(map(tuple, np.round(kept, 9)))
    np.testing.assert_allclose(result.predict(seen)["value"], np.exp(np.sum(seen, axis=1)), atol=1e-10)
    assert result.seed is None


@pytest.mark.parametrize("dimension", [1, 2, 3, 4, 7])
@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5])
def test_sparse_grid_count_needs_no_grid(dimension, degree):
    points = grids.sparse_grid(Basis(dimension, degree)).inputs(0, grids.sparse_grid_count(dimension, degree))
    assert len(grids.sparse_grid(Basis(dimension, degree)).points) == len(points)
    assert len(np.unique(points.round(9), axis=0)) == len(points)


def test_sparse_grid_integrates_twice_its_degree(normals):
    result = sf.collocation(
        lambda k: k[0] ** 4 + k[1] ** 2 * k[2] ** 2 + k[3] ** 5, normals(6), design="sparse-grid"
    )
    assert result.solves == 2 * 6**2 + 2 * 6 + 1
    assert result["value"].mean == pytest.approx(4, rel=1e-13)


@pytest.mark.parametrize("design", DESIGNS)
def test_sobol_indices_of_a_polynomial(normals, design):
    def model(k):
        value = 2 * k[0] + k[1] ** 2 + 3 * k[0] * k[2]  # Variances 4, 2 and 9.
        return [value, 1e8 + value, 5.0, 0.0, (0.1 + k[0]) + 0.2 - k[0]]

    item = sf.collocation(model, normals(4), design=design, seed=1)["value"]
    for found, shares in ((item.sobol(), [4, 2, 0, 0]), (item.total_sobol(), [13, 2, 9, 0])):
        np.testing.assert_allclose(found[:, 0], np.divide(shares, 15), atol=1e-13)
        np.testing.assert_allclose(found[:, 1], np.divide(shares, 15), atol=1e-7)
        assert found.shape == (4, 5) and not found[:, 2:].any()


@pytest.mark.parametrize(("design", "degree"), [("pcm", 8), ("sparse-grid", 6)])
def test_statistics_of_a_log_normal(normals, design, degree):
    weights = np.array([0.4, 0.25, 0.1])
    item = sf.collocation(lambda k: np.exp(weights @ k), normals(3), design=design, degree=degree)["value"]
    total = weights @ weights
    exact = stats.lognorm(np.sqrt(total))
    np.testing.assert_allclose([item.mean, item.std], [exact.mean(), exact.std()], rtol=1e-5)
    np.testing.assert_allclose(item.sobol(), np.expm1(weights**2) / np.expm1(total), atol=1e-5)
    np.testing.assert_allclose(
        item.total_sobol(), 1 - np.expm1(total - weights**2) / np.expm1(total), atol=1e-5
    )
    np.testing.assert_allclose(item.quantile([0.05, 0.5, 0.99]), exact.ppf([0.05, 0.5, 0.99]), rtol=5e-3)
    np.testing.assert_allclose(item.exceedance([1, 2]), exact.sf([1, 2]), atol=1e-3)


def test_quantiles_of_a_field(normals):
    scales = np.linspace(0, 2, 2500)
    item = sf.collocation(lambda k: 3 + scales * (k[0] + k[1]) / np.sqrt(2), normals(2), degree=1)["value"]
    np.testing.assert_allclose(item.quantile(stats.norm.cdf(1)), 3 + scales, atol=0.02)
    np.testing.assert_allclose(item.exceedance(3 + scales)[1:], stats.norm.sf(1), atol=0.003)


@pytest.mark.parametrize("design", DESIGNS)
def test_darcy_agrees_with_sampling_and_fixed_heads_have_no_indices(darcy_study, design):
    flow, field = darcy_study
    reference = sf.monte_carlo(flow, field, samples=4096, seed=1, sampler="sobol")
    result = sf.collocation(flow, field, design=design, degree=2, seed=1)
    for name in reference:
        scale = np.max(reference[name].std)
        np.testing.assert_allclose(result[name].mean, reference[name].mean, rtol=0, atol=0.05 * scale)
        np.testing.assert_allclose(result[name].std, reference[name].std, rtol=0, atol=0.12 * scale)
    fixed = np.isin(flow.mesh.points[:, 0], (0, 2))
    first, total = result["head"].sobol(), result["head"].total_sobol()
    assert not total[:, fixed].any() and (first <= total).all() and (total.sum(axis=0)[~fixed] > 0.999).all()


def test_round_off_in_a_flux_has_no_indices(darcy_study):
    class Uniform(sf.RandomField):
        mesh, dimension = darcy_study[0].mesh, 2

        def realize(self, xi):
            return np.exp(np.outer(xi[:, 0] / 4, np.ones(len(self.mesh.cells))))

    result = sf.collocation(darcy_study[0], Uniform(), design="regression", seed=1)
    assert not result["head"].total_sobol().any() and not result["flux"].total_sobol()[:, :, 1].any()
    assert (result["flux"].sobol()[0, :, 0] > 0.99).all()


def wavy(k):
    return np.exp(0.3 * k[0]) + 0.3 * np.sin((k[1] - k[2]) / 2)


def test_leave_one_out_is_the_literal_one(normals):
    field = normals(3)
    item = sf.collocation(wavy, field, design="regression", degree=3, samples=150, seed=2)["value"]
    xi = field.sample(150, seed=2)
    matrix, values = chaos_matrix(xi, item.exponents), wavy(xi.T)
    missed = [
        values[i] - matrix[i] @ np.linalg.lstsq(np.delete(matrix, i, 0), np.delete(values, i))[0]
        for i in range(150)
    ]
    assert item.error == pytest.approx(np.sqrt(np.mean(np.square(missed))), rel=1e-9)


@pytest.mark.parametrize("design", DESIGNS)
def test_validation_measures_the_error_at_fresh_points(normals, design):
    field, options = normals(3), {"design": design, "degree": 4, "seed": 2}
    options |= {"samples": 300} if design in ("regression", "lars") else {}
    plain = sf.collocation(wavy, field, **options)
    result = sf.collocation(wavy, field, validation=50, **options)
    xi = field.sample(50, seed=2, start=plain.solves)
    assert result.solves == plain.solves + 50
    missed = plain.predict(xi)["value"] - wavy(xi.T)
    assert result["value"].error == pytest.approx(np.sqrt(np.mean(missed**2)), rel=1e-9)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_large_error_warns(normals, design):
    validation = 30 if design in ("pcm", "sparse-grid") else 0
    with pytest.warns(UserWarning, match="error is large.*'value'"):
        sf.collocation(
            lambda k: np.sin(4 * k.sum()), normals(3), design=design, seed=1, validation=validation
        )


@pytest.mark.parametrize("design", ["pcm", "sparse-grid"])
@pytest.mark.parametrize(
    "model",
    [
        lambda k: np.exp(k.sum()),  # The variance is 47, and degree 2 can hold 30 at most.
        lambda k: 1.0 * (k[0] > 0.5),
        lambda k: k[0] ** 3,  # It is a straight line at the grid's points.
        lambda k: max(k.sum() - 3.5, 0.0),  # It is constant there.
    ],
)
def test_a_grid_warns_of_too_low_a_degree_without_validation(design, model):
    flow = sf.Darcy(sf.box_mesh(1.0, 2), head={"xmin": sf.Parameter("stage"), "xmax": 0})
    inputs = sf.Inputs(k=1.0, z=stats.norm(np.zeros(2)), stage=lambda z: model(z))
    with pytest.warns(UserWarning, match="error is large.*Raise the degree, or"):
        sf.collocation(flow, inputs, design=design)


@pytest.mark.parametrize("design", ["pcm", "sparse-grid"])
@pytest.mark.parametrize("model", [lambda k: np.exp(1.5 * k[0]), lambda k: 1.0 * (k[0] > 0.5)])
def test_a_function_is_judged_by_the_solves_of_its_grid_alone(normals, design, model):
    seen = []
    with pytest.warns(UserWarning, match="a plateau or a strong skew"):
        assert sf.collocation(lambda k: seen.append(k) or model(k), normals(1), design=design).solves == len(
            seen
        )
    assert sf.collocation(lambda k: 1 + k[0] ** 2, normals(2), design=design)["value"].mean == pytest.approx(
        2
    )


def test_a_grid_warns_of_an_event_that_its_points_miss(normals):
    with pytest.warns(UserWarning, match="an event or a count"):
        sf.collocation(lambda k: {"flow": k[0], "flood": k[0] > 3.5}, normals(1))


@pytest.mark.parametrize(("dimension", "degree"), [(1, 4), (2, 5), (4, 3)])
def test_the_entries_of_a_grid_are_counted_without_it(dimension, degree):
    exponents = all_exponents(dimension, degree)
    sizes = (exponents + 1).prod(axis=1)
    assert grids.map_entries(dimension, degree, projects=False) == sizes.sum()
    weighted = exponents.sum(axis=1) > degree - dimension
    assert grids.map_entries(dimension, degree, projects=True) == (sizes[weighted] ** 2).sum()


def test_an_unmeasured_error_says_how_to_get_it(normals):
    result = sf.collocation(wavy, normals(3))
    assert "not measured" in repr(result)
    with pytest.raises(sf.InputError, match="validation=20"):
        _ = result["value"].error


@pytest.mark.parametrize("size", [1, 200])
def test_lars_finds_a_sparse_polynomial_in_few_solves(normals, size):
    patterns = np.random.default_rng(1).standard_normal((4, size))

    def model(k):
        return 5 + np.array([k[3], k[17], k[5] * k[29], k[11] ** 2]) @ patterns

    result = sf.collocation(model, normals(30), design="lars", samples=70, seed=1)
    item = result["value"]
    assert result.solves == 70 and len(item.coefficients) == 496
    np.testing.assert_allclose(item.mean, 5 + patterns[3], rtol=1e-9)
    np.testing.assert_allclose(item.variance, [1, 1, 1, 2] @ patterns**2, rtol=1e-9)


def test_lars_does_not_flatter_its_error(normals):
    weights = 0.2 / np.arange(1, 21)
    result = sf.collocation(lambda k: np.exp(weights @ k), normals(20), design="lars", samples=80, seed=1)
    xi = np.random.default_rng(1).standard_normal((5000, 20))
    true = np.sqrt(np.mean((result.predict(xi)["value"] - np.exp(xi @ weights)) ** 2))
    assert 0.5 < result["value"].error / true < 2


def test_lars_without_scikit_learn_is_refused_before_any_solve(normals, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.linear_model", None)
    with pytest.raises(sf.InputError, match=r"stochfem\[sparse\]"):
        sf.collocation(pytest.fail, normals(2), design="lars")


def test_a_hundred_inputs(normals):
    weights = np.arange(100) / 100
    result = sf.collocation(lambda k: (weights @ k) ** 2, normals(100))
    assert result.solves == 5151
    assert result["value"].variance == pytest.approx(2 * (weights @ weights) ** 2, rel=1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degree": 0}, "degree must be at least 1"),
        ({"degree": 1.5}, "degree must be an integer"),
        ({"degree": 10**9}, "degree must be at most 30"),
        ({"degree": 5}, "needs 96,560,646 solves"),
        ({"degree": 3, "design": "sparse-grid"}, "needs 1,353,801 solves"),
        ({"degree": 3, "design": "regression"}, "176,851 terms and 530,553 solves, needs"),
        ({"design": "sparse"}, "Did you mean 'sparse-grid'"),
        ({"samples": 50}, "takes no samples"),
        ({"design": "regression", "samples": 5151}, "more samples than its 5,151 terms"),
        ({"design": "lars", "samples": 3}, "samples must be at least 10"),
        ({"validation": -1}, "validation must be at least 0"),
    ],
)
def test_bad_designs_are_refused_before_any_solve(normals, options, message):
    with pytest.raises(sf.InputError, match=message):
        sf.collocation(pytest.fail, normals(100), **options)


def test_outputs_that_cannot_fit_are_refused(normals, monkeypatch):
    monkeypatch.setattr(_checks, "memory_limit", lambda: 10**9)
    with pytest.raises(sf.InputError, match=r"5,151 solves.*50,000 output values needs 2.1 GB"):
        sf.collocation(lambda k: np.zeros(50_000), normals(100))


def test_predict_checks_its_inputs(normals):
    with pytest.raises(sf.InputError, match=r"xi must have shape \(n, 3\)"):
        sf.collocation(wavy, normals(3)).predict(np.zeros((2, 4)))
    with pytest.raises(sf.InputError, match="no surrogate"):
        sf.monte_carlo(wavy, normals(3), samples=2).predict(np.zeros((2, 3)))


def test_one_unlucky_point_does_not_condemn_a_fair_grid():
    mesh = sf.box_mesh((1, 1), (8, 8))
    flow = sf.Darcy(mesh, head={"xmin": 1, "xmax": 0})
    field = sf.LogNormal(sf.KarhunenLoeve(mesh, sf.Exponential(length=0.3), terms=6))
    sampled = sf.monte_carlo(flow, field, samples=4000, seed=1)["outflow:xmax"]
    assert sf.collocation(flow, field)["outflow:xmax"].mean == pytest.approx(
        sampled.mean, abs=3 * sampled.error
    )
