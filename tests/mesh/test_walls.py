import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stochfem as sf
from stochfem.mesh import topology_of


def test_a_wall_across_the_domain_parts_it(box):
    mesh = box.with_boundaries(wall=lambda p: p[:, 0] == 1, end=lambda p: p[:, 0] == 2)
    mesh = mesh.with_regions(east=lambda p: p[:, 0] > 1)
    cut = mesh.cut("wall")
    assert_array_equal(cut.points[cut.cells], mesh.points[mesh.cells])
    assert_array_equal(cut.points[: len(mesh.points)], mesh.points)
    assert len(cut.points) == len(mesh.points) + np.count_nonzero(mesh.points[:, 0] == 1)
    assert_array_equal(cut.regions["east"], mesh.regions["east"])
    assert len(cut.boundaries["wall"]) == 2 * len(mesh.boundaries["wall"])
    assert (cut.points[cut.facets[cut.boundaries["wall"]], 0] == 1).all()
    assert np.isin(cut.boundaries["wall"], topology_of(cut).outer).all()
    head = sf.Darcy(cut, head={"xmin": 1, "end": 0}).solve(1.0).head
    assert_allclose(head[cut.cells].mean(axis=1), cut.centroids[:, 0] < 1, atol=1e-12)


@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize(("dim", "copies"), [(2, 2), (3, 10)])
def test_a_tip_stays_joined(dim, copies, simplex):
    box = sf.box_mesh(4, (4,) * dim, simplex=simplex)
    cut = box.with_boundaries(pile=lambda p: (p[:, 0] == 2) & (p[:, 1] > 2)).cut("pile")
    added = cut.points[len(box.points) :]
    assert len(added) == copies and (added[:, 0] == 2).all() and (added[:, 1] > 2).all()
    assert len(cut.refined().boundaries["pile"]) == 2 ** (dim - 1) * len(cut.boundaries["pile"])


def test_walls_that_cross_or_overlap_keep_their_faces():
    box = sf.box_mesh(4, (4, 4)).with_boundaries(
        a=lambda p: p[:, 0] == 2, b=lambda p: p[:, 1] == 2, half=lambda p: (p[:, 0] == 2) & (p[:, 1] < 2)
    )
    cut = box.cut("a").cut("b")
    assert len(cut.points) == 4 * 9
    assert {name: len(facets) for name, facets in cut.boundaries.items()} == {"a": 8, "b": 8, "half": 4}


def test_facets_that_cannot_open_are_reported():
    box = sf.box_mesh(5, (5, 5)).with_boundaries(
        short=lambda p: (p[:, 0] == 1) & (abs(p[:, 1] - 2.5) < 0.5),
        both=lambda p: ((p[:, 0] == 1) & (abs(p[:, 1] - 2.5) < 0.5)) | (p[:, 0] == 3),
    )
    with pytest.raises(sf.InputError, match=r"cannot be cut, the first at \(1, 2.5\).*refined"):
        box.cut("short")
    assert len(box.refined().cut("short").boundaries["short"]) == 4
    with pytest.warns(UserWarning, match="1 of the 6 inner facets"):
        assert len(box.cut("both").boundaries["both"]) == 10
    with pytest.raises(sf.InputError, match="no facet inside"):
        box.cut("xmin")
    with pytest.raises(sf.InputError, match="Did you mean 'short'"):
        box.cut("shrot")
