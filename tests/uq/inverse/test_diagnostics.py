"""Warnings, failures of the model, and bad input."""

import numpy as np
import pytest
import scipy.stats

import stochfem as sf
from stochfem.uq.inverse import gauss_newton


def said(*arguments, **options):
    """The posterior, and all its warnings."""
    with pytest.warns(UserWarning) as caught:
        posterior = sf.infer(*arguments, seed=1, **options)
    text = " ".join(str(warning.message) for warning in caught)
    assert str(caught[0].message) in repr(posterior)
    return posterior, text


@pytest.mark.parametrize("method", ["rml", "mcmc", "es-mda"])
def test_data_outside_the_prior(algebraic, method):
    model = algebraic(np.eye(2))
    _, text = said(model, model.prior, sf.Observed("value", [0.0, 12.0], std=0.1), samples=100, method=method)
    assert "1 of the 2 data lie far outside the prior's range: value 1 of 'value' in data[0] is 12" in text


def test_datum_in_the_wrong_unit_below_a_positive_prior():
    prior = sf.Inputs(k=scipy.stats.lognorm(1.0))
    _, text = said(lambda inputs: inputs["k"], prior, sf.Observed("value", 1e-5, std=1e-6), samples=100)
    assert "far outside the prior's range" in text


def test_data_that_are_implausible_only_together(algebraic):
    model = algebraic([[1.0, 0.1], [1.0, -0.1]])
    _, text = said(model, model.prior, sf.Observed("value", [1.0, -1.0], std=0.001), samples=8)
    assert "the best fit is 10 prior deviations" in text


@pytest.mark.parametrize("method", ["rml", "es-mda"])
def test_data_that_contradict_each_other(algebraic, method):
    model = algebraic(np.ones((3, 1)))
    _, text = said(
        model, model.prior, sf.Observed("value", [0.0, 0.0, 1.0], std=0.1), samples=50, method=method
    )
    assert "far above the number of data, 3. The worst fit is value 2" in text


def test_members_that_did_not_converge_are_kept(aquifer, monkeypatch):
    monkeypatch.setattr(gauss_newton, "_ITERATIONS", 1)
    posterior, text = said(*aquifer, samples=8)
    assert len(posterior) == 8
    assert f"{len(posterior.diagnostics['unconverged'])} of 8 members" in text
    assert "did not converge" in text


def test_members_that_stop_where_a_well_falls_dry():
    well = sf.Well(1.0, sf.Parameter("rate"))
    flow = sf.Darcy(sf.box_mesh(1.0, 4), head={"xmin": 1.0}, bottom=0.0, wells=[well])
    prior = sf.Inputs(k=1.0, rate=scipy.stats.norm(-0.45, 0.1))  # It is dry below -0.5.
    _, text = said(flow, prior, sf.Observed("head", [0.9], at=[0.25], std=0.1), samples=16)
    assert "solves failed on the way" in text


def test_collapsed_ensemble(algebraic):
    model = algebraic(np.eye(40, 200))
    posterior, text = said(
        model.function, model.prior, sf.Observed("value", np.zeros(40), std=0.3), samples=30
    )
    assert "collapsed" in text
    assert posterior.diagnostics["spread"] == pytest.approx(
        posterior.xi[:, 40:].std(axis=0, ddof=1).mean(), rel=0.15
    )


def test_chains_too_short_to_judge(algebraic):
    model = algebraic([[1.0]])
    data = sf.Observed("value", 1.0, std=0.01)
    posterior, text = said(model, model.prior, data, samples=3, method="mcmc")
    assert "too few effective samples" in text
    assert posterior.chains()["k"].shape == (3, 1, 1)


def test_smoother_drops_failed_members_and_says_why(algebraic):
    def model(k):
        if k[0] > 1.5:
            raise RuntimeError("the simulator crashed")
        return k[1]

    prior = algebraic(np.eye(2)).prior
    posterior, text = said(model, prior, sf.Observed("value", 0.5, std=0.5), samples=200)
    dropped = posterior.diagnostics["dropped"]
    assert set(np.flatnonzero(prior.sample(200, seed=1)[:, 0] > 1.5)) <= set(dropped)
    assert len(posterior) == 200 - len(dropped)
    assert f"failed on {len(dropped)} of 200 members" in text
    assert "the simulator crashed" in text


