"""The remedies that collocation and multilevel name: their words, a call that names each, and its value."""

import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import stochfem as sf

X = sf.Inputs(x=stats.norm())
COIN = sf.Inputs(x=stats.bernoulli(0.3))
NOISE = np.random.default_rng(1).standard_normal(2000)
MESHES = [sf.box_mesh(1.0, cells) for cells in (2, 4)]
FIELDS = [sf.LU(mesh, sf.Nugget(), mean=3.0) for mesh in MESHES]
NESTED = [(np.mean, FIELDS[1].averaged(MESHES[0])), (np.mean, FIELDS[1])]


def normals(count):
    return sf.Inputs(x=stats.norm(np.zeros(count)))


def near(mean, std, samples):
    return approx(mean, abs=4 * std / np.sqrt(samples))


def fit(model, field=X, **options):
    return sf.collocation(model, field, seed=1, **options)["value"]


def sample(model, field=X, samples=400):
    return sf.monte_carlo(model, field, samples=samples, seed=1)["value"]


def refine(levels=None, tolerance=0.05, **options):
    return sf.multilevel(levels or [(shifted, X)] * 2, tolerance=tolerance, seed=1, **options)["value"]


def shifted(x):
    return 3 + np.ravel(x["x"])[0]


def skewed(x):
    return np.exp(1.5 * x["x"])


def plateau(x):
    return max(x["x"], 0.0)


def crashing(x):
    return np.nan if x["x"] > 1 else x["x"]


def biased(*errors):
    return [(lambda x, error=error: shifted(x) + error, X) for error in errors]


def members(count):
    return [(float, sf.Ensemble(None, 3 + NOISE[:count]))] * 2


THREE = approx(3, rel=4 * 0.05)
ROWS = {
    "Leave it out, and use validation=": (
        lambda: fit(shifted, samples=2),
        lambda: fit(shifted, validation=2).error,
        approx(0, abs=1e-12),
    ),
    "use design='regression', with about 9 samples": (
        lambda: fit(shifted, samples=2),
        lambda: fit(shifted, design="regression", samples=9).mean,
        approx(3),
    ),
    "Give about 9": (
        lambda: fit(shifted, design="regression", samples=3),
        lambda: fit(shifted, design="regression", samples=9).mean,
        approx(3),
    ),
    "use design='lars', which takes as few as 10": (
        lambda: fit(shifted, normals(4), design="regression", samples=3),
        lambda: fit(shifted, normals(4), design="lars", samples=10).mean,
        approx(3),
    ),
    "For more, use monte_carlo": (
        lambda: fit(shifted, design="regression", samples=10**7),
        lambda: sf.monte_carlo(shifted, X, samples=10**7, tolerance=0.05, seed=1)["value"].mean,
        THREE,
    ),
    "the limit for each.*Lower the degree": (
        lambda: fit(shifted, normals(40), degree=6),
        lambda: fit(shifted, normals(40), degree=1).mean,
        approx(3),
    ),
    "keep fewer terms in the field": (
        lambda: fit(shifted, normals(40), degree=6),
        lambda: fit(shifted, normals(2), degree=6).mean,
        approx(3),
    ),
    "the limit for each.*or use monte_carlo": (
        lambda: fit(shifted, normals(40), degree=6),
        lambda: sample(shifted, normals(40)).mean,
        near(3, 1, 400),
    ),
    "design='lars' needs fewer solves": (
        lambda: fit(shifted, normals(5), degree=14, design="sparse-grid"),
        lambda: fit(shifted, normals(5), degree=14, design="lars").mean,
        approx(3),
    ),
    "Use monte_carlo with sampler='random'": (
        lambda: fit(float, sf.Ensemble(None, NOISE[:8])),
        lambda: sf.monte_carlo(float, sf.Ensemble(None, NOISE[:8]), sampler="random")["value"].mean,
        approx(NOISE[:8].mean()),
    ),
    "Raise the degree": (
        lambda: fit(skewed, validation=200),
        lambda: fit(skewed, degree=8, validation=200).mean,
        approx(np.exp(1.5**2 / 2), rel=1e-4),
    ),
    "Raise the degree or the samples": (
        lambda: fit(lambda x: np.exp(x["x"] / 2), design="regression", samples=4),
        lambda: fit(lambda x: np.exp(x["x"] / 2), design="regression", samples=400).mean,
        near(stats.lognorm(0.5).mean(), stats.lognorm(0.5).std(), 400),
    ),
    "error is large.*or use monte_carlo": (
        lambda: fit(skewed, validation=200),
        lambda: sample(skewed).mean,
        near(stats.lognorm(1.5).mean(), stats.lognorm(1.5).std(), 400),
    ),
    "put that in quantities instead. None there leaves out": (
        lambda: fit(skewed, validation=200),
        lambda: sf.collocation(skewed, X, validation=200, quantities={"ln": np.log, "value": None})["ln"].std,
        approx(1.5),
    ),
    "a plateau.*or use monte_carlo": (
        lambda: fit(plateau),
        lambda: sample(plateau).mean,
        near(stats.norm.pdf(0), 0.6, 400),
    ),
    "a discrete input.*or use monte_carlo": (
        lambda: fit(shifted, COIN),
        lambda: sample(shifted, COIN).mean,
        near(3.3, np.sqrt(0.21), 400),
    ),
    "no surrogate to predict with. Use collocation": (
        lambda: sf.monte_carlo(shifted, X, samples=2).predict([[1.0]]),
        lambda: sf.collocation(shifted, X).predict([[1.0]])["value"],
        approx([4]),
    ),
    "For one, use monte_carlo": (lambda: refine(biased(0)), lambda: sample(shifted).mean, near(3, 1, 400)),
    "no quantiles. Use monte_carlo": (
        lambda: refine().quantile(0.5),
        lambda: sample(shifted).quantile(0.5),
        near(3, np.sqrt(np.pi / 2), 400),
    ),
    "no probabilities of exceedance. Use monte_carlo": (
        lambda: refine().exceedance(3),
        lambda: sample(shifted).exceedance(3),
        near(0.5, 0.5, 400),
    ),
    "Sort them": (lambda: refine(NESTED[::-1]), lambda: refine(NESTED).mean, THREE),
    r"give each coarser level field.averaged\(mesh\)": (
        lambda: refine([(np.mean, field) for field in FIELDS]),
        lambda: refine(NESTED).mean,
        THREE,
    ),
    "give every level the same Inputs": (
        lambda: refine([(shifted, X), (shifted, sf.Inputs(y=stats.norm(), x=stats.norm()))]),
        lambda: refine([(shifted, X), (shifted, X)]).mean,
        THREE,
    ),
    "Raise the budget": (
        lambda: refine(tolerance=0.01, budget=300),
        lambda: refine(tolerance=0.01, budget=3000).mean,
        approx(3, rel=4 * 0.01),
    ),
    "Give it more members": (lambda: refine(members(8)), lambda: refine(members(2000)).mean, THREE),
    "out of reach.*Raise the tolerance": (lambda: refine(tolerance=1e-9), lambda: refine().mean, THREE),
    "Add a finer level": (
        lambda: refine(biased(0.64, 0.16)),
        lambda: refine(biased(0.64, 0.16, 0.04)).mean,
        THREE,
    ),
    "see too that the levels run from coarse to fine": (
        lambda: refine(biased(0.04, 0.16, 0.64)),
        lambda: refine(biased(0.64, 0.16, 0.04)).mean,
        THREE,
    ),
    "never changed.*give rare_event the quantity behind it": (
        lambda: refine([(lambda x: shifted(x) > 7, X)] * 2),
        lambda: sf.rare_event(shifted, X, "value", above=7.0, method="importance", seed=1).probability,
        approx(stats.norm.sf(4), rel=4 * 0.1),
    ),
}


