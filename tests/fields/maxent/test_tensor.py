import itertools
import pickle

import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.transform import Rotation

import stochfem as sf
from stochfem.fields.gaussian.factor import CovarianceFactor

PAPER_MEAN = np.diag([1.05, 0.95])
ROTATION = Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix()
ROTATED_MEAN = 1e-15 * ROTATION @ np.diag([9.0, 3.0, 0.5]) @ ROTATION.T


def white(cells, mesh=None):
    """A germ whose inputs are its values."""
    return White(mesh or sf.box_mesh((1.0, 1.0), (cells, 1)))


class White(sf.GaussianField):
    def __init__(self, mesh):
        super().__init__(mesh, 0.0)
        self._set_factor(Identity(len(mesh.cells)))


class Identity(CovarianceFactor):
    def __init__(self, cells):
        self.inputs = self.cells = cells

    def times(self, xi):
        return xi.copy()

    transposed = times

    def variance(self):
        return np.ones(self.cells)


def draw(count, seed=0, **parameters):
    """A field of independent cells, and ``count`` of its tensors."""
    field = sf.MaxEntTensor(white(1000), **parameters)
    samples = field.sample(count // 1000, seed=seed)
    return field, samples.reshape(count, *samples.shape[2:])


def assert_mean(samples, expected, errors=4.5):
    error = samples.std(axis=0) / np.sqrt(len(samples))
    assert np.all(np.abs(samples.mean(axis=0) - expected) <= errors * error)


@pytest.fixture(scope="module")
def germ():
    mesh = sf.box_mesh((4.0, 2.0), (6, 3)).with_regions(
        left=lambda x: x[:, 0] < 2, right=lambda x: x[:, 0] > 2
    )
    return sf.KarhunenLoeve(mesh, sf.Exponential(variance=7.0, length=1.5), terms=3, mean=5.0)


@pytest.mark.parametrize(
    ("alpha", "tau", "mu", "delta_g", "delta_k", "variations"),
    [
        (20, (100, 100), ("-180.4101", "-180.4101"), 0.17012, 0.170, None),
        (50, (100, 100), ("-150.2999", "-150.2999"), 0.11790, 0.118, None),
        (80, (100, 100), ("-120.2138", "-120.2138"), 0.09889, 0.099, None),
        (80, (1e4, 1), ("-19920.496", "78.4758"), 0.11088, 0.108, (0.048, 0.093)),
        (80, (1, 1e4), ("78.4758", "-19920.496"), 0.11088, 0.113, (0.089, 0.054)),
    ],
)
def test_parameter_study_of_the_paper(alpha, tau, mu, delta_g, delta_k, variations):
    field, k = draw(200_000, mean=PAPER_MEAN, alpha=alpha, tau=tau)
    for found, digits in zip(field.mu, mu, strict=True):
        assert round(found, len(digits.split(".")[1])) == float(digits)
    assert round(field.dispersion, 5) == delta_g
    # Half a unit of the last digit given, and three sampling errors.
    spread = np.sqrt(np.mean((k - PAPER_MEAN) ** 2) / np.mean(PAPER_MEAN**2))
    assert spread == pytest.approx(delta_k, abs=0.0005 + 3 * delta_k / np.sqrt(2 * len(k)))
    if variations:
        principal = np.linalg.eigvalsh(k)[:, ::-1]
        assert principal.std(axis=0) / principal.mean(axis=0) == pytest.approx(variations, abs=0.001)


@pytest.mark.parametrize("row", [0, 1, 2])
def test_rows_follow_equation_18(row):
    """Moments of a row against a product Gauss rule on the density as printed."""
    alpha, tau, dim = 1.5, (0.5, 6.0, 2.0), 3
    field, k = draw(200_000, mean=np.eye(3), alpha=alpha, tau=tau)
    sampled = np.linalg.cholesky(k)[:, row, : row + 1]
    nodes, weights = special.roots_legendre(70)
    h = np.stack(np.meshgrid(*[2.8 * nodes] * row, 1.4 * (nodes + 1), indexing="ij"), axis=-1)
    squared = (h**2).sum(axis=-1)
    density = h[..., -1] ** (dim - 2 - row + 2 * alpha) * np.exp(
        -(field.mu[row] + tau[row] * squared) * squared
    )
    density *= np.prod(np.meshgrid(*[weights] * (row + 1), indexing="ij"), axis=0)
    exact, sampled = (np.concatenate([a, a**2], axis=-1) for a in (h, sampled))
    for i, j in itertools.combinations_with_replacement(range(2 * row + 2), 2):
        assert_mean(sampled[:, i], np.average(exact[..., i], weights=density))
        assert_mean(sampled[:, i] * sampled[:, j], np.average(exact[..., i] * exact[..., j], weights=density))


@pytest.mark.parametrize("mean", [np.array([[2.0, 0.7], [0.7, 1.0]]), 1e15 * ROTATED_MEAN])
@pytest.mark.parametrize("alpha", [0.75, 12.0])
def test_no_tau_is_the_wishart_law(mean, alpha):
    _, k = draw(40_000, mean=mean, alpha=alpha)
    freedom = len(mean) - 1 + 2 * alpha
    reference = stats.wishart(freedom, mean / freedom).rvs(10_000, random_state=1)
    for statistic in (np.linalg.det, lambda a: a[:, 0, 1], lambda a: np.linalg.eigvalsh(a)[:, -1]):
        assert stats.ks_2samp(statistic(k), statistic(reference)).pvalue > 1e-3
    assert_mean((k - mean) ** 2, (mean**2 + np.outer(mean.diagonal(), mean.diagonal())) / freedom)


@pytest.mark.parametrize("tau", [0.0, 1e-12])
@pytest.mark.parametrize("alpha", [0.5, 7.0, 1e4])
def test_map_is_bartletts_out_to_eight_deviations(alpha, tau):
    u = np.random.default_rng(0).uniform(-8, 8, (3000, 3))
    k = sf.MaxEntTensor(white(1), mean=np.eye(2), alpha=alpha, tau=tau).realize(u)[:, 0]
    h = np.zeros((len(u), 2, 2))
    h[:, 1, 0] = u[:, 1]
    for row, germ in enumerate(u[:, ::2].T):
        law, tail = stats.chi2(1 - row + 2 * alpha), special.ndtr(-abs(germ))
        h[:, row, row] = np.sqrt(np.where(germ < 0, law.ppf(tail), law.isf(tail)))
    expected = h @ h.swapaxes(1, 2) / (1 + 2 * alpha)
    floor = 2e-14 * np.trace(expected, axis1=1, axis2=2)[:, None, None]
    assert np.all(np.abs(k - expected) <= 1e-7 * np.abs(expected) + floor)


@pytest.mark.parametrize("mean", [PAPER_MEAN, ROTATED_MEAN], ids=["2d", "3d"])
@pytest.mark.parametrize("alpha", [0.01, 0.5, 3.0, 1e4])
@pytest.mark.parametrize("tau", [0.0, 1.0, 30.0, 1e6])
def test_extreme_germs_give_positive_definite_tensors(mean, alpha, tau):
    field = sf.MaxEntTensor(white(1), mean=mean, alpha=alpha, tau=tau)
    corners = np.array(list(itertools.product([-8.0, -1.0, 0.0, 8.0], repeat=field.dimension)))
    k = field.realize(np.vstack([corners, 10 * corners]))
    assert np.array_equal(k, k.swapaxes(-1, -2))
    assert np.linalg.eigvalsh(k).min() > 0
    assert np.isfinite(np.linalg.cholesky(k)).all()


def test_rotated_tiny_mean_and_the_axis_of_each_tau():
    field, k = draw(100_000, mean=ROTATED_MEAN, alpha=2.0, tau=(0.0, 5000.0, 50.0))
    assert_mean(k, ROTATED_MEAN)
    scales = np.sqrt(1e-15 * np.array([9.0, 3.0, 0.5]))
    g = ROTATION.T @ k @ ROTATION / np.outer(scales, scales)
    # Integration by parts gives E g^2 = (s - mu) / (2 tau), with s = 3.
    variances = [1 / 3, *((3 - field.mu[1:]) / (2 * field.tau[1:]) - 1)]
    assert_mean((np.einsum("nii->ni", g) - 1) ** 2, variances)
    assert_mean(((g - np.eye(3)) ** 2).sum(axis=(1, 2)) / 3, field.dispersion**2)


@pytest.mark.parametrize(
    ("diagonal", "calm"), [((1, 1, 1), 1), ((1, 2, 1), 0), ((2, 1, 2), 2), ((1, 2, 3), 1), ((1, 3), 0)]
)
def test_repeated_eigenvalues_take_the_coordinate_axes_in_order(diagonal, calm):
    dim = len(diagonal)
    round_off = 3e-16 * (np.ones((dim, dim)) - np.eye(dim))
    _, k = draw(2000, mean=np.diag(diagonal) + round_off, alpha=2.0, tau=(0, 1e6, 0)[:dim])
    assert np.flatnonzero(np.einsum("nii->ni", k).std(axis=0) < 0.01).tolist() == [calm]


def test_truncated_germ_with_its_own_mean_and_variance_is_standardised(germ):
    field = sf.MaxEntTensor(germ, mean=PAPER_MEAN, alpha=3.0)
    assert field.dimension == 9
    k = field.sample(20_000, seed=2)
    assert_mean(k, PAPER_MEAN)
    assert_mean((k[..., 0, 0] / 1.05 - 1) ** 2, 1 / 3.5)


def test_each_entry_can_have_its_own_germ(germ):
    field = sf.MaxEntTensor([germ, white(0, germ.mesh), germ], mean=1.0, alpha=1e4)
    assert field.dimension == 3 + 18 + 3
    k = field.sample(4000, seed=3)
    rows = germ.covariance([0, 1])
    expected = rows[0, 1] / np.sqrt(rows[0, 0] * rows[1, 1])
    assert np.corrcoef(k[:, :2, 0, 0].T)[0, 1] == pytest.approx(expected, abs=0.01)
    assert np.corrcoef(k[:, :2, 0, 1].T)[0, 1] == pytest.approx(0, abs=0.06)


def test_parameters_by_region(germ):
    zones = {
        "left": {"mean": 2.0, "alpha": 3.0, "tau": 0.0},
        "right": {"mean": [[3.0, 1.0], [1.0, 1.0]], "alpha": 40.0, "tau": (100.0, 2.0)},
    }
    field = sf.MaxEntTensor(germ, **{key: {z: zones[z][key] for z in zones} for key in zones["left"]})
    for name, parameters in zones.items():
        cells, uniform = germ.mesh.regions[name], sf.MaxEntTensor(germ, **parameters)
        assert field.sample(5, seed=1)[:, cells] == pytest.approx(
            uniform.sample(5, seed=1)[:, cells], rel=1e-7
        )
        assert np.allclose(field.mu[cells], uniform.mu, rtol=1e-12, atol=0)
        assert field.dispersion[cells] == pytest.approx(uniform.dispersion)


@pytest.mark.parametrize("varying", ["alpha", "tau", "both"])
def test_thousands_of_distinct_parameters_match_single_ones(varying):
    rng, cells = np.random.default_rng(4), 3000
    alpha = np.full(cells, 2.0) if varying == "tau" else np.exp(rng.uniform(-0.7, 2, cells))
    tau = np.full((cells, 2), 4.0) if varying == "alpha" else np.expm1(rng.uniform(0, 4, (cells, 2)))
    field = sf.MaxEntTensor(white(cells), mean=PAPER_MEAN, alpha=alpha, tau=tau)
    assert field._length.values[..., 0, 0].size < 700
    u = rng.standard_normal((100, 3, cells))
    k = field.realize(u.reshape(100, -1))
    for cell in [*range(6), alpha.argmin(), alpha.argmax(), tau[:, 0].argmin(), tau[:, 1].argmax()]:
        single = sf.MaxEntTensor(white(1), mean=PAPER_MEAN, alpha=alpha[cell], tau=tau[cell])
        assert np.abs(k[:, cell] - single.realize(u[..., cell])[:, 0]).max() < 2e-4 * single.dispersion
        assert field.mu[cell] == pytest.approx(single.mu)


def test_cells_where_a_conditioned_germ_is_fixed_take_the_mean(germ):
    conditioned = germ.condition([germ.mesh.centroids[7]], [9.0])
    with pytest.warns(UserWarning, match=r"no variance in 1 cells \(the first is 7\).*equals its mean"):
        field = sf.MaxEntTensor(conditioned, mean=PAPER_MEAN, alpha=3.0)
    k = field.sample(5000, seed=1)
    assert np.all(k[:, 7] == PAPER_MEAN)
    assert_mean(np.delete(k, 7, axis=1), PAPER_MEAN)


def test_is_reproducible_immutable_and_picklable(germ):
    mean = PAPER_MEAN.copy()
    field = sf.MaxEntTensor(germ, mean=mean, alpha=lambda x: 1 + x[:, 0], tau=(3, 4))
    before = field.sample(70, seed=5)
    mean[:] = 0
    assert np.array_equal(pickle.loads(pickle.dumps(field)).sample(3, seed=5, start=65), before[65:68])
    assert field.sample(0).shape == (0, 18, 2, 2)
    assert "mean=[[1.05, 0], [0, 0.95]], alpha=by cell, tau=[3, 4]" in repr(field)
    with pytest.raises(AttributeError):
        field.alpha = 1.0
    with pytest.raises(ValueError, match="read-only"):
        field.mu[0] = 1.0


def test_collocation_and_monte_carlo_agree_through_darcy():
    mesh = sf.box_mesh((2.0, 1.0), (6, 3), simplex=True)
    germ = sf.KarhunenLoeve(mesh, sf.SincSquared(length=2.0), terms=2)
    field = sf.MaxEntTensor(germ, mean=[[2e-12, 5e-13], [5e-13, 1e-12]], alpha=20.0, tau=(5, 50))
    flow = sf.Darcy(mesh, head={"xmin": 1.0, "xmax": 0.0})
    chaos = sf.collocation(flow, field, degree=2)["outflow:xmax"]
    sampled = sf.monte_carlo(flow, field, samples=4000, seed=1)["outflow:xmax"]
    assert abs(chaos.mean - sampled.mean) < 4 * sampled.error
    assert chaos.std / sampled.std == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("mean", "alpha", "tau"),
    [
        (PAPER_MEAN, 20.0, (100.0, 30.0)),
        (np.diag([1.0, 4.0]), 2.0, (0.0, 0.0)),
        (ROTATED_MEAN, 4.0, (200.0, 0.0, 5.0)),
    ],
)
def test_fit_recovers_the_parameters(germ, mean, alpha, tau):
    field, k = draw(200_000, mean=mean, alpha=alpha, tau=tau)
    fitted = sf.MaxEntTensor.fit(germ, k)
    assert fitted.mesh is germ.mesh
    assert np.abs(fitted.mean - mean).max() < 0.005 * mean.max()
    # A variance has a relative error of about 0.4%, and its inverse is near alpha + 2 tau.
    assert fitted.alpha == pytest.approx(alpha, abs=0.016 * (alpha + 1))
    assert np.all(np.abs(fitted.tau - tau) < 0.016 * (alpha + 1 + np.array(tau)))
    assert fitted.dispersion == pytest.approx(field.dispersion, rel=0.006)


