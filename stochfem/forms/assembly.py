"""From inputs to matrix and load: by tables where the forms are affine, or else by evaluating them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from stochfem._model import Values
from stochfem._types import Array
from stochfem.fem.input_map import Gradients
from stochfem.fem.linear_map import LinearMap
from stochfem.fem.samples import rows_of
from stochfem.forms.inputs import kind_of
from stochfem.forms.layout import EntryLayout
from stochfem.forms.probing import PROBE, FormSample, Kinds, Structure, names_read, probe_sample, zero_sample
from stochfem.forms.terms import Integral
from stochfem.solvers.blocks import empty_block
from stochfem.solvers.memory import within_budget

_STEP = 6e-6  # Relative. The cube root of round-off balances the two errors of a central difference.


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
