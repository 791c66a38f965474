"""Random permeability tensors of maximum entropy (Guilleminot, Soize and Ghanem 2012)."""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np
import scipy
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._frozen import Frozen, read_only
from stochfem._protocols import drift, input_rows
from stochfem._types import Array
from stochfem.fields.arguments import PerCell, checked_tensor, positive_per_cell
from stochfem.fields.derivatives import Differentiable, Linearised
from stochfem.fields.maxent.diagonal_law import log_quantile, log_transport, multiplier_and_variance, tabulate
from stochfem.fields.maxent.germs import Germ, Germs, listed
from stochfem.mesh import Mesh, is_by_cell, per_cell

_SMALLEST_ALPHA = 1e-6  # Below it, nearly every tensor is singular to round-off.
_LARGEST_MULTIPLIER = 1e14  # Above it, the scatter is lost in round-off.
_STEP = 1e-5  # Of a standard germ, for central differences. They are then good to about ten digits.

_NO_VARIANCE = 1e-20  # A relative variance below this is none.
_STANDARD_ERRORS = 4  # By chance, a reachable dispersion is refused once in 30,000 fits.


class MaxEntTensor(Frozen, Differentiable):
    """Random permeability tensors ``K = N H H^T N^T`` of maximum entropy, with ``N N^T = mean``.

    ``H`` is lower triangular with independent rows. Row ``i``, from 1, has density proportional to
    ``h_ii^(d - 1 - i + 2 alpha) exp(-mu_i |h|^2 - tau_i |h|^4)``, and is an exact function of ``i`` germs
    (Guilleminot, Soize and Ghanem 2012). Realisations are ``(n, cells, d, d)``, with ``d`` 2 or 3.

    Parameters
    ----------
    germ : GaussianField, or a list with one for each of ``H_11, H_21, H_22, ...``
        It gives the spatial correlation. Its mean and variance have no effect.
    mean : (d, d) array, or float for an isotropic tensor
        In the unit of K.
    alpha : float
        From 1e-6 to 1e14. A larger ``alpha`` lowers the variance of every entry.
    tau : float, or d floats
        A larger ``tau[i]`` lowers the variance along the axis of the mean's ``i``-th largest eigenvalue.

    Notes
    -----
    ``mean``, ``alpha`` and ``tau`` may also be per-cell arrays, mappings by region or functions of points.
    As attributes, they have a first axis over cells only if they vary.

    Raises
    ------
    InputError
        If ``mean`` is not positive definite, or a multiplier is out of range.

    Examples
    --------
    >>> germ = sf.LU(sf.box_mesh((2, 2), (2, 2)), sf.Exponential(length=2))
    >>> sf.MaxEntTensor(germ, mean=np.diag([2.0, 1.0]), alpha=20).sample(3, seed=1).shape
    (3, 4, 2, 2)
    """

    _positive = True

    def __init__(self, germ: Germ, *, mean: PerCell, alpha: PerCell, tau: PerCell = 0.0) -> None:
        self.mesh = listed(germ)[0].mesh
        means = _means(self.mesh, mean)
        dim = means.shape[-1]
        self._alpha = _compact(positive_per_cell(self.mesh, "alpha", alpha))
        taus = _taus(self.mesh, tau, dim)
        _require_resolvable(self._alpha, taus)
        self._germs = Germs(
            germ, dim * (dim + 1) // 2, each="entry of H", if_silent="the tensor equals its mean there"
        )
        self.dimension = self._germs.dimension
        self.mean = _without_cell_axis(means)
        self.alpha = _without_cell_axis(self._alpha.copy())
        self.tau = _without_cell_axis(taus)

        self._roots = _principal_root(means)
        s = self._alpha[:, None] + (dim - 1) / 2
        self._diagonal = tabulate(log_quantile, self._alpha[:, None] + np.arange(dim)[::-1] / 2, 0.0)
        self._length = tabulate(log_transport, s, taus) if taus.any() else None

    @classmethod
    def fit(cls, germ: Germ, tensors: ArrayLike) -> MaxEntTensor:
        """The field with the mean and the dispersions of measured tensors.

        ``alpha`` follows from how much their axes turn, and ``tau`` from how much they vary along the axes of
        their mean.

        Parameters
        ----------
        germ : GaussianField, or a list of them
            As for ``MaxEntTensor``. Its correlation is not fitted.
        tensors : array, shape (n, d, d) or (n, cells, d, d)

        Returns
        -------
        MaxEntTensor

        Raises
        ------
        InputError
            If the model cannot reach their dispersions. The message gives the range that it can.

        Examples
        --------
        >>> germ = sf.LU(sf.box_mesh((2, 2), (2, 2)), sf.Exponential(length=2))
        >>> measured = sf.MaxEntTensor(germ, mean=np.diag([2.0, 1.0]), alpha=20).sample(2000, seed=1)
        >>> bool(18 < sf.MaxEntTensor.fit(germ, measured).alpha < 22)
        True
        """
        mean, alpha, tau = _fitted_parameters(tensors)
        return cls(germ, mean=mean, alpha=alpha, tau=np.tile(tau, (len(listed(germ)[0].mesh.cells), 1)))

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        dim = self._roots.shape[-1]
        s = self._alpha + (dim - 1) / 2
        mu, variance = multiplier_and_variance(s[:, None], self.tau)
        return read_only(mu), read_only(np.sqrt(variance.mean(axis=1) + (dim - 1) / (2 * s)))

    @property
    def mu(self) -> Array:
        """The multiplier of each row, ``(d,)`` or ``(cells, d)``, which gives ``G = H H^T`` the mean ``I``.

        Examples
        --------
        >>> germ = sf.LU(sf.box_mesh((2, 2), (2, 2)), sf.Exponential(length=2))
        >>> sf.MaxEntTensor(germ, mean=1.0, alpha=20).mu
        array([20.5, 20.5])
        """
        return _without_cell_axis(self._moments[0])

    @property
    def dispersion(self) -> float | Array:
        """``delta_G``, the root of ``E |G - I|^2 / d`` in the Frobenius norm: one number, or one a cell.

        Examples
        --------
        >>> germ = sf.LU(sf.box_mesh((2, 2), (2, 2)), sf.Exponential(length=2))
        >>> float(sf.MaxEntTensor(germ, mean=1.0, alpha=5.5).dispersion.round(9))
        0.5
        """
        return _without_cell_axis(self._moments[1])

    def realize(self, xi: ArrayLike) -> Array:
        rows = input_rows(xi, self.dimension)
        cells = len(self.mesh.cells)
        _checks.fits_in_memory(
            f"Drawing {len(rows):,} tensor fields",
            8 * len(rows) * cells * (self._germs.count + self._roots[0].size),
            "Draw them in parts, or let monte_carlo stream them.",
        )
        return self._tensors(self._germs.realize(rows))

    def _linearise(self, xi: Array) -> Linearised:
        germs = self._germs.realize(xi)

        @cache
        def slopes() -> Array:
            """Cells are mapped one by one, so a germ can be varied in all of them at once."""
            steps = _STEP * np.eye(self._germs.count)[:, :, None]
            changes = [self._tensors(germs + step) - self._tensors(germs - step) for step in steps]
            return np.stack(changes, axis=1) / (2 * _STEP)

        def pull(weights: Array) -> Array:
            return self._germs.transposed(np.einsum("ngcij,ncij->ngc", slopes(), weights))

        return Linearised(self._tensors(germs), pull)

    def _tensors(self, germs: Array) -> Array:
        """The pointwise map, from standard germs ``(n, entries of H, cells)``."""
        from stochfem.fields.maxent.loops import tensors

        bend = self._length is not None
        result = tensors(
            germs, self._roots, self._alpha, self._diagonal, self._length or self._diagonal, bend
        )
        silent = self._germs.silent
        result[:, silent] = self.mean if self.mean.ndim == 2 else self.mean[silent]
        return result

    def _drift(self) -> float:
        return drift(*self._germs.fields)

    def __repr__(self) -> str:
        def text(value: float | Array, ndim: int) -> str:
            if np.ndim(value) > ndim:
                return "by cell"
            formatted = np.array2string(np.array(value), separator=", ", formatter={"all": "{:.4g}".format})
            return formatted.replace("\n", "")

        return (
            f"MaxEntTensor(mean={text(self.mean, 2)}, alpha={text(self.alpha, 0)}, tau={text(self.tau, 1)}, "
            f"cells={len(self.mesh.cells):,}, dimension={self.dimension})"
        )


