"""Covariance functions."""

from stochfem.kernels.base import Kernel, Nugget
from stochfem.kernels.foreign import KernelLike, as_kernel
from stochfem.kernels.matern import Matern
from stochfem.kernels.stationary import (
    Exponential,
    PowerLaw,
    SeparableExponential,
    SincSquared,
    Spherical,
    SquaredExponential,
)
from stochfem.kernels.validity import check_covariance

__all__ = [
    "Exponential",
    "Kernel",
    "KernelLike",
    "Matern",
    "Nugget",
    "PowerLaw",
    "SeparableExponential",
    "SincSquared",
    "Spherical",
    "SquaredExponential",
    "as_kernel",
    "check_covariance",
]
