"""Ensembles whose members come in some order, and not at random."""

from contextlib import nullcontext

import numpy as np
import pytest
from scipy import stats

import stochfem as sf

RISING = np.arange(1000.0)


def as_field(value):
    return np.full(100, value)


@pytest.mark.parametrize("on_failure", ["stop", "skip"])
def test_quantiles_of_a_field_do_not_depend_on_the_order(on_failure):
    def model(value):
        return as_field(np.nan if on_failure == "skip" and value == 15 else value)

    with pytest.warns(UserWarning, match="1 of 1,000") if on_failure == "skip" else nullcontext():
        value = sf.monte_carlo(model, sf.Ensemble(None, RISING), on_failure=on_failure)["value"]
    assert value.quantile([0.05, 0.5, 0.95])[:, 0] == pytest.approx([50, 500, 950], abs=5)
    assert value.exceedance(750)[0] == pytest.approx(0.25, abs=0.005)


def test_members_in_no_order_are_solved_once():
    solved = []
    members = np.random.default_rng(1).permutation(RISING)
    sf.monte_carlo(lambda value: solved.append(value) or as_field(value), sf.Ensemble(None, members))
    assert np.array_equal(solved, members)


def test_bins_that_miss_give_a_warning():
    turning = sf.Ensemble(None, [np.roll(np.arange(200.0), step) for step in range(200)])
    with pytest.warns(UserWarning, match="unlike the later"):
        sf.monte_carlo(lambda k: as_field(k.argmin()), turning)["value"].quantile(0.5)


def test_sobol_indices_of_sorted_ensembles():
    normals = stats.norm.ppf((RISING + 0.5) / 1000)
    inputs = sf.Inputs(a=sf.Ensemble(None, normals), b=sf.Ensemble(None, 2 * normals), c=stats.norm())
    total = sf.sensitivity(lambda x: x["a"] + x["b"] + x["c"], inputs, seed=1)["value"].total_sobol()
    for name, share in {"a": 1 / 6, "b": 4 / 6, "c": 1 / 6}.items():
        assert abs(total[name] - share) < 3 * total.error[name]
