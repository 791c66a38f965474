"""The kernel as users hold it: callable, and closed under sums and products."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from numbers import Real
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._frozen import Frozen
from stochfem._types import Array
from stochfem.kernels.covariance import Constant, Covariance, Product, Sum, WhiteNoise
from stochfem.kernels.foreign import ForeignModel, foreign_covariance


class Kernel(Frozen, ABC):
    """A covariance function ``k(x, y)``, the base of ``Exponential``, ``Matern`` and the others.

    Kernels add, multiply, and scale by a positive number. The other operand may also be a plain function
    of two arrays of points, a GSTools model or a scikit-learn kernel.

    Examples
    --------
    >>> nested = 0.75 * sf.Spherical(length=2000) + sf.Nugget(0.25)
    >>> nested([0.0], [0.0, 1000.0]).round(3)
    array([[1.   , 0.234]])
    """

    __array_ufunc__ = None  # Makes a NumPy number on the left of * defer to __rmul__.

    @abstractmethod
    def __init__(self, covariance: Covariance) -> None:
        self._covariance = covariance

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Array:
        """The covariances between two sets of points.

        Parameters
        ----------
        x : array, shape (n, dim)
        y : array, shape (m, dim)
            In 1D, ``(n,)`` and ``(m,)`` work too.

        Returns
        -------
        array, shape (n, m)

        Raises
        ------
        InputError
            If the points have another dimension than the kernel's lengths.

        Examples
        --------
        >>> sf.Exponential(length=5)([[0, 0]], [[3, 4]]).round(3)
        array([[0.368]])
        """
        x = _checks.finite("x", x)
        y = _checks.finite("y", y)
        dim = x.shape[1] if x.ndim == 2 else y.shape[1] if y.ndim == 2 else self._covariance.dim() or 1
        x = _checks.points("x", x, dim)
        y = _checks.points("y", y, dim)
        if not 1 <= dim <= 3:
            raise InputError(f"Points must have 1, 2 or 3 coordinates, one point a row, got shape {x.shape}.")
        self._covariance.check_dim(dim)
        if len(x) == 0 or len(y) == 0:
            return np.zeros((len(x), len(y)))
        _checks.fits_in_memory(
            f"A covariance matrix of {len(x):,} x {len(y):,}", 16 * len(x) * len(y), "Evaluate it in blocks."
        )
        return self._covariance.matrix(x, y)

    def __add__(self, other: KernelLike) -> Kernel:
        if isinstance(other, Real) and other == 0:  # The built-in sum starts from 0.
            return self
        return Combined(Sum([self._covariance, covariance_of(other)]))

    def __mul__(self, other: KernelLike | float) -> Kernel:
        if isinstance(other, Real):
            return Combined(
                Product([Constant(_checks.positive("A kernel's factor", other)), self._covariance])
            )
        return Combined(Product([self._covariance, covariance_of(other)]))

    __radd__ = __add__
    __rmul__ = __mul__

    def __repr__(self) -> str:
        return repr(self._covariance)


KernelLike: TypeAlias = Kernel | Callable[[Array, Array], ArrayLike] | ForeignModel


def covariance_of(kernel: KernelLike, dim: int | None = None) -> Covariance:
    """The arithmetic of any kernel that a user may give, checked to suit points of ``dim`` coordinates."""
    result = kernel._covariance if isinstance(kernel, Kernel) else foreign_covariance(kernel)
    if dim is not None:
        result.check_dim(dim)
    return result


class Combined(Kernel):
    """A sum or a product of kernels."""

    def __init__(self, covariance: Covariance) -> None:
        super().__init__(covariance)


class Nugget(Kernel):
    """White noise: the covariance is ``variance`` where two points coincide, and 0 elsewhere.

    In a field, each cell gets an independent value of this variance, whatever its size.

    Parameters
    ----------
    variance : float
        Zero or positive, in the field's unit squared.

    Examples
    --------
    >>> sf.Nugget(0.5)([0.0], [0.0, 1e-9])
    array([[0.5, 0. ]])
    """

    def __init__(self, variance: float = 1.0) -> None:
        self.variance = _checks.positive("variance", variance, or_zero=True)
        super().__init__(WhiteNoise(self.variance))
