"""Covariance functions."""

from stochfem.kernels.base import Kernel, KernelLike, Nugget, covariance_of
from stochfem.kernels.covariance import Covariance
from stochfem.kernels.foreign import check_covariance
from stochfem.kernels.stationary import (
    Exponential,
    Matern,
    PowerLaw,
    SeparableExponential,
    SincSquared,
    Spherical,
    SquaredExponential,
)

__all__ = [
    "Covariance",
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
    "check_covariance",
    "covariance_of",
]
