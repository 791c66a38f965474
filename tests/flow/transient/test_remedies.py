"""Transient flow. Each row: a remedy, a call that is refused or warned of, and the remedy followed."""

import re

import numpy as np
import pandas as pd
import pytest

import stochfem as sf

P = sf.Parameter
STRIP = sf.box_mesh(1.0, 4)
CUBE = sf.box_mesh((1, 1, 1), (1, 1, 1))
TWELVE = sf.box_mesh((3.0, 2.0), (3, 2), simplex=True)  # It has twelve cells and twelve points.
SIDES = sf.Darcy(STRIP, head={"xmin": 1, "xmax": 0})
PUMPED = sf.Darcy(STRIP, head={"xmin": 0}, wells=[(1.0, P("q"))])
STORE = sf.Darcy(STRIP, source=P("rate"))
TABLE = sf.Darcy(STRIP, bottom=-1, source=1)
OVERDRAWN = sf.Darcy(STRIP, leakage={"xmin": (1, 2, 1)}, source=-2)  # The river gives at most 1.
DRAINED = sf.Darcy(STRIP, head={"xmin": 3}, leakage={"xmax": (1, 0, 0)})
LENS = np.array([1, 1e30, 1e30, 1])
SQUARE_TABLE = pd.DataFrame(np.outer(np.ones(4), [2.0, 0, 0, 0]))
EARLY, LATE = pd.Series([1.0, 0.0], index=[0, 1]), pd.Series([2.0, 0.0], index=[0, 3])
BOTH = pd.concat([EARLY, LATE], axis=1, sort=True).ffill().bfill()


def last_head(model, k=1.0, **inputs):
    return model.solve(k, **inputs).head[-1, -1]


def settled(flow, **more):
    return sf.Transient(flow, **{"storage": 1.0, "times": [100]} | more)


def filled(flow=STORE, **more):
    """A closed aquifer that starts at zero."""
    return settled(flow, initial=0, **more)


def levelled(initial, **inputs):
    """The head in a closed aquifer levels out at its mean."""
    return last_head(settled(sf.Darcy(TWELVE), initial=initial), **inputs)


def first_head(schedule):
    return last_head(settled(PUMPED, schedule={"q": schedule}, times=[0.5]))


