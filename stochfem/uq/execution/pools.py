"""Where tasks run: in this thread, on threads, in processes, or on the user's executor.

Large objects are shared once with each worker. A task then carries only their handles.
"""

import functools
import multiprocessing
import os
import platform
import secrets
import sys
import tempfile
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import cloudpickle

from stochfem._errors import InputError, SolverError

# The limit on BLAS belongs to the process. The first to enter sets it, and the last lifts it.
_blas_lock = threading.Lock()
_blas_users = 0
_blas_limit: Any = None

Work: TypeAlias = Callable[..., Any]
"""A function of the shared objects and then a task."""

_KEPT = 16  # An executor cannot be told that a study has ended, so its workers keep the latest few objects.
_KEPT_BYTES = 2**28  # Beyond this size in all, they keep only those of the task at hand.

_IN_FLIGHT = 2  # Tasks a worker: they keep it busy while an answer travels, and bound the answers in memory.


@functools.lru_cache(maxsize=1)
def _blas_controller(modules: int) -> Any:
    """Finding the loaded libraries takes milliseconds, so it is repeated only after further imports."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread, so that workers do not oversubscribe the cores. Uses may overlap."""
    global _blas_users, _blas_limit
    with _blas_lock:
        if not _blas_users:
            _blas_limit = _blas_controller(len(sys.modules)).limit(limits=1, user_api="blas")
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.restore_original_limits()


def pack(thing: object) -> bytes:
    """``thing`` as bytes, lambdas and closures included."""
    try:
        return cloudpickle.dumps(thing)
    except Exception as error:
        raise InputError(
            f"The model, field and quantities cannot be sent to other processes: {error}. "
            "Open files and locks inside the model, or use executor=ThreadPoolExecutor(n)."
        ) from error


class Unpacked:
    """A worker's copy of a shared object."""

    def __init__(self, contents: bytes) -> None:
        try:
            self.thing = cloudpickle.loads(contents)
        except (ImportError, AttributeError) as error:
            raise InputError(
                f"A worker cannot load the model or the field: {error}. "
                "Install their modules on every worker."
            ) from error
        self.nbytes = len(contents)


def work_on(work: Work, task: object, shared: Sequence[Unpacked]) -> object:
    """Run one task in a worker's process."""
    with single_threaded_blas():
        return work(*(copy.thing for copy in shared), task)


class SharedFile(NamedTuple):
    """A shared object: the file that holds it, and its contents for a worker that cannot see the file."""

    key: bytes
    host: str
    path: Path
    contents: bytes | None = None


class Undelivered(Exception):
    """The worker cannot see a shared file, and has not been sent its contents yet."""


@contextmanager
def _shared_file(contents: bytes) -> Iterator[SharedFile]:
    """A file that, on Linux and Windows, the system removes even if this process is killed."""
    key = secrets.token_bytes(16)
    descriptors = Path(f"/proc/{os.getpid()}/fd")
    nameless = descriptors.is_dir()
    with (tempfile.TemporaryFile if nameless else tempfile.NamedTemporaryFile)(prefix="stochfem-") as file:
        file.writelines([key, contents])
        file.flush()
        yield SharedFile(
            key, platform.node(), descriptors / str(file.fileno()) if nameless else Path(file.name)
        )
        file.truncate(0)  # A forked worker may go on holding it open.


def _read(shared: SharedFile) -> bytes:
    """The contents of a shared file. The key tells it from a later one at the same path."""

    def opener(path: str, flags: int) -> int:
        return os.open(path, flags | getattr(os, "O_TEMPORARY", 0))  # Windows shares the file only so.

    if shared.contents is not None:
        return shared.contents
    with suppress(OSError):
        if shared.host == platform.node() and shared.path.is_file():
            with open(shared.path, "rb", opener=opener) as file:
                if file.read(len(shared.key)) == shared.key:
                    return file.read()
    raise Undelivered


_opened: OrderedDict[bytes, Unpacked] = OrderedDict()
_opening = threading.Lock()


def _work_on_files(work: Work, task: object, files: Sequence[SharedFile]) -> object:
    """As :func:`work_on`, with the objects that this worker has kept, or else fetches."""
    with _opening:
        for file in files:
            if file.key not in _opened:
                _opened[file.key] = Unpacked(_read(file))
            _opened.move_to_end(file.key)
        while len(_opened) > len(files) and (
            len(_opened) > _KEPT or sum(copy.nbytes for copy in _opened.values()) > _KEPT_BYTES
        ):
            _opened.popitem(last=False)
        shared = [_opened[file.key] for file in files]
    return work_on(work, task, shared)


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
        return self.cleanup.enter_context(_shared_file(pack(thing)))

    def submit(self, work: Work, task: object, handles: Sequence[Any]) -> Future[Any]:
        return self.executor.submit(_work_on_files, work, task, handles)

    def collect(self, future: Future[Any], work: Work, task: object, handles: Sequence[Any]) -> object:
        try:
            return future.result()
        except Undelivered:
            full = [shared._replace(contents=_read(shared)) for shared in handles]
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
