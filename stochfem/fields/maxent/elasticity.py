"""Random isotropic elasticity tensors, the example of Guilleminot and Soize's generator."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._frozen import Frozen
from stochfem._protocols import RandomField, sample_arguments
from stochfem._types import Array
from stochfem.fields.gaussian.base import GaussianField
from stochfem.fields.maxent.diffusion import MaxEntDiffusion
from stochfem.fields.maxent.germs import listed
from stochfem.mesh import scalar_per_cell

_SPHERICAL = np.outer([1, 1, 1, 0, 0, 0], [1, 1, 1, 0, 0, 0]) / 3
_PROJECTORS = np.stack([_SPHERICAL, np.eye(6) - _SPHERICAL])
_RANKS = np.array([1.0, 5.0])
_WIDEST = -10.0


class IsotropicElasticity(Frozen, RandomField):
    """``S = exp(A_1) J + exp(A_2) K`` of maximum entropy, with mean ``I`` and ``E ln det S = log_det``.

    Samples are ``(n, cells, 6, 6)`` in Mandel's form, where ``J`` (spherical) and ``K`` (deviatoric)
    are projectors. ``exp(A_1)`` and ``exp(A_2)`` are independent Gamma variables of mean 1, with shapes
    ``multiplier`` and five times that. ``diffusion`` is the :class:`MaxEntDiffusion` of ``(A_1, A_2)``,
    which receives ``germ`` and the last three options.

    ``log_det`` is a number, a per-cell array, a mapping by region or a function of points.
    """

    _positive = True

    def __init__(
        self,
        germ: GaussianField | Sequence[GaussianField],
        *,
        log_det: Any = -0.2,
        damping: float | None = None,
        step: float | None = None,
        steps: int | None = None,
    ) -> None:
        self.mesh, self.dimension = listed(germ)[0].mesh, None
        values = scalar_per_cell(self.mesh, "log_det", log_det)
        bad = values[(values >= 0) | (values < _WIDEST)]
        if bad.size:
            raise InputError(
                f"log_det must be negative, since the mean is the identity, and at least {_WIDEST:g}, below "
                f"which the tensors are singular to round-off; got {bad[0]:g}."
            )
        multiplier = _multiplier(values)
        uniform = np.ptp(values) == 0
        self.log_det = values[0].item() if uniform else values
        self.multiplier = multiplier[0].item() if uniform else multiplier
        if damping is None:  # This suits the slower component, and is the paper's 9.5 at log_det = -0.2.
            damping = 4.6 * multiplier.min() / np.sqrt(multiplier.min() + 1)
        gradient = partial(_gradient, np.outer(_RANKS, multiplier).T)
        self.diffusion = MaxEntDiffusion(
            germ, gradient=gradient, size=2, damping=damping, step=step, steps=steps
        )

    def sample(self, n: int, *, seed: int | None = None, start: int = 0) -> Array:
        """Realisations ``start ... start + n - 1``. Each depends only on the seed and its number."""
        n, seed, start = sample_arguments(n, seed, start)
        _checks.fits_in_memory(
            f"Drawing {n:,} elasticity fields",
            8 * 40 * n * len(self.mesh.cells),
            "Draw them in parts with start=, or draw their two logarithms from .diffusion.",
        )
        moduli = np.exp(self.diffusion.sample(n, seed=seed, start=start))
        return np.einsum("nck,kij->ncij", moduli, _PROJECTORS)

    def __repr__(self) -> str:
        log_det = "by cell" if np.ndim(self.log_det) else f"{self.log_det:g}"
        return f"IsotropicElasticity(log_det={log_det}, {self.diffusion!r})"


def _gradient(shapes: Array, a: Array) -> Array:
    """Of the potential ``sum of shape * (exp(a) - a)``."""
    return shapes * np.expm1(a)


def _multiplier(log_det: Array) -> Array:
    """The ``k`` for which ``rank * (digamma(rank k) - ln(rank k))`` sums to ``log_det`` over both ranks."""
    # The sum is -1 / k - 1 / (10 k^2) + O(k^-4): enough for large k, where the exact form cancels.
    k = (1 + np.sqrt(1 - 0.4 * log_det)) / (-2 * log_det)
    small = k < 1e4
    for _ in range(8):  # Newton's method in 1 / k, in which the sum is nearly linear.
        shapes = np.outer(k[small], _RANKS)
        excess = (scipy.special.digamma(shapes) - np.log(shapes)) @ _RANKS - log_det[small]
        slope = (shapes * scipy.special.polygamma(1, shapes) - 1) @ _RANKS
        k[small] /= 1 + excess / slope
    return k
