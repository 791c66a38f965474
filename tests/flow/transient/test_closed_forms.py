"""Transient flow against the solutions of the textbooks."""

import numpy as np
import pytest
from scipy import integrate, special

import stochfem as sf

RATE = sf.Parameter("rate")
K, THICKNESS, STORAGE, PUMPED = 20.0, 10.0, 2e-5, 800.0
T, S = K * THICKNESS, STORAGE * THICKNESS
DISTANCE = 30.0


def quadrant(cells=70, simplex=False):
    """A quarter of a plain 30 km wide, with cells that grow away from a well at the origin."""
    square = sf.box_mesh((1.0, 1.0), (cells, cells), simplex=simplex)
    return sf.Mesh(6.0 * np.sinh(9.2 * square.points), square.cells)


def pumping_test(times, stop, radius=None, **conditions):
    mesh = conditions.pop("mesh", None) or quadrant()
    well = sf.Well((0, 0), RATE / 4, radius=radius)
    flow = sf.Darcy(mesh, thickness=THICKNESS, wells=[well], **conditions)
    schedule = {"rate": {0: -PUMPED, stop: 0}}
    return sf.Transient(flow, storage=STORAGE, times=times, initial=0.0, schedule=schedule).solve(K)


def with_recovery(well_function, times, stop):
    def drawdown(age):
        return PUMPED / (4 * np.pi * T) * well_function(DISTANCE**2 * S / (4 * T * age)) if age > 0 else 0.0

    return np.array([drawdown(time) - drawdown(time - stop) for time in times])


def test_theis_over_four_decades_and_its_recovery():
    times = np.concatenate([np.geomspace(4e-4, 4, 17), 4 + np.geomspace(4e-4, 4, 9)])
    drawdown = -pumping_test(times, stop=4).head_at([(DISTANCE, 0)])[:, 0]
    assert drawdown == pytest.approx(with_recovery(special.exp1, times, 4), rel=0.01)


def test_hantush_over_four_decades_and_its_recovery():
    resistance = 2000.0

    def well_function(u):
        leak = DISTANCE**2 / (4 * T * resistance)
        return integrate.quad(lambda y: np.exp(-np.exp(y) - leak / np.exp(y)), np.log(u), 6, limit=200)[0]

    mesh = quadrant()
    mesh = mesh.with_regions(aquitard=np.arange(len(mesh.cells)))
    times = np.concatenate([np.geomspace(4e-4, 4, 17), 4 + np.geomspace(4e-4, 1, 9)])
    solution = pumping_test(times, stop=4, mesh=mesh, leakage={"aquitard": (1 / resistance, 0.0)})
    assert -solution.head_at([(DISTANCE, 0)])[:, 0] == pytest.approx(
        with_recovery(well_function, times, 4), rel=0.01
    )
    # The share of the water that leaks in grows as 1 - exp(-t / (S c)).
    leaked = PUMPED / 4 * -np.expm1(-times[:17] / (S * resistance))
    assert -solution.outflow["aquitard"][:17] == pytest.approx(leaked, abs=1e-3 * PUMPED / 4)


@pytest.mark.parametrize("cells", [21, 60])
def test_the_head_in_a_bore_follows_theis_on_any_mesh(cells):
    square = sf.box_mesh((2.0, 2.0), (2 * cells, 2 * cells), origin=-1.0)
    mesh = sf.Mesh(100 * np.sinh(5 * square.points), square.cells)
    flow = sf.Darcy(mesh, thickness=THICKNESS, wells=[sf.Well((0, 0), RATE, radius=0.2)])
    times = np.array([0.05, 0.5, 2.0])
    solution = sf.Transient(flow, storage=STORAGE, times=times, initial=0.0).solve(K, rate=-PUMPED)
    theis = PUMPED / (4 * np.pi * T) * special.exp1(0.2**2 * S / (4 * T * times))
    assert -solution.well_heads[:, 0] == pytest.approx(theis, rel=0.01)


@pytest.mark.parametrize(
    ("cells", "simplex", "element"),
    [
        ((200,), False, "P1"),
        ((60,), False, "P2"),
        ((200,), False, "mixed"),
        ((200, 2), True, "P1"),
        ((80, 2), True, "P2"),
        ((200, 1), False, "mixed"),
        ((200, 1, 1), False, "P1"),
        ((100, 1, 1), True, "P2"),
    ],
)
def test_a_step_in_a_river_spreads_as_erfc(cells, simplex, element):
    mesh = sf.box_mesh((100.0, 1.0, 1.0)[: len(cells)], cells, simplex=simplex)
    flow = sf.Darcy(mesh, head={"xmin": sf.Parameter("stage")}, element=element)
    times = np.array([0.5, 2.0, 4.0])
    solution = sf.Transient(flow, storage=0.05, times=times, schedule={"stage": {-1: 1000, 0: 1002}}).solve(
        2.0
    )
    x = (mesh.centroids if element == "mixed" else mesh.points)[:, 0]
    assert solution.head - 1000 == pytest.approx(
        2 * special.erfc(x / np.sqrt(160 * times[:, None])), abs=4e-3
    )
    assert -solution.outflow["xmin"] == pytest.approx(2 * np.sqrt(2.0 * 0.05 / (np.pi * times)), rel=5e-3)


