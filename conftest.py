"""Settings for the tests and for the examples in docstrings."""

import gc
import os

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What collecting makes lives to the end, so the garbage collector need not search it again and again."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="session", autouse=True)
def _each_loop_is_compiled_by_one_worker(tmp_path_factory):
    """A worker of xdist waits for a loop that another is compiling, and then reads it from the cache."""
    if "PYTEST_XDIST_WORKER" not in os.environ or os.name != "posix":
        return
    import fcntl

    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.dispatcher import Dispatcher

    shared_folder = tmp_path_factory.getbasetemp().parent
    compile_alone = Dispatcher.compile

    def compile_in_turn(loop, signature):
        if loop.stats.cache_path is None:
            return compile_alone(loop, signature)
        # Numba's lock comes first, as it does for a loop that another calls, or two threads could deadlock.
        with global_compiler_lock, (shared_folder / f"{loop.__module__}.{loop.__name__}").open("w") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            return compile_alone(loop, signature)

    Dispatcher.compile = compile_in_turn


@pytest.fixture(autouse=True)
def _docstring_examples(request):
    """Each example has ``np`` and ``sf``, and writes its files in an empty folder."""
    if isinstance(request.node, pytest.DoctestItem):
        import numpy as np

        import stochfem as sf

        request.getfixturevalue("doctest_namespace").update(np=np, sf=sf)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
