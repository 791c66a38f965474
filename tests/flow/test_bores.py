"""The head in a bore where leakage or storage bends its cone within the cell."""

import numpy as np
import pytest
from scipy import integrate, special

import stochfem as sf
from stochfem._model import Probe, batch_solver

P = sf.Parameter
K, THICKNESS, RATE, RADIUS = 10.0, 10.0, -1000.0, 0.1
T, S = K * THICKNESS, 1e-3
TIMES = np.geomspace(1e-5, 1, 6)  # The cone leaves a cell of 200 at about 0.1.


def plain(simplex=False):
    mesh = sf.box_mesh((3200, 3200), (16, 16), origin=-1600, simplex=simplex)
    return mesh.with_regions(cover=np.ones(len(mesh.cells), bool))


def aquifer(point=(0, 0), rate=RATE, simplex=False, **more):
    wells = [sf.Well(point, rate, radius=RADIUS)]
    return sf.Darcy(plain(simplex), wells=wells, **{"thickness": THICKNESS} | more)


def hantush(times, leakance=0.0, radius=RADIUS):
    """The change of head. Without leakage it is Theis's."""

    def integrand(log_y):
        return np.exp(-np.exp(log_y) - radius**2 * leakance / (4 * T) / np.exp(log_y))

    def well_function(time):
        return integrate.quad(integrand, np.log(radius**2 * S / (4 * T * time)), 5, limit=200)[0]

    return np.array([RATE / (4 * np.pi * T) * well_function(time) if time > 0 else 0.0 for time in times])


@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize("point", [(0, 0), (37, -61)])
def test_de_glee_and_hantush(element, simplex, point):
    flow = aquifer(point, simplex=simplex, element=element, leakage={"cover": (P("c"), 0.0)})
    for factor in (3.0, 100.0, 300.0):
        de_glee = RATE * special.k0(RADIUS / factor) / (2 * np.pi * T)
        assert flow.solve(K, c=T / factor**2).well_heads == pytest.approx([de_glee], rel=5e-4)
    test = sf.Transient(flow, storage=S / THICKNESS, times=TIMES, initial=0.0)
    assert test.solve(K, c=0.01).well_heads[:, 0] == pytest.approx(hantush(TIMES, 0.01), rel=5e-3)


def pumping_test(flow, storage=S / THICKNESS):
    times = np.concatenate([[0], TIMES, 1 + TIMES[:-1]])
    model = sf.Transient(flow, storage=storage, times=times, initial=0.0, schedule={"q": {0: RATE, 1: 0}})
    return model, times


def test_theis_and_recovery(element):
    model, times = pumping_test(aquifer((20, 0), P("q"), element=element))
    for solution in (model.solve(K), model.solve_many([K])[0]):
        assert solution.well_heads[:, 0] == pytest.approx(hantush(times) - hantush(times - 1), rel=1e-3)


def test_theis_in_an_anisotropic_aquifer():
    axes = np.array([[0.8, -0.6], [0.6, 0.8]])
    principal = np.array([4.0, 0.25])
    model = sf.Transient(aquifer(), storage=S / THICKNESS, times=TIMES[:-1], initial=0.0)
    expected = hantush(model.times, radius=RADIUS * np.mean(principal**-0.5))
    assert model.solve(K * axes * principal @ axes.T).well_heads[:, 0] == pytest.approx(expected, rel=1e-3)


def test_theis_along_a_screen():
    block = sf.box_mesh((2400, 2400, THICKNESS), (12, 12, 2), origin=(-1200, -1200, 0))
    well = sf.Well((20, 0), P("q"), radius=RADIUS, screen=(0, THICKNESS))
    model, times = pumping_test(sf.Darcy(block, wells=[well]))
    assert model.solve(K).well_heads[:, 0] == pytest.approx(hantush(times) - hantush(times - 1), rel=1e-3)


def test_a_water_table_follows_theis_with_jacobs_correction():
    flow = aquifer(rate=RATE / 10, thickness=None, bottom=-THICKNESS)
    model = sf.Transient(flow, storage=0.0, specific_yield=S, times=TIMES[:-1], initial=0.0)
    head = model.solve(K).well_heads[:, 0]
    assert head + head**2 / (2 * THICKNESS) == pytest.approx(hantush(model.times) / 10, rel=5e-3)


