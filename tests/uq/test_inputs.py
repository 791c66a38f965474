"""Named inputs and ensembles under the drivers, against a closed form."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import stochfem as sf

LENGTH = 100.0
SPREAD = 0.3
MESH = sf.box_mesh(LENGTH, 10)
STRIP = {"head": {"xmin": sf.Parameter("stage")}, "source": sf.Parameter("recharge")}
INPUTS = {"k": stats.lognorm(SPREAD), "stage": stats.norm(12, 0.5), "recharge": stats.norm(2e-4, 6e-5)}
STUDIES = [
    (sf.monte_carlo, {"samples": 100}),
    (sf.monte_carlo, {"samples": 100, "sampler": "sobol"}),
    (sf.collocation, {"design": "regression", "degree": 3}),
    (sf.sensitivity, {"samples": 20}),
]


@pytest.fixture(scope="module")
def strip():
    """A strip with a river at one end and a divide at the other, where h = stage + recharge L^2 / (2 K)."""
    return sf.Darcy(MESH, **STRIP), sf.Inputs(**INPUTS)


def at_the_divide():
    """The mean and variance of that head, and its first-order and total indices."""
    inverse_mean = np.exp(SPREAD**2 / 2)
    inverse_variance = np.exp(SPREAD**2) * np.expm1(SPREAD**2)
    alone = {
        "k": inverse_variance,
        "stage": 0.25,
        "recharge": 0.09 * inverse_mean**2,
    }  # R L^2 / 2 is 1 +- 0.3.
    together = 0.09 * inverse_variance
    variance = sum(alone.values()) + together
    first = {name: part / variance for name, part in alone.items()}
    total = {name: first[name] + (name != "stage") * together / variance for name in alone}
    return 12 + inverse_mean, variance, first, total


@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_moments_of_the_strip(strip, sampler):
    mean, variance, *_ = at_the_divide()
    result = sf.monte_carlo(*strip, samples=4096, seed=1, sampler=sampler)
    assert abs(result["head"].mean[-1] - mean) < 3 * result["head"].error[-1]
    assert result["head"].variance[-1] == pytest.approx(variance, rel=3 * np.sqrt(2.5 / 4096))
    assert result["outflow:xmin"].std == pytest.approx(6e-5 * LENGTH, rel=3 / np.sqrt(2 * 4096))


def test_indices_of_the_strip(strip):
    mean, variance, first, total = at_the_divide()
    chaos = sf.collocation(*strip, degree=6)["head"]
    assert (chaos.mean[-1], chaos.variance[-1]) == pytest.approx((mean, variance), rel=1e-5)
    sampled = sf.sensitivity(*strip, samples=2000, seed=1)["head"]
    for kind, exact in (("sobol", first), ("total_sobol", total)):
        estimated = getattr(sampled, kind)()
        for name in exact:
            assert getattr(chaos, kind)(grouped=True)[name][-1] == pytest.approx(exact[name], abs=1e-5)
            assert abs(estimated[name][-1] - exact[name]) < 3 * estimated.error[name][-1]
    assert sampled.total_sobol()["k"][0] == 0  # The river alone sets the head on its bank.


@pytest.mark.parametrize(("driver", "options"), STUDIES)
def test_checkpoints_and_threads_change_nothing(strip, assert_same, tmp_path, driver, options):
    flow, inputs = strip
    expected = driver(flow, inputs, seed=1, workers=1, **options)
    options = options | {"checkpoint": tmp_path / "run.h5"}
    with ThreadPoolExecutor(2) as threads:
        assert_same(driver(flow, inputs, seed=1, executor=threads, **options), expected)
    assert_same(driver(flow, inputs, **options), expected)
    with pytest.raises(sf.InputError, match="its field gives other realisations"):
        driver(flow, sf.Inputs(**INPUTS | {"stage": stats.norm(12, 0.6)}), **options)


def test_a_lone_field_in_inputs_is_the_same_study(darcy_study, assert_same):
    flow, field = darcy_study
    assert_same(*(sf.monte_carlo(flow, each, samples=50, seed=1) for each in (field, sf.Inputs(k=field))))


def test_an_ensemble_is_solved_whole_by_default(strip):
    flow, inputs = strip
    members = inputs.sample(45, seed=1)
    ensemble = sf.Ensemble(MESH, members)
    result = sf.monte_carlo(flow, ensemble)
    assert (result.solves, result.seed) == (45, None)
    np.testing.assert_allclose(result["outflow:xmin"].samples, LENGTH * members["recharge"], rtol=1e-10)
    assert sf.monte_carlo(flow, ensemble, samples=10).solves == 10
    with pytest.raises(sf.InputError, match="samples is 46, but the ensemble holds only 45"):
        sf.monte_carlo(flow, ensemble, samples=46)
    with pytest.raises(sf.InputError, match="Give samples="):
        sf.monte_carlo(flow, inputs)


def test_a_missing_input_is_refused(strip):
    misspelt = sf.Inputs(k=1.0, stag=INPUTS["stage"], recharge=1e-4)
    with pytest.raises(sf.InputError, match=r"needs the input 'stage'.*Did you mean 'stag'"):
        sf.monte_carlo(strip[0], misspelt, samples=10)
    with pytest.raises(sf.InputError, match=r"Give Inputs\(k=field, recharge=..., stage=...\)"):
        sf.monte_carlo(strip[0], sf.Ensemble(MESH, np.ones((4, 10))))


def test_an_input_that_nothing_uses_warns(strip):
    inputs = sf.Inputs(**INPUTS, sand=stats.uniform(), porosity=lambda sand: 0.3 * sand, spare=1.0)
    with pytest.warns(UserWarning, match="Nothing uses the inputs 'sand', 'porosity', 'spare'"):
        sf.monte_carlo(strip[0], inputs, samples=4)
    with pytest.warns(UserWarning, match="Nothing uses the input 'spare',"):
        sf.monte_carlo(strip[0], inputs, samples=4, quantities={"n": lambda s: s.inputs["porosity"]})


def test_a_posterior_knows_which_inputs_k_was_derived_from(tmp_path):
    flow = sf.Darcy(MESH, head={"xmin": sf.Parameter("stage"), "xmax": 0.0})
    prior = sf.Inputs(
        k=lambda log_k: np.exp(log_k), log_k=lambda z: z / 2, z=stats.norm(), stage=stats.norm(1, 0.1)
    )
    posterior = sf.infer(flow, prior, sf.Observed("outflow:xmax", 0.1, std=1.0), samples=8, seed=1)
    posterior.save(tmp_path / "posterior.h5")
    for members in (posterior, sf.load(tmp_path / "posterior.h5"), posterior.averaged(MESH)):
        assert sf.monte_carlo(flow, members).solves == 8
        with pytest.warns(UserWarning, match="Nothing uses the input 'stage',"):
            sf.monte_carlo(flow.replace(head={"xmin": 1.0}), members)
    with pytest.warns(UserWarning, match="Nothing uses the input 'rain'"):
        sf.monte_carlo(flow, sf.Ensemble(MESH, {"k": [1.0, 2.0], "stage": [1.0, 2.0], "rain": [1.0, 2.0]}))


def test_a_bad_value_names_its_sample():
    flow = sf.Darcy(MESH, head={"xmin": 1.0}, leakage={"xmax": (sf.Parameter("bed"), 0.0)})
    inputs = sf.Inputs(k=1.0, bed=stats.norm(2, 1))
    negative = np.flatnonzero(inputs.sample(200, seed=1)["bed"] < 0)
    with pytest.raises(sf.InputError, match=rf"sample {negative[0]}: .*start={negative[0]}\)\.$"):
        sf.monte_carlo(flow, inputs, samples=200, seed=1)
    with pytest.warns(UserWarning, match="biased"):
        assert sf.monte_carlo(flow, inputs, samples=200, seed=1, on_failure="skip").failed == list(negative)
