"""The named inputs of a model with a sample a row, and how a fault in one sample is reported."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._arrays import is_array_like
from stochfem._errors import InputError, warn
from stochfem._model import Values
from stochfem._types import Array
from stochfem.mesh import Mesh, is_by_cell, per_cell, scalar_per_cell


class Faults:
    """Samples count from ``first`` in messages. Without ``first`` there is one, and it is not named.

    If ``samples`` is given, nothing is raised, and ``failed`` flags those with a fault.
    """

    def __init__(self, first: int | None = None, samples: int | None = None) -> None:
        self._first = first
        self._raises = samples is None
        self.failed = np.zeros(samples or 0, bool)

    def report(
        self, bad: Array, message: Callable[[int, int], str], error: type[Exception] = InputError
    ) -> None:
        """Report where ``bad``, ``(rows, samples)``, holds.

        ``message(row, sample)`` gives the text, where ``{in}`` and ``{of}`` stand for " in sample 3".
        """
        if not bad.any():
            return
        samples = bad.any(axis=0)
        if not self._raises:
            self.failed |= samples
            return
        sample = int(samples.argmax())
        name = "" if self._first is None else f"sample {self._first + sample}"
        text = message(int(bad[:, sample].argmax()), sample)
        raise error(text.replace("{in}", name and f" in {name}").replace("{of}", name and f" of {name}"))


def entry(block: Array, row: int, sample: int) -> float:
    """One value of a block that may have a single row or a single column."""
    return float(block[min(row, len(block) - 1), min(sample, block.shape[1] - 1)])


class SampleBlock(NamedTuple):
    """Samples that are solved together."""

    inputs: Values
    """The last sample is repeated to fill the lanes."""
    size: int
    """The number of samples, without those repeats."""
    faults: Faults


def one_sample(mesh: Mesh, name: str, value: Any, tensors: bool = False) -> Array:
    """An input as numbers. A mapping is by region, and a function takes the centroids."""
    if hasattr(value, "realize") or hasattr(value, "rvs"):
        raise InputError(f"{name} is random. Pass values that were drawn from it, or use monte_carlo.")
    if is_by_cell(value):
        return (per_cell if tensors else scalar_per_cell)(mesh, name, value)
    return _checks.floats(name, value)


def for_each_sample(name: str, given: object, values: Array, samples: int, lengths: Collection[int]) -> Array:
    """The ``values`` of a keyword of ``solve_many``, samples first.

    A number, a function or a mapping serves every sample. So does an array with one of the ``lengths``
    that the input may have in one sample.
    """
    fits_one = values.ndim == 0 or len(values) in lengths
    if values.shape[:1] != (samples,) or is_by_cell(given):
        if not fits_one:
            raise InputError(
                f"{name} must hold a value for each of the {samples:,} samples, or be one number or one "
                f"value a cell for them all, got shape {values.shape}. Repeat any other for each sample."
            )
        return np.broadcast_to(values, (samples, *values.shape))
    is_explicit = values.ndim > 1 and (values.shape[1] in (1, *lengths) or not is_array_like(given))
    if fits_one and not is_explicit and np.ptp(values, axis=0).any():
        by_sample = f"np.reshape({name}, (-1, 1))" if values.ndim == 1 else f"list({name})"
        warn(
            f"{name} has {samples:,} values, which could be one for each sample or one for each place "
            f"on the mesh. They are read by sample. To be explicit, pass {by_sample}, or "
            f"np.tile({name}, {(samples, *(1,) * values.ndim)}) for values that all samples share."
        )
    return values


def copied(inputs: Values) -> dict[str, Array]:
    """Copies for ``solution.inputs``, in which a value that serves all cells or samples is held once."""

    def copy_of(values: Array) -> Array:
        distinct = values[tuple(slice(None if stride else 1) for stride in values.strides)]
        return np.broadcast_to(distinct.copy(), values.shape)

    return {name: copy_of(values) for name, values in inputs.items()}


def sample_count(inputs: Values) -> int:
    """The number of samples. A problem with no inputs has one."""
    return len(next(iter(inputs.values()), [None]))


def rows_of(inputs: Values, rows: int | slice | Array) -> dict[str, Array]:
    """Some samples of each input, or one, in which a number is an array too."""
    return {name: values[rows, ...] for name, values in inputs.items()}


def padded(inputs: Values, lanes: int) -> Values:
    """The inputs, with the last sample repeated to fill the lanes."""
    if spare := -sample_count(inputs) % lanes:
        return {name: np.concatenate([values, *[values[-1:]] * spare]) for name, values in inputs.items()}
    return inputs


def finite_samples(inputs: Values) -> Array:
    """Whether all of each sample's values are finite."""
    result = np.ones(sample_count(inputs), bool)
    for values in inputs.values():
        result &= np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    return result


def check_finite(inputs: Values, first: int | None) -> None:
    """Refuse an input that is not finite. Samples count from ``first``, unless there is only one."""
    for name, values in inputs.items():
        if not (finite := np.isfinite(values)).all():
            index = np.unravel_index(finite.argmin(), values.shape)
            sample = "" if first is None else f" in sample {first + index[0]}"
            raise InputError(f"The input {name!r} must be finite, but is {values[index]}{sample}.")
