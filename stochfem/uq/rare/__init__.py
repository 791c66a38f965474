"""The probability of rare failures, by importance sampling or subset simulation."""

from stochfem.uq.rare.driver import rare_event
from stochfem.uq.rare.result import RareEvent, convergence_of, failing_fields, restore

__all__ = ["RareEvent", "convergence_of", "failing_fields", "rare_event", "restore"]
