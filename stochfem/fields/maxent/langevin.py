"""Stormer-Verlet steps of ``dU = V dr, dV = (-grad Phi(U) - damping V / 2) dr + sqrt(damping) dW``."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError, SolverError
from stochfem._types import Array


class Unstable(SolverError):
    """The step is too long for the potential."""

    def __init__(self, step: float, evidence: str) -> None:
        super().__init__(step, evidence)

    def __str__(self) -> str:
        step, evidence = self.args
        return (
            f"step={step:.3g} is unstable for this potential: {evidence}. Give a smaller step, or leave it "
            "out to have one chosen; and check the sign of gradient, which must point uphill."
        )


class Scheme(NamedTuple):
    """The two constants of the discrete equation."""

    step: float
    damping: float


class Chains:
    """Copies of the diffusion in every cell, at rest at first.

    Arrays are ``(copies, size, cells)``, so that NumPy's inner loops are long.
    """

    def __init__(self, gradient: Callable[[Array], Array], initial: Array, copies: int) -> None:
        self._gradient = gradient
        self.position = np.repeat(initial[None], copies, axis=0)
        self.velocity = np.zeros_like(self.position)

    def gradient(self, position: Array) -> Array:
        """The user's function, which sees ``(copies, cells, size)`` and may do what it likes with it."""
        argument = position.copy().swapaxes(1, 2)
        try:
            answer = self._gradient(argument)
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"gradient, called with shape (n, cells, size) = {argument.shape}, failed: {error}. "
                "It must return that shape; the components are on the last axis."
            ) from error
        result = _checks.floats("The result of gradient", answer)
        if result.shape != argument.shape:
            raise InputError(
                f"gradient must return the shape that it is given, (n, cells, size) = {argument.shape}, "
                f"but returned shape {result.shape}."
            )
        return result.swapaxes(1, 2)

    def advance(self, scheme: Scheme, noise: Array) -> tuple[Array, Array]:
        """Take one step with N(0, 1) ``noise``. Returns the midpoint and the gradient there."""
        step, damping = scheme
        a = damping * step / 4
        with np.errstate(all="ignore"):  # Callers watch the velocity, and can say what went wrong.
            midpoint = self.position + step / 2 * self.velocity
            slope = self.gradient(midpoint)
            self.velocity *= (1 - a) / (1 + a)
            self.velocity -= step / (1 + a) * slope
            # Equation 9 of the paper omits this 1 + a, which inflates the variance by (1 + a)^2.
            self.velocity += np.sqrt(damping * step) / (1 + a) * noise
            self.position = midpoint + step / 2 * self.velocity
        return midpoint, slope

    def checked_speed(self, step: float, limit: float) -> float:
        """The largest velocity component, if it is within ``limit``. A settled one is N(0, 1)."""
        speed = max(self.velocity.max(), -self.velocity.min())
        if not speed <= limit:
            raise Unstable(step, f"the velocity, normally near 1, reached {speed:.3g}")
        return speed
