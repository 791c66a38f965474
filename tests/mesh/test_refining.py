"""Refinement, and splitting into simplices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stochfem as sf
from stochfem.mesh import boundary_facets, cell_shape, lattice, simplices, topology_of
from stochfem.mesh.shapes import split_cells

DART = [[0, 0], [4, 0], [1, 1], [0, 4]]


def assert_conforming(mesh):
    """A gap or a mismatch between cells would show as an outer facet inside the box."""
    corners = mesh.points[mesh.facets[topology_of(mesh).outer]]
    on_a_side = (corners == 0).all(axis=1) | (corners == mesh.points.max(axis=0)).all(axis=1)
    assert on_a_side.any(axis=1).all()


@pytest.mark.parametrize("how", ["refined", "split"])
def test_pieces_conform_and_inherit(jumbled, how):
    numbers = np.arange(len(jumbled.cells))
    mesh = sf.Mesh(
        jumbled.points,
        jumbled.cells,
        boundaries={"end": lambda p: p[:, 0] == 2},
        regions={"odd": numbers[1::2]},
        cell_data={"number": numbers},
    )
    pieces = mesh.refined() if how == "refined" else simplices(mesh)[0]
    parent = pieces.cell_data["number"]
    assert_conforming(pieces)
    assert_array_equal(pieces.points[: len(mesh.points)], mesh.points)
    assert_array_equal(mesh.locate(pieces.centroids), parent)
    assert_array_equal(pieces.regions["odd"], np.flatnonzero(parent % 2))
    assert_array_equal(pieces.boundaries["end"], boundary_facets(pieces, "xmax", "head"))
    assert_allclose(pieces.volumes.sum(), mesh.volumes.sum())
    if how == "refined":
        assert_array_equal(parent, numbers.repeat(2**mesh.dim))
        assert_allclose(np.bincount(parent, pieces.volumes), mesh.volumes)
    else:
        assert_array_equal(parent, simplices(mesh)[1])


def test_a_refined_section_keeps_its_plane_and_stays_a_lattice(section):
    assert section.refined().to_pyvista().bounds == section.to_pyvista().bounds
    assert lattice(section.refined()).shape == (6, 4)


def test_tetrahedra_do_not_flatten_under_repeated_refinement():
    def worst_shape(mesh):
        corners = mesh.points[mesh.cells]
        longest = np.linalg.norm(corners[:, None] - corners[:, :, None], axis=3).max(axis=(1, 2))
        return (mesh.volumes / longest**3).min()

    once = sf.Mesh([[0, 0, 0], [1, 0.1, 0], [0.3, 0.9, 0], [0.8, 0.6, 0.7]], [range(4)]).refined()
    assert worst_shape(once.refined().refined().refined()) == pytest.approx(worst_shape(once))


@pytest.mark.parametrize("turn", range(4))
def test_cells_that_are_not_convex_are_cut_inside(turn):
    quad = np.roll(DART, turn, axis=0)
    prism = np.column_stack([np.tile(quad, (2, 1)), np.repeat([0, 1], 4)])
    for points in (quad, prism):
        pieces, _ = simplices(sf.Mesh(points, [range(len(points))]))
        assert np.abs(pieces.volumes).sum() == pytest.approx(4)


def test_a_cell_whose_children_would_fold_is_refused():
    with pytest.raises(sf.InputError, match=r"Cell 0 .* too distorted"):
        sf.Mesh([[0, 0], [9, 0], [0.3, 0.3], [0, 9]], [range(4)]).refined()


@pytest.mark.parametrize("seed", range(5))
def test_wedges_pyramids_and_hexahedra_split_to_match(seed):
    row = sf.box_mesh((4, 1, 1), (4, 1, 1))
    points = np.vstack([row.points, row.centroids[2]])
    hexahedra = np.vstack([row.cells[0], row.cells[3][[[0, 1, 2, 2, 4, 5, 6, 6], [0, 2, 3, 3, 4, 6, 7, 7]]]])
    wedges = row.cells[1][[[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]]
    pyramids = np.column_stack([row.cells[2][cell_shape(row).facets[:, ::-1]], np.full(6, len(row.points))])
    rank = np.random.default_rng(seed).permutation(len(points))
    cells = np.vstack([split_cells(block, 3, rank)[0] for block in (hexahedra, wedges, pyramids)])
    mesh = sf.Mesh(points, cells)
    assert_conforming(mesh)
    assert_array_equal(mesh.cells, cells)
    assert mesh.volumes.sum() == pytest.approx(4)
