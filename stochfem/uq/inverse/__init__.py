"""Bayesian inversion: conditioning uncertain inputs on measured heads and flows."""

from stochfem.uq.inverse.driver import infer
from stochfem.uq.inverse.observed import Observed
from stochfem.uq.inverse.posterior import Comparison, Posterior, comparisons, log_conductivity, restore

__all__ = ["Comparison", "Observed", "Posterior", "comparisons", "infer", "log_conductivity", "restore"]