ROWS = {
    "in 1D and 2D a thickness=": (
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
    "give the flow its rates as Parameters": (
        lambda: sf.Darcy(CUBE, source=1),
        lambda: last_head(filled(sf.Darcy(CUBE, source=P("rain"))), rain=1),
        100,
    ),
    "to start from. Give the head at time 0 as initial=": (
        lambda: last_head(settled(STORE, schedule={"rate": {-1: 1, 0: 2}})),
        lambda: last_head(filled(schedule={"rate": {-1: 1, 0: 2}})),
        200,
    ),
    "like {'rate': {-1: 0, 0: -788, 0.6: 0}}, got": (
        lambda: filled(schedule=[0, -788]),
        lambda: last_head(filled(schedule={"rate": {-1: 0, 0: -788, 0.6: 0}})),
        -788 * 0.6,
    ),
    "make a value a Parameter and schedule its change": (
        lambda: settled(SIDES),
        lambda: last_head(
            settled(SIDES.replace(head={"xmin": 1, "xmax": P("stage")}), schedule={"stage": {-1: 0, 0: 3}})
        ),
        3,
    ),
    "dict(zip(times, values))": (
        lambda: filled(schedule={"rate": ([0, 2], [3, 0])}),
        lambda: last_head(filled(schedule={"rate": dict(zip([0, 2], [3, 0], strict=True))})),
        6,
    ),
    "pass dict(table.items())": (
        lambda: filled(schedule={"rate": SQUARE_TABLE}),
        lambda: last_head(filled(schedule={"rate": dict(SQUARE_TABLE.items())})),
        2,
    ),
    "dict(table.iterrows())": (
        lambda: filled(schedule={"rate": SQUARE_TABLE.T}),
        lambda: last_head(filled(schedule={"rate": dict(SQUARE_TABLE.T.iterrows())})),
        2,
    ),
    "pd.concat([a, b], axis=1, sort=True).ffill().bfill()": (
        lambda: filled(schedule={"rate": EARLY * P("wet") + LATE}),
        lambda: last_head(filled(schedule={"rate": BOTH[0] * P("wet") + BOTH[1]}), wet=4),
        10,
    ),
    "{-1: 0, 1: ...} for a well that starts then": (
        lambda: first_head({1: -5}),
        lambda: first_head({-1: 0, 1: -5}),
        0,
    ),
    "the first value again if it has always held": (
        lambda: first_head({1: -5}),
        lambda: first_head({-1: -5, 1: -5}),
        -5,
    ),
    "Give it as an input": (
        lambda: filled(storage=P("s"), schedule={"s": {0: 2}}),
        lambda: last_head(filled(storage=P("s")), s=2, rate=1),
        50,
    ),
    "np.unique sorts them": (
        lambda: filled(times=[3, 1, 1]),
        lambda: last_head(filled(times=np.unique([3, 1, 1])), rate=1),
        3,
    ),
    "give initial= a solution": (
        lambda: levelled(TWELVE.points[:, 0]),
        lambda: levelled(sf.Darcy(TWELVE, head={"xmin": 0, "xmax": 3}).solve(1.0)),
        1.5,
    ),
    "or a function of points": (
        lambda: levelled(TWELVE.points[:, 0]),
        lambda: levelled(lambda p: p[:, 0]),
        1.5,
    ),
    "give initial=Parameter('h'), and solve with h=lambda p: heads[mesh.locate(p)]": (
        lambda: levelled(TWELVE.centroids[:, 0]),
        lambda: levelled(P("h"), h=lambda p: TWELVE.centroids[:, 0][TWELVE.locate(p)]),
        1.5,
    ),
    "Give the flow a bottom=": (
        lambda: filled(specific_yield=0.2),
        lambda: last_head(filled(TABLE, storage=0, specific_yield=0.2)),
        500,
    ),
    "leave specific_yield out": (
        lambda: filled(specific_yield=0.2),
        lambda: last_head(filled(), rate=1),
        100,
    ),
    "needs a specific_yield, such as 0.2": (
        lambda: filled(TABLE, storage=0),
        lambda: last_head(filled(TABLE, storage=0, specific_yield=0.2)),
        500,
    ),
    "For 20%, give 0.2": (
        lambda: filled(TABLE, storage=0, specific_yield=20),
        lambda: last_head(filled(TABLE, storage=0, specific_yield=0.2)),
        500,
    ),
    "divide a storativity by the thickness": (
        lambda: filled(STORE.replace(thickness=30), storage=0.2),
        lambda: last_head(filled(STORE.replace(thickness=30), storage=0.2 / 30), rate=1),
        500,
    ),
    "Bound the extreme values of the conductivity": (
        lambda: last_head(filled(PUMPED), LENS, q=2),
        lambda: last_head(filled(PUMPED), LENS.clip(max=1e6), q=2),
        1,
    ),
    "and the storage": (
        lambda: last_head(filled(storage=1e-16), rate=1),
        lambda: last_head(filled(storage=1e-4), rate=1),
        1e6,
    ),
    "end the run sooner": (
        lambda: last_head(filled(times=[1e16]), rate=1),
        lambda: last_head(filled(times=[1e6]), rate=1),
        1e6,
    ),
    "Bound the contrast in conductivity": (
        lambda: last_head(settled(DRAINED, storage=0, initial=3), LENS),
        lambda: last_head(settled(DRAINED, storage=0, initial=3), LENS.clip(max=1e6)),
        2,
    ),
    "give every cell some storage": (
        lambda: filled(OVERDRAWN, storage=0).solve(1.0),
        lambda: np.trapezoid(filled(OVERDRAWN).solve(1.0).head[-1], dx=0.25),
        -100,
    ),
}


@pytest.mark.parametrize("remedy", ROWS)
def test_the_remedy_works(remedy):
    refused, followed, expected = ROWS[remedy]
    with pytest.raises((sf.InputError, sf.SolverError, UserWarning), match=re.escape(remedy)):
        refused()
    assert followed() == pytest.approx(expected, rel=1e-3, abs=1e-4)
