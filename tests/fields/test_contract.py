"""What every provider promises, checked on each."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from scipy import linalg

import stochfem as sf
from stochfem.fields.derivatives import why_no_pullback

MESH = sf.box_mesh((120.0, 70.0), (9, 5), origin=(5e5, 7e6)).with_regions(
    west=lambda x: x[:, 0] < 500_040, east=lambda x: x[:, 0] >= 500_040
)
CELLS = len(MESH.cells)
KERNEL = sf.Exponential(variance=2.0, length=(50, 20), angles=0.4)
TENSOR = np.array([[3.0, 1.0], [1.0, 2.0]])
COARSE = sf.box_mesh((120.0, 70.0), (3, 2), origin=(5e5, 7e6))  # Its rows halve some fine cells.
WELLS = MESH.centroids[[3, 17, 40]]


def trend(points):
    return (points[:, 0] - 5e5) / 60


class Plane(sf.RandomField):
    """A user's provider."""

    def __init__(self):
        self.mesh, self.dimension = MESH, 2

    def realize(self, xi):
        return xi[:, :1] + xi[:, 1:] * trend(MESH.centroids)

    def pullback(self, xi, weights):
        return np.column_stack([weights.sum(axis=1), weights @ trend(MESH.centroids)])


def conditioned(build):
    return lambda: build().condition(WELLS, [1.0, -0.5, 2.0], noise=[0.0, 0.3, 0.0])


def lu():
    return sf.LU(MESH, KERNEL, mean=trend)


def germ():
    return sf.LU(MESH, KERNEL)


PRIORS = {
    "dense LU": lu,
    "sparse LU": lambda: sf.LU(MESH, KERNEL, mean=1.0, neighbors=14),
    "sparse LU of a sum": lambda: sf.LU(MESH, KERNEL + sf.Matern(length=30) + sf.Nugget(0.2), neighbors=25),
    "LU of a lambda": lambda: sf.LU(MESH, lambda x, y: np.outer(trend(x), trend(y)) + KERNEL(x, y)),
    "Labtran": lambda: sf.Labtran(MESH, beta=0.5, variance=2.0, mean=trend),
    "Circulant": lambda: sf.Circulant(MESH, KERNEL, mean=np.arange(CELLS) / CELLS),
    "Galerkin KL": lambda: sf.KarhunenLoeve(MESH, KERNEL, terms=8, mean=trend),
    "analytic KL": lambda: sf.KarhunenLoeve(
        MESH, sf.SeparableExponential(length=50), terms=8, method="analytic"
    ),
}
GAUSSIAN = PRIORS | {f"conditioned {name}": conditioned(build) for name, build in PRIORS.items()}
OTHERS = {
    "user": (Plane, ()),
    "LogNormal": (lambda: sf.LogNormal(lu(), median=1e-18), ()),
    "LogNormal of a user's": (lambda: sf.LogNormal(Plane(), strength=trend), ()),
    "LogNormal tensor": (lambda: sf.LogNormal(lu(), anisotropy=(3, 1)).condition(WELLS, [1, 2, 3]), (2, 2)),
    "Zoned": (lambda: sf.Zoned(MESH, {"west": lu(), "east": Plane()}), ()),
    "MaxEntTensor": (lambda: sf.MaxEntTensor(germ(), mean=np.diag([2.0, 1.0]), alpha=20), (2, 2)),
    "MaxEntTensor with tau": (
        lambda: sf.MaxEntTensor(
            [lu(), germ(), germ()], mean=TENSOR, alpha=2, tau={"west": (3, 0), "east": (1, 9)}
        ),
        (2, 2),
    ),
    "LogNormal by region": (
        lambda: sf.LogNormal(
            lu(), median=np.exp(trend(MESH.centroids)), anisotropy={"west": TENSOR, "east": 2}
        ),
        (2, 2),
    ),
    "LogNormal of uneven strength": (lambda: sf.LogNormal(lu(), strength={"west": 0, "east": 1.5}), ()),
    "Zoned of numbers and tensors": (
        lambda: sf.Zoned(MESH, {"west": sf.LogNormal(lu()), "east": built("MaxEntTensor")}),
        (2, 2),
    ),
    "MaxEntDiffusion": (lambda: sf.MaxEntDiffusion(germ(), gradient=np.positive, size=2), (2,)),
    "IsotropicElasticity": (lambda: sf.IsotropicElasticity(germ()), (6, 6)),
    "Zoned without dimension": (
        lambda: sf.Zoned(MESH, {"west": sf.IsotropicElasticity(germ()), "east": 2.0}),
        (6, 6),
    ),
}
ALL = {name: (build, ()) for name, build in GAUSSIAN.items()} | OTHERS

