"""Work that does not fit in memory. Each row: a remedy, the call refused, and the remedy followed."""

import os
import re

import numpy as np
import pytest
import skfem
from scipy import stats
from skfem.helpers import dot

import stochfem as sf

P = sf.Parameter
NARROW = stats.norm(2, 1e-9)


def set_memory(monkeypatch, nbytes):
    """Make the machine look this small."""
    sysconf = os.sysconf
    pages = int(nbytes) // sysconf("SC_PAGE_SIZE")
    monkeypatch.setattr(os, "sysconf", lambda name: pages if name == "SC_PHYS_PAGES" else sysconf(name))


def strip():
    return sf.Darcy(sf.box_mesh(1.0, 1000), head={"xmin": 1, "xmax": 0})


def store(cells, times, **more):
    """Its head is q t."""
    return sf.Transient(
        sf.Darcy(sf.box_mesh(1e3, cells), source=P("q")), storage=1, times=times, initial=0, **more
    )


def last_head(cells=100, times=2000, samples=64):
    return store(cells, np.linspace(0, 1, times + 1)[1:]).solve_many([1.0] * samples, q=2)[-1].head[-1, -1]


def over_decades(cells):
    return store(cells, [1e-6, 1], tolerance=1e-5).solve_many([1.0], q=2)[0].head[-1]


def fitted(cells, count):
    times = np.linspace(1, 2, count)
    data = sf.Observed("head", 2 * times, at=[0.0], times=times, std=1e-3)
    prior = sf.Inputs(k=1.0, q=stats.norm(2.5, 1))
    return sf.infer(store(cells, [2], tolerance=1e-4), prior, data, samples=8, seed=1).sample(8)["q"].mean()


def projection():
    """Its solution is k."""
    basis = skfem.Basis(sf.box_mesh(1.0, 1000).to_skfem(), skfem.ElementLineP1())
    return sf.LinearProblem(basis, lambda u, v, w: u * v, lambda v, w: w.k * v)


def study(model, name, samples):
    return sf.monte_carlo(model, sf.Inputs(k=NARROW), samples=samples, seed=1)[name].mean


def end(particles=1, terms=1, **more):
    """Two units of drift, with next to no noise."""
    noise = sf.KarhunenLoeve(sf.box_mesh(4.0, 8), sf.Exponential(length=1.0, variance=1e-12), terms=terms)
    paths = sf.track([1.0], [1.0] * particles, time=1, noise=noise, **{"steps": 1} | more)
    return paths.positions[-1, -1, -1, 0]


LONG = {"particles": 130, "realizations": 100, "steps": 1000}
FINE = {"scheme": "milstein", "terms": 8, "substeps": 2**20}
ROWS = {
    "Solve fewer at a time": (
        lambda: strip().solve_many([2.0] * 6400),
        lambda: strip().solve_many([2.0] * 100)[-1].outflow["xmax"],
    ),
    "or use monte_carlo": (
        lambda: strip().solve_many([2.0] * 6400),
        lambda: study(strip(), "outflow:xmax", 6400),
    ),
    "fewer at a time, or": (
        lambda: projection().solve_many([2.0] * 13_000),
        lambda: projection().solve_many([2.0] * 100)[-1].u,
    ),
    "use monte_carlo.": (
        lambda: projection().solve_many([2.0] * 13_000),
        lambda: study(projection(), "u", 13_000),
    ),
    "Ask for fewer times": (last_head, lambda: last_head(times=10)),
    "solve fewer samples at once": (last_head, lambda: last_head(samples=1)),
    "To go below eight, use solve": (
        lambda: last_head(1000, 2000, 1),
        lambda: store(1000, np.linspace(0, 1, 2001)[1:]).solve(1.0, q=2).head[-1],
    ),
    "Coarsen the mesh": (lambda: over_decades(40_000), lambda: over_decades(400)),
    "Observe at fewer different times": (lambda: fitted(2000, 400), lambda: fitted(2000, 2)),
    "or coarsen the mesh": (lambda: fitted(2000, 400), lambda: fitted(2, 400)),
    "Keep fewer steps with keep_every": (lambda: end(**LONG), lambda: end(**LONG, keep_every=500)),
    "track fewer particles": (lambda: end(**LONG), lambda: end(**LONG | {"particles": 1})),
    "or realizations at a time": (lambda: end(**LONG), lambda: end(**LONG | {"realizations": 1})),
    "Use fewer terms": (lambda: end(**FINE), lambda: end(**FINE | {"terms": 1})),
    "or substeps": (lambda: end(**FINE), lambda: end(**FINE | {"substeps": 4})),
}


