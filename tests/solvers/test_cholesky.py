"""The lane factorisation against dense solutions, on graphs that no mesh would give."""

import sys
from unittest import mock

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stochfem.solvers.cholesky import dense
from stochfem.solvers.direct import CholeskySolver
from stochfem.solvers.lanes import lanes_of
from stochfem.solvers.matrices import Matrices, Sparsity
from stochfem.solvers.scipy_backend import SciPySolver


def check(size, density, seed, samples=8):
    rng = np.random.default_rng(seed)
    high, low = np.nonzero(np.tril(rng.random((size + 2, size + 2)) < density, -1))
    solver = CholeskySolver(Sparsity(low.astype(np.int32), high.astype(np.int32), size))
    row_sums = rng.uniform(0.1, 1, size)
    couplings, b = rng.lognormal(size=(len(low), samples)), rng.standard_normal((size, samples))
    x = b.copy()
    solver.factor(Matrices(couplings, row_sums)).solve(x)
    drop = np.eye(size + 2)[low, :size] - np.eye(size + 2)[high, :size]
    for s in (0, samples - 1):
        matrix = np.diag(row_sums) + drop.T @ (couplings[:, s, None] * drop)
        assert x[:, s] == pytest.approx(np.linalg.solve(matrix, b[:, s]), rel=1e-9, abs=1e-11)

    at_high = rng.lognormal(size=couplings.shape)
    flows = couplings[:, -1, None] * (drop > 0) - at_high[:, -1, None] * (drop < 0)
    matrix = np.diag(row_sums) + drop.T @ flows
    for back_end, transposed in ((solver, seed % 2 == 0), (SciPySolver(solver.sparsity, 2), seed % 2 == 1)):
        x = np.stack([b, b])
        with back_end.factor_unsymmetric(couplings, at_high, row_sums) as factor:
            factor.solve(x[0], transposed=transposed)
            factor.solve(x[1], transposed=not transposed)
        assert matrix @ x[int(transposed), :, -1] == pytest.approx(b[:, -1], abs=1e-10)
        assert x[1 - transposed, :, -1] @ matrix == pytest.approx(b[:, -1], abs=1e-10)


@given(st.integers(1, 70), st.sampled_from([0, 0.02, 0.1, 0.4, 1]), st.integers(0, 99))
def test_random_graphs(size, density, seed):
    check(size, density, seed, samples=16)


@pytest.mark.parametrize(("size", "density"), [(131, 1), (450, 0.03), (603, 0.01)])
def test_fronts_wider_than_the_cache_blocks(size, density):
    check(size, density, 0)


@given(st.integers(1, 70), st.sampled_from([0.02, 0.1, 0.4, 1]), st.integers(0, 99))
def test_random_graphs_without_metis(size, density, seed):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "pymetis", None)
        check(size, density, seed)


@pytest.mark.parametrize("features", ["+avx2", "+neon"])
def test_tiles_for_other_processors(features):
    triple = "aarch64" if features == "+neon" else "x86_64"
    shape = dense.register_blocking(triple, features)

    @numba.njit
    def run(out, a, b):
        dense.square_tile(lanes_of(out), 4, lanes_of(a), lanes_of(b), 5, 3, False, lanes_of(a))
        dense.diagonal_tile(lanes_of(out) + 16, 4, lanes_of(a), lanes_of(a), 5, 5, True, lanes_of(a))

    a, b = np.random.default_rng(0).normal(size=(2, 4, 5, 8))
    out = np.ones((2, 4, 4, 8))
    with mock.patch.object(dense, "register_blocking", return_value=shape):
        run(out.reshape(-1, 8), a.reshape(-1, 8), b.reshape(-1, 8))
    assert out[0] == pytest.approx(1 - np.einsum("iks,jks->ijs", a[:, :3], b[:, :3]))
    assert out[1] == pytest.approx(np.where(np.tri(4)[..., None], -np.einsum("iks,jks->ijs", a, a), 1))
