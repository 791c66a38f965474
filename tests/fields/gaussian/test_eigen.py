import numpy as np
import pytest
from scipy import linalg, sparse

from stochfem.fields.gaussian.kl import eigen

SIZE = 300


@pytest.fixture(scope="module")
def mass():
    """Linear elements on a line whose cells span eight orders of magnitude."""
    cells = np.geomspace(1e-8, 1, SIZE - 1)
    diagonal = np.append(cells, 0) + np.append(0, cells)
    return eigen.Mass(sparse.diags_array([cells / 6, diagonal / 3, cells / 6], offsets=[-1, 0, 1]).tocsr(), 3)


def with_spectrum(mass, values):
    """A matrix with these eigenvalues, and its eigenvectors as rows."""
    factor = linalg.cholesky(mass.matrix.toarray(), lower=True)
    rotation = linalg.qr(np.random.default_rng(1).standard_normal((SIZE, SIZE)))[0]
    loads = factor @ rotation
    return (loads * values) @ loads.T, linalg.solve_triangular(factor.T, rotation).T


def test_mass_solve(mass):
    expected = np.random.default_rng(0).standard_normal((SIZE, 3))
    assert linalg.norm(mass.solve(mass.scaled @ expected) - expected) < 1e-6 * linalg.norm(expected)


@pytest.mark.parametrize(
    "values",
    [
        1e-30 / np.arange(1, SIZE + 1) ** 2,
        np.repeat(1 / np.arange(1, SIZE // 6 + 1), 6),
        1 - 1e-3 * np.arange(SIZE),
        10.0 ** -np.arange(SIZE),
        np.eye(SIZE)[0],
        np.zeros(SIZE),
    ],
    ids=["tiny", "sixfold", "flat", "to round-off", "rank one", "zero"],
)
def test_lanczos_and_dense_find_the_spectrum(mass, values):
    matrix, _ = with_spectrum(mass, values)
    for pairs in eigen.restarted_lanczos(matrix.__matmul__, mass, 24), eigen.dense_eigenpairs(matrix, mass):
        found, vectors = pairs.values[:24], pairs.vectors[:24]
        assert found == pytest.approx(values[:24], rel=1e-9, abs=2e-14 * values[0])
        assert vectors @ mass.matrix @ vectors.T == pytest.approx(np.eye(24), abs=1e-11)
        assert np.abs(vectors @ matrix @ vectors.T - np.diag(found)).max() <= 1e-12 * values[0]


def test_canonical_modes_depend_on_the_eigenspaces_alone(mass):
    values = np.repeat(1 / np.arange(1, SIZE // 3 + 1), 3)
    matrix, exact = with_spectrum(mass, values)
    probes = mass.matrix @ np.random.default_rng(2).standard_normal((SIZE, 3))
    expected, found = (
        eigen.canonical(pairs, 7, lambda count: probes[:, :count]).vectors  # The cut falls in a triple.
        for pairs in (eigen.Eigenpairs(values, exact), eigen.restarted_lanczos(matrix.__matmul__, mass, 15))
    )
    assert found @ mass.matrix @ expected.T == pytest.approx(np.eye(7), abs=1e-5)
