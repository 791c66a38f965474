"""The built-in kernels, each a formula in the scaled separation."""

from abc import abstractmethod
from functools import reduce

import numpy as np
import scipy
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.kernels.base import Kernel
from stochfem.kernels.covariance import Scaled, axis_text, per_axis, squared_norm

# Above this order K_nu overflows at distances that matter, and Debye's series is exact to round-off.
_LARGE_ORDER = 20
_DEBYE_TERMS = 12  # Enough for round-off at that order.


def exponential(offsets: list[Array]) -> Array:
    """``exp(-r)``."""
    return np.exp(-np.sqrt(squared_norm(offsets)))


def separable_exponential(offsets: list[Array]) -> Array:
    """``exp(-sum |r_k|)``."""
    return np.exp(-reduce(np.add, map(np.abs, offsets)))


class Stationary(Kernel):
    """``variance`` times a correlation of the separation along the principal axes, in units of ``length``."""

    _shown: tuple[str, ...] = ("variance", "length")

    def __init__(self, variance: float = 1.0, length: ArrayLike = 1.0, angles: ArrayLike = 0.0) -> None:
        self.variance = _checks.positive("variance", variance, or_zero=True)
        name = self._shown[-1]
        self.length = per_axis(name, length)
        if np.min(self.length) <= 0:
            raise InputError(f"{name} must be positive, got {axis_text(self.length)}.")
        self.angles = per_axis("angles", angles)
        if np.max(np.abs(self.angles)) > 2 * np.pi:
            warn(f"angles={axis_text(self.angles)} is read as radians. For degrees, pass np.radians(...).")
        shown = {each: getattr(self, each, self.length) for each in self._shown}
        if np.any(self.angles):
            shown["angles"] = self.angles
        text = f"{type(self).__name__}({', '.join(f'{each}={axis_text(shown[each])}' for each in shown)})"
        super().__init__(Scaled(text, self._correlation, self.variance, self.length, self.angles))
        if isinstance(self.length, tuple):
            self._covariance.check_dim(len(self.length))

    @abstractmethod
    def _correlation(self, offsets: list[Array]) -> Array:
        """The correlation, from one array of scaled separations for each principal axis."""


class Exponential(Stationary):
    """The covariance ``variance * exp(-r)``, of a field that is continuous but rough.

    ``r`` is the distance along the principal axes, each in units of its ``length``.
    Its Karhunen-Loeve eigenvalues decay slowly.

    Parameters
    ----------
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
    >>> kernel = sf.Exponential(2.0, length=(900, 300), angles=np.radians(90))  # Long along y.
    >>> kernel([[0, 0]], [[0, 900], [900, 0]]).round(3)
    array([[0.736, 0.1  ]])
    """

    _correlation = staticmethod(exponential)


class SeparableExponential(Stationary):
    """The covariance ``variance * exp(-sum |r_k|)``, of a rough field with streaks along the axes.

    ``r_k`` is the separation along principal axis k, in units of its ``length``.
    On a box its Karhunen-Loeve expansion is known in closed form.

    Parameters
    ----------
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
    >>> sf.SeparableExponential(length=2)([[0, 0]], [[1, 1]]).round(3)
    array([[0.368]])
    """

    _correlation = staticmethod(separable_exponential)


class SquaredExponential(Stationary):
    """The covariance ``variance * exp(-r**2)``, of an infinitely smooth field.

    ``r`` is the distance along the principal axes, each in units of its ``length``.
    A few Karhunen-Loeve terms hold nearly all the variance.

    Parameters
    ----------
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
    >>> sf.SquaredExponential(length=2)([0], [1, 2]).round(3)
    array([[0.779, 0.368]])
    """

    def _correlation(self, offsets: list[Array]) -> Array:
        return np.exp(-squared_norm(offsets))


class SincSquared(Stationary):
    """The covariance ``variance * prod (sin(pi r_k / 2) / (pi r_k / 2))**2``, of a band-limited field.

    ``r_k`` is the separation along principal axis k, in units of its ``length``.

    Parameters
    ----------
    variance : float
        The variance at a point, in the field's unit squared. For a ``LogNormal`` it is that of ln K.
    length : float, or one for each principal axis
        The integral scale, in the unit of the mesh's coordinates.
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
    >>> sf.SincSquared()([0], [1, 2]).round(3)
    array([[0.405, 0.   ]])
    """

    def _correlation(self, offsets: list[Array]) -> Array:
        return reduce(np.multiply, (np.sinc(offset / 2) for offset in offsets)) ** 2


class Spherical(Stationary):
    """The covariance ``variance * (1 - 3 r / 2 + r**3 / 2)`` up to ``r = 1``, and 0 beyond.

    ``r`` is the distance along the principal axes, each in units of its ``length``.
    Realisations are rough.

    Parameters
    ----------
    variance : float
        The variance at a point, in the field's unit squared. For a ``LogNormal`` it is that of ln K.
    length : float, or one for each principal axis
        The range, in the unit of the mesh's coordinates.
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
    >>> sf.Spherical(length=10)([0], [5, 12])
    array([[0.3125, 0.    ]])
    """

    def _correlation(self, offsets: list[Array]) -> Array:
        r = np.minimum(np.sqrt(squared_norm(offsets)), 1.0)
        return (1 - r) ** 2 * (1 + r / 2)


class PowerLaw(Stationary):
    """The covariance ``variance * (1 + r**2)**(-beta / 2)``, whose tail is the fractal ``r**-beta``.

    ``r`` is the distance along the principal axes, each in units of its ``cutoff``.
    Capping ``r**-beta`` itself at a cutoff would not be positive definite.

    Parameters
    ----------
    variance : float
        The variance at a point, in the field's unit squared. For a ``LogNormal`` it is that of ln K.
    beta : float
        The exponent of the tail, above zero. A smaller one correlates farther.
    cutoff : float, or one for each principal axis
        The distance below which the field is smooth, in the unit of the mesh's coordinates.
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
    >>> sf.PowerLaw(beta=1)([0], [100]).round(3)
    array([[0.01]])
    """

    _shown = ("variance", "beta", "cutoff")

    def __init__(
        self, variance: float = 1.0, beta: float = 0.5, cutoff: ArrayLike = 1.0, angles: ArrayLike = 0.0
    ) -> None:
        self.beta = _checks.positive("beta", beta)
        super().__init__(variance, cutoff, angles)
        self.cutoff = self.length

    def _correlation(self, offsets: list[Array]) -> Array:
        return (1 + squared_norm(offsets)) ** (-self.beta / 2)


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
