import numpy as np
import pytest
import scipy.signal
from arviz_stats.base import array_stats

import stochfem as sf
from stochfem.uq.inverse import diagnostics


@pytest.mark.parametrize("length", [21, 400])
@pytest.mark.parametrize("memory", [-0.5, 0.0, 0.9])
def test_measures_agree_with_arviz(memory, length):
    noise = np.random.default_rng(1).standard_normal((4, length, 4))
    draws = scipy.signal.lfilter([1], [1, -memory], noise, axis=1)
    draws[0, :, 1] += 1  # One chain is elsewhere,
    draws[0, :, 2] *= 3  # or wider,
    draws[:, :, 3] = draws[:, :, 3].round()  # or there are ties.
    r_hat, ess = diagnostics.mixing(draws)
    assert r_hat == pytest.approx(array_stats.rhat(draws, chain_axis=0, draw_axis=1), rel=1e-9)
    assert ess == pytest.approx(array_stats.ess(draws, chain_axis=0, draw_axis=1), rel=0.02)


def test_diagnostics_are_those_of_the_chains(aquifer):
    with pytest.warns(UserWarning, match="effective sample size"):
        posterior = sf.infer(*aquifer, samples=203, method="mcmc", seed=1)
    chains = posterior.chains()
    assert len(posterior) == len(np.unique(posterior.xi, axis=0)) == 203
    assert chains["k"].shape == (8, 25, 36)
    draws = np.dstack([chains["k"], chains["misfit"]])
    assert posterior.diagnostics["r_hat"] == pytest.approx(
        array_stats.rhat(draws, chain_axis=0, draw_axis=1).max()
    )
    assert posterior.diagnostics["ess"] == pytest.approx(
        array_stats.ess(draws, chain_axis=0, draw_axis=1).min(), rel=0.02
    )
