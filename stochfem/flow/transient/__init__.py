"""Flow in time: a ``Darcy`` problem with storage."""

from stochfem.flow.transient.model import Transient
from stochfem.flow.transient.solution import TransientSolution, description_of

__all__ = ["Transient", "TransientSolution", "description_of"]