def test_a_bore_does_not_fall_dry_before_its_cone_has_formed():
    flow = aquifer(rate=RATE / 2, thickness=None, bottom=-THICKNESS)
    model = sf.Transient(flow, storage=0.0, specific_yield=0.2, times=[0.01], initial=0.0)
    assert model.solve(K).well_heads[0, 0] > -THICKNESS / 2
    with pytest.raises(sf.InputError, match="pumped dry"):
        model.replace(times=[1000]).solve(K)


def test_a_run_goes_on_from_the_pumping_of_its_initial_solution():
    model, _ = pumping_test(aquifer(rate=P("q")))
    first = model.replace(times=[0.01]).solve(K)
    recovery = model.replace(initial=first, schedule={"q": {0: 0}}).replace(times=TIMES[:-1])
    expected = hantush(recovery.times + 0.01) - hantush(recovery.times)
    assert recovery.solve(K).well_heads[:, 0] == pytest.approx(expected, rel=2e-3)


def test_steady_pumping_stays_steady_however_it_is_given():
    flow = aquifer(head={"all": 0.0}, source=1e-4)
    steady = flow.solve(K)
    for initial in (steady, steady.head):
        solution = sf.Transient(flow, storage=S, times=[0, 1e-4, 1], initial=initial).solve(K)
        assert solution.well_heads[:, 0] == pytest.approx(np.repeat(steady.well_heads, 3), rel=1e-9)


def test_a_floor_that_the_cone_meets_within_its_cell_is_warned_of():
    flow = aquifer(rate=-150.0, leakage={"cover": (0.01, 0.0, P("bed"))})
    de_glee = -150 * special.k0(RADIUS / 100) / (2 * np.pi * T)
    assert flow.solve(K, bed=-2.0).well_heads == pytest.approx([de_glee], rel=5e-4)
    with pytest.warns(UserWarning, match="meets a floor"):
        flow.solve(K, bed=-0.2)


def test_a_leaky_top_over_coarse_cells_is_warned_of():
    block = sf.box_mesh((2000, 2000, THICKNESS), (10, 10, 1), origin=(-1000, -1000, 0))
    well = sf.Well((100, 100), RATE, radius=RADIUS, screen=(0, THICKNESS))
    flow = sf.Darcy(block, leakage={"zmax": (P("c"), 0)}, wells=[well])
    de_glee = RATE * special.k0(RADIUS / 300) / (2 * np.pi * T)
    assert flow.solve(K, c=T / 300**2).well_heads == pytest.approx([de_glee], rel=0.02)
    with pytest.warns(UserWarning, match="leaky top"):
        flow.solve(K, c=T / 100**2)


def test_a_screen_that_is_short_beside_its_cells_is_warned_of_unless_layers_confine_it():
    block = sf.box_mesh((600, 600, 40), (6, 6, 4), origin=(-300, -300, 0))
    flow = sf.Darcy(block, head={"xmin": 0}, wells=[sf.Well((0, 0), RATE, radius=RADIUS, screen=(30, 40))])
    with pytest.warns(UserWarning, match="beyond its screen"):
        flow.solve(K)
    flow.solve(np.diag([K, K, K / 100]))
    flow.solve(lambda p: np.where(p[:, 2] > 30, K, K / 100))


def test_a_young_cone_that_drains_a_confined_aquifer_is_warned_of():
    flow = aquifer(rate=P("q"), bottom=-THICKNESS - 2)
    model = sf.Transient(flow, storage=1e-5, specific_yield=0.2, times=[0.003], initial=0.0)
    model.solve(K, q=-100)
    with pytest.warns(UserWarning, match="below the aquifer's top"):
        model.solve(K, q=-600)


@pytest.mark.parametrize(
    ("x", "conditions", "message"),
    [
        (-1500, {"head": {"xmin": 0}}, r"a cell of head\['xmin'\]"),
        (-1580, {"leakage": {"xmin": (1, 0)}}, r"a cell of leakage\['xmin'\]"),
        (-1590, {"head": {"xmax": 0}}, "the mesh's edge"),
    ],
)
def test_a_boundary_that_the_cells_do_not_part_from_a_bore_is_warned_of(x, conditions, message):
    with pytest.warns(UserWarning, match=message):
        flow = aquifer((x, 0), **conditions)
    mesh = flow.mesh
    for _ in range(1 if x == -1500 else 3):
        mesh = mesh.refined()
    flow.replace(mesh=mesh)


