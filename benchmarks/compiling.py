"""The time that the demo waits for the compiler on its first run, against version 0.1's."""

from harness import report, run  # isort: skip

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
RELEASE = "4ce55ac"
PROGRAM = """
import pathlib, runpy, sys
from numba.core import event
with event.install_timer("numba:compile", lambda seconds: print(seconds)):
    runpy.run_path("examples/aquifer.py")["main"](pathlib.Path(sys.argv[1]), samples=64)
"""


def compile_time(tree):
    """Seconds within Numba's compiler, with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTHONPATH": str(tree), "MPLBACKEND": "Agg"}
        command = [sys.executable, "-c", PROGRAM, folder]
        done = subprocess.run(command, cwd=tree, env=environment, capture_output=True, text=True, check=True)
    return float(done.stdout.split()[-1])


def demo():
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        print(f"skipped the comparison: commit {RELEASE} is not in this checkout")
        report("Compiling for the demo", compile_time(ROOT), "s")
        return
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        times = [(compile_time(folder), compile_time(ROOT)) for _ in range(2)]
    before, now = map(min, zip(*times, strict=True))
    report("Compiling for the demo, version 0.1", before, "s")
    report("Compiling for the demo", now, "s")
    report("  less by", 100 * (1 - now / before), "%", least=40)


if __name__ == "__main__":
    run(demo)
