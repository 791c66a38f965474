"""From inputs to matrix and load: by tables where the forms are affine, or else by evaluating them.

What a form reads, and whether it is affine and symmetric, is found by evaluating it on trial values.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from stochfem._model import Values
from stochfem._types import Array
from stochfem.fem.input_map import Gradients
from stochfem.fem.linear_map import LinearMap
from stochfem.fem.samples import rows_of
from stochfem.forms.inputs import Kind, kind_of
from stochfem.forms.layout import EntryLayout
from stochfem.forms.terms import Arguments, BasisFunction, Integral, MissingInput
from stochfem.solvers.blocks import empty_block
from stochfem.solvers.memory import within_budget

FormSample: TypeAlias = Mapping[str, Array]
Kinds: TypeAlias = Mapping[str, Kind]

PROBE = 2.0**100
"""So large that subtracting a form's constant part costs no digits, whatever the units."""

_TOLERANCE = 1e-12  # Of the sum of the parts' sizes on one item. Round-off stays a thousand times lower.
_DECADES = ((0, 0), (-3, 3), (-12, 12), (-30, -20), (20, 30))  # Of trial values, so as to cross any bound.
_GUESSES = 200  # Enough for two tensors among six inputs.
_STEP = 6e-6  # Relative. The cube root of round-off balances the two errors of a central difference.


def zero_sample(kinds: Kinds, cells: int) -> dict[str, Array]:
    """Every input at zero."""
    return {name: np.broadcast_to(0.0, (cells,) * kind.by_cell + kind.shape) for name, kind in kinds.items()}


def probe_sample(kinds: Kinds, cells: int, name: str, component: int) -> dict[str, Array]:
    """Every input at zero, but for ``PROBE`` in one component and its mirror image."""
    sample = zero_sample(kinds, cells)
    value = np.zeros(kinds[name].width)
    value[[component, kinds[name].mirror[component]]] = PROBE
    return sample | {name: np.broadcast_to(value.reshape(kinds[name].shape), sample[name].shape)}


def _trials(kinds: Kinds, cells: int) -> Iterator[FormSample]:
    """Random samples of either sign and of every size."""
    rng = np.random.default_rng(0)
    for decades in _DECADES:
        sample = {}
        for name, kind in kinds.items():
            rows = cells if kind.by_cell else 1
            values = rng.uniform(0.5, 2, (rows, kind.width)) * 10 ** rng.uniform(*decades, (rows, 1))
            sample[name] = (values + values[:, kind.mirror]).reshape((cells,) * kind.by_cell + kind.shape)
        yield sample
        yield {name: np.asarray(-values) for name, values in sample.items()}


class _Slope(NamedTuple):
    """The constant of a term, or its slope in one component, as ``(blocks, items)``."""

    value: Array
    size: Array


