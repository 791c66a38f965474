import math
import pickle

import gstools as gs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special
from scipy.spatial.transform import Rotation
from sklearn.gaussian_process import kernels as sk

import stochfem as sf
from stochfem.kernels import check_covariance, covariance_of
from stochfem.kernels.covariance import split_nugget

FAMILIES = [
    sf.Exponential,
    sf.SeparableExponential,
    sf.SquaredExponential,
    sf.SincSquared,
    sf.Spherical,
    lambda **options: sf.Matern(nu=0.8, **options),
    lambda length, **options: sf.PowerLaw(cutoff=length, **options),
]


def cloud(count, dim, seed=0):
    return np.random.default_rng(seed).random((count, dim))


def brownian(x, y):
    return np.minimum(x[:, :1], y[:, 0])


@pytest.mark.parametrize(
    ("family", "expected"),
    list(
        zip(
            FAMILIES,
            [
                math.exp(-0.5),
                math.exp(-0.7),
                math.exp(-0.25),
                (math.sin(0.15 * math.pi) * math.sin(0.2 * math.pi) / (0.03 * math.pi**2)) ** 2,
                1 - 0.75 + 0.0625,
                2**0.2 / math.gamma(0.8) * 0.4**0.4 * special.kv(0.8, 0.4**0.5),
                1.25**-0.25,
            ],
            strict=True,
        )
    ),
)
def test_formulas(family, expected):
    kernel = family(variance=3.0, length=(10, 2))
    assert kernel([[1, 1]], [[4, 0.2], [1, 1]])[0] == pytest.approx([3 * expected, 3], rel=1e-13)


@given(st.sampled_from(FAMILIES), st.integers(1, 3), st.floats(0.02, 50), st.floats(-3, 3))
def test_kernels_are_positive_semidefinite(family, dim, length, angle):
    angles = [0.0, angle, (angle, 1.0, -0.4)][dim - 1]
    points = cloud(60, dim)
    matrix = family(length=length * np.array([1, 0.3, 2][:dim]), angles=angles)(points, points)
    assert np.array_equal(matrix, matrix.T)
    assert np.all(matrix.diagonal() == 1)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12


@pytest.mark.parametrize("nu", [0.1, 0.5, 1, 1.5, 2, 2.5, 3.3, 7, 19.5, 19.9, 20.1, 75, 400.5, 1e4])
def test_matern_is_a_gamma_mixture_of_squared_exponentials(nu):
    def mixture(r):
        def integrand(u):
            return math.exp(nu * (u - math.expm1(u)) - r**2 / 2 * math.exp(-u))

        width = 12 / math.sqrt(nu)
        low = -min(width + 40 / nu, 500)
        return integrate.quad(integrand, low, width, points=[0], epsabs=0, epsrel=1e-12, limit=200)[0]

    distances = [0, 1e-3, 0.3, 1, 3]
    expected = [mixture(r) / mixture(0) for r in distances]
    assert sf.Matern(nu=nu)([0], distances)[0] == pytest.approx(expected, rel=1e-10)
    assert sf.Matern(nu=nu)([0], [1e-100, 1e100])[0] == pytest.approx([1, 0], abs=1e-13)


def test_the_first_length_lies_along_the_angle():
    kernel = sf.Exponential(length=(900, 300), angles=np.radians(30))
    ends = [[900 * 0.75**0.5, 450], [-150, 300 * 0.75**0.5]]
    assert kernel([0, 0], ends)[0] == pytest.approx(np.exp([-1, -1]))


@pytest.mark.parametrize(("length", "angles"), [((2, 0.5), 0.7), ((2, 0.5, 0.1), (0.7, -0.4, 1.1))])
def test_rotation_and_models_agree_with_gstools(length, angles):
    dim = len(length)
    model = gs.Exponential(dim=dim, var=2, len_scale=length, angles=angles, nugget=0.3)
    points = cloud(20, dim)
    expected = model.cov_spatial((points[:, None] - points).reshape(-1, dim).T).reshape(20, 20)
    assert sf.Exponential(2, length, angles)(points, points) == pytest.approx(expected)
    kernel = covariance_of(model, dim)
    model.len_scale = 99.0
    assert kernel.matrix(points, points) == pytest.approx(expected + 0.3 * np.eye(20))
    assert split_nugget(kernel)[1] == 0.3


