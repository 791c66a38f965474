"""Each row provokes a warning or a refusal of a driver, and then does what its message says."""

import numpy as np
import pytest
from scipy import signal, stats

import stochfem as sf

X = sf.Inputs(x=stats.norm())
NOISE = np.random.default_rng(1).standard_normal((2, 2000))
CHAIN = signal.lfilter([1.0], [1.0, -0.8], NOISE[0])
SORTED = sf.Ensemble(None, np.sort(NOISE[0]))
PAIRED = sf.Inputs(a=sf.Ensemble(None, NOISE[0, :300]), b=sf.Ensemble(None, NOISE.sum(axis=0)[:300]))
STRIP = sf.Darcy(sf.box_mesh(1.0, 3), head={"xmin": 0.0}, source=1.0)
RAINY = STRIP.replace(source=sf.Parameter("rain"))
WET = sf.Inputs(k=1.0, rain=stats.uniform())


def shifted(x):
    return 3 + x["x"]


def skewed(x):
    return np.exp(1.5 * x["x"])


def added(x):
    return x["a"] + x["b"]


def three_wells():
    return sf.monte_carlo(lambda x: x["x"] + np.arange(3), X, samples=8, seed=1)["value"]


def sample(model, field=X, **options):
    return sf.monte_carlo(model, field, seed=1, **options)


def refine(**options):
    return sf.multilevel([(shifted, X)] * 2, seed=1, **options)


WARNINGS = {
    "Allow more samples": (
        lambda: sample(shifted, samples=100, tolerance=0.02),
        lambda: sample(shifted, samples=1000, tolerance=0.02),
    ),
    "Raise the budget": (lambda: refine(tolerance=0.01, budget=300), lambda: refine(tolerance=0.01)),
    "give rare_event the quantity behind it": (
        lambda: sample(lambda x: shifted(x) > 7, samples=100, tolerance=0.1),
        lambda: sf.rare_event(shifted, X, "value", above=7.0, tolerance=0.5, method="importance", seed=1),
    ),
    "Markov chain.*Keep one member in 1[6-9]": (
        lambda: sample(float, sf.Ensemble(None, CHAIN)),
        lambda: sample(float, sf.Ensemble(None, CHAIN[::17])),
    ),
    "Solve them all": (lambda: sample(float, SORTED, samples=100), lambda: sample(np.abs, SORTED)),
    "tail is so heavy.*logarithm": (
        lambda: sample(lambda x: np.exp(4 * x["x"]), samples=1000),
        lambda: sample(lambda x: 4 * x["x"], samples=1000),
    ),
    "rank correlation.*use monte_carlo": (
        lambda: sf.sensitivity(added, PAIRED),
        lambda: sample(added, PAIRED),
    ),
    "Raise the degree": (
        lambda: sf.collocation(skewed, X, validation=200, seed=1),
        lambda: sf.collocation(skewed, X, degree=8, validation=200, seed=1),
    ),
    "leave out the quantity with None": (
        lambda: sf.collocation(skewed, X, validation=200, seed=1),
        lambda: sf.collocation(skewed, X, validation=200, seed=1, quantities={"log": np.log, "value": None}),
    ),
    r"put Parameter\('rain'\)": (
        lambda: sample(STRIP, WET, samples=4),
        lambda: sample(RAINY, WET, samples=4),
    ),
    r"give np.array\(thresholds\)": (
        lambda: three_wells().exceedance([0, 1, 2]),
        lambda: three_wells().exceedance(np.array([0, 1, 2])),
    ),
}
REFUSALS = {
    "out of reach.*Raise the tolerance": (lambda: refine(tolerance=1e-9), lambda: refine(tolerance=0.1)),
    "Leave it out, and use validation=": (
        lambda: sf.collocation(shifted, X, samples=20),
        lambda: sf.collocation(shifted, X, validation=20),
    ),
    "Give about 9": (
        lambda: sf.collocation(shifted, X, design="regression", samples=3),
        lambda: sf.collocation(shifted, X, design="regression", samples=9),
    ),
    "Use monte_carlo with sampler='random'": (
        lambda: sf.collocation(float, SORTED),
        lambda: sample(float, SORTED, sampler="random"),
    ),
    "Leave samples out": (
        lambda: sf.sensitivity(float, sf.Ensemble(None, NOISE[0, :8]), samples=8),
        lambda: sf.sensitivity(float, sf.Ensemble(None, NOISE[0, :8])),
    ),
    r"Give Inputs\(k=field, rain=": (
        lambda: sample(RAINY, sf.Ensemble(STRIP.mesh, np.ones((4, 3)))),
        lambda: sample(RAINY, sf.Inputs(k=sf.Ensemble(STRIP.mesh, np.ones((4, 3))), rain=1.0)),
    ),
    r"leave it out with quantities=\{'note': None\}": (
        lambda: sample(lambda x: {"note": "dry", "x": x["x"]}, samples=4),
        lambda: sample(lambda x: {"note": "dry", "x": x["x"]}, samples=4, quantities={"note": None}),
    ),
}


@pytest.mark.parametrize("message", WARNINGS)
def test_the_remedy_of_a_warning_silences_it(message):
    provoke, follow = WARNINGS[message]
    with pytest.warns(UserWarning, match=message):
        provoke()
    follow()


@pytest.mark.parametrize("message", REFUSALS)
def test_the_remedy_of_a_refusal_works(message):
    provoke, follow = REFUSALS[message]
    with pytest.raises(sf.InputError, match=message):
        provoke()
    follow()


def test_cells_that_number_as_the_points_do_are_shown_with_a_warning(tmp_path):
    mesh = sf.box_mesh((3, 2), (3, 2), simplex=True)
    field = sf.LogNormal(sf.LU(mesh, sf.Exponential()))
    flow = sf.Darcy(mesh, head={"xmin": 1.0, "xmax": 0.0})
    assert "flux_mean" in sample(flow, field, samples=4).to_pyvista().cell_data
    sample(np.log, field, samples=4).save(tmp_path / "result.h5")
    result = sf.load(tmp_path / "result.h5")
    with pytest.warns(UserWarning, match="as many points as cells.*write_vtk"):
        assert "value_mean" in result.to_pyvista().point_data
    sf.write_vtk(tmp_path / "mean.vtu", result.mesh, cell_data={"mean": result["value"].mean})


def test_cells_that_number_as_the_times_do_are_shown_with_a_warning():
    model = sf.Transient(RAINY, storage=1.0, times=[1, 2, 3], initial=0.0)
    result = sample(model, WET, samples=4, quantities={"cells": lambda s: STRIP.mesh.volumes})
    with pytest.warns(UserWarning, match="'cells' is taken to have a value for each time"):
        result.to_pyvista()
