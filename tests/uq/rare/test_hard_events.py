"""Wells that fall dry, events in time, and quantities that are rounded, flat or jump."""

import numpy as np
import pytest
from scipy import special, stats

import stochfem as sf

NORMAL = stats.norm()
PAIR = sf.Inputs(x=stats.norm([0, 0]))


def assert_near(event, truth):
    assert abs(event.probability - truth) < 3.3 * event.error


def test_ties_at_a_level_of_subset_simulation():
    """With whole numbers, a level keeps 7% of its samples and the next 9%, where a tenth was sought."""
    field = sf.LU(sf.box_mesh(1.0, 1), sf.Nugget())
    event = sf.rare_event(np.round, field, "value", above=2, tolerance=0.05, method="subset", seed=1)
    assert_near(event, NORMAL.sf(2.5))


@pytest.fixture(scope="module")
def strip():
    """Dupuit gives h^2 = 100 - 40 / K at the end of this strip, so its well is dry below K = 0.4."""
    wells = [sf.Well(0.5, 0.0), sf.Well(1.0, -20.0)]
    flow = sf.Darcy(sf.box_mesh(1.0, 2), bottom=0.0, head={"xmin": 10.0}, wells=wells)
    return flow, sf.Inputs(k=stats.lognorm(0.3))


def below(head):
    return NORMAL.cdf(np.log(40 / (100 - head**2)) / 0.3)


def test_a_dry_well_is_below_any_level_above_its_bottom(strip):
    assert_near(sf.rare_event(*strip, "well_heads", at=1.0, below=3.0, seed=1), below(3.0))


def test_the_risk_of_falling_dry_needs_on_failure(strip, tmp_path):
    options = {"at": 1.0, "below": -1.0, "seed": 1}
    with pytest.raises(sf.InputError, match=r"dry.*on_failure='fails'"):
        sf.rare_event(*strip, "well_heads", **options)
    event = sf.rare_event(*strip, "well_heads", on_failure="fails", **options)
    assert_near(event, below(0.0))
    assert event.method == "importance"
    event.save(tmp_path / "dry.h5")
    assert repr(sf.load(tmp_path / "dry.h5")).startswith("P(well_heads < -1, or no solution)")


def crashing(x):
    return np.nan if x["x"][0] > 3.3 else x["x"][0]


def test_a_crash_beyond_the_threshold_is_not_guessed_to_be_the_event(tmp_path):
    options = {"above": 2.5, "method": "importance", "seed": 1}
    with pytest.raises(sf.SolverError, match="on_failure='fails'"):
        sf.rare_event(crashing, PAIR, "value", **options)
    with pytest.warns(UserWarning, match="lower bound"):
        skipping = sf.rare_event(crashing, PAIR, "value", on_failure="skip", **options)
    assert_near(skipping, NORMAL.sf(2.5) - NORMAL.sf(3.3))
    options["checkpoint"] = tmp_path / "progress.h5"
    assert_near(sf.rare_event(crashing, PAIR, "value", on_failure="fails", **options), NORMAL.sf(2.5))
    with pytest.raises(sf.InputError, match="another study"):
        sf.rare_event(crashing, PAIR, "value", **options)


def test_a_drawdown_and_a_sum_at_a_time():
    """A ditch that is lowered by s draws down s erfc(x / sqrt(4 t)), and takes s / sqrt(pi t)."""
    flow = sf.Darcy(sf.box_mesh(12.0, 240), head={"xmin": 5 - sf.Parameter("s"), "xmax": 5})
    model = sf.Transient(flow, storage=1.0, times=[1.0, 4.0], initial=5.0)
    inputs = sf.Inputs(k=1.0, s=stats.lognorm(1.0))
    level = np.exp(3) * special.erfc(0.5)
    with pytest.raises(sf.InputError, match="time=4"):
        sf.rare_event(model, inputs, "drawdown", at=1.0, above=level)
    event = sf.rare_event(model, inputs, "drawdown", at=1.0, time=1.0, above=level, seed=1)
    assert_near(event, NORMAL.sf(3))
    both = ["outflow:xmin", "outflow:xmax"]
    event = sf.rare_event(model, inputs, both, time=2.0, above=np.exp(3) / np.sqrt(2 * np.pi), seed=1)
    assert_near(event, NORMAL.sf(3))


def test_importance_sampling_of_a_quantity_that_is_only_0_or_1():
    def passes(x):
        return x["x"].sum() > 5 * np.sqrt(2)

    with pytest.raises(sf.InputError, match="method='importance'"):
        sf.rare_event(passes, PAIR, "value", above=0.5, method="subset", seed=1)
    assert_near(sf.rare_event(passes, PAIR, "value", above=0.5, method="importance", seed=1), NORMAL.sf(5))


def test_a_failure_mode_that_subset_simulation_cannot_see():
    def jump(x):
        return 0.7 * x[0] + 20 * (x[1] > 4.6)

    field = sf.LU(sf.box_mesh(1.0, 2), sf.Nugget())
    options = {"above": 3.5, "tolerance": 0.3, "seed": 1}
    with pytest.warns(UserWarning, match="missed a failure mode"):
        sf.rare_event(jump, field, "value", method="subset", **options)
    assert_near(sf.rare_event(jump, field, "value", **options), NORMAL.sf(5) + NORMAL.sf(4.6))


def test_a_tolerance_that_no_budget_can_reach():
    options = {"above": 2.5, "tolerance": 1e-9, "method": "importance", "seed": 1}
    for budget in ({}, {"budget": 10**18}):
        with pytest.raises(sf.InputError, match="No budget reaches it"):
            sf.rare_event(lambda x: x["x"][0], PAIR, "value", **options, **budget)
    with pytest.warns(UserWarning, match="budget=1,000 ended"):
        event = sf.rare_event(lambda x: x["x"][0], PAIR, "value", budget=1000, **options)
    assert_near(event, NORMAL.sf(2.5))


@pytest.mark.parametrize(
    ("options", "message", "remedy"),
    [
        ({}, "at=", {"at": 1.0}),
        ({"at": 1.0, "time": 1.0}, "Leave it out", {"time": None}),
        ({"at": [0.5, 1.0]}, "a function", {"at": None, "quantity": lambda s: s.head_at([0.5, 1.0]).min()}),
    ],
)
def test_remedies(strip, options, message, remedy):
    arguments = {"quantity": "well_heads", "below": 6.0, "on_failure": "fails", "seed": 1} | options
    with pytest.raises(sf.InputError, match=message):
        sf.rare_event(*strip, **arguments)
    assert_near(sf.rare_event(*strip, **arguments | remedy), below(6.0))
