"""What a flow problem gives for one coefficient."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, overload

from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import UnknownNameError
from stochfem._frozen import Frozen, read_only
from stochfem._types import Array, PathLike
from stochfem.flow.facet_fluxes import Network
from stochfem.flow.recovery import Fields
from stochfem.io.vtk.writing import write_vtk
from stochfem.mesh import Mesh, cells_holding

if TYPE_CHECKING:
    from stochfem.flow.darcy import Darcy


class Solution(Frozen):
    """Head, flux and boundary outflows, as made by ``Darcy.solve`` and ``Darcy.solve_many``."""

    mesh: Mesh
    head: Array
    """At ``mesh.points``; one value a cell for the mixed element."""
    flux: Array
    """``(cells, dim)``: the mean Darcy flux of each cell."""
    outflow: Mapping[str, float]
    """The net flow out through each boundary that has a condition."""

    def __init__(self, flow: Darcy, fields: Fields) -> None:
        self._flow, self._fields = flow, fields
        self.mesh, self.head, self.flux = flow.mesh, fields.head, fields.flux
        self.outflow = _Outflows(flow, fields.outflow)

    def head_at(self, points: ArrayLike) -> Array:
        """The head at ``(n, dim)`` points inside the mesh."""
        points = _checks.points("points", points, self.mesh.dim)
        return self._flow._recovery.head_at(self._fields, points, cells_holding(self.mesh, "points", points))

    def write(self, path: PathLike) -> None:
        """Write ``head`` and ``flux`` for ParaView."""
        data: dict[str, dict[str, Array]] = {"points": {}, "cells": {}}
        for name, place in self._flow._describe().locations.items():
            data[place][name] = getattr(self, name)
        write_vtk(path, self.mesh, point_data=data["points"], cell_data=data["cells"])

    @property
    def _conservative(self) -> bool:
        return self._flow.element == "mixed"

    @property
    def _network(self) -> Network:
        return self._flow._network

    def _facet_flows(self) -> Array:
        return self._network.facet_flows(self._fields.cell_flux)

    def __repr__(self) -> str:
        return f"Solution(head from {self.head.min():.6g} to {self.head.max():.6g}, outflow={self.outflow})"


class _Outflows(Mapping[str, float]):
    """Lists the boundaries with a condition. A wholly closed one is not listed, and reads as zero."""

    def __init__(self, flow: Darcy, values: Array) -> None:
        self._flow, self._values = flow, dict(zip(flow._conditions.names, values.tolist(), strict=True))

    def __getitem__(self, name: str) -> float:
        if name in self._values:
            return self._values[name]
        if self._flow._is_closed(name):
            return 0.0
        raise UnknownNameError(
            f"There is no outflow for {name!r}.{_checks.suggestion(name, self)} "
            f"The boundaries with a condition are: {', '.join(self) or 'none'}."
        )

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return "{" + ", ".join(f"{name!r}: {value:.6g}" for name, value in self._values.items()) + "}"


class Solutions(Sequence[Solution]):
    """The solutions of an ensemble, as views of a few large arrays."""

    def __init__(self, flow: Darcy, fields: Fields) -> None:
        self._flow, self._fields = flow, Fields(*map(read_only, fields))

    @overload
    def __getitem__(self, index: int) -> Solution: ...
    @overload
    def __getitem__(self, index: slice) -> Solutions: ...
    def __getitem__(self, index: Any) -> Solution | Solutions:
        index = index if isinstance(index, slice) else range(len(self))[index]
        fields = Fields(*(array[index] for array in self._fields))
        return (Solutions if isinstance(index, slice) else Solution)(self._flow, fields)

    def __len__(self) -> int:
        return len(self._fields.head)

    def __repr__(self) -> str:
        return f"<{len(self):,} solutions of {self._flow}>"
