"""Data that a flow cannot read. Each row: a remedy, the data refused, and the remedy followed."""

import re

import numpy as np
import pytest
from scipy import stats

import stochfem as sf

P = sf.Parameter
STRIP = sf.box_mesh(1.0, 2)
STEADY = sf.Darcy(STRIP, head={"xmin": 0}, wells=[(1.0, P("q"))])  # The head is q x.
# The head is q t.
STORE = sf.Transient(sf.Darcy(STRIP, source=P("q")), storage=1, times=[4], initial=0, tolerance=1e-6)
# The head rises as q z up to the screens, and their bores then carry the water with no loss.
COLUMN = sf.Darcy(
    sf.box_mesh((1, 1, 4), (1, 1, 4)),
    head={"zmin": 0},
    wells=[sf.Well((0.5, 0.5), 0, screen=(1, 2)), sf.Well((0.5, 0.5), 0, screen=(2, 3))],
    inflow={"zmax": P("q")},
)


def fitted(model, quantity, values, k=1.0, **where):
    """The ``q`` that the data tell, which is 2 in every row."""
    prior = sf.Inputs(k=k, q=stats.norm(2.5, 1))
    data = sf.Observed(quantity, values, std=5e-4, **where)
    return sf.infer(model, prior, data, samples=8, seed=1).sample(8)["q"].mean()


def vtk_tensors():
    return stats.norm(np.tile([1.0, 1, 1, 0, 0, 0], (2, 1)), 1e-9)


ROWS = {
    "Drop times=": (
        lambda: fitted(STEADY, "head", 2, at=[1], times=1),
        lambda: fitted(STEADY, "head", 2, at=[1]),
    ),
    "Drop at=": (
        lambda: fitted(STEADY, "outflow:xmin", 2, at=[0]),
        lambda: fitted(STEADY, "outflow:xmin", 2),
    ),
    "Give a z that is within one screen alone": (
        lambda: fitted(COLUMN, "well_heads", 2, at=[(0.5, 0.5, 2)]),
        lambda: fitted(COLUMN, "well_heads", 2, at=[(0.5, 0.5, 2.5)]),
    ),
    "drop at= and give a value for every well": (
        lambda: fitted(COLUMN, "well_heads", 2, at=[(0.5, 0.5, 2)]),
        lambda: fitted(COLUMN, "well_heads", [2, 2]),
    ),
    "Give it as (cells, d, d)": (
        lambda: fitted(STEADY, "head", 2, at=[1], k=vtk_tensors()),
        lambda: fitted(STEADY, "head", 2, at=[1], k=stats.norm(np.ones((2, 1, 1)), 1e-9)),
    ),
    "needs times= for 'head', one for each value": (
        lambda: fitted(STORE, "head", [2, 4], at=[0, 1]),
        lambda: fitted(STORE, "head", [2, 4], at=[0, 1], times=[1, 2]),
    ),
    "Check the unit of time": (
        lambda: fitted(STORE, "head", 2, at=[1], times=24),
        lambda: fitted(STORE, "head", 2, at=[1], times=1),
    ),
    "extend the times of the Transient": (
        lambda: fitted(STORE, "head", 48, at=[1], times=24),
        lambda: fitted(STORE.replace(times=[4, 24]), "head", 48, at=[1], times=24),
    ),
    "Give at= the point of each observed one": (
        lambda: fitted(STORE, "head", [2, 4], times=[1, 2]),
        lambda: fitted(STORE, "head", [2, 4], at=[0, 1], times=[1, 2]),
    ),
    "Give one point for all times": (
        lambda: fitted(STORE, "head", [2, 4, 6], at=[0, 1], times=[1, 2, 3]),
        lambda: fitted(STORE, "head", [2, 4, 6], at=[1], times=[1, 2, 3]),
    ),
    "or one for each.": (
        lambda: fitted(STORE, "head", [2, 4, 6], at=[0, 1], times=[1, 2, 3]),
        lambda: fitted(STORE, "head", [2, 4, 6], at=[0, 1, 1], times=[1, 2, 3]),
    ),
}


@pytest.mark.parametrize("remedy", ROWS)
def test_the_remedy_works(remedy):
    refused, followed = ROWS[remedy]
    with pytest.raises(sf.InputError, match=re.escape(remedy)):
        refused()
    assert followed() == pytest.approx(2, rel=1e-3)
