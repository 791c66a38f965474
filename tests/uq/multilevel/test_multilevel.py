"""Multilevel Monte Carlo against closed forms. In 1D the resistance of a column is the mean of 1 / K."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import pyvista
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import stochfem as sf
from stochfem.uq.multilevel import allocation
from stochfem.uq.multilevel.differences import interpolation

VARIANCE = 0.5
RESISTANCE = np.exp(VARIANCE / 2)
HEADS = {"xmin": 1.0, "xmax": 0.0}
QUANTITIES = {"resistance": lambda solution: 1 / solution.outflow["xmax"]}
DATA = Path(__file__).parent / "data"


def column(*cells):
    meshes = [sf.box_mesh(1.0, count) for count in cells]
    field = sf.LogNormal(sf.LU(meshes[-1], sf.Exponential(variance=VARIANCE, length=0.5)))
    return [(sf.Darcy(mesh, head=HEADS), field.averaged(mesh)) for mesh in meshes]


def resistance(k):
    return np.mean(1 / k)


def functions(*cells):
    return [(resistance, field) for _, field in column(*cells)]


def test_errors_cover_the_harmonic_mean_over_a_hundred_seeds():
    levels = functions(2, 8, 32, 128)
    found = [sf.multilevel(levels, tolerance=0.025, seed=seed)["value"] for seed in range(100)]
    scores = np.array([(each.mean - RESISTANCE) / each.error for each in found])
    assert all(each.error <= 0.025 * each.mean for each in found)
    assert np.sum(np.abs(scores) < 1.96) >= stats.binom.ppf(0.001, 100, 0.95)
    assert abs(scores.std() - 1) < 3.3 / np.sqrt(200)


def test_samples_follow_the_tolerance():
    levels = column(2, 4, 8, 32, 128)
    rough, fine = (sf.multilevel(levels, tolerance=t, seed=1, quantities=QUANTITIES) for t in (0.2, 0.008))
    assert rough.levels.samples.tolist() == [128, 32, 32, 32, 32]
    assert rough.mesh is levels[-1][0].mesh
    assert abs(fine["resistance"].mean - RESISTANCE) < 3.3 * fine["resistance"].error
    assert fine.solves == 2 * fine.levels.samples.sum() - fine.levels.samples[0]
    assert fine.levels.samples[0] > 10 * fine.levels.samples[2]


def test_a_layer_that_only_the_finest_mesh_holds_is_found(tmp_path):
    """One cell in 81 conducts a fiftieth as well, so the flow is 81 / (80 + 50) of that without it."""
    levels = []
    for cells in (2, 4, 10, 20, 81):
        mesh = sf.box_mesh(1.0, cells)
        layer = np.where(np.abs(mesh.centroids[:, 0] - 0.5) < 0.005, 0.02, 1.0)
        inputs = sf.Inputs(sand=stats.uniform(1, 2), k=lambda sand, layer=layer: sand * layer)
        levels.append((sf.Darcy(mesh, head=HEADS), inputs))
    options = {"tolerance": 0.02, "seed": 1, "checkpoint": tmp_path / "run.h5"}
    sf.multilevel(levels[:3], **options)
    with pytest.warns(UserWarning, match="bias of 'outflow.*corrections grow"):
        flow = sf.multilevel(levels, **options)["outflow:xmax"]
    assert abs(flow.mean - 2 * 81 / 130) < 3.3 * flow.error and flow.bias > 0.1


def test_the_variance_telescopes_and_is_not_that_of_the_finest_samples():
    """Level 0 has thousands of samples and the finest 32, whose own variance is good to only 25%."""
    inputs = sf.Inputs(x=stats.norm(np.zeros(40)))
    levels = [(lambda x, gain=gain: 10 + gain * x["x"], inputs) for gain in (0.98, 0.999, 1.0)]
    result = sf.multilevel(levels, tolerance=0.0015, seed=1, costs=[1, 100, 10_000])
    first, second, _ = result.levels.samples
    assert second <= 64 and first > 4000
    error = np.sqrt(2 / first + 2 * (1 - 0.98**2) ** 2 / second)
    assert np.abs(result["value"].variance - 1).max() < 4 * error


def test_a_tolerance_holds_each_value_of_a_short_array():
    inputs = sf.Inputs(x=stats.norm())
    levels = [(lambda x: {"total": 100 + x["x"], "wells": [50 + x["x"], 1 + x["x"]]}, inputs)] * 2
    wells = sf.multilevel(levels, tolerance=0.03, seed=1)["wells"]
    assert (wells.error <= 0.03 * wells.mean).all() and abs(wells.mean[1] - 1) < 3.3 * wells.error[1]


def test_a_flux_that_is_round_off_is_neither_waited_for_nor_called_biased():
    inputs = sf.Inputs(k=stats.lognorm(0.2))
    levels = [(sf.Darcy(sf.box_mesh((1, 1), (n, n)), head=HEADS), inputs) for n in (3, 5, 7)]
    result = sf.multilevel(levels, tolerance=0.05, seed=1, quantities={"corner": lambda s: s.flux[0]})
    assert result.levels.samples.tolist() == [128, 32, 32]


def test_a_constant_outflow_leaves_the_tolerance_to_the_heads():
    """Rain of 1 on a unit strip all leaves at one end, and lifts the other by 1 / (2 K)."""
    inputs = sf.Inputs(k=stats.lognorm(1.0))
    levels = [(sf.Darcy(sf.box_mesh(1.0, n), head={"xmin": 0}, source=1.0), inputs) for n in (16, 32, 64)]
    head = sf.multilevel(levels, tolerance=0.03, seed=1, quantities={"flux": None})["head"]
    assert abs(head.mean[-1] - np.exp(0.5) / 2) < 3.3 * head.error[-1] <= 3.3 * 0.03 * head.mean[-1]


def test_an_event_that_the_coarsest_level_never_shows_counts_a_case_more():
    inputs = sf.Inputs(x=stats.norm())
    levels = [(lambda x, bar=bar: [x["x"] < bar], inputs) for bar in (9.0, 1.0, 1.0)]
    table = sf.multilevel(levels, tolerance=0.2, seed=1).levels
    assert table.variances["value"][2] == 1 / table.samples[2]


def test_the_other_levels_tell_cells_from_points():
    """The middle mesh has 12 points and 12 cells."""
    meshes = [sf.box_mesh((3, 2), cells, simplex=True) for cells in ((1, 1), (3, 2), (6, 4))]
    field = sf.LU(meshes[-1], sf.Exponential(variance=1e-4, length=30), mean=5.0)
    for used in (meshes, meshes[:2]):
        result = sf.multilevel([(lambda y: y, field.averaged(mesh)) for mesh in used], tolerance=0.1, seed=1)
        assert "value_mean" in result.to_pyvista().cell_data


def test_levels_without_meshes_that_come_finest_first_warn():
    inputs = sf.Inputs(x=stats.norm(1, 0.1))
    levels = [(lambda x, step=step: x["x"] + step, inputs) for step in (0.01, 0.04, 0.16)]
    with pytest.warns(UserWarning, match="from coarse to fine"):
        sf.multilevel(levels, tolerance=0.02, seed=1)
    assert sf.multilevel(levels[::-1], tolerance=0.02, seed=1)["value"].bias == pytest.approx(0.01)


def test_samples_are_in_proportion_to_the_root_of_variance_over_cost():
    variances = np.array([4.0, 0.25])
    scalar = allocation.LevelSummary(
        np.array([10, 10]), np.array([9.0, 1.0]), variances, 10, np.sqrt(0.425), 0
    )
    needed = scalar.needed_samples(np.array([1.0, 4.0]), 0.001)
    assert needed[0] / needed[1] == pytest.approx(8)
    assert 0.9 < np.sum(scalar.variances / needed) / 0.01**2 <= 1


@pytest.mark.parametrize("order", [0.5, 1, 2])
def test_the_bias_of_a_power_law_is_exact_on_uneven_levels(order):
    spacings = np.array([1, 1 / 3, 1 / 9, 1 / 27])
    corrections = -np.diff(7 * spacings**order)
    assert allocation.remaining_bias(list(corrections), spacings) == pytest.approx(7 * spacings[-1] ** order)


def test_a_bias_above_the_tolerance_warns_and_has_the_right_size():
    field = functions(256)[0][1]
    levels = [(resistance, field.averaged(sf.box_mesh(1.0, cells))) for cells in (1, 2, 4)]
    with pytest.warns(UserWarning, match="bias of 'value'.*finer level"):
        found = sf.multilevel(levels, tolerance=0.008, seed=1)["value"]
    ratio = 0.25 / 0.5  # A cell's mean of an exponential kernel keeps this share of the variance:
    kept = 2 * (ratio - 1 + np.exp(-ratio)) / ratio**2
    assert abs(found.mean - np.exp(VARIANCE * kept / 2)) < 3.3 * found.error
    assert 0.7 < found.bias / (RESISTANCE - np.exp(VARIANCE * kept / 2)) < 2


def test_fields_have_their_moments_on_the_finest_mesh():
    meshes = [sf.box_mesh(1.0, cells) for cells in (3, 7, 20)]  # Not nested.
    gaussian = sf.LU(meshes[-1], sf.Exponential(length=0.5), mean=lambda p: 3 + np.sin(6 * p[:, 0]))
    levels = [(lambda y: {"y": y, "one": 10 + y.mean()}, gaussian.averaged(mesh)) for mesh in meshes]
    result = sf.multilevel(levels, tolerance=0.002, seed=2, costs=[1, 1, 1])
    assert (np.abs(result["y"].mean - gaussian.mean) < 4 * result["y"].error).all()
    assert_allclose(result["y"].variance, 1, atol=4 * np.sqrt(2 / result.levels.samples.min()))
    assert abs(result["y"].variance.mean() - 1) < 0.15


@pytest.mark.parametrize("simplex", [False, True])
def test_linear_values_are_carried_exactly_between_any_meshes(simplex):
    coarse = sf.box_mesh((2, 1), (3, 2), simplex=simplex)
    fine = sf.box_mesh((2, 1), (7, 5))
    assert_allclose(interpolation(coarse, fine, "points") @ coarse.points, fine.points, atol=1e-12)
    wider = sf.box_mesh((2.1, 1), (21, 5))
    for location in ("points", "cells"):
        assert_allclose(interpolation(coarse, wider, location).sum(axis=1), 1)


def test_the_level_variances_of_the_separable_kernel():
    meshes = [sf.box_mesh((1, 1), (cells, cells)) for cells in (8, 16, 32)]
    kernel = sf.SeparableExponential(length=0.3)
    field = sf.LogNormal(sf.KarhunenLoeve(meshes[-1], kernel, terms=1400, method="analytic"))
    levels = [(sf.Darcy(mesh, head=HEADS), field.averaged(mesh)) for mesh in meshes]
    table = sf.multilevel(levels, tolerance=0.02, seed=1, costs=[1, 1e-6, 1e-6]).levels
    # The differences are heavy-tailed: from a few dozen samples, a variance is good to a factor of 3.
    ratios = table.variances["outflow:xmax"] / [0.23, 2.0e-4, 3.0e-5]
    assert (np.abs(np.log(ratios)) < np.log([1.4, 3, 3])).all()


def same(a, b):
    assert (a.solves, a.seed, list(a)) == (b.solves, b.seed, list(b))
    for name in a:
        for member in ("mean", "variance", "error", "bias"):
            assert_array_equal(getattr(a[name], member), getattr(b[name], member))


def test_a_seed_repeats_a_study_on_any_workers():
    levels = column(4, 16, 64)
    alone = sf.multilevel(levels, tolerance=0.02, seed=3, workers=1)
    with ThreadPoolExecutor(3) as executor:
        same(alone, sf.multilevel(levels, tolerance=0.02, seed=3, executor=executor))
    levels = functions(4, 16, 64)
    same(*(sf.multilevel(levels, tolerance=0.05, seed=3, workers=workers) for workers in (1, 2)))


def test_an_interrupted_study_resumes_to_the_same_result(tmp_path):
    calls = []

    def interrupted(k):
        calls.append(1)
        if len(calls) == 400:
            raise KeyboardInterrupt
        return resistance(k)

    levels = [(interrupted, field) for _, field in column(4, 16, 64)]
    options = {"tolerance": 0.02, "checkpoint": tmp_path / "progress.h5"}
    with pytest.raises(KeyboardInterrupt):
        sf.multilevel(levels, seed=4, **options)
    resumed = sf.multilevel(levels, **options)
    assert len(calls) < resumed.solves + 50
    same(resumed, sf.multilevel(levels, tolerance=0.02, seed=4))
    with pytest.raises(sf.InputError, match="another study"):
        sf.multilevel([*levels[:2], (lambda k: 2 * resistance(k), levels[2][1])], **options)


def test_saving_loading_and_writing(tmp_path):
    result = sf.multilevel(column(4, 16, 64), tolerance=0.05, seed=5)
    result.save(tmp_path / "result.h5")
    loaded = sf.load(tmp_path / "result.h5")
    same(loaded, result)
    assert repr(loaded.levels) == repr(result.levels)
    loaded.write(tmp_path / "result.vtu")
    assert_array_equal(pyvista.read(tmp_path / "result.vtu")["head_bias"], result["head"].bias)
    with pytest.raises(sf.InputError, match="no quantiles"):
        loaded["head"].quantile(0.5)


def test_a_stored_result_opens():
    stored = sf.load(DATA / "multilevel_v2.h5")
    assert stored.levels.cells.tolist() == [4, 16, 64]
    assert abs(stored["resistance"].mean - RESISTANCE) < 3.3 * stored["resistance"].error


@pytest.mark.parametrize("provider", [sf.LU, sf.Circulant])
def test_fields_built_apart_do_not_share_their_inputs(provider):
    meshes = [sf.box_mesh((1, 1), (cells, cells)) for cells in (6, 12)]
    levels = [(np.mean, sf.LogNormal(provider(mesh, sf.Exponential(length=0.3)))) for mesh in meshes]
    with pytest.raises(sf.InputError, match=r"do not share their inputs.*averaged"):
        sf.multilevel(levels, tolerance=0.1, seed=1)


def test_truncations_of_one_expansion_share_their_inputs():
    kernel = sf.SeparableExponential(length=0.3)
    fields = [
        sf.KarhunenLoeve(sf.box_mesh(1.0, cells), kernel, terms=terms, method="analytic", mean=5.0)
        for cells, terms in ((4, 1), (16, 30))
    ]
    found = sf.multilevel([(np.mean, field) for field in fields], tolerance=0.05, seed=1)["value"]
    assert abs(found.mean - 5) < 3.3 * found.error


def test_a_mean_of_zero_and_a_spent_budget_warn():
    levels = [(lambda k: np.log(k).mean(), field) for _, field in column(4, 16, 64)]
    with pytest.warns(UserWarning, match="zero within its error"):
        sf.multilevel(levels, tolerance=0.05, seed=1)
    with pytest.warns(UserWarning) as caught:
        assert sf.multilevel(functions(4, 16, 64), tolerance=1e-3, seed=1, budget=1000).solves < 1100
    assert "budget=1,000" in str(caught[0].message)


def test_the_tolerance_applies_to_short_arrays_or_else_to_fields():
    fields = [field for _, field in column(8, 16, 32)]
    result = sf.multilevel(
        [(lambda k: {"r": [resistance(k)], "k": k}, f) for f in fields], tolerance=0.05, seed=1
    )
    assert list(result.levels.means) == ["r"]
    assert (
        abs(result["r"].mean[0] - RESISTANCE) < 3.3 * result["r"].error[0] <= 3.3 * 0.05 * result["r"].mean[0]
    )
    found = sf.multilevel([(lambda k: k, field) for field in fields], tolerance=0.1, seed=1)["value"]
    assert np.linalg.norm(found.error) <= 0.1 * np.linalg.norm(found.mean)
    assert np.all(np.abs(found.mean - np.exp(VARIANCE / 2)) < 4 * found.error)


def test_an_ensemble_is_used_to_its_end_and_its_error_allows_for_shared_members():
    values = np.random.default_rng(1).normal(10, 1, 20)
    ensemble = sf.Ensemble(None, {"x": values})
    levels = [(lambda x, share=share: share * x["x"], ensemble) for share in (0.5, 0.999, 1.0)]
    with pytest.warns(UserWarning) as caught:
        found = sf.multilevel(levels, tolerance=0.001, seed=1)["value"]
    assert "The ensemble of 20 members ended" in str(caught[0].message)
    assert found.mean == pytest.approx(values.mean())
    assert found.error == pytest.approx(stats.sem(values))


@pytest.mark.filterwarnings("ignore:The bias")
def test_errors_cover_a_probability_whose_levels_seldom_differ():
    inputs = sf.Inputs(x=stats.norm())
    levels = [(lambda x, bar=bar: x["x"] < bar, inputs) for bar in (1.2, 1.5)]
    found = [sf.multilevel(levels, tolerance=0.01, seed=seed)["value"] for seed in range(20)]
    assert all(abs(each.mean - stats.norm.cdf(1.5)) < 3.5 * each.error for each in found)


def test_an_event_that_never_happened_is_not_passed_off_as_impossible():
    levels = [(lambda x: x["x"] > 4, sf.Inputs(x=stats.norm()))] * 2
    with pytest.warns(UserWarning, match="never changed"):
        sf.multilevel(levels, tolerance=0.1, seed=1)


def test_bad_levels_name_the_cause():
    levels = functions(4, 16, 64)
    fields = [field for _, field in levels]
    for given, options, message in [
        (levels[::-1], {}, "coarse to fine"),
        (levels[:1], {}, "at least two"),
        (fields, {}, "pairs"),
        (levels, {"costs": [1, 2]}, "3 positive numbers"),
        ([(lambda k: {"a": 1, "b": k[::2]}, field) for field in fields], {}, "keep its shape"),
    ]:
        with pytest.raises(sf.InputError, match=message):
            sf.multilevel(given, tolerance=0.1, seed=1, **options)
    failing = [(lambda k: np.nan if len(k) == 16 else 1.0, field) for field in fields]
    with pytest.raises(sf.SolverError, match=r"sample 0.*level 1"):
        sf.multilevel(failing, tolerance=0.1, seed=1)
