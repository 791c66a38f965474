"""The checked setting of a study, whichever driver runs it."""

import inspect
import math
import os
import random
import reprlib
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np

from stochfem import _checks, _streams
from stochfem._errors import InputError, warn
from stochfem._model import BatchModel, Description, describe, with_thiem_bores
from stochfem._protocols import RandomField, drift
from stochfem._types import Array, PathLike
from stochfem.fields.inputs import derived_arguments, discrete_inputs, input_names, inputs_behind
from stochfem.mesh import Mesh, same_mesh
from stochfem.solvers.blocks import LANES
from stochfem.uq.execution import pools
from stochfem.uq.execution.batches import growing_batches
from stochfem.uq.execution.checkpoint import Checkpoint, agree, mesh_digest
from stochfem.uq.execution.evaluator import (
    Evaluator,
    Model,
    Quantities,
    Realisations,
    SampleInputs,
    draw,
    named,
    realize,
)
from stochfem.uq.execution.outputs import Failure
from stochfem.uq.layout import Layout, Shapes, layout_of
from stochfem.uq.storage import State
from stochfem.uq.tolerance import LONGEST_SHORT, entry_text

_THREAD_BYTES_PER_CELL = 2000  # What a thread's solve of eight samples may need.
_THREAD_BYTES_PER_VALUE = 200  # Of a reported field: eight samples in hand, and two batches on their way.
_PRINTED_INPUTS = 100  # More would bury a message.
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class Study:
    """A model, a field and a seed, with the options that all drivers share."""

    def __init__(
        self,
        model: Model,
        field: RandomField,
        seed: int | None = None,
        quantities: Quantities | None = None,
        workers: int | None = None,
        executor: pools.ExecutorLike | None = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> None:
        if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
            _refuse("executor", "be a concurrent.futures executor or a Dask client", executor)
        if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
            _refuse("checkpoint", "be the path of a file", checkpoint)
        if progress not in (None, True, False):
            _refuse("progress", "be True, False or None", progress)
        self.quantities = _checked_quantities(quantities)
        self.workers = None if workers is None else _checks.integer("workers", workers)
        self.executor = executor
        self.progress = progress
        self.mesh = _common_mesh(model, field)
        self.model = model
        self.field = field
        self.batched = isinstance(model, BatchModel)
        self.description = describe(model) if isinstance(model, BatchModel) else Description(frozenset(), {})
        self.checkpoint = Checkpoint(checkpoint)
        self.seed = _streams.resolve_seed(self.checkpoint.stored_seed() if seed is None else seed)
        self.match_bores(self.checkpoint)

    def match_bores(self, checkpoint: Checkpoint) -> None:
        """Go on with the heads in bores that the checkpoint began with."""
        if isinstance(self.model, BatchModel) and self.description.has_cones and checkpoint.has_thiem_bores():
            self.model = with_thiem_bores(self.model)
            warn(
                f"The checkpoint {os.fspath(checkpoint.path or '')!r} was begun when the head in a bore "
                "ignored leakage and storage within its cell. A study is of one model, so it goes on with "
                "those heads. For the right ones, give another path."
            )

    def evaluator(
        self,
        typical: Array | int = 0,
        *,
        design: SampleInputs | None = None,
        skip: bool = False,
        infinite: bool = False,
    ) -> Evaluator:
        """The model as a function of sample numbers.

        Its solver is tuned to ``typical``: inputs ``(1, dimension)``, or a sample of the field's stream.
        """
        if isinstance(typical, np.ndarray):
            realisation = realize(self.field, typical)
        else:
            realisation = draw(self.field, range(typical, typical + 1), self.seed)
        _refuse_missing(self.description.inputs, realisation)
        if not self.adds_quantities():  # Or else only running them shows what they read.
            warn_of_unused(self.unused_inputs(named(realisation)))
        return Evaluator(
            self.model, self.field, self.quantities, self.seed, realisation, design, skip, infinite
        )

    def adds_quantities(self) -> bool:
        """Whether ``quantities`` holds any function."""
        return any(function is not None for function in self.quantities.values())

    def unused_inputs(self, names: Collection[str], also_read: Collection[str] = ()) -> list[str]:
        """Those that the model does not need. What a function reads cannot be known."""
        used = inputs_behind(self.field, self.description.inputs.union(self.description.optional, also_read))
        return [name for name in names if self.batched and name not in used]

    def field_values(self) -> int:
        """How many values one sample of the model's fields holds, before it is solved. It may be more."""
        if self.mesh is None:
            return 0
        rows = {"points": len(self.mesh.points), "cells": len(self.mesh.cells)}
        sizes = [
            rows[location] * (self.mesh.dim if name == "flux" else 1)
            for name, location in self.description.locations.items()
            if name not in self.quantities
        ]
        return sum(sizes) * (1 if self.description.times is None else len(self.description.times))

    def make_room(self, bytes_per_value: int) -> None:
        """Refuse a study whose fields' statistics would not fit in memory.

        A model with times that was given ``quantities`` keeps those alone instead, with a warning.
        """
        needed = self.field_values() * (bytes_per_value + _THREAD_BYTES_PER_VALUE)
        times = self.description.times
        fields = {name: None for name in self.description.locations if name not in self.quantities}
        what = f"Keeping statistics of {' and '.join(fields)}"
        what += "" if times is None else f" at {len(times):,} times"
        example = "s.u_at(points)" if "u" in fields else "s.head_at(points)"
        left_out = ", ".join(f"{name!r}: None" for name in fields)
        remedy = (
            f"{'Leave' if times is None else 'Ask for fewer times, or leave'} out fields and keep what you "
            f"need, as in quantities={{{left_out}, 'well': lambda s: {example}}}."
        )
        try:
            _checks.fits_in_memory(what, needed, remedy)
        except InputError as error:
            if times is None or not self.adds_quantities():
                raise
            warn(
                f"{str(error).removesuffix(remedy)}They are left out. To say so, add {fields} to quantities."
            )
            self.quantities = {**self.quantities, **fields}

    def batches(
        self, start: int, stop: int, values_per_sample: int, *, total: int = 0, checked: bool = False
    ) -> Iterator[range]:
        """Samples ``start ... stop - 1``, in batches that suit the model and not the workers."""
        return growing_batches(
            range(start, stop),
            values_per_sample,
            least=LANES if self.batched else 1,
            python=self.adds_quantities() or not self.batched,
            total=total or stop,
            checked=checked,
        )

    def pool(self) -> pools.Pool:
        """The user's executor, or else threads for a model of ours and processes for a function."""
        distributed = sys.modules.get("distributed")
        if distributed is not None and isinstance(self.executor, distributed.Client):
            from stochfem.uq.execution.dask_pool import DaskPool

            return DaskPool(self.executor, self.workers)
        if self.executor is not None:
            return pools.borrowed(self.executor, self.workers)
        if not isinstance(self.model, BatchModel):
            return pools.own_processes(self.workers or 1)
        needed = (
            _THREAD_BYTES_PER_CELL * len(self.model.mesh.cells)
            + _THREAD_BYTES_PER_VALUE * self.field_values()
        )
        affordable = _checks.memory_limit() // needed  # Many cores must not fill the memory.
        return pools.own_threads(self.workers or max(min(pools.cores(), affordable), 1))

    def identify(self, settings: State, evidence: State) -> None:
        """Tell the checkpoint which study this is, so that it refuses a file of another."""
        first = draw(self.field, range(1), self.seed)
        settings = settings | {"mesh": mesh_digest(self.mesh), "seed": str(self.seed)}
        # Two discrete distributions often agree in one realisation.
        laws = {
            f"distribution of {name}": law.fingerprint() for name, law in discrete_inputs(self.field).items()
        }
        arrays = {name: np.asarray(values[0]) for name, values in named(first).items()}
        realisation = arrays if isinstance(first, Mapping) else arrays["k"]
        self.checkpoint.identify(settings, realisation, evidence | laws, drift(self.field))

    def warn_of_own_generator(self) -> None:
        """Notice the plain cases of a random generator of which each worker process would get a copy."""
        if any(map(_names_generator, [self.model, *self.quantities.values()])) or self._has_noisy_input():
            warn(
                "The model or the field draws from its own random generator. Each worker has a copy, so "
                "they may repeat the same random numbers, which makes the statistics wrong. Make the noise "
                "an input, as in Inputs(k=field, noise=scipy.stats.norm()), or use workers=1, "
                "with no executor."
            )

    def _has_noisy_input(self) -> bool:
        """Whether a derived input differs between two draws of one sample."""
        with suppress(Exception):  # The study reports or skips that sample when it comes to it.
            if derived_arguments(self.field):
                return not agree(draw(self.field, range(1), self.seed), draw(self.field, range(1), self.seed))
        return False

    def unseen_event(self, name: str, is_zero: Array, is_integer: bool) -> str | None:
        """The first value that ``is_zero`` in all samples so far, but is surely meant to be other in some."""
        if is_integer and is_zero.any():
            return entry_text(name, is_zero.shape, int(is_zero.argmax())) if not is_zero.all() else repr(name)
        is_meant = name in self.quantities or name in self.description.intermittent
        return repr(name) if is_meant and is_zero.all() else None

    def layout(self, shapes: Shapes) -> Layout:
        """Where and when quantities of these shapes live."""
        return layout_of(self.description, self.quantities, (self.mesh, shapes))

    def fields(self, shapes: Shapes) -> set[str]:
        """The quantities that a tolerance does not hold value by value, while any other varies.

        They are the model's own fields, and long arrays on the mesh or in a function's output.
        The heads of a hundred wells are none.
        """
        layout = self.layout(shapes)

        def is_field(name: str) -> bool:
            is_added = name in self.quantities
            if self.batched and not is_added:
                return name in layout.locations
            at_one_time = shapes[name][1:] if name in layout.timed else shapes[name]
            is_long = math.prod(at_one_time) > LONGEST_SHORT
            return is_long and (name in layout.locations or not is_added)

        return set(filter(is_field, shapes))

    def recipe(self, sample: int, xi: Array | None) -> str:
        """How a user draws a sample again."""
        row = "[0]" if input_names(self.field) is None else ""
        if xi is None:
            return f"field.sample(1, seed={self.seed}, start={sample}){row}"
        if xi.size <= _PRINTED_INPUTS:
            return f"field.realize(np.array({xi.tolist()})){row}"
        return f"field.realize(error.xi){row}, where error is this exception (seed={self.seed})"

    def error(
        self, failure: Failure, xi: Array | None = None, remark: str = "", *, remedy: str = ""
    ) -> Exception:
        """The exception that names a failed sample, with its inputs ``xi`` unless it is from the stream."""
        error = failure.error(
            f"The model failed on sample {failure.sample}: {failure.reason.rstrip('.')}.{remedy} "
            f"Its input is {self.recipe(failure.sample, xi)}.{remark}"
        )
        vars(error).update(sample=failure.sample, xi=xi)
        return error


def _names_generator(function: Any) -> bool:
    """Whether a function reads a random generator from its closure or its global variables."""
    try:
        variables = inspect.getclosurevars(function)
    except (TypeError, ValueError):  # It is no plain function, or a variable is not yet set.
        return False
    values = [*variables.nonlocals.values(), *variables.globals.values()]
    return any(isinstance(each, _GENERATORS) and not isinstance(each, random.SystemRandom) for each in values)


def _refuse(name: str, wanted: str, value: object) -> NoReturn:
    raise InputError(f"{name} must {wanted}, got {reprlib.repr(value)}.")


def _checked_quantities(quantities: Quantities | None) -> Quantities:
    if quantities is None:
        return {}
    if not isinstance(quantities, Mapping) or not all(
        isinstance(name, str) and (function is None or callable(function))
        for name, function in quantities.items()
    ):
        _refuse("quantities", "map names to functions of the model's output", quantities)
    return dict(quantities)


def _common_mesh(model: Model, field: RandomField) -> Mesh | None:
    """The mesh of a study, after checking that the model and the field go together."""
    if isinstance(model, RandomField):
        raise InputError(f"model is a field, {type(model).__name__}. The model comes first, then the field.")
    if not isinstance(model, BatchModel) and not callable(model):
        _refuse("model", "be a Darcy or a function of one realisation, a Transient or a LinearProblem", model)
    if not isinstance(field, RandomField):
        _refuse("field", "be a random field, such as a LogNormal, Inputs or your own RandomField", field)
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


def _refuse_missing(needed: Collection[str], realisation: Realisations) -> None:
    """Refuse a study in which the model needs an input that the field does not give."""
    given = named(realisation)
    missing = sorted(set(needed).difference(given))
    for name in missing:
        if isinstance(realisation, Mapping):
            spare = [other for other in given if other not in needed]
            remedy = f"{_checks.suggestion(name, spare)} The inputs are: {', '.join(given)}."
        else:
            remedy = f" Give Inputs(k=field, {'=..., '.join(missing)}=...) in place of the field."
        raise InputError(f"The model needs the input {name!r}, which is not given.{remedy}")


def warn_of_unused(names: Sequence[str]) -> None:
    if names:
        inputs, them = ("inputs", "them") if len(names) > 1 else ("input", "it")
        warn(
            f"Nothing uses the {inputs} {', '.join(map(repr, names))}, so the results do not depend on "
            f"{them}. Leave {them} out, or put Parameter({names[0]!r}) in the model; a form reads "
            f"w.{names[0]}."
        )
