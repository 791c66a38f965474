"""Rare events against closed forms: limit states that are linear in normal inputs."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import pyvista
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import stochfem as sf

DATA = Path(__file__).parent / "data"
MILLIONTH = stats.norm.isf(1e-6)


class White(sf.RandomField):
    def __init__(self, dimension):
        self.mesh = sf.box_mesh(1.0, dimension)
        self.dimension = dimension

    def realize(self, xi):
        return xi


def linear(x):
    return x.sum() / np.sqrt(len(x))


def two_ways(x):
    """Above 4 if either of two inputs is large. The second is the less likely, and grows more slowly."""
    return max(x[0], 4 + 0.1 * (-x[1] - 4.1))


TWO_WAYS = 1 - stats.norm.cdf(4) * stats.norm.cdf(4.1)


def assert_honest(events, truth):
    scores = np.array([(event.probability - truth) / event.error for event in events])
    assert np.sum(np.abs(scores) < 1.96) >= stats.binom.ppf(0.001, len(scores), 0.95)
    assert abs(scores.mean()) < 3.3 / np.sqrt(len(scores))


def test_importance_sampling_covers_two_ways_to_fail_over_a_hundred_seeds():
    field = White(5)
    events = [
        sf.rare_event(two_ways, field, "value", above=4, method="importance", seed=s) for s in range(100)
    ]
    assert_honest(events, TWO_WAYS)
    assert all(event.error <= 0.1 * event.probability for event in events)


@pytest.mark.parametrize("method", ["importance", "subset"])
def test_one_in_a_million_in_a_thousand_inputs(method):
    event = sf.rare_event(linear, White(1000), "value", above=MILLIONTH, tolerance=0.2, method=method, seed=1)
    assert abs(event.probability - 1e-6) < 3.3 * event.error
    depths = np.array([linear(x) for x in event.examples.sample(len(event.examples))]) - MILLIONTH
    assert depths.min() > 0
    # Given a failure, the depth has a deviation of 0.19. There are about 20 independent examples.
    assert abs(depths.mean() - (stats.norm.pdf(MILLIONTH) / 1e-6 - MILLIONTH)) < 3.3 * 0.19 / np.sqrt(20)


def test_subset_simulation_finds_both_ways():
    event = sf.rare_event(lambda x: max(x[0], -x[1] - 0.1), White(5), "value", above=4, seed=1)
    assert event.method == "subset"
    assert abs(event.probability - TWO_WAYS) < 3.3 * event.error


@pytest.mark.parametrize("method", ["importance", "subset"])
def test_a_lower_threshold_on_a_steep_quantity(method):
    steep = lambda x: np.exp(8 * linear(x))  # noqa: E731
    event = sf.rare_event(np.copy, White(3), steep, below=np.exp(-28), tolerance=0.2, method=method, seed=2)
    assert abs(event.probability - stats.norm.sf(3.5)) < 3.3 * event.error


def test_a_travel_time_that_is_often_infinite():
    time = lambda x: np.inf if x[0] < 0 else 1 / x[0]  # noqa: E731
    event = sf.rare_event(time, White(2), "value", below=1 / 3, tolerance=0.2, seed=1)
    assert abs(event.probability - stats.norm.sf(3)) < 3.3 * event.error


@pytest.mark.parametrize("probe", [{"quantity": "head", "at": [1.0]}, {"quantity": lambda s: s.head[-1]}])
def test_the_head_at_the_closed_end_of_a_column(probe):
    """The reference, 1.585e-4 +- 0.007e-4, is from an independent script."""
    mesh = sf.box_mesh(1.0, 512)
    variance = np.log(1.01)
    gaussian = sf.KarhunenLoeve(mesh, sf.Exponential(variance, 0.01), terms=150, method="analytic")
    field = sf.LogNormal(gaussian, median=np.exp(-variance / 2))
    flow = sf.Darcy(mesh, head={"xmin": 0}, source=1.0)
    event = sf.rare_event(flow, field, **probe, above=0.535, tolerance=0.05, seed=1)
    assert event.method == "importance"
    assert event.solves < 3000
    assert abs(event.probability - 1.585e-4) < 3.3 * np.hypot(event.error, 0.007e-4)


def test_many_ways_to_fail_are_left_to_subset_simulation():
    mesh = sf.box_mesh(1.0, 20)
    flow = sf.Darcy(mesh, head={"xmin": 1})
    field = sf.LogNormal(White(20))
    largest = lambda solution: np.log(solution.inputs["k"].max())  # noqa: E731
    event = sf.rare_event(flow, field, largest, above=4, tolerance=0.2, seed=1)
    assert event.method == "subset"
    assert abs(event.probability - (1 - stats.norm.cdf(4) ** 20)) < 3.3 * event.error
    with pytest.warns(UserWarning, match="separate ways to fail"):
        sf.rare_event(flow, field, largest, above=4, tolerance=0.2, method="importance", seed=1)


def same(a, b):
    assert (a.probability, a.error, a.solves, a.seed, a.method) == (
        b.probability,
        b.error,
        b.solves,
        b.seed,
        b.method,
    )
    assert_array_equal(a.examples.sample(len(a.examples)), b.examples.sample(len(b.examples)))


@pytest.mark.parametrize("method", ["importance", "subset"])
def test_workers_and_interruptions_change_nothing(method, tmp_path):
    calls = []

    def interrupted(x):
        calls.append(1)
        if len(calls) == (500 if method == "importance" else 5000):
            raise KeyboardInterrupt
        return linear(x)

    options = {"above": 2.5, "method": method, "seed": 3, "tolerance": 0.08}
    whole = sf.rare_event(linear, White(3), "value", **options)
    with ThreadPoolExecutor(2) as executor:
        same(whole, sf.rare_event(linear, White(3), "value", executor=executor, **options))
    options["checkpoint"] = tmp_path / "progress.h5"
    with pytest.raises(KeyboardInterrupt):
        sf.rare_event(interrupted, White(3), "value", **options)
    same(whole, sf.rare_event(interrupted, White(3), "value", **options))
    assert len(calls) < 1.15 * whole.solves
    with pytest.raises(sf.InputError, match="another study"):
        sf.rare_event(np.sum, White(3), "value", **options)


def test_saving_loading_and_writing(tmp_path):
    event = sf.rare_event(linear, White(4), "value", above=3, method="importance", seed=1)
    event.save(tmp_path / "event.h5")
    loaded = sf.load(tmp_path / "event.h5")
    same(loaded, event)
    assert repr(loaded).startswith("P(value > 3) = 0.001")
    loaded.write(tmp_path / "event.vtu")
    assert_allclose(
        pyvista.read(tmp_path / "event.vtu")["k_mean"],
        event.examples.sample(len(event.examples)).mean(axis=0),
    )


def test_a_stored_event_opens():
    stored = sf.load(DATA / "rare_event_v2.h5")
    assert abs(stored.probability - stats.norm.sf(3)) < 3.3 * stored.error
    assert min(map(linear, stored.examples.sample(len(stored.examples)))) > 3


def test_a_spent_budget_warns():
    with pytest.warns(UserWarning, match="budget=4,000 ended"):
        event = sf.rare_event(linear, White(2), "value", above=3, budget=4000, seed=1)
    assert event.solves < 6500


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (linear, {"above": 0}, "not rare.*monte_carlo"),
        (linear, {"below": 3}, "not rare"),
        (linear, {}, "either above= or below="),
        (linear, {"above": 3, "below": -3}, "either above= or below="),
        (linear, {"above": 3, "method": "subsets"}, "Did you mean 'subset'"),
        (linear, {"above": 6, "budget": 2000}, "never reached within budget=2,000"),
        (linear, {"above": 30}, "never reached down to a probability"),
        (lambda x: np.tanh(x[0]), {"above": 2}, "never reached"),
        (lambda x: 1.0, {"above": 2}, "never reached.*was 1"),
        (lambda x: np.tanh(x[0]), {"above": 2, "method": "importance"}, "never reached along the gradient"),
        (lambda x: x, {"above": 3}, "one number a sample"),
        (lambda x: {"valve": 1.0}, {"above": 3}, "Did you mean 'valve'"),
    ],
)
def test_bad_input_names_its_cause(model, options, message):
    with pytest.raises(sf.InputError, match=message):
        sf.rare_event(model, White(2), "value", seed=1, **options)


def test_a_sample_that_fails_is_not_counted_as_safe():
    with pytest.raises(sf.SolverError, match="is nan") as caught:
        sf.rare_event(lambda x: np.nan if x[0] > 2.8 else x[0], White(2), "value", above=3, seed=1)
    assert caught.value.xi[0, 0] > 2.8


def test_a_failure_by_a_discrete_input_is_not_missed():
    flow = sf.Darcy(sf.box_mesh(1.0, 2), head={"xmin": sf.Parameter("stage"), "xmax": 0})
    inputs = sf.Inputs(k=stats.lognorm(1.0), flood=stats.bernoulli(1e-3), stage=lambda flood: 1 + 999 * flood)
    truth = 0.999 * stats.norm.sf(4) + 1e-3 * stats.norm.sf(4 - np.log(1000))
    options = {"above": np.exp(4), "tolerance": 0.3, "seed": 1}
    event = sf.rare_event(flow, inputs, "outflow:xmax", **options)
    assert event.method == "subset"
    assert abs(event.probability - truth) < 3.3 * event.error
    with pytest.warns(UserWarning, match="fails by a jump"):
        sf.rare_event(flow, inputs, "outflow:xmax", method="importance", **options)
