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


@pytest.fixture
def package(tmp_path):
    root = tmp_path / "stochfem"
    root.mkdir()
    shutil.copy(Path(stochfem.__file__).parent / "_compile.py", root)
    for name, text in SOURCES.items():
        (root / f"{name}.py").write_text(text)
    return root


def run(package, before="", **variables):
    """The loops' results, and the lines on stderr."""
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    program = f"{before}\nfrom stochfem.loop import once, twice\nprint(once(0), twice(0))"
    done = subprocess.run(
        [sys.executable, "-B", "-c", program],
        cwd=package.parent,
        env=environment | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), done.stderr.splitlines()


def test_code_is_compiled_again_just_when_what_it_holds_has_changed(package):
    result, (line,) = run(package)
    assert result == "1 2"
    assert "compiling" in line
    (package / "unrelated.py").write_text("X = 1")
    assert run(package) == ("1 2", [])
    (package / "constants.py").write_text("STEP = 5")
    assert run(package) == ("5 10", [line])
    (package / "_version.py").write_text("__version__ = '2'")
    assert run(package) == ("5 10", [line])
    stored = list((package / "__pycache__").glob("*.nb?"))
    assert len(stored) == 4  # An index and a body for each loop: the older ones are gone.
    for file in stored:
        file.write_bytes(b"damaged")
    assert run(package) == ("5 10", [line])
    assert run(package) == ("5 10", [])


def test_a_loop_runs_with_nowhere_to_write(package):
    blocked = package / "__pycache__"
    blocked.write_text("A file, where the folder would be.")
    result, (line,) = run(package, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert result == "1 2"
    assert "NUMBA_CACHE_DIR" in line or sys.platform == "win32"
    named = {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked), "NUMBA_CACHE_DIR": str(package / "kept")}
    run(package, **named)
    assert run(package, **named) == ("1 2", [])


def test_a_loop_runs_when_the_disk_fills(package):
    pytest.importorskip("resource")
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
    assert run(package, full)[0] == "1 2"
    assert not list((package / "__pycache__").glob("*.nbc"))
