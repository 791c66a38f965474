"""Transient flow against dense solutions of the same discrete equations, assembled by scikit-fem."""

import numpy as np
import pytest
import skfem
from scipy import integrate, linalg
from skfem.helpers import dot, grad

import stochfem as sf
from stochfem.solvers import choice

MESH = sf.box_mesh((1.0, 1.0), (12, 12), simplex=True)
FIXED = np.flatnonzero(MESH.points[:, 0] == 0)
FREE = np.flatnonzero(MESH.points[:, 0] > 0)
WELL = 7 * 13 + 8
RANDOM = np.random.default_rng(3)
K = np.exp(2 * RANDOM.standard_normal((3, len(MESH.cells))))
STORAGE = np.exp(RANDOM.standard_normal(len(MESH.cells)))
BASIS = skfem.Basis(MESH.to_skfem(), skfem.ElementTriP1())
STAGE, RAIN, RATE = map(sf.Parameter, ("stage", "rain", "rate"))
FLOW = sf.Darcy(MESH, head={"xmin": STAGE}, source=RAIN, wells=[(MESH.points[WELL], RATE)])


def stiffness(k):
    form = skfem.BilinearForm(lambda u, v, w: w.k * dot(grad(u), grad(v)))
    return form.assemble(BASIS, k=k[:, None]).toarray()


def lumped(values):
    values = np.broadcast_to(values, len(MESH.cells))
    return skfem.LinearForm(lambda v, w: w.s * v).assemble(BASIS, s=values[:, None])


def exponential(k, times, initial, schedule):
    """From each event to the next, by the matrix exponential."""
    mass = lumped(STORAGE)[FREE, None]
    head = np.array(np.broadcast_to(initial, len(MESH.points)))
    heads = []
    now = 0.0
    unit = stiffness(k)
    rates, modes = linalg.eigh(unit[np.ix_(FREE, FREE)], np.diag(mass[:, 0]))
    for event in np.unique([*times, *(t for entries in schedule.values() for t in entries if t > 0)]):
        value = {name: entries[max(t for t in entries if t <= now)] for name, entries in schedule.items()}
        mobility = 1 / value.get("viscosity", 1.0)
        matrix = mobility * unit
        load = lumped(value["rain"] * value.get("share", 1.0))
        load[WELL] += value["rate"]
        head[FIXED] = value["stage"]
        inner = matrix[np.ix_(FREE, FREE)]
        steady = np.linalg.solve(inner, load[FREE] - matrix[np.ix_(FREE, FIXED)] @ head[FIXED])
        head[FREE] = steady + modes @ (
            np.exp(-mobility * rates * (event - now)) * ((modes * mass).T @ (head[FREE] - steady))
        )
        now = event
        if event in times:
            heads.append(head.copy())
    return np.array(heads)


def worst_error(head, exact, initial):
    """As a share of the largest change so far."""
    change = np.maximum.accumulate(np.abs(exact - initial).max(axis=1))
    return (np.abs(head - exact).max(axis=1) / change).max()


TIMES = np.geomspace(1e-4, 10, 21)
PLAIN = {"stage": {0: 0.0}, "rain": {0: 0.0}, "rate": {0: 0.0}}
SCHEDULES = {
    "well": {"rate": {0: -1.0, 0.09: 0.0}},
    "stage": {"stage": {0: 1.0, 0.0009: -1.0}},
    "rain": {"rain": {0: 2.0}},
    "late start": {"rate": {0: 0.0, 9.9999: -1.0}, "rain": {0: 1e-4}},
    "together": {
        "rate": {0: -1.0, 0.5: 0.0},
        "stage": {0: 0.3, 0.02: 0.1},
        "rain": {0: 1.0, 0.2: 3.0, 2: 0.0},
    },
    "fields": {"rain": {t: RANDOM.random(len(MESH.cells)) for t in (0, 0.003, 0.03, 0.3, 3)}},
}


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7])
@pytest.mark.parametrize("case", SCHEDULES)
def test_errors_are_within_the_tolerance_at_a_log_variance_of_four(case, tolerance):
    schedule = PLAIN | SCHEDULES[case]
    model = sf.Transient(
        FLOW, storage=STORAGE, times=TIMES, initial=0.0, schedule=schedule, tolerance=tolerance
    )
    for k, solution in zip(K, model.solve_many(K), strict=True):
        assert worst_error(solution.head, exponential(k, TIMES, 0.0, schedule), 0.0) < tolerance


def test_a_rough_initial_head_decays_within_the_tolerance():
    initial = np.random.default_rng(0).standard_normal(len(MESH.points))
    head = sf.Transient(FLOW, storage=STORAGE, times=TIMES, initial=initial, schedule=PLAIN).solve(K[0]).head
    assert worst_error(head, exponential(K[0], TIMES, initial, PLAIN), initial) < 1e-3


