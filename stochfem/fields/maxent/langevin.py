"""Stormer-Verlet steps of ``dU = V dr, dV = (-grad Phi(U) - damping V / 2) dr + sqrt(damping) dW``.

A short pilot run finds how long a step may be, and how many steps forget the initial state. The law in a
cell does not depend on the germs, so the pilot uses white noise, from a fixed seed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stochfem import _checks, _streams
from stochfem._errors import InputError, SolverError, warn
from stochfem._types import Array

_CHAINS = 1024  # Over all cells. They give a variance to 5%.
_WINDOW = 24  # Steps in one measurement: about one period of the stiffest oscillation.
_MOST_WINDOWS = 60  # Each may halve or double the step, so these span any scale.
_MOST_STEPS = 30_000  # A field that needs more is too slow to draw.
_CHOSEN_ANGLE = 0.25  # Radians that the stiffest oscillation turns through in a step.
_COARSE_ANGLE = 1.0  # From here a step may bias the law.
_UNSTABLE_ANGLE = 2.0  # The limit of the Stormer-Verlet scheme.
_CHOSEN_MEMORY = 0.003  # What may be left of the initial state, in standard deviations.
_POOR_MEMORY = 0.1  # More than this shows in the statistics, and warns.
_OVERFLOW = 1e50  # A speed that only an unstable run reaches, and whose square is still finite.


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


class LangevinChains:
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


class RunSettings(NamedTuple):
    """How to draw a field."""

    scheme: Scheme
    steps: int
    speed_limit: float
    """A velocity beyond this shows an instability that the pilot did not meet."""


class _BurnIn(NamedTuple):
    steps: int
    settled: bool
    memory: float  # The mean gap that is left if not settled, in standard deviations.
    speed: float


def run_pilot(
    gradient: Callable[[Array], Array],
    initial: Array,
    step: float | None,
    damping: float | None,
    steps: int | None,
) -> RunSettings:
    """Choose the settings that are ``None``, and verify the others. ``initial`` is ``(size, cells)``."""
    pilot = _Pilot(gradient, initial, step, damping)
    # The first round brings the leading chains to the stationary law, where the second measures.
    for _ in range(2):
        pilot.tune()
        taken, settled, memory, speed = pilot.burn_in(steps or _MOST_STEPS)
        if steps is None and not settled:
            raise SolverError(
                f"The diffusion is not stationary after {taken:,} steps of {pilot.scheme.step:.3g}. "
                f"{pilot.advice()} To accept a run of a given length, with a warning, pass steps."
            )
    if pilot.scheme.step * pilot.frequency > _COARSE_ANGLE:
        warn(
            f"step={pilot.scheme.step:g} is close to unstable and may bias the field. "
            f"Use about {_CHOSEN_ANGLE / pilot.frequency:.2g}, or leave step out."
        )
    if memory > _POOR_MEMORY:
        warn(
            f"The diffusion is not stationary after steps={steps} of {pilot.scheme.step:.3g}: it is still "
            f"{memory:.2g} deviations from a settled one. Leave steps out to have enough chosen."
        )
    return RunSettings(pilot.scheme, steps or taken, 20 + 2 * speed)


class _Pilot:
    def __init__(
        self, gradient: Callable[[Array], Array], initial: Array, step: float | None, damping: float | None
    ) -> None:
        self._gradient = gradient
        self._initial = initial
        self._step = step
        self._damping = damping
        self._random = _streams.stream(0)
        self._leaders = self._fresh()
        self.scheme = Scheme(step or 0.01, damping or 1.0)
        self.frequency = 0.0
        with np.errstate(all="ignore"):
            slope = self._leaders.gradient(self._leaders.position)
        if not np.isfinite(slope).all():
            raise InputError("gradient is not finite at the initial state. Pass another one as initial.")

    def _fresh(self) -> LangevinChains:
        return LangevinChains(self._gradient, self._initial, max(_CHAINS // self._initial.shape[1], 2))

    def _noise(self) -> Array:
        return self._random.standard_normal(self._leaders.position.shape)

    def _measure_frequency(self) -> float:
        """The root of the curvature ``|dg|^2 / |dg . du|`` along a few steps, in the stiffest cell."""
        squares, products = np.zeros((2, self._initial.shape[1]))
        before = self._leaders.advance(self.scheme, self._noise())
        for _ in range(_WINDOW):
            after = self._leaders.advance(self.scheme, self._noise())
            self._leaders.checked_speed(self.scheme.step, _OVERFLOW)
            moved = after[0] - before[0]
            change = after[1] - before[1]
            squares += (change**2).sum(axis=(0, 1))
            products += np.abs((change * moved).sum(axis=1)).sum(axis=0)
            before = after
        frequency = np.sqrt(np.max(squares / np.where(products > 0, products, np.inf)))
        if self.scheme.step * frequency >= _UNSTABLE_ANGLE:
            raise Unstable(
                self.scheme.step, f"its curvature needs one below {_UNSTABLE_ANGLE / frequency:.2g}"
            )
        return frequency

    def tune(self) -> None:
        """Fit the free settings to the curvature that the chains meet, until they stop changing."""
        for _ in range(_MOST_WINDOWS):
            step, damping = self.scheme
            try:
                self.frequency = self._measure_frequency()
            except Unstable:
                if self._step:
                    raise
                self._leaders = self._fresh()
                self.scheme = Scheme(step / 4, damping)
                continue
            # Where the potential is flat so far, longer steps find its walls.
            frequency = max(self.frequency, _CHOSEN_ANGLE / (2 * step) if not self._step else 1e-3 / step)
            self.scheme = Scheme(self._step or _CHOSEN_ANGLE / frequency, self._damping or 2 * frequency)
            if np.allclose(self.scheme, (step, damping), rtol=0.2, atol=0):
                return
        if not self.frequency:
            raise SolverError(
                "No step suits this potential. gradient must be finite everywhere, and the potential must "
                "grow in every direction."
            )

    def burn_in(self, most: int) -> _BurnIn:
        """Drive fresh chains and the leaders with the same noise, until they agree or ``most`` steps pass."""
        followers = self._fresh()
        variance = np.zeros(self._initial.shape)
        speed = 0.0
        enough = np.inf
        for taken in range(1, most + 1):
            noise = self._noise()
            for chains in (self._leaders, followers):
                chains.advance(self.scheme, noise)
            speed = max(speed, followers.checked_speed(self.scheme.step, _OVERFLOW))
            if taken % 4 and taken < most:
                continue
            self._leaders.checked_speed(self.scheme.step, _OVERFLOW)
            # An average over time steadies the variance where a cell has few chains.
            variance += (self._leaders.position.var(axis=0, ddof=1) - variance) / -(-taken // 4)
            gap = np.abs(self._leaders.position - followers.position).mean(axis=0)
            memory = np.max(gap / np.sqrt(np.maximum(variance, np.finfo(float).tiny)))
            # Kinks in a potential keep the chains slightly apart for ever, so the decay is also extrapolated.
            if memory <= _POOR_MEMORY:
                enough = min(enough, 3 * taken)
            if memory <= _CHOSEN_MEMORY or taken >= enough:
                return _BurnIn(taken, True, 0.0, speed)
        return _BurnIn(most, False, memory, speed)

    def advice(self) -> str:
        """The likely reason for a long transient."""
        suited = 2 * self.frequency
        if self._damping and suited and not 0.1 < self._damping / suited < 10:
            return f"This potential suits damping={suited:.2g}; damping=None chooses that."
        return (
            "The potential may have wells that it cannot leave, very unequal scales, "
            "or no minimum: check the sign of gradient."
        )
