"""Streamed quantiles and exceedances against those of the samples themselves."""

import math

import numpy as np
import pytest
from scipy.special import ndtr

import stochfem as sf
from stochfem.uq.sampling import sketch
from stochfem.uq.sampling.sample_statistics import SampledStatistics
from stochfem.uq.sampling.streaming import Stream, summarise

LEVELS = np.array([0.001, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 0.999])

# With the most that any one value may miss by, in probability.
SHAPES = {
    "normal": (lambda z, y: z, 0.02),
    "large mean": (lambda z, y: 1e8 + z, 0.02),
    "log-normal": (lambda z, y: 1e-18 * np.exp(z), 0.02),
    "mirrored log-normal": (lambda z, y: 7 - np.exp(2 * z), 0.02),
    "bounded": (lambda z, y: ndtr(z), 0.02),
    "heavy tails": (lambda z, y: 1e50 * y * np.exp(1.5 * z), 0.02),
    "two modes": (lambda z, y: z + 8 * (y > 0), 0.02),
    "log-variance 9": (lambda z, y: np.exp(3 * z), 0.04),
    "cauchy": (lambda z, y: y / z, 0.04),
}


def streamed(rows):
    stream = Stream(rows.shape[1:], 0)
    stream.add(rows[: sketch.PILOT], np.arange(sketch.PILOT))
    stream.start_sketch()
    for part in np.array_split(rows[sketch.PILOT :], 3):
        stream.add(part, stream.count + np.arange(len(part)))
    return SampledStatistics(stream, kept=False)


def misses(rows):
    """Errors in probability, of quantiles and of exceedances."""
    item, thresholds = streamed(rows), np.quantile(rows, LEVELS)
    of_quantiles = (rows <= item.quantile(LEVELS)[:, None]).mean(axis=1) - LEVELS[:, None]
    of_exceedances = item.exceedance(thresholds) - (rows > thresholds[:, None, None]).mean(axis=1)
    return np.array([of_quantiles, of_exceedances])


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("samples", [1000, 8000])
def test_stated_accuracy(shape, samples):
    function, worst = SHAPES[shape]
    errors = misses(function(*np.random.default_rng(1).standard_normal((2, samples, 203))))
    assert np.sqrt(np.mean(errors**2)) < 0.003
    assert np.abs(errors).max() < worst


def test_stated_accuracy_with_the_coarser_bins_of_a_large_field(monkeypatch):
    monkeypatch.setattr(sketch, "LARGE_FIELD", 100)
    errors = misses(np.exp(np.random.default_rng(2).standard_normal((1000, 203))))
    assert np.sqrt(np.mean(errors**2)) < 0.003
    assert np.abs(errors).max() < 0.02


def test_log_normal_quantiles_are_close_in_value_too():
    rows = np.exp(np.random.default_rng(3).standard_normal((10_000, 100)))
    levels = [0.01, 0.5, 0.99]
    np.testing.assert_allclose(streamed(rows).quantile(levels), np.quantile(rows, levels, axis=0), rtol=0.06)


def test_extremes_constants_and_repeated_values_are_exact():
    z = np.random.default_rng(4).standard_normal(500)
    rows = np.column_stack([z, 0 * z, 0 * z - 3e-18, np.maximum(z, 0), z > 0, np.minimum(z, -0.1)])
    item = streamed(rows)
    np.testing.assert_array_equal(item.quantile([0, 1]), [rows.min(axis=0), rows.max(axis=0)])
    np.testing.assert_array_equal(item.quantile(0.3)[1:5], [0, -3e-18, 0, 0])
    np.testing.assert_array_equal(item.quantile(0.7)[4:], [1, -0.1])
    for threshold in (-100, -3e-18, 0, 100):
        np.testing.assert_allclose(item.exceedance(threshold)[1:], (rows > threshold).mean(axis=0)[1:])


def test_a_value_that_first_varies_after_the_pilot():
    rows = np.zeros((1000, 1))
    rows[500:520, 0], rows[600:610, 0] = np.arange(1, 21), -1
    item = streamed(rows)
    assert item.quantile(0.5) == 0 and 0 < item.quantile(0.99) < 20
    np.testing.assert_allclose(item.exceedance(0), 0.02)


def test_counts_outgrow_sixteen_bits():
    rows = np.column_stack([np.ones(70_000), np.random.default_rng(5).random(70_000)])
    item = streamed(rows)
    np.testing.assert_allclose(item.exceedance(0.5), [1, 0.5], atol=0.01)
    assert item._stream.summary.histograms().sum() == rows.size


def test_strides_do_not_matter():
    rows = np.random.default_rng(6).standard_normal((90, 67, 2))
    expected = streamed(rows).quantile(LEVELS)
    for layout in (np.asfortranarray(rows), np.repeat(rows, 2, axis=2)[:, :, ::2]):
        np.testing.assert_array_equal(streamed(layout).quantile(LEVELS), expected)


def test_shapes_order_and_bad_arguments(normals):
    item = sf.monte_carlo(lambda k: k.reshape(40, 2), normals(80), samples=300, seed=1)["value"]
    quantiles = item.quantile(np.linspace(0, 1, 101))
    assert quantiles.shape == (101, 40, 2) and (np.diff(quantiles, axis=0) >= 0).all()
    assert (np.diff(item.exceedance(np.linspace(-4, 4, 99)), axis=0) <= 0).all()
    np.testing.assert_allclose(item.exceedance(quantiles[80]), np.full((40, 2), 0.2), atol=1 / 300)
    with pytest.raises(sf.InputError, match="q must be between 0 and 1"):
        item.quantile(95)
    with pytest.raises(sf.InputError, match="threshold must be finite"):
        item.exceedance(np.nan)
    with pytest.raises(sf.InputError, match="level must be between 0 and 1"):
        item.interval(95)


def test_a_large_field_counts_in_bytes_until_they_are_full(monkeypatch, tmp_path, assert_same):
    monkeypatch.setattr(sketch, "LARGE_FIELD", 10)
    rows = np.random.default_rng(6).random((300, 70))
    rows[:, 0] = 1
    field = sf.Ensemble(None, rows)
    sf.monte_carlo(lambda k: k, field, samples=250, checkpoint=tmp_path / "run.h5")
    result = sf.monte_carlo(lambda k: k, field, checkpoint=tmp_path / "run.h5")
    assert_same(result, sf.monte_carlo(lambda k: k, field))
    assert (result["value"]._stream.summary.histograms().sum(axis=1) == 300).all()
    np.testing.assert_allclose(result["value"].variance, rows.var(axis=0, ddof=1), rtol=1e-12)


def test_merged_sums_do_not_depend_on_the_grouping():
    rows = np.exp(3 * np.random.default_rng(7).standard_normal((320, 20)))
    anchors = sketch.place_anchors([rows])

    def batches():
        return [summarise(rows[i : i + 8], np.arange(i, i + 8), anchors, 0) for i in range(0, 320, 8)]

    def merged(parts):
        for part in parts[1:]:
            parts[0].merge(part)
        return parts[0]

    exact = np.apply_along_axis(math.fsum, 0, [part.totals() for part in batches()])
    parts = batches()
    for whole in (merged(batches()), merged([merged(parts[:3]), merged(parts[3:30]), merged(parts[30:])])):
        np.testing.assert_array_equal(whole.totals(), exact)
        assert (whole.histograms().sum(axis=1) == 320).all()
