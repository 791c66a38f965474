"""Samples that are not what the first ones suggest: ordered ensembles, unseen events, shifting labels."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stochfem as sf

MEMBERS = np.random.default_rng(0).lognormal(0, 0.5, 1000)
ORDERS = {
    "sorted": np.sort(MEMBERS),
    "two runs": MEMBERS * np.repeat([1, 2], 500),
    "a short second run": MEMBERS * np.repeat([1, 10], [950, 50]),
}
K = sf.Inputs(k=stats.lognorm(1.0, scale=10.0))
PAIR = sf.Inputs(a=stats.norm(), b=stats.norm())


def rained_on(cells, **more):
    """The head at the far end is 50 / K."""
    return sf.Darcy(sf.box_mesh((1000.0, 500.0), cells), head={"xmin": 0}, source=1e-3, thickness=10, **more)


def both_drivers(members):
    ensemble = sf.Ensemble(None, members)
    yield sf.monte_carlo(float, ensemble, tolerance=0.1)
    yield sf.multilevel([(float, ensemble)] * 2, tolerance=0.1, seed=1)


@pytest.mark.parametrize("order", ORDERS)
def test_an_ensemble_in_some_order_is_solved_whole(order):
    for result in both_drivers(ORDERS[order]):
        assert result["value"].mean == pytest.approx(ORDERS[order].mean())


def test_runs_that_differ_in_pattern_alone_are_solved_whole():
    mesh = sf.box_mesh((1, 1), (4, 4))
    noise = np.random.default_rng(1).lognormal(0, 0.5, (2, 500, 16))
    halves = np.where(mesh.centroids.T < 0.5, 10.0, 1.0)
    members = np.concatenate(noise * halves[:, None])
    result = sf.monte_carlo(lambda k: k[3], sf.Ensemble(mesh, members), tolerance=0.1)
    assert result["value"].mean == pytest.approx(members[:, 3].mean())


def test_a_shuffled_ensemble_stops_early():
    for result in both_drivers(np.random.default_rng(1).permutation(ORDERS["two runs"])):
        assert result.solves < 300
        assert abs(result["value"].mean - ORDERS["two runs"].mean()) < 3 * result["value"].error


def test_a_part_of_a_joined_ensemble_warns():
    ensemble = sf.Ensemble(None, ORDERS["two runs"])
    with pytest.warns(UserWarning, match="first 200 members do not stand for all"):
        sf.monte_carlo(float, ensemble, samples=200)
    with pytest.warns(UserWarning, match="ended before all members were solved.*Raise the budget"):
        sf.multilevel([(float, ensemble)] * 2, tolerance=0.1, seed=1, budget=400)


def test_a_map_of_an_unseen_event_is_waited_for():
    flow = rained_on((10, 5))
    flood = {"flood": lambda solution: solution.head > 50}
    assert K.sample(64, seed=1)["k"].min() > 1
    found = sf.monte_carlo(flow, K, tolerance=0.2, samples=50_000, seed=1, quantities=flood)["flood"]
    assert abs(found.mean.max() - stats.norm.sf(np.log(10))) < 3 * found.error.max() <= 0.6 * found.mean.max()
    never = {"flood": lambda solution: solution.head > 5e4}
    with pytest.warns(UserWarning, match="'flood' never changed"):
        sf.multilevel([(rained_on((n, 5)), K) for n in (20, 40)], tolerance=0.2, seed=1, quantities=never)


def test_a_flux_that_is_exact_or_round_off_holds_up_nothing():
    with pytest.warns(UserWarning, match="'outflow:xmax' was zero") as caught:
        drained = rained_on((10, 5), leakage={"xmax": (1, 8000, 8000)})
        sf.monte_carlo(drained, K, tolerance=0.2, samples=1000, seed=1)
    assert len(caught) == 1
    levels = [(rained_on((n, n // 2)), K) for n in (4, 8, 16)]
    head = sf.multilevel(levels, tolerance=0.05, seed=1)["head"]
    assert abs(head.mean.max() - 5 * np.exp(0.5)) < 3 * head.error.max()


def test_labels_that_change_their_order_warn():
    def shares(inputs):
        return pd.Series({"sand": inputs["u"], "clay": 1 - inputs["u"]}).sort_values()

    inputs = sf.Inputs(u=stats.uniform())
    with pytest.warns(UserWarning, match=r"differ between samples.*\.reindex\(labels\).*\.to_numpy\(\)"):
        sf.monte_carlo(shares, inputs, samples=20, seed=1)
    for output, exact in [(lambda x: x.reindex(["sand", "clay"]), 0.5), (pd.Series.to_numpy, [0.25, 0.75])]:
        found = sf.monte_carlo(lambda x, output=output: output(shares(x)), inputs, samples=200, seed=1)[
            "value"
        ]
        assert (np.abs(found.mean - exact) < 3 * found.error).all()


@pytest.mark.parametrize(
    ("function", "design"),
    [(lambda x: max(x["a"] + x["b"] - 1, 0.0), "sparse-grid"), (lambda x: float(x["a"] > 2), "pcm")],
)
def test_a_grid_that_lies_on_a_plateau_warns(function, design):
    with pytest.warns(UserWarning, match="plateau"):
        sf.collocation(function, PAIR, design=design)


def test_a_sparse_grid_on_a_smooth_function_is_silent():
    found = sf.collocation(lambda x: np.exp(0.3 * (x["a"] + x["b"])), PAIR, design="sparse-grid")["value"]
    assert found.mean == pytest.approx(np.exp(0.09), rel=1e-3)


def test_a_well_that_falls_dry_is_counted_by_the_remedy_of_either_method():
    """The square of the bore's head is 100 - c / K."""
    site = sf.box_mesh((400, 400), (8, 8), origin=-200)
    flow = sf.Darcy(site, bottom=0.0, head={"all": 10.0}, wells=[sf.Well((0, 0), -300.0, radius=0.1)])
    study = (flow, sf.Inputs(k=stats.lognorm(0.3, scale=20.0)), "well_heads")
    for method in ("importance", "subset"):
        with pytest.raises(sf.InputError, match="give on_failure='fails'"):
            sf.rare_event(*study, below=0.0, on_failure="skip", method=method, seed=1, budget=20_000)
    event = sf.rare_event(*study, below=0.0, on_failure="fails", seed=1)
    exact = stats.norm.cdf(np.log(1 - flow.solve(20.0).well_heads[0] ** 2 / 100) / 0.3)
    assert abs(event.probability - exact) < 3 * event.error


def test_a_head_that_is_read_in_a_pumped_bore_warns():
    flow = rained_on((10, 5), wells=[sf.Well((500, 300), -50.0, radius=0.1)])
    level = flow.solve(10.0).well_heads
    with pytest.warns(UserWarning, match="use 'well_heads'"):
        sf.infer(flow, K, sf.Observed("head", level, at=(500, 300), std=0.01), samples=8, seed=1)
    posterior = sf.infer(
        flow, K, sf.Observed("well_heads", level, at=(500, 300), std=0.01), samples=8, seed=1
    )
    assert posterior.sample(8)["k"] == pytest.approx(10, rel=0.02)
