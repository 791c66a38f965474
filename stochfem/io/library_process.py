"""Calling other libraries' readers in a second process, so that a damaged file cannot end the user's session.

VTK's readers crash on some damaged files, and meshio's print, exit or never return. The process is started
when first needed, serves one file after another, and ends by itself when it is left idle. Where it
cannot start, or cannot run the library, the file is read in this process.
"""

import atexit
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._files import scratch_path
from stochfem.io import library_calls
from stochfem.io.source import CUT_SHORT, damaged

Answer = TypeVar("Answer")

_LOCK = threading.Lock()
_PROCESSES: dict[int, subprocess.Popen[bytes]] = {}
"""By the id of the process that started it, since a fork must not talk to its parent's."""


class LibraryError(InputError):
    """The library says that a file is faulty."""


class _NotReadyError(Exception):
    """The second process failed before it looked at the file."""


def isolated(read: Callable[[str], Answer], path: Path) -> Answer:
    """``read(path)``, for a function of ``library_calls``."""
    request = read.__name__, str(path.absolute())
    with _LOCK:
        reply = _reply_to(request)
    if reply is None:
        raise damaged("the library that reads its format crashed on it, or did not finish")
    fault, answer = reply
    if fault:
        raise LibraryError(f"it does not follow its format ({fault}). {CUT_SHORT}")
    return answer


def interpreter() -> str | None:
    """The Python to start, if there is one. In a host such as QGIS, ``sys.executable`` is the host."""
    if getattr(sys, "frozen", False):
        return None
    if Path(sys.executable or "").name.lower().startswith("python"):
        return sys.executable
    name = "python.exe" if os.name == "nt" else f"bin/python3.{sys.version_info.minor}"
    return shutil.which(Path(sys.exec_prefix, name))


def environment() -> dict[str, str]:
    """The variables under which a second Python finds the libraries of this one."""
    return {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path)), "PYTHONUTF8": "1"}


@contextmanager
def as_file(data: bytes, name: str) -> Iterator[Path]:
    """A temporary file that holds ``data``."""
    with ExitStack() as stack:
        try:
            folder = scratch_path(Path(tempfile.gettempdir()))
            folder.mkdir(mode=0o700)
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            (folder / name).write_bytes(data)
        except OSError as error:
            raise InputError(
                f"it is read through a temporary copy, which stochfem could not write ({error}). The file is "
                "not at fault. Make room there, or start Python with TMPDIR set to another folder."
            ) from error
        yield folder / name


def _reply_to(request: tuple[str, str]) -> library_calls.Reply | None:
    """The reply of a second process or else of this one, or ``None`` if the file ended the second."""
    attempts = 2 if os.getpid() in _PROCESSES else 1  # An earlier process may have ended while idle.
    for _ in range(attempts):
        with suppress(_NotReadyError):
            return _ask(request)
    try:
        library_calls.prepare(request[0])
        return library_calls.reply_to(*request)
    except Exception as error:
        library = library_calls.LIBRARIES[request[0]]
        raise InputError(
            f"it is read with {library}, which stochfem cannot run here ({type(error).__name__}: {error}). "
            f"The file is not at fault. Install what that lacks, or: pip install --force-reinstall {library}"
        ) from error


def _ask(request: tuple[str, str]) -> library_calls.Reply | None:
    """The reply, or ``None`` if the process ended while it read the file."""
    if os.getpid() not in _PROCESSES:
        _PROCESSES[os.getpid()] = _started()
    process = _PROCESSES[os.getpid()]
    assert process.stdout
    reply = None
    try:
        _hand_over(request, process)
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            reply = pickle.load(process.stdout)
    finally:
        if reply is None:  # Also after Ctrl-C, when a late reply would be taken for that of the next file.
            _stop()
    if reply == library_calls.LACKING:
        raise _NotReadyError
    return reply


def _started() -> subprocess.Popen[bytes]:
    if not (python := interpreter()):
        raise _NotReadyError
    try:
        return subprocess.Popen(
            [python, "-P", library_calls.__file__, str(_checks.memory_limit())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment(),
        )
    except Exception as error:  # A sandbox may forbid it with an error of any kind.
        raise _NotReadyError from error


def _hand_over(request: tuple[str, str], process: subprocess.Popen[bytes]) -> None:
    """Return once the process is about to read the file. What a start-up hook has printed is passed over."""
    assert process.stdin and process.stdout
    patience = threading.Timer(library_calls.LEAST_SECONDS, process.kill)
    try:
        patience.start()
        pickle.dump(request, process.stdin)
        process.stdin.flush()
        if not any(line.endswith(library_calls.READY) for line in process.stdout):
            raise _NotReadyError
    except (OSError, RuntimeError) as error:  # The pipe is closed, or the timer gets no thread.
        raise _NotReadyError from error
    finally:
        patience.cancel()


@atexit.register
def _stop() -> None:
    if process := _PROCESSES.pop(os.getpid(), None):
        with suppress(OSError), process:
            process.kill()
