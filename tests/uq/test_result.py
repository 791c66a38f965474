"""Printing, writing, saving and loading results, and the files of each format version."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import pyvista
from scipy import stats

import stochfem as sf
from stochfem.uq import locations_of

DATA = Path(__file__).parent / "data"

STUDIES = {
    "pilot only": (sf.monte_carlo, {"samples": 9}),
    "random": (sf.monte_carlo, {"samples": 99}),
    "sobol": (sf.monte_carlo, {"samples": 99, "sampler": "sobol"}),
    "pcm": (sf.collocation, {}),
    "regression": (sf.collocation, {"design": "regression"}),
}


@pytest.fixture(scope="module", params=STUDIES)
def result(request, darcy_study):
    driver, options = STUDIES[request.param]
    odd_names = {"a/b é%": lambda s: s.head[10:12], ".": lambda s: 1.0, "": lambda s: 2.0}
    return driver(*darcy_study, seed=2**80, quantities=odd_names, **options)


def test_a_loaded_result_keeps_everything(result, assert_same, tmp_path):
    result.save(tmp_path / "new" / "result.h5")
    loaded = sf.load(tmp_path / "new" / "result.h5")
    assert_same(loaded, result)
    assert repr(loaded) == repr(result) and locations_of(loaded) == {"head": "points", "flux": "cells"}
    np.testing.assert_array_equal(loaded.mesh.points, result.mesh.points)
    if hasattr(result["head"], "sobol"):
        np.testing.assert_array_equal(loaded["flux"].total_sobol(), result["flux"].total_sobol())
        xi = np.ones((2, 4))
        np.testing.assert_array_equal(loaded.predict(xi)["flux"], result.predict(xi)["flux"])


def test_the_file_is_plain_hdf5(result, tmp_path):
    result.save(tmp_path / "result.h5")
    with h5py.File(tmp_path / "result.h5") as file:
        assert file.attrs["format_version"] == 1 and file.attrs["library_version"] == sf.__version__
        assert int(file.attrs["seed"]) == 2**80
        np.testing.assert_array_equal(file["quantities/head/std"], result["head"].std)
        assert file["quantities/outflow:xmax/mean"][()] == result["outflow:xmax"].mean
        kinds = set()
        file.visititems(lambda _, item: kinds.add(item.dtype.kind) if hasattr(item, "dtype") else None)
        assert kinds <= set("fiu")


def test_paraview_arrays(result, tmp_path):
    result.write(tmp_path / "result.vtu")
    grid = pyvista.read(tmp_path / "result.vtu")
    np.testing.assert_array_equal(grid.point_data["head_mean"], result["head"].mean)
    np.testing.assert_array_equal(grid.point_data["head_std"], result["head"].std)
    for key in ("mean", "std"):
        expected = np.pad(getattr(result["flux"], key), [(0, 0), (0, 1)])
        np.testing.assert_array_equal(grid.cell_data[f"flux_{key}"], expected)


def test_a_functions_arrays_are_placed_by_their_length(normals, tmp_path):
    result = sf.monte_carlo(lambda k: {"k": k, "h": np.append(k, 1), "x": k[:2]}, normals(5), samples=3)
    result.write(tmp_path / "result.vtu")
    grid = pyvista.read(tmp_path / "result.vtu")
    assert "k_mean" in grid.cell_data and "h_mean" in grid.point_data and "x_mean" not in grid.array_names
    with pytest.raises(sf.InputError, match="nothing to show"):
        sf.monte_carlo(np.sum, normals(5), samples=3).write(tmp_path / "none.vtu")


def test_table_and_names(normals):
    result = sf.monte_carlo(lambda k: {"depth": 2.5, "rates": [1, 3]}, normals(1), samples=1200, seed=7)
    assert str(result).splitlines() == [
        "Monte Carlo (random): 1,200 solves, seed 7",
        "quantity  shape   mean    std  error",
        "depth     number  2.5     0    0",
        "rates     2       1 to 3  0    0",
    ]
    assert "dept" not in result and result.get("dept") is None
    with pytest.raises(sf.InputError, match="Did you mean 'depth'"):
        result["dept"]


def test_bad_files(normals, tmp_path):
    path = tmp_path / "file.h5"
    with pytest.raises(sf.InputError, match="no such file"):
        sf.load(path)
    result = sf.monte_carlo(lambda k: k, normals(3), samples=50)
    sf.collocation(lambda k: k, normals(3), checkpoint=path)
    with pytest.raises(sf.InputError, match="is a stochfem checkpoint, not a result"):
        sf.load(path)

    result.save(path)
    sample = result["value"].samples[20].tobytes()
    path.write_bytes(path.read_bytes().replace(sample, sample[::-1]))
    with pytest.raises(sf.InputError, match="damaged"):
        sf.load(path)

    result.save(path)
    with h5py.File(path, "r+") as file:
        del file["quantities/value/shape"]
    with pytest.raises(sf.InputError, match="damaged"):
        sf.load(path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(sf.InputError, match=r"format version 3.*upgrade"):
        sf.load(path)
    h5py.File(path, "w").close()
    with pytest.raises(sf.InputError, match="not a stochfem result"):
        sf.load(path)


def stored_model(k):
    """The model behind the files in data/, on three inputs. Later versions must go on reading those."""
    return {"number": 1 + 2 * k[0] + k[1] * k[2], "field": np.arange(65) * k[0]}


def test_a_stored_monte_carlo_result(normals):
    result, xi = sf.load(DATA / "monte_carlo_v1.h5"), normals(3).sample(100, seed=1)
    assert (result.solves, result.seed, len(result.mesh.cells)) == (100, 1, 3)
    assert result["number"].mean == pytest.approx(1.407556050213335, rel=1e-14)
    np.testing.assert_allclose(result["number"].samples, [stored_model(k)["number"] for k in xi], rtol=1e-14)
    np.testing.assert_allclose(result["field"].std, np.arange(65) * xi[:, 0].std(ddof=1), rtol=1e-12)
    np.testing.assert_allclose(result["field"].quantile(0.5), np.arange(65) * 0.06518824103130892, rtol=1e-9)


def test_a_stored_collocation_result():
    result = sf.load(DATA / "collocation_v1.h5")
    assert (result.solves, result.seed) == (10, None)
    np.testing.assert_allclose(result["number"].total_sobol(), [0.8, 0.2, 0.2])
    np.testing.assert_allclose(result.predict([[1, 2, 3]])["number"], [9])


def test_a_stored_checkpoint_resumes(normals, assert_same, tmp_path):
    path, calls = shutil.copy(DATA / "checkpoint_v1.h5", tmp_path), []
    result = sf.monte_carlo(
        lambda k: calls.append(k) or stored_model(k), normals(3), samples=100, checkpoint=path
    )
    assert len(calls) == 100 - 40 + 1
    assert_same(result, sf.load(DATA / "monte_carlo_v1.h5"))


def test_a_checkpoint_opens_as_the_result_so_far(darcy_study, assert_same, tmp_path):
    for samples in (9, 75):
        result = sf.monte_carlo(
            *darcy_study, samples=samples, sampler="sobol", checkpoint=tmp_path / "run.h5"
        )
        loaded = sf.load(tmp_path / "run.h5")
        assert_same(loaded, result)
        assert not hasattr(loaded["head"], "samples")
        np.testing.assert_array_equal(loaded.to_pyvista()["head_mean"], result["head"].mean)


def test_a_stored_checkpoint_opens():
    so_far = sf.load(DATA / "checkpoint_v1.h5")
    assert (so_far.solves, so_far.seed, so_far.mesh) == (40, 1, None)
    expected = sf.load(DATA / "monte_carlo_v1.h5")["number"].samples[:40]
    np.testing.assert_array_equal(so_far["number"].samples, expected)


def test_a_file_opens_beside_h5py(result, tmp_path):
    result.save(tmp_path / "result.h5")
    for mode in ("r", "r+"):
        with h5py.File(tmp_path / "result.h5", mode):
            assert sf.load(tmp_path / "result.h5").solves == result.solves


def test_streamlines_follow_the_mean_flux(result, tmp_path):
    result.write(tmp_path / "result.vtu")
    for grid in (pyvista.read(tmp_path / "result.vtu"), result.to_pyvista()):
        assert grid.cell_data.active_vectors_name == "flux_mean"


STORED_INPUTS = {"a": stats.norm(), "b": stats.norm([0, 0])}
SKIPPING = {"seed": 1, "sampler": "sobol", "on_failure": "skip"}


def named_model(x):
    """The model behind the files of version 2. In Monte Carlo it fails where a > 1.5."""
    return stored_model([x["a"], *x["b"]])


def failing_model(x):
    return named_model(x) if x["a"] <= 1.5 else 1 // 0


@pytest.mark.filterwarnings("ignore:.*were skipped")
def test_stored_files_of_version_2(assert_same, tmp_path):
    inputs = sf.Inputs(**STORED_INPUTS)
    stored = sf.load(DATA / "monte_carlo_v2.h5")
    path = shutil.copy(DATA / "checkpoint_v2.h5", tmp_path)
    assert sf.load(path).failed == [sample for sample in stored.failed if sample < 40] != []
    for checkpoint in (None, path):
        result = sf.monte_carlo(failing_model, inputs, samples=100, checkpoint=checkpoint, **SKIPPING)
        assert_same(result, stored)
        assert result.failed == stored.failed
    assert_same(sf.load(DATA / "sensitivity_v2.h5"), sf.sensitivity(named_model, inputs, samples=10, seed=1))
    stored.save(tmp_path / "again.h5")
    with h5py.File(tmp_path / "again.h5") as file:
        assert file.attrs["format_version"] == 2
