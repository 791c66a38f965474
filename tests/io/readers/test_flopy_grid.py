import numpy as np
import pytest
from flopy.discretization import StructuredGrid, UnstructuredGrid, VertexGrid
from numpy.testing import assert_allclose, assert_array_equal

import stochfem as sf
from stochfem.io.readers.flopy_grid import grid_mesh
from stochfem.mesh import topology_of

PLACE = {"xoff": 5e5, "yoff": 7e6, "angrot": 30.0}


def structured(layers=1, idomain=None, **options):
    botm = np.broadcast_to(-np.arange(1.0, layers + 1)[:, None, None], (layers, 2, 3))
    widths = {"delr": np.array([10.0, 20, 40]), "delc": np.array([5.0, 15])}
    return StructuredGrid(**widths, top=np.zeros((2, 3)), botm=botm, idomain=idomain, **options)


def quadtree(layers=1, idomain=None, **options):
    """A square of side 2 beside two of side 1. No vertex is shared, or listed where it hangs."""
    boxes = [(0, 0, 2), (2, 0, 1), (2, 1, 1)]
    corners = [(x + s * i, y + s * j) for x, y, s in boxes for i, j in ((0, 0), (0, 1), (1, 1), (1, 0))]
    vertices = [[i, float(x), float(y)] for i, (x, y) in enumerate(corners)]
    cell2d = [
        [i, x + s / 2, y + s / 2, 5, *range(4 * i, 4 * i + 4), 4 * i] for i, (x, y, s) in enumerate(boxes)
    ]
    botm = -np.arange(1.0, layers + 1)[:, None] * np.ones(3)
    return VertexGrid(vertices, cell2d, top=np.zeros(3), botm=botm, idomain=idomain, **options)


def outer_size(mesh):
    corners = mesh.points[mesh.facets[topology_of(mesh).outer]]
    if mesh.dim == 2:
        return np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1).sum()
    diagonals = corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1]
    return np.linalg.norm(np.cross(*diagonals), axis=1).sum() / 2


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("layers", [1, 3])
@pytest.mark.parametrize(("make", "area", "outline"), [(structured, 1400, 180), (quadtree, 6, 10)])
def test_cells_lie_where_flopy_puts_them_and_conform(make, area, outline, layers, split):
    grid = make(layers, **PLACE)
    mesh, centres = grid_mesh(grid, split=split)
    assert mesh.dim == (2 if layers == 1 else 3)
    assert mesh.volumes.sum() == pytest.approx(area * layers)
    assert outer_size(mesh) == pytest.approx(outline if layers == 1 else 2 * area + layers * outline)
    node = mesh.cell_data["node"]
    expected = [np.broadcast_to(x, grid.shape).ravel() for x in grid.xyzcellcenters[: mesh.dim]]
    for axis, x in enumerate(expected):
        centroids = np.bincount(node, mesh.volumes * mesh.centroids[:, axis]) / np.bincount(
            node, mesh.volumes
        )
        assert_allclose(centroids, x, atol=1e-6, rtol=0)
        if split:
            assert_allclose(mesh.points[centres, axis], x, atol=1e-6, rtol=0)
    assert (np.diff(node) >= 0).all()
    assert_array_equal(mesh.cell_data["bottom"], -1 - mesh.cell_data["layer"])


def test_inactive_cells_go_and_a_shared_corner_does_not_conduct():
    mesh = sf.as_mesh(structured(idomain=np.array([[[1, 0, 0], [0, 1, 1]]])))
    assert (mesh.cell_data["row"].tolist(), mesh.cell_data["column"].tolist()) == ([0, 1, 1], [0, 1, 2])
    assert_allclose(mesh.volumes, [50, 300, 600])
    assert not set(mesh.cells[0]) & set(mesh.cells[1])


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("make", [structured, quadtree])
def test_only_pass_through_cells_join_the_layers_round_them(make, split):
    idomain = np.ones(make(3).shape, int)
    for value, joined in ((-1, True), (0, False)):
        idomain[1] = value
        mesh, _ = grid_mesh(make(3, idomain), split=split)
        upper, lower = (set(mesh.cells[mesh.regions[f"layer_{i}"]].ravel()) for i in (0, 2))
        assert bool(upper & lower) == joined
    idomain[1] = 1
    idomain[1].flat[0] = -1
    mesh, _ = grid_mesh(make(3, idomain), split=split)
    whole, _ = grid_mesh(make(3), split=split)
    assert mesh.volumes.sum() == pytest.approx(whole.volumes.sum())
    assert outer_size(mesh) == pytest.approx(outer_size(whole))


def test_a_polygon_that_its_centre_does_not_see_is_still_cut():
    corners = [(0, 0), (0, 9), (1, 9), (1, 1), (9, 1), (9, 0)]
    vertices = [[i, float(x), float(y)] for i, (x, y) in enumerate(corners)]
    assert sf.as_mesh(VertexGrid(vertices, [[0, 3.0, 3.0, 6, *range(6)]])).volumes.sum() == pytest.approx(17)


def test_refusals():
    with pytest.raises(sf.InputError, match="no active cell"):
        sf.as_mesh(structured(idomain=np.zeros((1, 2, 3), int)))
    with pytest.raises(sf.InputError, match="DISU"):
        sf.as_mesh(UnstructuredGrid())
    flat = StructuredGrid(np.ones(1), np.ones(1), top=np.zeros((1, 1)), botm=np.array([[[-1.0]], [[-1.0]]]))
    with pytest.raises(sf.InputError, match=r"cell 1, .*thickness of 0"):
        sf.as_mesh(flat)


@pytest.mark.parametrize("split", [False, True])
def test_several_layers_pinch_out_together(split):
    idomain = np.ones((4, 2, 3), int)
    idomain[1:3, :, 0] = -1
    mesh, _ = grid_mesh(structured(4, idomain), split=split)
    assert (mesh.volumes.sum(), outer_size(mesh)) == pytest.approx((4 * 1400, 2 * 1400 + 4 * 180))
    assert set(mesh.cell_data["node"]) == set(np.flatnonzero(idomain > 0))