@pytest.mark.parametrize("remedy", ROWS)
def test_the_remedy_works(remedy):
    provoke, follow, expected = ROWS[remedy]
    with pytest.raises((sf.InputError, UserWarning), match=remedy):
        provoke()
    assert follow() == expected


@pytest.mark.parametrize(
    ("model", "field"), [(plateau, X), (shifted, COIN), (lambda x: round(3 * x["x"]), X)]
)
@pytest.mark.filterwarnings("ignore:The surrogate's error is large")  # That is the measurement's verdict.
def test_validation_measures_the_error_of_a_doubtful_fit(model, field):
    with pytest.warns(UserWarning, match="Measure the error with validation=50"):
        fit(model, field)
    result = sf.collocation(model, field, validation=50, seed=1)
    solved = [model({"x": x}) for x in field.realize(NOISE[:, None])["x"]]
    squares = (result.predict(NOISE[:, None])["value"] - solved) ** 2
    assert result["value"].error ** 2 == near(squares.mean(), squares.std(), 50)


def test_monte_carlo_skips_what_collocation_cannot():
    with pytest.raises(sf.SolverError, match="use monte_carlo, which can skip them"):
        fit(crashing)
    with pytest.warns(UserWarning, match="were skipped"):
        result = sf.monte_carlo(crashing, X, samples=400, seed=1, on_failure="skip")
    assert result["value"].mean == near(stats.truncnorm(-np.inf, 1).mean(), 0.8, result.solves)


def test_a_budget_takes_what_it_gives():
    with pytest.raises(sf.InputError, match="give budget=10_000"):
        refine(tolerance=1e-9)
    with pytest.warns(UserWarning, match="budget=10,000 ended"):
        assert refine(tolerance=1e-9, budget=10_000).mean == near(3, 1, 9000)


def test_the_extra_that_lars_names_holds_scikit_learn(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.linear_model", None)
    with pytest.raises(sf.InputError, match=r"pip install 'stochfem\[sparse\]'"):
        fit(shifted, design="lars")
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert project["optional-dependencies"]["sparse"][0].startswith("scikit-learn")
