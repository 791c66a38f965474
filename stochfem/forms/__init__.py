"""A user's scikit-fem forms as a model."""

from stochfem.forms.problem import LinearProblem
from stochfem.forms.solution import LinearSolution

__all__ = ["LinearProblem", "LinearSolution"]
