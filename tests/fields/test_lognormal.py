import numpy as np
import pytest

import stochfem as sf

MESH = sf.box_mesh((2.0, 1.0), (6, 4))
KERNEL = sf.Exponential(variance=2.0, length=0.5)
GAUSSIAN = sf.LU(MESH, KERNEL, mean=0.3)
WELLS = MESH.centroids[[2, 20]]


def test_formula():
    median = np.linspace(1e-18, 2e-18, 24)
    expected = median * np.exp(0.5 * GAUSSIAN.sample(3, seed=1))
    scalar = sf.LogNormal(GAUSSIAN, median=median, strength=0.5)
    tensor = sf.LogNormal(GAUSSIAN, median=median, strength=0.5, anisotropy=[[2, 1], [1, 3]])
    median[:] = 7.0
    np.testing.assert_allclose(scalar.sample(3, seed=1), expected, rtol=1e-14)
    np.testing.assert_allclose(
        tensor.sample(3, seed=1), np.multiply.outer(expected, [[2, 1], [1, 3]]), rtol=1e-14
    )


@pytest.mark.parametrize("gaussian", [GAUSSIAN, sf.KarhunenLoeve(MESH, KERNEL, terms=3, mean=-1.0)])
def test_from_moments(gaussian):
    count = 40_000
    values = sf.LogNormal.from_moments(gaussian, mean=2e-14, std=1e-14).sample(count, seed=1)
    np.testing.assert_allclose(values.mean(axis=0), 2e-14, rtol=0, atol=4e-14 / np.sqrt(count))
    # The kurtosis is 8.04, so the deviation has a relative standard error of 1.33 / sqrt(count).
    np.testing.assert_allclose(values.std(axis=0), 1e-14, rtol=4 * 1.33 / np.sqrt(count))


def test_from_moments_of_a_uniform_field_has_plain_parameters():
    field = sf.LogNormal.from_moments(sf.LU(MESH, sf.Exponential()), mean=2.0, std=2.0)
    assert (field.median, field.strength) == pytest.approx((np.sqrt(2), np.sqrt(np.log(2))))


def test_condition_takes_values_of_k_and_noise_of_its_logarithm():
    field = sf.LogNormal(GAUSSIAN, median=1e-15, strength=3.0)
    exact = field.condition(WELLS, [1e-18, 5e-14]).sample(3, seed=1)
    np.testing.assert_allclose(exact[:, [2, 20]], [[1e-18, 5e-14]] * 3, rtol=1e-12)
    noisy = field.condition(WELLS[0], 1e-18, noise=0.5)
    assert noisy.dimension == field.dimension + 1
    assert 9 * noisy.gaussian.variance[2] == pytest.approx(1 / (1 / 18 + 1 / 0.5))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sf.LogNormal(KERNEL), "must be a random field"),
        (lambda: sf.LogNormal(GAUSSIAN, median=0.0), "median must be positive"),
        (lambda: sf.LogNormal(GAUSSIAN, strength=-1.0), "strength must be zero or positive"),
        (lambda: sf.LogNormal(GAUSSIAN, anisotropy=np.eye(3)), "anisotropy must have shape"),
        (lambda: sf.LogNormal(GAUSSIAN, anisotropy=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: sf.LogNormal(GAUSSIAN, anisotropy=[[2, 1], [0, 2]]), "symmetric"),
        (lambda: sf.LogNormal(GAUSSIAN).condition(WELLS, [1.0, -2.0]), r"values\[1\] is -2.*logarithm"),
        (lambda: sf.LogNormal(GAUSSIAN, strength=0).condition(WELLS, [1, 2]), "strength is 0"),
        (lambda: sf.LogNormal(sf.LogNormal(GAUSSIAN)).condition(WELLS, [1, 2]), "needs a Gaussian field"),
        (lambda: sf.LogNormal(GAUSSIAN, strength=1e4).sample(1, seed=1), "range of floating point"),
        (lambda: sf.LogNormal.from_moments(GAUSSIAN, mean=-1, std=1), "mean must be positive"),
        (
            lambda: sf.LogNormal.from_moments(GAUSSIAN.condition(WELLS, [0, 0]), mean=1, std=1),
            "then condition",
        ),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(sf.InputError, match=message):
        build()


ZONES = sf.box_mesh((3.0, 1.0), (3, 1)).with_regions(west=[0], east=[1, 2])
DIAGONALS = np.array([[4.0, 1.0], [2.0, 2.0], [2.0, 2.0]])


@pytest.mark.parametrize(
    "anisotropy",
    [
        {"west": (4, 1), "east": 2},
        {"west": np.diag([4, 1]), "east": (2, 2)},
        DIAGONALS,
        DIAGONALS[:, :, None] * np.eye(2),
        lambda points: np.where(points[:, :1] < 1, [4, 1], 2),
    ],
)
def test_anisotropy_by_region_or_cell(anisotropy):
    field = sf.LogNormal(sf.LU(ZONES, sf.Nugget()), median=3, anisotropy=anisotropy)
    np.testing.assert_allclose(field.realize(np.zeros((1, 3)))[0], 3 * DIAGONALS[:, :, None] * np.eye(2))


@pytest.mark.parametrize(
    ("anisotropy", "message"),
    [
        ({"west": (4, 1)}, "east"),
        ({"west": (4, -1), "east": 1}, r"anisotropy\['west'\] must be symmetric and positive"),
        ({"west": (1, 2, 3), "east": 1}, "must be a number, or have shape"),
        (-DIAGONALS, "in cell 0"),
    ],
)
def test_bad_anisotropy_by_region_or_cell(anisotropy, message):
    with pytest.raises(sf.InputError, match=message):
        sf.LogNormal(sf.LU(ZONES, sf.Nugget()), anisotropy=anisotropy)


def test_several_inputs_are_no_gaussian_field():
    with pytest.raises(sf.InputError, match="must be one field"):
        sf.LogNormal(sf.Inputs(k=sf.LU(ZONES, sf.Nugget())))
