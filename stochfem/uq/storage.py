"""Nested dictionaries of arrays, numbers and text in versioned HDF5. The format is in docs/format.md."""

import io
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias
from urllib.parse import quote, unquote

import numpy as np

from stochfem._errors import InputError
from stochfem._files import replacing
from stochfem._types import PathLike
from stochfem._version import __version__

if TYPE_CHECKING:
    import h5py

FORMAT_VERSION = 2

State: TypeAlias = dict[str, Any]

_HOW_TO_OPEN = {
    "stochfem result": "Open it with stochfem.load.",
    "stochfem checkpoint": "Resume it by repeating the call that wrote it.",
}


def write(path: PathLike, kind: str, state: State) -> None:
    """Write ``state`` as a file of the given kind, "result" or "checkpoint"."""
    import h5py

    header = {
        "format": f"stochfem {kind}",
        "format_version": _version_of(kind, state),
        "library_version": __version__,
    }
    # HDF5 crashes the interpreter when a disk fills up under it, so it only ever writes to memory.
    image = io.BytesIO()
    with h5py.File(image, "w", track_order=True) as file:
        _write_group(file, header | state)
    with replacing(_file_name(path)) as temporary:
        temporary.write_bytes(image.getbuffer())


@contextmanager
def reading(path: PathLike, kind: str, *other_kinds: str) -> Iterator[State]:
    """The contents of a file of one of these kinds. A part that the block finds missing is called damage."""
    import h5py

    name = repr(_file_name(path))
    if not Path(path).is_file():
        raise InputError(f"Cannot read {name}: there is no such file.")
    try:
        # Through Python's own file, HDF5 neither locks it nor objects to another handle on it.
        # Files are replaced whole, so locks add nothing, and cluster file systems often lack them.
        with Path(path).open("rb") as stream, h5py.File(stream, "r") as file:
            _check_header(name, [kind, *other_kinds], file.attrs)
            state = _read_group(file)
        yield state
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise InputError(f"{name} is not a stochfem {kind}, or is damaged ({error}).") from error


def stored_failures(state: State) -> list[int]:
    """The numbers of the skipped samples, which are stored only if there are any."""
    return np.asarray(state.get("failed", ())).tolist()


def _version_of(kind: str, state: State) -> int:
    """A result that version 1 can hold is marked so, and older libraries read it."""
    is_plain = all(state.get(key) is None for key in ("times", "failed", "uniform"))
    had_driver = state["settings"]["driver"] in ("monte_carlo", "collocation")
    return 1 if kind == "result" and is_plain and had_driver else FORMAT_VERSION


def _file_name(path: object) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name, got {type(path).__name__}.")
    return os.fspath(path)


def _check_header(name: str, kinds: list[str], header: Mapping[str, Any]) -> None:
    kind = kinds[0]
    found = str(header.get("format"))
    if found not in _HOW_TO_OPEN:
        raise InputError(f"{name} is an HDF5 file, but not a stochfem {kind}. Give another path.")
    if found.removeprefix("stochfem ") not in kinds:
        raise InputError(f"{name} is a {found}, not a {kind}. {_HOW_TO_OPEN[found]}")
    if header["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {header['format_version']}, from stochfem "
            f"{header['library_version']}. This one reads up to version {FORMAT_VERSION}: upgrade it."
        )


def _escaped(key: str) -> str:
    """HDF5 gives a meaning to "/" and ".", and has no empty name."""
    return {"": "%", ".": "%2E"}.get(key) or quote(key, safe=" :,()[]=+")


def _write_group(group: "h5py.Group", state: Mapping[str, object]) -> None:
    for key, value in state.items():
        if isinstance(value, Mapping):
            _write_group(group.create_group(_escaped(key), track_order=True), value)
        elif isinstance(value, np.ndarray):
            group.create_dataset(_escaped(key), data=value, fletcher32=value.ndim > 0 and value.size > 0)
        elif value is not None:
            group.attrs[_escaped(key)] = value


def _read_group(group: "h5py.Group") -> State:
    state = {key: np.asarray(value).item() for key, value in group.attrs.items()}
    for key, item in group.items():
        state[key] = _read_group(item) if isinstance(item, Mapping) else np.asarray(item[()])
    return {"" if key == "%" else unquote(key): value for key, value in state.items()}
