"""Running tasks on a Dask cluster. This module is imported only when a client is given."""

import secrets
import threading
import time
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from typing import Any

from distributed import Client, KilledWorker, Reschedule, WorkerPlugin, get_worker

from stochfem.uq.execution.pools import ProcessPool, Unpacked, Work, pack, work_on

_RECOUNT_SECONDS = 1.0  # Counting the workers is a round trip to the scheduler.
_ATTEMPTS = 5  # At sharing, each of which a dying worker may break.
_SECONDS_TO_NOTICE = 0.5  # For the scheduler to forget a dead worker.

_opening = threading.Lock()


class _SharedPlugin(WorkerPlugin):
    """A shared object. Unlike scattered data, a plugin also reaches workers that join or restart later."""

    def __init__(self, contents: bytes) -> None:
        self.contents = contents
        self.copy: Unpacked | None = None

    def open(self) -> Unpacked:
        # Not in setup(): there, a failure would stop a joining worker instead of reaching the user.
        with _opening:
            if self.copy is None:
                self.copy = Unpacked(self.contents)
                self.contents = b""
        return self.copy


class DaskPool(ProcessPool):
    """Dask repeats the tasks of a lost worker, and they give the same answers."""

    wants_long_tasks = True

    def __init__(self, client: Client, workers: int | None) -> None:
        super().__init__(client, workers or 1)
        self.client = client
        self.fixed_width = workers is not None
        self.counted = -_RECOUNT_SECONDS

    def width(self) -> int:
        """A batch queue grants and withdraws workers while a study runs."""
        if not self.fixed_width and time.monotonic() - self.counted > _RECOUNT_SECONDS:
            self.workers = max(sum(self.client.nthreads().values()), 1)
            self.counted = time.monotonic()
        return self.workers

    def share(self, thing: object) -> str:
        name = f"stochfem-{secrets.token_hex(8)}"
        plugin = _SharedPlugin(pack(thing))
        self.cleanup.callback(self._withdraw, name)  # The scheduler keeps a plugin even if sending it fails.
        for _ in range(_ATTEMPTS - 1):
            with suppress(OSError):
                self.client.register_plugin(plugin, name=name)
                return name
            time.sleep(_SECONDS_TO_NOTICE)
        self.client.register_plugin(plugin, name=name)
        return name

    def submit(self, work: Work, task: object, handles: Sequence[Any]) -> Future[Any]:
        # In a box, since Dask would search a list or a tuple for futures, item by item.
        return self.client.submit(_work_on_plugins, work, _Box(task), tuple(handles), pure=False)

    def collect(self, future: Future[Any], work: Work, task: object, handles: Sequence[Any]) -> object:
        try:
            return super().collect(future, work, task, handles)
        except KilledWorker as error:
            raise BrokenExecutor(str(error)) from error

    def _withdraw(self, name: str) -> None:
        """The scheduler forgets the plugin and tells every worker. One that cannot answer holds nothing."""
        if self.client.status == "running":
            with suppress(Exception):
                self.client.unregister_worker_plugin(name)


class _Box:
    def __init__(self, task: object) -> None:
        self.task = task


def _work_on_plugins(work: Work, box: _Box, names: Sequence[str]) -> object:
    plugins = get_worker().plugins
    if not all(name in plugins for name in names):
        raise Reschedule  # Either the plugin is on its way, or the study has ended and cancelled this.
    return work_on(work, box.task, [plugins[name].open() for name in names])
