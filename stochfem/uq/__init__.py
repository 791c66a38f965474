"""Drivers: Monte Carlo and polynomial chaos, their execution, and their results."""

from stochfem.uq.chaos.collocation import collocation
from stochfem.uq.result import Result, load
from stochfem.uq.sampling.monte_carlo import monte_carlo

__all__ = ["Result", "collocation", "load", "monte_carlo"]
