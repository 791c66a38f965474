"""Evaporation against closed forms: steady, in time, under a water table, and in every driver."""

import pickle

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import stochfem as sf

P = sf.Parameter
RATE, SURFACE, DEPTH, T, LENGTH = 2e-3, 20.0, 2.0, 50.0, 1000.0
LAW = (RATE, SURFACE, DEPTH)
DECAY = np.sqrt(T * DEPTH / RATE)  # The length over which a head on the ramp falls.
SQUARE = sf.box_mesh((100.0, 100.0), (4, 4)).with_regions(west=lambda p: p[:, 0] < 50)


def strip_head(x, stage):
    """From a river above the surface: a parabola at the full rate, which joins a cosh at ``edge``."""

    def parabola(x, edge):
        slope = DEPTH / DECAY * np.tanh((LENGTH - edge) / DECAY)
        return SURFACE + slope * (edge - x) + RATE / (2 * T) * (edge - x) ** 2

    edge = optimize.brentq(lambda edge: parabola(0, edge) - stage, 0, LENGTH)
    tail = SURFACE - DEPTH + DEPTH * np.cosh((LENGTH - x) / DECAY) / np.cosh((LENGTH - edge) / DECAY)
    taken = RATE * (edge + DECAY * np.tanh((LENGTH - edge) / DECAY))
    return np.where(x < edge, parabola(x, edge), tail), taken


def test_a_strip_beside_a_river(element):
    flow = sf.Darcy(sf.box_mesh(LENGTH, 400), head={"xmin": 22.0}, evaporation=LAW, element=element)
    x = np.linspace(0, LENGTH, 21)
    heads, taken = strip_head(x, 22.0)
    for solution in (flow.solve(T), flow.solve_many([T])[0]):
        assert solution.head_at(x) == pytest.approx(heads, abs=1e-4 * DEPTH)
        assert solution.outflow["evaporation"] == pytest.approx(taken, rel=1e-4)
        assert solution.budget["evaporation"] == pytest.approx((0, taken), rel=1e-4)
        assert solution.outflow["xmin"] == pytest.approx(-solution.outflow["evaporation"])


def test_a_water_table_under_sloping_land(element):
    def surface(x):
        return 12 + 0.002 * x

    def slopes(x, y):
        head, discharge = y
        return [-discharge / (5 * head), 4e-4 - RATE * np.clip(1 + (head - surface(x)) / DEPTH, 0, 1)]

    x = np.linspace(0, LENGTH, 41)
    guess = [np.full(41, 11.0), np.zeros(41)]
    exact = integrate.solve_bvp(slopes, lambda a, b: [a[0] - 9, b[1]], x, guess, tol=1e-7, max_nodes=10**4)
    law = (RATE, lambda p: surface(p[:, 0]), DEPTH)
    mesh = sf.box_mesh(LENGTH, 400)
    flow = sf.Darcy(mesh, head={"xmin": 9}, source=4e-4, bottom=0.0, evaporation=law, element=element)
    assert flow.solve(5.0).head_at(x) == pytest.approx(exact.sol(x)[0], abs=1e-3)


@pytest.mark.parametrize("layer", [{}, {"bottom": 0.0}])
def test_a_closed_basin_rises_until_its_recharge_evaporates(element, layer):
    flow = sf.Darcy(SQUARE, source=RATE / 4, evaporation=LAW, element=element, **layer)
    assert flow.solve(1.0).head == pytest.approx(SURFACE - 0.75 * DEPTH)
    with pytest.raises(sf.SolverError, match="more supplied than can leave"):
        flow.replace(source=2 * RATE).solve(1.0)


@pytest.mark.parametrize("depth", [2.0, 0.05])
def test_rough_land_converges_and_balances(element, depth):
    mesh = sf.box_mesh((2000, 1000), (12, 6), simplex=True)
    ks = 5 * np.random.default_rng(1).lognormal(size=(8, len(mesh.cells)))
    law = (3e-3, lambda p: 20 + 0.005 * p[:, 0] + 1.5 * np.sin(p[:, 0] / 90) * np.cos(p[:, 1] / 70), depth)
    flow = sf.Darcy(mesh, head={"xmin": 19}, source=5e-4, bottom=0.0, evaporation=law, element=element)
    for solution in flow.solve_many(ks):
        assert sum(solution.outflow.values()) == pytest.approx(5e-4 * 2e6, rel=1e-8)


