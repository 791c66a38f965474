import numpy as np
import pytest

import stochfem as sf
from stochfem.solvers import choice, direct

KINDS = {
    "line": (1, False),
    "triangle": (2, True),
    "quad": (2, False),
    "tetra": (3, True),
    "hexahedron": (3, False),
}


def _jittered(kind, cells, origin=0.0, amount=0.2):
    dim, simplex = KINDS[kind]
    box = sf.box_mesh((1.0,) * dim, (cells,) * dim, simplex=simplex)
    inside = ((box.points > 1e-9) & (box.points < 1 - 1e-9)).all(axis=1, keepdims=True)
    shift = np.random.default_rng(cells).uniform(-amount, amount, box.points.shape) / cells
    return sf.Mesh(box.points + inside * shift + origin, box.cells)


@pytest.fixture
def jittered():
    """The unit box of a cell type, with its inner points moved at random."""
    return _jittered


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture(params=["P1", "P2", "mixed"])
def element(request):
    return request.param


@pytest.fixture
def random_tensors():
    def draw(rng, shape, dim):
        root = rng.standard_normal((*shape, dim, dim))
        return root @ np.swapaxes(root, -1, -2) + 0.1 * np.eye(dim)

    return draw


@pytest.fixture
def iterating(monkeypatch):
    """Choose multigrid on a small mesh. The list collects the calls that reached the factorisation."""
    calls = []
    start = direct.CholeskySolver._start
    monkeypatch.setattr(choice, "_USUAL_STEPS", 0)
    monkeypatch.setattr(choice, "_TRIAL_BELOW", 0)
    monkeypatch.setattr(choice, "_LEAST_STEPS", 400)
    monkeypatch.setattr(direct.CholeskySolver, "_start", lambda *args: calls.append(args) or start(*args))
    return calls
