"""Input whose meaning a length or a name could hide, or that is legal but surely not meant."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import stochfem as sf
from stochfem._model import Probe, batch_solver

P = sf.Parameter
STRIP = sf.box_mesh(1.0, 4).with_regions(left=lambda p: p[:, 0] < 0.5, right=lambda p: p[:, 0] > 0.5)
RAINED_ON = sf.Darcy(STRIP, head={"xmin": 0, "xmax": 0}, source=P("rain"))
TWELVE = sf.box_mesh((3.0, 2.0), (3, 2), simplex=True)  # It has twelve cells and twelve points.


def outflows(solutions):
    return [solution.outflow["xmax"] for solution in solutions]


@pytest.mark.parametrize("rain", [lambda p: 1.0 * (p[:, 0] > 0.5), {"left": 0.0, "right": 1.0}])
def test_a_function_or_a_mapping_is_by_cell_with_as_many_samples_as_cells(rain):
    assert outflows(RAINED_ON.solve_many(np.ones((4, 4)), rain=rain)) == pytest.approx([0.375] * 4)
    model = sf.Transient(RAINED_ON, storage=1.0, times=[100], initial=0.0)
    assert np.ravel(outflows(model.solve_many([1.0] * 4, rain=rain))) == pytest.approx([0.375] * 4, rel=1e-4)


def test_an_array_as_long_as_samples_and_cells_is_warned_of_and_can_be_made_explicit():
    ks = np.ones((4, 1))
    rain = np.array([0.0, 0.0, 1.0, 1.0])
    with pytest.warns(UserWarning, match="read by sample"):
        assert outflows(RAINED_ON.solve_many(ks, rain=rain)) == pytest.approx(rain / 2)
    assert outflows(RAINED_ON.solve_many(ks, rain=np.reshape(rain, (-1, 1)))) == pytest.approx(rain / 2)
    assert outflows(RAINED_ON.solve_many(ks, rain=np.tile(rain, (4, 1)))) == pytest.approx([0.375] * 4)


def test_the_same_holds_for_the_cells_of_a_region_and_for_initial_heads():
    lake = sf.Darcy(STRIP, leakage={"left": (1.0, P("level"))})
    store = sf.Transient(sf.Darcy(STRIP), storage=1.0, times=[0.0], initial=P("level"))
    for model, level in ((lake, np.arange(2.0)), (store, np.arange(5.0))):
        with pytest.warns(UserWarning, match="read by sample"):
            model.solve_many([1.0] * len(level), level=level)
        shared = model.solve_many([1.0] * 3, level=level)[2]
        assert shared.head == pytest.approx(model.solve(1.0, level=level).head)


def start(initial, **inputs):
    model = sf.Transient(sf.Darcy(TWELVE), storage=1.0, times=[0.0], initial=initial)
    return model.solve(1.0, **inputs).head[0]


def around_points(by_cell):
    """All cells are equally large."""
    return np.bincount(TWELVE.cells.ravel(), np.repeat(by_cell, 3)) / np.bincount(TWELVE.cells.ravel())


def test_initial_heads_keep_their_kind_with_as_many_points_as_cells():
    by_cell = TWELVE.centroids[:, 0]
    assert start(P("h"), h=lambda p: p[:, 0]) == pytest.approx(around_points(by_cell))
    mixed = sf.Darcy(TWELVE, head={"xmin": 0, "xmax": 3}, element="mixed").solve(1.0)
    assert start(mixed) == pytest.approx(around_points(by_cell))
    zoned = TWELVE.with_regions(west=by_cell < 1, east=by_cell > 1)
    model = sf.Transient(sf.Darcy(zoned), storage=1.0, times=[0.0], initial={"west": 1.0, "east": 0.0})
    assert model.solve(1.0).head[0] == pytest.approx(around_points(1.0 * (by_cell < 1)))


def test_an_array_of_initial_heads_that_fits_points_and_cells_is_warned_of():
    x = TWELVE.points[:, 0]
    with pytest.warns(UserWarning, match="by point, not by cell"):
        assert start(x) == pytest.approx(x)
    with pytest.warns(UserWarning, match="'h'.* read by cell"):
        assert start(P("h"), h=x) == pytest.approx(around_points(x))
    assert start(lambda p: x[TWELVE.locate(p)]) == pytest.approx(x[TWELVE.locate(TWELVE.points)])


def test_points_in_a_table_are_read_by_the_names_of_its_columns():
    solution = sf.Darcy(TWELVE, head={"xmin": 0, "xmax": 3}).solve(1.0)
    for names in (["Y", "X"], ["northing", "easting"]):
        sites = pd.DataFrame([(0.5, 1.5)], columns=names)
        assert solution.head_at(sites) == solution.head_at(sites.iloc[0]) == pytest.approx([1.5])
        assert sf.Well(sites.iloc[0], 1.0).point.tolist() == [1.5, 0.5]


def test_samples_in_series_are_paired_by_label():
    table = pd.DataFrame({"k": [1.0, 2.0, 3.0], "stage": [10.0, 20.0, 30.0]}, index=list("abc"))
    flow = sf.Darcy(STRIP, head={"xmin": P("stage"), "xmax": 0})
    assert outflows(flow.solve_many(table.k, stage=table.stage[::-1])) == pytest.approx([10, 40, 90])


def test_isclose_in_a_value_at_map_coordinates_is_warned_of():
    flow = sf.Darcy(sf.box_mesh((500, 1000), (1, 20), origin=(6e5, 5.8e6)), head={"ymin": 1, "ymax": 0})
    with pytest.warns(UserWarning, match="k uses np.isclose, whose tolerance is 58"):
        flow.solve(lambda p: np.where(np.isclose(p[:, 1], 5800525), 0.01, 1))
    with pytest.warns(UserWarning, match="source uses np.isclose"):
        flow.replace(source=lambda p: 1.0 * np.isclose(p[:, 1], 5800525))
    seam = flow.solve(lambda p: np.where(np.isclose(p[:, 1], 5800525, rtol=0, atol=1), 0.01, 1))
    assert seam.outflow["ymax"] == pytest.approx(500 / (950 + 50 / 0.01))


def test_a_velocity_of_one_number_a_point_is_not_taken_for_one_vector():
    starts = [(1.0, 0.0), (2.0, 0.0)]
    with pytest.raises(sf.InputError, match="one vector for each row"):
        sf.track(lambda p: p[:, 0], starts, time=1.0, steps=1)
    paths = sf.track(lambda p: np.array([1.0, 2.0]), starts, time=1.0, steps=1)
    assert paths.positions[0, -1] == pytest.approx(np.add(starts, (1, 2)))


@pytest.mark.parametrize("name", ["storage", "source", "wells"])
def test_a_condition_that_is_named_like_a_term_stays_in_the_budget(name):
    mesh = STRIP.with_regions(**{name: STRIP.regions["left"]})
    flow = sf.Darcy(mesh, leakage={name: (1.0, 0.0)}, source=3.0, wells=[(0.5, -1.0)])
    solution = sf.Transient(flow, storage=1.0, times=[100.0], initial=0.0).solve(1.0)
    with pytest.warns(UserWarning, match=f"listed as 'outflow:{name}'"):
        budget = solution.budget
    expected = {f"outflow:{name}": (0, 2), "source": (3, 0), "wells": (0, 1), "storage": (0, 0)}
    assert list(budget) == list(expected)
    assert np.ravel(list(budget.values())) == pytest.approx(np.ravel(list(expected.values())), abs=1e-4)


def test_all_on_a_wall_is_warned_of_and_the_wall_can_be_closed():
    mesh = sf.box_mesh((4, 4), (4, 4)).with_boundaries(pile=lambda p: (p[:, 0] == 2) & (abs(p[:, 1] - 2) < 1))
    mesh = mesh.cut("pile")
    well = [((1, 2), -1.0)]
    mesh = mesh.with_boundaries(east=lambda p: p[:, 0] > 1)
    sf.Darcy(mesh, head={"pile": 0})
    with pytest.warns(UserWarning, match=r"4 faces of a wall"):
        sf.apparent_permeability(mesh, 1.0)
    for given in ({"head": {"all": 0}}, {"leakage": {"all": (1, 0)}}, {"head": {"east": 0}}):
        with pytest.warns(UserWarning, match=r"4 faces of a wall"):
            sf.Darcy(mesh, **given)
    sides = sf.Darcy(mesh, head=dict.fromkeys(["xmin", "xmax", "ymin", "ymax"], 0), wells=well)
    closed = sf.Darcy(mesh, head={"all": 0}, inflow={"pile": 0}, wells=well)
    assert closed.solve(1.0).head == pytest.approx(sides.solve(1.0).head)


SHELF = sf.box_mesh(1000.0, 20).with_regions(shelf=lambda p: p[:, 0] > 500)
ON_SHELF = SHELF.centroids[:, 0] > 500
BEDROCK = np.where(ON_SHELF, 20.0, -80.0)


def test_water_is_not_drawn_from_a_dry_shelf(element):
    flow = sf.Darcy(SHELF, bottom=BEDROCK, source=-1e-9 * ON_SHELF, head={"xmin": 15}, element=element)
    with pytest.raises(sf.InputError, match=r"pumped dry.*use a drain"):
        flow.solve(1.0)
    drought = sf.Transient(flow.replace(source=-1e-3), storage=0, specific_yield=0.2, times=[15], initial=15)
    with pytest.raises(sf.InputError, match=r"pumped dry.*use a drain"):
        drought.solve(1.0)


def test_evaporation_as_a_drain_ends_where_the_water_does():
    """Ten wet days lift a dry shelf by 10 * 0.001 / 0.2."""
    drain = {"shelf": (P("evaporation"), 20.0, 20.0)}
    flow = sf.Darcy(SHELF, bottom=BEDROCK, source=P("rain"), leakage=drain, head={"xmin": 15})
    schedule = {"rain": {0: 0, 15: 1e-3}, "evaporation": {0: 1e-3, 15: 0}}
    model = sf.Transient(flow, storage=0, specific_yield=0.2, times=[25], initial=15, schedule=schedule)
    assert model.solve(1.0).head[-1, -1] == pytest.approx(20.05, abs=1e-4)


def test_uneven_rain_on_a_shelf_is_no_withdrawal_for_quadratic_elements():
    mesh = sf.box_mesh((1000, 100), (10, 1), simplex=True)
    bottom = np.where(mesh.centroids[:, 0] > 500, 20.0, -80.0)
    flow = sf.Darcy(mesh, bottom=bottom, source=lambda p: 1e-12 * p[:, 0], head={"xmin": 15}, element="P2")
    assert flow.solve(1.0).outflow["xmin"] == pytest.approx(1e-12 * 1000**2 / 2 * 100)


PUMPED = sf.Darcy(STRIP, head={"xmin": P("stage")}, source=P("rain"), wells=[(1.0, P("q"))])
STILL = {"q": {0: 0}, "stage": {0: 0}, "rain": {0: 0}}


@pytest.mark.parametrize(
    ("initial", "change", "message"),
    [
        (0.0, {"q": {1: -5, 5: 0}}, r"schedule\['q'\] begins at time 1"),
        (0.0, {"stage": {1: 2, 5: 0}}, r"schedule\['stage'\] begins at time 1"),
        (1.0, {"stage": {1: 0}}, r"schedule\['stage'\] begins at time 1"),
        (1.0, {"q": {1: 0}}, r"schedule\['q'\] begins at time 1"),
        (PUMPED.solve(1.0, stage=0, rain=0, q=-5), {"q": {1: 0, 2: -5}}, "begins at time 1"),
        (None, {"q": {0: -5, 5: 0}}, "in the steady state at the start"),
        (None, {"rain": {0: P("storm"), 5: 0}}, "in the steady state at the start"),
        (None, {"stage": {0: 2}}, "Nothing changes"),
        (None, {"stage": {0: 2, 50: 0}}, "Nothing changes"),
    ],
)
def test_a_first_value_that_has_surely_not_always_held_is_warned_of(initial, change, message):
    with pytest.warns(UserWarning, match=message):
        sf.Transient(PUMPED, storage=1.0, times=[10], initial=initial, schedule=STILL | change)


@pytest.mark.parametrize(
    ("initial", "change", "early"),
    [
        (0.0, {"q": {-1: 0, 1: -5, 5: 0}}, 0),
        (None, {"q": {-1: -5, 0: -5, 5: 0}}, -5),
        (None, {"q": {1: 0, 2: -5}}, 0),
        (None, {"stage": {0: 2, 5: 3}}, 2),
        (None, {"rain": {0: 2, 5: 1}}, 1),
    ],
)
def test_a_schedule_that_says_what_it_means_is_silent(initial, change, early):
    model = sf.Transient(PUMPED, storage=1.0, times=[0.5, 10], initial=initial, schedule=STILL | change)
    assert model.solve(1.0).head[0, -1] == pytest.approx(early, abs=1e-9)


def test_shares_of_a_volume_above_one_are_warned_of():
    table = sf.Darcy(STRIP, bottom=0.0, head={"xmin": 5.0})
    with pytest.warns(UserWarning, match="For 20%, give 0.2"):
        sf.Transient(table, storage=0, specific_yield=20, times=[1], initial=5.0)
    uncertain = sf.Transient(table, storage=0, specific_yield=P("y"), times=[1], initial=5.0)
    with pytest.warns(UserWarning, match="For 20%, give 0.2"):
        sf.monte_carlo(uncertain, sf.Inputs(k=1.0, y=stats.uniform(10, 20)), samples=8, seed=1)
    with pytest.warns(UserWarning, match="divide a storativity by the thickness"):
        sf.Transient(table.replace(bottom=None, thickness=30), storage=0.2, times=[1], initial=5.0)


def test_a_ditch_that_opens_later():
    flow = sf.Darcy(sf.box_mesh(200.0, 400), leakage={"xmin": (P("c"), -2.0)}, head={"xmax": 0})
    model = sf.Transient(flow, storage=0.1, times=[6], schedule={"c": {0: 0, 2: 1e6}})
    for solution in (model.solve(10.0), model.solve_many([10.0])[0]):
        assert solution.head_at([10.0])[0] == pytest.approx([-2 * special.erfc(0.25)], rel=2e-3)
    assert not flow.solve_many([1.0, 1.0], c=[0.0, 1.0])[0].head.any()
    assert flow.solve(1.0, c=1e-20).outflow["xmin"] == pytest.approx(2e-20, rel=1e-6, abs=0)


RAIN = pd.Series([1.0, 2.0, 3.0], index=[0, 1, 2])


@pytest.mark.parametrize(
    ("schedule", "stored"),
    [
        ({"rain": RAIN * P("wet")}, 12),
        ({"rain": (P("wet") * RAIN - RAIN + 1) / 3}, 3),
        ({"rain": P("wet") / RAIN}, 2 + 1 + 2 / 3),
        ({"rain": RAIN[::-1] * P("wet") * np.full(4, 0.5)}, 6),
        (pd.DataFrame({"rain": [P("wet"), 0.0]}, index=[0, 1]), 2),
    ],
)
def test_a_series_beside_a_parameter_is_a_schedule(schedule, stored):
    store = sf.Darcy(STRIP, source=P("rain"))
    model = sf.Transient(store, storage=1.0, initial=0.0, times=[3], schedule=schedule)
    assert model.solve(1.0, wet=2.0).head == pytest.approx(stored, rel=1e-3)


def test_series_with_other_times_are_refused_and_a_square_table_is_warned_of():
    store = sf.Transient(sf.Darcy(STRIP, source=P("rain")), storage=1.0, initial=0.0, times=[4])
    with pytest.raises(sf.InputError, match="times differ"):
        store.replace(schedule={"rain": RAIN * P("wet") + RAIN.set_axis([0, 1, 3])})
    table = pd.DataFrame(np.outer([1.0, 0, 0, 0], np.ones(4)))
    with pytest.warns(UserWarning, match="square table"):
        store.replace(schedule={"rain": table})
    assert store.replace(schedule={"rain": dict(table.iterrows())}).solve(1.0).head == pytest.approx(
        1, rel=1e-3
    )


@pytest.mark.parametrize("change", [0.6, 0.7])  # Single precision rounds one up, and the other down.
def test_times_in_single_precision_fall_on_their_changes(change):
    flow = sf.Darcy(STRIP, head={"xmin": P("stage")})
    stages = pd.Series([1.0, 2.0], index=[0, change])
    model = sf.Transient(flow, storage=1.0, times=[change, 1], initial=1.0, schedule={"stage": stages})
    for single in (
        model.replace(times=np.float32([change, 1])),
        model.replace(schedule={"stage": stages.set_axis(np.float32([0, change]))}),
    ):
        assert single.solve(1.0).head[:, 0] == pytest.approx([1, 2])
    inputs = {"k": np.ones(1)}
    probe = Probe("head", np.zeros((1, 1)), np.float32([change]).astype(float))
    with batch_solver(model.replace(times=[change]), inputs).observer([probe]).linearise(inputs) as linear:
        assert linear.predicted[0] == pytest.approx([1])
