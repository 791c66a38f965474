import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import stats

import stochfem as sf
from stochfem.uq.sampling import streaming


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.h5"


def counted(model, stop_at=None):
    """The model, with a count of its calls and a Ctrl-C at one of them."""

    def wrapped(k):
        wrapped.calls += 1
        if wrapped.calls == stop_at:
            raise KeyboardInterrupt
        return model(k)

    wrapped.calls = 0
    return wrapped


@pytest.mark.parametrize("stop_at", [2, 20, 33, 90])
@pytest.mark.parametrize(
    ("driver", "options"),
    [
        (sf.monte_carlo, {"samples": 120}),
        (sf.monte_carlo, {"samples": 120, "sampler": "sobol"}),
        (sf.collocation, {"design": "sparse-grid", "degree": 4}),
        (sf.collocation, {"design": "regression", "degree": 3, "samples": 120}),
    ],
)
def test_resuming_after_ctrl_c(normals, mixed_model, assert_same, path, driver, options, stop_at):
    def model(k):
        return mixed_model(k / 4)

    with pytest.raises(KeyboardInterrupt):
        driver(counted(model, stop_at), normals(3), checkpoint=path, **options)
    rest = counted(model)
    result = driver(rest, normals(3), checkpoint=path, **options)  # The seed comes from the file.
    # Only the interrupted batch, of at most four, and the sample that identifies the study are repeated.
    assert 1 <= rest.calls - (result.solves - stop_at + 1) <= 4
    assert_same(result, driver(model, normals(3), seed=result.seed, **options))


def test_ctrl_c_in_the_middle_of_a_merge_saves_nothing_torn(
    normals, mixed_model, assert_same, path, monkeypatch
):
    def interrupted(self, other):
        self.sums += 1
        raise KeyboardInterrupt

    sf.monte_carlo(mixed_model, normals(3), samples=40, seed=1, checkpoint=path)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(streaming.Summary, "merge", interrupted)
        sf.monte_carlo(mixed_model, normals(3), samples=60, seed=1, checkpoint=path)
    result = sf.monte_carlo(mixed_model, normals(3), samples=60, seed=1, checkpoint=path)
    assert_same(result, sf.monte_carlo(mixed_model, normals(3), samples=60, seed=1))


@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_extending_a_finished_run(darcy_study, assert_same, path, sampler):
    path.touch()  # As a temporary-file helper leaves it.
    for samples, workers in ((5, 1), (32, 2), (101, 1), (101, 2), (700, 2)):
        options = {"samples": samples, "seed": 2**70, "sampler": sampler}
        result = sf.monte_carlo(*darcy_study, checkpoint=path, workers=workers, **options)
        assert_same(result, sf.monte_carlo(*darcy_study, **options))


def test_a_run_that_met_its_tolerance_stays_finished(normals, path):
    options = {"samples": 10**6, "tolerance": 0.05, "checkpoint": path, "seed": 1}
    first = sf.monte_carlo(lambda k: 1 + k[0], normals(1), **options)
    again = counted(lambda k: 1 + k[0])
    assert (sf.monte_carlo(again, normals(1), **options).solves, again.calls) == (first.solves, 1)


