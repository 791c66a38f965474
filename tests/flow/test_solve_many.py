"""``solve_many`` against scikit-fem's own assembly and SciPy's direct solver."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad, mul

import stochfem as sf
from stochfem._model import batch_solver
from stochfem.solvers import choice, scipy_backend

SIDES = {"xmin": 2.0, "xmax": 1.0}


def reference(mesh, k, element=None):
    """Heads at the points, for ``SIDES`` and a unit source."""
    theirs = mesh.to_skfem()
    basis = skfem.Basis(theirs, element or theirs.elem(), intorder=4)
    tensor = k[:, None, None] * np.eye(mesh.dim) if k.ndim == 1 else k
    tensor = np.moveaxis(tensor, 0, -1)[..., None] * np.ones(basis.X.shape[1])
    matrix = skfem.BilinearForm(lambda u, v, _: dot(mul(tensor, grad(u)), grad(v))).assemble(basis)
    load = skfem.LinearForm(lambda v, _: v).assemble(basis)
    x = basis.doflocs[0]
    left, right = np.isclose(x, x.min()), np.isclose(x, x.max())
    system = skfem.condense(matrix, load, x=2.0 * left + right, D=np.flatnonzero(left | right))
    return skfem.solve(*system)[: len(mesh.points)]


@pytest.mark.parametrize("samples", [1, 7, 8, 9, 17])
def test_any_number_of_samples(jittered, samples):
    mesh = jittered("triangle", 25)
    ks = np.random.default_rng(samples).lognormal(size=(samples, len(mesh.cells)))
    solutions = sf.Darcy(mesh, head=SIDES, source=1).solve_many(ks)
    assert len(solutions) == samples
    for k, solution in zip(ks, solutions, strict=True):
        assert solution.head == pytest.approx(reference(mesh, k), rel=1e-11)


def test_quadratic_tensor_assembly(jittered, random_tensors):
    mesh = jittered("tetra", 4)
    k = random_tensors(np.random.default_rng(0), (len(mesh.cells),), 3)
    found = sf.Darcy(mesh, head=SIDES, source=1, element="P2").solve_many([k])[0].head
    assert found == pytest.approx(reference(mesh, k, skfem.ElementTetP2()), rel=1e-11)


@pytest.mark.parametrize("tensor", [False, True])
def test_every_output_equals_the_single_solve(jittered, kind, element, tensor, random_tensors):
    mesh, rng = jittered(kind, 4), np.random.default_rng(3)
    flow = sf.Darcy(
        mesh, head={"xmin": 5}, leakage={"xmax": (2, 1)}, source=0.3, viscosity=1e-3, element=element
    )
    shape = (9, len(mesh.cells))
    ks = 1e-3 * (random_tensors(rng, shape, mesh.dim) if tensor else rng.lognormal(size=shape))
    many = flow.solve_many(ks)
    for i in (0, 5, -1):
        one = flow.solve(ks[i])
        assert many[i].head == pytest.approx(one.head, rel=1e-11)
        assert many[i].flux == pytest.approx(one.flux, abs=1e-10)
        assert dict(many[i].outflow) == pytest.approx(dict(one.outflow), rel=1e-10)


def test_contrast_of_1e8(jittered):
    mesh = jittered("triangle", 30)
    ks = np.where(np.random.default_rng(4).random((9, len(mesh.cells))) < 0.5, 1e8, 1.0)
    for k, solution in zip(ks, sf.Darcy(mesh, head=SIDES, source=1).solve_many(ks), strict=True):
        assert solution.head == pytest.approx(
            reference(mesh, k), rel=1e-6
        )  # SciPy's error is eps * contrast.
        assert abs(sum(solution.outflow.values()) - 1) < 1e-9 * abs(solution.outflow["xmax"])


def test_small_problems_take_many_groups_a_step():
    mesh = sf.box_mesh(10.0, 50)
    ks = np.random.default_rng(5).lognormal(size=(2003, 50))
    solutions = sf.Darcy(mesh, head={"xmin": 7, "xmax": 5}).solve_many(ks)
    assert [s.outflow["xmax"] for s in solutions] == pytest.approx(2 / (0.2 / ks).sum(axis=1), rel=1e-11)
    assert len(solutions[3:10]) == 7


def test_samples_may_come_in_any_form():
    mesh = sf.box_mesh((1, 1), (2, 2)).with_regions(rock=lambda x: x[:, 0] < 2)
    flow = sf.Darcy(mesh, head=SIDES)
    forms = [1, np.diag([2, 9]), np.full(4, 3, np.float32), {"rock": 4}]
    assert [s.outflow["xmax"] for s in flow.solve_many(iter(forms))] == pytest.approx([1, 2, 3, 4])
    assert flow.solve_many(np.arange(1, 9).reshape(4, 2).T[:, ::-1] * 0 + 3)[1].outflow[
        "xmax"
    ] == pytest.approx(3)
    assert len(flow.solve_many([])) == len(flow.solve_many(np.ones((0, 4)))) == 0


def hard_cases(mesh, name):
    rng, cells = np.random.default_rng(6), len(mesh.cells)
    if name == "variance 9":
        return np.exp(3 * rng.standard_normal((3, cells)))
    ks = rng.lognormal(size=(3, cells))
    if name == "channels":
        return ks * np.where(np.sin(9 * mesh.centroids.sum(axis=1)) > 0, 1e8, 1)
    axis = np.ones(mesh.dim) / np.sqrt(mesh.dim)
    return ks[..., None, None] * (np.eye(mesh.dim) + 999 * np.outer(axis, axis))


@pytest.mark.parametrize("name", ["variance 9", "channels", "anisotropy"])
@pytest.mark.parametrize(("kind", "cells"), [("triangle", 50), ("tetra", 11)])
def test_multigrid_stays_right(jittered, iterating, name, kind, cells):
    mesh = jittered(kind, cells)
    ks = hard_cases(mesh, name)
    solutions = sf.Darcy(mesh, head=SIDES, source=1).solve_many(ks)
    assert iterating == []
    assert solutions[2].head == pytest.approx(
        reference(mesh, ks[2]), rel=1e-5 if name == "channels" else 1e-8
    )
    assert abs(sum(solutions[2].outflow.values()) - 1) < 1e-9 * abs(solutions[2].outflow["xmax"])


@pytest.mark.parametrize("simplex", [False, True])
def test_thin_layers_need_few_steps(iterating, monkeypatch, simplex):
    monkeypatch.setattr(choice, "_MOST_STEPS", 60)
    mesh = sf.box_mesh((100, 100, 1), (12, 12, 12), simplex=simplex)
    k = np.exp(np.random.default_rng(8).normal(size=13)[(12 * mesh.centroids[:, 2]).astype(int)])
    found = sf.Darcy(mesh, head=SIDES, source=1).solve_many([k])[0].head
    assert iterating == []
    assert found == pytest.approx(reference(mesh, k), rel=1e-8)


def test_a_preconditioner_is_kept_only_for_similar_samples(jittered):
    mesh = jittered("triangle", 9)
    flow, similar = (
        sf.Darcy(mesh, head=SIDES),
        np.random.default_rng(9).lognormal(size=(2, 1, len(mesh.cells))),
    )
    solvers = []
    for ks in (*similar, hard_cases(mesh, "channels"), hard_cases(mesh, "anisotropy")):
        flow.solve_many(ks)
        solvers += flow._last_pipeline
    assert [a is b for a, b in pairwise(solvers)] == [True, False, False]


@pytest.mark.parametrize("iterate", [False, True])
def test_a_sample_depends_on_neither_batch_nor_thread(jittered, request, iterate):
    if iterate:
        request.getfixturevalue("iterating")
    mesh = jittered("tetra", 10)
    ks = np.exp(
        np.linspace(0.1, 4, 12)[:, None] * np.random.default_rng(7).normal(size=(12, len(mesh.cells)))
    )
    run = batch_solver(sf.Darcy(mesh, head=SIDES), {"k": ks[:1]})
    with ThreadPoolExecutor(3) as threads:
        parts = list(threads.map(lambda i: run({"k": ks[i : i + 3]}, i).arrays["head"], range(0, 12, 3)))
    assert np.array_equal(np.vstack(parts), run({"k": ks}, 0).arrays["head"])


@pytest.mark.parametrize("steps", [2, 600])
def test_a_large_single_solve_iterates_and_falls_back(jittered, monkeypatch, steps):
    monkeypatch.setitem(scipy_backend._DIRECT_UP_TO, 3, 0)
    monkeypatch.setattr(scipy_backend, "_ITERATIONS", steps)
    mesh = jittered("tetra", 10)
    k, state = hard_cases(mesh, "variance 9")[0], np.random.get_state()[1].copy()  # noqa: NPY002
    found = sf.Darcy(mesh, head=SIDES, source=1e-18).solve(1e-18 * k).head
    assert np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002
    assert found == pytest.approx(reference(mesh, k), rel=1e-8)


def test_a_dropped_problem_frees_its_factor_at_once():
    flow = sf.Darcy(sf.box_mesh((1, 1), (3, 3)), head=SIDES)
    flow.solve_many([1.0])
    solver = weakref.ref(flow._problem.system.cholesky)
    gc.disable()
    try:
        del flow
        assert solver() is None
    finally:
        gc.enable()
