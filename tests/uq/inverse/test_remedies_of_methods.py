"""Each row: the words of a remedy, an inversion that names it, the change that it asks for, and the truth."""

import re
import warnings

import numpy as np
import pytest
from scipy import stats

import stochfem as sf

NORMAL = stats.norm()
ONE = sf.Inputs(a=NORMAL)
GRID = np.linspace(-12, 12, 24_001)
# Its well is dry below a rate of -0.5.
PUMPED = sf.Darcy(
    sf.box_mesh(1.0, 4), head={"xmin": 1.0}, bottom=0.0, wells=[sf.Well(1.0, sf.Parameter("a"))]
)


def plain(x):
    return x["a"]


def parabola(x):
    return x["a"] ** 2 + 0.1 * x["a"]


def rounded(x):
    return np.round(x["a"], 2)


def drain(x):
    return np.maximum(x["a"] - 0.5, 0) / 2


def every(x):
    return np.append(x["a"], x["rest"])


def seen(values, std=0.5):
    return sf.Observed("value", values, std=std)


def normals(count):
    return sf.Inputs(a=NORMAL, rest=stats.norm(np.zeros(count - 1)))


def exact(value, std=0.5, model=plain, prior=NORMAL):
    return moments(prior.pdf(GRID) * stats.norm.pdf(model({"a": GRID}), value, std))


def moments(weights):
    """The mean, deviation and kurtosis of a density on the grid."""
    mean = np.average(GRID, weights=weights)
    second, fourth = (np.average((GRID - mean) ** power, weights=weights) for power in (2, 4))
    return mean, np.sqrt(second), fourth / second**2


def invert(**changes):
    usual = {"model": plain, "prior": ONE, "data": seen(1.0), "samples": 32, "method": "rml"}
    return sf.infer(**usual | {"seed": 1} | changes)


