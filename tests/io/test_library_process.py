import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import stochfem as sf
from stochfem.io import library_calls, library_process


@pytest.fixture
def path(tmp_path):
    sf.write_vtk(tmp_path / "a.vtk", sf.box_mesh(1, (3, 2)))
    return tmp_path / "a.vtk"


def test_a_file_that_crashes_vtk_is_refused_and_the_next_is_read(path):
    damaged = path.with_name("b.vtk")
    damaged.write_bytes(path.read_bytes().replace(b"POINTS 12", b"POINTS -12"))
    with pytest.raises(sf.InputError, match=r"b\.vtk.*damaged"):
        sf.read_mesh(damaged)
    assert len(sf.read_mesh(path).cells) == 6


def test_threads_get_their_own_meshes(tmp_path):
    for count in range(1, 9):
        sf.write_vtk(tmp_path / f"{count}.vtu", sf.box_mesh(1, count))
    with ThreadPoolExecutor(4) as pool:
        meshes = pool.map(lambda count: sf.read_mesh(tmp_path / f"{count}.vtu"), range(1, 9))
    assert [len(mesh.cells) for mesh in meshes] == list(range(1, 9))


@pytest.fixture
def afresh(monkeypatch):
    """The process that other tests share is set aside, and one started under these settings is ended."""
    monkeypatch.setattr(library_process, "_PROCESSES", {})
    yield
    library_process._stop()


def forbidden(*arguments, **options):
    raise PermissionError("no fork")


@pytest.mark.parametrize(
    "hindrance",
    [
        {"sys.executable": "", "sys.exec_prefix": "nowhere"},
        {"sys.executable": None, "sys.exec_prefix": "nowhere"},
        {"sys.executable": "/usr/bin/qgis", "sys.exec_prefix": "nowhere"},
        {"sys.executable": "nowhere/python"},
        {"sys.frozen": True},
        {"subprocess.Popen": forbidden},
    ],
)
def test_a_program_with_no_python_to_start_reads_by_itself(path, hindrance, monkeypatch, afresh):
    for name, value in hindrance.items():
        monkeypatch.setattr(name, value, raising=False)
    assert len(sf.read_mesh(path).cells) == 6
    assert not library_process._PROCESSES


@pytest.fixture
def triangle(tmp_path):
    (tmp_path / "a.off").write_text("OFF\n3 1 0\n0 0 0\n2 0 0\n0 3 0\n3 0 1 2\n")
    return tmp_path / "a.off"


def test_a_process_that_has_ended_is_replaced(triangle, afresh):
    sf.read_mesh(triangle)
    (process,) = library_process._PROCESSES.values()
    process.kill()
    process.wait()
    assert sf.read_mesh(triangle).volumes.tolist() == [3]


@pytest.mark.parametrize(
    ("hook", "serves"),
    [
        ("print('Welcome', flush=True); print('no line end', end='', flush=True)", True),
        ("import os; os._exit(0)", False),
        ("import sys; sys.modules['meshio'] = None", False),
    ],
)
def test_a_start_up_hook_does_not_spoil_the_file(triangle, hook, serves, monkeypatch, afresh):
    triangle.with_name("sitecustomize.py").write_text(hook)
    monkeypatch.syspath_prepend(triangle.parent)
    monkeypatch.setattr(sys, "executable", "/usr/bin/qgis")  # The host's own Python is found.
    assert sf.read_mesh(triangle).volumes.tolist() == [3]
    assert bool(library_process._PROCESSES) == serves


def test_a_library_that_fails_on_every_file_is_named(path, monkeypatch, afresh):
    monkeypatch.setattr(subprocess, "Popen", forbidden)
    monkeypatch.setattr("pyvista.get_reader", None)
    library_calls.prepare.cache_clear()
    with pytest.raises(sf.InputError, match=r"pyvista, which.*cannot run.*TypeError.*not at fault") as caught:
        sf.read_mesh(path)
    package = str(caught.value).partition("pip install --force-reinstall ")[2]
    assert f'"{package}>=' in (Path(__file__).parents[2] / "pyproject.toml").read_text()


def test_a_temporary_folder_that_cannot_be_written_is_named(path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(path))
    with pytest.raises(sf.InputError, match=r"temporary copy.*not at fault.*TMPDIR"):
        sf.read_mesh(path)
    monkeypatch.setattr("tempfile.tempdir", None)
    monkeypatch.setenv("TMPDIR", str(path.parent))
    assert len(sf.read_mesh(path).cells) == 6
