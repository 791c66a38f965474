"""The Matern family, for any smoothness."""

from __future__ import annotations

import numpy as np
import scipy
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._types import Array
from stochfem.kernels.scaled import squared_norm
from stochfem.kernels.stationary import Stationary, exponential

# Above this order K_nu overflows at distances that matter, and Debye's series is exact to round-off.
_LARGE_ORDER = 20
_DEBYE_TERMS = 12  # Enough for round-off at that order.


class Matern(Stationary):
    """The covariance ``variance * 2**(1 - nu) / Gamma(nu) * z**nu * K_nu(z)``, with ``z = sqrt(2 nu) r``.

    ``r`` is the distance along the principal axes, each in units of its ``length``.
    ``K_nu`` is the modified Bessel function of the second kind.

    Parameters
    ----------
    nu : float
        The smoothness, above zero. 0.5 gives ``exp(-r)``, and a large one tends to ``exp(-r**2 / 2)``.
        Multiples of 0.5 are the quickest to evaluate.
    variance : float
        The variance at a point, in the field's unit squared. For a ``LogNormal`` it is that of ln K.
    length : float, or one for each principal axis
        The correlation length, in the unit of the mesh's coordinates.
    angles : float, or up to three floats
        The turn of the principal axes, in radians. In 2D it is anticlockwise from x to the first axis.
        In 3D they are right-handed turns about the fixed z, then y, then x axis, as in GSTools. They are
        not azimuth and dip; for those, in degrees, use ``scipy.spatial.transform``:
        ``Rotation.from_euler("ZY", [90 - azimuth, dip], degrees=True).as_euler("zyx")``.

    Raises
    ------
    InputError
        If a parameter is out of range, or there are more angles than the dimension has.

    Examples
    --------
    >>> sf.Matern(nu=1.5)([0], [1]).round(3)
    array([[0.483]])
    """

    _shown = ("nu", "variance", "length")

    def __init__(
        self, nu: float = 1.5, variance: float = 1.0, length: ArrayLike = 1.0, angles: ArrayLike = 0.0
    ) -> None:
        self.nu = _checks.positive("nu", nu)
        if self.nu == 0.5:  # The analytic expansion knows a kernel by this function.
            self._correlation = exponential  # type: ignore[method-assign]
        super().__init__(variance, length, angles)

    def _correlation(self, offsets: list[Array]) -> Array:
        z = np.sqrt(2 * self.nu * squared_norm(offsets))
        if self.nu > _LARGE_ORDER:
            return _by_debye_series(self.nu, z)
        return _by_recurrence(self.nu, z) if (2 * self.nu).is_integer() else _by_definition(self.nu, z)


def _by_definition(nu: float, z: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        value = 2 / scipy.special.gamma(nu) * (z / 2) ** nu * scipy.special.kv(nu, z)
    return np.where(np.isfinite(value), np.minimum(value, 1.0), z < 1)


def _by_recurrence(nu: float, z: Array) -> Array:
    """Climb from the two lowest orders by ``f[n + 1] = f[n] + z**2 f[n - 1] / (4 n (n - 1))``."""
    if nu.is_integer():
        z = np.maximum(z, 1e-300)
        order = 2.0
        lower = z * scipy.special.k1(z)
        if nu == 1:
            return lower
        upper = lower + z**2 * scipy.special.k0(z) / 2
    else:
        order = 1.5
        lower = np.exp(-z)
        upper = (1 + z) * lower
    while order < nu:
        lower, upper = upper, upper + z**2 * lower / (4 * order * (order - 1))
        order += 1
    return upper


def _by_debye_series(nu: float, z: Array) -> Array:
    """The uniform expansion of ``K_nu`` (DLMF 10.41.4), divided by its own value at ``z = 0``."""
    p = Polynomial([0.0, 1.0])
    series = term = Polynomial([1.0])
    for _ in range(_DEBYE_TERMS):
        term = -(p**2 * (1 - p**2) * term.deriv() / 2 + ((1 - 5 * p**2) * term).integ() / 8) / nu
        series = series + term
    root = np.hypot(1.0, z / nu)
    excess = (z / nu) ** 2 / (1 + root)  # root - 1, without cancellation
    return np.exp(nu * (np.log1p(excess / 2) - excess)) / np.sqrt(root) * series(1 / root) / series(1.0)
