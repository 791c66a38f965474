"""The remedies for trouble with workers, memory, checkpoints and files, each followed to a known value."""

import errno
import importlib
import itertools
import multiprocessing
import os
import re
import shutil
import site
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import pyvista
from pytest import approx
from scipy import stats

import stochfem as sf

X = sf.Inputs(x=stats.norm())
DRAWS = X.sample(400, seed=1)["x"]
STRIP = sf.Darcy(sf.box_mesh(1.0, 3), head={"xmin": 0.0}, source=1.0)
UNIT = sf.Inputs(k=1.0)


def sample(model, field=X, samples=8, **options):
    return sf.monte_carlo(model, field, samples=samples, seed=1, **options)


def plain(x):
    return x["x"]


def crashing(x):
    return np.nan if x["x"] < -1 else 3 + x["x"]


def settled(flow, times=(1, 2)):
    return sf.Transient(flow, storage=1e-9, times=times, initial=0.0)


def interrupted_at(call):
    calls = itertools.count(1)

    def model(x):
        if next(calls) == call:
            raise KeyboardInterrupt
        return 3 + x["x"]

    return model


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.h5"


# Workers and failures


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A folder from which the workers import."""
    return tmp_path_factory.mktemp("installed")


@pytest.fixture(scope="module")
def processes(installed):
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, context, site.addsitedir, [str(installed)]) as executor:
        yield executor


def test_a_model_whose_module_the_workers_lack(processes, installed, tmp_path, monkeypatch):
    sample(lambda x: 0.0, executor=processes)  # Workers that start later would inherit the path.
    (tmp_path / "own_simulator.py").write_text("def model(x): return x['x']")
    monkeypatch.syspath_prepend(tmp_path)
    model = importlib.import_module("own_simulator").model
    with pytest.raises(sf.InputError, match="Install their modules on every worker"):
        sample(model, executor=processes)
    shutil.copy(tmp_path / "own_simulator.py", installed)
    assert sample(model, executor=processes)["value"].samples == approx(DRAWS[:8])


def test_a_model_that_kills_its_worker_runs_without_one():
    caller = os.getpid()

    def model(x):
        return x["x"] if os.getpid() == caller else os._exit(1)

    with pytest.raises(sf.SolverError, match="try workers=1, with no executor"):
        sample(model, workers=2)
    assert sample(model, workers=1)["value"].samples == approx(DRAWS[:8])


def test_a_model_with_a_lock(processes):
    def locking(x, lock=None):
        with lock or threading.Lock():
            return x["x"]

    shared = threading.Lock()
    with pytest.raises(sf.InputError, match=r"locks inside the model, or use executor=ThreadPoolExecutor"):
        sample(lambda x: locking(x, shared), executor=processes)
    assert sample(locking, executor=processes)["value"].samples == approx(DRAWS[:8])
    with ThreadPoolExecutor(2) as threads:
        result = sample(lambda x: locking(x, shared), executor=threads)
    assert result["value"].samples == approx(DRAWS[:8])


def test_a_model_with_its_own_noise(processes):
    generator = np.random.default_rng(1)

    def noisy(_):
        time.sleep(0.002)  # So that both workers get some.
        return generator.normal()

    with pytest.warns(UserWarning, match="Make the noise an input.*or use workers=1, with no executor"):
        sample(noisy, samples=256, executor=processes)
    assert sample(noisy, workers=1)["value"].samples == approx(np.random.default_rng(1).normal(size=8))
    found = sample(lambda x: x["noise"], sf.Inputs(k=1.0, noise=stats.norm()), 256, executor=processes)[
        "value"
    ]
    assert len(set(found.samples)) == 256
    assert found.std == approx(1, abs=4 / np.sqrt(2 * 256))


DRIVERS = {
    "monte_carlo": lambda model, **options: sample(model, samples=200, **options),
    "sensitivity": lambda model, **options: sf.sensitivity(model, X, samples=100, seed=1, **options),
    "multilevel": lambda model, **options: sf.multilevel([(model, X)] * 2, tolerance=0.02, seed=1, **options),
}


@pytest.mark.parametrize("driver", DRIVERS)
def test_failed_samples_are_skipped_and_their_checkpoint_needs_that_too(driver, path):
    with pytest.raises(sf.SolverError, match="on_failure='skip' goes on without them"):
        DRIVERS[driver](crashing, checkpoint=path)
    for _ in range(2):
        with pytest.warns(UserWarning, match="were skipped"):
            found = DRIVERS[driver](crashing, checkpoint=path, on_failure="skip")["value"]
        assert found.mean == approx(3 + stats.truncnorm(-1, np.inf).mean(), abs=4 * found.error)
        with pytest.raises(sf.InputError, match="it needs on_failure='skip'"):
            DRIVERS[driver](crashing, checkpoint=path)


@pytest.mark.parametrize("driver", [*DRIVERS, "collocation", "rare_event"])
def test_the_recipe_for_a_failed_input_gives_that_input(driver):
    failed = []

    def model(x):
        if x["x"] < -1:
            failed.append(x["x"])
        return crashing(x)

    others = {
        "collocation": lambda model: sf.collocation(model, X),
        "rare_event": lambda model: sf.rare_event(model, X, "value", above=6, seed=1),
    }
    with pytest.raises(sf.SolverError) as caught:
        (DRIVERS | others)[driver](model)
    recipe = re.search(r"Its input is (.*?\))\.( |$)", str(caught.value))[1]
    assert eval(recipe, {"field": X, "np": np})["x"] == approx(failed[:1])


# Memory


@pytest.fixture
def small_machine(monkeypatch):
    monkeypatch.setattr("stochfem._checks._ALWAYS_FITS", 0)
    monkeypatch.setattr("stochfem._checks.memory_limit", lambda: 10**6)


def wide(x, size=50_000):
    return {"wide": np.full(size, x["x"]), "value": x["x"] ** 2}


def thousand():
    return sample(lambda x: np.arange(1000.0))["value"]


def square(**options):
    return sf.collocation(lambda x: x["x"] ** 2, X, **options)


def many_inputs(count, **options):
    inputs = sf.Inputs(x=stats.norm(np.zeros(count)))
    return sf.collocation(lambda x: x["x"][0] + 1, inputs, seed=1, **options)["value"].mean


LONG = settled(STRIP, np.linspace(1, 2, 2000))
WELL = {"well": lambda s: s.head_at([1.0])}
MEMORY = {
    "Keeping 1,000,000 samples.*Ask for fewer": (
        lambda: sample(plain, samples=10**6),
        lambda: sample(plain)["value"].mean,
        DRAWS[:8].mean(),
    ),
    r"quantities=\{name: None\} leaves out a quantity that the model reports": (
        lambda: sample(wide),
        lambda: sample(wide, quantities={"wide": None})["value"].mean,
        np.mean(DRAWS[:8] ** 2),
    ),
    "Ask for fewer times": (
        lambda: sample(LONG, UNIT),
        lambda: sample(LONG.replace(times=[2]), UNIT)["head"].mean[-1, -1],
        0.5,
    ),
    re.escape("quantities={'head': None, 'well': lambda s: s.head_at(points)}"): (
        lambda: sample(LONG, UNIT),
        lambda: sample(LONG, UNIT, quantities={"head": None} | WELL)["well"].mean[-1, 0],
        0.5,
    ),
    re.escape("add {'head': None} to quantities"): (
        lambda: sample(LONG, UNIT, quantities=WELL),
        lambda: sample(LONG, UNIT, quantities={"head": None} | WELL)["well"].mean[-1, 0],
        0.5,
    ),
    "thresholds.*Give fewer": (
        lambda: thousand().exceedance(np.arange(999)),
        lambda: thousand().exceedance(np.arange(2)).sum(),
        999 + 998,
    ),
    r"one for each value, in shape \(1000,\)": (
        lambda: thousand().exceedance(np.arange(999)),
        lambda: thousand().exceedance(np.full(1000, 499.5)).sum(),
        500,
    ),
    "Predicting at.*Give fewer": (
        lambda: square().predict(np.ones((10**6, 1))),
        lambda: square().predict([[3.0]])["value"][0],
        9,
    ),
    "validation=100,000.*Ask for fewer": (
        lambda: square(validation=10**5),
        lambda: square(validation=10)["value"].mean,
        1,
    ),
    "of memory.*Lower the degree, keep": (
        lambda: many_inputs(20, design="regression"),
        lambda: many_inputs(20, design="regression", degree=1),
        1,
    ),
    "of memory.*keep fewer terms in the field": (lambda: many_inputs(100), lambda: many_inputs(5), 1),
    "output values.*Lower the degree": (
        lambda: sf.collocation(lambda x: wide(x, 20_000), X, degree=9),
        lambda: sf.collocation(lambda x: wide(x, 20_000), X, degree=2)["value"].mean,
        1,
    ),
    "report fewer values from a function": (
        lambda: sf.collocation(wide, X),
        lambda: sf.collocation(lambda x: wide(x, 10), X)["value"].mean,
        1,
    ),
    "output values.*or use monte_carlo": (
        lambda: sf.collocation(lambda x: wide(x, 5000), X, degree=30),
        lambda: sample(lambda x: wide(x, 5000))["wide"].mean[0],
        DRAWS[:8].mean(),
    ),
}


@pytest.mark.parametrize("remedy", MEMORY)
def test_the_remedy_fits_in_memory(remedy, small_machine):
    provoke, follow, expected = MEMORY[remedy]
    with pytest.raises((sf.InputError, UserWarning), match=remedy):
        provoke()
    assert follow() == approx(expected)


def test_a_study_that_would_never_finish():
    with pytest.raises(sf.InputError, match=r"would never finish\. Ask for fewer"):
        sample(lambda x: np.ones(100), samples=10**13)
    assert sample(lambda x: np.ones(100))["value"].mean == approx(1)


# Checkpoints


def test_the_checkpoint_of_another_study(path):
    sample(lambda x: 2 * x["x"], checkpoint=path)
    with pytest.raises(sf.InputError, match="Give another path, or delete it"):
        sample(plain, checkpoint=path)
    assert sample(plain, checkpoint=path.with_name("other.h5"))["value"].samples == approx(DRAWS[:8])
    path.unlink()
    assert sample(plain, checkpoint=path)["value"].samples == approx(DRAWS[:8])


def test_a_checkpoint_with_more_samples(path):
    sample(plain, checkpoint=path)
    with pytest.raises(sf.InputError, match="as many as the call that wrote it, or give another path"):
        sample(plain, samples=4, checkpoint=path)
    assert sample(plain, checkpoint=path)["value"].samples == approx(DRAWS[:8])
    assert sample(plain, samples=4, checkpoint=path.with_name("other.h5"))["value"].samples == approx(
        DRAWS[:4]
    )


def test_a_checkpoint_on_a_full_disk(path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as disk:
        disk.setattr("pathlib.Path.write_bytes", full)
        with pytest.raises(OSError, match="Make room or mend the path, then repeat the call"):
            sample(plain, checkpoint=path)
    sample(plain, checkpoint=path)
    assert sf.load(path)["value"].samples == approx(DRAWS[:8])


def test_a_checkpoint_of_one_sample_is_resumed(path):
    with pytest.raises(KeyboardInterrupt):
        sample(interrupted_at(2), checkpoint=path)
    with pytest.raises(sf.InputError, match="Resume the study"):
        sf.load(path)
    sample(interrupted_at(0), checkpoint=path)
    assert sf.load(path)["value"].samples == approx(3 + DRAWS[:8])


@pytest.mark.parametrize("driver", ["sensitivity", "multilevel"])
def test_a_checkpoint_without_a_result_is_resumed(driver, path):
    with pytest.raises(KeyboardInterrupt):
        DRIVERS[driver](interrupted_at(100), checkpoint=path)
    with pytest.raises(sf.InputError, match=f"repeating the call of {driver}"):
        sf.load(path)
    found = DRIVERS[driver](interrupted_at(0), checkpoint=path)["value"]
    assert found.mean == approx(3, abs=4 * found.error)


def test_a_result_given_as_a_checkpoint_is_opened(path):
    sample(plain).save(path)
    with pytest.raises(sf.InputError, match=r"Open it with stochfem\.load"):
        sample(plain, checkpoint=path)
    assert sf.load(path)["value"].samples == approx(DRAWS[:8])


def test_a_foreign_file_given_as_a_checkpoint(path):
    h5py.File(path, "w").close()
    with pytest.raises(sf.InputError, match="Give another path"):
        sample(plain, checkpoint=path)
    assert sample(plain, checkpoint=path.with_name("other.h5"))["value"].samples == approx(DRAWS[:8])


# Files to look at


def test_a_result_with_nothing_to_show_is_saved(path):
    result = sample(plain)
    with pytest.raises(sf.InputError, match="Use save"):
        result.write(path.with_suffix(".vtu"))
    result.save(path)
    assert sf.load(path)["value"].samples == approx(DRAWS[:8])


@pytest.mark.parametrize("name", ["heads.pvd", "heads.vtkhdf"])
def test_fields_with_times_are_written_as_a_series(name, tmp_path):
    result = sample(settled(STRIP), UNIT)
    with pytest.raises(sf.InputError, match=f"Write a series instead.*'{name}'"):
        result.write(tmp_path / "heads.vtu")
    result.write(tmp_path / name)
    read = pyvista.read(tmp_path / name)
    assert (read[0] if name.endswith("pvd") else read)["head_mean"][-1] == approx(0.5)


TWELVE = sf.Darcy(sf.box_mesh((3, 2), (3, 2), simplex=True), head={"xmin": 1.0})  # Points, and cells too.


@pytest.mark.parametrize("place", ["cell_data", "point_data"])
@pytest.mark.parametrize(
    ("model", "values"),
    [
        (TWELVE, np.arange(12.0)),
        (settled(TWELVE), np.arange(24.0).reshape(2, 12)),
        (settled(TWELVE, np.arange(1, 13)), np.arange(12.0)),
    ],
)
def test_a_quantity_of_doubtful_place_is_written_as_told(model, values, place, path):
    result = sample(model, UNIT, quantities={"own": lambda s: values})
    result.save(path)
    with pytest.warns(UserWarning, match="'own' is taken to have a value for each") as caught:
        sf.load(path).to_pyvista()
    call = re.search(r"write_vtk\(.*\)(?=, or with point_data)", str(caught[0].message))[0]
    picture = path.with_suffix(".vtu")
    eval(call.replace("cell_data", place), {"write_vtk": sf.write_vtk, "path": picture, "result": result})
    assert getattr(pyvista.read(picture), place)["mean"] == approx(values.ravel()[-12:])


def test_points_and_cells_that_the_model_places_raise_no_doubt():
    assert "flux_mean" in sample(TWELVE, UNIT).to_pyvista().cell_data
