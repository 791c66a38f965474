"""Several uncertain inputs by name."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

import stochfem as sf
from stochfem._protocols import sample_limit
from stochfem.fields.derivatives import linearise, why_no_pullback
from stochfem.fields.inputs import inputs_behind

MESH = sf.box_mesh((1.0, 1.0), (6, 5))
Y = sf.LU(MESH, sf.Exponential(length=0.5))
K = sf.LogNormal(Y, median=1e-12)


class Streamed(sf.RandomField):
    """A provider with no dimension, which draws from the same streams as ours."""

    mesh = MESH
    dimension = None

    def sample(self, n, *, seed=None, start=0):
        return Y.sample(n, seed=seed, start=start)


@pytest.mark.parametrize("first", [Y, Streamed()])
@pytest.mark.parametrize("second", [Y, Streamed()])
def test_fields_are_independent_and_later_inputs_leave_earlier_ones_alone(first, second):
    two = sf.Inputs(a=first, b=second).sample(2000, seed=3)
    np.testing.assert_array_equal(two["a"], Y.sample(2000, seed=3))
    assert abs(np.corrcoef(two["a"][:, 0], two["b"][:, 0])[0, 1]) < 4 / np.sqrt(2000)
    more = sf.Inputs(a=first, b=second, c=stats.norm(np.zeros(300)), d=Streamed()).sample(3, seed=3, start=70)
    np.testing.assert_array_equal(more["b"], two["b"][70:73])


def test_each_kind_of_input():
    inputs = sf.Inputs(
        twice=lambda porosity, scale=2: scale * porosity,
        porosity=lambda k, depth: depth * k,
        k=K,
        depth=20.0,
        stages=stats.norm([[1.0, 2.0]], 0.5),
        rate=stats.lognorm(0.2),
        scenario=stats.randint(0, 3),
        picked=lambda scenario: [5.0, 6.0, 7.0][scenario],
    )
    assert inputs.mesh is MESH
    assert inputs.dimension == 34
    assert list(inputs.slices.items())[1:3] == [("stages", slice(30, 32)), ("rate", slice(32, 33))]
    xi = np.random.default_rng(0).standard_normal((4, 34))
    values = pickle.loads(pickle.dumps(inputs)).realize(xi)
    np.testing.assert_allclose(values["twice"], 40 * K.realize(xi[:, :30]))
    np.testing.assert_allclose(values["stages"][:, 0], [1, 2] + 0.5 * xi[:, 30:32])
    np.testing.assert_allclose(values["rate"], np.exp(0.2 * xi[:, 32]))
    np.testing.assert_array_equal(values["picked"], 5 + np.floor(3 * special.ndtr(xi[:, 33])))
    assert values["depth"].shape == (4,)
    assert inputs.realize(xi[:0])["twice"].shape == (0, 30)
    assert inputs_behind(inputs, ["twice"]) == {"twice", "porosity", "k", "depth"}


def test_drawing_in_parts_changes_nothing(monkeypatch):
    inputs = sf.Inputs(k=K, mean=lambda k: k.mean())
    whole = inputs.sample(7, seed=1, start=2)
    monkeypatch.setattr("stochfem.fields.inputs._INPUTS_AT_ONCE", 90)
    np.testing.assert_array_equal(inputs.sample(7, seed=1, start=2)["mean"], whole["mean"])


class Logistic(stats.rv_continuous):
    """SciPy takes its upper quantiles at 1 - p."""

    def _ppf(self, p):
        return special.logit(p)

    def _cdf(self, x):
        return special.expit(x)

    def _sf(self, x):
        return special.expit(-x)


FAR = np.array([-8.5, -8.0, -5.0, 0.5, 5.0, 8.0, 8.5])
CLOSED_FORMS = [
    (stats.norm(12, 0.3), 12 + 0.3 * FAR),
    (stats.expon(), -special.log_ndtr(-FAR)),
    (stats.gumbel_r(), -np.log(-special.log_ndtr(FAR))),
    (Logistic(), special.log_ndtr(FAR) - special.log_ndtr(-FAR)),
    (stats.geom(0.3), np.ceil(special.log_ndtr(-FAR) / np.log(0.7))),
]
if hasattr(stats, "Normal"):
    CLOSED_FORMS += [(stats.Normal(mu=1, sigma=2), 1 + 2 * FAR), (stats.exp(stats.Normal()), np.exp(FAR))]


@pytest.mark.parametrize(("distribution", "expected"), CLOSED_FORMS)
def test_quantiles_are_accurate_in_both_tails(distribution, expected):
    np.testing.assert_allclose(sf.Inputs(x=distribution).realize(FAR[:, None])["x"], expected, rtol=1e-11)


def test_a_discrete_quantile_is_the_least_value_that_covers_its_probability():
    law = stats.poisson(4)
    counts = sf.Inputs(n=law).realize(FAR[:, None])["n"][3:]
    assert np.all(law.sf(counts) <= special.ndtr(-FAR[3:]))
    assert np.all(law.sf(counts - 1) > special.ndtr(-FAR[3:]))
    listed = stats.rv_discrete(values=([0.0, 1.0, 2.5], [0.2, 0.6, 0.2]))
    np.testing.assert_array_equal(sf.Inputs(x=listed).realize([[-8], [0], [8]])["x"], [0, 1, 2.5])


DERIVED = {
    "cell by cell": lambda k: 0.3 + 0.01 * np.log(k),
    "of a number and a field": lambda y, spread: np.exp(spread * y),
    "of a derived one": lambda double, rates: double**2 * rates[1],
    "a tensor": lambda k: k[:, None, None] * np.diag([1.0, 3.0]),
    "of a tensor": lambda tensor: np.linalg.det(tensor),
    "of all cells": lambda y: np.square(y).mean(),
    "of neighbours": lambda y: y * np.roll(y, 1),
    "scaled by its mean": lambda k: k / k.mean(),
    "clipped": lambda y: np.clip(y, -0.5, 0.5),
}


@pytest.mark.parametrize("name", DERIVED)
def test_pullback_is_the_gradient(name):
    inputs = sf.Inputs(
        k=K,
        y=Y,
        tensor=sf.LogNormal(Y, anisotropy=[[2, 1], [1, 2]]),
        spread=stats.uniform(0.5, 1),
        rates=stats.gamma([2, 3]),
        double=lambda y: 2 * y,
        result=DERIVED[name],
    )
    random = np.random.default_rng(0)
    xi, direction = random.standard_normal((2, 3, inputs.dimension))
    values = inputs.realize(xi)
    weights = {key: random.standard_normal(values[key].shape) / values[key].std() for key in ("result", "y")}

    def total(step):
        moved = inputs.realize(xi + step * direction)
        return sum((weights[key] * moved[key]).reshape(3, -1).sum(axis=1) for key in weights)

    slope = np.sum(inputs.pullback(xi, weights) * direction, axis=1)
    np.testing.assert_allclose(slope, (total(1e-6) - total(-1e-6)) / 2e-6, rtol=2e-6, atol=1e-7)


def test_a_cellwise_function_is_called_a_few_times_for_any_number_of_rows():
    calls = []
    inputs = sf.Inputs(y=Y, k=lambda y: calls.append(1) or np.exp(y))
    assert why_no_pullback(inputs) is None
    calls.clear()
    values, pullback = linearise(inputs, np.ones((1, 30)))
    rows = np.vstack([pullback(row[None]) for row in np.eye(30)])
    assert len(calls) <= 6
    np.testing.assert_allclose(rows, values["k"].T * Y.realize(np.eye(30)).T, atol=1e-8 * rows.max())


def test_jumps_have_no_pullback_but_spoil_only_what_depends_on_them():
    inputs = sf.Inputs(
        y=Y, k=lambda y: np.where(y > 0, 9, 1) * np.exp(y), n=stats.poisson(3), sand=lambda y: y > 0
    )
    assert why_no_pullback(inputs, ["k"]) == "the derived input 'k' has jumps"
    assert why_no_pullback(inputs, ["n"]) == "the distribution of 'n' is discrete"
    assert why_no_pullback(inputs, ["sand"])
    assert why_no_pullback(inputs, ["y"]) is None
    with pytest.raises(sf.InputError, match="'k' has jumps"):
        inputs.pullback(np.zeros((1, 31)), np.ones((1, 30)))


def test_an_ensemble_gives_its_members_in_order():
    ensemble = sf.Ensemble(MESH, {"k": K.sample(5, seed=0), "wet": np.arange(5.0)})
    inputs = sf.Inputs(k=ensemble, wet=ensemble, stage=stats.norm(), twice=lambda wet: 2 * wet)
    assert inputs.dimension is None
    assert sample_limit(inputs) == 5
    np.testing.assert_array_equal(inputs.sample(2, start=3)["twice"], [6, 8])
    with pytest.raises(sf.InputError, match="holds"):
        sf.Inputs(rate=ensemble)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({}, "at least one input"),
        ({"a": lambda b: b, "b": lambda c: c, "c": lambda a: a}, "circle: '.' needs '.' needs '.' needs"),
        ({"k": lambda k: k}, "circle: 'k' needs 'k'"),
        ({"stage": 1.0, "bed": lambda stag: stag}, "Did you mean 'stage'"),
        ({"a": np.exp}, "by name|no names"),
        ({"a": Y, "b": sf.LU(sf.box_mesh(1.0, 3), sf.Exponential())}, "'a' and 'b' are on different meshes"),
        ({"a": stats.lognorm}, "lacks its parameters"),
        ({"a": stats.norm(0, -1)}, "not valid"),
        ({"a": stats.multivariate_normal([0, 0])}, "Derive correlated inputs"),
        ({"a": sf.Exponential()}, "is a kernel"),
        ({"a": "high"}, "must be a random field"),
        ({"a": np.nan}, "finite"),
        ({"a": np.ma.masked}, "masked"),
        ({"a": sf.Inputs(b=1.0)}, "itself an Inputs"),
    ],
)
def test_bad_inputs_are_refused(inputs, message):
    with pytest.raises(sf.InputError, match=message):
        sf.Inputs(**inputs)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: np.nan if x == 2 else x, "'bad' is not finite in sample 2"),
        (lambda x: np.ones(int(x)), "must keep one shape"),
        (lambda x: np.ma.masked, "masked"),
        (lambda x: None, "must be real numbers"),
    ],
)
def test_bad_derived_values_are_refused(function, message):
    with pytest.raises(sf.InputError, match=message):
        sf.Inputs(x=sf.Ensemble(None, np.arange(4.0)), bad=function).sample(3, start=1)


def test_a_derived_input_cannot_change_its_argument():
    with pytest.raises(ValueError, match="read-only") as caught:
        sf.Inputs(k=K, bad=lambda k: np.exp(k, out=k)).sample(1)
    assert "derived input 'bad'" in caught.value.__notes__[0]
