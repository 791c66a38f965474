"""The memory that factors take: a budget for all threads together, and buffers that are used again."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

from stochfem import _checks

_BUDGET_SHARE = 0.25  # Of the memory. The rest is for meshes, fields, solutions and statistics.
_LAST_RESORT_SHARE = 0.6  # For one factor alone, where nothing else can solve the system.
_NEGLIGIBLE_BYTES = 10**6  # Below this, looking up the limit would cost more than the solve.

Buffer = TypeVar("Buffer")


def within_budget(nbytes: float) -> bool:
    """Whether factors of this size in all may be alive at once."""
    return nbytes <= _BUDGET_SHARE * _checks.memory_limit()


def fits_as_last_resort(nbytes: float) -> bool:
    """Whether one factor of this size can be held at all."""
    return nbytes <= _LAST_RESORT_SHARE * _checks.memory_limit()


_claims: dict[object, tuple[int, int]] = {}
"""The thread and the bytes of each reservation that is in force."""
_changed = threading.Condition()


@contextmanager
def reserved(nbytes: int) -> Iterator[None]:
    """Wait until other threads leave room in the budget, and count ``nbytes`` against it.

    A thread that has a reservation never waits for another, so no two can wait for each other.
    """
    thread = threading.get_ident()
    key = object()

    def may_start() -> bool:
        if not _claims or any(owner == thread for owner, _ in _claims.values()):
            return True
        total = nbytes + sum(size for _, size in _claims.values())
        return total < _NEGLIGIBLE_BYTES or within_budget(total)

    try:
        with _changed:
            _changed.wait_for(may_start)
            _claims[key] = (thread, nbytes)
        yield
    finally:
        with _changed:
            _claims.pop(key, None)
            _changed.notify_all()


class Spares(Generic[Buffer]):
    """Buffers that are not in use. Fresh memory costs page faults, which take as long as a factorisation."""

    def __init__(self, make: Callable[[], Buffer]) -> None:
        self._make = make
        self._buffers: list[Buffer] = []

    def take(self) -> Buffer:
        """A buffer that no other thread has."""
        try:
            return self._buffers.pop()
        except IndexError:
            return self._make()

    def give_back(self, buffer: Buffer) -> None:
        """Let the next caller have it."""
        self._buffers.append(buffer)
