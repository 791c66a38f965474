"""Covariance functions."""

from stochfem.kernels.base import Kernel, KernelLike, Nugget, covariance_of
from stochfem.kernels.covariance import Covariance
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