@pytest.mark.parametrize("unconfined", [False, True])
def test_a_pond_dries_at_the_full_rate_and_then_ever_more_slowly(element, unconfined):
    flow = sf.Darcy(SQUARE, evaporation=LAW, bottom=0.0 if unconfined else None, element=element)
    storage = {"storage": 0.0, "specific_yield": 0.2} if unconfined else {"storage": 0.2}
    times = np.array([50.0, 300.0, 700.0])
    solution = sf.Transient(flow, times=times, initial=SURFACE + 1, **storage).solve(1.0)
    share = np.minimum(np.exp(-(times - 100) / 200), 1)
    exact = np.where(times < 100, SURFACE + 1 - times / 100, SURFACE - DEPTH + DEPTH * share)
    assert solution.head_at([(30, 60)])[:, 0] == pytest.approx(exact, abs=3e-3)
    assert solution.outflow["evaporation"] == pytest.approx(RATE * 1e4 * share, rel=0.01)
    assert solution.budget["storage"][0] == pytest.approx(solution.budget["evaporation"][1])


def test_a_dry_shelf_loses_nothing_in_a_drought():
    """Ten wet days then lift it by 10 * 0.001 / 0.2."""
    mesh = sf.box_mesh(1000.0, 20)
    shelf = mesh.centroids[:, 0] > 500
    flow = sf.Darcy(
        mesh,
        bottom=np.where(shelf, 20.0, -80.0),
        source=P("rain") * shelf,
        evaporation=(P("sun") * shelf, 21.0, 3.0),
        head={"xmin": -75},
    )
    seasons = {"sun": {0: 1e-3, 15: 0}, "rain": {0: 0, 15: 1e-3}}
    model = sf.Transient(
        flow,
        storage=1e-5,
        specific_yield=0.2,
        times=[15, 25],
        initial=lambda p: np.where(p[:, 0] >= 500, 20.0, -75.0),
        schedule=seasons,
    )
    assert model.solve(1.0).head[-1, -1] == pytest.approx(20.05, abs=0.01)


def test_the_cone_of_a_well_is_de_glee_s(element):
    """On the ramp, evaporation is a leakage with the conductance ``rate / depth``."""
    mesh = sf.box_mesh((4000, 4000), (16, 16), origin=-2000)
    well = sf.Well((0, 0), -20.0, radius=0.1)
    flow = sf.Darcy(mesh, source=RATE / 2, evaporation=LAW, wells=[well], element=element)
    drawdown = SURFACE - DEPTH / 2 - flow.solve(T).well_heads[0]
    assert drawdown == pytest.approx(20 * special.k0(0.1 / DECAY) / (2 * np.pi * T), rel=0.01)


def test_a_study_and_an_inversion_of_the_rate():
    flow = sf.Darcy(sf.box_mesh(LENGTH, 100), head={"xmin": 19.0}, evaporation=(P("e"), SURFACE, DEPTH))
    flow = pickle.loads(pickle.dumps(flow))
    prior = sf.Inputs(k=T, e=stats.lognorm(0.5, scale=1e-3))

    def taken(rate):
        decay = np.sqrt(T * DEPTH / rate)
        return T / decay * np.tanh(LENGTH / decay)

    found = sf.monte_carlo(flow, prior, samples=16, seed=1)["outflow:evaporation"].samples
    assert found == pytest.approx(taken(prior.sample(16, seed=1)["e"]), rel=1e-3)
    posterior = sf.infer(
        flow, prior, sf.Observed("outflow:evaporation", taken(RATE), std=1e-4), samples=8, seed=1
    )
    assert posterior.method == "rml"
    assert posterior.sample(8)["e"] == pytest.approx(RATE, rel=5e-3)


