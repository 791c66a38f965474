"""The derivatives of transient observations, by Taylor's remainder."""

import numpy as np
import pytest

import stochfem as sf
from stochfem._model import Probe, batch_solver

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
    if kind == "unconfined":
        arguments["bottom"] = P("base")
        transient["specific_yield"] = P("porosity")
        inputs |= {"base": np.array([3.0, 4.0]), "porosity": np.array([0.02, 0.05])}
    well = sf.Well((30, 20), P("rate"), radius=None if kind in ("P2", "mixed") else 0.2)
    flow = sf.Darcy(MESH, head={"xmin": P("stage")}, source=P("rain"), wells=[well], **arguments)
    return sf.Transient(flow, storage=P("elastic"), times=[3.0], schedule=schedule, **transient), inputs


def observer(model, inputs, probes=PROBES):
    return batch_solver(model, {name: values[:1] for name, values in inputs.items()}).observer(probes)


def predicted(reader, inputs):
    with reader.linearise(inputs) as linearisation:
        return linearisation.predicted


KINDS = ["confined", "given start", "changing matrix", "tensor", "P2", "mixed", "floor", "unconfined"]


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
    for name, values in inputs.items():
        scales = random.standard_normal(values.shape[:2]).reshape(*values.shape[:2], *[1] * (values.ndim - 2))
        step = 1e-4 * values * scales
        above, below = (predicted(reader, inputs | {name: values + sign * step}) for sign in (1, -1))
        slope = (gradients[name] * step).reshape(2, -1).sum(axis=1)
        assert slope == pytest.approx((weights * (above - below)).sum(axis=1) / 2, rel=2e-4), name


@pytest.mark.parametrize("kind", ["confined", "unconfined"])
def test_the_remainder_falls_with_the_square_of_the_step(kind):
    model, inputs = case(kind)
    reader = observer(model, inputs)
    with reader.linearise(inputs) as linearisation:
        start = linearisation.predicted.sum(axis=1)
        slope = (linearisation.pullback(np.ones((2, 8)))["k"] * inputs["k"]).sum(axis=1)
    remainders = [
        predicted(reader, inputs | {"k": inputs["k"] * (1 + step)}).sum(axis=1) - start - step * slope
        for step in (2e-3, 1e-3)
    ]
    assert remainders[0] / remainders[1] == pytest.approx([4, 4], rel=0.02)


@pytest.mark.parametrize("kind", ["confined", "mixed", "unconfined"])
def test_predictions_are_the_solution_at_those_times(kind):
    model, inputs = case(kind)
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
    for spoiled in ({"k": inputs["k"] * [[1], [np.inf]]}, {"elastic": inputs["elastic"] * [[1], [-1]]}):
        values = predicted(reader, inputs | spoiled)
        assert np.isnan(values[1]).all()
        assert np.array_equal(values[0], predicted(reader, inputs)[0])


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
