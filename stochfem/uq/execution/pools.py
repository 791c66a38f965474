"""Where tasks run: in this thread, on threads, in processes, or on the user's executor.

Large objects are shared once with each worker. A task then carries only their handles.
"""

import multiprocessing
import os
import threading
import time
from collections import deque
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, Protocol, Self

from stochfem._errors import SolverError
from stochfem.uq.execution import parcels
from stochfem.uq.execution.blas import single_threaded_blas
from stochfem.uq.execution.parcels import Work

_IN_FLIGHT = 2  # Tasks a worker: they keep it busy while an answer travels, and bound the answers in memory.


class ExecutorLike(Protocol):
    """A ``concurrent.futures`` executor or a Dask client."""

    def submit(self, function: Work, /, *arguments: Any, **options: Any) -> Future[Any]: ...


class WorkerDied(SolverError):
    """A worker's process ended in the middle of a task."""


class Pool:
    """Runs tasks one after another in the calling thread. Subclasses run them elsewhere.

    It is a context, which releases the workers and what was shared.
    """

    wants_long_tasks = False
    """Whether the workers may be so many that the calling process cannot take each batch."""

    def __init__(self) -> None:
        self.cleanup = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.cleanup.close()

    def width(self) -> int:
        """How many tasks can run at once."""
        return 1

    def share(self, thing: object) -> object:
        """A handle by which the workers find ``thing``."""
        return thing

    def map(self, work: Work, tasks: Iterable[object], *handles: object) -> Generator[Any, None, None]:
        """``work(*shared things, task)`` for each task, in order."""
        for task in tasks:
            yield work(*handles, task)


class ThreadPool(Pool):
    """Keeps a few tasks in flight on an executor whose workers see this process's objects."""

    def __init__(self, executor: ExecutorLike, workers: int) -> None:
        super().__init__()
        self.executor = executor
        self.workers = workers

    def width(self) -> int:
        return self.workers

    def map(self, work: Work, tasks: Iterable[object], *handles: object) -> Generator[Any, None, None]:
        flying: deque[tuple[object, Future[Any]]] = deque()

        def oldest() -> object:
            task, future = flying[0]
            answer = self.collect(future, work, task, handles)
            flying.popleft()
            return answer

        try:
            for task in tasks:
                flying.append((task, self.submit(work, task, handles)))
                while len(flying) >= _IN_FLIGHT * self.width():
                    yield oldest()
            while flying:
                yield oldest()
        except BrokenExecutor as error:
            raise WorkerDied(
                "A worker died. The model may have crashed or run out of memory: "
                "try workers=1, with no executor."
            ) from error
        finally:
            for _, future in flying:
                future.cancel()

    def submit(self, work: Work, task: object, handles: Sequence[Any]) -> Future[Any]:
        return self.executor.submit(work, *handles, task)

    def collect(self, future: Future[Any], work: Work, task: object, handles: Sequence[Any]) -> object:
        return future.result()


class ProcessPool(ThreadPool):
    """Any ``concurrent.futures`` executor. It cannot address a worker, so workers fetch what they lack."""

    def share(self, thing: object) -> object:
        return self.cleanup.enter_context(parcels.posted(parcels.pack(thing)))

    def submit(self, work: Work, task: object, handles: Sequence[Any]) -> Future[Any]:
        return self.executor.submit(parcels.work_on_parcels, work, task, handles)

    def collect(self, future: Future[Any], work: Work, task: object, handles: Sequence[Any]) -> object:
        try:
            return future.result()
        except parcels.Undelivered:
            full = [parcel._replace(contents=parcels.read(parcel)) for parcel in handles]
            return self.submit(work, task, full).result()


def cores() -> int:
    """The cores that this process may use, given its affinity and its container's quota."""
    import loky

    return int(loky.cpu_count())


def borrowed(executor: ExecutorLike, workers: int | None) -> Pool:
    """A pool on the user's executor, which stays open afterwards."""
    workers = workers or getattr(executor, "_max_workers", None) or cores()
    if not isinstance(executor, ThreadPoolExecutor):
        return ProcessPool(executor, workers)
    pool = ThreadPool(executor, workers)
    pool.cleanup.enter_context(single_threaded_blas())
    return pool


def own_threads(workers: int) -> Pool:
    """A pool for a model that releases the GIL."""
    if workers == 1:
        pool = Pool()
    else:
        executor = ThreadPoolExecutor(workers, thread_name_prefix="stochfem")
        pool = ThreadPool(executor, workers)
        pool.cleanup.callback(executor.shutdown)
    pool.cleanup.enter_context(single_threaded_blas())
    return pool


def own_processes(workers: int) -> Pool:
    """A pool for a Python function. Unlike the standard library's, loky's needs no ``__main__`` guard."""
    # A daemon, such as a worker of Dask or multiprocessing, may start no process.
    # Threads are no substitute, since the function may keep state or change the working folder.
    if workers == 1 or multiprocessing.current_process().daemon:
        return Pool()
    import loky

    executor = loky.ProcessPoolExecutor(workers, initializer=_end_with_parent, initargs=(os.getpid(),))
    pool = ProcessPool(executor, workers)
    pool.cleanup.callback(executor.shutdown, kill_workers=True)
    return pool


def _end_with_parent(parent: int) -> None:
    """Leave no idle workers behind a study that was killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