def test_a_particle_leaves_when_half_of_its_water_has():
    """At the full rate, the water that is left falls as ``exp(-rate t / porosity)``, as does its reach."""
    flow = sf.Darcy(sf.box_mesh(LENGTH, 50), head={"xmin": 80.0}, evaporation=LAW, element="mixed")
    paths = sf.track(flow.solve(T), [200.0], time=100.0, steps=2, porosity=0.2)
    assert paths.exit_boundary.item() == "evaporation"
    assert paths.exit_time.item() == pytest.approx(100 * np.log(2))
    assert np.ravel(paths.positions)[-1] == pytest.approx(LENGTH - 800 / 2)


def test_a_rate_by_region_or_by_function_stops_at_the_cells_edge(element):
    for rate in ({"west": RATE}, lambda p: RATE * (p[:, 0] <= 50)):
        flow = sf.Darcy(SQUARE, head={"xmax": 30.0}, evaporation=(rate, SURFACE, DEPTH), element=element)
        assert flow.solve(T).outflow["evaporation"] == pytest.approx(RATE * 5000)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (RATE, r"must be \(rate, surface, depth\)"),
        ((RATE, SURFACE), r"must be \(rate, surface, depth\)"),
        ((-RATE, SURFACE, DEPTH), "rate of evaporation is -0.002.*zero or positive"),
        ((RATE, SURFACE, 0), "depth of evaporation must be positive"),
        ((RATE, np.nan, DEPTH), "surface of evaporation must be a finite"),
    ],
)
def test_bad_input(law, message):
    with pytest.raises(sf.InputError, match=message):
        sf.Darcy(SQUARE, head={"xmin": 19}, evaporation=law)


def test_a_place_cannot_share_its_name():
    mesh = SQUARE.with_regions(evaporation=[0])
    with pytest.raises(sf.InputError, match="Give the place of that name another"):
        sf.Darcy(mesh, leakage={"evaporation": (1, 19)}, evaporation=LAW)


def test_in_3d_a_rate_per_area_is_given_in_the_top_cells():
    block = sf.box_mesh((100, 100, 20), (2, 2, 4))
    with pytest.warns(UserWarning, match="per unit of volume"):
        sf.Darcy(block, head={"xmin": 30}, evaporation=LAW)
    rate = RATE / 5 * (block.centroids[:, 2] > 15)
    flow = sf.Darcy(block, head={"xmin": 30}, evaporation=(rate, SURFACE, DEPTH))
    assert flow.solve(1.0).outflow["evaporation"] == pytest.approx(RATE * 1e4)


def test_the_surface_is_not_read_where_nothing_evaporates():
    land = np.where(SQUARE.centroids[:, 0] < 50, 18.0, np.nan)
    flow = sf.Darcy(SQUARE, head={"xmin": 30}, evaporation=({"west": RATE}, land, DEPTH))
    assert flow.solve(T).outflow["evaporation"] == pytest.approx(RATE * 50 * 100)


@pytest.mark.parametrize("times", [[180, 360], 30 * np.arange(1, 13)], ids=["twice", "monthly"])
def test_a_basin_that_dried_out_refills_from_its_bottom(times):
    flow = sf.Darcy(SQUARE, bottom=9, source=P("rain"), evaporation=(P("sun"), 10, 2))
    seasons = {"rain": {0: 0, 180: 5e-4}, "sun": {0: 4e-3, 180: 0}}
    year = sf.Transient(flow, times=times, initial=9.5, storage=1e-5, specific_yield=0.1, schedule=seasons)
    assert year.solve(5.0).head[-1] == pytest.approx(9 + 180 * 5e-4 / 0.1, abs=5e-3)


def test_the_budget_of_a_dry_basin_shows_no_evaporation():
    flow = sf.Darcy(SQUARE, bottom=9, evaporation=(RATE, 10, 2))
    solution = sf.Transient(flow, times=[50, 1000], initial=10, storage=1e-5, specific_yield=0.1).solve(5.0)
    assert solution.dry[-1].all()
    taken = solution.budget["evaporation"][1]
    assert taken == pytest.approx(solution.outflow["evaporation"], abs=1e-6)
    assert taken == pytest.approx([RATE * 1e4 * np.exp(-50 * RATE / 2 / 0.1), 0], abs=0.05)
