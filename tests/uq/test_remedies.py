"""Each row: the words of a remedy, a sampling study that names it, the remedy followed, and its value."""

import re

import numpy as np
import pytest
import skfem
from pytest import approx
from scipy import signal, stats

import stochfem as sf

X = sf.Inputs(x=stats.norm())
NOISE = np.random.default_rng(1).standard_normal((2, 2000))
CHAIN = signal.lfilter([1.0], [1.0, -0.8], NOISE[0])
SORTED = sf.Ensemble(None, np.sort(NOISE[0]))
EIGHT = sf.Ensemble(None, NOISE[0, :8])
PAIRS = {"a": NOISE[0, :300], "b": NOISE.sum(axis=0)[:300]}
PAIRED = sf.Inputs(a=sf.Ensemble(None, PAIRS["a"]), b=sf.Ensemble(None, PAIRS["b"]))
# With k = 1, the head at the far end is half the source.
STRIP = sf.Darcy(sf.box_mesh(1.0, 3), head={"xmin": 0.0}, source=1.0)
RAINY = STRIP.replace(source=sf.Parameter("rain"))
TIDAL = RAINY.replace(head={"xmin": sf.Parameter("tide")})
ONES = sf.Ensemble(STRIP.mesh, np.ones((4, 3)))
WET = sf.Inputs(k=1.0, rain=4.0)
LINE = sf.box_mesh(1.0, 100)


class Rising(sf.RandomField):
    """A provider whose later realisations are far above its first."""

    mesh, dimension = LINE, None

    def __init__(self, levels):
        self.levels = levels

    def sample(self, n, *, seed=None, start=0):
        return self.levels[start : start + n, None] * np.ones(100)


def provider(**attributes):
    return type("Provider", (sf.RandomField,), {"realize": lambda _, xi: 1 + xi} | attributes)()


def near(mean, std, samples):
    return approx(mean, abs=4 * std / np.sqrt(samples))


def sample(model, field=X, samples=None, **options):
    return sf.monte_carlo(model, field, samples=samples, seed=1, **options)


def mean(*arguments, **options):
    return sample(*arguments, **options)["value"].mean


def end_head(model, field, samples=4):
    return sample(model, field, samples)["head"].mean[-1]


def indices(model, inputs, **options):
    return sf.sensitivity(model, inputs, seed=1, **options)["value"]


def plain(x):
    return x["x"]


def shifted(x):
    return 3 + x["x"]


def heavy(x):
    return np.exp(4 * x["x"])


def added(x):
    return x["a"] + x["b"]


def noted(x):
    return {"note": "dry", "value": 2.0}


def three_wells():
    return sample(lambda x: np.arange(3) + 0.5, samples=2)["value"]


def rising(levels, **options):
    return sample(np.copy, Rising(levels), len(levels), **options)


def bar(load):
    basis = skfem.Basis(STRIP.mesh.to_skfem(), skfem.ElementLineP1())
    stiffness = skfem.BilinearForm(lambda u, v, w: w.k * u.grad[0] * v.grad[0])
    return sf.LinearProblem(basis, stiffness, skfem.LinearForm(load), fixed="xmin")


