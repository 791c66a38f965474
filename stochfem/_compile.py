"""The Numba options for every compiled loop.

Importing Numba is slow, so modules that use this one are imported on first use.
"""

from collections.abc import Callable
from typing import Any

import numba

_HELPER = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile for the running processor on first call, cache on disk, and release the GIL."""
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # Neither the package nor the user's cache folder is writable.
        return numba.njit(function, **options)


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