def test_fit_accepts_few_or_correlated_samples_at_the_edge_of_the_range(germ):
    field = sf.MaxEntTensor(germ, mean=np.diag([3.0, 1.0]), alpha=10.0)
    for seed in range(20):
        fields = field.sample(30, seed=seed)
        assert 3 < sf.MaxEntTensor.fit(germ, fields).alpha < 30
        assert 3 < sf.MaxEntTensor.fit(germ, fields[:, 0]).alpha < 30


def test_fit_refuses_dispersions_out_of_reach(germ):
    _, k = draw(5000, mean=np.diag([3.0, 1.0]), alpha=50.0)
    sizes = np.random.default_rng(0).lognormal(0, 0.3, (5000, 1, 1))
    with pytest.raises(sf.InputError, match=r"variation of 0\.3.*reaches only from 0 .* to 0\.14"):
        sf.MaxEntTensor.fit(germ, sizes * k)
    with pytest.raises(sf.InputError, match="reaches only"):
        sf.MaxEntTensor.fit(germ, sizes * PAPER_MEAN)
    with pytest.raises(sf.InputError, match="variation of 0"):
        sf.MaxEntTensor.fit(germ, [np.eye(2)] * 4)
    _, wild = draw(20_000, mean=np.diag([3.0, 1.0]), alpha=0.02, tau=50.0)
    with pytest.raises(sf.InputError, match="only from 0 to 1, where alpha is 0"):
        sf.MaxEntTensor.fit(germ, np.tile(sizes, (4, 1, 1)) * wild)