every = pytest.mark.parametrize("name", ALL)
every_gaussian = pytest.mark.parametrize("name", GAUSSIAN)


@cache
def built(name):
    return ALL[name][0]()


@every
def test_shapes(name):
    field, shape = built(name), (CELLS, *ALL[name][1])
    assert field.mesh is MESH
    assert field.sample(0).shape == (0, *shape)
    values = field.sample(3)
    assert values.shape == (3, *shape)
    assert values.dtype == np.float64
    assert np.isfinite(values).all()
    if field.dimension is not None:
        assert field.realize(np.zeros((2, field.dimension))).shape == (2, *shape)


@every
def test_a_realisation_depends_on_its_seed_and_number_alone(name):
    field = built(name)
    whole = field.sample(19, seed=7, start=55)
    np.testing.assert_array_equal(field.sample(1, seed=7, start=64), whole[9:10])
    np.testing.assert_array_equal(field.sample(9, seed=7, start=58), whole[3:12])
    assert not np.array_equal(whole[0], whole[1])
    assert not np.array_equal(field.sample(1, seed=8, start=55)[0], whole[0])
    assert not np.array_equal(field.sample(1), field.sample(1))


@every
def test_pickled_and_rebuilt_fields_draw_the_same(name):
    expected = built(name).sample(2, seed=1)
    for twin in (pickle.loads(pickle.dumps(built(name))), ALL[name][0]()):
        np.testing.assert_array_equal(twin.sample(2, seed=1), expected)


@every
def test_threads_share_a_field(name):
    field = built(name)
    with ThreadPoolExecutor(3) as pool:
        parts = list(pool.map(lambda start: field.sample(2, seed=1, start=start), range(0, 12, 2)))
    np.testing.assert_array_equal(np.concatenate(parts), field.sample(12, seed=1))


@pytest.mark.parametrize("name", [name for name in ALL if name != "user"])
def test_immutable_and_checked(name):
    field = built(name)
    assert " object at " not in repr(field)
    with pytest.raises(AttributeError, match="immutable"):
        field.mesh = None
    with pytest.raises(sf.InputError, match="dimension" if field.dimension is None else "shape"):
        field.realize(np.zeros((2, (field.dimension or 0) + 1)))
    with pytest.raises(sf.InputError, match="n must be"):
        field.sample(-1)


@every_gaussian
def test_stated_moments_are_exactly_those_of_the_map(name):
    field = built(name)
    inputs = np.eye(field.dimension)
    factor = field.realize(inputs) - field.mean
    np.testing.assert_array_equal(inputs, np.eye(field.dimension))
    np.testing.assert_array_equal(field.realize(0 * inputs[:1])[0], field.mean)
    np.testing.assert_allclose(field.covariance(range(CELLS)), factor.T @ factor, rtol=0, atol=1e-11)
    np.testing.assert_allclose(field.covariance([7, 3, 7]), factor.T[[7, 3, 7]] @ factor, rtol=0, atol=1e-11)
    np.testing.assert_allclose(field.variance, np.square(factor).sum(axis=0), rtol=0, atol=1e-11)
    assert not field.mean.flags.writeable
    assert not field.variance.flags.writeable


@every_gaussian
def test_sample_moments(name):
    field, count = built(name), 4000
    deviations = field.sample(count, seed=3) - field.mean
    covariance = field.covariance(range(CELLS))
    # Five standard errors: the chance that one of a thousand entries exceeds them is 0.0006.
    assert np.all(np.abs(deviations.mean(axis=0)) <= 5 * np.sqrt(field.variance / count))
    error = np.sqrt((np.outer(field.variance, field.variance) + covariance**2) / count)
    assert np.all(np.abs(deviations.T @ deviations / count - covariance) <= 5 * error)


@pytest.mark.parametrize("name", PRIORS)
def test_exact_data_are_honoured_and_noisy_data_add_inputs(name):
    field = built(f"conditioned {name}")
    assert field.dimension == built(name).dimension + 1
    values = field.sample(5, seed=1)
    np.testing.assert_allclose(values[:, [3, 40]], [[1.0, 2.0]] * 5, rtol=0, atol=1e-8)
    assert 0 < field.variance[17] < 0.3


