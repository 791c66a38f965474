"""Forms that only look affine, and inputs whose length fits two readings."""

import numpy as np
import pytest
import skfem
from scipy import stats
from skfem.helpers import div, dot, grad, mul

import stochfem as sf
from stochfem._model import Probe, batch_solver

# Each is affine unless the code is 2, which no random trial hits.
BRANCHES = {
    "equal": lambda w: np.where(w.code == 2, 0.01, 1.0) * w.k,
    "band": lambda w: w.k + np.maximum(1e-3 - abs(w.code - 2), 0) * 1e3,
    "place": lambda w: w.k + (w.code == 2) * (w.x[0] > 0.85) * (w.x[1] > 0.85),
    "product": lambda w: np.where(w.code == 2, w.k * w.k, w.k),
    "slight": lambda w: w.k * (1 + 1e-7 * (w.code == 2)),
    "skew": lambda w: w.k + (w.code == 2) * np.array([[[0.0]], [[1.0]]]),
}


@pytest.mark.parametrize("scale", [1e-18, 1e18])
@pytest.mark.parametrize("side", ["bilinear", "linear"])
@pytest.mark.parametrize("name", BRANCHES)
def test_a_branch_in_one_cell_of_some_samples(kit, name, side, scale):
    mesh, basis = kit.basis(skfem.ElementTriP1())
    left = BRANCHES[name] if side == "bilinear" else lambda w: w.k
    right = BRANCHES[name] if side == "linear" else lambda w: w.k
    skew = 0.3 * (name == "skew")
    a = skfem.BilinearForm(
        lambda u, v, w: scale * (dot(left(w) * grad(u), grad(v)) + skew * (w.code == 2) * u.grad[0] * v)
    )
    f = skfem.LinearForm(lambda v, w: dot(right(w) * grad(v), w.x))
    problem = sf.LinearProblem(basis, a, f, fixed="xmin")
    ks = np.random.default_rng(0).lognormal(size=(10, len(mesh.cells)))
    codes = np.ones_like(ks)
    codes[[3, 9], mesh.locate([(0.97, 0.93)])] = 2
    solutions = problem.solve_many(ks, code=codes)
    assert "not affine in code" in repr(problem)
    for i in (2, 3, 4, 9):
        expected = kit.reference(basis, a, f, basis.get_dofs("xmin"), 0, k=ks[i], code=codes[i])
        assert np.abs(solutions[i].u - expected).max() < 1e-12 * np.abs(expected).max()
    reordered = sf.LinearProblem(basis, a, f, fixed="xmin").solve_many(ks[::-1], code=codes[::-1])
    assert all(np.array_equal(one.u, other.u) for one, other in zip(solutions, reordered[::-1], strict=True))


def rod(conductivity, load=lambda v, w: 1.0 * v, cells=4):
    """``-(c u')' = 1`` between fixed ends peaks at ``1 / (8 c)``."""
    basis = skfem.Basis(sf.box_mesh(1.0, cells).to_skfem(), skfem.ElementLineP1())
    return sf.LinearProblem(basis, conductivity, load, fixed="all")


def by_soil(u, v, w):
    return (w.h if w.soil == 2 else w.k) * dot(grad(u), grad(v))


def test_an_input_that_only_one_branch_reads():
    problem = rod(by_soil)
    assert [problem.solve(2.0, soil=soil, h=0.01).u[2] for soil in (1, 2)] == pytest.approx([1 / 16, 12.5])
    inputs = sf.Inputs(soil=stats.randint(1, 3), k=2.0, h=stats.uniform(0.01, 0.01))
    drawn = inputs.sample(24, seed=1)
    peaks = 1 / (8 * np.where(drawn["soil"] == 2, drawn["h"], 2.0))
    assert sf.monte_carlo(problem, inputs, samples=24, seed=1)["u"].mean[2] == pytest.approx(peaks.mean())
    hidden = rod(lambda u, v, w: by_soil(u, v, w))
    assert [s.u[2] for s in hidden.solve_many(**drawn)] == pytest.approx(peaks)


def test_a_form_sees_a_variable_that_changes():
    setting = {"c": 1.0}
    problem = rod(lambda u, v, w: setting["c"] * dot(grad(u), grad(v)))
    problem.solve()
    setting["c"] = 0.5
    assert problem.solve().u[2] == pytest.approx(0.25)


def test_a_tiny_block_of_a_mixed_form_is_checked_by_itself():
    """``R s = -p'`` and ``s' = 1``, with a resistance ``R`` that is tiny in these units."""
    element = skfem.ElementVector(skfem.ElementLineP1DG()) * skfem.ElementLineP1()
    basis = skfem.Basis(sf.box_mesh(1.0, 4).to_skfem(), element)

    def mixed(s, p, t, q, w):
        return np.where(w.soil == 2, 1e-18, 1e-16) * dot(s, t) + dot(grad(p), t) + dot(s, grad(q))

    problem = sf.LinearProblem(basis, mixed, lambda t, q, w: -1.0 * q, fixed="all")
    assert problem.solve(soil=2).u_at([0.5])[0, 1] * 1e18 == pytest.approx(1 / 8)