def complaints(**changes):
    """The refusal, or else all the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            invert(**changes)
        except sf.InputError as error:
            return str(error)
    return " ".join(str(warning.message) for warning in caught)


def assert_near(posterior, mean, std, kurtosis):
    members = posterior.sample(len(posterior))["a"]
    effective = min(posterior.diagnostics.get("ess", np.inf), len(members))
    assert members.mean() == pytest.approx(mean, abs=4 * std / np.sqrt(effective))
    assert members.std(ddof=1) == pytest.approx(std, rel=4 * np.sqrt((kurtosis - 1) / (4 * effective)))


CHAINS = {"method": "mcmc", "samples": 1200}
SMOOTHER = {"method": "es-mda", "samples": 200}
WIDE = stats.norm(0, 5)
COIN = sf.Inputs(a=NORMAL, b=stats.bernoulli(0.5))
DRY = {"model": drain, "data": seen(0.3, 0.1)}
FEW = {
    "model": every,
    "prior": normals(10),
    "data": seen(np.eye(10)[0], 0.1),
    "method": "es-mda",
    "samples": 5,
}
SCALES = stats.gamma(4, scale=0.25)
SCALED = {
    "model": lambda x: x["a"] * x["p"][0],
    "prior": sf.Inputs(a=SCALES, p=sf.LU(sf.box_mesh(1.0, 2), sf.Nugget())),
}
PUMPING = {
    "model": PUMPED,
    "prior": sf.Inputs(k=1.0, a=stats.norm(-0.45, 0.1)),
    "data": sf.Observed("head", [0.9], at=[0.25], std=0.1),
    "samples": 16,
}
GENTLE = stats.norm(-0.3, 0.02)
ROWS = {
    "Check the units": ({"data": seen(100.0)}, {"data": seen(1.0)}, exact(1)),
    "conditions, or widen the prior": (
        {"data": seen(10.0, 0.1)},
        {"prior": sf.Inputs(a=WIDE)},
        exact(10, 0.1, prior=WIDE),
    ),
    "Check the data and their std": (
        {"data": seen(5.5, 0.1)},
        {"data": seen(5.5, 2.0)},
        exact(5.5, 2),
    ),
    "their std, or widen the prior": (
        {"data": seen(5.5, 0.1)},
        {"prior": sf.Inputs(a=WIDE)},
        exact(5.5, 0.1, prior=WIDE),
    ),
    "Either std is too small": (
        {"model": lambda x: [x["a"]] * 2, "data": seen([0.0, 1.0], 0.01)},
        {"data": seen([0.0, 1.0])},
        exact(0.5, np.sqrt(0.125)),
    ),
    "Check that each table has a row for each time": (
        {"model": lambda x: x["a"] + np.array([[0, 1], [0, 0]]), "data": seen([[1, 1], [2, 1]], 0.1)},
        {"data": seen([[1, 2], [1, 1]], 0.1)},
        exact(1, 0.05),
    ),
    "The smoother may also need more members": (FEW, {"samples": 200}, exact(1, 0.1)),
    "more members, or another method": (FEW, {"method": "rml", "samples": 32}, exact(1, 0.1)),
    "Use several times these 30 members": (
        FEW | {"prior": normals(20), "data": seen(np.eye(20)[0]), "samples": 30},
        {"samples": 150},
        exact(1),
    ),
    "works well with hundreds": (SMOOTHER | {"samples": 1}, SMOOTHER, exact(1)),
    "too many for finite differences. Use method='es-mda'": (
        {"prior": normals(301), "samples": 200},
        {"method": "es-mda"},
        exact(1),
    ),
    "single precision.*Use method='mcmc'": ({"model": rounded}, CHAINS, exact(1, model=rounded)),
    "weighs wrongly.*fix that input and compare its values": (
        SMOOTHER | {"model": lambda x: x["a"] + 9 * x["b"], "prior": COIN},
        {"prior": sf.Inputs(a=NORMAL, b=0)},
        exact(1),
    ),
    "misses that datum. Use method='mcmc'": (DRY, CHAINS, exact(0.3, 0.1, drain)),
    "scaled by 'a'.*Use method='mcmc'": (
        SCALED,
        CHAINS,
        moments(SCALES.pdf(GRID) * stats.norm.pdf(1, 0, np.hypot(GRID, 0.5))),
    ),
    "too nonlinear.*Use method='mcmc'": (
        {"model": lambda x: abs(x["a"]), "data": seen(1.0, 0.4), "method": "es-mda", "samples": 1200},
        {"method": "mcmc"},
        exact(1, 0.4, lambda x: abs(x["a"])),
    ),
    "Narrow the prior to one of the two": (
        {"model": parabola, "data": seen(2.0, 0.1)},
        {"prior": sf.Inputs(a=stats.halfnorm())},
        exact(2, 0.1, parabola, stats.halfnorm()),
    ),
    "add data that tell them apart": (
        {"model": lambda x: {"value": parabola(x), "a": x["a"]}, "data": seen(2.0, 0.1)},
        {"data": [seen(2.0, 0.1), sf.Observed("a", 1.5, std=0.5)]},
        exact(2, 0.1, parabola, stats.norm(1.2, np.sqrt(0.2))),
    ),
    "Quite other inputs.*add data": (  # These favour the root that the search does not meet first.
        {"model": lambda x: {"value": parabola(x), "a": x["a"]}, "data": seen(2.0, 0.1)},
        {"data": [seen(2.0, 0.1), sf.Observed("a", -1.5, std=0.5)]},
        exact(2, 0.1, parabola, stats.norm(-1.2, np.sqrt(0.2))),
    ),
    "or narrow the prior": (
        PUMPING,
        {"prior": sf.Inputs(k=1.0, a=GENTLE)},
        exact(0.9, 0.1, lambda x: np.sqrt(np.abs(1 + x["a"] / 2)), GENTLE),
    ),
    "Check the rates": (
        PUMPING,
        {"model": PUMPED.replace(wells=[sf.Well(1.0, sf.Parameter("a") / 2)])},
        exact(0.9, 0.1, lambda x: np.sqrt(np.abs(1 + x["a"] / 4)), stats.norm(-0.45, 0.1)),
    ),
    "check that std is realistic": (
        {"model": lambda x: np.hypot(x["a"] - 3, 1e-4), "data": seen(-0.1, 0.01)},
        {"data": seen(-0.1, 5.0)},
        exact(-0.1, 5.0, lambda x: np.hypot(x["a"] - 3, 1e-4)),
    ),
    "Ask for 2,000 or more": (CHAINS | {"samples": 8}, {"samples": 2000}, exact(1)),
    "too few to judge. Ask for more samples": (CHAINS | {"samples": 200}, CHAINS, exact(1)),
}


@pytest.mark.parametrize("remedy", ROWS)
def test_the_remedy_works(remedy):
    arguments, change, truth = ROWS[remedy]
    assert re.search(remedy, complaints(**arguments))
    assert_near(invert(**arguments | change), *truth)


def test_more_draws_take_another_checkpoint(tmp_path):
    assert "That takes another checkpoint" in complaints(method="mcmc", samples=8, checkpoint=tmp_path / "a")
    assert_near(invert(**CHAINS, checkpoint=tmp_path / "b"), *exact(1))


def test_monte_carlo_shows_why_the_members_stopped():
    with pytest.warns(UserWarning, match="monte_carlo on the prior shows why it fails"):
        invert(**PUMPING)
    with pytest.raises(sf.InputError, match="dry"):
        sf.monte_carlo(PUMPED, PUMPING["prior"], samples=100, seed=1)


def test_another_method_serves_where_the_chains_do_not_converge(monkeypatch):
    monkeypatch.setattr("stochfem.uq.inverse.mcmc._SOLVES_PER_MEMBER", 10)  # So that they give up soon.
    narrow = {"prior": normals(301), "data": seen(1.0, 0.001)}
    with pytest.warns(UserWarning, match="have not converged.*or use another method"):
        invert(**narrow, method="mcmc", samples=200)
    assert_near(invert(**narrow, **SMOOTHER), *exact(1, 0.001))


def test_another_seed_shows_whether_paths_that_diverge_matter(algebraic):
    model = algebraic([[0.0, 1.0]], limit=1.4)
    cut = stats.truncnorm(-np.inf, 1.4)
    for seed in (1, 2):
        with pytest.warns(UserWarning, match="Compare with another seed"):
            posterior = invert(model=model, prior=model.prior, seed=seed, **CHAINS)
        error = cut.std() / np.sqrt(posterior.diagnostics["ess"])
        assert posterior.xi[:, 0].mean() == pytest.approx(cut.mean(), abs=4 * error)


def test_a_posterior_is_added_to_through_its_prior():
    with pytest.raises(sf.InputError, match="give its prior all the data"):
        invert(prior=invert(), data=seen(2.0))
    assert_near(invert(data=[seen(1.0), seen(2.0)]), *exact(1.5, np.sqrt(0.125)))


def test_a_posterior_with_nothing_to_show_is_saved(tmp_path):
    posterior = invert()
    with pytest.raises(sf.InputError, match="Use save"):
        posterior.write(tmp_path / "posterior.vtu")
    posterior.save(tmp_path / "posterior.h5")
    assert_near(sf.load(tmp_path / "posterior.h5"), *exact(1))


@pytest.mark.parametrize(
    ("remedy", "arguments", "change"),
    [
        ("Ask for fewer samples", {"samples": 10**6}, {"samples": 16}),
        ("Use method='rml'", {"method": "mcmc", "samples": 16}, {"method": "rml"}),
    ],
)
def test_the_remedy_fits_in_memory(remedy, arguments, change, monkeypatch):
    monkeypatch.setattr("stochfem._checks._ALWAYS_FITS", 0)
    monkeypatch.setattr("stochfem._checks.memory_limit", lambda: 10**6)
    many = {"model": lambda x: np.full(1000, x["a"]), "prior": normals(50), "data": seen(np.ones(1000), 10.0)}
    with pytest.raises(sf.InputError, match=remedy):
        invert(**many | arguments)
    assert_near(invert(**many | arguments | change), *exact(1, np.sqrt(0.1)))
