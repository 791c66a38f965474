"""Drivers: Monte Carlo and polynomial chaos, their execution, and their results."""

from stochfem.uq.collocation import collocation
from stochfem.uq.monte_carlo import monte_carlo
from stochfem.uq.result import Result, load

__all__ = ["Result", "collocation", "load", "monte_carlo"]
