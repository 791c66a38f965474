"""Studies outside a method's ground are noticed, and their ordinary neighbours stay silent."""

import warnings

import numpy as np
import pytest
from scipy import stats

import stochfem as sf
from stochfem import _checks

PAIR = sf.Inputs(a=stats.norm(), b=stats.norm())
CLASSES = sf.Inputs(a=stats.norm(), b=stats.bernoulli(0.2))
ONES = sf.Observed("value", [1.0, 1.0], std=0.5)


def both(x):
    return [x["a"], x["b"]]


def warnings_of(*arguments, **options):
    with pytest.warns(UserWarning) as caught:
        sf.infer(*arguments, seed=1, **options)
    return " ".join(str(warning.message) for warning in caught)


def rounded(x):
    return [x["a"], round(x["b"], 2)]


@pytest.mark.parametrize(
    ("model", "prior"),
    [
        (rounded, PAIR),
        (lambda x: [x["a"], x["b"] + round(x["b"])], PAIR),
        (lambda x: [x["a"], np.exp(2 * x["b"]) + (x["b"] > -1)], PAIR),
        (lambda x: [x["a"], np.float32(x["b"] + 4000) - 4000], PAIR),
        (lambda x: [x["a"], x["b"] + 1e-4 * np.sin(1e9 * x["b"])], PAIR),
        (both, CLASSES),
    ],
)
def test_rml_notices_what_derivatives_do_not_show(model, prior):
    assert "value 1 of 'value' in data[0] jumps" in warnings_of(model, prior, ONES, samples=2, method="rml")


@pytest.mark.parametrize(
    ("model", "prior"),
    [
        (lambda x: [np.exp(4 * x["a"]), abs(x["b"] - 3) - 2], PAIR),
        (lambda x: np.round(both(x), 8), PAIR),
        (lambda x: [x["a"], x["a"]], CLASSES),
    ],
)
def test_rml_is_silent_on_steep_kinked_and_finely_printed_models(model, prior):
    sf.infer(model, prior, ONES, samples=2, method="rml", seed=1)


def test_the_smoother_is_the_remedy_for_a_rounded_output():
    posterior = sf.infer(rounded, PAIR, ONES, samples=200, seed=1)
    assert posterior.method == "es-mda"
    assert posterior.xi.mean(axis=0) == pytest.approx([0.8, 0.8], abs=4 * np.sqrt(0.2 / 200))


def test_a_discrete_input_is_left_to_the_chains():
    prior = sf.Inputs(b=stats.bernoulli(0.5))
    data = sf.Observed("value", 1.0, std=0.5)
    assert "Use method='mcmc'" in warnings_of(lambda x: x["b"], prior, data, samples=50, method="es-mda")
    posterior = sf.infer(lambda x: x["b"], prior, data, samples=1000, seed=1)
    exact = 1 / (1 + np.exp(-2))
    error = np.sqrt(exact * (1 - exact) / posterior.diagnostics["ess"])
    assert posterior.sample(1000)["b"].mean() == pytest.approx(exact, abs=4 * error)


def test_the_smoother_notices_a_strong_nonlinearity():
    data = sf.Observed("value", 1.0, std=0.4)
    text = warnings_of(lambda x: abs(x["a"]), sf.Inputs(a=stats.norm()), data, samples=1000)
    assert "too nonlinear" in text


def gauged_square(variance, flow, std):
    """A study with one weak datum, and its posterior mean from draws of the prior weighted by their fit."""
    square = sf.Darcy(sf.box_mesh((1, 1), (8, 8)), head={"xmin": 1, "xmax": 0})
    prior = sf.LogNormal(sf.LU(square.mesh, sf.Exponential(variance=variance, length=0.2)))
    flows = sf.monte_carlo(square, prior, samples=10_000, seed=2)["outflow:xmax"].samples
    exact = np.average(flows, weights=stats.norm(flow, std).pdf(flows))
    return (square, prior, sf.Observed("outflow:xmax", flow, std=std)), exact


def test_rml_notices_a_strong_nonlinearity_and_the_chains_mend_it():
    study, exact = gauged_square(6.0, 3.0, 1.5)
    with pytest.warns(UserWarning, match="too nonlinear for method='rml'.*Use method='mcmc'"):
        biased = sf.infer(*study, samples=400, seed=1).simulated
    assert biased.mean() - exact > 0.4 * biased.std()
    chains = sf.infer(*study, samples=2000, method="mcmc", seed=1)
    error = chains.simulated.std() / np.sqrt(chains.diagnostics["ess"])
    assert abs(chains.simulated.mean() - exact) < 4 * error


