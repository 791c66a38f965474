"""What a Transient takes and gives, alone and under the drivers."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import pyvista as pv
from scipy import integrate, special, stats

import stochfem as sf

P = sf.Parameter
MESH = sf.box_mesh((100.0, 60.0), (10, 6)).with_regions(pond=lambda p: (p[:, 0] > 80) & (p[:, 1] > 40))
KS = np.exp(np.random.default_rng(0).standard_normal((9, 60)))
SCHEDULE = {"rate": {-1: 0.0, 0: -3.0, 2: 0.0}, "stage": {0: 10.0, 1: 10.5}}
KINDS = ["confined", "unconfined"]


def aquifer(kind="confined", **changes):
    geometry = {"thickness": 8.0} if kind == "confined" else {"bottom": 2.0}
    pond = (0.01, 11.0) if kind == "confined" else (0.01, 11.0, 10.3)
    flow = sf.Darcy(
        MESH,
        head={"xmin": P("stage")},
        inflow={"ymin": 0.01},
        leakage={"pond": pond},
        source=1e-4,
        wells=[sf.Well((50, 30), P("rate"), radius=0.2)],
        **geometry,
    )
    arguments = {"storage": 1e-3, "times": [0.5, 1.5, 3.0], "schedule": SCHEDULE}
    return sf.Transient(
        flow, **arguments | ({"specific_yield": 0.01} if kind != "confined" else {}) | changes
    )


@pytest.mark.parametrize("kind", KINDS)
def test_results_have_a_first_axis_over_times(kind):
    solution = aquifer(kind).solve(KS[0])
    assert solution.times.tolist() == [0.5, 1.5, 3.0]
    assert solution.head.shape == (3, 77)
    assert solution.head_at(MESH.points[[5, 40]]) == pytest.approx(solution.head[:, [5, 40]])
    assert solution.well_heads.shape == (3, 1)
    assert solution.outflow["ymin"] == pytest.approx([-1.0] * 3)
    assert solution.outflow["xmax"].tolist() == [0, 0, 0]
    assert solution.flux == pytest.approx(-KS[0][:, None] * solution.gradient, abs=1e-4)
    assert solution.flux.shape == (3, 60, 2)
    assert solution.inputs["k"] == pytest.approx(KS[0])


@pytest.mark.parametrize("kind", KINDS)
def test_a_sample_does_not_depend_on_its_batch(kind):
    model = aquifer(kind)
    together = model.solve_many(KS)
    apart = model.solve_many(KS[[0, 8, 3]])
    assert np.array_equal(together[8].head, apart[1].head)
    assert np.array_equal(together[3].head, apart[2].head)
    assert together[3].head == pytest.approx(model.solve(KS[3]).head, abs=1e-6)
    assert len(together[2:5]) == 3
    assert len(model.solve_many([])) == 0


@pytest.mark.parametrize("kind", KINDS)
def test_the_budget_closes_and_its_storage_is_what_the_heads_hold(kind):
    times = np.linspace(0.5, 0.9, 9)
    solution = aquifer(kind, times=times, tolerance=1e-5).solve_many(KS[:1])[0]
    gained = sum(into - out for into, out in solution.budget.values())
    assert np.abs(gained).max() < 1e-9 * 3
    head = solution.head[:, MESH.cells]
    depth = 8e-3 * head if kind == "confined" else 0.01 * head + 1e-3 * (head - 2) ** 2 / 2
    water = depth.mean(axis=2) @ MESH.volumes
    released, stored = solution.budget["storage"]
    assert integrate.simpson(stored - released, x=times) == pytest.approx(water[-1] - water[0], rel=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_the_long_run_is_the_steady_solution(kind):
    model = aquifer(kind, times=[1.0, 1e5], initial=9.0)
    steady = model.flow.solve(KS[0], rate=0.0, stage=10.5)
    solution = model.solve(KS[0])
    assert solution.head[-1] == pytest.approx(steady.head, abs=1e-5)
    assert solution.outflow["xmin"][-1] == pytest.approx(steady.outflow["xmin"], rel=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_the_start_is_steady_under_the_values_before_time_zero(kind):
    model = aquifer(kind, times=[0.0, 0.5])
    steady = model.flow.solve(KS[0], rate=0.0, stage=10.0)
    solution = model.solve(KS[0])
    assert solution.head[0] == pytest.approx(steady.head, abs=1e-6)
    assert solution.well_heads[0] == pytest.approx(steady.well_heads, abs=1e-6)
    assert model.replace(initial=steady).solve(KS[0]).head == pytest.approx(solution.head, abs=2e-3)
    still = model.replace(schedule={"rate": {-1: -3.0, 5: 0.0}, "stage": {0: 10.0}}).solve(KS[0]).head
    assert still[1] == pytest.approx(model.flow.solve(KS[0], rate=-3.0, stage=10.0).head, abs=1e-6)


def test_a_run_continues_from_the_end_of_another():
    schedule = {"rate": {0: -3.0}, "stage": {0: 10.0}}
    model = aquifer(schedule=schedule, initial=10.0, times=[1.0, 2.0], tolerance=1e-8)
    first = model.replace(times=[0.5, 1.0]).solve(KS[0])
    assert model.replace(initial=first).solve(KS[0]).head[0] == pytest.approx(model.solve(KS[0]).head[1])


def test_a_change_is_reported_only_after_its_time_even_through_round_off():
    schedule = {"rate": {0: 0.0}, "stage": {0: 10.0, 0.6: 12.0}}
    head = aquifer(times=[6 * 0.1, 0.61], schedule=schedule).solve(1.0).head
    assert 6 * 0.1 > 0.6
    assert head[:, 0].tolist() == [10, 12]


@pytest.mark.parametrize("element", ["P1", "P2", "mixed"])
def test_every_form_of_the_initial_head_agrees(element):
    flow = sf.Darcy(MESH, element=element)
    model = sf.Transient(flow, storage=1e-2, times=[0, 1], initial=lambda p: 0.01 * p[:, 0])
    expected = model.solve(1.0).head
    x = MESH.points[:, 0]
    assert expected[0] == pytest.approx(0.01 * (MESH.centroids[:, 0] if element == "mixed" else x), abs=0.02)
    assert model.replace(initial=0.01 * x).solve(1.0).head == pytest.approx(expected)
    assert model.replace(initial=P("tilt") * x).solve(1.0, tilt=0.01).head == pytest.approx(expected)
    assert model.replace(initial=P("h") / 100).solve(1.0, h=x).head == pytest.approx(expected)
    by_cell = model.replace(initial=0.01 * MESH.centroids[:, 0]).solve(1.0).head
    assert by_cell == pytest.approx(expected, abs=0.051)


@pytest.mark.parametrize("kind", KINDS)
def test_parameters_stand_for_storage_the_start_and_scheduled_values(kind):
    schedule = SCHEDULE | {"rate": {0: -2 * P("pump"), 2: 0}}
    yields = {"specific_yield": P("porosity")} if kind == "unconfined" else {}
    model = aquifer(kind, storage=P("elastic"), initial=P("level") + 1, schedule=schedule, **yields)
    values = {"elastic": 1e-3 * KS[2:4], "level": [9.0, 9.5], "pump": [1.0, 0.5]}
    solution = model.solve_many(KS[:2], **values, **({"porosity": [0.1, 0.01]} if yields else {}))[1]
    plain = aquifer(kind, storage=1e-3 * KS[3], initial=10.5, schedule=SCHEDULE | {"rate": {0: -1.0, 2: 0}})
    assert solution.head == pytest.approx(plain.solve(KS[1]).head, abs=1e-6)


def test_a_schedule_may_be_a_pandas_series_and_the_model_pickles():
    model = aquifer(schedule={name: pd.Series(entries) for name, entries in SCHEDULE.items()})
    expected = aquifer().solve(KS[0]).head
    assert np.array_equal(pickle.loads(pickle.dumps(model)).solve(KS[0]).head, expected)
    assert np.array_equal(pickle.loads(pickle.dumps(model.solve(KS[0]))).head, expected)


def test_a_screened_well_draws_from_the_storage_of_every_layer():
    mesh = sf.box_mesh((40.0, 40.0, 6.0), (4, 4, 3))
    flow = sf.Darcy(mesh, wells=[sf.Well((20, 20, 3), P("rate"), radius=0.1, screen=(0, 6))])
    solution = sf.Transient(flow, storage=1e-3, times=[1, 2], initial=0.0, tolerance=1e-6).solve(
        1.0, rate=-4.8
    )
    assert solution.head[:, mesh.cells].mean(axis=(1, 2)) == pytest.approx([-0.5, -1.0], rel=1e-5)
    assert (solution.well_heads[:, 0] < solution.head.min(axis=1)).all()


def test_dry_ground_is_wetted_and_drains_again():
    mesh = sf.box_mesh(100.0, 40)
    flow = sf.Darcy(mesh, bottom=lambda p: 0.05 * p[:, 0], head={"xmin": P("stage")})
    schedule = {"stage": {-1: 1.0, 0: 4.0, 1e3: 1.0}}
    model = sf.Transient(flow, storage=1e-5, specific_yield=0.2, times=[0, 1e3, 1e5], schedule=schedule)
    solution = model.solve_many([10.0])[0]
    assert solution.dry.sum(axis=1) == pytest.approx([32, 8, 32], abs=1)
    assert solution.head[1, :30] == pytest.approx(4.0, abs=0.01)


def test_a_well_that_empties_the_aquifer_is_an_error_with_its_time():
    flow = sf.Darcy(sf.box_mesh(10.0, 10), bottom=0.0, wells=[((5.0,), P("rate"))])
    model = sf.Transient(flow, storage=0.0, specific_yield=0.1, times=[0.5, 5], initial=1.0)
    with pytest.raises(sf.SolverError, match=r"dry.*time|time.*dry"):
        model.solve(100.0, rate=-1.0)
    with pytest.raises(sf.SolverError, match="sample 1"):
        model.solve_many([100.0, 100.0], rate=[-0.01, -1.0])


def test_a_solution_is_written_as_a_series(tmp_path):
    solution = aquifer().solve(KS[0])
    solution.write(tmp_path / "run.pvd")
    reader = pv.get_reader(tmp_path / "run.pvd")
    assert reader.time_values == [0.5, 1.5, 3.0]
    reader.set_active_time_value(1.5)
    assert reader.read()[0]["head"] == pytest.approx(solution.head[1])
    assert solution.to_pyvista()["head"] == pytest.approx(solution.head[-1])


def river():
    mesh = sf.box_mesh(60.0, 120)
    flow = sf.Darcy(mesh, head={"xmin": P("stage")})
    model = sf.Transient(flow, storage=0.1, times=[1, 4], schedule={"stage": {-1: 0, 0: P("flood")}})
    return model, sf.Inputs(k=1.0, flood=stats.norm(2, 0.5)), special.erfc(5 / np.sqrt([40, 160]))


def test_collocation_gives_the_moments_of_a_random_flood():
    model, inputs, response = river()
    head = sf.collocation(model, inputs, degree=1)["head"]
    assert head.mean[:, 10] == pytest.approx(2 * response, rel=3e-3)
    assert head.std[:, 10] == pytest.approx(0.5 * response, rel=3e-3)


def test_monte_carlo_keeps_a_hydrograph_without_the_heads():
    model, inputs, response = river()
    quantities = {"head": None, "gauge": lambda solution: solution.head_at([5.0])[:, 0]}
    result = sf.monte_carlo(model, inputs, samples=20, seed=1, quantities=quantities, workers=2)
    assert "head" not in result
    floods = inputs.sample(20, seed=1)["flood"]
    assert result["gauge"].samples == pytest.approx(floods[:, None] * response, rel=3e-3)
    assert result["outflow:xmin"].mean.shape == (2,)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [-1, 1]}, "must not be negative"),
        ({"times": [1, 3, 2]}, "must rise, but times[2] is 2 after 3"),
        ({"times": [1, 1]}, "must rise"),
        ({"times": []}, "at least one"),
        ({"times": [1, np.nan]}, "finite"),
        ({"times": np.arange(3).astype("timedelta64[D]")}, "time deltas"),
        ({"storage": -1e-3}, "storage must be zero or positive"),
        ({"storage": np.ones(7)}, "each of the 60 cells"),
        ({"specific_yield": 0.2}, "bottom"),
        ({"tolerance": 0}, "tolerance"),
        ({"tolerance": 1e-14}, "tolerance"),
        ({"initial": np.ones(7)}, "77 points"),
        ({"initial": sf.Darcy(sf.box_mesh(1.0, 2), head={"xmin": 0}).solve(1.0)}, "another mesh"),
        ({"schedule": {"rates": {0: 1}}}, "Did you mean 'rate'?"),
        ({"schedule": {"k": {0: 1}}}, "cannot change in time"),
        ({"schedule": {"s": {0: 1}}, "storage": P("s")}, "cannot change in time"),
        ({"schedule": {"rate": [1, 2]}}, "must map times to values"),
        ({"schedule": {"rate": {}}}, "must map times to values"),
        ({"schedule": {"rate": {"May": 1}}}, "A time in schedule['rate']"),
        ({"schedule": {"rate": {0: np.nan}}}, "finite"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(sf.InputError, match=re.escape(message)):
        aquifer(**changes)


def test_bad_models_and_inputs_are_refused():
    closed = sf.Darcy(MESH, wells=[((5, 5), P("rate"))])
    with pytest.raises(sf.InputError, match="Darcy"):
        sf.Transient(MESH, storage=1.0, times=[1])
    with pytest.raises(sf.InputError, match="specific_yield"):
        aquifer("unconfined", specific_yield=None)
    with pytest.raises(sf.InputError, match=r"no steady.*initial="):
        sf.Transient(closed, storage=1.0, times=[1], schedule={"rate": {0: -1.0}})
    with pytest.raises(sf.InputError, match=r"no steady.*initial="):
        sf.Transient(closed, storage=1.0, times=[1]).solve(1.0, rate=-1.0)
    with pytest.raises(sf.InputError, match="no storage"):
        sf.Transient(sf.Darcy(MESH), storage=0.0, times=[1], initial=0.0)
    with pytest.raises(sf.InputError, match=r"storage must be zero or positive.*sample 1"):
        aquifer(storage=P("s")).solve_many(KS[:2], s=[1e-3, -1e-3])
    with pytest.raises(sf.InputError, match=r"'rate'.*schedule"):
        aquifer().solve(1.0, rate=1.0)
    with pytest.raises(sf.InputError, match="'s'"):
        aquifer(storage=P("s")).solve(1.0)
    with pytest.raises(sf.InputError, match=r"(?i)transient"):
        sf.track(aquifer().solve(1.0), [(5, 5)], time=1, steps=1)


def test_heads_that_cannot_fit_in_memory_are_refused():
    flow = sf.Darcy(sf.box_mesh(1.0, 100_000), head={"xmin": 0})
    with pytest.raises(sf.InputError, match="fewer times"):
        sf.Transient(flow, storage=1.0, times=np.arange(1, 10**6), initial=0.0).solve(1.0)


def test_a_screen_starts_at_the_head_around_it():
    mesh = sf.box_mesh((40.0, 40.0, 6.0), (2, 2, 3))
    flow = sf.Darcy(mesh, wells=[sf.Well((20, 20), 0.0, radius=0.1, screen=(0, 6))])
    solution = sf.Transient(flow, storage=1e-3, times=[0, 1], initial=500.0).solve(1.0)
    assert solution.well_heads[:, 0] == pytest.approx([500, 500], abs=1e-9)
