"""One set of Numba options for every compiled loop.

Importing Numba is slow, so modules that use this one are imported on first use.
"""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Any:
    """Compile for the running processor on first call, cache on disk, and release the GIL."""
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # Neither the package nor the user's cache folder is writable.
        return numba.njit(function, **options)


def inlined(function: Callable[..., Any]) -> Any:
    """A small helper of compiled functions, merged into each caller. Python cannot call it."""
    return numba.njit(
        function, forceinline=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True
    )


def subroutine(function: Callable[..., Any]) -> Any:
    """A larger helper of compiled functions, cached as a part of them. Python cannot call it."""
    return numba.njit(function, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
