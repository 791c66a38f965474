"""Where tasks run: in this thread, on threads, in processes, or on the user's executor.

Large objects are shared once with each worker. A task then carries only their handles.
"""

import os
import secrets
import shutil
import sys
import tempfile
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from stochfem._errors import InputError
from stochfem.uq.execution.blas import single_threaded_blas

Work = Callable[..., Any]

# Two tasks a worker keep it busy while an answer travels, and bound the answers held in memory.
_IN_FLIGHT = 2


class Pool:
    """Runs tasks one after another in the calling thread. Subclasses run them elsewhere."""

    def __init__(self) -> None:
        self.cleanup = ExitStack()

    def share(self, thing: Any) -> Any:
        """A handle by which the workers find ``thing``."""
        return thing

    def map(self, work: Work, tasks: Iterable[Any], handles: Sequence[Any]) -> Generator[Any, None, None]:
        """``work(task, *shared things)`` for each task, in order."""
        for task in tasks:
            yield work(task, *handles)


class ThreadPool(Pool):
    """Keeps a few tasks in flight on an executor whose workers see this process's objects."""

    def __init__(self, executor: Any, workers: int) -> None:
        super().__init__()
        self.executor, self.workers = executor, workers

    def map(self, work: Work, tasks: Iterable[Any], handles: Sequence[Any]) -> Generator[Any, None, None]:
        flying: deque[tuple[Any, Any]] = deque()

        def oldest() -> Any:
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
        finally:
            for _, future in flying:
                future.cancel()

    def width(self) -> int:
        """How many tasks can run at once."""
        return self.workers

    def submit(self, work: Work, task: Any, handles: Sequence[Any]) -> Any:
        return self.executor.submit(work, task, *handles)

    def collect(self, future: Any, work: Work, task: Any, handles: Sequence[Any]) -> Any:
        return future.result()


class Parcel(NamedTuple):
    """A shared object: the file that holds it, and its contents for a worker that cannot see the file."""

    path: Path
    contents: bytes | None = None


class ProcessPool(ThreadPool):
    """Any ``concurrent.futures`` executor. It cannot address a worker, so workers fetch what they lack."""

    def __init__(self, executor: Executor, workers: int) -> None:
        super().__init__(executor, workers)
        self.folder = Path(tempfile.mkdtemp(prefix="stochfem-"))
        self.cleanup.callback(shutil.rmtree, self.folder, ignore_errors=True)

    def share(self, thing: Any) -> Parcel:
        path = self.folder / secrets.token_hex(16)
        path.write_bytes(pack(thing))
        return Parcel(path)

    def submit(self, work: Work, task: Any, handles: Sequence[Parcel]) -> Any:
        return self.executor.submit(_work_on_parcels, work, task, handles)

    def collect(self, future: Any, work: Work, task: Any, handles: Sequence[Parcel]) -> Any:
        try:
            return future.result()
        except _Undelivered:
            full = [Parcel(parcel.path, parcel.path.read_bytes()) for parcel in handles]
            return self.submit(work, task, full).result()


class _Undelivered(Exception):
    """The worker is on another machine, and has not been sent the shared objects yet."""


# An executor outlives a study and cannot be told that it has ended, so workers keep the latest few.
_KEPT = 4
_opened: OrderedDict[Path, Any] = OrderedDict()
_opening = threading.Lock()


def _work_on_parcels(work: Work, task: Any, parcels: Sequence[Parcel]) -> Any:
    with _opening:
        things = [_open(parcel) for parcel in parcels]
    with single_threaded_blas():
        return work(task, *things)


def _open(parcel: Parcel) -> Any:
    if parcel.path not in _opened:
        try:
            contents = parcel.contents or parcel.path.read_bytes()
        except OSError:
            raise _Undelivered from None
        _opened[parcel.path] = unpack(contents)
        if len(_opened) > _KEPT:
            _opened.popitem(last=False)
    _opened.move_to_end(parcel.path)
    return _opened[parcel.path]


def pack(thing: Any) -> bytes:
    """``thing`` as bytes, lambdas and closures included."""
    import cloudpickle

    try:
        return cloudpickle.dumps(thing)
    except Exception as error:
        raise InputError(
            f"The model, field and quantities cannot be sent to other processes: {error}. "
            "Open files and locks inside the model, or use executor=ThreadPoolExecutor(n)."
        ) from error


def unpack(contents: bytes) -> Any:
    """What :func:`pack` was given."""
    import cloudpickle

    try:
        return cloudpickle.loads(contents)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"A worker cannot load the model or the field: {error}. Install their modules on every worker."
        ) from error


def cores() -> int:
    """The cores that this process may use, given its affinity and its container's quota."""
    import loky

    return int(loky.cpu_count())


def is_dask(executor: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def borrowed_pool(executor: Any, workers: int | None) -> Pool:
    """A pool on the user's executor or Dask client, which stays open afterwards."""
    if is_dask(executor):
        from stochfem.uq.execution.dask_pool import DaskPool

        return DaskPool(executor, workers)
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
    if workers == 1:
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
