import pickle

import numpy as np
import pytest
from scipy import stats

import stochfem as sf


def line_germ(cells=8, length=0.5):
    return sf.LU(sf.box_mesh(1.0, cells), sf.Exponential(variance=3.0, length=length), mean=2.0)


@pytest.fixture(scope="module")
def white():
    """Independent cells."""
    return sf.LU(sf.box_mesh(1.0, 50), sf.Nugget(3.0), mean=2.0)


def assert_variance(samples, expected):
    squares = samples.ravel() ** 2
    assert abs(squares.mean() - expected) < 4 * squares.std() / np.sqrt(squares.size)


@pytest.mark.parametrize("step", [0.02, 0.05, 0.15])
def test_corrected_scheme_has_the_right_variance_at_any_step(white, step):
    """Equation 9 as printed would be 10% too high at the first step, and 25% at the second."""
    field = sf.MaxEntDiffusion(white, gradient=lambda u: 9 * u, size=1, step=step)
    assert_variance(field.sample(1000, seed=1), 1 / 9)


def test_linear_gradient_gives_the_germs_correlation_and_the_inverse_hessian():
    germ, hessian = line_germ(), np.array([[8.0, 3.0, 0.0], [3.0, 5.0, -1.0], [0.0, -1.0, 12.0]])
    field = sf.MaxEntDiffusion(germ, gradient=lambda u: (u - [1, -2, 30]) @ hessian, size=3)
    u = field.sample(4000, seed=2)
    assert u.shape == (4000, 8, 3)
    expected = np.kron(germ.covariance(range(8)) / 3, np.linalg.inv(hessian))
    deviations = np.sqrt(expected.diagonal())
    assert np.all(np.abs(u.mean(axis=0) - [1, -2, 30]).ravel() < 4 * deviations / np.sqrt(4000))
    error = np.sqrt((np.outer(deviations, deviations) ** 2 + expected**2) / 4000)
    assert np.all(np.abs(np.cov(u.reshape(4000, -1).T) - expected) < 4 * error)


@pytest.mark.parametrize(
    ("gradient", "law", "options"),
    [
        (lambda u: u, stats.norm(), {}),
        (lambda u: u / 25, stats.norm(0, 5), {}),
        (lambda u: 400 * u, stats.norm(0, 0.05), {}),
        (lambda u: 1e12 * u, stats.norm(0, 1e-6), {"damping": None}),
        (lambda u: 1e-12 * (u - 3e7), stats.norm(3e7, 1e6), {"damping": None}),
        (lambda u: 4 * u**3, stats.gennorm(4), {}),
        (lambda u: 3 * np.sign(u), stats.laplace(0, 1 / 3), {}),
        (lambda u: np.exp(u) - 0.5, stats.loggamma(0.5), {"damping": None}),
        (lambda u: 1 - 19 / u, stats.gamma(20), {"initial": 20.0, "damping": None}),
    ],
)
def test_defaults_reach_the_law_of_any_potential(white, gradient, law, options):
    u = sf.MaxEntDiffusion(white, gradient=gradient, size=1, **options).sample(200, seed=3).ravel()
    assert stats.kstest(u, law.cdf).pvalue > 1e-3
    assert_variance(u - law.mean(), law.var())


def test_both_wells_get_their_share(white):
    field = sf.MaxEntDiffusion(white, gradient=lambda u: 4 * u * (u**2 - 1) + 0.5, size=1, initial=1.0)
    grid = np.linspace(-3, 3, 6000)
    expected = np.average(grid > 0, weights=np.exp(-((grid**2 - 1) ** 2) - 0.5 * grid))
    assert np.mean(field.sample(100, seed=4) > 0) == pytest.approx(expected, abs=4 * 0.45 / np.sqrt(5000))


def test_potential_that_varies_in_space():
    germ = line_germ()
    stiffness = 2 + 60 * germ.mesh.centroids**2
    by_points = sf.MaxEntDiffusion(germ, gradient=lambda u, x: (2 + 60 * x**2) * u, size=2)
    by_cell = sf.MaxEntDiffusion(germ, gradient=lambda u, k=stiffness: k * u, size=2)
    u = by_points.sample(1500, seed=5)
    for cell in range(8):
        assert_variance(u[:, cell], 1 / stiffness[cell, 0])
    assert np.array_equal(by_cell.sample(2, seed=5), u[:2])


@pytest.mark.filterwarnings("ignore:Cells are longer")
def test_each_component_can_have_its_own_germ():
    u = sf.MaxEntDiffusion([line_germ(), line_germ(8, 0.1)], gradient=lambda u: 6 * u, size=2).sample(
        3000, seed=6
    )
    correlations = [np.corrcoef(u[:, :2, component].T)[0, 1] for component in range(2)]
    assert correlations == pytest.approx(np.exp([-0.25, -1.25]), abs=0.06)


