"""Statistics with an axis of time, on a model whose head decays as exp(-k t)."""

from types import SimpleNamespace

import numpy as np
import pytest
import pyvista
from scipy import stats

import stochfem as sf
from stochfem import _checks
from stochfem._model import Batch, BatchModel, Description
from stochfem.uq import locations_of, times_of, wells_of

MESH = sf.box_mesh(1.0, 4)
KS = np.random.default_rng(1).uniform(1, 2, (40, 4))
FIELD = sf.Ensemble(MESH, KS)
HYDROGRAPH = {"well": lambda solution: solution.head[:, 2]}


class Decay(BatchModel):
    def __init__(self, times):
        self.mesh = MESH
        self.times = np.array(times)

    def _describe(self):
        return Description(frozenset("k"), {"head": "cells"}, self.times, np.array([[0.5]]))

    def _batch_solver(self, typical):
        return self.solve

    def solve(self, inputs, first):
        heads = np.exp(-inputs["k"][:, None] * self.times[:, None])
        outputs = [SimpleNamespace(head=head, k=k) for head, k in zip(heads, inputs["k"], strict=True)]
        return Batch({"head": heads, "outflow": heads.sum(axis=2)}, outputs)


@pytest.mark.parametrize("suffix", [".pvd", ".vtkhdf"])
def test_a_loaded_result_plays_as_a_series(tmp_path, suffix):
    times = [0.1, 0.5, 2.0]
    quantities = HYDROGRAPH | {"k": lambda solution: solution.k}
    sf.monte_carlo(Decay(times), FIELD, quantities=quantities).save(tmp_path / "result.h5")
    result = sf.load(tmp_path / "result.h5")
    assert locations_of(result) == {"head": "cells", "k": "cells"} and wells_of(result).tolist() == [[0.5]]
    assert [name for name in result if times_of(result, name) is not None] == ["head", "outflow", "well"]

    result.write(tmp_path / f"result{suffix}")
    reader = pyvista.get_reader(tmp_path / f"result{suffix}")
    if suffix == ".pvd":
        np.testing.assert_array_equal(reader.time_values, times)
        reader.set_active_time_value(0.5)
        grid = reader.read()[0]
    else:
        reader.reader.UpdateTimeStep(0.5)
        grid = pyvista.wrap(reader.reader.GetOutput())
    for shown in (grid, result.to_pyvista(step=1)):
        np.testing.assert_allclose(shown["head_std"], np.exp(-0.5 * KS).std(axis=0, ddof=1), rtol=1e-12)
        np.testing.assert_allclose(shown["k_mean"], KS.mean(axis=0), rtol=1e-12)
    with pytest.raises(sf.InputError, match=r"Write a series instead: 'result\.pvd'"):
        result.write(tmp_path / "result.vtu")
    with pytest.raises(sf.InputError, match="step must be below 3"):
        result.to_pyvista(step=3)


def test_hydrographs_are_kept_without_the_heads():
    times = np.linspace(0, 1, 100)
    result = sf.monte_carlo(Decay(times), FIELD, quantities={"head": None} | HYDROGRAPH)
    assert list(result) == ["outflow", "well"] and result["outflow"].samples.shape == (40, 100)
    np.testing.assert_allclose(result["well"].samples, np.exp(-np.outer(KS[:, 2], times)), rtol=1e-14)
    with pytest.raises(sf.InputError, match=r"leaves out 'haed'.*Did you mean 'head'"):
        sf.monte_carlo(Decay(times), FIELD, quantities={"haed": None})


def test_fields_beyond_the_memory_are_refused_or_left_out(monkeypatch):
    monkeypatch.setattr(_checks, "memory_limit", lambda: 10**8)
    model = Decay(np.linspace(0, 1, 50_000))
    with pytest.raises(sf.InputError, match=r"head at 50,000 times needs.*quantities=\{'head': None, 'well'"):
        sf.monte_carlo(model, FIELD)
    with pytest.warns(UserWarning, match="They are left out"):
        assert list(sf.monte_carlo(model, FIELD, quantities=HYDROGRAPH)) == ["outflow", "well"]


@pytest.mark.parametrize(
    ("driver", "options"),
    [(sf.monte_carlo, {"samples": 40}), (sf.collocation, {}), (sf.sensitivity, {"samples": 20})],
)
def test_a_transient_flow_under_each_driver(tmp_path, driver, options):
    """Recharge fills a closed aquifer evenly: the head rises by recharge * time / storage."""
    flow = sf.Darcy(MESH, source=sf.Parameter("recharge"))
    model = sf.Transient(flow, storage=0.5, times=[1.0, 3.0], initial=0.0)
    inputs = sf.Inputs(k=1.0, recharge=stats.norm(2, 0.1))
    quantities = {"recharge": lambda solution: solution.inputs["recharge"]}
    result = driver(model, inputs, seed=1, quantities=quantities, **options)
    expected = np.outer([2, 6], np.full(5, result["recharge"].std))
    np.testing.assert_allclose(result["head"].std, expected, rtol=1e-3)
    result.write(tmp_path / "result.pvd")
    assert pyvista.get_reader(tmp_path / "result.pvd").time_values == [1.0, 3.0]
