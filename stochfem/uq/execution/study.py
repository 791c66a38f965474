"""The setting of a study, whichever driver runs it."""

from typing import Any

from stochfem import _checks, _streams
from stochfem._model import BatchModel, describe
from stochfem._protocols import RandomField
from stochfem.uq.execution import pools
from stochfem.uq.execution.arguments import Options, common_mesh
from stochfem.uq.execution.checkpoint import Checkpoint
from stochfem.uq.execution.worker import Shapes

# What a thread's eight-sample solve may need, so that many cores do not exhaust memory on a large mesh.
_THREAD_BYTES_PER_CELL = 2000


class Study:
    """A model, a field and a seed, with the workers and the checkpoint that serve them."""

    def __init__(self, model: Any, field: RandomField, seed: int | None, options: Options) -> None:
        self.mesh = common_mesh(model, field)
        self.model, self.field, self.options = model, field, options
        self.checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint)
        if seed is None and self.checkpoint:
            seed = self.checkpoint.stored_seed()
        self.seed = _streams.resolve_seed(seed)
        self.declared = dict(describe(model).locations) if isinstance(model, BatchModel) else {}

    def locations(self, shapes: Shapes) -> dict[str, str]:
        """Where quantities live: as the model says, or else by the length of their first axis."""
        if self.mesh is None:
            return {}
        by_length: Any = {(len(self.mesh.cells),): "cells", (len(self.mesh.points),): "points"}
        found = {name: self.declared.get(name, by_length.get(shape[:1])) for name, shape in shapes.items()}
        return {name: place for name, place in found.items() if place}

    def open_pool(self) -> pools.Pool:
        workers = self.options.workers
        if self.options.executor is not None:
            return pools.borrowed_pool(self.options.executor, workers)
        if not isinstance(self.model, BatchModel):
            return pools.own_processes(workers or 1)
        if workers is None:
            affordable = _checks.memory_limit() // (_THREAD_BYTES_PER_CELL * len(self.model.mesh.cells))
            workers = max(min(pools.cores(), affordable), 1)
        return pools.own_threads(workers)
