import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import stochfem as sf
from stochfem.uq import history_of
from stochfem.uq.sampling import accumulator, sobol_points


@pytest.mark.parametrize("samples", [2, 7, 32, 33, 777, 2500])
def test_moments_are_those_of_the_fields_own_samples(normals, mixed_model, samples):
    field = normals(5)
    result = sf.monte_carlo(mixed_model, field, samples=samples, seed=3)
    outputs = [mixed_model(k) for k in field.sample(samples, seed=3)]
    assert (result.solves, result.seed, list(result)) == (samples, 3, ["number", "vector", "field"])
    for name, item in result.items():
        rows = np.array([output[name] for output in outputs])
        np.testing.assert_allclose(item.mean, rows.mean(axis=0), rtol=1e-12, strict=True)
        np.testing.assert_allclose(item.variance, rows.var(axis=0, ddof=1), rtol=1e-12)
        np.testing.assert_allclose(item.std, rows.std(axis=0, ddof=1), rtol=1e-12)
        np.testing.assert_allclose(item.error, stats.sem(rows), rtol=1e-12)
        if name != "field":
            np.testing.assert_array_equal(item.samples, rows)
            np.testing.assert_array_equal(item.quantile([0.1, 0.7]), np.quantile(rows, [0.1, 0.7], axis=0))
            np.testing.assert_array_equal(item.exceedance(0.5), (rows > 0.5).mean(axis=0))


@pytest.mark.parametrize("samples", [9, 203])
def test_darcy_agrees_with_single_solves(darcy_study, samples):
    flow, field = darcy_study
    quantities = {"well": lambda solution: solution.head_at([1.0, 0.5])[0]}
    result = sf.monte_carlo(flow, field, samples=samples, seed=1, quantities=quantities)
    solutions = [flow.solve(k) for k in field.sample(samples, seed=1)]
    expected = {
        "head": [s.head for s in solutions],
        "flux": [s.flux for s in solutions],
        "outflow:xmin": [s.outflow["xmin"] for s in solutions],
        "outflow:xmax": [s.outflow["xmax"] for s in solutions],
        "well": [quantities["well"](s) for s in solutions],
    }
    assert list(result) == list(expected)
    for name, rows in expected.items():
        scale = 1e-10 * np.abs(rows).max()
        np.testing.assert_allclose(result[name].mean, np.mean(rows, axis=0), rtol=0, atol=scale)
        np.testing.assert_allclose(result[name].std, np.std(rows, axis=0, ddof=1), rtol=0, atol=scale)
    fixed = flow.mesh.points[:, 0] == 0
    head = result["head"]
    assert (head.mean[fixed] == 7).all() and (head.quantile(0.3)[fixed] == 7).all()
    assert not head.std[fixed].any() and not head.exceedance(7)[fixed].any()


@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_intervals_cover_a_known_mean(normals, sampler):
    def model(k):
        return {"symmetric": k + np.roll(k, 1) ** 3 / 10, "skewed": np.exp(k / 2)}

    # Each input is a study of its own, as each is drawn or scrambled independently: 3,200 in all.
    results = [sf.monte_carlo(model, normals(400), samples=256, seed=s, sampler=sampler) for s in range(8)]
    coverage = {}
    for name, exact in {"symmetric": 0, "skewed": np.exp(1 / 8)}.items():
        low, high = np.hstack([result[name].interval(0.95) for result in results])
        coverage[name] = np.mean((low < exact) & (exact < high))
    # A coverage has a deviation of 0.004. Skewness costs what the manual states.
    assert coverage["symmetric"] == pytest.approx(0.95, abs=0.012)
    assert coverage["skewed"] == pytest.approx({"random": 0.944, "sobol": 0.923}[sampler], abs=0.012)


@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_errors_match_the_scatter_over_seeds(normals, sampler):
    def model(k):
        return np.sin(k[0] + k[1]) + k[2] ** 2

    field = normals(3)
    items = [sf.monte_carlo(model, field, samples=45, seed=s, sampler=sampler)["value"] for s in range(200)]
    missed = np.array([item.mean - 1 for item in items])
    assert np.mean(missed**2) / np.mean([item.error**2 for item in items]) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("samples", [5, 1003])
def test_sobol_errors_come_from_the_replicates(normals, mixed_model, samples):
    result = sf.monte_carlo(mixed_model, normals(3), samples=samples, seed=2, sampler="sobol")
    number, values = result["number"], result["number"].samples
    replicates = [values[r::32] for r in range(min(samples, 32))]
    scatter = sum((len(r) * (r.mean() - values.mean())) ** 2 for r in replicates) / (1 - 1 / len(replicates))
    assert number.error == pytest.approx(np.sqrt(scatter) / samples, rel=1e-12)
    assert result["field"].error[0] == pytest.approx(number.error, rel=1e-12)


