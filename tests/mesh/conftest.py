import numpy as np
import pytest

import stochfem as sf
from stochfem.mesh import with_parts
from stochfem.mesh.geometry import Frame

KINDS = {
    "line": (1, False),
    "triangle": (2, True),
    "quad": (2, False),
    "tetra": (3, True),
    "hexahedron": (3, False),
}


@pytest.fixture(params=KINDS)
def box(request):
    """A box from the origin to (2, 3, 1), of each cell type."""
    dim, simplex = KINDS[request.param]
    mesh = sf.box_mesh((2, 3, 1)[:dim], (4, 5, 3)[:dim], simplex=simplex)
    assert mesh.cell_type == request.param
    return mesh


@pytest.fixture
def jumbled(box):
    """The same domain with its inner points moved, and its points and cells in a random order."""
    rng = np.random.default_rng(1)
    inner = ((box.points > 0) & (box.points < box.points.max(axis=0))).all(axis=1)
    points = box.points + inner[:, None] * rng.uniform(-0.09, 0.09, box.points.shape)
    order = rng.permutation(len(points))
    return sf.Mesh(points[order], rng.permutation(np.argsort(order)[box.cells]))


@pytest.fixture
def section():
    """A vertical section whose x runs along the direction (3, 4) of the map."""
    frame = Frame(np.array([5e5, 7e6, 0.0]), np.array([[0.6, 0.8, 0.0], [0.0, 0.0, 1.0]]))
    return with_parts(sf.box_mesh((5, 2), (3, 2)), frame=frame)
