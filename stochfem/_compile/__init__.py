"""The Numba options for every compiled loop.

Importing Numba is slow, so modules that use this one are imported on first use.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.core import compiler

from stochfem._compile.cache import cache_for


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
        if all(
            hasattr(library, name) for name in ("_final_module", "_shared_module", "_optimize_final_module")
        ):
            library._optimize_final_module = set_aside
            self.state.library = library
        return super().compile_extra(function)


_COMMON = {"error_model": "numpy", "no_cfunc_wrapper": True}
_HELPER = _COMMON | {"no_cpython_wrapper": True, "pipeline_class": _HelperCompiler}


def compiled(function: Callable[..., Any], **options: object) -> Any:
    """Compile for the running processor on first call, cache on disk, and release the GIL."""
    dispatcher = numba.njit(function, nogil=True, **(_COMMON | options))
    dispatcher._cache = cache_for(function)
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
