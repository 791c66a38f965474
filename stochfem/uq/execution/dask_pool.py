"""Running tasks on a Dask cluster. This module is imported only when a client is given."""

import secrets
import threading
import time
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from typing import Any

from distributed import KilledWorker, Reschedule, WorkerPlugin, get_worker

from stochfem.uq.execution.blas import single_threaded_blas
from stochfem.uq.execution.pools import ThreadPool, Work, pack, unpack

_RECOUNT_SECONDS = 1.0
_opening = threading.Lock()


class _Shared(WorkerPlugin):
    """A shared object. Unlike scattered data, a plugin also reaches workers that join or restart later."""

    def __init__(self, thing: Any) -> None:
        self.contents = pack(thing)
        self.thing: Any = None

    def open(self) -> Any:
        # Not in setup(): there, a failure would stop a joining worker instead of reaching the user.
        with _opening:
            if self.thing is None:
                self.thing = unpack(self.contents)
        return self.thing


class DaskPool(ThreadPool):
    """Dask repeats the tasks of a lost worker, and they give the same answers."""

    def __init__(self, client: Any, workers: int | None) -> None:
        super().__init__(client, workers or 1)
        self.fixed_width = workers is not None
        self.counted = -_RECOUNT_SECONDS

    def width(self) -> int:
        """A batch queue grants and withdraws workers while a study runs."""
        if not self.fixed_width and time.monotonic() - self.counted > _RECOUNT_SECONDS:
            self.workers = max(sum(self.executor.nthreads().values()), 1)
            self.counted = time.monotonic()
        return self.workers

    def share(self, thing: Any) -> str:
        name = f"stochfem-{secrets.token_hex(8)}"
        self.executor.register_plugin(_Shared(thing), name=name)
        self.cleanup.callback(self._withdraw, name)
        return name

    def submit(self, work: Work, task: Any, handles: Sequence[str]) -> Any:
        return self.executor.submit(_work_on_plugins, work, task, tuple(handles), pure=False)

    def collect(self, future: Any, work: Work, task: Any, handles: Sequence[str]) -> Any:
        try:
            return future.result()
        except KilledWorker as error:
            raise BrokenExecutor(str(error)) from error

    def _withdraw(self, name: str) -> None:
        if self.executor.status == "running":
            self.executor.unregister_worker_plugin(name)


def _work_on_plugins(work: Work, task: Any, names: Sequence[str]) -> Any:
    plugins = get_worker().plugins
    if not all(name in plugins for name in names):
        raise Reschedule  # Either the plugin is on its way, or the study has ended and cancelled this.
    things = [plugins[name].open() for name in names]
    with single_threaded_blas():
        return work(task, *things)
