import numpy as np
import pytest

import stochfem as sf

MESH = sf.box_mesh((3.0, 1.0), (6, 2)).with_regions(
    sand=lambda x: x[:, 0] < 1, silt=lambda x: np.abs(x[:, 0] - 1.5) < 0.5, clay=lambda x: x[:, 0] > 2
)
SAND, SILT, CLAY = (MESH.regions[name] for name in ("sand", "silt", "clay"))
FIELD = sf.LU(MESH, sf.Exponential(length=5.0))


class WithoutDimension(sf.RandomField):
    mesh, dimension = MESH, None

    def sample(self, n, *, seed=None, start=0):
        return FIELD.sample(n, seed=seed, start=start)


def test_each_region_takes_its_own_inputs():
    field = sf.Zoned(MESH, {"sand": FIELD, "clay": 1e-8, "silt": FIELD})
    xi = np.random.default_rng(1).normal(size=(3, 24))
    values = field.realize(xi)
    np.testing.assert_array_equal(values[:, SAND], FIELD.realize(xi[:, :12])[:, SAND])
    np.testing.assert_array_equal(values[:, SILT], FIELD.realize(xi[:, 12:])[:, SILT])
    assert np.all(values[:, CLAY] == 1e-8)


@pytest.mark.parametrize("source", [FIELD, WithoutDimension()])
def test_regions_are_independent_even_with_one_field(source):
    field = sf.Zoned(MESH, {"sand": source, "silt": source, "clay": 0.0})
    assert (field.dimension is None) == (source.dimension is None)
    correlation = np.corrcoef(field.sample(4000, seed=1)[:, :3].T)
    assert correlation[0, 1] == pytest.approx(np.exp(-0.1), abs=0.015)
    assert abs(correlation[1, 2]) < 4 / np.sqrt(4000)


def test_numbers_beside_tensors_multiply_the_identity():
    tensor = [[2.0, 0.5], [0.5, 1.0]]
    field = sf.Zoned(MESH, {"sand": sf.LogNormal(FIELD), "silt": tensor, "clay": 3.0})
    values = field.sample(2, seed=1)
    scalars = np.exp(FIELD.sample(2, seed=1))[:, SAND]
    np.testing.assert_allclose(values[:, SAND], np.multiply.outer(scalars, np.eye(2)), rtol=1e-14)
    assert np.all(values[:, SILT] == tensor)
    assert np.all(values[:, CLAY] == 3 * np.eye(2))


def test_constants_alone_give_the_flow_of_layers_in_series():
    field = sf.Zoned(MESH, {"sand": 1.0, "silt": 0.5, "clay": 0.2})
    assert field.dimension == 0
    solution = sf.Darcy(MESH, head={"xmin": 1.0, "xmax": 0.0}).solve(field.sample(1)[0])
    assert solution.outflow["xmax"] == pytest.approx(1 / (1 + 2 + 5))


@pytest.mark.parametrize(
    ("zones", "message"),
    [
        ({"sand": 1, "silt": 1}, "4 of 12 cells.*regions: clay"),
        ({"snad": 1}, "Did you mean 'sand'"),
        ({"sand": sf.LU(sf.box_mesh((1, 1), (6, 2)), sf.Exponential())}, "another mesh"),
        ({"sand": np.nan}, "must be finite"),
        ({"sand": [1, 2, 3]}, "a number or a square tensor"),
        ({"sand": np.eye(2), "silt": np.eye(3), "clay": 1}, "one shape"),
        ([FIELD], "must map region names"),
    ],
)
def test_bad_zones(zones, message):
    with pytest.raises(sf.InputError, match=message):
        sf.Zoned(MESH, zones)


def test_overlapping_regions():
    mesh = MESH.with_regions(east=lambda x: x[:, 0] > 1)
    with pytest.raises(sf.InputError, match="'east' and 'clay' overlap"):
        sf.Zoned(mesh, {"sand": 1, "east": 2, "clay": 3})


def test_each_datum_conditions_its_own_zone_alone():
    mesh = sf.box_mesh(6.0, 6).with_regions(a=[0, 1], b=[2, 3], c=[4, 5])
    y = sf.LU(mesh, sf.Exponential(length=2.0))
    zoned = sf.Zoned(mesh, {"a": sf.LogNormal(y, median=3.0), "b": y, "c": 7.0})
    known = zoned.condition([2.5, 1.5], [1.0, 3 * np.e], noise=[1.0, 0.0])
    assert known.dimension == zoned.dimension + 1
    near = np.exp(-0.5)
    expected = [3 * np.exp(near), 3 * np.e, 0.5, 0.5 * near, 7, 7]
    np.testing.assert_allclose(known.realize(np.zeros((1, known.dimension)))[0], expected)
    with pytest.raises(
        sf.InputError, match=r"points\[1\] at \(5.5\) lies in the zone 'c', which is constant"
    ):
        zoned.condition([0.5, 5.5], [1.0, 7.0])
    with pytest.raises(sf.InputError, match=r"zone 'a'.*must be positive"):
        zoned.condition([0.5], [-1.0])