STUDY = """
import os, resource, signal, sys
import stochfem as sf
from stochfem.uq.execution import checkpoint

checkpoint._LEAST_SECONDS, checkpoint._SHARE_OF_TIME = 0, 1e9  # Save after every batch.
field = sf.LU(sf.box_mesh(1.0, 70), sf.Exponential())
calls = 0

def model(k):
    global calls
    calls += 1
    if calls == 40 and sys.argv[2] == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    if calls == 40:
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
    return k

sf.monte_carlo(model, field, samples=60, seed=1, checkpoint=sys.argv[1])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")
@pytest.mark.parametrize("disaster", ["kill", "full disk"])
def test_resuming_after_a_disaster(assert_same, path, disaster):
    ended = subprocess.run([sys.executable, "-c", STUDY, path, disaster], capture_output=True, timeout=120)
    if disaster == "kill":
        assert ended.returncode == -signal.SIGKILL
    else:
        assert ended.returncode == 1 and b"could not be saved" in ended.stderr
        assert list(path.parent.iterdir()) == [path]
    field, rest = sf.LU(sf.box_mesh(1.0, 70), sf.Exponential()), counted(lambda k: k)
    result = sf.monte_carlo(rest, field, samples=60, seed=1, checkpoint=path)
    assert rest.calls == 60 - 38 + 1  # Sample 39 is in a batch with 38.
    assert_same(result, sf.monte_carlo(lambda k: k, field, samples=60, seed=1))


def study(length=1.0, variance=0.1, head=1.0, names=("xmin", "xmax"), **options):
    mesh = sf.box_mesh(length, 6)
    field = sf.LogNormal(sf.LU(mesh, sf.Exponential(variance=variance)), median=1e-18)
    flow = sf.Darcy(mesh, head=dict(zip(names, (head, 0.0), strict=False)))
    return {"model": flow, "field": field, "seed": 1} | options


@pytest.mark.parametrize(("driver", "fixed"), [(sf.monte_carlo, {"samples": 40}), (sf.collocation, {})])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"length": 1.000001}, "its mesh differs"),
        ({"variance": 0.1000001}, "its field gives other realisations"),
        ({"head": 1.000001}, "its model gave another 'head'"),
        ({"names": ["xmin"]}, "its quantities are"),
        ({"quantities": {"more": lambda s: 1.0}}, "its quantities are"),
        ({"seed": 2}, "its seed is 1, not 2"),
    ],
)
def test_another_study_is_refused_and_the_file_untouched(path, driver, fixed, change, message):
    driver(**study(checkpoint=path, **fixed))
    before = path.read_bytes()
    with pytest.raises(sf.InputError, match=f"belongs to another study: {message}"):
        driver(**study(checkpoint=path, **fixed, **change))
    assert path.read_bytes() == before


def test_other_settings_and_other_files_are_refused(path, tmp_path):
    result = sf.monte_carlo(**study(checkpoint=path, samples=40))
    with pytest.raises(sf.InputError, match="its sampler is random, not sobol"):
        sf.monte_carlo(**study(checkpoint=path, samples=40, sampler="sobol"))
    with pytest.raises(sf.InputError, match="its driver is monte_carlo, not collocation"):
        sf.collocation(**study(checkpoint=path))
    with pytest.raises(sf.InputError, match="holds 40 samples, more than the 39"):
        sf.monte_carlo(**study(checkpoint=path, samples=39))

    result.save(tmp_path / "result.h5")
    (tmp_path / "notes.txt").write_text("not a checkpoint")
    (tmp_path / "cut.h5").write_bytes(path.read_bytes()[:5000])
    for name in ("result.h5", "notes.txt", "cut.h5"):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(sf.InputError, match=f"{name}.*not a.* checkpoint"):
            sf.monte_carlo(**study(checkpoint=tmp_path / name, samples=40))
        assert (tmp_path / name).read_bytes() == before


def test_round_off_is_not_another_study(normals, path):
    sf.monte_carlo(lambda k: k, normals(3), samples=10, seed=1, checkpoint=path)
    result = sf.monte_carlo(lambda k: k * (1 + 1e-13), normals(3), samples=20, seed=1, checkpoint=path)
    np.testing.assert_array_equal(result["value"].samples[:10], normals(3).sample(10, seed=1))


def as_written_by_the_first_release(path):
    with h5py.File(path, "r+") as file:
        del file["mesh"]


def test_an_older_study_goes_on_without_what_the_model_now_adds(darcy_study, assert_same, path):
    flow = darcy_study[0].replace(wells=[((1.0, 0.5), -1e-19)])
    then = {"model": flow, "field": darcy_study[1], "seed": 1, "quantities": {"well_heads": None}}
    sf.monte_carlo(**then, samples=40, checkpoint=path)
    with pytest.raises(sf.InputError, match="its quantities are"):
        sf.monte_carlo(flow, darcy_study[1], samples=50, checkpoint=path)
    as_written_by_the_first_release(path)
    for samples in (50, 60):
        result = sf.monte_carlo(flow, darcy_study[1], samples=samples, checkpoint=path)
        assert_same(result, sf.monte_carlo(**then, samples=samples))


def test_an_older_study_allows_for_the_drift_of_its_field(normals, path):
    class Moved(normals):
        def realize(self, xi):
            return xi + self.shift

        def _drift(self):
            return 1e-4

    def resume(shift):
        Moved.shift = shift
        return sf.monte_carlo(lambda k: k, Moved(3), samples=10, seed=1, checkpoint=path)

    resume(0.0)
    with pytest.raises(sf.InputError, match="other realisations"):
        resume(1e-6)
    as_written_by_the_first_release(path)
    assert resume(1e-6).solves == 10
    with pytest.raises(sf.InputError, match="other realisations"):
        resume(1e-2)


def pumping_study(samples, path, rate=-100.0):
    """The cone has not left the well's cell by the first time."""
    mesh = sf.box_mesh((400, 400), (2, 2), origin=-200)
    flow = sf.Darcy(mesh, head={"all": 0.0}, thickness=10.0, wells=[sf.Well((0, 0), rate, radius=0.1)])
    test = sf.Transient(flow, storage=1e-4, times=[1e-3, 10], initial=0.0)
    inputs = sf.Inputs(k=stats.lognorm(0.3, scale=10.0))
    return sf.monte_carlo(test, inputs, samples=samples, seed=1, checkpoint=path)


def test_a_checkpoint_with_thiems_heads_in_its_bores_goes_on_with_them(tmp_path, path):
    older = shutil.copy(Path(__file__).parent / "data" / "bore_checkpoint_v2.h5", tmp_path)
    with pytest.warns(UserWarning, match="in a bore"), pytest.raises(sf.InputError, match="another 'head'"):
        pumping_study(8, older, rate=-90.0)
    pumping_study(8, path)
    fresh = pumping_study(12, path)
    for samples in (8, 12):
        with pytest.warns(UserWarning, match="head in a bore"):
            resumed = pumping_study(samples, older)
    assert resumed["head"].mean == pytest.approx(fresh["head"].mean)

    # By Thiem, the drop from the node to the bore is the same at all times.
    for result, is_thiem in (resumed, True), (fresh, False):
        early, late = result["head"].mean[:, 4] - result["well_heads"].mean[:, 0]
        assert (early == pytest.approx(late, rel=1e-9)) == is_thiem


def test_a_multilevel_study_resumes_if_only_its_finer_level_has_a_bore(path):
    def level(cells, radius):
        mesh = sf.box_mesh((400, 400), (cells, cells), origin=-200)
        well = sf.Well((0, 0), -100.0, radius=radius)
        flow = sf.Darcy(mesh, head={"all": 0.0}, thickness=10.0, wells=[well])
        return sf.Transient(flow, storage=1e-4, times=[1e-3, 10], initial=0.0), inputs

    inputs = sf.Inputs(k=stats.lognorm(0.3, scale=10.0))
    levels = [level(2, None), level(4, 0.1)]
    options = {"tolerance": 5.0, "seed": 1, "quantities": {"outflow:all": None}, "checkpoint": path}
    first = sf.multilevel(levels, **options)
    again = sf.multilevel(levels, **options)
    np.testing.assert_array_equal(again["well_heads"].mean, first["well_heads"].mean)