@pytest.mark.parametrize(
    ("model", "ours"),
    [
        (gs.Gaussian(len_scale=0.4), sf.SquaredExponential(length=0.8 / np.sqrt(np.pi))),
        (gs.Matern(len_scale=0.4, nu=1.5), sf.Matern(nu=1.5, length=0.4 * np.sqrt(2))),
        (gs.Spherical(len_scale=0.4), sf.Spherical(length=0.4)),
        (gs.Rational(len_scale=0.4, alpha=1.5), sf.PowerLaw(beta=3, cutoff=0.4 * np.sqrt(1.5))),
    ],
)
def test_documented_conversions_from_gstools(model, ours):
    points = cloud(15, 2)
    assert covariance_of(model, 2).matrix(points, points) == pytest.approx(ours(points, points))


def test_map_coordinates_lose_nothing():
    points = np.round(cloud(30, 2) * 1024) / 1024
    kernel, far = sf.Exponential(length=(0.3, 0.01), angles=0.5), points + np.array([5e5, 7e6])
    assert np.array_equal(kernel(far, far), kernel(points, points))


def test_algebra():
    a, b, x = sf.Exponential(2, 0.3), sf.Spherical(length=(1, 2)), cloud(9, 2)
    kernel = np.float64(3) * (a + sf.Nugget(0.5)) * b + brownian
    assert kernel(x, x) == pytest.approx(3 * (a(x, x) + 0.5 * np.eye(9)) * b(x, x) + brownian(x, x))
    assert sum([a, b])(x, x) == pytest.approx(a(x, x) + b(x, x))
    assert repr(kernel) == (
        "3 * (Exponential(variance=2, length=0.3) + Nugget(variance=0.5))"
        " * Spherical(variance=1, length=(1, 2)) + brownian"
    )
    terms, nugget = split_nugget(covariance_of(kernel))
    continuous = sum(term.matrix(x, x) for term in terms)
    assert nugget == pytest.approx(1.5)
    assert continuous == pytest.approx(kernel(x, x) - 1.5 * np.eye(9))
    assert covariance_of(kernel).continuous().matrix(x, x) == pytest.approx(continuous)
    assert split_nugget(covariance_of(a * sf.Nugget(2))) == ([], 4)


@pytest.mark.parametrize(
    "kernel",
    [sf.Matern(length=(1, 2), angles=1) + sf.Nugget(0.1), 2 * sf.SincSquared() * brownian, gs.Stable(dim=2)],
)
def test_diagonals_and_blocks_are_parts_of_the_matrix(kernel):
    kernel, x = covariance_of(kernel, 2), cloud(150, 2)
    assert kernel.diagonal(x) == pytest.approx(kernel.matrix(x, x).diagonal())
    sets = x.reshape(30, 5, 2)
    assert kernel.blocks(sets) == pytest.approx(np.array([kernel.matrix(each, each) for each in sets]))


def test_kernels_pickle_and_are_immutable():
    kernel, x = sf.Matern(nu=2.5, length=[1, 2]), cloud(4, 2)
    assert np.array_equal(pickle.loads(pickle.dumps(kernel + kernel))(x, x), 2 * kernel(x, x))
    assert kernel(x[:0], x).shape == (0, 4)
    with pytest.raises(AttributeError, match="immutable"):
        kernel.length = 3


def test_degrees_are_noticed():
    with pytest.warns(UserWarning, match="radians"):
        sf.Exponential(length=(2, 1), angles=30)


