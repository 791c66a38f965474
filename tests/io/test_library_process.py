import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import stochfem as sf
from stochfem.io import library_process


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


def test_a_process_that_has_ended_is_replaced(path):
    sf.read_mesh(path)
    (process,) = library_process._PROCESSES.values()
    process.kill()
    process.wait()
    assert len(sf.read_mesh(path).cells) == 6


def test_a_program_with_no_python_to_start_reads_by_itself(path, monkeypatch):
    monkeypatch.setattr(sys, "executable", "/usr/bin/qgis")
    monkeypatch.setattr(subprocess, "Popen", None)
    assert len(sf.read_mesh(path).cells) == 6
