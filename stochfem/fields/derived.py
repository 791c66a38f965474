"""An input that is a user's function of other inputs, and its derivative by finite differences."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._arrays import as_array
from stochfem._errors import InputError
from stochfem._frozen import read_only
from stochfem._portable import Portable
from stochfem._types import Array

_STEP = 6e-6  # Relative. The cube root of round-off balances the two errors of a central difference.
_LEAST_SCALE = 1e-2  # Of the typical size, for an argument that passes through zero.
_SPREADS = 100  # The scale of an argument far from zero, as a map coordinate is, in its own spreads.
_OFFSET = 1e-4  # The least share of its value for that scale, so that round-off stays small.
_SHORT = 16  # An argument of so few numbers is differenced number by number without further thought.
_JACOBIAN_KEPT = 2**22  # Numbers in one sample's full Jacobian, above which it is never stored.
_LEAK = 1e-6  # Of a cell's response, above which it is taken to feel other cells.
_HALVINGS = 46  # They shrink even the change of a square root ten million times, and leave a jump as it was.
_JUMP = 1e-6  # Of the change along a whole segment. Rounding that is any coarser spoils a difference.

ArraysByName = Mapping[str, Array]
Transpose = Callable[[Array], Array]


class Derived:
    """A function of one realisation of the inputs that its arguments name."""

    def __init__(self, name: str, function: Callable[..., ArrayLike], arguments: tuple[str, ...]) -> None:
        self.name = name
        self.function = Portable(function)
        self.arguments = arguments

    def one(self, arguments: ArraysByName) -> Array:
        """The value for one realisation."""
        given = {name: read_only(np.asarray(arguments[name]))[()] for name in self.arguments}
        try:
            result = self.function(**given)
        except Exception as error:
            error.add_note(f"It arose in the derived input {self.name!r}, which is given one realisation.")
            raise
        what = f"The derived input {self.name!r}"
        array = as_array(what, result)
        return np.array(array if array.dtype.kind in "biu" else _checks.floats(what, result))

    def then(self, function: Callable[[Array], Array]) -> Derived:
        """This input, passed through ``function``."""
        return Derived(self.name, lambda **arguments: function(self.one(arguments)), self.arguments)

    def rows(self, values: ArraysByName, count: int) -> Array:
        """The values ``(count, ...)`` for a batch."""
        results = [self.one(self._row(values, row)) for row in range(count)]
        shapes = sorted({result.shape for result in results})
        if len(shapes) > 1:
            raise InputError(
                f"The derived input {self.name!r} must keep one shape, but gave {shapes[0]} and {shapes[1]}."
            )
        return np.array(results)

    def _row(self, values: ArraysByName, row: int) -> dict[str, Array]:
        return {name: values[name][row] for name in self.arguments}

    def jumps(self, values: ArraysByName, count: int) -> bool:
        """Whether the function is discontinuous on a straight way from one realisation to the next."""
        for row in range(count):
            # A user's function may fail between realisations, at values that no study meets.
            with suppress(Exception), np.errstate(all="ignore"):
                if self._jumps_between(self._row(values, row - 1), self._row(values, row)):
                    return True
        return False

    def _jumps_between(self, start: ArraysByName, end: ArraysByName) -> bool:
        """Follow the half that is less straight. Beside a jump, a smooth change is soon a line."""

        def at(share: float) -> Array:
            between = {
                name: value + share * (end[name] - value) if value.dtype.kind == "f" else value
                for name, value in start.items()
            }
            return self.one(between).astype(float)

        low = 0.0
        width = 1.0
        results = [at(0.0), at(0.5), at(1.0)]
        whole = np.ptp(results, axis=0).max()
        for _ in range(_HALVINGS):
            width /= 2
            halves = [[results[side], at(low + (side + 0.5) * width), results[side + 1]] for side in (0, 1)]
            side = int(np.argmax([np.abs(np.diff(half, 2, axis=0)).max() for half in halves]))
            low += side * width
            results = halves[side]
            round_off = 1e-12 * np.abs(results[0]).max()
            if np.ptp(results, axis=0).max() <= _JUMP * whole + round_off:
                return False
        return bool(np.isfinite(results).all() and np.isfinite(whole))

    def transposes(self, values: ArraysByName, argument: str, typical: Array) -> list[Transpose]:
        """For each sample, the map from weights on the result to weights on one argument.

        ``typical`` holds a few realisations of that argument, which set the size of a step.
        """
        spread = _SPREADS * np.ptp(typical, axis=0)
        floor = _LEAST_SCALE * np.abs(typical).mean(axis=0) * (typical.min() <= 0 <= typical.max())
        maps = []
        for row, value in enumerate(values[argument]):
            size = np.abs(value)
            scale = np.maximum(np.where(spread > 0, np.clip(spread, _OFFSET * size, size), size), floor)
            steps = _STEP * np.where(scale > 0, scale, 1.0)
            maps.append(self._transpose(self._row(values, row), argument, steps))
        return maps

    def _transpose(self, arguments: ArraysByName, argument: str, steps: Array) -> Transpose:
        value = arguments[argument]

        def response(direction: Array) -> Array:
            above = self.one({**arguments, argument: value + direction * steps})
            below = self.one({**arguments, argument: value - direction * steps})
            return np.subtract(above, below, dtype=float) / 2

        def column(index: int) -> Array:
            return response(np.eye(1, steps.size, index).reshape(steps.shape)).ravel()

        result = self.one(arguments)
        if steps.size > _SHORT and result.shape[:1] == steps.shape[:1]:
            blocks = _cell_by_cell(response, steps.shape, result)
            if blocks is not None:
                return lambda w: (
                    np.einsum("aci,ci->ca", blocks, w.reshape(len(w), -1)).reshape(steps.shape) / steps
                )
        indices = range(steps.size)
        if steps.size > _SHORT and steps.size * result.size > _JACOBIAN_KEPT:
            return lambda w: np.reshape([column(index) @ w.ravel() for index in indices], steps.shape) / steps
        transposed = np.array([column(index) for index in indices])
        return lambda w: (transposed @ w.ravel()).reshape(steps.shape) / steps

    def __repr__(self) -> str:
        return f"function of ({', '.join(self.arguments)})"


def _cell_by_cell(response: Callable[[Array], Array], shape: tuple[int, ...], result: Array) -> Array | None:
    """Responses ``(components, cells, outputs)`` to a step in all cells at once, if cells act alone.

    They do if those responses predict the response to a step of random size in every entry.
    """
    count = shape[0]
    units = np.eye(int(np.prod(shape[1:])))
    blocks = np.array([response(unit.reshape(shape[1:])).reshape(count, -1) for unit in units])
    direction = np.random.default_rng(0).uniform(-1, 1, (count, len(units)))
    error = response(direction.reshape(shape)).reshape(count, -1) - np.einsum("aci,ca->ci", blocks, direction)
    size = np.abs(blocks).sum(axis=0)
    wrong = np.abs(error) > _LEAK * size + 1e-13 * np.abs(result).reshape(count, -1)
    # A kink, as of a clipped value, lies within a step of a few cells, and spoils the prediction there alone.
    kinks = wrong.sum() <= count // 1000 and np.all(np.abs(error[wrong]) <= size[wrong])
    if kinks and wrong.any():  # Unlike a kink, a cell that reads another responds when it is held still.
        fixed = wrong.any(axis=1)
        direction[fixed] = 0.0
        kinks = not response(direction.reshape(shape)).reshape(count, -1)[fixed].any()
    return blocks if kinks else None


def argument_names(name: str, function: Callable[..., ArrayLike], known: Collection[str]) -> tuple[str, ...]:
    """The inputs that a function takes. An argument that names none must have a default."""
    hint = (
        "A derived input is a function whose arguments are named after other inputs, as in lambda k: 2 * k."
    )
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        raise InputError(f"The arguments of the function for {name!r} have no names. {hint}") from None
    named = [one for one in parameters if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)]
    if (parameters and not named) or any(one.kind == one.POSITIONAL_ONLY for one in parameters):
        raise InputError(f"The function for {name!r} does not take its arguments by name. {hint}")
    used = [one.name for one in named if one.default is one.empty or (one.name in known and one.name != name)]
    for argument in used:
        if argument not in known:
            raise InputError(
                f"The derived input {name!r} takes {argument!r}, but the inputs are {list(known)}."
                f"{_checks.suggestion(argument, known)} {hint}"
            )
    return tuple(used)
