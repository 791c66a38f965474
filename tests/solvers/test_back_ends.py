"""One contract for the three back ends, against dense solutions."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse

from stochfem import SolverError, _checks
from stochfem.solvers import choice, scipy_backend
from stochfem.solvers.direct import CholeskySolver
from stochfem.solvers.iterative import MultigridSolver
from stochfem.solvers.matrices import Matrices, Sparsity
from stochfem.solvers.scipy_backend import SciPySolver, preconditioner


def grid(n, dim=2):
    """A lattice whose last layer of nodes is Dirichlet."""
    line = sparse.eye_array(n, k=-1)
    lower = line
    for _ in range(dim - 1):
        lower = sparse.kronsum(lower, line)
    lower = sparse.csr_array(lower)
    lower.eliminate_zeros()
    high, low = lower.sorted_indices().nonzero()
    return Sparsity(low.astype(np.int32), high.astype(np.int32), n**dim - n ** (dim - 1))


GRID = grid(27)


def draw(samples, seed=0, sparsity=GRID):
    rng = np.random.default_rng(seed)
    return Matrices(
        rng.lognormal(size=(len(sparsity.low), samples)), rng.random((sparsity.size, samples)) / 9
    )


def dense(matrices, sample):
    matrix = np.zeros((27**2, 27**2))
    for i, j, coupling in zip(GRID.low, GRID.high, matrices.couplings[:, sample], strict=True):
        matrix[[i, j, i, j], [i, j, j, i]] += [coupling, coupling, -coupling, -coupling]
    return matrix[: GRID.size, : GRID.size] + np.diag(matrices.row_sums[:, sample])


def hide_metis_and_pyamg(monkeypatch):
    for name in ("pymetis", "pyamg", "pyamg.aggregation", "pyamg.relaxation.relaxation"):
        monkeypatch.setitem(sys.modules, name, None)


@pytest.fixture(params=["as installed", "without METIS and PyAMG"])
def libraries(request, monkeypatch):
    if request.param != "as installed":
        hide_metis_and_pyamg(monkeypatch)


@pytest.fixture(params=["cholesky", "multigrid", "superlu", "scipy multigrid"])
def solver(request, libraries, monkeypatch):
    if request.param == "cholesky":
        return CholeskySolver(GRID)
    if request.param == "multigrid":
        monkeypatch.setattr(_checks, "memory_limit", lambda: 10**5)  # So that it cannot fall back.
        return MultigridSolver(CholeskySolver(GRID), draw(8, 1), 100)
    if request.param == "scipy multigrid":
        monkeypatch.setitem(scipy_backend._DIRECT_UP_TO, 2, 0)
    return SciPySolver(GRID, 2)


@pytest.mark.parametrize("once", [False, True])
def test_a_factor_solves_many_right_hand_sides_repeatedly(solver, once):
    matrices = draw(16)
    b = np.random.default_rng(2).normal(size=(3, GRID.size, 16))
    x = b.copy()
    with solver.factor(matrices, once=once) as factor:
        factor.solve(x[0])
        factor.solve(x[1:])
    for sample in (1, 15):
        assert x[..., sample] @ dense(matrices, sample) == pytest.approx(b[..., sample], abs=1e-8)


def test_the_three_ways_to_give_a_diagonal_agree(solver):
    couplings, row_sums, _ = draw(8)
    same = np.repeat(row_sums[:, :1], 8, axis=1)
    matrix = dense(Matrices(couplings, same), 5)
    diagonal = np.repeat(matrix.diagonal()[:, None], 8, axis=1) * np.where(np.arange(8) == 5, 1, 50)
    for matrices in (Matrices(couplings, row_sums[:, 0]), Matrices(couplings, diagonal=diagonal)):
        x = np.ones((GRID.size, 8))
        solver.factor(matrices).solve(x)
        assert matrix @ x[:, 5] == pytest.approx(1, abs=1e-8)


def test_a_sample_that_is_not_definite_spoils_only_its_own_lane(solver):
    matrices = draw(8)
    expected = np.ones((GRID.size, 8))
    solver.factor(matrices).solve(expected)
    matrices.row_sums[:, 1] = -0.3  # Indefinite, with a diagonal that is still positive.
    matrices.couplings[:, 1] = 1
    matrices.couplings[40, 3] = np.nan
    matrices.couplings[40, 4] = np.inf
    matrices.row_sums[7, 6] = -1e3
    x = np.ones((GRID.size, 8))
    solver.factor(matrices).solve(x)
    assert np.isnan(x[:, [1, 3, 4, 6]]).all()
    assert np.array_equal(x[:, [0, 2, 5, 7]], expected[:, [0, 2, 5, 7]])


def test_factors_nest_in_threads_beyond_the_budget_and_take_turns(monkeypatch):
    solver = CholeskySolver(GRID)
    monkeypatch.setattr(_checks, "memory_limit", lambda: 1)
    inside = set()

    def run(seed):
        matrices = draw(16, seed), draw(16, seed + 9)
        x = np.ones((2, GRID.size, 16))
        with solver.factor(matrices[0]) as first, solver.factor(matrices[1]) as second:
            inside.add(threading.get_ident())
            second.solve(x[1])
            first.solve(x[0])
            second.solve(x[0])
            company = len(inside)
            inside.clear()
        return company, dense(matrices[0], 9) @ (dense(matrices[1], 9) @ x[0, :, 9])

    with ThreadPoolExecutor(3) as threads:
        for company, load in threads.map(run, range(3), timeout=300):
            assert company == 1
            assert load == pytest.approx(1, abs=1e-8)


def test_multigrid_that_stalls_falls_back_or_raises(monkeypatch):
    matrices = draw(8)
    solver = MultigridSolver(CholeskySolver(GRID), matrices, 2)
    x = np.ones((GRID.size, 8))
    solver.factor(matrices).solve(x)
    assert dense(matrices, 2) @ x[:, 2] == pytest.approx(1, abs=1e-10)
    monkeypatch.setattr(_checks, "memory_limit", lambda: 10**5)
    with pytest.raises(SolverError, match="did not converge in 2 steps"):
        solver.factor(matrices).solve(x)


def test_multigrid_is_chosen_by_cost_memory_and_trial(monkeypatch):
    cube = grid(26, 3)
    cholesky = CholeskySolver(cube)
    uniform = Matrices(np.ones((len(cube.low), 8)))
    rough = Matrices(draw(8, sparsity=cube).couplings ** 6)
    assert choice.choose_solver(cholesky, lambda: uniform) is not cholesky
    assert choice.choose_solver(cholesky, lambda: rough) is cholesky
    assert choice.choose_solver(cholesky, lambda: uniform, solves=100) is cholesky
    monkeypatch.setattr(_checks, "memory_limit", lambda: 8 * cholesky.factor_bytes)
    assert choice.choose_solver(cholesky, lambda: uniform, solves=100, factors=3) is not cholesky


@pytest.mark.parametrize("x", [np.ones((GRID.size, 16)), np.ones((8, GRID.size)).T, np.ones((5, 8))])
def test_an_array_that_the_loops_would_overrun_is_refused(x):
    with pytest.raises(ValueError, match="C-ordered"):
        CholeskySolver(GRID).factor(draw(8)).solve(x)


def test_the_ordering_without_metis_takes_under_twice_its_work(monkeypatch):
    pytest.importorskip("pymetis")
    lattices = grid(90), grid(16, 3)
    with_metis = np.array([CholeskySolver(lattice).analysis.flops for lattice in lattices])
    hide_metis_and_pyamg(monkeypatch)
    assert ([CholeskySolver(lattice).analysis.flops for lattice in lattices] < 2 * with_metis).all()


@pytest.mark.parametrize("lattice", [grid(100), grid(20, 3)])
def test_multigrid_needs_few_steps(libraries, lattice):
    matrices = Matrices(draw(8, sparsity=lattice).couplings ** 0.5)
    assert MultigridSolver(CholeskySolver(lattice), matrices, 100).converges_within(30, matrices)
    matrix = sparse.csr_matrix(lattice.matrix(matrices))
    _, failed = sparse.linalg.cg(
        matrix, np.ones(lattice.size), rtol=1e-10, maxiter=35, M=preconditioner(matrix)
    )
    assert not failed


@pytest.mark.parametrize("by_diagonal", [False, True])
def test_residuals_sum_to_zero_even_at_a_loose_tolerance(by_diagonal):
    matrices = draw(8)
    matrix = dense(matrices, 0)
    if by_diagonal:
        matrices = Matrices(
            matrices.couplings, diagonal=np.stack([dense(matrices, s).diagonal() for s in range(8)], 1)
        )
    x = np.ones((GRID.size, 8))
    MultigridSolver(CholeskySolver(GRID), matrices, 100).factor(matrices).solve(x, tolerance=1e-2)
    residual = 1 - matrix @ x[:, 0]
    assert np.abs(residual).sum() > 1e-3
    assert abs(residual.sum()) < 1e-10