def _require_resolvable(alpha: Array, tau: Array) -> None:
    if alpha.min() < _SMALLEST_ALPHA:
        raise InputError(
            f"alpha must be at least {_SMALLEST_ALPHA:g}, where nearly every tensor is already singular to "
            f"round-off; got {alpha.min():g}."
        )
    for name, values in (("alpha", alpha), ("tau", tau)):
        if values.max() > _LARGEST_MULTIPLIER:
            raise InputError(
                f"{name} must be at most {_LARGEST_MULTIPLIER:g}, where the scatter is already 1e-7; "
                f"got {values.max():g}. It has no units."
            )


def _compact(values: Array) -> Array:
    """A copy of per-cell values, cut to the first if all are equal."""
    return np.array(values[:1] if (values == values[0]).all() else values, order="C")


def _without_cell_axis(values: Array) -> Array:
    """Compact values without their first axis, if they are the same in all cells."""
    return values[0] if len(values) == 1 else values


def _means(mesh: Mesh, mean: PerCell) -> Array:
    """Checked tensors ``(cells or 1, d, d)``."""
    values = per_cell(mesh, "mean", mean) if is_by_cell(mean) else _checks.finite("mean", mean)
    given = values.shape
    cells = len(mesh.cells)
    if given in ((), (cells,)):
        values = values[..., None, None] * np.eye(mesh.dim)
    if values.shape[-2:] not in ((2, 2), (3, 3)) or (is_by_cell(mean) and values.ndim != 3):
        raise InputError(
            f"mean must be a 2 x 2 or 3 x 3 tensor, or one for each of the {cells:,} cells, "
            f"got shape {given}. For a scalar coefficient, use LogNormal."
        )
    dim = values.shape[-1]
    return _compact(checked_tensor("mean", values, dim, cells).reshape(-1, dim, dim))


