"""Each row: the words of a remedy, data that name it, and the data mended. They must then tell k = 2."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stochfem as sf

PRIOR = sf.Inputs(k=stats.lognorm(0.5, scale=1.5))
STD = 0.001
# The head is x / k.
COLUMN = sf.Darcy(sf.box_mesh(4.0, 4), head={"xmin": 0}, inflow={"xmax": 1})
# The same, times the inflow, which is the time: nothing is stored.
TIMES = np.array([1.0, 2.0, 3.0])
FED = COLUMN.replace(inflow={"xmax": sf.Parameter("q")})
RISING = sf.Transient(FED, storage=1e-9, times=TIMES, initial=0.0, schedule={"q": {0: 1, 1.5: 2, 2.5: 3}})
# The heads in its wells are 1 / k and 4 / k.
WELLS = COLUMN.replace(inflow=None, wells=[sf.Well(1.0, 0.0, name="A"), sf.Well(4.0, 1.0, name="B")])
SQUARE = sf.Darcy(sf.box_mesh((1, 1), (1, 1)), head={"xmin": 1, "xmax": 0})
POINTS = [[1.0], [4.0]]
TABLE = np.outer(TIMES, [0.5, 2.0])
OUTFLOWS = sf.Transient(
    SQUARE.replace(head={"xmin": sf.Parameter("h"), "xmax": 0}),
    storage=1e-9,
    times=TIMES,
    initial=0.0,
    schedule={"h": {0: 1, 1.5: 2, 2.5: 3}},
)


def grid(inputs):
    return inputs["k"] * np.arange(6).reshape(3, 2)


def heads(model, values, **options):
    return {"model": model, "quantity": "head", "values": values} | options


def conductivity(model, quantities=None, **observed):
    data = sf.Observed(**{"quantity": "value", "std": STD} | observed)
    posterior = sf.infer(model, PRIOR, data, samples=2, method="rml", seed=1, quantities=quantities)
    return posterior.sample(2)["k"]


GRID = grid({"k": 2.0})
ROWS = {
    "by either std=": (heads(COLUMN, 2.0, at=4.0, std=None), {"std": STD}),
    "or covariance=": (heads(COLUMN, 2.0, at=4.0, std=None), {"covariance": STD**2}),
    "Leave those out, with their points": (
        heads(COLUMN, [np.nan, 2.0], at=POINTS),
        {"values": [2.0], "at": POINTS[1:]},
    ),
    "needs a small one": (heads(COLUMN, 2.0, at=4.0, std=0), {"std": STD}),
    "Add each value's own error variance to its diagonal": (
        heads(COLUMN, [0.5, 2.0], at=POINTS, std=None, covariance=np.full((2, 2), 2.0**-20)),
        {"covariance": 2.0**-20 * (1 + np.eye(2))},
    ),
    "[[x1], [x2]]": (heads(RISING, [np.nan, 4.0], at=[1.0, 4.0], times=[1, 2]), {"at": POINTS}),
    "Give one for each value": (heads(COLUMN, [0.5, 2.0], at=POINTS, std=[STD] * 3), {"std": [STD] * 2}),
    "or a single number": (heads(RISING, TABLE[1], at=POINTS, times=TIMES), {"times": 2}),
    "Give them alike": (
        heads(RISING, TABLE, at=POINTS, times=TIMES, std=np.full((2, 3), STD)),
        {"std": np.full((3, 2), STD)},
    ),
    "If this one is transposed, give values.T": (
        heads(RISING, TABLE.T, at=POINTS, times=TIMES),
        {"values": TABLE},
    ),
    "give std[:, None]": (
        heads(RISING, TABLE, at=POINTS, times=TIMES, std=STD * TIMES),
        {"std": (STD * TIMES)[:, None]},
    ),
    "has length 2. Give one point for each value": (
        heads(COLUMN, [0.5, 2.0], at=[[1.0], [2.0], [4.0]]),
        {"at": POINTS},
    ),
    "at has length 1. Give one point for each value": (heads(COLUMN, [0.5, 2.0], at=4.0), {"at": POINTS}),
    "say where with at=": (heads(COLUMN, [0.5, 2.0]), {"at": POINTS}),
    "or has a value for each well, say where with at=": (
        heads(WELLS, 2.0, quantity="well_heads"),
        {"at": 4.0},
    ),
    "If it is a field, say where with at=": (
        heads(COLUMN, 4.0, quantity="twice", quantities={"twice": lambda s: 2 * s.head}),
        {"at": 4.0},
    ),
    "Say when each was measured with times=": (
        heads(OUTFLOWS, [2.0, 6.0], quantity="outflow:xmax"),
        {"times": [1, 3]},
    ),
    "Pick one by a function in quantities, and leave out at=": (
        heads(SQUARE, 2.0, quantity="flux", at=(0.5, 0.5)),
        {"quantity": "along", "quantities": {"along": lambda s: s.flux[0, 0]}, "at": None},
    ),
    "If the table is transposed, give values.T": ({"model": grid, "values": GRID.T}, {"values": GRID}),
    "give np.ravel(values)": (
        {"model": grid, "values": GRID.reshape(2, 3)},
        {"values": np.ravel(GRID.reshape(2, 3))},
    ),
    "Give it once": (heads(SQUARE, 2.0, quantity=["outflow:xmax"] * 2), {"quantity": ["outflow:xmax"]}),
    "use 'head'": (heads(COLUMN, -2.0, quantity="drawdown", at=4.0), {"quantity": "head", "values": 2.0}),
    "define it in quantities={'drawdown': function}": (
        heads(COLUMN, -2.0, quantity="drawdown", at=4.0),
        {"quantities": {"drawdown": lambda s: -s.head}},
    ),
    "at the measured times, and leave out times=": (
        {"model": lambda x: x["k"] * TIMES, "values": 2 * TIMES, "times": TIMES},
        {"times": None},
    ),
    "at those points, and leave out at=": (
        {"model": lambda x: np.array([1, 4]) / x["k"], "values": [0.5, 2.0], "at": POINTS},
        {"at": None},
    ),
    "cannot be read at points. Leave out at=": (
        heads(COLUMN, 2.0, quantity="end", quantities={"end": lambda s: s.head[-1]}, at=4.0),
        {"at": None},
    ),
    "give times=values.index": (
        heads(OUTFLOWS, pd.Series([2.0, 2.0, 4.0], [0.5, 1, 2]), quantity="outflow:xmax"),
        {"times": pd.Index([0.5, 1, 2])},
    ),
    "give values.to_numpy()": (
        heads(OUTFLOWS, pd.Series(2 * TIMES, [2001, 2002, 2003]), quantity="outflow:xmax"),
        {"values": 2 * TIMES},
    ),
    "Correct the label": (
        heads(WELLS, pd.Series({"B": 2.0, "a": 0.5}), quantity="well_heads"),
        {"values": pd.Series({"B": 2.0, "A": 0.5})},
    ),
    "position is meant with .to_numpy()": (
        heads(WELLS, pd.Series({"A": 0.5, "b": 2.0}), quantity="well_heads"),
        {"values": np.array([0.5, 2.0])},
    ),
}


@pytest.mark.parametrize("remedy", ROWS)
def test_the_remedy_works(remedy):
    arguments, change = ROWS[remedy]
    with pytest.raises((sf.InputError, UserWarning), match=re.escape(remedy)):
        conductivity(**arguments)
    # No datum changes by less than half of a change of k.
    assert conductivity(**arguments | change) == pytest.approx(2, abs=4 * 2 * STD)
