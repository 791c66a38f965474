"""A closed aquifer with constant supplies has no steady flow, but it has a transient one."""

import numpy as np
import pytest

import stochfem as sf

MESH = sf.box_mesh((20.0, 10.0), (4, 2))


@pytest.mark.parametrize(
    ("arguments", "specific_yield", "rise"),
    [
        ({"thickness": 5.0, "source": 0.01}, None, 0.01 / (5 * 0.1)),
        ({"bottom": 0.0, "source": 0.01}, 0.2, 0.01 / (0.2 + 0.1 * 3)),
        ({"wells": [sf.Well((10, 5), -1.0)]}, None, -1 / (200 * 0.1)),
    ],
)
def test_its_supplies_go_into_storage(arguments, specific_yield, rise):
    flow = sf.Darcy(MESH, **arguments)
    model = sf.Transient(flow, storage=0.1, specific_yield=specific_yield, times=[1.0], initial=3.0)
    assert np.allclose(model.solve(1e4).head - 3, rise, rtol=5e-3, atol=0)
    for solve in (flow.solve, lambda k: flow.solve_many([k])):
        with pytest.raises(sf.InputError, match="fixed head or leakage"):
            solve(1.0)
    with pytest.raises(sf.InputError, match="no steady state"):
        model.replace(initial=None).solve(1.0)
