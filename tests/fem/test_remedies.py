"""Values and Parameters. Each row: a remedy, a call that is refused, and the remedy followed."""

import re

import pytest
from scipy import stats

import stochfem as sf

P = sf.Parameter
SQUARE = sf.box_mesh((1, 1), (2, 2))
NARROW = stats.norm(2, 1e-9)


def fed(source):
    """All of the source leaves at one side."""
    return sf.Darcy(SQUARE, head={"xmax": 0}, source=source)


def mean_outflow(model, **inputs):
    return sf.monte_carlo(model, sf.Inputs(k=1.0, **inputs), samples=4, seed=1)["outflow:xmax"].mean


ROWS = {
    "Put Parameter('name') in its place": (
        lambda: fed(NARROW),
        lambda: mean_outflow(fed(P("name")), name=NARROW),
        2,
    ),
    "The x coordinates are points[:, 0]": (
        lambda: fed(lambda points: points[0]),
        lambda: fed(lambda points: points[:, 0]).solve(1.0).outflow["xmax"],
        0.5,
    ),
    "like 'stage'": (lambda: P(2.0), lambda: fed(P("stage")).solve(1.0, stage=2.0).outflow["xmax"], 2),
}


@pytest.mark.parametrize("remedy", ROWS)
def test_the_remedy_works(remedy):
    refused, followed, expected = ROWS[remedy]
    with pytest.raises((sf.InputError, sf.SolverError, UserWarning), match=re.escape(remedy)):
        refused()
    assert followed() == pytest.approx(expected, rel=1e-3, abs=1e-4)
