"""All that is uncertain in a study, by name."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cache, cached_property
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks, _streams
from stochfem._errors import InputError
from stochfem._frozen import Frozen
from stochfem._protocols import RandomField, drift, input_rows, sample_arguments, sample_limit
from stochfem._types import Array
from stochfem.fields.averaging import averaged_sources
from stochfem.fields.derivatives import (
    Differentiable,
    FieldValues,
    Linearised,
    checked_rows,
    checked_weights,
    linearise,
    realised,
    why_no_pullback,
)
from stochfem.fields.derived import Transpose
from stochfem.fields.distributions import Quantiles
from stochfem.fields.ensemble import Ensemble, derivations_of, ensemble_values
from stochfem.fields.overlap import Overlap
from stochfem.fields.sources import Input, common_mesh, has_mesh, in_order_of_use, source_of, warn_of_labels
from stochfem.mesh import Mesh

_INPUTS_AT_ONCE = 2**24  # Normal numbers drawn at a time: 128 MB.
_TYPICAL_SAMPLES = 6  # On which derived inputs are tested for jumps, and their arguments sized.
_TAIL = 4.0  # Deviations, to which distributions are taken in further samples.


class Inputs(Frozen, Differentiable):
    """Several uncertain inputs, by name. It serves wherever a field does.

    The coefficient is the input ``k``. A model reads the others through ``Parameter``, and a model that is
    a function receives the whole mapping. Each field and distribution has its own columns of ``xi``, so
    they are independent, and an input added at the end leaves the draws of the others as they were.

    Parameters
    ----------
    **inputs
        Each is one of:

        - a random field. All must be on one mesh. An ``Ensemble`` with names gives its values of this name.
        - a SciPy distribution, frozen or new style, continuous or discrete. With array parameters, each
          entry is drawn independently.
        - a function of one realisation of the inputs that its arguments name.
        - a constant: a number or an array.

    Attributes
    ----------
    mesh : Mesh or None
        That of the fields, if there are any.
    dimension : int or None
        The number of N(0, 1) inputs. ``None`` if some field has none, as an ``Ensemble``.

    Raises
    ------
    InputError
        If fields are on different meshes, a function names an unknown input, or functions form a circle.

    Examples
    --------
    >>> import scipy.stats
    >>> inputs = sf.Inputs(stage=scipy.stats.norm(12, 0.3), bed=9.0, depth=lambda stage, bed: stage - bed)
    >>> inputs.realize([[1.0]])
    {'stage': array([12.3]), 'bed': array([9.]), 'depth': array([3.3])}
    """

    def __init__(self, /, **inputs: Input) -> None:
        if not inputs:
            raise InputError("Inputs needs at least one input by name, as in Inputs(k=conductivity).")
        for name, value in inputs.items():
            _check_is_one(name, value)
        sources = {name: source_of(name, value, inputs) for name, value in inputs.items()}
        warn_of_labels(inputs)
        self._sources = sources
        self._off_mesh: frozenset[str] = frozenset()  # Those that averaging has shown not to be by cell.
        self._random = {name: one for name, one in sources.items() if isinstance(one, RandomField)}
        self._derived = in_order_of_use(sources)
        self.mesh = common_mesh(self._random)
        self._slices = {}
        self._columns = 0
        for name, field in self._random.items():
            if getattr(field, "dimension", None) is not None:
                count = _checks.integer(f"The dimension of {name!r}", field.dimension, least=0)
                self._slices[name] = slice(self._columns, self._columns + count)
                self._columns += count
        self.dimension = self._columns if len(self._slices) == len(self._random) else None

    @property
    def slices(self) -> Mapping[str, slice]:
        """The columns of ``xi`` that each field and distribution reads, in the order given.

        Constants and derived inputs have none, and are not listed.

        Examples
        --------
        >>> import scipy.stats
        >>> dict(sf.Inputs(a=scipy.stats.norm(), b=2.0, c=scipy.stats.norm([0, 1])).slices)
        {'a': slice(0, 1, None), 'c': slice(1, 3, None)}
        """
        return MappingProxyType(self._slices)

    def realize(self, xi: ArrayLike) -> FieldValues:
        """The inputs at given N(0, 1) values.

        Parameters
        ----------
        xi : array, shape (n, dimension)

        Returns
        -------
        dict of name -> array
            Every input, with the ``n`` samples along the first axis.

        Raises
        ------
        InputError
            If ``xi`` has another shape, or a derived input is not finite.

        Examples
        --------
        >>> import scipy.stats
        >>> sf.Inputs(share=scipy.stats.uniform()).realize([[0.0]])
        {'share': array([0.5])}
        """
        rows = input_rows(xi, self.dimension)
        if not len(rows):
            return self.sample(0)
        return self._finite(self._completed(self._from_columns(rows), len(rows)), None)

    def sample(self, n: int, *, seed: int | None = None, start: int = 0) -> FieldValues:
        """Realisations ``start ... start + n - 1``. Each depends only on the seed and its number.

        Parameters
        ----------
        n : int
            How many.
        seed : int, optional
            By default, a fresh one. The first field gets the draws that it would have alone.
        start : int
            The number of the first.

        Returns
        -------
        dict of name -> array
            Every input, with the ``n`` samples along the first axis.

        Raises
        ------
        InputError
            If a derived input is not finite, or an ``Ensemble`` holds too few members.

        Examples
        --------
        >>> import scipy.stats
        >>> sf.Inputs(rates=scipy.stats.norm([5, 7])).sample(3, seed=1)["rates"].shape
        (3, 2)
        """
        n, seed, start = sample_arguments(n, seed, start)
        if n == 0:  # Only a realisation tells the shape of a derived input.
            return {name: values[:0] for name, values in self.sample(1, seed=0).items()}
        step = max(_INPUTS_AT_ONCE // max(self._columns, 1), 1)
        first = self._draw(min(step, n), seed, start)
        if n <= step:
            return first
        nbytes = 2 * n * sum(values[0].nbytes for values in first.values())
        _checks.fits_in_memory(f"Drawing {n:,} realisations", nbytes, "Draw them in parts with start=.")
        parts = [
            first,
            *(self._draw(min(step, n - done), seed, start + done) for done in range(step, n, step)),
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in first}

    def pullback(self, xi: ArrayLike, weights: ArrayLike | Mapping[str, ArrayLike]) -> Array:
        """The gradient by ``xi`` of the sum, over names, of ``sum(weights[name] * realize(xi)[name])``.

        Derived inputs are differentiated numerically, to about nine digits.

        Parameters
        ----------
        xi : array, shape (n, dimension)
        weights : mapping of name -> array, or array
            For any of the inputs, weights in the shape of its realisations. A bare array is for ``"k"``.

        Returns
        -------
        array, shape (n, dimension)

        Raises
        ------
        InputError
            If a weighted input depends on a discrete distribution, on a function with jumps, or on a
            field without ``pullback``.

        Examples
        --------
        >>> import scipy.stats
        >>> inputs = sf.Inputs(x=scipy.stats.norm(3, 2), square=lambda x: x**2)
        >>> inputs.pullback([[0.0]], {"square": [1.0]}).round(6)
        array([[12.]])
        """
        rows = input_rows(xi, self.dimension)
        named = weights if isinstance(weights, Mapping) else {"k": weights}
        for name in named:
            _checks.choice("A name in weights", name, self._sources)
        if reason := self._why_no_pullback(named):
            raise InputError(f"These inputs have no pullback: {reason}.")
        values, pull = self._linearise(rows)
        return pull(
            {name: checked_weights(f"weights[{name!r}]", named[name], values[name]) for name in named}
        )

    def _draw(self, count: int, seed: int, start: int) -> dict[str, Array]:
        """The first random input has the seed itself, so a lone field is drawn as without ``Inputs``."""
        values = {}
        for index, (name, field) in enumerate(self._random.items()):
            if name not in self._slices:
                own = _streams.child_seed(seed, index, 0) if index else seed
                values[name] = _member(name, field, field.sample(count, seed=own, start=start), count)
        if next(iter(self._random), None) in values:
            seed = _streams.child_seed(seed, 0, 0)
        values |= self._from_columns(_streams.normals(seed, start, count, self._columns))
        return self._finite(self._completed(values, count), start)

    def _from_columns(self, xi: Array) -> dict[str, Array]:
        values = {}
        for name, columns in self._slices.items():
            field = self._random[name]
            draw = Quantiles.realize if isinstance(field, Quantiles) else realised
            values[name] = draw(field, np.array(xi[:, columns]))  # type: ignore[arg-type]
        return values

    def _completed(self, random: dict[str, Array], count: int) -> dict[str, Array]:
        """The random inputs, with the constants and the derived ones, in the order given."""
        values = dict(random)
        for name, source in self._sources.items():
            if isinstance(source, np.ndarray):
                values[name] = np.repeat(source[None], count, axis=0)
        for name, derived in self._derived.items():
            values[name] = derived.rows(values, count)
        return {name: values[name] for name in self._sources}

    def _finite(self, values: dict[str, Array], start: int | None) -> dict[str, Array]:
        for name in self._derived:
            good = np.isfinite(values[name]).reshape(len(values[name]), -1).all(axis=1)
            if not good.all():
                row = int(np.argmin(good))
                where = f"for row {row} of xi" if start is None else f"in sample {start + row}"
                raise InputError(f"The derived input {name!r} is not finite {where}.")
        return values

    @cached_property
    def _typical(self) -> dict[str, Array]:
        """Some realisations, and then some with the distributions far out, where few samples fall."""
        xi = _streams.normals(0, 0, _TYPICAL_SAMPLES, self._columns)
        near = self._completed(self._from_columns(xi), len(xi))
        parts = [near]
        for row, side in zip(xi[:2], (1, -1), strict=True):
            for name, columns in self._slices.items():
                if isinstance(self._random[name], Quantiles):
                    row[columns] = side * _TAIL
            # A user's function may hold only for the values that a study will meet.
            with suppress(Exception), np.errstate(all="ignore"):
                far = self._completed(self._from_columns(row[None]), 1)
                if all(np.isfinite(values).all() for values in far.values()):
                    parts += [far, {name: values[:1] for name, values in near.items()}]
        return {name: np.concatenate([part[name] for part in parts]) for name in near}

    @cached_property
    def _jumps(self) -> Callable[[str], bool]:
        return cache(lambda name: self._derived[name].jumps(self._typical, len(self._typical[name])))

    def _why_no_pullback(self, names: Iterable[str] | None) -> str | None:
        for name in self._random.keys() - self._slices.keys():
            return f"{name!r} has no dimension"
        needed = inputs_behind(self, self._sources if names is None else names)
        for name, field in self._random.items():
            if name in needed and (reason := why_no_pullback(field)):
                return reason if isinstance(field, Quantiles) else f"in {name!r}, {reason}"
        for name in self._derived:
            if name in needed and self._jumps(name):
                return f"the derived input {name!r} has jumps"
        return None

    def _linearise(self, xi: Array) -> Linearised:
        parts = {name: linearise(self._random[name], xi[:, own]) for name, own in self._slices.items()}
        with np.errstate(all="ignore"):
            values = self._completed({name: part.values for name, part in parts.items()}, len(xi))

        @cache
        def transposes(name: str, argument: str) -> list[Transpose]:
            with np.errstate(all="ignore"):
                return self._derived[name].transposes(values, argument, self._typical[argument])

        def pull(weights: Array | Mapping[str, Array]) -> Array:
            totals = dict(weights) if isinstance(weights, Mapping) else {"k": weights}
            for name, derived in reversed(self._derived.items()):
                for argument in derived.arguments:
                    if name in totals and inputs_behind(self, [argument]) & parts.keys():
                        pairs = zip(transposes(name, argument), totals[name], strict=True)
                        passed = np.array([transpose(row) for transpose, row in pairs])
                        totals[argument] = totals.get(argument, 0.0) + passed
            gradient = np.zeros_like(xi)
            for name in parts.keys() & totals.keys():
                gradient[:, self._slices[name]] = parts[name].pullback(totals[name])
            return gradient

        return Linearised(values, pull)

    def _averaged(self, pieces: Overlap) -> Inputs:
        sources, by_cell = averaged_sources(
            self._sources, self._off_mesh, pieces, lambda given: Inputs(**given).sample(1, seed=0)
        )
        result = Inputs(**sources)
        result._off_mesh = frozenset(sources.keys() - by_cell)
        return result

    def _sample_limit(self) -> int | None:
        return sample_limit(*self._random.values())

    def _drift(self) -> float:
        return drift(*self._random.values())

    def __repr__(self) -> str:
        parts = []
        for name, source in self._sources.items():
            if isinstance(source, np.ndarray):
                parts.append(f"{name}={f'array of shape {source.shape}' if source.ndim else source}")
            else:
                parts.append(f"{name}={source!r}")
        return f"Inputs({', '.join(parts)})"


def input_names(field: RandomField) -> tuple[str, ...] | None:
    """The names in a realisation of ``field``, or ``None`` if that is a bare array."""
    if isinstance(field, Inputs):
        return tuple(field._sources)
    values = ensemble_values(field) if isinstance(field, Ensemble) else None
    return tuple(values) if isinstance(values, Mapping) else None


def inputs_behind(field: RandomField, names: Iterable[str]) -> set[str]:
    """``names``, and every input from which one of them is derived, however indirectly."""
    found = set(names)
    derivations = derivations_of(field) if isinstance(field, Ensemble) else derived_arguments(field)
    if derivations is None:  # Any of the ensemble's inputs may be the source of another.
        return found.union(input_names(field) or ())
    for name, arguments in reversed(list(derivations.items())):
        if name in found:
            found.update(arguments)
    return found


def random_inputs(field: RandomField) -> dict[str, RandomField]:
    """The fields and distributions of an ``Inputs``. Any other field is the one input ``"k"``."""
    return dict(field._random) if isinstance(field, Inputs) else {"k": field}


def discrete_inputs(field: RandomField) -> dict[str, Quantiles]:
    """The discrete distributions of an ``Inputs``."""
    inputs = random_inputs(field)
    return {name: one for name, one in inputs.items() if isinstance(one, Quantiles) and one.discrete}


def uniform_columns(field: RandomField) -> list[int]:
    """The columns of ``xi`` that stand for a uniform or a log-uniform variable."""
    if not isinstance(field, Inputs):
        return []
    return [
        field.slices[name].start + int(entry)
        for name, one in random_inputs(field).items()
        if isinstance(one, Quantiles)
        for entry in np.flatnonzero(one.uniform_entries())
    ]


def completed(
    inputs: Inputs, random: Mapping[str, Array], count: int, start: int | None = None
) -> dict[str, Array]:
    """Values of the random inputs, with the constants and derived inputs. Messages count from ``start``."""
    return inputs._finite(inputs._completed(dict(random), count), start)


def derived_arguments(field: RandomField) -> dict[str, tuple[str, ...]]:
    """Each derived input, with the inputs that its function takes."""
    derived = field._derived if isinstance(field, Inputs) else {}
    return {name: one.arguments for name, one in derived.items()}


def field_mesh(name: str, field: RandomField) -> Mesh:
    """The mesh of a field from which another is built, and which must give one array."""
    if input_names(field) is not None:
        raise InputError(f"{name} must be one field, but is an {type(field).__name__} of several by name.")
    if not has_mesh(field):
        raise InputError(f"{name} must be a field on a mesh, but this {type(field).__name__} has none.")
    return field.mesh


def _check_is_one(name: str, value: Input) -> None:
    if isinstance(value, Inputs):
        raise InputError(f"The input {name!r} is itself an Inputs. List its members here instead.")
    names = input_names(value) if isinstance(value, Ensemble) else None
    if names is not None and name not in names:
        raise InputError(
            f"The ensemble given for {name!r} holds {list(names)}. Give it under one of those names."
        )


def _member(name: str, field: RandomField, drawn: ArrayLike | Mapping[str, Array], count: int) -> Array:
    """The values of one input, out of what its field drew."""
    if isinstance(field, Ensemble):
        return drawn[name] if isinstance(drawn, Mapping) else np.asarray(drawn)
    return checked_rows(field, drawn, count)  # type: ignore[arg-type]
