"""The parameters of a MaxEnt tensor, from the second moments of samples.

With ``G = N^-1 K N^-T`` and ``s = alpha + (d - 1) / 2``, an entry of ``G`` off the diagonal has variance
``1 / (2 s)``. One on the diagonal has ``1 / s`` at ``tau = 0``, and less as its ``tau`` grows.
"""

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.fields.arguments import checked_tensor
from stochfem.fields.maxent.diagonal_law import multiplier_and_variance
from stochfem.fields.maxent.principal_axes import principal_root

_ROUND_OFF = 1e-20  # A relative variance below this is none.
_STANDARD_ERRORS = 4  # By chance, a reachable dispersion is refused once in 30,000 fits.


def fitted_parameters(tensors: ArrayLike) -> tuple[Array, float, Array]:
    """The ``mean``, ``alpha`` and ``tau`` of samples ``(n, d, d)`` or ``(n, cells, d, d)``."""
    samples = _checked(tensors)
    dim = samples.shape[-1]
    mean = samples.mean(axis=(0, 1))
    whiten = np.linalg.inv(principal_root(mean[None])[0])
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
    tau = [0.0 if is_free else _tau(s, variance) for variance, is_free in zip(variances, free, strict=True)]
    return mean, s - (dim - 1) / 2, np.array(tau)


def _checked(tensors: ArrayLike) -> Array:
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
    bad = (variances > largest + _STANDARD_ERRORS * error) | (variances < _ROUND_OFF)
    if bad.any():
        axis = np.argmax(bad)
        raise InputError(
            f"tensors vary along principal axis {axis} of their mean with a coefficient of variation of "
            f"{np.sqrt(variances[axis]):.3g}. Given how much their axes turn, the model reaches only from "
            f"0 (excluded) to {np.sqrt(largest):.3g}, where tau is 0. For tensors that vary mostly in size, "
            "use LogNormal with anisotropy."
        )


def _tau(s: float, variance: float) -> float:
    """The ``tau`` that gives this variance, which is always below ``1 / (2 tau)``."""
    from scipy.optimize import brentq

    def excess(tau: float) -> float:
        return multiplier_and_variance(s, tau)[1].item() / variance - 1

    return brentq(excess, 0.0, 1 / variance) if excess(0.0) > 0 else 0.0
