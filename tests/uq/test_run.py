"""What every driver promises of its checkpoint."""

import numpy as np
import pytest
from scipy import stats

import stochfem as sf

INPUTS = sf.Inputs(a=stats.norm(), b=stats.norm())
DATA = sf.Observed("value", 4.0, std=0.2)

DRIVERS = {
    "monte_carlo": lambda model, **options: sf.monte_carlo(model, INPUTS, samples=300, **options),
    "collocation": lambda model, **options: sf.collocation(
        model, INPUTS, degree=3, design="regression", samples=300, **options
    ),
    "sensitivity": lambda model, **options: sf.sensitivity(model, INPUTS, samples=75, **options),
    "multilevel": lambda model, **options: sf.multilevel([(model, INPUTS)] * 2, tolerance=0.02, **options),
    "rare_event": lambda model, **options: sf.rare_event(
        model, INPUTS, "value", above=7.0, method="importance", tolerance=0.05, **options
    ),
    "infer": lambda model, **options: sf.infer(model, INPUTS, DATA, samples=100, method="es-mda", **options),
}


class Counted:
    """A model that counts its calls, and raises ``error`` in all of them after the first ``limit``."""

    def __init__(self, limit=np.inf, error=None, shift=0.0):
        self.limit, self.error, self.shift = limit, error, shift
        self.calls = 0

    def __call__(self, x):
        self.calls += 1
        if self.calls > self.limit:
            raise self.error
        return 3 + x["a"] + np.sin(x["b"]) / 2 + self.shift


def numbers(outcome):
    if isinstance(outcome, sf.RareEvent):
        return [outcome.solves, outcome.probability, outcome.error]
    if isinstance(outcome, sf.Posterior):
        return [outcome.solves, *outcome.xi.ravel()]
    return [outcome.solves, outcome["value"].mean, outcome["value"].variance, outcome["value"].error]


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("driver", DRIVERS.values(), ids=DRIVERS)
def test_a_stopped_study_resumes_to_the_same_numbers(driver, error, tmp_path):
    path = tmp_path / "study.h5"
    whole = Counted()
    expected = numbers(driver(whole, seed=1))
    with pytest.raises(sf.SolverError if error is RuntimeError else error):
        driver(Counted(0.7 * whole.calls, error), seed=1, checkpoint=path)

    saved = path.read_bytes()
    with pytest.raises(sf.InputError, match="another study"):
        driver(Counted(shift=0.01), checkpoint=path)
    assert path.read_bytes() == saved

    rest = Counted()
    assert numbers(driver(rest, checkpoint=path)) == pytest.approx(expected, rel=1e-12)
    assert rest.calls < 0.45 * whole.calls

    again = Counted()
    assert numbers(driver(again, checkpoint=path)) == pytest.approx(expected, rel=1e-12)
    assert again.calls <= 2  # They recognise the study.


@pytest.mark.parametrize("driver", DRIVERS.values(), ids=DRIVERS)
def test_a_bar_shows_only_when_asked(driver, capsys):
    driver(Counted(), seed=1)
    assert not capsys.readouterr().err
    driver(Counted(), seed=1, progress=True)
    assert " solves/s" in capsys.readouterr().err