def test_the_gradient_of_a_sample_that_the_tables_do_not_fit():
    problem = rod(by_soil, lambda v, w: np.where(w.soil == 2, w.q**2, w.q) * v)
    inputs = {
        "soil": np.array([1.0, 2, 1]),
        "k": np.full(3, 2.0),
        "h": np.full((3, 4), 0.5),
        "q": np.full(3, 3.0),
    }
    probes = [Probe("u", np.array([[0.5]]))]
    observer = batch_solver(problem, inputs).observer(probes)
    with observer.linearise(inputs) as solved:
        gradients = solved.pullback(np.ones((3, 1)))
    assert observer.differentiable
    assert solved.predicted[:, 0] == pytest.approx([3 / 16, 9 / 4, 3 / 16])
    assert gradients["k"] == pytest.approx([-3 / 32, 0, -3 / 32])
    assert gradients["q"] == pytest.approx([1 / 16, 6 / 4, 1 / 16])
    assert gradients["h"].sum(axis=1) == pytest.approx([0, -9 / 2, 0])
    assert (
        not batch_solver(problem, {name: own[1:] for name, own in inputs.items()})
        .observer(probes)
        .differentiable
    )


@pytest.mark.parametrize("cells", [(4,), (2, 2)])
def test_as_many_samples_as_cells(cells):
    mesh = sf.box_mesh((1.0,) * len(cells), cells)
    basis = skfem.Basis(mesh.to_skfem(), skfem.ElementLineP0() if mesh.dim == 1 else skfem.ElementQuad0())
    problem = sf.LinearProblem(
        basis, lambda u, v, w: w.c * u * v, lambda v, w: w.q * v, fixed=[0], values=sf.Parameter("g")
    )
    x = mesh.centroids[:, 0]
    ones = np.ones((4, 1))

    def last(**inputs):
        return np.array([solution.u[-1] for solution in problem.solve_many(**inputs, g=ones)])

    with pytest.warns(
        UserWarning, match=r"read by sample.*np.reshape\(q, \(-1, 1\)\).*np.tile\(q, \(4, 1\)\)"
    ):
        assert last(c=ones, q=x) == pytest.approx(x)
    assert last(c=ones, q=x[:, None]) == pytest.approx(x)
    assert last(c=ones, q=np.tile(x, (4, 1))) == pytest.approx(x[-1])
    assert last(q=lambda p: p[:, 0], c=ones) == pytest.approx(x[-1])


def test_as_many_vectors_as_cells():
    basis = skfem.Basis(sf.box_mesh((1, 1), (2, 2)).to_skfem(), skfem.ElementVector(skfem.ElementQuad0()))
    problem = sf.LinearProblem(basis, lambda u, v, w: dot(u, v), lambda v, w: dot(w.f, v))
    f = np.arange(8.0).reshape(4, 2)
    with pytest.warns(UserWarning, match=r"pass list\(f\), or np.tile\(f, \(4, 1, 1\)\)"):
        problem.solve_many(f=f)
    assert problem.solve_many(f=list(f))[1].u == pytest.approx([2, 3] * 4)
    assert problem.solve_many(f=np.tile(f, (4, 1, 1)))[1].u == pytest.approx(f.ravel())


def test_a_column_stays_a_vector_for_a_form_that_needs_one():
    problem = rod(lambda u, v, w: dot(w.b, grad(u)) * div(v), lambda v, w: w.q * v)
    solutions = problem.solve_many(b=[[1.0], [2.0]], q=[[8.0], [4.0]])
    assert [s.u[2] for s in solutions] == pytest.approx([1, 0.25])


def test_a_vector_as_long_as_the_cells():
    mesh = sf.box_mesh((1, 1), (2, 1))
    basis = skfem.Basis(mesh.to_skfem(), skfem.ElementVector(skfem.ElementQuad0()))
    problem = sf.LinearProblem(basis, lambda u, v, w: w.k * dot(u, v), lambda v, w: (w.f * v).sum(axis=0))
    by_cell = [1, 1, 3, 3]
    with pytest.warns(
        UserWarning, match=r"'f' is read as one value for each of the 2 cells.*\(2, 1\).*\(2, 2\)"
    ):
        assert problem.solve([1, 1], f=[1, 3]).u == pytest.approx(by_cell)
    assert problem.solve(1, f=[[1], [3]]).u == pytest.approx(by_cell)
    assert problem.solve(1, f=lambda p: 4 * p[:, 0]).u == pytest.approx(by_cell)
    assert problem.solve(1, f=[[1, 3], [1, 3]]).u == pytest.approx([1, 3, 1, 3])


def test_a_tensor_with_as_many_rows_as_cells():
    basis = skfem.Basis(sf.box_mesh((1, 1), (2, 1)).to_skfem(), skfem.ElementVector(skfem.ElementQuad0()))
    problem = sf.LinearProblem(basis, lambda u, v, w: dot(mul(w.k, u), v), lambda v, w: v[0] + v[1])
    tensor = np.diag([1.0, 4.0])
    with pytest.warns(UserWarning, match=r"one vector or tensor.*\(2, 2, 2\)"):
        problem.solve(tensor)
    assert problem.solve([tensor, tensor]).u == pytest.approx([1, 0.25, 1, 0.25])


def test_all_on_a_wall_is_warned_of():
    mesh = sf.box_mesh((4, 4), (4, 4)).with_boundaries(pile=lambda p: (p[:, 0] == 2) & (abs(p[:, 1] - 2) < 1))
    basis = skfem.Basis(mesh.cut("pile").to_skfem(), skfem.ElementQuad1())
    forms = (lambda u, v, w: dot(grad(u), grad(v)), lambda v, w: 1.0 * v)
    with pytest.warns(UserWarning, match="4 faces of a wall"):
        assert sf.LinearProblem(basis, *forms, fixed="all").solve().u_at([(2, 2)]) == pytest.approx([0])
    free = sf.LinearProblem(basis, *forms, fixed=["xmin", "xmax", "ymin", "ymax"])
    assert free.solve().u_at([(2, 2)]) > 1
