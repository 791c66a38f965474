import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

import stochfem as sf


@pytest.fixture(scope="session")
def data():
    return Path(__file__).parent / "readers" / "data"


@pytest.fixture
def read_text(tmp_path):
    """Read a mesh from text, given the file's suffix."""

    def read(suffix, text, **options):
        path = tmp_path / f"mesh{suffix}"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return sf.read_mesh(path, **options)

    return read


@pytest.fixture(scope="session")
def middles():
    """The middle of each facet of a boundary, sorted."""
    return lambda mesh, name: sorted(mesh.points[mesh.facets[mesh.boundaries[name]]].mean(axis=1).tolist())


@pytest.fixture(scope="session")
def assert_same():
    """Check that two meshes have the same points, cells and names."""

    def check(mesh, expected):
        np.testing.assert_allclose(mesh.points, expected.points, rtol=1e-14, atol=1e-14)
        np.testing.assert_array_equal(np.sort(mesh.cells), np.sort(expected.cells))
        for got, wanted in ((mesh.boundaries, expected.boundaries), (mesh.regions, expected.regions)):
            assert {name: got[name].tolist() for name in got} == {
                name: wanted[name].tolist() for name in wanted
            }

    return check


@pytest.fixture
def surviving_cuts(tmp_path, capfd):
    """Cut a file at every ``step``-th byte. Return length -> (mesh, warned) for cuts not refused."""

    def cut(path, step=1, start=0):
        target, survivors = shutil.copyfile(path, tmp_path / f"cut{path.suffix}"), {}
        capfd.readouterr()
        for length in reversed(range(start, path.stat().st_size, step)):
            os.truncate(target, length)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    mesh = sf.read_mesh(target)
                    survivors[length] = mesh, any("cut short" in str(w.message) for w in caught)
                except sf.InputError as error:
                    assert target.name in str(error)
        assert tuple(capfd.readouterr()) == ("", "")
        return dict(sorted(survivors.items()))

    return cut