@pytest.mark.parametrize("name", PRIORS)
def test_conditioning_in_steps_equals_conditioning_at_once(name):
    once = built(f"conditioned {name}")
    twice = built(name).condition(WELLS[:2], [1.0, -0.5], noise=[0, 0.3]).condition(WELLS[2], 2.0)
    np.testing.assert_allclose(twice.sample(3, seed=1), once.sample(3, seed=1), rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("cells", "message"),
    [([CELLS], "between 0 and 44"), ([-1], "got -1"), ([0.5], "locate"), ([[1]], "list of cell numbers")],
)
def test_covariance_refuses_what_is_no_cell(cells, message):
    with pytest.raises(sf.InputError, match=message):
        built("dense LU").covariance(cells)


def assert_pullback_is_the_gradient(field):
    random = np.random.default_rng(1)
    xi, direction = random.standard_normal((2, 3, field.dimension))
    weights = random.standard_normal(field.realize(xi).shape)
    step = 1e-5
    change = (field.realize(xi + step * direction) - field.realize(xi - step * direction)) / (2 * step)
    terms = (weights * change).reshape(3, -1)
    gradient = field.pullback(xi, weights)
    error = np.sum(gradient * direction, axis=1) - terms.sum(axis=1)
    assert np.all(np.abs(error) <= 1e-7 * np.abs(terms).sum(axis=1))
    np.testing.assert_allclose(field.pullback(xi[1:2], weights[1:2]), gradient[1:2], rtol=1e-12)


@every
def test_pullback_is_the_gradient_on_the_own_and_on_a_coarse_mesh(name):
    field = built(name)
    for each in (field, field.averaged(COARSE)):
        assert (why_no_pullback(each) is None) == (field.dimension is not None)
    if field.dimension is not None:
        assert_pullback_is_the_gradient(field)
        assert_pullback_is_the_gradient(field.averaged(COARSE))


def test_pullback_of_data_too_many_to_store(monkeypatch):
    monkeypatch.setattr("stochfem.fields.gaussian.kriging._NUMBERS_KEPT", 0)
    assert_pullback_is_the_gradient(GAUSSIAN["conditioned sparse LU"]())


@pytest.mark.parametrize("name", [name for name in ALL if name not in ("analytic KL", "Galerkin KL")])
def test_averaged_holds_the_means_of_the_same_realisations(name):
    values = built(name).sample(2, seed=4, start=3)
    geometric = name.startswith(("LogNormal", "MaxEntTensor", "Isotropic", "Zoned "))
    log, exp = (np.log, np.exp) if values.ndim == 2 else (linalg.logm, linalg.expm)
    if geometric:
        values = np.array([[log(value) for value in row] for row in values])
    # Each coarse cell has three columns of cells, in two whole rows and half of the middle one.
    rows = np.array([[2, 2, 1, 0, 0], [0, 0, 1, 2, 2]]) / 5
    expected = np.einsum("cf,nf...->nc...", np.kron(rows, np.kron(np.eye(3), np.ones(3) / 3)), values)
    if geometric:
        expected = np.array([[exp(value) for value in row] for row in expected])
    coarse = pickle.loads(pickle.dumps(built(name).averaged(COARSE)))
    assert coarse.dimension == built(name).dimension
    assert " object at " not in repr(coarse)
    assert coarse.sample(0).shape == (0, *expected.shape[1:])
    np.testing.assert_allclose(
        coarse.sample(2, seed=4, start=3), expected, atol=1e-8 * np.abs(expected).max()
    )


@every_gaussian
def test_an_averaged_gaussian_field_has_moments_and_takes_data(name):
    field = built(name).averaged(COARSE)
    factor = field.realize(np.eye(field.dimension)) - field.mean
    np.testing.assert_allclose(field.covariance(range(6)), factor.T @ factor, rtol=0, atol=1e-11)
    np.testing.assert_allclose(field.variance, np.square(factor).sum(axis=0), rtol=0, atol=1e-11)
    np.testing.assert_allclose(field.condition(COARSE.centroids[4], field.mean[4] + 1).variance[4], 0)


def test_pullback_refuses_wrong_weights_and_parts_without_one():
    with pytest.raises(sf.InputError, match=r"shape of the realisations, \(1, 45\)"):
        lu().pullback(np.zeros((1, CELLS)), np.ones(CELLS))

    class Plain(Plane):
        pullback = None

    class Squared(sf.LogNormal):
        def realize(self, xi):
            return super().realize(xi) ** 2

    zoned = sf.Zoned(MESH, {"west": sf.LogNormal(Plain()), "east": 1.0})
    with pytest.raises(sf.InputError, match="in the zone 'west', Plain has no method pullback"):
        zoned.pullback(np.zeros((1, 2)), np.ones((1, CELLS)))
    assert why_no_pullback(Squared(lu()))