def test_boussinesq_recession_keeps_its_shape():
    """With h = h0 F(x / L) / (1 + a t), x / L is an incomplete beta function of F^3."""
    length, crest, yield_ = 100.0, 8.0, 0.2
    mesh = sf.box_mesh(1.0, 100)
    mesh = sf.Mesh(length * mesh.points**2, mesh.cells).with_boundaries(river=lambda p: p[:, 0] < 1e-9)
    shape = special.betaincinv(2 / 3, 1 / 2, mesh.points[:, 0] / length) ** (1 / 3)
    decay = special.beta(2 / 3, 1 / 2) ** 2 / 6 * 5.0 * crest / (yield_ * length**2)
    times = np.array([0.1, 1.0, 5.0]) / decay
    flow = sf.Darcy(mesh, bottom=0.0, head={"river": 0.0})
    model = sf.Transient(flow, storage=0.0, specific_yield=yield_, times=times, initial=crest * shape)
    solution = model.solve(5.0)
    fall = 1 / (1 + decay * times)
    assert solution.head[:, 3:] == pytest.approx(crest * shape[3:] * fall[:, None], abs=2e-3 * crest)
    discharge = special.beta(2 / 3, 1 / 2) / 3 * 5.0 * (crest * fall) ** 2 / length
    assert solution.outflow["river"] == pytest.approx(discharge, rel=5e-3)


@pytest.mark.parametrize("element", ["P1", "P2", "mixed"])
def test_rain_lifts_a_closed_aquifer_evenly(element):
    flow = sf.Darcy(
        sf.box_mesh((4.0, 3.0), (4, 3)), source=sf.Parameter("rain"), thickness=5.0, element=element
    )
    model = sf.Transient(flow, storage=0.01, times=[1, 3], initial=7.0, tolerance=1e-7)
    solution = model.solve(0.01, rain=0.1)
    assert pytest.approx(np.broadcast_to([9.0, 13.0], solution.head.T.shape), abs=1e-6) == solution.head.T


def test_a_water_table_stores_by_its_yield_until_it_meets_the_top():
    flow = sf.Darcy(sf.box_mesh(10.0, 5), source=sf.Parameter("rain"), bottom=2.0, thickness=4.0)
    model = sf.Transient(
        flow, storage=0.01, specific_yield=0.2, times=[1, 5, 10], initial=3.0, tolerance=1e-4
    )

    def water(head):
        saturated = np.minimum(head - 2, 4)
        return 0.2 * saturated + 0.01 * (saturated**2 / 2 + 4 * np.maximum(head - 6, 0))

    head = model.solve(1.0, rain=0.1).head[:, 0]
    assert head[-1] > 6
    assert water(head) - water(3.0) == pytest.approx([0.1, 0.5, 1.0], rel=2e-3)


def test_a_drain_stops_once_the_head_has_fallen_to_it():
    """One well-mixed store: S h' = -c max(h - 1, 0) - q."""
    mesh = sf.box_mesh(1.0, 2).with_regions(field=[True, True])
    flow = sf.Darcy(mesh, leakage={"field": (0.5, 1.0, 1.0)}, source=-0.1)
    times = np.array([0.2, 0.4, 1.0, 2.0])
    solution = sf.Transient(flow, storage=0.1, times=times, initial=3.0, tolerance=1e-4).solve(1.0)
    stop = np.log(11) / 5
    expected = np.where(times < stop, 0.8 + 2.2 * np.exp(-5 * times), 1 - (times - stop))
    assert solution.head[:, 0] == pytest.approx(expected, abs=3e-4)
    assert solution.outflow["field"] == pytest.approx(0.5 * np.maximum(expected - 1, 0), abs=2e-4)


@pytest.mark.parametrize("geometry", [{}, {"bottom": -10.0}])
def test_heads_do_not_undershoot_at_early_times(geometry):
    """A consistent mass matrix would dip by a quarter of the step."""
    flow = sf.Darcy(sf.box_mesh((10.0, 2.0), (10, 2), simplex=True), head={"xmin": 1.0}, **geometry)
    yields = {"specific_yield": 1.0} if geometry else {}
    head = (
        sf.Transient(flow, storage=1.0, times=np.geomspace(1e-6, 1e-2, 5), initial=0.0, **yields)
        .solve(1.0)
        .head
    )
    assert head.min() > -1e-8
    assert head.max() == 1