def _taus(mesh: Mesh, tau: PerCell, dim: int) -> Array:
    """Checked multipliers ``(cells or 1, dim)``."""
    values = per_cell(mesh, "tau", tau) if is_by_cell(tau) else _checks.finite("tau", tau)
    cells = len(mesh.cells)
    if values.shape not in ((), (dim,), (cells,), (cells, dim)):
        raise InputError(
            f"tau must be one number, or {dim} with one for each eigenvalue of the mean, or either of those "
            f"for each of the {cells:,} cells; got shape {values.shape}."
        )
    if values.min() < 0:
        raise InputError(f"tau must be zero or positive, got {values.min():g}.")
    if values.shape == (cells,) and (is_by_cell(tau) or cells != dim):
        values = values[:, None]
    elif values.shape == (cells,) and np.ptp(values):
        warn(
            "tau is read as one value for each eigenvalue of the mean, but there are as many cells. "
            f"To be explicit, give it the shape {(cells, dim)}, a cell a row."
        )
    return _compact(np.atleast_2d(values * np.ones(dim)))


def _principal_root(tensors: Array) -> Array:
    """``N = Phi Lambda^(1/2)`` for tensors ``(n, d, d)``, with the largest eigenvalue first.

    LAPACK leaves signs, and the basis of a repeated eigenvalue, to round-off. Here each direction is
    the first coordinate axis that has a fair part in what is left of its eigenspace, projected onto it.
    """
    values, vectors = np.linalg.eigh(tensors)
    values = values[:, ::-1]
    vectors = vectors[:, :, ::-1]
    axes = np.zeros(tensors.shape)
    each = np.arange(len(tensors))
    for k in range(tensors.shape[1]):
        value = values[:, k, None]
        repeated = (np.abs(values - value) <= 1e-10 * value + 4e-15 * values[:, :1])[:, None, :]
        projector = (vectors * repeated) @ vectors.swapaxes(1, 2)
        projector -= (axes * repeated) @ axes.swapaxes(1, 2)
        shares = np.einsum("nii->ni", projector)
        axis = np.argmax(shares > 0.1, axis=1)
        axes[:, :, k] = projector[each, :, axis] / np.sqrt(shares[each, axis, None])
    return axes * np.sqrt(values)[:, None, :]


