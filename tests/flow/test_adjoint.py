"""Gradients by the adjoint method, against differences of plain solves."""

import numpy as np
import pytest

import stochfem as sf
from stochfem._model import Probe, batch_solver
from stochfem.solvers.iterative import MultigridSolver

P = sf.Parameter


def observer_of(flow, inputs, probes):
    return batch_solver(flow, {name: values[:1] for name, values in inputs.items()}).observer(probes)


def predicted(observer, inputs):
    with observer.linearise(inputs) as linear:
        return linear.predicted


def check_gradients(flow, inputs, probes):
    """Each input's gradient, along a random direction, against a central difference."""
    rng = np.random.default_rng(1)
    observer = observer_of(flow, inputs, probes)
    with observer.linearise(inputs) as linear:
        weights = rng.normal(size=linear.predicted.shape)
        linear.pullback(weights[:, ::-1])  # An earlier pullback must leave nothing behind.
        gradients = linear.pullback(weights)
    assert set(gradients) == set(inputs)
    for name, values in inputs.items():
        assert gradients[name].shape == values.shape
        direction = values * rng.uniform(0.5, 1.5, values.shape)
        if values.ndim > 2:
            direction = direction + direction.swapaxes(-1, -2)
        moved = [predicted(observer, inputs | {name: values + h * direction}) for h in (1e-4, -1e-4)]
        difference = np.sum(weights * (moved[0] - moved[1]), axis=1) / 2e-4
        slope = (gradients[name] * direction).reshape(len(values), -1).sum(axis=1)
        assert np.abs(difference).max() > 1e-6, f"{name} has no effect"
        assert slope == pytest.approx(difference, rel=2e-4, abs=2e-5 * np.abs(difference).max()), name


def aquifer(mesh, element, unconfined):
    """Every kind of condition, each with a parameter."""
    mesh = mesh.with_regions(marsh=lambda p: (p[:, 0] > 0.5) & (p[:, 1] > 0.5))
    flow = sf.Darcy(
        mesh,
        head={"xmin": P("stage") + (lambda p: 0.2 * p[:, 1]), "ymin": 2.1},
        inflow={"ymax": P("inflow")},
        leakage={
            "xmax": (P("conductance"), P("lake")),
            "marsh": (2.0, 4.0, P("bed") * (lambda p: 1.2 * p[:, 0])) if unconfined else (P("field"), 2.5),
        },
        source=P("wet") * P("field"),
        wells=[sf.Well((0.4, 0.6), P("rate"), radius=0.01), ((0.7, 0.3), 0.5 * P("rate"))],
        viscosity=P("viscosity"),
        thickness=P("thickness") * (lambda p: 0.6 + p[:, 0]),
        bottom=P("bottom") if unconfined else None,
        element=element,
    )
    rng = np.random.default_rng(0)
    cells = (3, len(mesh.cells))
    typical = {"stage": 2, "inflow": 0.3, "conductance": 2, "lake": 2.4, "wet": 1.3, "rate": -0.3}
    typical |= {"viscosity": 0.8, "thickness": 1.7} | ({"bed": 2.4} if unconfined else {})
    inputs = {name: value * rng.uniform(0.95, 1.05, 3) for name, value in typical.items()}
    inputs |= {"k": rng.lognormal(sigma=0.5, size=cells), "field": rng.uniform(0.5, 1, cells)}
    return flow, inputs | ({"bottom": rng.uniform(0.2, 0.5, cells)} if unconfined else {})


PLAN_PROBES = [
    Probe("head", np.array([[0.2, 0.3], [0.8, 0.9], [0.41, 0.61]])),
    Probe("well_heads"),
    *(Probe(f"outflow:{name}") for name in ("xmin", "ymin", "ymax", "xmax", "marsh")),
]


@pytest.mark.parametrize("unconfined", [False, True], ids=["confined", "unconfined"])
@pytest.mark.parametrize(("kind", "tensor"), [("triangle", False), ("quad", True)])
def test_gradients_by_every_input(jittered, element, kind, tensor, unconfined):
    flow, inputs = aquifer(jittered(kind, 4), element, unconfined)
    if tensor:
        inputs["k"] = inputs["k"][..., None, None] * np.array([[1.5, 0.4], [0.4, 1.0]])
    check_gradients(flow, inputs, PLAN_PROBES)


def test_probes_read_what_a_solution_holds(jittered, element):
    flow, inputs = aquifer(jittered("quad", 4), element, unconfined=True)
    probes = [*PLAN_PROBES, Probe("head"), Probe("flux", np.array([[0.1, 0.1]]))]
    observer = observer_of(flow, inputs, probes)
    solution = flow.solve(**{name: values[2] for name, values in inputs.items()})
    outflows = [solution.outflow[name] for name in ("xmin", "ymin", "ymax", "xmax", "marsh")]
    parts = [
        solution.head_at(probes[0].points),
        solution.well_heads,
        outflows,
        solution.head,
        solution.flux[0],
    ]
    assert predicted(observer, inputs)[2] == pytest.approx(np.concatenate(parts), rel=1e-7)
    assert observer.sizes == [3, 2, 1, 1, 1, 1, 1, len(solution.head), 2]
    assert not observer.differentiable


@pytest.mark.parametrize("element", ["P1", "mixed"])
def test_gradients_of_a_screened_well(jittered, element):
    mesh = jittered("hexahedron", 3)
    well = sf.Well((0.45, 0.55), P("rate"), radius=0.002, screen=(0.1, 0.9))
    flow = sf.Darcy(mesh, head={"xmin": 1, "xmax": P("stage")}, wells=[well], element=element)
    ks = np.random.default_rng(2).lognormal(size=(2, 27, 1, 1)) * (np.diag([2, 1, 0.3]) + 0.1)
    inputs = {"k": ks, "rate": np.array([-1.0, 2.0]), "stage": np.array([0.5, 0.2])}
    probes = [Probe("well_heads"), Probe("head", np.array([[0.6, 0.4, 0.5]])), Probe("outflow:xmin")]
    check_gradients(flow, inputs, probes)


