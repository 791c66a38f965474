"""With on_failure="skip", a result is that of the samples that did not fail, and says so."""

import numpy as np
import pytest
from scipy import stats

import stochfem as sf
from stochfem.uq.execution.study import Study
from stochfem.uq.sampling.accumulator import SampleAccumulator

pytestmark = pytest.mark.filterwarnings("ignore:.*were skipped")


def fragile(k):
    if k[0] > 1:
        raise RuntimeError("no convergence")
    return {"number": k[1] if k[0] > -1.5 else np.nan, "field": np.resize(k[1:], 70)}


@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_statistics_are_those_of_the_other_samples(normals, assert_same, tmp_path, sampler):
    options = {"samples": 600, "seed": 1, "sampler": sampler}
    ks = sf.monte_carlo(lambda k: k, normals(3), **options)["value"].samples
    good = (ks[:, 0] > -1.5) & (ks[:, 0] <= 1)
    with pytest.warns(UserWarning, match=f"{np.sum(~good)} of 600 samples failed.*biased"):
        result = sf.monte_carlo(fragile, normals(3), on_failure="skip", **options)
    assert result.failed == list(np.flatnonzero(~good)) and result.solves == good.sum()
    values = ks[good, 1]
    np.testing.assert_array_equal(result["number"].samples, values)
    error = stats.sem(values)
    if sampler == "sobol":  # A sample stays in its own replicate.
        sums = np.bincount(np.flatnonzero(good) % 32, values - values.mean())
        error = np.sqrt(np.sum(sums**2) * 32 / 31) / len(values)
    assert (result["number"].error, result["field"].error[0]) == pytest.approx((error, error), rel=1e-12)
    assert result["field"].variance[0] == pytest.approx(values.var(ddof=1), rel=1e-12)

    result.save(tmp_path / "result.h5")
    loaded = sf.load(tmp_path / "result.h5")
    assert_same(loaded, result)
    assert loaded.failed == result.failed and f"{np.sum(~good)} more failed" in repr(loaded)


def test_a_stopped_study_goes_on_by_skipping(normals, assert_same, tmp_path):
    options = {"seed": 2, "checkpoint": tmp_path / "run.h5"}
    with pytest.raises(sf.SolverError):
        sf.monte_carlo(fragile, normals(3), samples=100, **options)
    sf.monte_carlo(fragile, normals(3), samples=100, on_failure="skip", **options)
    result = sf.monte_carlo(fragile, normals(3), samples=150, on_failure="skip", **options)
    expected = sf.monte_carlo(fragile, normals(3), samples=150, on_failure="skip", seed=2)
    for found in (result, sf.load(options["checkpoint"])):
        assert_same(found, expected)
        assert found.failed == expected.failed
    with pytest.raises(sf.InputError, match="needs on_failure='skip'"):
        sf.monte_carlo(fragile, normals(3), samples=200, **options)


def test_a_bad_first_sample_does_not_spoil_the_solver(darcy_study):
    flow, field = darcy_study
    ks = field.sample(50, seed=1)
    ks[[0, 1, 20, 49], 3] *= -1
    result = sf.monte_carlo(flow, sf.Ensemble(flow.mesh, ks), on_failure="skip")
    expected = sf.monte_carlo(flow, sf.Ensemble(flow.mesh, np.delete(ks, [0, 1, 20, 49], axis=0)))
    assert result.failed == [0, 1, 20, 49]
    np.testing.assert_allclose(result["head"].std, expected["head"].std, rtol=1e-10)


def test_a_tolerance_counts_only_solved_samples(normals):
    result = sf.monte_carlo(
        lambda k: 1 + fragile(k)["number"],
        normals(3),
        samples=10**6,
        seed=1,
        tolerance=0.05,
        on_failure="skip",
    )
    assert 0.035 < result["value"].error / result["value"].mean <= 0.05 and result.failed


