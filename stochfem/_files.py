"""Writing a file so that a failure leaves the old one whole, and a killed run leaves nothing for long."""

import hashlib
import os
import platform
import re
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from stochfem._errors import InputError
from stochfem._types import PathLike

_ABANDONED_AFTER = 7 * 86_400  # Seconds without a change, for what a process that cannot be asked has left.
_MARK = re.compile(r"stochfem-([0-9a-f]{8})-(\d+)-[0-9a-f]{8}")
_REST = 20  # Times as long as a sweep took, so that writing many files to one folder stays quick.
_NEXT_SWEEP: dict[Path, float] = {}


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same suffix; it takes the place of ``path`` if the block succeeds.

    Missing folders are created. A symbolic link keeps pointing at the new contents.
    """
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise InputError(f"Cannot write {os.fspath(path)!r}: it is a folder. Give a file name.")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"Cannot write {os.fspath(path)!r}: a part of its folder is a file.") from None
    temporary = scratch_path(target.parent, Path(path).suffix)
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    finally:
        with suppress(OSError):
            temporary.unlink()


def scratch_path(folder: Path, suffix: str = "") -> Path:
    """A new name for a temporary file or folder, which tells the process that it belongs to.

    What processes that have since ended left in ``folder`` under such names is removed.
    """
    if time.monotonic() >= _NEXT_SWEEP.get(folder, 0):
        start = time.monotonic()
        for path in folder.glob(".stochfem-*"):
            with suppress(OSError):
                if _is_abandoned(path):
                    (shutil.rmtree if path.is_dir() else Path.unlink)(path)
        _NEXT_SWEEP[folder] = start + _REST * (time.monotonic() - start)
    return folder / f".stochfem-{_machine()}-{os.getpid()}-{secrets.token_hex(4)}{suffix}"


def _is_abandoned(path: Path) -> bool:
    if not (mark := _MARK.match(path.name[1:])):
        return False
    if mark[1] != _machine() or os.name != "posix":
        return time.time() - path.stat().st_mtime > _ABANDONED_AFTER
    try:
        os.kill(int(mark[2]), 0)  # Signal 0 only asks whether the process exists.
    except (ProcessLookupError, OverflowError):
        return True
    return False


def _machine() -> str:
    """A mark for the processes whose ids we can ask about: those of this host and container."""
    container = ""
    with suppress(OSError):
        container = str(Path("/proc/self/ns/pid").readlink())
    return hashlib.sha256(f"{platform.node()}{container}".encode()).hexdigest()[:8]