def test_sobol_replicates_are_stratified_and_beat_random(normals):
    sobol, random = (
        sf.monte_carlo(lambda k: k, normals(4), samples=1024, seed=1, sampler=name)["value"]
        for name in ("sobol", "random")
    )
    strata = np.sort((32 * stats.norm.cdf(sobol.samples[3::32])).astype(int), axis=0)
    assert (strata == np.arange(32)[:, None]).all()
    assert (sobol.error < random.error / 5).all()


def test_sobol_leaves_the_last_of_many_inputs_random(normals, monkeypatch):
    monkeypatch.setattr(sobol_points, "_MOST_INPUTS", 2)
    field = normals(4)
    result = sf.monte_carlo(lambda k: k, field, samples=40, seed=1, sampler="sobol")
    np.testing.assert_array_equal(result["value"].samples[:, 2:], field.sample(40, seed=1)[:, 2:])


@pytest.mark.parametrize("size", [1, 100])
@pytest.mark.parametrize("scale", [1.0, 1e-18])
def test_variance_survives_a_large_mean(normals, size, scale):
    field = normals(size)
    result = sf.monte_carlo(lambda k: scale * (1e8 + k), field, samples=2000, seed=1)
    exact = (scale * (1e8 + field.sample(2000, seed=1)) - scale * 1e8).var(axis=0, ddof=1)
    np.testing.assert_allclose(result["value"].variance, exact, rtol=1e-12)


@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_tolerance_stops_soon_after_it_is_reached(normals, assert_same, sampler):
    def model(k):
        return {"easy": 100 + k[0], "hard": 1 + k[1], "fixed": 0.0, "field": np.resize(k, 70)}

    options = {"seed": 1, "sampler": sampler}
    tolerance = {"random": 0.02, "sobol": 0.002}[sampler]
    result = sf.monte_carlo(model, normals(2), samples=10**12, tolerance=tolerance, **options)
    assert 0.7 * tolerance < result["hard"].error / result["hard"].mean <= tolerance
    assert_same(result, sf.monte_carlo(model, normals(2), samples=result.solves, **options))


def test_tolerance_does_not_trust_an_event_that_has_not_happened(normals):
    result = sf.monte_carlo(lambda k: k[0] > 2.6, normals(1), samples=10**5, seed=1, tolerance=0.25)
    assert result["value"].error <= 0.25 * result["value"].mean
    result = sf.monte_carlo(lambda k: 1.0, normals(1), samples=10**5, seed=1, tolerance=0.01)
    assert 300 <= result.solves <= 320


def test_an_unreached_tolerance_warns(normals):
    with pytest.warns(UserWarning, match="tolerance=0.001 was not reached in 100 samples.*'value'"):
        assert sf.monte_carlo(np.sum, normals(2), samples=100, seed=1, tolerance=1e-3).solves == 100


def test_a_drawn_seed_is_recorded(normals):
    first, second = (sf.monte_carlo(np.sum, normals(2), samples=5) for _ in range(2))
    assert first.seed != second.seed
    assert sf.monte_carlo(np.sum, normals(2), samples=5, seed=first.seed)["value"].mean == first["value"].mean


def test_quantities_take_any_output(darcy_study):
    flow, field = darcy_study
    result = sf.monte_carlo(flow.solve, field, samples=4, seed=1, quantities={"h": lambda s: s.head})
    assert list(result) == ["h"]
    expected = sf.monte_carlo(flow, field, samples=4, seed=1)["head"].mean
    np.testing.assert_allclose(result["h"].mean, expected, rtol=1e-12)


def test_a_model_may_reuse_its_array(normals):
    buffer = np.empty(2)
    result = sf.monte_carlo(lambda k: np.multiply(k, 1, out=buffer), normals(2), samples=1500, seed=1)
    np.testing.assert_array_equal(result["value"].samples, normals(2).sample(1500, seed=1))


def test_fields_are_streamed(normals):
    def peak(samples):
        tracemalloc.start()
        sf.monte_carlo(np.exp, normals(1000), samples=samples, seed=1)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(40)  # Loads the compiled loops.
    assert peak(10_000) < 1.1 * peak(1000)


def test_statistics_are_immutable_and_pickle(normals, mixed_model, assert_same):
    result = sf.monte_carlo(mixed_model, normals(3), samples=50, seed=1)
    assert isinstance(result["number"].mean, float)
    assert_same(pickle.loads(pickle.dumps(result)), result)
    for array in (result["field"].mean, result["field"].error, result["vector"].samples):
        assert not array.flags.writeable
    with pytest.raises(AttributeError, match="immutable"):
        result["number"].mean = 0
    assert not hasattr(result["field"], "samples")
    with pytest.raises(sf.InputError, match="Pick values with quantities"):
        _ = result["field"].samples


def test_history_ends_at_the_result(normals):
    item = sf.monte_carlo(np.sum, normals(2), samples=90, seed=1)["value"]
    counts, means, errors = history_of(item)
    assert (counts[-1], means[-1], errors[-1]) == (90, item.mean, item.error)
    np.testing.assert_allclose(means, np.cumsum(item.samples)[counts - 1] / counts)


