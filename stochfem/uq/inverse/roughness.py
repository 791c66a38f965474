"""Finding jumps, rounding and noise in a function of ``xi``, which no derivative shows, along a line."""

import math
from collections.abc import Callable, Collection, Iterable
from functools import partial

import numpy as np

from stochfem import _streams
from stochfem._errors import InputError
from stochfem._protocols import RandomField
from stochfem._types import Array
from stochfem.fields.inputs import Inputs, derived_arguments, discrete_inputs, inputs_behind
from stochfem.solvers.blocks import LANES
from stochfem.uq.execution.evaluator import named, realize
from stochfem.uq.inverse.residuals import Residuals

FEW_INPUTS = 16
"""Up to so many, each input gets a line of its own."""

WATCHED = 1024
"""The most values of one input that a check looks at."""

Transect = Callable[[Array], Array]
"""Distances along a line, in prior deviations -> a row of values for each."""

_GRID = np.linspace(-4, 4, 33) + 0.0137  # Off the round numbers, where thresholds lie.
_ZOOM = np.arange(-1, 10) / 8  # One interval in eight, with a neighbour on each side.
_ZOOMS = 7  # They shrink a kink two million times, and leave a jump as it was.
_LARGE_STEP = 0.02  # Of an input's range on the grid. Smaller steps are as good as continuous.
_CLASS_STEP = 0.2  # Of a datum's range. A smoother sees through smaller steps, as of one cell's facies.
_SMALL_STEP = 3e-3  # Of a datum's range. An adaptive solver makes smaller ones, which do no harm.
_FELT = 0.2  # A change of a prediction, in deviations of its error, below which the data say nothing.
_SLOPE_ERROR = 0.1


def stepping_inputs(prior: RandomField, needed: Collection[str] | None) -> list[int]:
    """The columns of ``xi`` along which the ``needed`` inputs jump. Those of a large field are not tried."""
    if not isinstance(prior, Inputs):
        return []
    derived = derived_arguments(prior)
    discrete = discrete_inputs(prior)
    needed = [*derived, *discrete] if needed is None else [*needed]
    suspects = inputs_behind(prior, derived.keys() & needed) | (discrete.keys() & needed)
    assert prior.dimension is not None
    found = []
    for name, own in prior.slices.items():
        if name in suspects and own.stop - own.start <= FEW_INPUTS:
            for column in range(own.start, own.stop):
                line = _line(partial(input_values, prior, needed), prior.dimension, [column])
                values = line(_GRID)
                if _jumps(line, values, _LARGE_STEP * _ranges(values)):
                    found.append(column)
    return found


def jumping_data(residuals: Residuals, columns: list[int]) -> Array:
    """The datum, if there is one, whose prediction jumps along these columns."""
    line = _line(residuals, residuals.dimension, columns)
    values = line(_GRID)
    return np.array(_jumps(line, values, np.maximum(_CLASS_STEP * _ranges(values), _FELT)), int)


def rough_data(residuals: Residuals, columns: list[int]) -> Array:
    """Data whose predictions change along these columns in a way that differences do not show."""
    line = _line(residuals, residuals.dimension, columns)
    values = line(_GRID)
    ranges = _ranges(values)
    felt = ranges > _FELT
    points, direction = _points(residuals.dimension, columns, _GRID[1:-1])
    slopes = residuals.tangent(points, values[1:-1], np.tile(direction, (len(points), 1)))
    secants = np.diff(values, axis=0) / (_GRID[1] - _GRID[0])
    # A slope lies between the secants on its two sides, except near an inflection.
    excess = np.maximum(
        np.minimum(secants[1:], secants[:-1]) - slopes, slopes - np.maximum(secants[1:], secants[:-1])
    )
    wrong = excess > _SLOPE_ERROR * np.maximum(np.abs(secants[1:]), np.abs(secants[:-1]))
    noisy = np.flatnonzero(felt & (wrong.sum(axis=0) > np.isfinite(excess).sum(axis=0) / 3))
    least = np.where(felt, np.minimum(_SMALL_STEP * ranges, _FELT), np.inf)
    return noisy if noisy.size else np.array(_jumps(line, values, least), int)


def _jumps(line: Transect, values: Array, least: Array) -> list[int]:
    """The column, if any, with a jump above ``least``: a change that outlasts zooming in on it."""
    grid = _GRID
    for zoom in range(_ZOOMS + 1):
        with np.errstate(all="ignore"):
            sizes = np.nan_to_num(np.abs(np.diff(values, 3, axis=0)) / 2 / least, posinf=0.0)
            # A jump stands out from the changes beside it, however steep the function is elsewhere.
            changes = np.abs(np.diff(values, axis=0))
            contrast = np.nan_to_num(sizes * least / (changes[:-2] + changes[2:] + least))
        if sizes.max() <= 1:
            return []
        interval, column = np.unravel_index(np.argmax(contrast * (sizes > 1)), sizes.shape)
        if zoom < _ZOOMS:
            grid = grid[interval + 1] + (grid[1] - grid[0]) * _ZOOM
            values = line(grid)
    return [int(column)]


def _ranges(values: Array) -> Array:
    """Of each column, over the rows that could be solved. It is NaN for a constant."""
    ranges = np.fmax.reduce(values) - np.fmin.reduce(values)
    return np.where(ranges > 1e-9 * np.fmax.reduce(np.abs(values)), ranges, np.nan)


def _points(dimension: int, columns: list[int], distances: Array) -> tuple[Array, Array]:
    """Points on a line through a draw of the prior, and its direction, which is within those columns."""
    start, random = _streams.normals(0, 0, 2, dimension)
    direction = np.zeros(dimension)
    direction[columns] = random[columns] / np.linalg.norm(random[columns])
    return start + np.outer(distances - start @ direction, direction), direction


def _line(function: Callable[[Array], Array], dimension: int, columns: list[int]) -> Transect:
    def along(distances: Array) -> Array:
        parts = np.split(distances, range(LANES, len(distances), LANES))
        return np.vstack([function(_points(dimension, columns, part)[0]) for part in parts])

    return along


def input_values(prior: RandomField, names: Collection[str], xi: Array) -> Array:
    """Some values of these inputs, side by side. A prior may refuse inputs far out, which are then NaN."""
    try:
        with np.errstate(all="ignore"):
            inputs = named(realize(prior, xi))
    except InputError:
        if len(xi) > 1:
            return np.vstack([input_values(prior, names, row[None]) for row in xi])
        return np.nan * input_values(prior, names, np.zeros_like(xi)) if xi.any() else np.full((1, 1), np.nan)
    return watched_values([inputs[name] for name in names if name in inputs]).astype(float)


def watched_values(inputs: Iterable[Array]) -> Array:
    """Some evenly spaced values of each input, side by side, with a row for each sample."""
    flat = [array.reshape(len(array), -1) for array in inputs]
    return np.hstack([array[:, :: math.ceil(array.shape[1] / WATCHED)] for array in flat])
