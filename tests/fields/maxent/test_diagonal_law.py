"""The one-dimensional law and its tables, against SciPy's quadrature and special functions."""

import numpy as np
import pytest
from scipy import integrate, special

from stochfem.fields.maxent.diagonal_law import KNOTS_PER_UNIT, REACH, log_quantile, multiplier_and_variance

LAWS = [
    (0.501, 0.3),
    (0.501, 15.0),
    (1.0, 1e-9),
    (1.0, 100.0),
    (1.0, 1e6),
    (80.5, 1e4),
    (1e4, 1.0),
    (1e4, 1e6),
]


def integral(s, tau, mu, power=0, low=0.0, high=np.inf):
    """Of ``(g - 1)^power`` times the density as the paper writes it, scaled to 1 at ``g = 1``."""
    width = (s + 2 * tau) ** -0.5
    low, high = max(low, 1 - 40 * width), min(high, 1 + 200 * width)

    def integrand(t):
        g = np.exp(t)
        return (g - 1) ** power * np.exp(s * t - mu * (g - 1) - tau * (g - 1) * (g + 1))

    top = np.log(high)
    bottom = np.log(low) if low > 0 else top - 100
    edges = np.linspace(bottom, top, 101)
    return sum(integrate.fixed_quad(integrand, a, a + edges[1] - edges[0], n=60)[0] for a in edges[:-1])


@pytest.mark.parametrize(("s", "tau"), LAWS)
def test_multiplier_gives_mean_one(s, tau):
    mu, variance = multiplier_and_variance(s, tau)
    total = integral(s, tau, mu)
    assert abs(integral(s, tau, mu, 1) / total) < 1e-9 * np.sqrt(variance)
    assert integral(s, tau, mu, 2) / total == pytest.approx(variance, rel=1e-9)


@pytest.mark.parametrize(("s", "tau"), LAWS)
@pytest.mark.parametrize("z", [-8, -4, -1, 0, 2, 8])
def test_quantiles_hold_into_the_tails(s, tau, z):
    mu, _ = multiplier_and_variance(s, tau)
    g = np.exp(log_quantile(s, tau)[0][(z + REACH) * KNOTS_PER_UNIT])
    tail = integral(s, tau, mu, high=g) if z < 0 else integral(s, tau, mu, low=g)
    assert special.ndtri(tail / integral(s, tau, mu)) == pytest.approx(-abs(z), abs=1e-6)


@pytest.mark.parametrize("s", [0.001, 0.05, 0.5, 3.0, 1e4])
def test_gamma_quantiles(s):
    z = np.linspace(-REACH, REACH, 2 * REACH * KNOTS_PER_UNIT + 1)
    tail = special.ndtr(-abs(z))
    expected = np.where(z < 0, special.gammaincinv(s, tail), special.gammainccinv(s, tail)) / s
    found, slope = log_quantile(s, 0.0)
    normal = expected > 1e-250
    assert np.max(np.abs(found[normal] - np.log(expected[normal])) / slope[normal]) < (
        1e-7 if s > 0.1 else 2e-3
    )
    assert np.all(np.diff(found) > 0)