def test_realisations_do_not_depend_on_the_batch(white):
    field = sf.MaxEntDiffusion(white, gradient=np.sinh, size=2, damping=None)
    many = field.sample(200, seed=7)
    assert np.array_equal(pickle.loads(pickle.dumps(field)).sample(4, seed=7, start=161), many[161:165])
    assert not np.array_equal(field.sample(1, seed=8), many[:1])
    assert field.sample(0).shape == (0, 50, 2)
    assert f"steps={field.steps}" in repr(field)
    with pytest.raises(sf.InputError, match="sample"):
        field.realize(np.zeros((1, 1)))


def test_a_lambda_pickles_even_if_it_refers_to_its_field():
    study = {"stiffness": 4.0}
    study["field"] = sf.MaxEntDiffusion(line_germ(), gradient=lambda u: study["stiffness"] * u, size=1)
    copy = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(study["field"]))))
    assert np.array_equal(copy.sample(2, seed=1), study["field"].sample(2, seed=1))


def test_gradient_may_change_its_argument(white):
    def in_place(u):
        u *= 4
        return u

    samples = [
        sf.MaxEntDiffusion(white, gradient=g, size=1).sample(1, seed=0) for g in (in_place, lambda u: 4 * u)
    ]
    assert np.array_equal(*samples)


@pytest.mark.parametrize(
    ("gradient", "step"),
    [(lambda u: 100 * u, 0.201), (lambda u: 100 * u, 5.0), (lambda u: 25 * np.expm1(u), 0.5)],
)
def test_unstable_step_is_an_error(gradient, step):
    with pytest.raises(sf.SolverError, match=f"step={step:g} is unstable") as caught:
        sf.MaxEntDiffusion(line_germ(), gradient=gradient, size=1, step=step, steps=100)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_instability_that_the_pilot_did_not_meet_is_an_error():
    stiffness = [4.0]
    field = sf.MaxEntDiffusion(line_germ(), gradient=lambda u: stiffness[0] * u, size=1)
    stiffness[0] = 400.0
    with pytest.raises(sf.SolverError, match="unstable"):
        field.sample(1, seed=0)


def test_poor_settings_warn():
    with pytest.warns(UserWarning, match="not stationary after steps=50"):
        sf.MaxEntDiffusion(line_germ(), gradient=lambda u: u, size=1, step=0.01, steps=50)
    with pytest.warns(UserWarning, match="close to unstable.*0.025"):
        sf.MaxEntDiffusion(line_germ(), gradient=lambda u: 100 * u, size=1, step=0.15)


@pytest.mark.parametrize(
    ("gradient", "message"),
    [
        (lambda u: 1e9 * u, r"not stationary.*suits damping=6\.3e\+04"),
        (lambda u: 80 * u * (u**2 - 1), "not stationary.*wells"),
        (lambda u: -u, "sign of gradient"),
        (np.zeros_like, "must grow"),
    ],
)
def test_potential_that_does_not_settle_is_an_error(gradient, message, monkeypatch):
    monkeypatch.setattr("stochfem.fields.maxent.langevin._MOST_STEPS", 2000)
    with pytest.raises(sf.SolverError, match=message):
        sf.MaxEntDiffusion(line_germ(), gradient=gradient, size=1)


def test_the_remedies_for_a_potential_that_does_not_settle(white, monkeypatch):
    monkeypatch.setattr("stochfem.fields.maxent.langevin._MOST_STEPS", 400)

    def stiff(**more):
        return sf.MaxEntDiffusion(white, gradient=lambda u: 1e9 * u, size=1, **more)

    with pytest.raises(sf.SolverError, match=r"damping=6\.3e\+04; damping=None.*with a warning, pass steps"):
        stiff()
    for damping in (6.3e4, None):
        assert_variance(stiff(damping=damping).sample(20, seed=1), 1e-9)
    with pytest.warns(UserWarning, match="not stationary after steps=10"):
        assert stiff(steps=10).steps == 10


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gradient": lambda u: u.sum(axis=-1)}, r"must return the shape.*\(3, 8, 2\).*\(3, 8\)"),
        ({"gradient": lambda u: np.eye(2) @ u}, r"called with shape.*\(3, 8, 2\), failed"),
        ({"gradient": lambda u: None}, "real numbers"),
        ({"gradient": lambda u: 1 / u}, "not finite at the initial state"),
        ({"gradient": 3.0}, "must be a function"),
        ({"size": 0}, "size must be at least 1"),
        ({"step": 0.0}, "step must be positive"),
        ({"steps": 2.5}, "steps must be an integer"),
        ({"damping": -1}, "damping must be positive"),
        ({"initial": [0, 0, 0]}, "initial must be"),
        ({"germ": [line_germ()]}, "one field or 2, one for each component"),
        ({"germ": [line_germ(), line_germ(9)]}, "different meshes"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(sf.InputError, match=message):
        sf.MaxEntDiffusion(**{"germ": line_germ(), "gradient": np.sinh, "size": 2} | change)
