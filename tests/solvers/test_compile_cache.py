"""The cache of machine code, on a copy of its package with one tiny loop."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import stochfem

SOURCES = {
    "__init__": "",
    "_version": "__version__ = '1'",
    "constants": "STEP = 1",
    "unrelated": "",
    "helper": """
from stochfem._compile import inlined
from stochfem.constants import (
    STEP,
)
@inlined
def advance(x):
    return x + STEP
""",
    "loop": """
from stochfem._compile import compiled
from stochfem.helper import advance
@compiled
def once(x):
    return advance(x)
@compiled
def twice(x):
    return advance(advance(x))
""",
}

# Starting Numba takes ten times as long as these loops. So each script runs in a fork of a process that has
# started it, but has never seen the package.
SERVER = """
import os, runpy, subprocess, sys
import numba
numba.njit(lambda: 0)()
for script in map(str.strip, sys.stdin):
    if not hasattr(os, "fork"):
        print(subprocess.call([sys.executable, "-B", script]), flush=True)
    elif os.fork():
        print(os.wait()[1], flush=True)
    else:
        runpy.run_path(script)
        os._exit(0)
"""
PROGRAM = """
import os, sys
import numba
os.chdir({folder!r})
sys.path.insert(0, {folder!r})
sys.stdout, sys.stderr = open("out.txt", "w", buffering=1), open("err.txt", "w", buffering=1)
os.environ.update({variables!r})
numba.config.reload_config()
{before}
from stochfem.loop import once, twice
print(once(0), twice(0))
"""


@pytest.fixture
def package(tmp_path):
    root = tmp_path / "stochfem"
    root.mkdir()
    shutil.copy(Path(stochfem.__file__).parent / "_compile.py", root)
    for name, text in SOURCES.items():
        (root / f"{name}.py").write_text(text)
    return root


@pytest.fixture(scope="module")
def server():
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen([sys.executable, "-B", "-c", SERVER], env=environment, **pipes) as process:
        yield process


@pytest.fixture
def run(package, server):
    """Call the loops in a new process, and return their results and the lines on stderr."""
    script, out, err = (package.parent / name for name in ("script.py", "out.txt", "err.txt"))

    def run(before="", **variables):
        script.write_text(PROGRAM.format(folder=str(package.parent), variables=variables, before=before))
        print(script, file=server.stdin)
        assert server.stdout.readline() == "0\n", err.read_text()
        return out.read_text().strip(), err.read_text().splitlines()

    return run


def test_code_is_compiled_again_just_when_what_it_holds_has_changed(package, run):
    result, (line,) = run()
    assert result == "1 2"
    assert "compiling" in line
    (package / "unrelated.py").write_text("X = 1")
    assert run() == ("1 2", [])
    (package / "constants.py").write_text("STEP = 5")
    assert run() == ("5 10", [line])
    (package / "_version.py").write_text("__version__ = '2'")
    assert run() == ("5 10", [line])
    stored = list((package / "__pycache__").glob("*.nb?"))
    assert len(stored) == 4  # An index and a body for each loop: the older ones are gone.
    for file in stored:
        file.write_bytes(b"damaged")
    assert run() == ("5 10", [line])
    assert run() == ("5 10", [])


def test_a_loop_runs_with_nowhere_to_write(package, run):
    blocked = package / "__pycache__"
    blocked.write_text("A file, where the folder would be.")
    result, (line,) = run(HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert result == "1 2"
    assert "NUMBA_CACHE_DIR" in line or sys.platform == "win32"
    named = {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked), "NUMBA_CACHE_DIR": str(package / "kept")}
    run(**named)
    assert run(**named) == ("1 2", [])


def test_a_loop_runs_when_the_disk_fills(package, run):
    pytest.importorskip("resource")
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
    assert run(full)[0] == "1 2"
    assert not list((package / "__pycache__").glob("*.nbc"))
