"""Positive coefficients as the exponential of a Gaussian field."""

import reprlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._frozen import Frozen
from stochfem._protocols import RandomField, input_rows, sample_limit
from stochfem._types import Array
from stochfem.fields.arguments import checked_tensor, positive_per_cell
from stochfem.fields.gaussian.base import GaussianField
from stochfem.fields.gaussian.kriging import Data, located


class LogNormal(Frozen, RandomField):
    """``K = median * exp(strength * Y)``, times the fixed tensor ``anisotropy`` if one is given.

    ``Y`` is the field ``gaussian``. ``median`` and ``strength`` are each a number, a per-cell array,
    a mapping by region or a function of points. ``anisotropy`` is ``(d, d)``, ``(cells, d, d)``,
    or the ``d`` entries of a diagonal.
    """

    def __init__(
        self,
        gaussian: RandomField,
        *,
        median: Any = 1.0,
        strength: Any = 1.0,
        anisotropy: ArrayLike | None = None,
    ) -> None:
        if not isinstance(gaussian, RandomField):
            raise InputError(
                f"gaussian must be a random field, got {reprlib.repr(gaussian)}. "
                "Build one from a kernel with KarhunenLoeve, LU or Circulant."
            )
        self.gaussian = gaussian
        self.mesh, self.dimension = gaussian.mesh, gaussian.dimension
        self.median = _one_if_uniform(positive_per_cell(self.mesh, "median", median))
        self.strength = _one_if_uniform(positive_per_cell(self.mesh, "strength", strength, or_zero=True))
        self.anisotropy = None if anisotropy is None else _tensor(self.mesh, anisotropy)

    @classmethod
    def from_moments(
        cls, gaussian: GaussianField, *, mean: Any, std: Any, anisotropy: ArrayLike | None = None
    ) -> "LogNormal":
        """The field with this ``mean`` and ``std`` in every cell, correlated in ln K as ``gaussian`` is.

        ``ln K`` has variance ``s^2 = ln(1 + (std / mean)^2)`` and mean ``ln(mean) - s^2 / 2``,
        whatever the mean and variance of ``gaussian``.
        """
        _require_gaussian("from_moments", gaussian)
        mean = positive_per_cell(gaussian.mesh, "mean", mean)
        std = positive_per_cell(gaussian.mesh, "std", std, or_zero=True)
        variance = gaussian.variance
        if variance.min() <= 1e-12 * variance.max():
            raise InputError(
                f"gaussian has no variance in cell {np.argmin(variance)}, so K cannot have a given std "
                "there. Call from_moments on the unconditioned field, then condition the result."
            )
        log_variance = np.log1p((std / mean) ** 2)
        strength = np.sqrt(log_variance / variance)
        median = mean * np.exp(-log_variance / 2 - strength * gaussian.mean)
        return cls(gaussian, median=median, strength=strength, anisotropy=anisotropy)

    def condition(self, points: ArrayLike, values: ArrayLike, *, noise: ArrayLike = 0.0) -> "LogNormal":
        """The field given ``values`` of K itself (of its scalar factor, with ``anisotropy``).

        ``noise`` is the variance of the errors in ``ln K``: one number, or one per datum.
        """
        gaussian = _require_gaussian("condition", self.gaussian)
        cells, measured, noise = located(self.mesh, points, values, noise)
        if not len(cells):
            return self
        if measured.min() <= 0:
            index = np.argmin(measured)
            raise InputError(
                f"values must be positive for a log-normal field, but values[{index}] is "
                f"{measured[index]:g}. Give K itself, not its logarithm."
            )
        median, strength = (
            np.broadcast_to(parameter, gaussian.mean.shape)[cells]
            for parameter in (self.median, self.strength)
        )
        if not strength.all():
            raise InputError(f"strength is 0 in cell {cells[np.argmin(strength)]}, so data cannot change K.")
        data = Data(cells, np.log(measured / median) / strength, noise / strength**2)
        return LogNormal(
            gaussian._conditioned(data),
            median=self.median,
            strength=self.strength,
            anisotropy=self.anisotropy,
        )

    def realize(self, xi: ArrayLike) -> Array:
        """Map inputs ``(n, dimension)`` to ``(n, cells)``, or to ``(n, cells, d, d)`` with ``anisotropy``."""
        return self._exponential(self.gaussian.realize(input_rows(xi, self.dimension)))

    def sample(self, n: int, *, seed: int | None = None, start: int = 0) -> Array:
        """Realisations ``start ... start + n - 1``: the exponentials of those of ``gaussian``."""
        if self.dimension is None:
            return self._exponential(self.gaussian.sample(n, seed=seed, start=start))
        return super().sample(n, seed=seed, start=start)

    def _exponential(self, logs: Array) -> Array:
        if np.ndim(logs) != 2:
            raise InputError(f"gaussian must have one number a cell, but gave shape {np.shape(logs)}.")
        values = np.multiply(logs, self.strength, dtype=float)
        with np.errstate(over="ignore", under="ignore"):
            np.exp(values, out=values)
            values *= self.median
        if values.size and not (values.min() > 0 and values.max() < np.inf):
            raise InputError(
                f"median * exp(strength * Y) is out of the range of floating point: |Y| reaches "
                f"{np.abs(logs).max():.3g}. The mean, variance and data of gaussian are those of ln K."
            )
        return values if self.anisotropy is None else values[:, :, None, None] * self.anisotropy

    def _sample_limit(self) -> int | None:
        return sample_limit(self.gaussian)

    def __repr__(self) -> str:
        tensor = "" if self.anisotropy is None else ", anisotropic"
        median, strength = _range_text(self.median), _range_text(self.strength)
        return f"LogNormal({self.gaussian!r}, median={median}, strength={strength}{tensor})"


def _require_gaussian(method: str, field: Any) -> GaussianField:
    if not isinstance(field, GaussianField):
        raise InputError(
            f"LogNormal.{method} needs a Gaussian field with a known covariance, got {reprlib.repr(field)}. "
            "Use KarhunenLoeve, LU, Circulant or Labtran."
        )
    return field


def _tensor(mesh: Any, anisotropy: ArrayLike) -> Array:
    tensor = _checks.finite("anisotropy", anisotropy)
    if tensor.shape == (mesh.dim,):
        tensor = np.diag(tensor)
    return checked_tensor("anisotropy", tensor, mesh.dim, len(mesh.cells))


def _one_if_uniform(values: Array) -> float | Array:
    return float(values[0]) if np.ptp(values) <= 1e-12 * values.max() else values


def _range_text(values: float | Array) -> str:
    return f"{values:g}" if isinstance(values, float) else f"{values.min():g} to {values.max():g}"
