"""Checks of arguments, which return the value in its working form or raise ``InputError``, and of memory."""

import ctypes
import difflib
import math
import os
import reprlib
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from numbers import Integral, Real
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from stochfem._arrays import Masked, as_array, by_axis
from stochfem._errors import InputError
from stochfem._types import Array

_ALWAYS_FITS = 1e8  # Bytes. A smaller request is not worth reading the system's limits for.
_UNKNOWN_MEMORY = 64 * 10**9  # Where nothing tells, refuse only what few machines could hold.


def number(name: str, value: object) -> float:
    """A finite real number."""
    if not isinstance(value, int | float | list | tuple) and (array := as_array(name, value)).ndim == 0:
        value = array.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, got {reprlib.repr(value)}.")
    return float(value)


def positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """A finite number above zero."""
    result = number(name, value)
    if result < 0 or (result == 0 and not or_zero):
        raise InputError(f"{name} must be {'zero or ' if or_zero else ''}positive, got {result:g}.")
    return result


def integer(name: str, value: object, *, least: int = 1) -> int:
    """A whole number, no smaller than ``least``."""
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, Integral):
        raise InputError(f"{name} must be an integer, got {reprlib.repr(value)}.")
    if int(value) < least:
        raise InputError(f"{name} must be at least {least}, got {value}.")
    return int(value)


def floats(name: str, value: object, *, masked: Masked = "refuse") -> Array:
    """An array of float64, which may share memory with ``value`` and may hold NaN."""
    array = as_array(name, value, masked=masked)
    with suppress(TypeError, ValueError):
        if value is not None and array.dtype.kind in "biufO":
            return array.astype(np.float64, copy=False)
    raise InputError(f"{name} must be real numbers in a regular array, got {reprlib.repr(value)}.")


def finite(name: str, value: object) -> Array:
    """An array of finite float64, which may share memory with ``value``."""
    array = floats(name, value)
    good = np.isfinite(array)
    if not good.all():
        index = np.unravel_index(np.argmin(good), array.shape)
        where = f"{name}[{', '.join(map(str, index))}]" if index else "it"
        raise InputError(f"{name} must be finite, but {where} is {array[index]}.")
    return array


def points(name: str, value: object, dim: int) -> Array:
    """Points as ``(n, dim)``. Accepts ``(n,)`` in 1D, and one bare point in any dimension."""
    array = finite(name, by_axis(value))
    if array.ndim < 2 and (dim == 1 or array.size in (0, dim)):
        array = array.reshape(-1, dim)
    if array.ndim != 2 or array.shape[1] != dim:
        raise InputError(f"{name} must have shape (n, {dim}), one point a row, got shape {array.shape}.")
    return array


def called(name: str, function: Callable[[Array], object], at: Array) -> Any:
    """What the user's function of points returns."""
    try:
        return function(at)
    except TypeError as error:
        if error.__traceback__ and error.__traceback__.tb_next:  # It arose inside, so the call was right.
            raise
        raise InputError(
            f"{name} must be a function of one array of points, (n, {at.shape[1]}), "
            f"such as lambda p: p[:, 0]. Calling it gave: {error}."
        ) from None


def choice(name: str, value: object, options: Collection[str]) -> str:
    """One of a few fixed words."""
    if not isinstance(value, str) or value not in options:
        allowed = ", ".join(map(repr, options))
        raise InputError(f"{name} must be one of {allowed}, got {value!r}.{suggestion(value, options)}")
    return value


def suggestion(word: object, options: Iterable[str]) -> str:
    """`` Did you mean 'x'?`` for the nearest option, or nothing if none is near."""
    by_lower = {option.lower(): option for option in options}
    nearest = difflib.get_close_matches(str(word).lower(), by_lower, n=1)
    return f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""


def point_text(point: Iterable[float]) -> str:
    """A point for a message, with enough digits for map coordinates."""
    return "(" + ", ".join(f"{x:.10g}" for x in point) + ")"


def fits_in_memory(what: str, nbytes: float, remedy: str) -> None:
    """Refuse a request before it is allocated. ``remedy`` is a full sentence."""
    if nbytes > _ALWAYS_FITS and nbytes > (limit := memory_limit()):
        raise InputError(f"{what} needs {nbytes / 1e9:,.1f} GB of memory, of {limit / 1e9:.1f} GB. {remedy}")


def memory_limit(root: Path = Path("/")) -> int:
    """Bytes that this process may use: the least of the machine's, its cgroups' and its own limit.

    ``root`` is the folder that holds ``proc`` and ``sys``.
    """
    limits = [*_physical_memory(), *_cgroup_limits(root), *_address_space()]
    return min((limit for limit in limits if limit > 0), default=_UNKNOWN_MEMORY)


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
