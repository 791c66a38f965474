"""Each method against closed forms, quadrature and a general optimiser."""

import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import stochfem as sf
from stochfem import _streams
from stochfem.uq.inverse import es_mda, gauss_newton, rml

METHODS = ["rml", "mcmc", "es-mda"]


def closed_form(matrix, values, covariance):
    gain = matrix.T @ np.linalg.inv(matrix @ matrix.T + covariance)
    return gain @ values, np.eye(matrix.shape[1]) - gain @ matrix


def assert_gaussian(xi, mean, covariance, effective):
    """Whitened, the members are N(0, I) to within 4.5 standard errors."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (xi - mean).T).T
    assert np.abs(white.mean(axis=0)).max() < 4.5 / np.sqrt(effective)
    assert np.abs(np.cov(white.T) - np.eye(len(mean))).max() < 4.5 * np.sqrt(2 / effective)


@pytest.mark.parametrize("adjoint", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_linear_problem_with_correlated_errors(algebraic, method, adjoint):
    generator = np.random.default_rng(1)
    model = algebraic(generator.standard_normal((4, 6)))
    std = np.array([0.1, 0.5, 1.0, 2.0])
    covariance = 0.8 ** np.abs(np.subtract.outer(range(4), range(4))) * np.outer(std, std)
    values = model.function(generator.standard_normal(6))
    data = sf.Observed("value", values, covariance=covariance)
    posterior = sf.infer(
        model if adjoint else model.function, model.prior, data, samples=2000, method=method, seed=1
    )
    assert_gaussian(posterior.xi, *closed_form(model.matrix, values, covariance), effective=1000)
    assert posterior.simulated == pytest.approx(model.function(posterior.xi))
    errors = posterior.simulated - values
    assert posterior.misfit == pytest.approx(np.sum(errors @ np.linalg.inv(covariance) * errors, axis=1))
    assert posterior.sample(2000) == pytest.approx(posterior.xi)


@pytest.mark.parametrize("method", METHODS)
def test_data_that_say_nothing_leave_the_prior(algebraic, method):
    model = algebraic([[1.0, 2.0, 0.0]], bend=0.3)
    posterior = sf.infer(
        model, model.prior, sf.Observed("value", 1.0, std=1e6), samples=2000, method=method, seed=2
    )
    assert_gaussian(posterior.xi, np.zeros(3), np.eye(3), effective=1000)


@pytest.mark.parametrize("method", METHODS)
def test_darcy_with_a_gaussian_source_is_linear(method):
    """With K = 1 on (0, 1), h = left (1 - x) + source x (1 - x) / 2, which the nodes have exactly."""
    flow = sf.Darcy(
        sf.box_mesh(1.0, 4), head={"xmin": sf.Parameter("left"), "xmax": 0.0}, source=sf.Parameter("source")
    )
    prior = sf.Inputs(k=1.0, left=scipy.stats.norm(), source=scipy.stats.norm())
    data = [
        sf.Observed("head", [0.9, 0.5], at=[0.25, 0.5], std=0.1),
        sf.Observed("outflow:xmax", 1.0, std=0.3),
    ]
    posterior = sf.infer(flow, prior, data, samples=2000, method=method, seed=3)
    matrix = np.array([[0.75, 3 / 32], [0.5, 1 / 8], [1.0, 0.5]])
    assert_gaussian(posterior.xi, *closed_form(matrix, [0.9, 0.5, 1.0], np.diag([0.01, 0.01, 0.09])), 1000)


@pytest.mark.parametrize("adjoint", [True, False])
def test_chains_find_a_skewed_posterior(algebraic, adjoint):
    model = algebraic([[1.0, 0.0], [0.5, 1.0]], bend=0.25)
    values = np.array([0.3, 0.8])
    grid = np.stack(np.meshgrid(*[np.linspace(-7, 7, 401)] * 2), axis=-1).reshape(-1, 2)
    density = np.exp(
        -(np.sum((model.function(grid) - values) ** 2, axis=1) / 0.7**2 + np.sum(grid**2, axis=1)) / 2
    )
    data = sf.Observed("value", values, std=0.7)
    posterior = sf.infer(
        model if adjoint else model.function, model.prior, data, samples=4000, method="mcmc", seed=4
    )
    for power in (1, 2, 3):
        mean = np.average(grid**power, axis=0, weights=density)
        std = np.sqrt(np.average((grid**power - mean) ** 2, axis=0, weights=density))
        error = (posterior.xi**power).mean(axis=0) - mean
        assert np.all(np.abs(error) < 4 * std / np.sqrt(posterior.diagnostics["ess"]))


def test_chains_without_gradients_in_many_inputs(algebraic):
    model = algebraic(np.full((1, 400), 0.05))
    with pytest.warns(UserWarning, match="R-hat"):
        posterior = sf.infer(
            model.function,
            model.prior,
            sf.Observed("value", 1.0, std=1.0),
            samples=400,
            method="mcmc",
            seed=1,
        )
    assert_gaussian(posterior.simulated, [0.5], [[0.5]], effective=200)


@pytest.mark.parametrize(
    ("count", "dimension", "held"),
    [(3, 30, 2**25), (30, 3, 2**25), (24, 60, 2**25), (24, 600, 24 * 200), (80, 20, 2**25)],
)
def test_members_minimise_their_own_objective(algebraic, monkeypatch, count, dimension, held):
    """By whole Jacobians, by conjugate gradients, and by those with a sketched preconditioner."""
    monkeypatch.setattr(gauss_newton, "_JACOBIAN_VALUES", held)
    generator = np.random.default_rng(5)
    model = algebraic(generator.standard_normal((count, dimension)) / np.sqrt(dimension), bend=0.1)
    values = model.function(generator.standard_normal(dimension))
    posterior = sf.infer(model, model.prior, sf.Observed("value", values, std=0.2), samples=3, seed=6)
    centres = model.prior.sample(3, seed=6)
    noise = _streams.normals(_streams.child_seed(6, rml._NOISE_KEY), 0, 3, count)
    for xi, centre, error in zip(posterior.xi, centres, noise, strict=True):

        def objective(x, centre=centre, error=error):
            residuals = (model.function(x) - values) / 0.2 - error
            gradient = residuals / 0.2 * (1 + 0.2 * model.matrix @ x) @ model.matrix + x - centre
            return (residuals @ residuals + np.sum((x - centre) ** 2)) / 2, gradient

        best = scipy.optimize.minimize(objective, centre, jac=True, method="L-BFGS-B")
        assert objective(xi)[0] - best.fun < 0.003 * min(count, dimension)


@pytest.mark.parametrize("method", ["rml", "es-mda"])
def test_intervals_cover_synthetic_truths(aquifer, method):
    flow, prior, (heads, _) = aquifer
    generator = np.random.default_rng(8)
    shares = []
    for seed, truth in enumerate(flow.solve_many(prior.sample(30, seed=100))):
        data = [
            sf.Observed("head", generator.normal(truth.head_at(heads.at), 0.03), at=heads.at, std=0.03),
            sf.Observed("outflow:xmax", generator.normal(truth.outflow["xmax"], 0.1), std=0.1),
        ]
        members = sf.infer(flow, prior, data, samples=99, method=method, seed=seed, workers=1).sample(99)
        low, high = np.sort(members, axis=0)[
            [4, 94]
        ]  # A hundredth member falls between them 90% of the time.
        shares.append(np.mean((low < truth.inputs["k"]) & (truth.inputs["k"] < high)))
    assert np.mean(shares) == pytest.approx(0.9, abs=3.5 * scipy.stats.sem(shares))


@pytest.mark.parametrize("misfit", [0.0, 3.9, 4.1, 50.0, 1e12])
def test_inflations_assimilate_the_data_once(misfit):
    factors = es_mda.inflations(np.full((5, 3), np.sqrt(misfit)))
    assert np.sum(1 / factors) == pytest.approx(1)
    assert factors[0] == pytest.approx(max(misfit, 4))


def test_default_method_follows_the_derivatives(aquifer):
    flow, prior, data = aquifer
    facies = sf.Inputs(y=prior.gaussian, k=lambda y: np.where(y > 0, 2.0, 0.5))
    mean = {"mean": lambda solution: solution.head.mean()}
    assert sf.infer(flow, prior, data, samples=8, seed=1).method == "rml"
    assert sf.infer(flow, facies, data[1], samples=50, seed=1).method == "es-mda"
    mixed = sf.infer(
        flow, prior, [sf.Observed("mean", 0.5, std=0.1), *data], quantities=mean, samples=60, seed=1
    )
    solution = flow.solve(mixed.sample(1)[0])
    assert mixed.method == "es-mda"
    assert mixed.simulated[0] == pytest.approx(
        [solution.head.mean(), *solution.head_at(data[0].at), solution.outflow["xmax"]]
    )


def test_fields_of_a_function_are_read_at_points(aquifer):
    flow, prior, _ = aquifer
    points = np.array([[0.1, 0.2], [0.7, 0.4]])
    data = [
        sf.Observed("plane", [1.0, 1.0], at=points, std=9.0),
        sf.Observed("k", 1.0, at=points[1], std=9.0),
    ]
    posterior = sf.infer(
        lambda k: {"plane": flow.mesh.points @ k[:2], "k": k}, prior, data, samples=20, seed=1
    )
    k = posterior.sample(20)
    assert posterior.simulated == pytest.approx(
        np.hstack([k[:, :2] @ points.T, k[:, flow.mesh.locate(points[1])]])
    )
