"""Particles. Each row: a remedy, a call that is refused or warned of, and the remedy followed."""

import re

import numpy as np
import pytest
from scipy import stats

import stochfem as sf

P = sf.Parameter
STRIP = sf.box_mesh(1.0, 4)
SIDES = sf.Darcy(STRIP, head={"xmin": 1, "xmax": 0})
FLOW = SIDES.solve(1.0)
SQUARE = sf.box_mesh((1.0, 1.0), (4, 4))
TINY = sf.Exponential(length=1.0, variance=1e-12)


def travel(solution=FLOW, **more):
    """The time through the strip."""
    return sf.track(solution, [0.0], **{"time": 9, "steps": 1} | more).exit_time.item()


def end(velocity=FLOW, start=(0.25,), **more):
    return sf.track(velocity, start, **{"time": 0.5, "steps": 1} | more).positions[0, -1, 0, 0]


def noise(mesh=STRIP):
    return sf.KarhunenLoeve(mesh, TINY, terms=2)


def travel_in_a_study():
    inputs = sf.Inputs(k=1.0, n=stats.norm(0.25, 1e-9))
    quantities = {"time": lambda solution: travel(solution, porosity=P("n"))}
    return sf.monte_carlo(SIDES, inputs, samples=4, seed=1, quantities=quantities)["time"].mean


def exit_of_a_well(name):
    """The well takes all the water."""
    solution = sf.Darcy(STRIP, head={"xmin": 0}, wells=[sf.Well(1.0, -1, name=name)]).solve(1.0)
    return sf.track(solution, [0.5], time=9, steps=1).breakthrough(9, boundary=name)


def share_that_leaves(mesh, k, element="P1", level=0):
    """With no sink, it is all of them."""
    solution = sf.Darcy(mesh, head={"xmin": level + 1, "xmax": level}, element=element).solve(k)
    return sf.track(solution, mesh.centroids, time=1e9, steps=1).breakthrough(1e9)


def through_fibres(across, element="P1"):
    mesh = sf.box_mesh((1.0, 1.0), (4, 4), simplex=True)
    axes = np.random.default_rng(5).standard_normal((len(mesh.cells), 2, 1))
    return share_that_leaves(mesh, axes @ axes.swapaxes(1, 2) + across * np.eye(2), element)


def through_a_lens(contrast):
    mesh = sf.box_mesh((1.0, 1.0), (8, 8))
    return share_that_leaves(
        mesh, np.where((abs(mesh.centroids - 0.5) < 0.25).all(axis=1), contrast, 1), level=1e4
    )


def spread(cells):
    """In still water, a step's variance is the time times that of the noise, which is 1e-4."""
    rough = sf.KarhunenLoeve(sf.box_mesh(1.0, 32), sf.SquaredExponential(length=0.2, variance=1e-4), terms=12)
    still = sf.Darcy(sf.box_mesh(1.0, cells)).solve(1.0)
    return (
        sf.track(still, [0.47], time=1, steps=1, noise=rough, realizations=4000, seed=1)
        .positions[:, -1]
        .var()
    )


PULSED = SIDES.replace(head={"xmax": 0}, inflow={"xmin": P("rate")})
PULSE = sf.Transient(PULSED, storage=1, times=[2], schedule={"rate": {-1: 0, 0: 4, 1: 0}})
ROWS = {
    "Divide by it in a velocity function": (
        lambda: sf.track([1.0], [0.0], time=1, steps=1, porosity=lambda p: 0.5),
        lambda: sf.track(lambda p: 1.0 / 0.5, [0.0], time=1, steps=1).positions[0, -1, 0, 0],
        2,
    ),
    "Give a fraction, not a percentage": (lambda: travel(porosity=25), lambda: travel(porosity=0.25), 0.25),
    "Track a solution from a study with Inputs(n=...)": (
        lambda: travel(porosity=P("n")),
        travel_in_a_study,
        0.25,
    ),
    "give the porosity itself": (lambda: travel(porosity=P("n")), lambda: travel(porosity=0.25), 0.25),
    "the rates of the period that matters": (
        lambda: travel(PULSE.solve(1.0)),
        lambda: travel(PULSED.solve(1.0, rate=4)),
        0.25,
    ),
    "their means over time": (
        lambda: travel(PULSE.solve(1.0)),
        lambda: travel(PULSED.solve(1.0, rate=2)),
        0.5,
    ),
    "Use np.column_stack": (
        lambda: end(lambda p: (p[:, 1], p[:, 0]), [(0, 4)] * 3),
        lambda: end(lambda p: np.column_stack((p[:, 1], p[:, 0])), [(0, 4)] * 3),
        2,
    ),
    "KarhunenLoeve(mesh, kernel, terms=20)": (
        lambda: end(noise=TINY),
        lambda: end(noise=sf.KarhunenLoeve(sf.box_mesh(1.0, 32), TINY, terms=20), velocity=[1.0]),
        0.75,
    ),
    "Use the flow's mesh": (lambda: end(noise=noise(SQUARE)), lambda: end(noise=noise(FLOW.mesh)), 0.75),
    "needs scheme='milstein'": (
        lambda: end(noise=noise(), substeps=4),
        lambda: end(noise=noise(), substeps=4, scheme="milstein"),
        0.75,
    ),
    "For finer Euler steps, raise steps": (
        lambda: end(lambda p: p, substeps=4),
        lambda: end(lambda p: p, steps=512),
        np.exp(0.5) / 4,
    ),
    "Rename one": (lambda: exit_of_a_well("xmin"), lambda: exit_of_a_well("pump"), 1),
    'solve with element="mixed"': (lambda: through_fibres(1e-4), lambda: through_fibres(1e-4, "mixed"), 1),
    "weaken the anisotropy": (lambda: through_fibres(1e-4), lambda: through_fibres(0.1), 1),
    "Lower that contrast": (lambda: through_a_lens(1e13), lambda: through_a_lens(1e8), 1),
}


@pytest.mark.parametrize("remedy", ROWS)
def test_the_remedy_works(remedy):
    refused, followed, expected = ROWS[remedy]
    with pytest.raises((sf.InputError, sf.SolverError, UserWarning), match=re.escape(remedy)):
        refused()
    assert followed() == pytest.approx(expected, rel=1e-3, abs=1e-4)


def test_a_flow_mesh_that_is_too_coarse_for_the_noise_is_refined():
    with pytest.warns(UserWarning, match="Refine that mesh"):
        assert spread(1) < 0.7e-4
    assert spread(16) == pytest.approx(1e-4, rel=0.1)
