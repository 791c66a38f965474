"""Sobol indices by input, against closed forms and a literal version of the estimators."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import pyvista
from scipy import stats

import stochfem as sf

ANGLE = stats.uniform(-np.pi, 2 * np.pi)


def ishigami(x):
    return np.sin(x["a"]) + 7 * np.sin(x["b"]) ** 2 + 0.1 * x["c"] ** 4 * np.sin(x["a"])


def ishigami_indices():
    alone = {"a": (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, "b": 49 / 8, "c": 0.0}
    together = 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    variance = sum(alone.values()) + together
    first = {name: part / variance for name, part in alone.items()}
    return first, {name: first[name] + (name != "b") * together / variance for name in alone}, variance


def test_ishigamis_function():
    first, total, variance = ishigami_indices()
    result = sf.sensitivity(ishigami, sf.Inputs(a=ANGLE, b=ANGLE, c=ANGLE), samples=4000, seed=1)
    value = result["value"]
    assert result.solves == 20_000 and abs(value.mean - 3.5) < 3 * value.error
    assert value.variance == pytest.approx(variance, rel=0.06)
    for found, exact in ((value.sobol(), first), (value.total_sobol(), total)):
        assert list(found) == ["a", "b", "c"]
        for name in exact:
            assert abs(found[name] - exact[name]) < 3 * found.error[name] < 6 / np.sqrt(4000)


def test_errors_match_the_scatter_of_independent_studies():
    """Each of 1,500 entries is a study of its own. The large mean would show any lack of centring."""
    angles = stats.uniform(np.full(1500, -np.pi), 2 * np.pi)
    inputs = sf.Inputs(a=angles, b=angles, c=angles)
    value = sf.sensitivity(lambda x: 1e6 + ishigami(x), inputs, samples=300, seed=2)["value"]
    for found, exact in zip((value.sobol(), value.total_sobol()), ishigami_indices(), strict=False):
        for name in exact:
            missed = found[name] - exact[name]
            # The ratio has a deviation of 1 / sqrt(3000), or 0.018.
            assert np.sqrt(np.mean(missed**2) / np.mean(found.error[name] ** 2)) == pytest.approx(1, abs=0.06)
            assert abs(missed.mean()) < 4 * missed.std() / np.sqrt(1500) + 1 / 300  # A ratio's bias.


def test_the_estimators_are_saltellis_and_jansens():
    inputs = sf.Inputs(a=stats.norm([1, 2]), scale=3.0, b=stats.poisson(4), both=lambda a, b: a[0] * b)
    value = sf.sensitivity(lambda x: x["both"] + x["scale"] * x["a"][1], inputs, samples=37, seed=3)["value"]
    drawn = inputs.sample(74, seed=3)

    def model(a_from, b_from):
        return drawn["a"][a_from::2, 0] * drawn["b"][b_from::2] + 3 * drawn["a"][a_from::2, 1]

    at_a = model(0, 0)
    at_b = model(1, 1)
    both = np.column_stack([at_a, at_b]).ravel()
    np.testing.assert_allclose(value.samples, both)
    assert list(value.sobol()) == ["a", "b"]
    for name, mixed in {"a": model(1, 0), "b": model(0, 1)}.items():
        first = np.mean((at_b - both.mean()) * (mixed - at_a)) / both.var(ddof=1)
        assert value.sobol()[name] == pytest.approx(first, rel=1e-12)
        # The delta method, literally: the scatter of each base sample's influence on the ratio.
        square = ((at_a - both.mean()) ** 2 + (at_b - both.mean()) ** 2) / 2
        influence = (at_b - both.mean()) * (mixed - at_a) - first * square
        assert value.sobol().error[name] == pytest.approx(stats.sem(influence) / both.var(ddof=1), rel=1e-10)
        assert value.total_sobol()[name] == pytest.approx(np.mean((mixed - at_a) ** 2) / 2 / both.var(ddof=1))


def test_grouped_indices_from_collocation(tmp_path):
    inputs = sf.Inputs(a=stats.norm([0, 0]), fixed=1.0, b=stats.norm())
    chaos = sf.collocation(lambda x: x["a"][0] * (2 * x["a"][1] + x["b"]) + 3 * x["b"], inputs)
    chaos.save(tmp_path / "chaos.h5")
    for value in (chaos["value"], sf.load(tmp_path / "chaos.h5")["value"]):
        assert value.sobol(grouped=True) == pytest.approx({"a": 4 / 14, "b": 9 / 14})
        assert value.total_sobol(grouped=True) == pytest.approx({"a": 5 / 14, "b": 10 / 14})


@pytest.fixture(scope="module")
def mapped(normals):
    """A model whose cell i has the variance i^2 from a field, and 1 from a number; but cell 0 is fixed."""
    weights = np.arange(70)
    inputs = sf.Inputs(k=normals(70), stage=stats.norm())
    return lambda x: {"map": weights * x["k"] + (weights > 0) * x["stage"], "one": x["stage"]}, inputs


def test_maps_are_saved_and_written(mapped, assert_same, tmp_path):
    result = sf.sensitivity(*mapped, samples=400, seed=1)
    first = result["map"].sobol()
    exact = np.arange(70) ** 2 / (np.arange(70) ** 2 + 1)
    assert (np.abs(first["k"] - exact) <= 4 * first.error["k"]).all() and first["stage"][0] == 0
    assert result["one"].total_sobol()["k"] == 0

    result.save(tmp_path / "result.h5")
    for copy in (sf.load(tmp_path / "result.h5"), pickle.loads(pickle.dumps(result))):
        assert_same(copy, result)
        assert repr(copy) == repr(result) and "with interactions" in repr(copy)
    assert pickle.loads(pickle.dumps(first)).error.keys() == first.keys()
    result.write(tmp_path / "result.vtu")
    grid = pyvista.read(tmp_path / "result.vtu")
    np.testing.assert_array_equal(grid.cell_data["map_sobol_k"], first["k"])
    np.testing.assert_array_equal(grid["map_total_sobol_error_k"], result["map"].total_sobol().error["k"])


@pytest.mark.parametrize("stop_at", [3, 43, 150])
def test_resuming_and_extending_on_other_workers(mapped, assert_same, tmp_path, stop_at):
    model, inputs = mapped
    calls = iter(range(stop_at, -1, -1))

    def interrupted(x):
        if not next(calls):
            raise KeyboardInterrupt
        return model(x)

    with pytest.raises(KeyboardInterrupt):
        sf.sensitivity(interrupted, inputs, samples=40, seed=1, checkpoint=tmp_path / "run.h5")
    with ThreadPoolExecutor(2) as threads:
        result = sf.sensitivity(model, inputs, samples=50, checkpoint=tmp_path / "run.h5", executor=threads)
    assert_same(result, sf.sensitivity(model, inputs, samples=50, seed=1))


def test_an_ensemble_is_one_input_among_others():
    members = sf.Ensemble(None, np.random.default_rng(1).normal(0, 2, 2001))
    inputs = sf.Inputs(k=members, stage=stats.norm())
    result = sf.sensitivity(lambda x: x["k"] + x["stage"], inputs, seed=1)
    total = result["value"].total_sobol()
    assert result.solves == 4000 and abs(total["k"] - 0.8) < 3 * total.error["k"]
    with pytest.raises(sf.InputError, match="needs 2,002 realisations"):
        sf.sensitivity(np.sum, inputs, samples=1001)


def test_bad_input():
    joint = sf.Ensemble(None, {"a": np.arange(8.0), "b": np.arange(8.0)})
    for inputs in (joint, sf.Inputs(a=joint, b=joint)):
        with pytest.raises(sf.InputError, match="need independent inputs"):
            sf.sensitivity(len, inputs)
    with pytest.raises(sf.InputError, match="None of the inputs is random"):
        sf.sensitivity(len, sf.Inputs(a=1.0), samples=10)
    with pytest.raises(sf.InputError, match="Give samples="):
        sf.sensitivity(len, sf.Inputs(a=ANGLE))


def test_a_failure_says_how_its_inputs_were_mixed():
    inputs = sf.Inputs(a=ANGLE, b=ANGLE)
    drawn = inputs.sample(8, seed=1)

    def model(x):
        return np.nan if (x["a"], x["b"]) == (drawn["a"][6], drawn["b"][7]) else 1.0

    with pytest.raises(sf.SolverError, match=r"sample 15: .*start=6\), with 'b' from start=7"):
        sf.sensitivity(model, inputs, samples=10, seed=1)
