"""With on_failure="skip", a result is that of the samples that did not fail, and says so."""

import numpy as np
import pytest
from scipy import stats

import stochfem as sf
from stochfem.uq.execution import Study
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