@pytest.mark.parametrize("remedy", ROWS)
def test_the_remedy_works(monkeypatch, remedy):
    refused, followed = ROWS[remedy]
    set_memory(monkeypatch, 1e8)
    with pytest.raises(sf.InputError, match=re.escape(remedy)):
        refused()
    assert followed() == pytest.approx(2, rel=1e-3)


def test_a_factor_that_does_not_fit_takes_a_coarser_mesh_or_a_lower_degree(monkeypatch):
    def solve(cells, element):
        basis = skfem.Basis(sf.box_mesh((1, 1), (cells, cells)).to_skfem(), skfem.ElementVector(element))
        return sf.LinearProblem(
            basis, lambda u, v, w: dot(u, v), lambda v, w: w.k * v.sum(axis=0)
        ).solve_many([2.0])

    set_memory(monkeypatch, 1e7)
    with pytest.raises(sf.InputError, match="Use a coarser mesh or an element of lower degree"):
        solve(20, skfem.ElementQuad2())
    assert solve(5, skfem.ElementQuad2())[0].u == pytest.approx(2)
    assert solve(20, skfem.ElementQuad1())[0].u == pytest.approx(2)


def block(cells, contrast=1.0, anisotropy=0.0):
    """Its conductivity along x is the same all along each row, so the flow is its mean."""
    mesh = sf.box_mesh((1, 1, 1), (cells,) * 3)
    random = np.random.default_rng(0)
    rows = (mesh.centroids[:, 1:] * cells).astype(int).T
    size = contrast ** random.uniform(size=(cells, cells))[*rows]
    axes = random.normal(size=(len(size), 3, 1)) * [[0], [1], [1]]
    k = (size / size.mean())[:, None, None] * (np.eye(3) + anisotropy * axes @ axes.swapaxes(1, 2))
    return sf.Darcy(mesh, head={"xmin": 2, "xmax": 0}), k


@pytest.mark.parametrize("hard", [{"contrast": 1e9}, {"anisotropy": 1e5}])
def test_multigrid_for_many_samples_takes_a_milder_conductivity_or_a_coarser_mesh(monkeypatch, hard):
    """No small problem needs all the steps that are allowed, so fewer are."""
    monkeypatch.setattr("stochfem.solvers.choice._MOST_STEPS", 12)
    set_memory(monkeypatch, 1e6)

    def flow(cells, **more):
        model, k = block(cells, **more)
        return model.solve_many([k])[0].outflow["xmax"]

    with pytest.raises(sf.SolverError, match="Reduce the contrast or the anisotropy, or coarsen the mesh"):
        flow(10, **hard)
    assert flow(10, **dict.fromkeys(hard, 3.0)) == pytest.approx(2)
    assert flow(3, **hard) == pytest.approx(2)


def test_multigrid_for_one_sample_takes_a_coarser_mesh(monkeypatch):
    monkeypatch.setattr("stochfem.solvers.scipy_backend._ITERATIONS", 2)
    set_memory(monkeypatch, 1e8)
    with pytest.raises(sf.SolverError, match=r"did not converge.*Use a coarser mesh"):
        sf.Darcy.solve(*block(24, contrast=1e3))
    assert sf.Darcy.solve(*block(6, contrast=1e3)).outflow["xmax"] == pytest.approx(2)