@pytest.mark.parametrize("each_its_own", [False, True])
def test_hundreds_of_changes_add_up_to_no_more_than_the_tolerance(each_its_own):
    shape = (240, len(MESH.cells)) if each_its_own else 240
    rain = np.random.default_rng(1).exponential(size=shape)
    schedule = PLAIN | {"rain": dict(zip(np.arange(240) / 128, rain, strict=True))}
    times = np.arange(1, 241) / 128
    head = sf.Transient(FLOW, storage=STORAGE, times=times, initial=0.0, schedule=schedule).solve(K[0]).head
    assert worst_error(head, exponential(K[0], times, 0.0, schedule), 0.0) < 1e-3


@pytest.mark.parametrize(
    ("arguments", "extra"),
    [
        ({"viscosity": sf.Parameter("viscosity")}, {"viscosity": {0: 1.0, 0.05: 4.0}}),
        ({"source": RAIN * sf.Parameter("share")}, {"share": {0: 1.0, 0.2: 2.0, 2: 0.0}}),
    ],
)
def test_a_schedule_may_change_the_matrix_or_both_factors_of_a_load(arguments, extra):
    schedule = PLAIN | {"rain": {0: 1.0, 0.2: 2.0, 2: 0.0}} | extra
    model = sf.Transient(
        FLOW.replace(**arguments), storage=STORAGE, times=TIMES, initial=0.0, schedule=schedule
    )
    assert worst_error(model.solve(K[0]).head, exponential(K[0], TIMES, 0.0, schedule), 0.0) < 1e-3


@pytest.mark.parametrize(
    ("case", "tolerance"), [("well", 1e-3), ("stage", 1e-3), ("together", 1e-3), ("rain", 1e-5)]
)
def test_time_steps_meet_the_tolerance(case, tolerance):
    """A floor that no head reaches, behind no conductance, leaves the problem linear but has it stepped."""
    schedule = PLAIN | SCHEDULES[case]
    flow = FLOW.replace(leakage={"ymax": (1e-12, -1e3, -1e3)})
    times = TIMES[::4]
    model = sf.Transient(
        flow, storage=STORAGE, times=times, initial=0.0, schedule=schedule, tolerance=tolerance
    )
    assert (
        worst_error(model.solve_many(K[:1])[0].head, exponential(K[0], times, 0.0, schedule), 0.0) < tolerance
    )


def test_a_water_table_follows_a_stiff_integrator():
    """On a flat base the flow is linear in h^2 / 2."""
    mesh = sf.box_mesh(1.0, 30)
    k = np.exp(2 * np.random.default_rng(2).standard_normal(30))
    mass = np.append(np.full(29, 1.0), 0.5) / 30

    def rise(_, head):
        flows = -k * 30 * np.diff(np.append(3.0, head) ** 2) / 2
        return (flows - np.append(flows[1:], 0.0)) / (mass * (0.2 + 0.01 * head))

    times = np.geomspace(1e-3, 1, 7)
    exact = integrate.solve_ivp(rise, (0, 1), np.ones(30), "Radau", times, rtol=1e-8, atol=1e-10).y.T
    flow = sf.Darcy(mesh, bottom=0.0, head={"xmin": 3.0})
    head = sf.Transient(flow, storage=0.01, specific_yield=0.2, times=times, initial=1.0).solve(k).head
    assert np.abs(head[:, 1:] - exact).max() < 1e-3 * 2


def test_cells_without_storage_follow_at_once():
    flow = sf.Darcy(sf.box_mesh(2.0, 2), head={"xmin": 1.0})
    head = sf.Transient(flow, storage=0.0, times=[1e-3, 1], initial=0.0).solve(1.0).head
    assert head == pytest.approx(np.ones((2, 3)), abs=1e-5)


def test_multigrid_meets_the_tolerance(monkeypatch):
    monkeypatch.setattr(choice, "_USUAL_STEPS", 0)
    monkeypatch.setattr(choice, "_TRIAL_BELOW", 0)
    monkeypatch.setattr(choice, "_LEAST_STEPS", 400)
    schedule = PLAIN | SCHEDULES["together"]
    model = sf.Transient(FLOW.replace(), storage=STORAGE, times=TIMES, initial=0.0, schedule=schedule)
    assert worst_error(model.solve_many(K)[1].head, exponential(K[1], TIMES, 0.0, schedule), 0.0) < 1e-3


@pytest.mark.parametrize("end", [1e0, 1e2, 1e4, 1e8])
def test_a_nearly_singular_closed_aquifer_is_right_or_refused(end):
    flow = sf.Darcy(MESH, source=RAIN)
    model = sf.Transient(flow, storage=1e-9, times=[end], initial=0.0)
    if end < 10:
        assert model.solve(K[0] / 100, rain=1e-9).head == pytest.approx(end, rel=1e-3)
    else:
        with pytest.raises(sf.SolverError, match="singular"):
            model.solve(100 * K[0], rain=1e-9)
