"""Calling other libraries' readers in a second process, so that a damaged file cannot end the user's session.

VTK's readers crash on some damaged files, and meshio's print, exit or never return. The process is started
when first needed, serves one file after another, and ends by itself when it is left idle.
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
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._files import scratch_path
from stochfem.io import library_calls
from stochfem.io.source import CUT_SHORT

Answer = TypeVar("Answer")

_LOCK = threading.Lock()
_PROCESSES: dict[int, subprocess.Popen[bytes]] = {}
"""By the id of the process that started it, since a fork must not talk to its parent's."""


class LibraryError(InputError):
    """The library says that a file is faulty."""


def isolated(read: Callable[[str], Answer], path: Path) -> Answer:
    """``read(path)``, for a function of ``library_calls``."""
    request = read.__name__, str(path.absolute())
    # Inside another program, such as QGIS, there may be no Python to start.
    if Path(sys.executable or "").name.lower().startswith("python"):
        with _LOCK:
            earlier = _PROCESSES.get(os.getpid())
            had_ended = earlier and earlier.poll() is not None
            reply = _ask(request)
            if reply is None and earlier and (had_ended or earlier.returncode == 1):  # Not this file's doing.
                reply = _ask(request)
    else:
        reply = library_calls.reply_to(*request)
    if reply is None:
        raise InputError(f"the library that reads its format crashed on it, or did not finish. {CUT_SHORT}")
    fault, answer = reply
    if fault:
        raise LibraryError(f"it does not follow its format ({fault}). {CUT_SHORT}")
    return answer


@contextmanager
def as_file(data: bytes, name: str) -> Iterator[Path]:
    """A temporary file that holds ``data``."""
    folder = scratch_path(Path(tempfile.gettempdir()))
    folder.mkdir(mode=0o700)
    try:
        (folder / name).write_bytes(data)
        yield folder / name
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _ask(request: tuple[str, str]) -> library_calls.Reply | None:
    """The reply, or ``None`` if the process has ended."""
    if os.getpid() not in _PROCESSES:
        _PROCESSES[os.getpid()] = subprocess.Popen(
            [sys.executable, "-P", library_calls.__file__, str(_checks.memory_limit())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path)), "PYTHONUTF8": "1"},
        )
    process = _PROCESSES[os.getpid()]
    assert process.stdin and process.stdout
    reply = None
    try:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            reply = pickle.load(process.stdout)
    finally:
        if reply is None:  # Also after Ctrl-C, when a late reply would be taken for that of the next file.
            _stop()
    return reply


@atexit.register
def _stop() -> None:
    if process := _PROCESSES.pop(os.getpid(), None):
        with suppress(OSError), process:
            process.kill()