def checked(function):
    check_covariance(covariance_of(function), cloud(500, 1))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: sf.Exponential(length=-1), "length must be positive, got -1"),
        (lambda: sf.Exponential(length=(1, 0)), r"length must be positive, got \(1, 0\)"),
        (lambda: sf.Exponential(length=np.nan), "length must be finite"),
        (lambda: sf.Exponential(length=[1] * 4), "up to three"),
        (lambda: sf.Exponential(variance=-2), "variance must be"),
        (lambda: sf.Exponential(length=(1, 2), angles=(1, 1)), "2D has 1"),
        (lambda: sf.Matern(nu=0), "nu must be positive"),
        (lambda: sf.PowerLaw(cutoff=0), "cutoff must be positive"),
        (lambda: -1 * sf.Exponential(), "factor must be positive"),
        (lambda: sf.Exponential() + 1, "got 1"),
        (lambda: sf.Exponential(length=(1, 2)) + sf.Spherical(length=(1, 2, 3)), "different dimensions"),
        (lambda: sf.Exponential(length=(1, 2))(cloud(2, 3), cloud(2, 3)), "for 2D, but the points are 3D"),
        (lambda: sf.Exponential()(cloud(2, 3), cloud(2, 2)), "y must have shape"),
        (lambda: covariance_of(sf.Exponential), "is the class"),
        (lambda: covariance_of(gs.Exponential(dim=2), 3), "dim=3"),
        (lambda: covariance_of(gs.Exponential(latlon=True), 2), "geographic"),
        (lambda: checked(lambda r: r), "failed"),
        (lambda: checked(lambda x, y: brownian(y, x)), "returned shape"),
        (lambda: checked(lambda x, y: np.where(x == y.T, np.inf, 1)), "must be finite"),
        (lambda: checked(lambda x, y: np.exp(x - y.T)), "not symmetric"),
        (lambda: checked(lambda x, y: abs(x - y.T) < 0.2), "not positive semidefinite"),
    ],
)
def test_bad_input(action, message):
    with pytest.raises(sf.InputError, match=message):
        action()


@pytest.mark.parametrize("model", [gs.Nugget(dim=2, nugget=0.5), gs.Exponential(dim=2, var=0, nugget=0.5)])
def test_a_gstools_nugget_is_white_noise(model):
    field = sf.LU(sf.box_mesh((1, 1), (2, 2)), model)
    assert field.covariance(range(4)) == pytest.approx(0.5 * np.eye(4))


def test_a_gstools_sum_keeps_every_term():
    model = gs.Exponential(dim=2, len_scale=0.3) + gs.Gaussian(dim=2, var=2) + gs.Nugget(dim=2, nugget=0.5)
    points = cloud(6, 2)
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    expected = np.exp(-distances / 0.3) + 2 * np.exp(-np.pi / 4 * distances**2) + 0.5 * np.eye(6)
    assert covariance_of(model).matrix(points, points) == pytest.approx(expected)


@pytest.mark.parametrize(
    "kernel",
    [
        sk.WhiteKernel(0.3),
        2 * sk.RBF(0.5) + sk.WhiteKernel(0.3),
        sk.DotProduct() * (sk.WhiteKernel(0.1) + sk.Matern()),
    ],
)
@pytest.mark.parametrize("neighbors", [None, 11])
def test_a_scikit_learn_kernel_keeps_its_white_term(kernel, neighbors):
    mesh = sf.box_mesh((1, 1), (4, 3))
    field = sf.LU(mesh, kernel, neighbors=neighbors)
    assert field.covariance(range(12)) == pytest.approx(kernel(mesh.centroids), abs=1e-8)


def test_a_white_term_that_cannot_be_taken_out_is_refused():
    with pytest.raises(sf.InputError, match="WhiteKernel"):
        covariance_of((sk.RBF() + sk.WhiteKernel()) ** 2)


def test_the_documented_angles_for_azimuth_and_dip():
    azimuth, dip = np.radians([120, 25])
    angles = Rotation.from_euler("ZY", [90 - 120, 25], degrees=True).as_euler("zyx")
    down_dip = np.array([np.sin(azimuth) * np.cos(dip), np.cos(azimuth) * np.cos(dip), -np.sin(dip)])
    strike = np.array([np.cos(azimuth), -np.sin(azimuth), 0])
    ends = [900 * down_dip, 300 * strike, 5 * np.cross(down_dip, strike)]
    assert sf.Exponential(length=(900, 300, 5), angles=angles)([[0, 0, 0]], ends)[0] == pytest.approx(
        np.exp(-1)
    )
