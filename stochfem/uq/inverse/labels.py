"""Pairing labelled measurements with what a model labels too: its wells, or a function's pandas output."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochfem._arrays import aligned
from stochfem._errors import warn
from stochfem._model import BatchModel
from stochfem._types import Array
from stochfem.uq.execution import Model, Quantities, Study


@dataclass(frozen=True)
class _InOrder:
    """A user's function, whose labelled output is put in the order of the measurements."""

    function: Callable[[Any], Any]
    tables: Mapping[str, Any]
    name: str
    """What an output is called that is no mapping."""

    def __call__(self, given: Any) -> Any:
        output = self.function(given)
        if isinstance(output, Mapping):
            return {name: self._ordered(name, value) for name, value in output.items()}
        return self._ordered(self.name, output)

    def _ordered(self, name: str, value: Any) -> Any:
        table: Any = self.tables.get(name)
        value = aligned(f"the model's {name!r}", value, table)
        if hasattr(value, "columns") and hasattr(table, "columns"):
            value = aligned(f"the model's {name!r}.T", value.T, table.T).T
        return value


def in_order_of(tables: Mapping[str, Any], model: Model, quantities: Quantities | None) -> tuple[Model, Any]:
    """The model and the quantities, made to report each name in the order of its table."""
    if tables and callable(model) and not isinstance(model, BatchModel):
        model = _InOrder(model, tables, "value")
    if isinstance(quantities, Mapping):
        quantities = {
            name: _InOrder(function, tables, name) if name in tables and callable(function) else function
            for name, function in quantities.items()
        }
    return model, quantities


def well_points(study: Study, table: Any) -> Array | None:
    """The point of each value's well, if the table is labelled by the names of the model's wells."""
    flow = getattr(study.model, "flow", study.model)
    numbers = {getattr(well, "name", None): number for number, well in enumerate(getattr(flow, "wells", ()))}
    if table is None or study.description.wells is None:
        return None
    for axis, labels in enumerate(table.axes):
        if set(labels) <= numbers.keys():
            wells = np.array([numbers[label] for label in labels])
            each = np.broadcast_to(wells[:, None] if axis < table.ndim - 1 else wells, table.shape)
            return study.description.wells[each[table.notna().to_numpy()]]
        if numbers.keys() & set(labels):
            unknown = next(label for label in labels if label not in numbers)
            warn(
                f"'well_heads' has the label {unknown!r}, which names no well, so values pair with wells by "
                "position. Correct the label, or say that position is meant with .to_numpy()."
            )
    return None
