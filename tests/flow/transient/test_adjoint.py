"""The derivatives of transient observations, by Taylor's remainder."""

import numpy as np
import pytest

import stochfem as sf
from stochfem._model import Probe, batch_solver
from stochfem.solvers.iterative import MultigridSolver

P = sf.Parameter
MESH = sf.box_mesh((60.0, 40.0), (6, 4)).with_regions(pond=lambda p: (p[:, 0] > 40) & (p[:, 1] > 20))
RANDOM = np.random.default_rng(5)
INPUTS = {
    "k": np.exp(RANDOM.standard_normal((2, 24))),
    "elastic": 1e-3 * np.exp(RANDOM.standard_normal((2, 24))),
    "pump": np.array([1.0, 2.0]),
    "flood": np.array([10.5, 10.2]),
    "bed": np.array([0.01, 0.02]),
    "rain": 1e-3 * RANDOM.random((2, 24)),
    "depth": np.array([8.0, 12.0]),
}
POINTS = np.array([(12.0, 7.0), (33.0, 21.0), (3.0, 30.0)])
PROBES = [
    Probe("head", POINTS, np.array([0.3, 2.5, 1.2])),
    Probe("well_heads", times=np.array([0.1, 1.7])),
    Probe("outflow:xmin", times=np.array([0.0, 1.4])),
    Probe("outflow:pond", times=np.array([2.2])),
]


def case(kind):
    """A model in which every argument is a Parameter, and values for them."""
    inputs = dict(INPUTS)
    schedule = {"rate": {-1: 0, 0: -P("pump"), 2: 0}, "stage": {0: 10.0, 1: P("flood")}}
    arguments = {"leakage": {"pond": (P("bed"), 11.0)}, "thickness": P("depth")}
    transient = {}
    if kind == "given start":
        transient["initial"] = P("level") + (lambda p: 0.01 * p[:, 0])
        inputs["level"] = 9 + RANDOM.random((2, 35))
    if kind == "changing matrix":
        schedule["bed"] = {0: P("bed"), 0.7: 3 * P("bed")}
    if kind == "tensor":
        inputs["k"] = inputs["k"][..., None, None] * np.array([[2.0, 0.5], [0.5, 1.0]])
    if kind in ("P2", "mixed"):
        arguments["element"] = kind
    if kind in ("floor", "unconfined"):
        arguments["leakage"] = {"pond": (P("bed"), 11.0, 10.4)}
    if kind in ("unconfined", "sloping"):
        arguments["bottom"] = P("base")
        transient["specific_yield"] = P("porosity")
        inputs |= {"base": np.array([3.0, 4.0]), "porosity": np.array([0.02, 0.05])}
        inputs["depth"] = np.array([7.2, 12.0])  # In the first sample, some heads cross the top.
    if kind == "sloping":  # Its far side starts dry, and is wetted by rain.
        inputs["base"] = (
            3 + 0.15 * MESH.centroids[:, 0] * (MESH.centroids[:, 1] < 10) + RANDOM.random((2, 24))
        )
        transient["initial"] = 10.0
    well = sf.Well((30, 20), P("rate"), radius=0.2)
    flow = sf.Darcy(MESH, head={"xmin": P("stage")}, source=P("rain"), wells=[well], **arguments)
    return sf.Transient(
        flow, storage=P("elastic"), times=[3.0], schedule=schedule, tolerance=1e-2, **transient
    ), inputs


def observer(model, inputs, probes=PROBES):
    return batch_solver(model, {name: values[:1] for name, values in inputs.items()}).observer(probes)


def predicted(reader, inputs):
    with reader.linearise(inputs) as linearisation:
        return linearisation.predicted


def all_predicted(reader, batches):
    """In one call, since lanes cost next to nothing on this mesh."""
    joined = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    return predicted(reader, joined).reshape(len(batches), 2, -1)


KINDS = [
    "confined",
    "given start",
    "changing matrix",
    "tensor",
    "P2",
    "mixed",
    "floor",
    "unconfined",
    "sloping",
]


@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_by_every_input_is_the_slope_of_the_predictions(kind):
    model, inputs = case(kind)
    reader = observer(model, inputs)
    random = np.random.default_rng(1)
    weights = random.standard_normal((2, 8))
    with reader.linearise(inputs) as linearisation:
        linearisation.pullback(-weights)
        gradients = linearisation.pullback(weights)
    assert set(gradients) == set(inputs)
    steps = {}
    for name, values in inputs.items():
        scales = random.standard_normal(values.shape[:2])
        steps[name] = 1e-5 * values * scales.reshape(*scales.shape, *[1] * (values.ndim - 2))
    moved = [inputs | {name: inputs[name] + sign * step} for name, step in steps.items() for sign in (1, -1)]
    sums = (weights * all_predicted(reader, moved)).sum(axis=2).reshape(len(steps), 2, 2)
    for (name, step), (above, below) in zip(steps.items(), sums, strict=True):
        slope = (gradients[name] * step).reshape(2, -1).sum(axis=1)
        assert slope == pytest.approx((above - below) / 2, rel=2e-4, abs=1e-10), name
        assert np.abs(slope).max() > 1e-8, name


