"""Checks of the arguments that both drivers take."""

import os
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._model import BatchModel
from stochfem._protocols import RandomField
from stochfem._types import PathLike
from stochfem.mesh import Mesh, same_mesh
from stochfem.uq.execution.worker import Quantities


@dataclass(frozen=True)
class Options:
    """What to report beyond the model's own quantities, and how to run."""

    quantities: Quantities | None
    workers: int | None
    executor: Any
    checkpoint: PathLike | None
    progress: bool | None

    def __post_init__(self) -> None:
        quantities = {} if self.quantities is None else self.quantities
        if not isinstance(quantities, Mapping) or not all(
            isinstance(name, str) and callable(function) for name, function in quantities.items()
        ):
            _refuse("quantities", "map names to functions of the model's output", quantities)
        if self.workers is not None:
            _checks.integer("workers", self.workers)
        if self.executor is not None and (
            isinstance(self.executor, type) or not callable(getattr(self.executor, "submit", None))
        ):
            _refuse("executor", "be a concurrent.futures executor or a Dask client", self.executor)
        if self.checkpoint is not None and not isinstance(self.checkpoint, str | os.PathLike):
            _refuse("checkpoint", "be the path of a file", self.checkpoint)
        if self.progress not in (None, True, False):
            _refuse("progress", "be True, False or None", self.progress)


def _refuse(name: str, wanted: str, value: Any) -> None:
    raise InputError(f"{name} must {wanted}, got {reprlib.repr(value)}.")


def common_mesh(model: Any, field: Any) -> Mesh | None:
    """The mesh of a study, after checking that the model and the field go together."""
    if isinstance(model, RandomField):
        raise InputError(f"model is a field, {type(model).__name__}. The model comes first, then the field.")
    if not isinstance(model, BatchModel) and not callable(model):
        _refuse("model", "be a Darcy or a function of one realisation", model)
    if not isinstance(field, RandomField):
        _refuse("field", "be a random field, such as a LogNormal or your own subclass of RandomField", field)
    if not hasattr(field, "mesh"):
        raise InputError(f"{type(field).__name__} has no mesh. A provider sets mesh and dimension.")
    mesh = field.mesh if isinstance(field.mesh, Mesh) else None
    if not isinstance(model, BatchModel):
        return mesh
    if mesh is not None and not same_mesh(mesh, model.mesh):
        raise InputError(
            f"The model and the field are on different meshes, of {len(model.mesh.cells):,} and "
            f"{len(mesh.cells):,} cells. Build both on the same mesh."
        )
    return model.mesh


def input_count(field: RandomField, method: str) -> int:
    """The number of inputs of a field, for a method that chooses their values itself."""
    dimension = getattr(field, "dimension", None)
    if dimension is None:
        raise InputError(
            f"{method} needs a field that is a function of a fixed number of inputs, but "
            f"{type(field).__name__} has no dimension. Use monte_carlo with sampler='random'."
        )
    return _checks.integer("The field's dimension", dimension)