@pytest.mark.parametrize("adjoint", [True, False])
def test_chains_reject_what_cannot_be_solved(algebraic, adjoint):
    model = algebraic([[0.0, 1.0]], limit=1.4)
    data = sf.Observed("value", 0.0, std=1.0)
    posterior, text = said(
        model if adjoint else model.function, model.prior, data, samples=2000, method="mcmc"
    )
    assert ("diverged or could not be solved" if adjoint else "excludes such inputs") in text
    cut = scipy.stats.truncnorm(-np.inf, 1.4)
    assert posterior.xi[:, 0].mean() == pytest.approx(
        cut.mean(), abs=4 * cut.std() / np.sqrt(posterior.diagnostics["ess"])
    )


@pytest.mark.parametrize("method", ["rml", "mcmc", "es-mda"])
def test_model_that_always_fails(algebraic, method):
    with pytest.raises(sf.SolverError, match="ZeroDivisionError"):
        sf.infer(
            lambda k: 1 / 0, algebraic([[1]]).prior, sf.Observed("value", 0, std=1), samples=9, method=method
        )


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([1.0, np.nan], {"std": 1}, "1 of the 2 for 'head' are missing"),
        ([1.0, None], {"std": 1}, "missing"),
        (np.ma.masked_equal([1.0, -999], -999), {"std": 1}, "missing"),
        ([], {"std": 1}, "no measurement"),
        ([1, 2], {}, "either std= or covariance="),
        ([1, 2], {"std": 1, "covariance": np.eye(2)}, "either std= or covariance="),
        ([1, 2], {"std": [1, 0]}, "std must be positive"),
        ([1, 2], {"std": -1}, "std must be positive"),
        ([1, 2], {"std": [1, 1, 1]}, "std has length 3, but values has length 2"),
        ([1, 2], {"std": 1, "times": [1, 2, 3]}, "times has length 3"),
        (np.ones((2, 3)), {"std": np.ones((3, 2))}, "std has shape"),
        ([1, 2], {"std": 1, "at": np.ones((3, 2))}, "values has length 2"),
        ([1, 2], {"covariance": np.eye(3)}, r"shape \(2, 2\)"),
        ([1, 2], {"covariance": [[1, 0.5], [0, 1]]}, "symmetric"),
        ([1, 2], {"covariance": [[1, 2], [2, 1]]}, "positive definite"),
    ],
)
def test_bad_measurements(values, options, message):
    with pytest.raises(sf.InputError, match=message):
        sf.Observed("head", values, **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": sf.Observed("head", 1.0, at=(2.0, 0.5), std=1)}, "outside the mesh"),
        ({"data": sf.Observed("head", [1.0, 1.0, 1.0], at=(0.5, 0.5), std=1)}, "at has length 1"),
        ({"data": sf.Observed("head", [1.0, 1.0], std=1)}, "at="),
        ({"data": sf.Observed("heads", 1.0, at=(0.5, 0.5), std=1)}, "'head'"),
        ({"data": sf.Observed("head", 1.0, at=(0.5, 0.5), times=3.0, std=1)}, "time"),
        ({"data": []}, "data must be an Observed"),
        ({"data": np.ones(3)}, "data must be an Observed"),
        ({"model": np.mean}, "must be one of 'value'"),
        ({"model": np.mean, "data": sf.Observed("value", [1, 2], std=1)}, "gives 1 values"),
        ({"model": np.mean, "data": sf.Observed("value", 1, times=1, std=1)}, "has no times"),
        ({"prior": sf.Ensemble(None, np.ones((3, 36)))}, "no dimension"),
        ({"method": "esmda"}, "Did you mean 'es-mda'"),
        ({"method": "es-mda", "samples": 1}, "at least 2"),
        ({"samples": 10**12}, "GB of memory"),
    ],
)
def test_bad_studies(aquifer, change, message):
    arguments = dict(zip(["model", "prior", "data"], aquifer, strict=True)) | {"samples": 8} | change
    with pytest.raises(sf.InputError, match=message):
        sf.infer(**arguments)


def test_differences_in_too_many_inputs(algebraic):
    model = algebraic(np.ones((1, 1000)))
    with pytest.raises(sf.InputError, match="needs derivatives, but the model is a function"):
        sf.infer(model.function, model.prior, sf.Observed("value", 0, std=1), samples=8, method="rml")