ROWS = {
    "Give samples=, the number": (lambda: sample(plain), lambda: mean(plain, samples=100), near(0, 1, 100)),
    "Leave samples out to solve them all": (
        lambda: sample(float, EIGHT, 9),
        lambda: mean(float, EIGHT),
        approx(NOISE[0, :8].mean()),
    ),
    "Use monte_carlo with sampler='random'": (
        lambda: sample(float, EIGHT, sampler="sobol"),
        lambda: mean(float, EIGHT, sampler="random"),
        approx(NOISE[0, :8].mean()),
    ),
    "The model comes first": (lambda: sample(WET, RAINY, 4), lambda: end_head(RAINY, WET), approx(2)),
    "Build both on the same mesh": (
        lambda: sample(STRIP, sf.Ensemble(LINE, np.ones((4, 100)))),
        lambda: end_head(STRIP, ONES),
        approx(0.5),
    ),
    "A provider sets mesh and dimension": (
        lambda: sample(np.sum, provider(), 100),
        lambda: mean(np.sum, provider(mesh=STRIP.mesh, dimension=3), 100),
        near(3, np.sqrt(3), 100),
    ),
    "Allow more samples": (
        lambda: sample(shifted, samples=100, tolerance=0.02),
        lambda: mean(shifted, samples=1000, tolerance=0.02),
        approx(3, rel=4 * 0.02),
    ),
    "leave out tolerance, and read its error": (
        lambda: sample(plain, samples=400, tolerance=0.02),
        lambda: sample(plain, samples=400)["value"].error,
        near(1 / 20, 1 / 20, 2 * 400),
    ),
    "out of reach.*Raise the tolerance": (
        lambda: sample(shifted, samples=10**9, tolerance=1e-9),
        lambda: mean(shifted, samples=10**9, tolerance=0.02),
        approx(3, rel=4 * 0.02),
    ),
    "give rare_event the quantity behind it": (
        lambda: sample(lambda x: shifted(x) > 7, samples=100, tolerance=0.1),
        lambda: sf.rare_event(shifted, X, "value", above=7.0, method="importance", seed=1).probability,
        approx(stats.norm.sf(4), rel=4 * 0.1),
    ),
    "Markov chain.*Keep one member in 1[6-9]": (
        lambda: sample(float, sf.Ensemble(None, CHAIN)),
        lambda: mean(float, sf.Ensemble(None, CHAIN[::17])),
        near(0, 1 / 0.6, 2000 / 17),
    ),
    "Solve them all": (
        lambda: sample(float, SORTED, 100),
        lambda: mean(float, SORTED),
        approx(NOISE[0].mean()),
    ),
    "or shuffle them": (
        lambda: sample(float, SORTED, 100),
        lambda: mean(float, sf.Ensemble(None, np.random.default_rng(2).permutation(np.sort(NOISE[0]))), 100),
        near(0, 1, 100),
    ),
    "tail is so heavy.*its logarithm": (
        lambda: sample(heavy, samples=1000),
        lambda: mean(lambda x: np.log(heavy(x)), samples=1000),
        near(0, 4, 1000),
    ),
    "tail is so heavy.*its inverse": (
        lambda: sample(lambda x: plain(x) ** -2, samples=1000),
        lambda: mean(lambda x: plain(x) ** 2, samples=1000),
        near(1, np.sqrt(2), 1000),
    ),
    "Shuffle the realisations": (
        lambda: rising(np.arange(2001.0))["value"].quantile(0.5),
        lambda: rising(np.random.default_rng(1).permutation(2001) * 1.0)["value"].quantile(0.5)[0],
        near(1000, 1000, 2001),
    ),
    "add the values that matter to quantities=": (
        lambda: rising(np.arange(2001.0))["value"].quantile(0.5),
        lambda: rising(np.arange(2001.0), quantities={"well": lambda k: k[7]})["well"].quantile(0.5),
        1000,
    ),
    r"Pick values with quantities=\{name: function\}": (
        lambda: rising(np.arange(3.0))["value"].samples,
        lambda: rising(np.arange(3.0), quantities={"well": lambda k: k[7]})["well"].samples,
        approx([0, 1, 2]),
    ),
    r"give np.array\(thresholds\)": (
        lambda: three_wells().exceedance([0, 2, 2]),
        lambda: three_wells().exceedance(np.array([0, 2, 2])),
        approx([1, 0, 1]),
    ),
    r"use \[statistics.exceedance\(t\) for t in thresholds\]": (
        lambda: three_wells().exceedance([0, 1, 2]),
        lambda: [three_wells().exceedance(t).tolist() for t in [0, 1, 2]],
        [[1, 1, 1], [0, 1, 1], [0, 0, 1]],
    ),
    "q must be.*such as 0.95 for 95%": (
        lambda: three_wells().quantile(95),
        lambda: rising(np.arange(21.0))["value"].quantile(0.95)[0],
        approx(19),
    ),
    "level must be.*such as 0.95 for 95%": (
        lambda: three_wells().interval(95),
        lambda: sample(float, EIGHT)["value"].interval(0.95),
        approx(stats.ttest_1samp(NOISE[0, :8], 0).confidence_interval(0.95)),
    ),
    "Nothing uses the input 'rain'.*Leave it out": (
        lambda: sample(STRIP, WET, 4),
        lambda: end_head(STRIP, sf.Inputs(k=1.0)),
        approx(0.5),
    ),
    r"put Parameter\('rain'\)": (lambda: sample(STRIP, WET, 4), lambda: end_head(RAINY, WET), approx(2)),
    r"a form reads w\.rain": (
        lambda: sample(bar(lambda v, w: v), WET, 4),
        lambda: sample(bar(lambda v, w: w.rain * v), WET, 4)["u"].mean[-1],
        approx(2),
    ),
    re.escape("Give Inputs(k=field, rain=..., tide=...)"): (
        lambda: sample(TIDAL, ONES),
        lambda: end_head(TIDAL, sf.Inputs(k=ONES, rain=4.0, tide=1.0)),
        approx(3),
    ),
    "Return those from the model": (
        lambda: sample(lambda x: "2", samples=2),
        lambda: mean(len, samples=2),
        1,
    ),
    r"take them from its output with quantities=\{name: function\}": (
        lambda: sample(lambda x: "2", samples=2),
        lambda: sample(lambda x: "2", samples=2, quantities={"number": float})["number"].mean,
        2,
    ),
    r"leave it out with quantities=\{'note': None\}": (
        lambda: sample(noted, samples=2),
        lambda: mean(noted, samples=2, quantities={"note": None}),
        2,
    ),
    "Rename it": (
        lambda: sample(lambda x: -2, samples=2, quantities={"value": abs}),
        lambda: sample(lambda x: -2, samples=2, quantities={"size": abs})["size"].mean,
        2,
    ),
    "Add a function to it": (
        lambda: sample(lambda x: -2, samples=2, quantities={"value": None}),
        lambda: sample(lambda x: -2, samples=2, quantities={"value": None, "size": abs})["size"].mean,
        2,
    ),
    "Give samples=, such as 1000": (
        lambda: indices(plain, X),
        lambda: indices(plain, X, samples=1000).total_sobol()["x"],
        near(1, 1, 1000),
    ),
    r"over 1e\+12.*Ask for fewer": (
        lambda: indices(plain, X, samples=10**13),
        lambda: indices(plain, X, samples=100).total_sobol()["x"],
        near(1, 1, 100),
    ),
    "Leave samples out to use them all": (
        lambda: indices(float, EIGHT, samples=8),
        lambda: indices(float, EIGHT).mean,
        approx(NOISE[0, :8].mean()),
    ),
    "Give one a distribution": (
        lambda: indices(plain, sf.Inputs(x=1.0), samples=100),
        lambda: indices(plain, X, samples=100).total_sobol()["x"],
        near(1, 1, 100),
    ),
    "Give each its own source": (
        lambda: indices(added, sf.Ensemble(None, PAIRS)),
        lambda: indices(added, sf.Inputs(a=sf.Ensemble(None, PAIRS), b=stats.norm())).total_sobol()["b"],
        near(0.5, 1, 150),
    ),
    "To keep the pairs, use monte_carlo": (
        lambda: indices(added, PAIRED),
        lambda: sample(added, PAIRED)["value"].variance,
        approx(added(PAIRS).var(ddof=1)),
    ),
}


@pytest.mark.parametrize("remedy", ROWS)
def test_the_remedy_works(remedy):
    provoke, follow, expected = ROWS[remedy]
    with pytest.raises((sf.InputError, UserWarning), match=remedy):
        provoke()
    assert follow() == expected


def test_the_quantiles_of_a_heavy_tail_are_sound():
    with pytest.warns(UserWarning, match="Read its quantiles"):
        found = sample(heavy, samples=1000)["value"]
    assert np.log(found.quantile(0.5)) == near(0, 4 * np.sqrt(np.pi / 2), 1000)


def test_a_cap_on_the_samples_takes_what_they_give():
    with pytest.raises(sf.InputError, match="give samples=10_000"):
        sample(shifted, samples=10**9, tolerance=1e-9)
    with pytest.warns(UserWarning, match="not reached in 10,000 samples"):
        assert mean(shifted, samples=10_000, tolerance=1e-9) == near(3, 1, 10_000)