@pytest.mark.parametrize(
    ("element", "unconfined", "tensor", "initial"),
    [("P2", False, True, 12.0), ("mixed", False, False, None), ("P1", True, False, 12.0)],
)
def test_gradients_of_a_young_cone_in_a_leaky_aquifer(element, unconfined, tensor, initial):
    mesh = sf.box_mesh((800, 800), (4, 4), origin=-400, simplex=True)
    flow = sf.Darcy(
        mesh.with_regions(cover=np.ones(32, bool)),
        leakage={"cover": (P("c"), 12.0)},
        wells=[sf.Well((0, 0), P("q"), radius=RADIUS), sf.Well((200, 200), P("other"), radius=RADIUS)],
        thickness=P("depth") * (1 + unconfined),
        bottom=P("base") if unconfined else None,
        element=element,
    )
    model = sf.Transient(
        flow,
        storage=P("s"),
        specific_yield=P("y") if unconfined else None,
        times=[0.3],
        initial=initial,
        schedule={"q": {-1: P("pump") / 3, 0: P("pump"), 0.1: 0}},
        tolerance=1e-2,
    )
    random = np.random.default_rng(3)
    typical = {"c": 0.01, "pump": -90, "other": -40, "depth": 10, "s": 1e-4}
    typical |= {"base": 1.0, "y": 2e-3} if unconfined else {}
    inputs = {name: np.array([value], float) for name, value in typical.items()}
    inputs["k"] = random.lognormal(2, 0.3, (1, 32))
    if tensor:
        inputs["k"] = inputs["k"][..., None, None] * np.array([[2.0, 0.5], [0.5, 1.0]])
    points = np.array([(0, 0), (0, 0), (200, 200), (0, 0)], float)
    reader = batch_solver(model, inputs).observer(
        [Probe("well_heads", points, np.array([0, 1e-3, 0.02, 0.11]))]
    )
    weights = random.normal(size=(1, 4))
    with reader.linearise(inputs) as linear:
        gradients = linear.pullback(weights)
    steps = {name: 1e-5 * values * random.uniform(0.5, 1.5, values.shape) for name, values in inputs.items()}
    if tensor:
        steps["k"] = steps["k"] + steps["k"].swapaxes(2, 3)
    moved = [inputs | {name: inputs[name] + sign * step} for name, step in steps.items() for sign in (1, -1)]
    with reader.linearise({name: np.concatenate([own[name] for own in moved]) for name in inputs}) as linear:
        sums = (linear.predicted @ weights[0]).reshape(-1, 2)
    for (name, step), (above, below) in zip(steps.items(), sums, strict=True):
        slope = np.sum(gradients[name] * step)
        assert slope == pytest.approx((above - below) / 2, rel=5e-4, abs=1e-13), name


def test_one_of_several_wells_is_observed_at_its_point():
    block = sf.box_mesh((100, 100, 30), (4, 4, 3))
    screens = [((50, 50), (0, 10)), ((50, 50), (20, 30)), ((75, 25), (0, 30))]
    wells = [sf.Well(point, -i - 1.0, screen=screen) for i, (point, screen) in enumerate(screens)]
    flow = sf.Darcy(block, head={"xmin": 0}, wells=wells)
    inputs = {"k": np.ones(1)}
    solver = batch_solver(flow, inputs)
    points = np.array([(75, 25, 99), (50, 50, 22), (50, 50, 1)], float)
    with solver.observer([Probe("well_heads", points)]).linearise(inputs) as linear:
        assert linear.predicted[0] == pytest.approx(flow.solve(1.0).well_heads[::-1])
        # A head is inversely proportional to a uniform conductivity.
        assert linear.pullback(np.array([[0, 1.0, 0]]))["k"] == pytest.approx(-linear.predicted[0, 1])
    with pytest.raises(sf.InputError, match=r"names both wells\[0\] and wells\[1\]"):
        solver.observer([Probe("well_heads", np.array([(50.0, 50.0)]))])
    with pytest.raises(sf.InputError, match="no well"):
        solver.observer([Probe("well_heads", np.array([(50.0, 50.0, 15.0)]))])