@pytest.mark.parametrize("kind", ["confined", "unconfined"])
def test_the_remainder_falls_with_the_square_of_the_step(kind):
    model, inputs = case(kind)
    reader = observer(model, inputs)
    with reader.linearise(inputs) as linearisation:
        start = linearisation.predicted.sum(axis=1)
        slope = (linearisation.pullback(np.ones((2, 8)))["k"] * inputs["k"]).sum(axis=1)
    steps = np.array([[2e-4], [1e-4]])
    moved = [inputs | {"k": inputs["k"] * (1 + step)} for step in steps]
    remainders = all_predicted(reader, moved).sum(axis=2) - start - steps * slope
    assert remainders[0] / remainders[1] == pytest.approx([4, 4], rel=0.02)


@pytest.mark.parametrize("kind", ["confined", "mixed", "unconfined"])
def test_predictions_are_the_solution_at_those_times(kind):
    model, inputs = case(kind)
    model = model.replace(tolerance=1e-3)
    times = [0.0, 0.1, 0.3, 1.2, 1.4, 1.7, 2.2, 2.5]
    solution = model.replace(times=times).solve(**{name: values[1] for name, values in inputs.items()})
    expected = [
        *solution.head_at(POINTS)[[2, 7, 3], [0, 1, 2]],
        *solution.well_heads[[1, 5], 0],
        *solution.outflow["xmin"][[0, 4]],
        solution.outflow["pond"][6],
    ]
    assert predicted(observer(model, inputs), inputs)[1] == pytest.approx(expected, abs=1e-3)


def test_without_times_a_probe_reads_the_whole_series():
    model, inputs = case("confined")
    model = model.replace(times=[0.5, 3.0])
    solution = model.solve(**{name: values[0] for name, values in inputs.items()})
    reader = observer(model, inputs, [Probe("outflow:xmin")])
    assert predicted(reader, inputs)[0] == pytest.approx(solution.outflow["xmin"])


@pytest.mark.parametrize("kind", ["confined", "unconfined"])
def test_an_impossible_sample_gives_nan_and_spares_the_others(kind):
    model, inputs = case(kind)
    reader = observer(model, inputs)
    spoiled = [{"k": inputs["k"] * [[1], [np.inf]]}, {"elastic": inputs["elastic"] * [[1], [-1]]}]
    values = all_predicted(reader, [inputs | changes for changes in spoiled])
    assert np.isnan(values[:, 1]).all()
    assert (values[:, 0] == predicted(reader, inputs)[0]).all()


@pytest.mark.parametrize(
    ("probe", "message"),
    [
        (Probe("head", POINTS, np.array([1.0, 2.0, 3.5])), "outside the run"),
        (Probe("head", POINTS, np.array([1.0, 2.0, -0.5])), "outside the run"),
        (Probe("head", POINTS), "times="),
        (Probe("outflow:xmn", times=np.ones(1)), "outflow:xmin"),
    ],
)
def test_a_probe_that_cannot_be_read_is_refused(probe, message):
    with pytest.raises(sf.InputError, match=message):
        observer(*case("confined"), [probe])


@pytest.mark.parametrize("unconfined", [False, True])
def test_the_gradient_on_multigrid(iterating, monkeypatch, unconfined):
    monkeypatch.setattr(MultigridSolver, "factor_unsymmetric", lambda *_: None)
    mesh = sf.box_mesh((60.0, 40.0), (28, 28))
    bottom = (lambda p: 0.02 * p[:, 0]) if unconfined else None
    flow = sf.Darcy(mesh, head={"xmin": 10.0}, source=0.01, bottom=bottom)
    model = sf.Transient(
        flow,
        storage=1e-3,
        specific_yield=0.1 if unconfined else None,
        times=[1.0],
        initial=10.0,
        tolerance=0.01,
    )
    random = np.random.default_rng(2)
    inputs = {"k": random.lognormal(size=(2, len(mesh.cells)))}
    reader = observer(model, inputs, [Probe("head", POINTS, np.array([0.3, 1.0, 1.0]))])
    with reader.linearise(inputs) as linearisation:
        gradient = linearisation.pullback(np.ones((2, 3)))["k"]
    step = 1e-3 * inputs["k"] * random.random(gradient.shape)
    above, below = all_predicted(reader, [{"k": inputs["k"] + step}, {"k": inputs["k"] - step}]).sum(axis=2)
    assert (gradient * step).sum(axis=1) == pytest.approx((above - below) / 2, rel=1e-3)
    assert iterating == []