def test_progress_shows_only_when_watched_or_asked(normals, capsys):
    sf.monte_carlo(np.sum, normals(2), samples=40)
    assert capsys.readouterr() == ("", "")
    sf.monte_carlo(np.sum, normals(2), samples=40, progress=True)
    assert "40/40" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": 1}, "samples must be at least 2"),
        ({"samples": 10.5}, "samples must be an integer"),
        ({"samples": 10**13}, "Keeping 10,000,000,000,000 samples needs"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"sampler": "sobel"}, "Did you mean 'sobol'"),
        ({"tolerance": 0}, "tolerance must be positive"),
        ({"workers": 0}, "workers must be at least 1"),
        ({"executor": "dask"}, "executor must be a concurrent.futures executor"),
        ({"checkpoint": True}, "checkpoint must be the path"),
        ({"progress": "yes"}, "progress must be True"),
        ({"quantities": [np.sum]}, "quantities must map names"),
        ({"quantities": {"value": np.sum}}, "'value', which the model reports already"),
        ({"model": 3}, "model must be a Darcy or a function"),
        ({"model": lambda k: None}, "must be a real number.*got None"),
        ({"model": lambda k: 1j}, "must be a real number"),
        ({"model": lambda k: {1: 2}}, "needs names as keys"),
        ({"model": lambda k: k[k > -1]}, "same names and shapes"),
        ({"field": np.ones(3)}, "field must be a random field"),
    ],
)
def test_bad_input(normals, options, message):
    with pytest.raises(sf.InputError, match=message):
        sf.monte_carlo(**({"model": np.sum, "field": normals(3), "samples": 50, "seed": 1} | options))


def test_model_and_field_must_go_together(darcy_study, normals):
    flow, field = darcy_study
    with pytest.raises(sf.InputError, match="different meshes, of 64 and 3 cells"):
        sf.monte_carlo(flow, normals(3), samples=5)
    with pytest.raises(sf.InputError, match="The model comes first"):
        sf.monte_carlo(field, flow, samples=5)


def test_a_field_without_dimension_needs_the_random_sampler():
    class Counter(sf.RandomField):
        mesh, dimension = sf.box_mesh(1.0, 1), None

        def sample(self, n, *, seed=None, start=0):
            return np.arange(start, start + n)[:, None]

    assert sf.monte_carlo(np.sum, Counter(), samples=101)["value"].mean == 50
    with pytest.raises(
        sf.InputError, match=r"Counter has no dimension. Use monte_carlo with sampler='random'"
    ):
        sf.monte_carlo(np.sum, Counter(), samples=5, sampler="sobol")
    with pytest.raises(sf.InputError, match=r"Counter has no dimension. Use monte_carlo"):
        sf.collocation(np.sum, Counter())


@pytest.mark.parametrize(
    ("sampler", "samples", "t"),
    [("random", 5, 2.776), ("random", 121, 1.980), ("sobol", 5, 2.776), ("sobol", 1024, 2.040)],
)
def test_intervals_have_the_degrees_of_freedom_of_the_replicates(normals, mixed_model, sampler, samples, t):
    """Student's t at 97.5% for 4, 120 and 31 degrees of freedom, from a printed table."""
    for item in sf.monte_carlo(mixed_model, normals(3), samples=samples, seed=1, sampler=sampler).values():
        np.testing.assert_allclose((item.interval()[1] - item.mean) / item.error, t, atol=5e-4)


def test_samples_of_a_long_quantity_are_kept_within_the_budget(normals, assert_same, monkeypatch):
    monkeypatch.setattr(accumulator, "KEPT_BYTES", 8 * 100 * 200)
    study = {
        "model": np.sum,
        "field": normals(1),
        "seed": 1,
        "quantities": {"long": lambda x: np.full(100, x + 1)},
    }
    within = sf.monte_carlo(**study, samples=200)
    np.testing.assert_array_equal(within["long"].samples[:, 99], within["value"].samples + 1)
    assert not hasattr(sf.monte_carlo(**study, samples=201)["long"], "samples")
    with pytest.warns(UserWarning, match="not reached"):  # The budget is outgrown on the way.
        assert_same(
            sf.monte_carlo(**study, samples=500, tolerance=1e-3), sf.monte_carlo(**study, samples=500)
        )


@pytest.mark.parametrize(
    "output", [np.ma.masked, [1.0, np.ma.masked], [np.ma.array([1.0, 2.0], mask=[0, 1])], {"h": np.ma.masked}]
)
def test_a_masked_output_is_refused(normals, output):
    for quantities in (None, {"more": lambda _: 1.0}):
        with pytest.raises(sf.InputError, match=r"sample 0: .*masked"):
            sf.monte_carlo(lambda k: output, normals(1), samples=3, quantities=quantities)


@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_a_masked_realisation_is_refused(sampler):
    class Gaps(sf.RandomField):
        mesh, dimension = sf.box_mesh(1.0, 2), 2

        def realize(self, xi):
            return np.ma.masked_greater(xi, 2)

    with pytest.raises(sf.InputError, match="masked"):
        sf.monte_carlo(np.sum, Gaps(), samples=500, seed=1, sampler=sampler)
