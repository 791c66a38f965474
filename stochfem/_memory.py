"""How much memory this process may use."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_UNKNOWN = 64 * 10**9  # Where nothing tells, refuse only what few machines could hold.


def least_limit(root: Path = Path("/")) -> int:
    """The least of the machine's memory, its cgroups' limits and the process's own, in bytes.

    ``root`` is the folder that holds ``proc`` and ``sys``.
    """
    limits = [*_physical_memory(), *_cgroup_limits(root), *_address_space()]
    return min((limit for limit in limits if limit > 0), default=_UNKNOWN)


def _physical_memory() -> Iterator[int]:
    with suppress(AttributeError, ValueError, OSError):
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if windows := getattr(ctypes, "windll", None):
        status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
        if windows.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):
            yield status.total_physical


class _MemoryStatus(ctypes.Structure):
    """``MEMORYSTATUSEX`` of the Windows API."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("other_sizes", ctypes.c_uint64 * 6),
    )


def _cgroup_limits(root: Path) -> Iterator[int]:
    """The limit of each cgroup from the process's own up. SLURM sets it on the job, above the task."""
    version_2 = version_1 = PurePosixPath("/")
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers:
                version_2 = PurePosixPath(path)
            elif "memory" in controllers.split(","):
                version_1 = PurePosixPath(path)
    hierarchies = [
        (root / "sys/fs/cgroup", version_2, "memory.max"),
        (root / "sys/fs/cgroup/memory", version_1, "memory.limit_in_bytes"),
    ]
    for mount, own, file_name in hierarchies:
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # A container hides some levels, and "max" is no limit.
                yield int(mount.joinpath(*group.parts[1:], file_name).read_text())


def _address_space() -> Iterator[int]:
    with suppress(ImportError):
        import resource

        yield resource.getrlimit(resource.RLIMIT_AS)[0]