@pytest.mark.parametrize(
    ("tensors", "message"),
    [(np.eye(2), "shape"), ([np.eye(2)], "at least 3"), ([np.diag([1, -1])] * 3, "definite.*in tensor 0")],
)
def test_fit_refuses_bad_samples(germ, tensors, message):
    with pytest.raises(sf.InputError, match=message):
        sf.MaxEntTensor.fit(germ, tensors)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mean": [[1, 0.5], [0, 1]]}, "symmetric and positive definite"),
        ({"mean": [[1e-18, 2e-18], [2e-18, 1e-18]]}, "symmetric and positive definite"),
        ({"mean": lambda x: np.where(np.arange(len(x)) == 3, -1.0, 1.0)}, r"definite, got .* in cell 3\."),
        ({"mean": -1.0}, "positive definite"),
        ({"mean": np.eye(4)}, "2 x 2 or 3 x 3"),
        ({"mean": [[1, np.nan], [np.nan, 1]]}, "finite"),
        ({"mean": {"lift": 1.0, "right": 1.0}}, "Did you mean 'left'"),
        ({"alpha": 0}, r"alpha must be positive, got 0\."),
        ({"alpha": 1e-12}, "alpha must be at least 1e-06"),
        ({"tau": 1e20}, r"tau must be at most 1e\+14"),
        ({"tau": (1, -2)}, "tau must be zero or positive, got -2"),
        ({"tau": (1, 2, 3)}, "one for each eigenvalue"),
        ({"germ": sf.SincSquared()}, "must be a Gaussian field"),
        ({"germ": []}, "must be a Gaussian field"),
    ],
)
def test_bad_input(germ, change, message):
    with pytest.raises(sf.InputError, match=message):
        sf.MaxEntTensor(**{"germ": germ, "mean": PAPER_MEAN, "alpha": 5.0} | change)


def test_a_mean_rotated_in_single_precision(germ):
    mean = np.float32([[2.0, 0.3], [np.nextafter(np.float32(0.3), np.float32(1)), 1.0]])
    field = sf.MaxEntTensor(germ, mean=mean, alpha=5.0)
    assert np.array_equal(field.mean, field.mean.T)
    np.testing.assert_allclose(field.mean, mean, rtol=1e-7)


def test_bad_lists_of_germs(germ):
    with pytest.raises(sf.InputError, match="one field or 3, one for each entry of H, got 2"):
        sf.MaxEntTensor([germ, germ], mean=1.0, alpha=5.0)
    with pytest.raises(sf.InputError, match=r"germ\[2\] are on different meshes"):
        sf.MaxEntTensor([germ, germ, white(18)], mean=1.0, alpha=5.0)