class Structure:
    """How a term depends on its inputs, judged on a random pair of functions.

    Trials can only suggest that it is affine, so :meth:`holds_at` must confirm that for each sample.
    """

    def __init__(self, term: Integral, kinds: Kinds) -> None:
        self._term = term
        self._kinds = kinds
        self._asked = set(term.named)
        self._slopes: dict[tuple[str, int], _Slope] = {}
        rng = np.random.default_rng(0)
        u = term.random_fields(rng)
        v = term.random_fields(rng)
        # Fields of a composite element differ in units, so one block of the matrix could hide another.
        fields = range(len(u))
        self._blocks = [(i, j) for i in fields for j in fields if term.is_bilinear or i == j]
        self._pairs = [(u[i], v[j]) for i, j in self._blocks]
        self.symmetric = False
        try:
            with np.errstate(all="ignore"):
                self.affine = self._probe(u, v, term.random_fields(rng))
        except Exception:  # Such as a matrix that has no inverse at zero. An affine form takes any value.
            self.affine = False
        self.components = {
            name: [component for own, component in self._slopes if own == name]
            for name in kinds
            if name in self._asked
        }
        """For each input that it reads, the flat components that change it."""

    def _probe(self, u: list[BasisFunction], v: list[BasisFunction], other: list[BasisFunction]) -> bool:
        """Find the constant and the slopes, and whether they predict the term on random samples."""
        cells = self._term.basis.mesh.nelements
        # Any one integral may happen to cancel on an item, so four make up its size.
        pairs = [
            self._pairs,
            [(test, trial) for trial, test in self._pairs],
            [(u[i], u[j]) for i, j in self._blocks],
            [(v[i], other[j]) for i, j in self._blocks],
        ]

        def measured(sample: FormSample) -> Array:
            w = Arguments(self._term, sample, self._asked)
            return np.array([self._integrals(own, w) for own in pairs])

        def part(values: Array) -> _Slope:
            size = np.abs(values).sum(axis=0)
            mirrored.append((np.abs(values[0] - values[1]) <= _TOLERANCE * size).all())
            return _Slope(values[0].copy(), size)

        mirrored: list[bool] = []
        constant = measured(zero_sample(self._kinds, cells))
        self._constant = part(constant)
        for name in sorted(self._asked & self._kinds.keys()):
            kind = self._kinds[name]
            for component in np.flatnonzero(kind.mirror >= np.arange(kind.width)).tolist():
                slope = (measured(probe_sample(self._kinds, cells, name, component)) - constant) / PROBE
                if slope.any():
                    self._slopes[name, component] = part(slope)
        self.symmetric = not self._term.is_bilinear or all(mirrored)
        if not all(np.isfinite(own.size).all() for own in (self._constant, *self._slopes.values())):
            return False
        return all(self.holds_at(sample, self._asked) for sample in _trials(self._kinds, cells))

    def _integrals(self, pairs: Sequence[tuple[BasisFunction, BasisFunction]], w: Arguments) -> Array:
        return np.array([self._term.integrals(trial, test, w) for trial, test in pairs])

    def holds_at(self, sample: FormSample, asked: set[str]) -> bool:
        """Whether the constant and the slopes give the term itself on every item. It takes one evaluation.

        Every name that the term asks for is added to ``asked``.
        """
        error = self._integrals(self._pairs, Arguments(self._term, sample, asked))
        error -= self._constant.value
        size = self._constant.size.copy()
        for (name, component), slope in self._slopes.items():
            kind = self._kinds[name]
            values = np.asarray(kind.by_component(sample[name][None])[0, :, component], float)
            if kind.by_cell:
                values = self._term.on_items(values)
            error -= slope.value * values
            size += slope.size * np.abs(values)
        return bool((np.abs(error) <= _TOLERANCE * size).all())

    def is_symmetric_at(self, sample: FormSample) -> bool:
        """Whether the term is symmetric at these values, as a product of tensors is if they commute."""
        if self.symmetric:
            return True
        w = Arguments(self._term, sample)
        one_way = self._integrals(self._pairs, w)
        other_way = self._integrals([(test, trial) for trial, test in self._pairs], w)
        size = np.abs(one_way) + np.abs(one_way).mean(axis=1, keepdims=True)
        return bool((np.abs(one_way - other_way) <= _TOLERANCE * size).all())


def names_read(term: Integral, sample: FormSample, asked: set[str] | None = None) -> set[str]:
    """The inputs that a term reads of this sample. Every name that it asks for is added to ``asked``."""
    asked = set() if asked is None else asked
    function = term.basis.basis[0]
    term.integrals(function, function, Arguments(term, sample, asked))
    return asked & sample.keys()


class Guess(NamedTuple):
    """What can be known of the inputs before any are given."""

    sample: FormSample | None
    """Values that every form accepts, if some were found."""
    needed: frozenset[str]
    optional: frozenset[str]
    """Names such as ``h``, for which a form has a value in any case, and those read in a branch."""


