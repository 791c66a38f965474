import pickle

import numpy as np
import pytest
from scipy import special, stats

import stochfem as sf

MESH = sf.box_mesh(100.0, 50)


def moduli(s):
    """The eigenvalues for a dilatation and for a shear."""
    return s[..., 0, :3].sum(axis=-1), s[..., 3, 3]


@pytest.fixture(scope="module")
def white():
    return sf.LU(MESH, sf.Nugget())


def test_multiplier_of_the_paper(white):
    assert round(sf.IsotropicElasticity(white).multiplier, 7) == 5.0977706


@pytest.mark.parametrize(("log_det", "count"), [(-0.2, 2000), (-1e-6, 200), (-4.0, 200)])
def test_gamma_marginals_and_both_constraints(white, log_det, count):
    field = sf.IsotropicElasticity(white, log_det=log_det)
    s = field.sample(count, seed=1).reshape(-1, 6, 6)
    for modulus, shape in zip(moduli(s), np.array([1, 5]) * field.multiplier, strict=True):
        assert stats.kstest(modulus, stats.gamma(shape, scale=1 / shape).cdf).pvalue > 1e-3
    assert np.all(np.abs(s.mean(axis=0) - np.eye(6)) <= 4 * s.std(axis=0) / np.sqrt(len(s)))
    # ln det S - tr(S - I) has the same mean as ln det S, and much less scatter.
    logs = np.linalg.slogdet(s)[1] - np.trace(s, axis1=1, axis2=2) + 6
    assert logs.mean() == pytest.approx(log_det, abs=4 * logs.std() / np.sqrt(len(s)))


def test_tensors_are_isotropic(white):
    s = sf.IsotropicElasticity(white).sample(1, seed=2)[0, 0]
    bulk, shear = moduli(s)
    strain = np.array([1.0, -3.0, 2.0, 0.5, 4.0, -1.0])
    assert s @ [1, 1, 1, 0, 0, 0] == pytest.approx(bulk * np.array([1, 1, 1, 0, 0, 0]))
    assert s @ strain == pytest.approx(shear * strain)


def test_convergence_measure_tends_to_the_second_moment():
    diffusion = sf.IsotropicElasticity(sf.LU(sf.box_mesh(1.0, 2), sf.Exponential())).diffusion
    measure = diffusion.convergence(40_000, seed=3)
    assert measure.shape == (40_000,)
    # |A|^2 scatters by 0.39, and decorrelates in about 20 steps.
    assert measure[-1] == pytest.approx(0.267312, abs=4 * 0.39 / np.sqrt(2000))
    with pytest.raises(sf.InputError, match="between 0 and 1"):
        diffusion.convergence(10, cell=2)


@pytest.mark.parametrize("kernel", [sf.SincSquared(length=20.0), sf.Exponential(length=20.0)])
def test_correlation_lengths_stay_within_a_tenth_of_the_germs(kernel):
    germ = sf.LU(MESH, kernel)
    a = sf.IsotropicElasticity(germ).diffusion.sample(2500, seed=4)

    def length(correlation):
        return np.trapezoid([correlation.diagonal(lag).mean() for lag in range(21)], dx=2.0)

    for component in range(2):
        ratio = length(np.corrcoef(a[..., component].T)) / length(germ.covariance(range(50)))
        assert ratio == pytest.approx(1, abs=0.1)


def test_log_det_by_cell_and_pickling(white):
    field = sf.IsotropicElasticity(white, log_det=lambda x: -0.1 - x[:, 0] / 100)
    k = field.multiplier
    reached = special.digamma(k) - np.log(k) + 5 * (special.digamma(5 * k) - np.log(5 * k))
    assert reached == pytest.approx(-0.1 - MESH.centroids[:, 0] / 100, rel=1e-12)
    s = field.sample(400, seed=5)
    scaled = (moduli(s)[1] - 1) ** 2 * 5 * k
    assert [scaled[:, :10].mean(), scaled[:, -10:].mean()] == pytest.approx([1, 1], abs=0.1)
    assert np.array_equal(pickle.loads(pickle.dumps(field)).sample(2, seed=5, start=9), s[9:11])
    assert "by cell" in repr(field)


@pytest.mark.parametrize("log_det", [0.0, 0.2, -1000.0, np.nan])
def test_bad_log_det(white, log_det):
    with pytest.raises(sf.InputError, match="log_det must be"):
        sf.IsotropicElasticity(white, log_det=log_det)