@pytest.mark.parametrize("bottom", [None, lambda p: 0.5 * p[:, 0] * p[:, 1]], ids=["confined", "unconfined"])
def test_gradients_on_multigrid_with_no_room_for_a_factor(jittered, iterating, monkeypatch, bottom):
    monkeypatch.setattr(MultigridSolver, "factor_unsymmetric", lambda *_: None)
    mesh = jittered("triangle", 28)
    flow = sf.Darcy(mesh, head={"xmin": 2, "xmax": 1}, source=P("wet"), bottom=bottom)
    inputs = {"k": np.random.default_rng(3).lognormal(size=(9, len(mesh.cells))), "wet": np.ones(9)}
    check_gradients(flow, inputs, [Probe("head", np.array([[0.3, 0.3]])), Probe("outflow:xmax")])
    assert iterating == []


def test_gradients_of_a_closed_problem_by_one_number():
    flow = sf.Darcy(sf.box_mesh(1.0, 5), inflow={"xmin": P("q"), "xmax": -P("q")})
    inputs = {"k": np.array([2.0, 4.0]), "q": np.array([3.0, 1.0])}
    with observer_of(flow, inputs, [Probe("head", np.array([[0.0]]))]).linearise(inputs) as linear:
        gradients = linear.pullback(np.ones((2, 1)))
    assert gradients["q"] == pytest.approx(0.5 / inputs["k"])  # The head there is q / (2 k).
    assert gradients["k"] == pytest.approx(-0.5 * inputs["q"] / inputs["k"] ** 2)


@pytest.mark.parametrize("bottom", [None, 0.0])
def test_a_bad_sample_gives_nan_and_spares_the_others(bottom):
    mesh = sf.box_mesh((1, 1), (4, 4))
    flow = sf.Darcy(mesh, head={"xmin": 2}, leakage={"xmax": (P("c"), 1)}, bottom=bottom)
    good = {"k": np.random.default_rng(4).lognormal(size=(5, 16)), "c": np.ones(5)}
    bad = {name: values.copy() for name, values in good.items()}
    bad["k"][1, 3] = np.inf
    bad["k"][2, 3] = 0
    bad["c"][3] = -1
    observer = observer_of(flow, good, [Probe("outflow:xmax")])
    results = []
    for inputs in (good, bad):
        with observer.linearise(inputs) as linear:
            results.append(np.hstack([linear.predicted, linear.pullback(np.ones((5, 1)))["k"]]))
    assert np.isnan(results[1][1:4]).all()
    assert np.array_equal(results[1][[0, 4]], results[0][[0, 4]])


@pytest.mark.parametrize(
    ("probe", "message"),
    [
        (Probe("haed"), "Did you mean 'head'"),
        (Probe("head", np.array([[5.0]])), "outside the mesh"),
        (Probe("head", None, np.ones(1)), "no times"),
        (Probe("outflow:xmin", np.array([[0.5]])), "not a field"),
    ],
)
def test_bad_probes(probe, message):
    with pytest.raises(sf.InputError, match=message):
        observer_of(sf.Darcy(sf.box_mesh(1.0, 2), head={"xmin": 0}), {"k": np.ones(1)}, [probe])


def test_the_gradient_by_a_tensor_is_symmetric():
    """The outflow under a uniform gradient g is -(K g) . n, so it weighs K_xy and K_yx by half each."""
    mesh = sf.box_mesh((1, 1), (2, 2), simplex=True)
    flow = sf.Darcy(mesh, head=dict.fromkeys(["xmin", "xmax", "ymin", "ymax"], lambda p: p[:, 1]))
    inputs = {"k": np.array([[[2.0, 0.5], [0.5, 1.0]]])}
    with observer_of(flow, inputs, [Probe("outflow:xmin")]).linearise(inputs) as linear:
        assert linear.predicted[0] == pytest.approx([0.5])
        gradient = linear.pullback(np.ones((1, 1)))["k"][0]
    assert gradient == pytest.approx(np.array([[0, 0.5], [0.5, 0]]), abs=1e-12)


@pytest.mark.parametrize("in_time", [False, True])
@pytest.mark.parametrize("unconfined", [False, True], ids=["confined", "unconfined"])
def test_gradients_with_evaporation(jittered, element, unconfined, in_time):
    model = sf.Darcy(
        jittered("triangle", 4),
        head={"xmin": 2.0},
        source=1.0,
        evaporation=(P("rate"), P("land"), P("depth")),
        wells=[sf.Well((0.6, 0.6), -0.02, radius=0.01)],
        bottom=0.0 if unconfined else None,
        element=element,
    )
    rng = np.random.default_rng(0)
    typical = {"rate": 1.5, "land": 2.6, "depth": 0.9}
    inputs = {name: value * rng.uniform(0.98, 1.02, 3) for name, value in typical.items()}
    inputs["k"] = rng.lognormal(sigma=0.3, size=(3, 32))
    if in_time:
        more = {"specific_yield": 0.2} if unconfined else {}
        model = sf.Transient(model, storage=0.1, times=[0.1], initial=2.0, tolerance=1e-5, **more)
    check_gradients(model, inputs, [Probe("head"), Probe("well_heads"), Probe("outflow:evaporation")])
