"""The Numba options for every compiled loop, and their cache on disk.

Importing Numba is slow, so modules that use this one are imported on first use.

Numba's own cache notices a change only in the file of the function that is called. But the machine code also
holds the helpers and constants of other files, so after an upgrade it would run their old versions.
"""

import hashlib
import multiprocessing
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler

from stochfem._version import __version__

_ROOT = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^[ \t]*from (stochfem[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_said = False


class _HelperCompiler(compiler.Compiler):
    """Stops at LLVM's intermediate code, which each caller links in.

    Numba would optimise a helper and make machine code of it, and do so again for every function on
    the way up. That takes most of the time, and only the outermost result is ever run.
    """

    def compile_extra(self, function: Callable[..., Any]) -> object:
        library = self.state.targetctx.codegen().create_library(function.__qualname__)

        def set_aside() -> None:
            for_callers = library._final_module.clone()
            for module, linkage in (
                (for_callers, "linkonce_odr"),
                (library._final_module, "available_externally"),
            ):
                for code in module.functions:
                    if not code.is_declaration and code.linkage.name in ("external", "linkonce_odr"):
                        code.linkage = linkage
            library._shared_module = for_callers

        # A Numba without these members compiles in its own way, which is only slower.
        members = "_final_module", "_shared_module", "_optimize_final_module"
        if all(hasattr(library, name) for name in members):
            library._optimize_final_module = set_aside
            self.state.library = library
        return super().compile_extra(function)


_COMMON = {"error_model": "numpy", "no_cfunc_wrapper": True}
_HELPER = _COMMON | {"no_cpython_wrapper": True, "pipeline_class": _HelperCompiler}


def compiled(function: Callable[..., Any], **options: object) -> Any:
    """Compile for the running processor on first call, cache on disk, and release the GIL."""
    dispatcher = numba.njit(function, nogil=True, **(_COMMON | options))
    dispatcher._cache = _cache_for(function)
    return dispatcher


def without_allocation(function: Callable[..., Any]) -> Any:
    """Compile a loop that makes no arrays, so that it need not count references to them."""
    return compiled(function, _nrt=False)


def subroutine(function: Callable[..., Any]) -> Any:
    """A helper of compiled functions, cached as a part of them. Python cannot call it."""
    return numba.njit(function, **_HELPER)


def inlined(function: Callable[..., Any]) -> Any:
    """A small helper, merged into each caller."""
    return numba.njit(function, forceinline=True, **_HELPER)


def vector_sum(function: Callable[..., Any]) -> Any:
    """An inlined helper whose sums may be reordered, so that they fill vector registers."""
    return numba.njit(function, forceinline=True, fastmath={"reassoc", "contract"}, **_HELPER)


@cache
def _source(module: str) -> bytes:
    """A module's text, or nothing for a name that is no module."""
    path = _ROOT.joinpath(*module.split("."))
    for file in (path.with_suffix(".py"), path / "__init__.py"):
        with suppress(OSError):
            return file.read_bytes()
    return b""


@cache
def _source_key(module: str) -> str:
    """A digest of the versions, of a module, and of all that it imports from the package, however far."""
    found = {module}
    waiting = [module]
    while waiting:
        for origin, names in _IMPORT.findall(_source(waiting.pop())):
            members = (b"%s.%s" % (origin, name) for name in re.findall(rb"\w+", names))
            # The root holds the whole public interface, and no compiled module reads from that.
            imported = {name.decode() for name in (origin, *members)} - found - {"stochfem"}
            found |= imported
            waiting += imported
    versions = (__version__, numba.__version__, llvmlite.__version__, np.__version__, sys.version_info[:2])
    digest = hashlib.sha256(repr(versions).encode())
    for name in sorted(found):
        digest.update(_source(name))
    return digest.hexdigest()[:16]


def _announce(kept: bool) -> None:
    """Say once what the wait is. Worker processes leave that to the one that the user watches."""
    global _said
    if _said or multiprocessing.current_process().name != "MainProcess" or sys.stderr is None:
        return
    _said = True
    from tqdm import tqdm

    later = (
        "Later runs reuse the result."
        if kept
        else "No cache folder is writable, so every run will wait: set NUMBA_CACHE_DIR to one."
    )
    with suppress(OSError, ValueError):
        tqdm.write(f"stochfem: compiling for this processor, which takes some seconds. {later}", sys.stderr)


class _NoCache(caching.NullCache):
    def load_overload(self, signature: object, context: object) -> None:
        _announce(kept=False)


class _SourceCache(caching.FunctionCache):
    """The key is in the files' names, so a write that fails halfway cannot revive an older file."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        key = _source_key(function.__module__)
        self._prefix = f"{function.__module__.rpartition('.')[2]}.{function.__name__}-"
        self._current = self._prefix + key
        self._cache_file = caching.IndexDataCacheFile(self.cache_path, self._current, key)

    def load_overload(self, signature: object, context: object) -> object:
        try:
            code = super().load_overload(signature, context)
        except Exception:  # A damaged pickle may raise anything.
            code = None
            with suppress(OSError):
                self.flush()
        if code is None:
            _announce(kept=True)
        return code

    def save_overload(self, signature: object, code: object) -> None:
        with suppress(Exception):  # A full disk, a quota, or an index that is damaged and read-only.
            super().save_overload(signature, code)
            for file in Path(self.cache_path).glob(f"{self._prefix}*.nb[ic]"):
                if not file.name.startswith(self._current):
                    file.unlink()


def _cache_for(function: Callable[..., object]) -> _SourceCache | _NoCache:
    """The cache of one function. With no source to key it on, or nowhere to write, it keeps nothing."""
    with suppress(RuntimeError, OSError):
        if _source(function.__module__):
            return _SourceCache(function)
    return _NoCache()
