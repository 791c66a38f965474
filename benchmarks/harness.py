"""Timing, memory and reporting for the benchmarks. Import it first: it pins BLAS to one thread."""

import os

for _variable in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
    os.environ[f"{_variable}_NUM_THREADS"] = "1"

import importlib  # noqa: E402
import multiprocessing  # noqa: E402
import resource  # noqa: E402
import sys  # noqa: E402
import time  # noqa: E402
from collections.abc import Callable  # noqa: E402
from concurrent.futures import ProcessPoolExecutor  # noqa: E402
from pathlib import Path  # noqa: E402
from typing import Any  # noqa: E402

OUTPUT = Path(__file__).parent.parent / "output" / "benchmarks"


def peer(module: str) -> Any:
    """The imported module, or ``None`` after saying that it is skipped."""
    try:
        return importlib.import_module(module)
    except (ImportError, OSError):
        print(f"skipped: {module} is not installed", flush=True)
        return None


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The shortest wall time of ``repeats`` calls in seconds, and the last call's answer."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - start)
    return min(times), answer


def _with_peak(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    answer = work(*arguments)
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, ru_maxrss starts from the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9, answer
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9, answer


def peak_memory(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """Run a top-level function in a fresh process; return its peak resident GB and its answer."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, work, *arguments).result()


def report(
    what: str, value: float, unit: str = "", *, least: float | None = None, most: float | None = None
) -> None:
    """Print one figure, with its target and whether it was met."""
    verdict = ""
    if least is not None:
        verdict = f"{'met' if value >= least else 'MISSED'} (at least {least:g})"
    if most is not None:
        verdict = f"{'met' if value <= most else 'MISSED'} (at most {most:g})"
    print(f"{what:<68}{value:>11.4g} {unit:<8}{verdict}".rstrip(), flush=True)


def run(*cases: Callable[[], None]) -> None:
    """Run the cases named on the command line, or all of them."""
    by_name = {case.__name__: case for case in cases}
    for name in sys.argv[1:] or by_name:
        if name not in by_name:
            sys.exit(f"There is no case {name!r}. Choose from: {', '.join(by_name)}.")
        print(f"\n== {Path(sys.argv[0]).stem} {name}", flush=True)
        by_name[name]()
