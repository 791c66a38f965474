"""Random isotropic elasticity tensors, the example of Guilleminot and Soize's generator."""

from functools import partial

import numpy as np
import scipy

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._frozen import Frozen
from stochfem._protocols import RandomField, sample_arguments
from stochfem._types import Array
from stochfem.fields.arguments import PerCell
from stochfem.fields.maxent.diffusion import MaxEntDiffusion
from stochfem.fields.maxent.germs import Germ, listed
from stochfem.mesh import scalar_per_cell

_SPHERICAL = np.outer([1, 1, 1, 0, 0, 0], [1, 1, 1, 0, 0, 0]) / 3
_PROJECTORS = np.stack([_SPHERICAL, np.eye(6) - _SPHERICAL])
_RANKS = np.array([1.0, 5.0])
_WIDEST = -10.0  # The least log_det. Below it, tensors are singular to round-off.


class IsotropicElasticity(Frozen, RandomField):
    """Elasticity tensors ``S = exp(A_1) J + exp(A_2) K`` of maximum entropy, with the mean ``I``.

    Realisations are ``(n, cells, 6, 6)`` in Mandel's form, where ``J`` (spherical) and ``K`` (deviatoric)
    are projectors. ``exp(A_1)`` and ``exp(A_2)`` are independent Gamma variables of mean 1.

    Parameters
    ----------
    germ : GaussianField, or a list of two
        It gives the spatial correlation.
    log_det : float, array of shape (cells,), mapping by region, or function of points
        ``E ln det S``, from -10 to below 0. Nearer 0, the tensors vary less.
    damping, step, steps : optional
        As for ``MaxEntDiffusion``. By default they are chosen.

    Attributes
    ----------
    multiplier : float, or array of shape (cells,)
        The shape of the first Gamma variable. That of the second is five times as large.
    diffusion : MaxEntDiffusion
        The field of ``(A_1, A_2)``.

    Raises
    ------
    InputError
        If ``log_det`` is out of range.

    Examples
    --------
    >>> germ = sf.LU(sf.box_mesh(1.0, 4), sf.Exponential())
    >>> sf.IsotropicElasticity(germ, log_det=-0.2).sample(2, seed=1).shape
    (2, 4, 6, 6)
    """

    _positive = True

    def __init__(
        self,
        germ: Germ,
        *,
        log_det: PerCell = -0.2,
        damping: float | None = None,
        step: float | None = None,
        steps: int | None = None,
    ) -> None:
        self.mesh = listed(germ)[0].mesh
        self.dimension = None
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
