"""What the tolerance of Monte Carlo looks at, and tolerances and sizes that are out of reach."""

import numpy as np
import pytest
from scipy import stats

import stochfem as sf
from stochfem import _checks

X = sf.Inputs(x=stats.norm())
K = sf.Inputs(k=stats.lognorm(1.0))
STRIP = sf.Darcy(sf.box_mesh(1.0, 4), head={"xmin": 0.0}, source=1.0)


def assert_reached(found, exact, tolerance):
    assert np.all(found.error <= tolerance * np.abs(found.mean))
    assert np.all(np.abs(found.mean - exact) <= 3.5 * found.error + 1e-12)


@pytest.mark.parametrize("sampler", ["random", "sobol"])
@pytest.mark.parametrize("units", [[1.0], [1e5, 1e-12], [[1.0, 2.0], [3.0, 4.0]]])
def test_each_value_of_a_short_array_counts(sampler, units):
    spread = np.linspace(1, 0.01, np.size(units))[::-1].reshape(np.shape(units))

    def model(x):
        return {"easy": 100 + x["x"], "short": units * np.exp(spread * x["x"])}

    result = sf.monte_carlo(model, X, samples=10**5, tolerance=0.03, seed=1, sampler=sampler)
    assert_reached(result["short"], units * np.exp(spread**2 / 2), 0.03)
    assert result.solves < 4000


def test_a_constant_outflow_leaves_the_tolerance_to_the_fields():
    """All the rain leaves at one end, and the head is x (2 - x) / (2 K)."""
    head = sf.monte_carlo(STRIP, K, samples=10**5, tolerance=0.02, seed=1)["head"]
    x = STRIP.mesh.points[:, 0]
    assert_reached(head, np.exp(0.5) * x * (2 - x) / 2, 0.02)


@pytest.mark.parametrize("driver", ["random", "sobol", "multilevel"])
def test_a_nearly_constant_outflow_does_not_vouch_for_the_heads(driver):
    """Rain of about 1 all leaves at one end, and lifts the other by rain / (2 K)."""
    inputs = sf.Inputs(k=stats.lognorm(1.0), rain=stats.norm(1, 0.02))
    strips = [sf.Darcy(sf.box_mesh(1.0, n), head={"xmin": 0}, source=sf.Parameter("rain")) for n in (16, 32)]
    if driver == "multilevel":
        result = sf.multilevel([(strip, inputs) for strip in strips], tolerance=0.03, seed=1)
    else:
        result = sf.monte_carlo(strips[0], inputs, samples=10**5, tolerance=0.03, seed=1, sampler=driver)
    head = result["head"]
    assert abs(head.mean[-1] - np.exp(0.5) / 2) < 3.5 * head.error[-1] <= 3.5 * 0.03 * head.mean[-1]


def test_the_flux_does_not_hold_up_an_ordinary_study():
    mesh = sf.box_mesh((1, 1), (32, 32))
    flow = sf.Darcy(mesh, head={"xmin": 1, "xmax": 0})
    field = sf.LogNormal(sf.LU(mesh, sf.Exponential(length=0.05)))
    result = sf.monte_carlo(flow, field, samples=10**5, tolerance=0.01, seed=1)
    outflow = result["outflow:xmax"]
    assert 0.008 < outflow.error / outflow.mean <= 0.01
    assert result["flux"].error.max() > 0.03 * result["flux"].mean.max()


def test_a_field_of_zero_mean_beside_a_steady_number_counts_by_its_deviation():
    field = sf.LU(sf.box_mesh(1.0, 70), sf.Exponential())
    result = sf.monte_carlo(
        lambda y: {"y": y, "easy": 100 + y[0]}, field, samples=10**5, tolerance=0.05, seed=1
    )
    assert 400 <= result.solves <= 448


def test_a_field_whose_mean_is_zero_counts_by_its_deviation():
    field = sf.LU(sf.box_mesh(1.0, 70), sf.Exponential())
    assert 400 <= sf.monte_carlo(lambda y: y, field, samples=10**5, tolerance=0.05, seed=1).solves <= 448


def test_each_time_of_a_series_counts():
    """Rain fills a closed unit store, so the head is the rain times the time."""
    times = np.array([0.0, 1.0, 3.0])
    model = sf.Transient(
        sf.Darcy(STRIP.mesh, source=sf.Parameter("rain")), storage=1.0, times=times, initial=0.0
    )
    inputs = sf.Inputs(k=1.0, rain=stats.lognorm(1.0))
    quantities = {"gauge": lambda s: s.head[:, 0], "easy": lambda s: 1e3 + s.head[-1, 0]}
    result = sf.monte_carlo(model, inputs, samples=10**4, tolerance=0.06, seed=1, quantities=quantities)
    assert_reached(result["gauge"], np.exp(0.5) * times, 0.06)


def test_a_value_whose_mean_is_zero_warns_and_does_not_hold_up_the_rest():
    with pytest.warns(UserWarning, match=r"not reached.*'value' at \[1\].*mean is zero"):
        result = sf.monte_carlo(lambda x: [5 + x["x"], x["x"]], X, samples=10**9, tolerance=0.01, seed=1)
    assert result.solves < 200_000


