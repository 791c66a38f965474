"""Workers, checkpoints and files."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import pyvista
import scipy.stats

import stochfem as sf
from stochfem.uq.inverse import comparisons, mcmc

METHODS = ["rml", "mcmc", "es-mda"]
pytestmark = pytest.mark.filterwarnings("ignore:The worst R-hat")

PRIOR = sf.LU(sf.box_mesh(1.0, 3), sf.Nugget())
DATA = sf.Observed("value", [0.0, 0.5], std=0.5)


def curve(k):
    return k[1:] + 0.2 * np.sin(k[0])


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    options |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False}}
    with (
        distributed.LocalCluster(processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize("method", METHODS)
def test_same_members_on_threads_and_dask(aquifer, client, method, monkeypatch):
    monkeypatch.setattr(mcmc, "_WINDOWS", (1, 1, 1))
    alone = sf.infer(*aquifer, samples=40, method=method, seed=1, workers=1)
    for options in ({"workers": 2}, {"executor": client}):
        other = sf.infer(*aquifer, samples=40, method=method, seed=1, **options)
        assert np.array_equal(other.xi, alone.xi)
        assert other.solves == alone.solves


@pytest.mark.parametrize("method", METHODS)
def test_same_members_of_a_function_on_workers(method, capsys):
    alone = sf.infer(curve, PRIOR, DATA, samples=40, method=method, seed=1, progress=True)
    assert ("40/40" if method == "rml" else "solves") in capsys.readouterr().err
    with ThreadPoolExecutor(2) as threads:
        options = {"workers": 2} if method == "es-mda" else {"executor": threads}
        other = sf.infer(
            lambda k: k[1:] + 0.2 * np.sin(k[0]), PRIOR, DATA, samples=40, method=method, seed=1, **options
        )
    assert np.array_equal(other.xi, alone.xi)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("method", METHODS)
def test_resumed_run_gives_the_same_members(method, error, tmp_path):
    calls = []

    def run(limit, **options):
        def model(inputs):
            calls.append(1)
            if len(calls) > limit:
                raise error
            return curve(inputs)

        calls.clear()
        return sf.infer(model, PRIOR, DATA, samples=40, method=method, **options)

    whole = run(np.inf, seed=1)
    assert whole.solves == len(calls)
    path = tmp_path / "run.h5"
    with pytest.raises((KeyboardInterrupt, sf.SolverError)):
        run(0.7 * whole.solves, seed=1, checkpoint=path)
    resumed = run(np.inf, checkpoint=path)
    assert len(calls) < 0.55 * whole.solves
    assert np.array_equal(resumed.xi, whole.xi)
    assert resumed.solves == whole.solves
    assert np.array_equal(run(np.inf, checkpoint=path).xi, whole.xi)
    assert len(calls) == 1


def test_checkpoint_of_rml_grows_and_refuses_other_studies(aquifer, tmp_path):
    flow, prior, data = aquifer
    path = tmp_path / "run.h5"
    sf.infer(flow, prior, data, samples=5, seed=1, checkpoint=path)
    grown = sf.infer(flow, prior, data, samples=12, checkpoint=path)
    assert grown.xi == pytest.approx(sf.infer(flow, prior, data, samples=12, seed=1).xi, abs=1e-6)
    before = path.read_bytes()
    heads = data[0]
    for model, changed, method in [
        (flow, [sf.Observed("head", heads.values + 0.01, at=heads.at, std=0.03), data[1]], "rml"),
        (flow, [sf.Observed("head", heads.values, at=heads.at, std=0.04), data[1]], "rml"),
        (flow, [sf.Observed("head", heads.values, at=heads.at[::-1], std=0.03), data[1]], "rml"),
        (flow.replace(source=0.1), data, "rml"),
        (flow, data, "es-mda"),
    ]:
        with pytest.raises(sf.InputError, match="another study"):
            sf.infer(model, prior, changed, samples=12, method=method, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("method", METHODS)
def test_saved_and_pickled(aquifer, method, tmp_path):
    flow, field, (heads, outflow) = aquifer
    data = [sf.Observed("head", heads.values, at=heads.at, covariance=1e-3 * (np.eye(5) + 1)), outflow]
    prior = field if method == "rml" else sf.Inputs(k=field)
    posterior = sf.infer(flow, prior, data, samples=48, method=method, seed=2**70)
    posterior.save(tmp_path / "posterior.h5")
    for copy in (sf.load(tmp_path / "posterior.h5"), pickle.loads(pickle.dumps(posterior))):
        assert repr(copy) == repr(posterior)
        for name in ("xi", "simulated", "misfit", "seed"):
            np.testing.assert_equal(getattr(copy, name), getattr(posterior, name))
        np.testing.assert_equal(copy.sample(48), posterior.sample(48))
        np.testing.assert_equal(dict(copy.diagnostics), dict(posterior.diagnostics))
        np.testing.assert_equal(comparisons(copy)[1].prior, comparisons(posterior)[1].prior)


def test_forecast_and_vtk(aquifer, tmp_path):
    flow, prior, data = aquifer
    posterior = sf.infer(flow, prior, data, samples=16, seed=1)
    assert sf.monte_carlo(flow, posterior)["outflow:xmax"].samples == pytest.approx(
        posterior.simulated[:, -1]
    )
    draws = sf.monte_carlo(flow, prior, samples=64, seed=1)["outflow:xmax"].samples
    assert comparisons(posterior)[1].prior[:, 0] == pytest.approx(draws)
    posterior.write(tmp_path / "posterior.vtu")
    logs = np.log(posterior.sample(16))
    for grid in (pyvista.read(tmp_path / "posterior.vtu"), posterior.to_pyvista()):
        assert grid["ln_k_mean"] == pytest.approx(logs.mean(axis=0))
        assert grid["ln_k_std"] == pytest.approx(logs.std(axis=0, ddof=1))
    with pytest.raises(sf.InputError, match="nothing to show"):
        sf.infer(lambda x: x["a"], sf.Inputs(a=scipy.stats.norm([0, 0])), DATA, samples=20, seed=1).write(
            tmp_path / "none.vtu"
        )


def test_stored_posterior_keeps_opening():
    """Four members of K on two cells in series, under a unit gradient, given an outflow of 1.5 +- 0.1."""
    posterior = sf.load(Path(__file__).parent / "posterior_v2.h5")
    k = posterior.sample(4)["k"]
    assert posterior.simulated[:, 0] == pytest.approx(2 / np.sum(1 / k, axis=1))
    assert posterior.misfit == pytest.approx(((posterior.simulated[:, 0] - 1.5) / 0.1) ** 2)
    assert (posterior.method, posterior.seed, len(posterior.mesh.cells)) == ("rml", 1, 2)
