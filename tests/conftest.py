import runpy
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def meshes():
    """The folder of the project's own meshes."""
    return ROOT / "meshes"


@pytest.fixture
def run_example(tmp_path):
    """Call an example's ``main`` with a temporary output folder, and return what it returns."""

    def run(name, **sizes):
        return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](tmp_path, **sizes)

    return run
