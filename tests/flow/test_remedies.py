"""Each row: a call that is refused or warned of, the remedy that it names, and that remedy followed."""

import re

import numpy as np
import pytest
from scipy import stats

import stochfem as sf

P = sf.Parameter
STRIP = sf.box_mesh(1.0, 4).with_regions(left=lambda p: p[:, 0] < 0.5)
SQUARE = sf.box_mesh((4, 4), (4, 4)).with_boundaries(middle=lambda p: p[:, 0] == 2)
SIDES = sf.Darcy(STRIP, head={"xmin": 1, "xmax": 0})
PUMPED = sf.Darcy(STRIP, head={"xmin": 0}, wells=[(1.0, P("q"))])


def flow(solution):
    return solution.outflow["xmax"]


def last_head(model, **inputs):
    return model.solve(1.0, **inputs).head[-1, -1]


def settled(flow, **more):
    return sf.Transient(flow, storage=1.0, times=[100], **more)


def mean_head(model, **inputs):
    return sf.monte_carlo(model, sf.Inputs(k=1.0, **inputs), samples=4, seed=1)["head"].mean[-1]


NARROW = stats.norm(2, 1e-9)
ROWS = {
    "pass k[None]": (
        lambda: SIDES.solve_many(np.ones(4)),
        lambda: flow(SIDES.solve_many(np.ones(4)[None])[0]),
        1,
    ),
    "pass list(ks)": (
        lambda: SIDES.solve_many(np.ones(4)),
        lambda: len(SIDES.solve_many(list(np.ones(4)))),
        4,
    ),
    "use solve_many": (
        lambda: SIDES.solve(np.ones((3, 4))),
        lambda: len(SIDES.solve_many(np.ones((3, 4)))),
        3,
    ),
    "average them over each cell": (
        lambda: SIDES.solve(np.ones(5)),
        lambda: flow(SIDES.solve(np.ones(5)[STRIP.cells].mean(axis=1))),
        1,
    ),
    "solve(k, q=...)": (lambda: PUMPED.solve(1.0), lambda: PUMPED.solve(1.0, q=2).head[-1], 2),
    "Inputs(k=..., rate=...)": (
        lambda: sf.Well(1.0, NARROW),
        lambda: mean_head(PUMPED.replace(wells=[sf.Well(1.0, P("rate"))]), rate=NARROW),
        2,
    ),
    "conductance=lambda r: 1 / r": (
        lambda: 1 / P("r"),
        lambda: mean_head(
            sf.Darcy(STRIP, inflow={"xmax": 1}, leakage={"xmin": (P("conductance"), 0)}),
            r=NARROW,
            conductance=lambda r: 1 / r,
        ),
        3,
    ),
    "by source=": (
        lambda: SIDES.replace(inflow={"left": 1}),
        lambda: sum(SIDES.replace(source={"left": 1}).solve(1.0).outflow.values()),
        0.5,
    ),
    "use mesh.cut('middle')": (
        lambda: sf.Darcy(SQUARE, head=SIDES.head, inflow={"middle": 0}),
        lambda: flow(sf.Darcy(SQUARE.cut("middle"), head=SIDES.head, inflow={"middle": 0}).solve(1.0)),
        0,
    ),
    "use a drain there": (
        lambda: sf.Darcy(STRIP, head={"xmin": 2, "xmax": -1}, bottom=0),
        lambda: flow(sf.Darcy(STRIP, head={"xmin": 2}, leakage={"xmax": (1e6, 0, 0)}, bottom=0).solve(1.0)),
        2,
    ),
    "give the flow a thickness=": (
        lambda: sf.Darcy(STRIP, source=1),
        lambda: last_head(settled(sf.Darcy(STRIP, source=1, thickness=1), initial=0)),
        100,
    ),
    "its rates as Parameters": (
        lambda: sf.Darcy(STRIP, source=1),
        lambda: last_head(settled(sf.Darcy(STRIP, source=P("rain")), initial=0), rain=1),
        100,
    ),
    "give a Transient initial=": (
        lambda: last_head(
            settled(sf.Darcy(STRIP, leakage={"xmin": (P("c"), 2)}), schedule={"c": {0: 0, 1: 9}})
        ),
        lambda: last_head(
            settled(sf.Darcy(STRIP, leakage={"xmin": (P("c"), 2)}), schedule={"c": {0: 0, 1: 9}}, initial=0)
        ),
        2,
    ),
    "like {-1: 0, 0: -788, 0.6: 0}": (
        lambda: settled(PUMPED, schedule={"q": [0, -788]}),
        lambda: (
            settled(PUMPED, schedule={"q": {-1: 0, 0: -788, 0.6: 0}}).replace(times=[0]).solve(1.0).head.max()
        ),
        0,
    ),
    "{-1: 0, 0: sf.Parameter('pump'), 0.6: 0}": (
        lambda: settled(PUMPED, schedule={"q": {-1: 0, 0: 1}}).solve(1.0, q=2),
        lambda: last_head(settled(PUMPED, schedule={"q": {-1: 0, 0: P("pump"), 0.6: 0}}), pump=2),
        0,
    ),
    "Give the head at time 0 as initial=": (
        lambda: settled(SIDES),
        lambda: last_head(settled(SIDES, initial=5)),
        0,
    ),
    "Pass its heads at this mesh's points": (
        lambda: settled(SIDES, initial=SIDES.replace(mesh=STRIP.refined()).solve(1.0)),
        lambda: last_head(
            settled(SIDES, initial=SIDES.replace(mesh=STRIP.refined()).solve(1.0).head_at(STRIP.points))
        ),
        0,
    ),
    "Divide by it in a velocity function": (
        lambda: sf.track([1.0], [0.0], time=1, steps=1, porosity=lambda p: 0.5),
        lambda: sf.track(lambda p: 1.0 / 0.5, [0.0], time=1, steps=1).positions[0, -1, 0, 0],
        2,
    ),
}


@pytest.mark.parametrize("remedy", ROWS)
def test_the_remedy_works(remedy):
    refused, followed, expected = ROWS[remedy]
    with pytest.raises((sf.InputError, sf.SolverError, UserWarning), match=re.escape(remedy)):
        refused()
    assert followed() == pytest.approx(expected, rel=1e-3, abs=1e-4)
