import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import stochfem as sf

EAST, NORTH = 6e5, 5.8e6


def box(dim, simplex=False, width=2.0, origin=(EAST, NORTH, 100.0)):
    return sf.box_mesh([6 * width] * dim, [6] * dim, origin=origin[:dim], simplex=simplex)


def facets_on(mesh, axis, value):
    return np.flatnonzero((mesh.points[mesh.facets][..., axis] == value).all(axis=1))


@pytest.mark.parametrize("options", [{}, {"atol": 0.01}, {"rtol": 1e-3}])
@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize("offset", [0, 4], ids=["side", "inner"])
@pytest.mark.parametrize(("dim", "axis"), [(2, 0), (2, 1), (3, 0), (3, 1)])
def test_isclose_at_map_coordinates_warns_and_its_remedies_work(dim, axis, offset, simplex, options):
    mesh = box(dim, simplex)
    line = (EAST, NORTH)[axis] + offset
    with pytest.warns(UserWarning, match="'river' uses np.isclose") as said:
        kept = mesh.with_boundaries(river=lambda p: np.isclose(p[:, axis], line, **options))
    (warning,) = said
    reach = options.get("atol", 1e-8) + options.get("rtol", 1e-5) * line
    band = mesh.with_boundaries(river=lambda p: abs(p[:, axis] - line) <= reach)
    assert_array_equal(kept.boundaries["river"], band.boundaries["river"])
    atol = float(re.search(r"atol=(.*?)\)", str(warning.message))[1])
    for remedy in (
        lambda p: np.isclose(p[:, axis], line, rtol=0, atol=atol),
        lambda p: abs(p[:, axis] - line) <= atol,
    ):
        assert_array_equal(
            mesh.with_boundaries(river=remedy).boundaries["river"], facets_on(mesh, axis, line)
        )


def test_isclose_is_noticed_wherever_it_selects():
    plane = box(2)
    for select in (
        lambda: box(1).with_boundaries(a=lambda p: np.isclose(p, EAST + 4)),
        lambda: box(1).with_regions(a=lambda p: np.isclose(p[:, 0], EAST + 3)),
        lambda: plane.with_regions(a=lambda p: ~np.isclose(NORTH + 3, p[:, 1]) | (p[:, 0] < EAST + 2)),
        lambda: plane.with_regions(a=lambda p: [np.allclose(q, (EAST + 1, NORTH + 1)) for q in p]),
        lambda: box(2, True).with_boundaries(a=lambda p: np.isclose(p @ [-1, 1], NORTH - EAST)),
        lambda: sf.Mesh(plane.points, plane.cells, boundaries={"a": lambda p: np.isclose(p.T[1], NORTH)}),
        lambda: sf.box_mesh(6e-9, 6).with_boundaries(a=lambda p: np.isclose(p, 0)),
    ):
        with pytest.warns(UserWarning, match="uses np.isclose"):
            select()


@pytest.mark.parametrize("miss", [0, 0.37, 30])
def test_isclose_that_finds_the_nearest_line_is_silent(miss):
    mesh = sf.box_mesh((1200, 1200, 2), (6, 6, 2), origin=(EAST, NORTH, 0))
    named = mesh.with_boundaries(fault=lambda p: np.isclose(p[:, 1], NORTH + 400 + miss))
    assert_array_equal(named.boundaries["fault"], facets_on(mesh, 1, NORTH + 400))


def test_a_band_that_is_meant_is_silent():
    mesh = box(2, width=20)
    assert len(mesh.with_regions(a=lambda p: np.isclose(p[:, 1], NORTH, rtol=0, atol=58)).regions["a"]) == 18
    assert len(mesh.with_regions(a=lambda p: abs(p[:, 1] - NORTH) < 58).regions["a"]) == 18
    square = sf.box_mesh(1, (10, 10))
    assert len(square.with_regions(a=lambda p: np.isclose(p[:, 0], 0.5, rtol=0.4)).regions["a"]) == 40


def test_a_predicate_gets_numbers_from_its_points_and_is_asked_once_about_cells():
    seen = []
    box(2).with_regions(a=lambda p: seen.append(p[:, 0].max()) or p[:, 0] > 0)
    assert [type(x) for x in seen] == [np.float64]