def _fitted_parameters(tensors: ArrayLike) -> tuple[Array, float, Array]:
    """The ``mean``, ``alpha`` and ``tau`` of samples ``(n, d, d)`` or ``(n, cells, d, d)``.

    With ``G = N^-1 K N^-T`` and ``s = alpha + (d - 1) / 2``, an entry of ``G`` off the diagonal has variance
    ``1 / (2 s)``. One on the diagonal has ``1 / s`` at ``tau = 0``, and less as its ``tau`` grows.
    """
    samples = _checked_samples(tensors)
    dim = samples.shape[-1]
    mean = samples.mean(axis=(0, 1))
    whiten = np.linalg.inv(_principal_root(mean[None])[0])
    count = samples[..., 0, 0].size
    squares = (whiten @ samples @ whiten.T - np.eye(dim)) ** 2 * count / (count - 1)
    diagonal = np.einsum("...ii->...i", squares)
    limit = 2 * squares[..., *np.triu_indices(dim, 1)].mean(axis=-1, keepdims=True)
    variances = diagonal.mean(axis=(0, 1))
    largest = limit.mean()
    _require_reachable(variances, largest, _standard_error(diagonal - limit))

    # Variances above the limit by chance get tau = 0, and are pooled with it so that delta_G is kept.
    free = variances >= largest
    off_diagonal = dim * (dim - 1) / 2
    s = (free.sum() + off_diagonal) / (variances[free].sum() + off_diagonal * largest)
    if s <= (dim - 1) / 2:
        raise InputError(
            f"tensors have entries of G off the diagonal with variance {0.5 / s:.3g}, but the model reaches "
            f"only from 0 to {1 / (dim - 1):g}, where alpha is 0. Fit each material by itself."
        )
    tau = [
        0.0 if is_free else _tau_for_variance(s, variance)
        for variance, is_free in zip(variances, free, strict=True)
    ]
    return mean, s - (dim - 1) / 2, np.array(tau)


def _checked_samples(tensors: ArrayLike) -> Array:
    """The samples as ``(independent groups, members, d, d)``."""
    array = _checks.finite("tensors", tensors)
    if array.ndim not in (3, 4) or array.shape[-2:] not in ((2, 2), (3, 3)):
        raise InputError(
            f"tensors must have shape (n, d, d) or (n, cells, d, d) with d = 2 or 3, got {array.shape}."
        )
    dim = array.shape[-1]
    flat = array.reshape(-1, dim, dim)
    if len(flat) < 3:
        raise InputError(f"tensors must hold at least 3 samples to show a dispersion, got {len(flat)}.")
    return checked_tensor("tensors", flat, dim, len(flat), each="tensor").reshape(len(array), -1, dim, dim)


def _standard_error(values: Array) -> Array:
    """Of the mean over ``(groups, members, ...)``, allowing for correlation within groups."""
    groups, members = values.shape[:2]
    independent = values.var(axis=(0, 1), ddof=1) / (groups * members)
    grouped = values.mean(axis=1).var(axis=0, ddof=1) / groups if groups > 1 else 0.0
    return np.sqrt(np.maximum(independent, grouped))


def _require_reachable(variances: Array, largest: float, error: Array) -> None:
    # The error is estimated from the variance under test, so it is capped by what the model allows.
    error = np.minimum(error, 2 * largest)
    bad = (variances > largest + _STANDARD_ERRORS * error) | (variances < _NO_VARIANCE)
    if bad.any():
        axis = np.argmax(bad)
        raise InputError(
            f"tensors vary along principal axis {axis} of their mean with a coefficient of variation of "
            f"{np.sqrt(variances[axis]):.3g}. Given how much their axes turn, the model reaches only from "
            f"0 (excluded) to {np.sqrt(largest):.3g}, where tau is 0. For tensors that vary mostly in size, "
            "use LogNormal with anisotropy."
        )


def _tau_for_variance(s: float, variance: float) -> float:
    """The ``tau`` that gives this variance, which is always below ``1 / (2 tau)``."""

    def excess(tau: float) -> float:
        return multiplier_and_variance(s, tau)[1].item() / variance - 1

    return scipy.optimize.brentq(excess, 0.0, 1 / variance) if excess(0.0) > 0 else 0.0
