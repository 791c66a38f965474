"""All the measurements of a study: their residuals, what they ask of the model, and their stored form."""

from __future__ import annotations

import reprlib
from collections.abc import Sequence

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.mesh import Mesh, cells_holding
from stochfem.uq.execution import Study
from stochfem.uq.inverse import labels, tables
from stochfem.uq.inverse.observed import Observed, correlation_of
from stochfem.uq.inverse.requests import Request, is_own
from stochfem.uq.storage import State

_SAME_TIME = 1e-6  # Relative. It allows for single precision.


class Data:
    """All the measurements of a study, end to end, and the map ``W`` that makes their errors N(0, I)."""

    def __init__(self, data: Observed | Sequence[Observed]) -> None:
        parts = [data] if isinstance(data, Observed) else data
        if not (isinstance(parts, Sequence) and parts and all(isinstance(one, Observed) for one in parts)):
            raise InputError(f"data must be an Observed or a list of them, got {reprlib.repr(data)}.")
        self.parts = tuple(parts)
        self.sizes = [len(part.values) for part in parts]
        self.values = np.concatenate([part.values for part in parts])
        self.std = np.concatenate([part.std for part in parts])
        ends = np.cumsum(self.sizes).tolist()
        self.columns = [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]
        self.factors = []
        for part, columns in zip(parts, self.columns, strict=True):
            if part.covariance is not None:
                factor = np.linalg.cholesky(correlation_of(part.covariance))
                self.factors.append((columns, factor, np.linalg.inv(factor)))

    def __len__(self) -> int:
        return len(self.values)

    def requests(self, study: Study) -> list[Request]:
        """What the model must report."""
        return [_request(part, study) for part in self.parts]

    def labelled(self) -> dict[str, object]:
        """The pandas object of each quantity that has one and no points, and is measured only once."""
        names = [name for part in self.parts for name in part._names]
        own = {name: part._table for part in self.parts for name in part._names if names.count(name) == 1}
        return {name: table for name, table in own.items() if table is not None}

    def has_square_table(self) -> bool:
        """Whether some values would have had the right shape even if they were transposed."""
        return any(len(part._shape) == 2 and part._shape[0] == part._shape[1] > 1 for part in self.parts)

    def state(self) -> State:
        """What :meth:`restored` reads."""
        return {str(number): _state(part) for number, part in enumerate(self.parts)}

    @classmethod
    def restored(cls, state: State) -> Data:
        return cls([_restored(state[str(number)]) for number in range(len(state))])

    def residuals(self, simulated: Array) -> Array:
        """``W (simulated - values)``, row by row."""
        scaled = (simulated - self.values) / self.std
        for columns, _, inverse in self.factors:
            scaled[:, columns] = scaled[:, columns] @ inverse.T
        return scaled

    def weights(self, by_residual: Array) -> Array:
        """``W'`` times each row: weights of the residuals as weights of the simulated values."""
        weights = np.array(by_residual)
        for columns, _, inverse in self.factors:
            weights[:, columns] = weights[:, columns] @ inverse
        return weights / self.std

    def simulated(self, residuals: Array) -> Array:
        """The inverse of :meth:`residuals`."""
        scaled = np.array(residuals)
        for columns, factor, _ in self.factors:
            scaled[:, columns] = scaled[:, columns] @ factor.T
        return self.values + self.std * scaled

    def label(self, column: int) -> str:
        """One datum, for a message."""
        number = next(number for number, columns in enumerate(self.columns) if column < columns.stop)
        index = column - self.columns[number].start
        return f"value {index} of {self.parts[number].quantity!r} in data[{number}]"


def _state(part: Observed) -> State:
    values: Array = part.values
    if part.at is not None and part.at.ndim and len(values) > len(part.at) and not len(values) % len(part.at):
        values = values.reshape(len(part.at), -1)  # A vector at each point.
    terms = {str(number): name for number, name in enumerate(part._names)} if len(part._names) > 1 else None
    errors = {"std": part.std} if part.covariance is None else {"covariance": part.covariance}
    where = {"at": part.at, "times": part.times}
    return {"quantity": part.quantity, "terms": terms, "values": values} | where | errors


def _restored(state: State) -> Observed:
    arguments = dict(state)
    if terms := arguments.pop("terms", None):
        arguments["quantity"] = list(terms.values())
    if "times" in state:  # A series is stored with a row for each coordinate of its point, but is no table.
        arguments["values"] = state["values"].ravel()
    return Observed(**arguments)


def _request(part: Observed, study: Study) -> Request:
    times = study.description.times if all(is_own(study, name) for name in part._names) else None
    wells = labels.well_points(study, part._table) if part.quantity == "well_heads" else None
    if part.times is None and part.at is None and times is not None:
        _check_index(part, times)
        if wells is not None and part._shape[0] == len(times):
            return Request(part._names, wells, np.repeat(times, len(wells) // len(times)), part._shape)
    return Request(
        part._names, _points(part, study.mesh) if wells is None else wells, part.times, part._shape
    )


def _check_index(part: Observed, times: Array) -> None:
    index = tables.time_index(part._table)
    if index is None or len(index) != len(times):
        return
    if index.dtype.kind in "iuf" and not np.allclose(index, times, rtol=_SAME_TIME, atol=0):
        warn(
            f"The values of {part.quantity!r} are paired with the model's times, in order, but their index "
            "holds other numbers. If those are the times, give times=values.index. If not, give "
            "values.to_numpy()."
        )


def _points(part: Observed, mesh: Mesh | None) -> Array | None:
    if part.at is None or mesh is None:
        return part.at
    # Beside a table with as many columns as coordinates, one bare point was repeated like points in 1D.
    is_bare = mesh.dim > 1 and part.at.ndim == 1 and part._shape[1:] == (mesh.dim,) and part.times is not None
    points = _checks.points("at", part.at[: mesh.dim] if is_bare else part.at, mesh.dim)
    count = len(part.values)
    cells_holding(mesh, "at", points)
    if len(points) == 1 and part.times is not None:
        return np.repeat(points, count, axis=0)
    return points
