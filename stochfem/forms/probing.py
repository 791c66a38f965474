"""What a form reads, and whether it is affine and symmetric, found by evaluating it."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from stochfem._types import Array
from stochfem.forms.inputs import Kind
from stochfem.forms.terms import Arguments, Function, MissingInput, Term

Sample: TypeAlias = Mapping[str, Array]
Kinds: TypeAlias = Mapping[str, Kind]

PROBE = 2.0**100
"""So large that subtracting a form's constant part costs no digits, whatever the units."""

_TOLERANCE = 1e-10  # Of the sum of the terms' sizes. Round-off stays a thousand times lower.
_FLOOR = 1e-3  # The share of the mean size that counts for an item whose own terms happen to cancel.
_DECADES = ((0, 0), (-3, 3), (-12, 12), (-30, -20), (20, 30))  # Of trial values, so as to cross any bound.
_GUESSES = 200  # Enough for two tensors among six inputs.


class Structure(NamedTuple):
    """How a term depends on its inputs."""

    affine: bool
    symmetric: bool
    components: Mapping[str, list[int]]
    """For each input that it reads, the flat components that change it."""


def zero_sample(kinds: Kinds, cells: int) -> dict[str, Array]:
    """Every input at zero."""
    return {name: np.broadcast_to(0.0, (cells,) * kind.by_cell + kind.shape) for name, kind in kinds.items()}


def probe_sample(kinds: Kinds, cells: int, name: str, component: int) -> dict[str, Array]:
    """Every input at zero, but for ``PROBE`` in one component and its mirror image."""
    sample = zero_sample(kinds, cells)
    value = np.zeros(kinds[name].width)
    value[[component, kinds[name].mirror[component]]] = PROBE
    return sample | {name: np.broadcast_to(value.reshape(kinds[name].shape), sample[name].shape)}


def _trials(kinds: Kinds, typical: Sample, rng: np.random.Generator) -> Iterator[Sample]:
    """The typical sample, and then random ones of either sign and of every size."""
    yield typical
    for decades in _DECADES:
        sample = {}
        for name, kind in kinds.items():
            rows = len(kind.by_component(typical[name][None])[0])
            values = rng.uniform(0.5, 2, (rows, kind.width)) * 10 ** rng.uniform(*decades, (rows, 1))
            sample[name] = (values + values[:, kind.mirror]).reshape(typical[name].shape)
        yield sample
        yield {name: np.asarray(-values) for name, values in sample.items()}


def _both_ways(term: Term, u: Function, v: Function, sample: Sample) -> Array:
    """``a(u, v)`` and ``a(v, u)`` on each item, and ``a(u, u)`` as a further measure of their size."""
    w = Arguments(term, sample)
    return np.array([term.integrals(*pair, w) for pair in ((u, v), (v, u), (u, u))])


def _size(both_ways: Array) -> Array:
    total = np.abs(both_ways).sum(axis=0)
    return total + _FLOOR * total.mean()


def _are_equal(both_ways: Array) -> bool:
    return bool((np.abs(both_ways[0] - both_ways[1]) <= _TOLERANCE * _size(both_ways)).all())


def structure_of(term: Term, kinds: Kinds, typical: Sample) -> Structure:
    """Probe a term on one random pair of functions, and check the result on random values."""
    rng = np.random.default_rng(0)
    u = term.random_function(rng)
    v = term.random_function(rng)
    cells = term.basis.mesh.nelements

    try:
        with np.errstate(all="ignore"):
            constant = _both_ways(term, u, v, zero_sample(kinds, cells))
            slopes = {}
            for name, kind in kinds.items():
                for component in np.flatnonzero(kind.mirror >= np.arange(kind.width)).tolist():
                    slope = (
                        _both_ways(term, u, v, probe_sample(kinds, cells, name, component)) - constant
                    ) / PROBE
                    if slope.any():
                        slopes[name, component] = slope
            parts = [constant, *slopes.values()]
            affine = all(np.isfinite(part).all() for part in parts)
            sizes = {key: _size(slope) for key, slope in slopes.items()}
            for sample in _trials(kinds, typical, rng) if affine else ():
                error = term.integrals(u, v, Arguments(term, sample)) - constant[0]
                allowed = _size(constant)
                for (name, component), slope in slopes.items():
                    values = kinds[name].by_component(sample[name][None])[0, :, component]
                    values = values[term.cells] if kinds[name].by_cell else values
                    error -= slope[0] * values
                    allowed += sizes[name, component] * np.abs(values)
                affine &= bool((np.abs(error) <= _TOLERANCE * allowed).all())
    except Exception:  # Such as a matrix that has no inverse at zero. An affine form takes any value.
        affine = False
    if not affine:
        return Structure(False, False, {name: [] for name in kinds})
    symmetric = not term.is_bilinear or all(map(_are_equal, parts))
    return Structure(True, symmetric, {name: [c for own, c in slopes if own == name] for name in kinds})


def is_symmetric_at(term: Term, sample: Sample) -> bool:
    """Whether a term is symmetric at these values, as a product of tensors is if they commute."""
    rng = np.random.default_rng(0)
    u = term.random_function(rng)
    v = term.random_function(rng)
    values = _both_ways(term, u, v, sample)
    return not term.is_bilinear or _are_equal(values)


def names_read(term: Term, sample: Sample, asked: set[str] | None = None) -> set[str]:
    """The inputs that a term reads of this sample. Every name that it asks for is added to ``asked``."""
    asked = set() if asked is None else asked
    function = term.basis.basis[0]
    term.integrals(function, function, Arguments(term, sample, asked))
    return asked & sample.keys()


class Guess(NamedTuple):
    """What can be known of the inputs before any are given."""

    sample: Sample | None
    """Values that every form accepts, if some were found."""
    needed: frozenset[str]
    optional: frozenset[str]
    """Names such as ``h``, for which a form has a value in any case."""


def guess_inputs(terms: Sequence[Term]) -> Guess:
    """Give each name that is asked for a number a cell, and try the usual tensors until the forms run."""
    mesh = terms[0].basis.mesh
    dim = mesh.dim()
    tensors = [np.eye(dim), np.eye(6), np.ones(dim), np.eye(3), np.eye(dim**2).reshape((dim,) * 4)]
    options = [np.ones(()), *(np.broadcast_to(tensor, (mesh.nelements, *tensor.shape)) for tensor in tensors)]
    scalar = np.ones(mesh.nelements)
    needed: set[str] = set()
    asked: set[str] = set()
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