def test_rml_is_silent_where_its_bias_is_small():
    study, exact = gauged_square(0.5, 1.5, 0.5)
    found = sf.infer(*study, samples=400, seed=1).simulated
    assert abs(found.mean() - exact) < 0.25 * found.std()


def test_a_second_mode_is_noticed_and_a_narrower_prior_settles_it():
    def model(x):
        return x["a"] ** 2 + 0.1 * x["a"]

    data = sf.Observed("value", 2.0, std=0.1)
    text = warnings_of(model, sf.Inputs(a=stats.norm()), data, samples=8, method="rml")
    assert "a = -1.46" in text  # The other root of the parabola.
    sf.infer(model, sf.Inputs(a=stats.halfnorm()), data, samples=8, method="rml", seed=1)


MESH = sf.box_mesh(12.0, 12)
PATTERN = sf.LU(MESH, sf.Exponential(length=2.0))
COLUMN = sf.Darcy(MESH, head={"xmin": 0}, inflow={"xmax": 1.0})
HEADS = sf.Observed("head", [4.0, 9.0, 12.0], at=[4, 8, 12], std=1.0)
POSITIVE = stats.gamma(4, scale=0.25)


@pytest.mark.parametrize(
    "inputs",
    [
        {"p": PATTERN, "k": lambda p, s: np.exp(np.sqrt(s) * p)},
        {"p": sf.LogNormal(PATTERN, median=1.5), "k": lambda p, s: p**s},
        {"p": PATTERN, "y": lambda p, s: np.where(np.arange(12) < 3, s, 1) * p, "k": lambda y: np.exp(y)},
    ],
)
def test_an_input_that_scales_a_field_is_named_and_a_fixed_one_is_not(inputs):
    assert "scaled by 's'" in warnings_of(COLUMN, sf.Inputs(s=POSITIVE, **inputs), HEADS, samples=2)
    sf.infer(COLUMN, sf.Inputs(s=1.0, **inputs), HEADS, samples=2, seed=1)


@pytest.mark.parametrize(
    "inputs",
    [
        {"p": PATTERN, "k": lambda p, s: 0.01 + np.clip(np.exp(s - 1 + p), 0.1, 9)},
        {"p": sf.LogNormal(PATTERN), "k": lambda p, s: s * p},
    ],
)
def test_an_input_that_shifts_a_field_is_silent(inputs):
    sf.infer(COLUMN, sf.Inputs(s=POSITIVE, **inputs), HEADS, samples=2, seed=1)


def test_a_field_that_is_scaled_within_the_model():
    prior = sf.Inputs(p=PATTERN, s=POSITIVE)
    assert "scaled by 's'" in warnings_of(lambda x: x["s"] * x["p"][:2], prior, ONES, samples=2, method="rml")
    sf.infer(lambda x: x["s"] + x["p"][:2], prior, ONES, samples=2, method="rml", seed=1)


def test_the_smoothers_own_arrays_count_towards_memory(monkeypatch):
    monkeypatch.setattr(_checks, "memory_limit", lambda: 4 * 10**9)
    with pytest.raises(sf.InputError, match="fewer samples"):
        sf.infer(both, PAIR, ONES, samples=10**7)


def test_a_drain_that_is_dry_at_the_median_is_warned_of_and_the_smoother_sees_it():
    """It takes half the stage's excess over 1. By quadrature, the stage's posterior mean is 1.46."""
    flow = sf.Darcy(sf.box_mesh(10.0, 2), head={"xmin": sf.Parameter("stage")}, leakage={"xmax": (1, 1, 1)})
    prior = sf.Inputs(k=10.0, stage=stats.norm(0.5, 1))
    data = sf.Observed("outflow:xmax", 0.3, std=0.1)
    with pytest.warns(UserWarning, match="does not respond.*mcmc"):
        sf.infer(flow, prior, data, samples=16, seed=1)
    with warnings.catch_warnings(action="ignore"):
        posterior = sf.infer(flow, prior, data, samples=400, seed=1, method="es-mda")
    assert posterior.sample(400)["stage"].mean() == pytest.approx(1.46, abs=0.15)