@pytest.mark.parametrize(("samples", "message"), [(10**6, "The next 63 samples"), (10, "10 of 10 samples")])
def test_a_model_that_always_fails_is_not_skipped(normals, samples, message):
    with pytest.raises(sf.SolverError, match=f"sample 0: ZeroDivisionError.*{message} failed"):
        sf.monte_carlo(lambda k: 1 // 0, normals(1), samples=samples, on_failure="skip")


PAIR = sf.Inputs(a=stats.norm(), b=stats.norm())


def brittle(x):
    return 10 + x["a"] + 2 * x["b"] if x["a"] + x["b"] < 1.2 else np.nan


@pytest.mark.parametrize("seed", [1, 9])
def test_indices_leave_out_each_base_sample_with_a_failed_solve(assert_same, tmp_path, seed):
    drawn = PAIR.sample(120, seed=seed)
    sources = [(0, 0), (1, 1), (1, 0), (0, 1)]
    solves = np.array(
        [
            [brittle({"a": drawn["a"][i + a], "b": drawn["b"][i + b]}) for a, b in sources]
            for i in range(0, 120, 2)
        ]
    )
    options = {"seed": seed, "checkpoint": tmp_path / "run.h5"}
    with pytest.raises(sf.SolverError):
        sf.sensitivity(brittle, PAIR, samples=60, **options)
    sf.sensitivity(brittle, PAIR, samples=25, on_failure="skip", **options)
    with pytest.warns(UserWarning, match=f"{np.isnan(solves).sum()} of 240 samples failed.*biased"):
        result = sf.sensitivity(brittle, PAIR, samples=60, on_failure="skip", **options)
    assert result.failed == np.flatnonzero(np.isnan(solves)).tolist()
    assert result.solves == np.isfinite(solves).sum()
    np.testing.assert_array_equal(result["value"].samples, solves[:, :2][np.isfinite(solves[:, :2])])
    whole = solves[np.isfinite(solves).all(axis=1)]
    total = np.mean((whole[:, 3] - whole[:, 0]) ** 2) / 2 / whole[:, :2].var(ddof=1)
    assert result["value"].total_sobol()["b"] == pytest.approx(total, rel=1e-10)

    result.save(tmp_path / "result.h5")
    assert_same(sf.load(tmp_path / "result.h5"), result)
    assert sf.load(tmp_path / "result.h5").failed == result.failed
    with pytest.raises(sf.InputError, match="needs on_failure='skip'"):
        sf.sensitivity(brittle, PAIR, samples=70, **options)


def test_levels_leave_out_a_sample_that_fails_on_either_mesh(tmp_path):
    """Both fail above 0, where the mean of a normal is -sqrt(2 / pi); the coarse one also far below."""
    inputs = sf.Inputs(x=stats.norm())
    levels = [(lambda x, low=low: 5 + x["x"] if low < x["x"] < 0 else np.nan, inputs) for low in (-4, -9)]
    options = {"seed": 1, "checkpoint": tmp_path / "run.h5"}
    with pytest.raises(sf.SolverError):
        sf.multilevel(levels, tolerance=0.01, **options)
    first = sf.multilevel(levels, tolerance=0.02, on_failure="skip", **options)
    with pytest.warns(UserWarning, match="samples failed.*biased.*By level"):
        result = sf.multilevel(levels, tolerance=0.004, on_failure="skip", **options)
    found = result["value"]
    assert abs(found.mean - 5 + np.sqrt(2 / np.pi)) < 3.3 * found.error <= 3.3 * 0.004 * found.mean
    assert set(first.failed) < set(result.failed) and result.levels.samples[1] >= 32
    on_first = [number // 2 for number in result.failed if number % 2 == 0]
    xs = inputs.sample(result.levels.samples[0] + len(on_first), seed=1)["x"]
    assert on_first == np.flatnonzero((xs >= 0) | (xs <= -4)).tolist()

    result.save(tmp_path / "result.h5")
    assert sf.load(tmp_path / "result.h5").failed == result.failed
    with pytest.raises(sf.InputError, match="needs on_failure='skip'"):
        sf.multilevel([(lambda x: 5 - abs(x["x"]), inputs)] * 2, tolerance=0.004, **options)


def test_levels_skip_a_derived_input_that_is_not_finite():
    """A normal that is above 0 has the mean sqrt(2 / pi)."""
    inputs = sf.Inputs(x=stats.norm(), y=lambda x: x if x > 0 else np.nan)
    found = sf.multilevel([(lambda x: x["y"], inputs)] * 2, tolerance=0.1, seed=1, on_failure="skip")["value"]
    assert abs(found.mean - np.sqrt(2 / np.pi)) < 3.3 * found.error


def test_a_well_that_falls_dry_is_skipped_by_each_driver_that_samples():
    well = sf.Well((0, 0), -300.0, radius=0.1)
    meshes = [sf.box_mesh((400, 400), (n, n), origin=-200) for n in (4, 8)]
    inputs = sf.Inputs(k=stats.lognorm(0.4, scale=11.0))
    levels = [(sf.Darcy(mesh, bottom=0.0, head={"all": 10.0}, wells=[well]), inputs) for mesh in meshes]
    for driver, study, options in [
        (sf.monte_carlo, levels[0], {"samples": 40}),
        (sf.sensitivity, levels[0], {"samples": 20}),
        (sf.multilevel, [levels], {"tolerance": 0.2}),
    ]:
        with pytest.raises(sf.InputError, match=r"pumped dry.*on_failure='skip'"):
            driver(*study, seed=1, **options)
        assert driver(*study, seed=1, on_failure="skip", **options).failed
        with pytest.raises(sf.InputError, match="on_failure must be one of 'stop', 'skip'"):
            driver(*study, seed=1, on_failure="ignore", **options)
    with pytest.raises(sf.InputError, match="Collocation needs every solve") as caught:
        sf.collocation(*levels[0], degree=4)
    assert "on_failure" not in str(caught.value)


def test_a_model_that_always_fails_stops_the_other_drivers_too():
    with pytest.raises(sf.SolverError, match="Only 0 of 5 base samples"):
        sf.sensitivity(lambda x: np.nan, PAIR, samples=5, on_failure="skip")
    with pytest.raises(sf.SolverError, match=r"level 1\. The next 63 samples failed too"):
        sf.multilevel([(len, PAIR), (lambda x: np.nan, PAIR)], tolerance=0.1, on_failure="skip")


def test_changing_shapes_are_not_skipped(normals):
    with pytest.raises(sf.InputError, match="same names and shapes"):
        sf.monte_carlo(lambda k: k[k > -3], normals(3), samples=5000, seed=1, on_failure="skip")


def test_a_worker_merges_batches_of_which_some_fail_whole():
    rows = np.random.default_rng(1).random((40, 70))
    study = Study(lambda k: k if k[0] < 0.6 else k * np.nan, sf.Ensemble(None, np.vstack([rows / 2, rows])))
    evaluator = study.evaluator(skip=True)
    accumulator = SampleAccumulator(study, 0, 80)
    accumulator.add(evaluator(range(40)))
    for answer in accumulator.start_sketches()(evaluator(range(i, i + 1)) for i in range(40, 80)):
        accumulator.add(answer)
    good = rows[:, 0] < 0.6
    assert accumulator.failed == list(40 + np.flatnonzero(~good))
    expected = np.vstack([rows / 2, rows[good]]).mean(axis=0)
    np.testing.assert_allclose(accumulator.streams["value"].moments()[0], expected, rtol=1e-13)
