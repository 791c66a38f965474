"""Sending a large object once to each worker in another process, and running tasks on it there."""

import os
import platform
import secrets
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import cloudpickle

from stochfem._errors import InputError
from stochfem.uq.execution.blas import single_threaded_blas

Work: TypeAlias = Callable[..., Any]
"""A function of the shared objects and then a task."""

_KEPT = 16  # An executor cannot be told that a study has ended, so its workers keep the latest few objects.
_KEPT_BYTES = 2**28  # Beyond this size in all, they keep only those of the task at hand.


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


class Parcel(NamedTuple):
    """A shared object: the file that holds it, and its contents for a worker that cannot see the file."""

    key: bytes
    host: str
    path: Path
    contents: bytes | None = None


class Undelivered(Exception):
    """The worker cannot see a parcel's file, and has not been sent its contents yet."""


@contextmanager
def posted(contents: bytes) -> Iterator[Parcel]:
    """A parcel in a file that, on Linux and Windows, the system removes even if this process is killed."""
    key = secrets.token_bytes(16)
    descriptors = Path(f"/proc/{os.getpid()}/fd")
    nameless = descriptors.is_dir()
    with (tempfile.TemporaryFile if nameless else tempfile.NamedTemporaryFile)(prefix="stochfem-") as file:
        file.writelines([key, contents])
        file.flush()
        yield Parcel(key, platform.node(), descriptors / str(file.fileno()) if nameless else Path(file.name))
        file.truncate(0)  # A forked worker may go on holding it open.


def read(parcel: Parcel) -> bytes:
    """The contents of a parcel. The key tells its file from a later one at the same path."""

    def opener(path: str, flags: int) -> int:
        return os.open(path, flags | getattr(os, "O_TEMPORARY", 0))  # Windows shares the file only so.

    if parcel.contents is not None:
        return parcel.contents
    with suppress(OSError):
        if parcel.host == platform.node() and parcel.path.is_file():
            with open(parcel.path, "rb", opener=opener) as file:
                if file.read(len(parcel.key)) == parcel.key:
                    return file.read()
    raise Undelivered


_opened: OrderedDict[bytes, Unpacked] = OrderedDict()
_opening = threading.Lock()


def work_on_parcels(work: Work, task: object, parcels: Sequence[Parcel]) -> object:
    """As :func:`work_on`, with the objects that this worker has kept, or else fetches."""
    with _opening:
        for parcel in parcels:
            if parcel.key not in _opened:
                _opened[parcel.key] = Unpacked(read(parcel))
            _opened.move_to_end(parcel.key)
        while len(_opened) > len(parcels) and (
            len(_opened) > _KEPT or sum(copy.nbytes for copy in _opened.values()) > _KEPT_BYTES
        ):
            _opened.popitem(last=False)
        shared = [_opened[parcel.key] for parcel in parcels]
    return work_on(work, task, shared)