@pytest.mark.parametrize("kind", [bool, int])
def test_an_event_is_waited_for_beside_a_number_that_has_converged(kind):
    def model(x):
        return {"easy": 100 + x["x"], "flood": kind(x["x"] > 2.8)}

    assert not model({"x": X.sample(64, seed=2)["x"].max()})["flood"]
    result = sf.monte_carlo(model, X, samples=10**5, tolerance=0.3, seed=2)
    assert_reached(result["flood"], stats.norm.sf(2.8), 0.3)


def test_an_event_that_never_happens_warns():
    for model, quantities in [
        (lambda x: float(x["x"] > 6), None),
        (lambda x: 9 + x["x"], {"dry": lambda _: 0.0}),
    ]:
        with pytest.warns(UserWarning, match="zero in all 500 samples"):
            sf.monte_carlo(model, X, samples=500, tolerance=0.1, seed=1, quantities=quantities)


def test_sobol_replicates_that_tie_do_not_give_an_error_of_zero():
    found = sf.monte_carlo(lambda x: x["x"] > 0.01, X, samples=64, seed=1, sampler="sobol")["value"]
    assert found.mean == 0.5 and found.error > 0.5 - stats.norm.sf(0.01)


def test_an_ensemble_that_is_too_small_is_given_more_members():
    values = np.random.default_rng(1).normal(10, 1, 1000)
    with pytest.warns(UserWarning, match="Give the ensemble more members"):
        sf.monte_carlo(float, sf.Ensemble(None, values[:100]), tolerance=0.005)
    assert_reached(sf.monte_carlo(float, sf.Ensemble(None, values), tolerance=0.005)["value"], 10, 0.005)


def test_the_first_members_of_a_sorted_ensemble_do_not_stop_it():
    values = np.sort(np.random.default_rng(1).normal(10, 1, 1000))
    found = sf.monte_carlo(float, sf.Ensemble(None, values), tolerance=0.01)["value"]
    assert found.mean == pytest.approx(values.mean())


@pytest.mark.parametrize("tolerance", [1e-12, 1e-300])
@pytest.mark.parametrize("cap", [10**8, 10**400])
def test_a_tolerance_out_of_reach_is_refused_after_a_few_solves(tolerance, cap):
    solved = []

    def model(x):
        solved.append(x)
        return 3 + x["x"]

    for study in (
        lambda: sf.monte_carlo(model, X, samples=cap, tolerance=tolerance),
        lambda: sf.monte_carlo(model, X, samples=cap, tolerance=tolerance, sampler="sobol"),
        lambda: sf.multilevel([(model, X)] * 2, budget=cap, tolerance=tolerance),
    ):
        solved.clear()
        with pytest.raises(sf.InputError, match="out of reach"):
            study()
        assert len(solved) < 1000


def test_a_modest_cap_is_spent_with_a_warning():
    with pytest.warns(UserWarning, match="not reached in 10,000 samples"):
        sf.monte_carlo(STRIP, K, samples=10_000, tolerance=1e-12, seed=1)
    with pytest.warns(UserWarning, match="budget=10,000 ended"):
        sf.multilevel([(STRIP, K)] * 2, budget=10_000, tolerance=1e-12, seed=1)


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (lambda: sf.monte_carlo(lambda x: [3 + x["x"]] * 60, X, samples=10**7, tolerance=1e-5), "not fit"),
        (lambda: sf.monte_carlo(lambda x: np.ones(70), X, samples=10**15), "never finish"),
        (lambda: sf.sensitivity(len, X, samples=10**400), "never finish"),
        (lambda: sf.collocation(len, X, design="regression", samples=10**400), "samples must be at most"),
        (lambda: sf.collocation(len, X, validation=10**9), "validation must be at most"),
        (lambda: sf.collocation(len, sf.Inputs(x=stats.norm([0] * 4)), degree=30), "GB of memory"),
        (
            lambda: sf.collocation(len, sf.Inputs(x=stats.norm([0] * 3)), degree=24, design="sparse-grid"),
            "GB",
        ),
    ],
)
def test_absurd_sizes_are_refused_in_4_gb(monkeypatch, study, message):
    monkeypatch.setattr(_checks, "memory_limit", lambda: 4 * 10**9)
    with pytest.raises(sf.InputError, match=message):
        study()


def test_a_spring_that_has_not_flowed_yet_does_not_meet_the_tolerance():
    """It flows at half the stage's excess over 13, whose mean is that of a normal variable's tail."""
    flow = sf.Darcy(sf.box_mesh(10.0, 2), head={"xmin": sf.Parameter("stage")}, leakage={"xmax": (1, 13, 13)})
    inputs = sf.Inputs(k=10.0, stage=stats.norm(10, 1.2), level=stats.norm(100, 1))
    level = {"level": lambda solution: solution.inputs["level"]}
    spring = sf.monte_carlo(flow, inputs, samples=20_000, tolerance=0.3, seed=2, quantities=level)[
        "outflow:xmax"
    ]
    assert not spring.samples[:64].any()
    assert spring.mean == pytest.approx(
        0.6 * (stats.norm.pdf(2.5) - 2.5 * stats.norm.sf(2.5)), abs=3 * spring.error
    )


def test_an_unseen_event_beside_a_common_one_is_waited_for():
    inputs = sf.Inputs(a=stats.norm())
    events = sf.monte_carlo(
        lambda x: x["a"] > np.array([0, 2.8]), inputs, samples=20_000, tolerance=0.3, seed=2
    )
    assert not events["value"].samples[:64, 1].any()
    assert events["value"].mean[1] == pytest.approx(stats.norm.sf(2.8), abs=3 * events["value"].error[1])
