"""From inputs to matrix and load: by tables where the forms are affine, or else by evaluating them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from stochfem._model import Values
from stochfem._types import Array
from stochfem.fem.input_map import Gradients
from stochfem.fem.linear_map import LinearMap
from stochfem.forms.layout import Layout
from stochfem.forms.probing import (
    PROBE,
    Kinds,
    Sample,
    is_symmetric_at,
    names_read,
    probe_sample,
    structure_of,
    zero_sample,
)
from stochfem.forms.terms import Term
from stochfem.solvers.blocks import empty_block
from stochfem.solvers.memory import within_budget


class Assembly:
    """A problem's terms, for inputs of given kinds. Making one probes the forms, but tabulates nothing."""

    def __init__(self, terms: Sequence[Term], layout: Layout, kinds: Kinds, typical: Sample) -> None:
        self._terms = terms
        self._layout = layout
        self._kinds = kinds
        self._structures = [
            structure_of(term, {name: kinds[name] for name in sorted(names_read(term, typical))}, typical)
            for term in terms
        ]
        self._obstacle: str | None = None
        self.symmetric = all(structure.symmetric for structure in self._structures)
        self.tabulated = all(structure.affine for structure in self._structures)
        nbytes = 0
        for term, structure in zip(terms, self._structures, strict=True):
            components = sum(map(len, structure.components.values()))
            nbytes += 8 * len(term.cells) * len(term.pairs(self.symmetric)[0]) * components
            if not structure.affine:
                self._obstacle = f"{term.title} is not affine in {' and '.join(structure.components)}"
        if self.tabulated and not within_budget(nbytes):
            self.tabulated = False
            self._obstacle = f"The tables of the forms would take {nbytes / 1e9:.1f} GB of memory"

    def obstacle(self, typical: Sample) -> str | None:
        """Why samples like this one must be solved one at a time, if the forms show that."""
        if not self.tabulated:
            return self._obstacle
        for term, structure in zip(self._terms, self._structures, strict=True):
            if not (structure.symmetric or is_symmetric_at(term, typical)):
                return f"{term.title} is not symmetric"
        return None

    @cached_property
    def _targets(self) -> list[tuple[Array, Array]]:
        return [self._layout.targets(term, self.symmetric) for term in self._terms]

    def _summed(self, targets: Array, local: Array) -> Array:
        return np.bincount(targets.ravel(), local.ravel(), self._layout.rows(self.symmetric))

    @cached_property
    def tables(self) -> tuple[Array, list[tuple[str, LinearMap]]]:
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
        if self.tabulated:
            constant, maps = self.tables
            result[:] = constant[:, None]
            for name, linear_map in maps:
                linear_map.add(self._kinds[name].by_component(inputs[name]), result)
            return result
        for column in range(samples):
            sample = {name: inputs[name][column, ...] for name in self._kinds}
            result[:, column] = sum(
                self._summed(targets, sign * term.entries(sample, self.symmetric))
                for term, (targets, sign) in zip(self._terms, self._targets, strict=True)
            )
        return result

    def pullback(self, inputs: Values, by_entries: Array) -> Gradients:
        """A gradient by the entries as gradients by the inputs. That by a symmetric tensor is symmetric."""
        gradients = {name: np.zeros(inputs[name].shape) for name in self._kinds}
        for name, linear_map in self.tables[1]:
            linear_map.add_transposed(by_entries, self._kinds[name].by_component(gradients[name]))
        for name, kind in self._kinds.items():
            if kind.symmetric:
                flat = kind.by_component(gradients[name])
                flat[:] = (flat + flat[..., kind.mirror]) / 2
        return gradients
