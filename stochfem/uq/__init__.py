"""Drivers: sampling, polynomial chaos and inversion, their execution, and their results."""

from stochfem.uq.chaos.collocation import collocation
from stochfem.uq.chaos.expansion import has_named_inputs
from stochfem.uq.loading import load
from stochfem.uq.result import Result, locations_of, times_of, wells_of
from stochfem.uq.sampling.monte_carlo import monte_carlo
from stochfem.uq.sampling.sample_statistics import history_of

__all__ = [
    "Result",
    "collocation",
    "has_named_inputs",
    "history_of",
    "load",
    "locations_of",
    "monte_carlo",
    "times_of",
    "wells_of",
]