def guess_inputs(terms: Sequence[Integral]) -> Guess:
    """Give each name that is asked for a number a cell, and try the usual tensors until the forms run."""
    mesh = terms[0].basis.mesh
    dim = mesh.dim()
    tensors = [np.eye(dim), np.eye(6), np.ones(dim), np.eye(3), np.eye(dim**2).reshape((dim,) * 4)]
    options = [np.ones(()), *(np.broadcast_to(tensor, (mesh.nelements, *tensor.shape)) for tensor in tensors)]
    scalar = np.ones(mesh.nelements)
    needed: set[str] = set()
    asked = set().union(*(term.named for term in terms))
    waiting: deque[dict[str, Array]] = deque([{}])
    for _ in range(_GUESSES):
        if not waiting:
            break
        sample = waiting.popleft()
        try:
            for term in terms:
                read: set[str] = set()
                names_read(term, sample, read)
                asked |= read
            return Guess(sample, frozenset(needed), frozenset(asked - needed))
        except MissingInput as error:
            needed.add(error.name)
            waiting.appendleft(sample | {error.name: scalar})
        except Exception:
            open_names = [name for name in sample if name in read and sample[name] is scalar]
            waiting.extend(sample | {name: option} for name in open_names for option in options)
    return Guess(None, frozenset(needed), frozenset(asked - needed))


class Evaluation:
    """Assembly by evaluating the forms for each sample. It assumes nothing of them."""

    def __init__(self, terms: Sequence[Integral], layout: EntryLayout) -> None:
        self._terms = terms
        self._rows = layout.rows(symmetric=False)
        self._targets = [layout.targets(term, symmetric=False) for term in terms]

    def entries(self, inputs: Values, samples: int) -> Array:
        """``(rows, samples)``, as the layout has them."""
        result = empty_block(self._rows, samples)
        for column in range(samples):
            sample = rows_of(inputs, column)
            result[:, column] = sum(
                np.bincount(targets.ravel(), (sign * term.entries(sample, False)).ravel(), self._rows)
                for term, (targets, sign) in zip(self._terms, self._targets, strict=True)
            )
        return result

    def pullback(self, inputs: Values, by_entries: Array) -> Gradients:
        """A gradient by the entries as gradients by the inputs, from central differences of the forms."""
        gradients: Gradients = {}
        for column, weights in enumerate(by_entries.T):
            sample = rows_of(inputs, column)
            for term, (targets, sign) in zip(self._terms, self._targets, strict=True):
                for name in names_read(term, sample):
                    total = gradients.setdefault(name, np.zeros(inputs[name].shape))
                    total[column] += _differenced(term, sample, name, sign * weights[targets])
        return gradients


def _differenced(term: Integral, sample: FormSample, name: str, weights: Array) -> Array:
    """The gradient of ``sum(weights * term.entries)`` by one input. Each item reads only its own cell."""
    value = np.asarray(sample[name], float)
    kind = kind_of(name, value[None], term.basis.mesh.nelements)
    flat = kind.by_component(value[None])[0]
    sizes = np.abs(flat).max(axis=1)
    steps = _STEP * np.where(sizes > 0, sizes, sizes.max() or 1.0)
    read = term.cells if kind.by_cell else np.zeros_like(term.cells)
    gradient = np.empty(flat.shape)
    for component, unit in enumerate(np.eye(kind.width)):
        step = np.outer(steps, unit).reshape(value.shape)
        above = term.entries({**sample, name: value + step}, False)
        below = term.entries({**sample, name: value - step}, False)
        change = (weights * (above - below)).sum(axis=1)
        gradient[:, component] = np.bincount(read, change, len(flat)) / (2 * steps)
    return ((gradient + gradient[:, kind.mirror]) / 2).reshape(value.shape)


