"""Holding BLAS to one thread while workers run, so that cores are not oversubscribed."""

import functools
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# The limit belongs to the process. The first to enter sets it and the last to leave lifts it.
_lock = threading.Lock()
_users = 0
_limit: Any = None


@functools.lru_cache(maxsize=1)
def _controller(modules: int) -> Any:
    """Finding the loaded libraries takes milliseconds, so it is repeated only after further imports."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread. Uses may overlap, from any threads."""
    global _users, _limit
    with _lock:
        if not _users:
            _limit = _controller(len(sys.modules)).limit(limits=1, user_api="blas")
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.restore_original_limits()
