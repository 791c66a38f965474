"""Two variations on the project's Numba options, for loops whose steps take nanoseconds."""

from collections.abc import Callable
from typing import Any

from stochfem._compile import compiled, inlined


def _with_options(dispatcher: Any, **options: Any) -> Any:
    getattr(dispatcher, "targetoptions", {}).update(options)  # There are none if Numba is switched off.
    return dispatcher


def without_allocation(function: Callable[..., Any]) -> Any:
    """Compile a loop that makes no arrays, so that it need not count references to them."""
    return _with_options(compiled(function), _nrt=False)


def vector_sum(function: Callable[..., Any]) -> Any:
    """An inlined helper whose sums may be reordered, so that they fill vector registers."""
    return _with_options(inlined(function), fastmath={"reassoc", "contract"})