class AffineTables:
    """Assembly as a linear map, for inputs of given kinds. Making one probes the forms, and no more.

    It depends on no sample's values, so every worker makes the same.
    """

    def __init__(self, terms: Sequence[Integral], layout: EntryLayout, kinds: Kinds) -> None:
        self._terms = terms
        self._layout = layout
        self._kinds = kinds
        self._structures = [Structure(term, kinds) for term in terms]
        self._obstacle: str | None = None
        self.symmetric = all(structure.symmetric for structure in self._structures)
        self.tabulated = all(structure.affine for structure in self._structures)
        nbytes = 0
        for term, structure in zip(terms, self._structures, strict=True):
            components = sum(map(len, structure.components.values()))
            nbytes += 8 * len(term.cells) * len(term.pairs(self.symmetric)[0]) * components
            if not structure.affine:
                self._obstacle = _not_affine(term, structure.components)
        if self.tabulated and not within_budget(nbytes):
            self.tabulated = False
            self._obstacle = f"The tables of the forms would take {nbytes / 1e9:.1f} GB of memory"

    def obstacle(self, typical: FormSample) -> str | None:
        """Why samples like this one must be solved one at a time, if the forms show that."""
        if not self.tabulated:
            return self._obstacle
        for term, structure in zip(self._terms, self._structures, strict=True):
            if not structure.is_symmetric_at(typical):
                return f"{term.title} is not symmetric"
        return None

    def misfits(self, inputs: Values, samples: int) -> dict[int, str]:
        """The samples for which the tables differ from the forms themselves, each with the reason."""
        if not self.tabulated:
            return dict.fromkeys(range(samples), str(self._obstacle))
        result = {}
        for term, structure in zip(self._terms, self._structures, strict=True):
            for row in range(samples):
                asked: set[str] = set()
                with np.errstate(all="ignore"):
                    if not structure.holds_at(rows_of(inputs, row), asked):
                        result[row] = _not_affine(term, sorted(asked & inputs.keys()))
                    elif asked.isdisjoint(inputs):  # Then it is the same in every sample.
                        break
        return result

    def _summed(self, targets: Array, local: Array) -> Array:
        return np.bincount(targets.ravel(), local.ravel(), self._layout.rows(self.symmetric))

    @cached_property
    def maps(self) -> tuple[Array, list[tuple[str, LinearMap]]]:
        """The entries with every input at zero, and what each input adds to them through each term."""
        constant = np.zeros(self._layout.rows(self.symmetric))
        maps = []
        for term, structure in zip(self._terms, self._structures, strict=True):
            targets, sign = self._layout.targets(term, self.symmetric)
            cells = term.basis.mesh.nelements
            at_zero = term.entries(zero_sample(self._kinds, cells), self.symmetric)
            constant += self._summed(targets, sign * at_zero)
            for name, components in structure.components.items():
                weights = np.empty((*targets.shape, len(components)))
                for place, component in enumerate(components):
                    probed = term.entries(probe_sample(self._kinds, cells, name, component), self.symmetric)
                    weights[..., place] = (probed - at_zero) * (sign / PROBE)
                if components:
                    read = term.cells if self._kinds[name].by_cell else np.zeros_like(term.cells)
                    maps.append((name, LinearMap(weights, targets, read, np.array(components))))
        return constant, maps

    def entries(self, inputs: Values, samples: int) -> Array:
        """``(rows, samples)``, as the layout has them."""
        result = empty_block(self._layout.rows(self.symmetric), samples)
        constant, maps = self.maps
        result[:] = constant[:, None]
        for name, linear_map in maps:
            linear_map.add(self._kinds[name].by_component(inputs[name]), result)
        return result

    def pullback(self, inputs: Values, by_entries: Array) -> Gradients:
        """A gradient by the entries as gradients by the inputs. That by a symmetric tensor is symmetric."""
        gradients = {name: np.zeros(inputs[name].shape) for name in self._kinds}
        for name, linear_map in self.maps[1]:
            linear_map.add_transposed(by_entries, self._kinds[name].by_component(gradients[name]))
        for name, kind in self._kinds.items():
            if kind.symmetric:
                flat = kind.by_component(gradients[name])
                flat[:] = (flat + flat[..., kind.mirror]) / 2
        return gradients


def _not_affine(term: Integral, names: Iterable[str]) -> str:
    listed = " and ".join(names)
    return f"{term.title} is not affine in {listed}" if listed else f"{term.title} has changed"
