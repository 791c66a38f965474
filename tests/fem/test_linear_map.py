import numpy as np
import pytest

from stochfem.fem.linear_map import LinearMap


@pytest.mark.parametrize("samples", [3, 16], ids=["numpy", "lanes"])
def test_map_and_transpose_equal_the_dense_matrix(samples):
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(7, 4, 3))
    targets = rng.integers(6, size=(7, 4))
    cells = rng.integers(5, size=7)
    components = np.array([0, 1, 3])
    dense = np.zeros((6, 5, 4))
    for i, e, q in np.ndindex(weights.shape):
        dense[targets[i, e], cells[i], components[q]] += weights[i, e, q]
    mapping = LinearMap(weights, targets, cells, components)

    values = rng.normal(size=(samples, 5, 2, 2))
    image = np.ones((6, samples))
    mapping.add(values, image)
    assert image == pytest.approx(1 + dense.reshape(6, -1) @ values.reshape(samples, -1).T)

    rows = rng.normal(size=(6, samples))
    back = np.ones(values.shape)
    mapping.add_transposed(rows, back)
    assert back.reshape(samples, -1) == pytest.approx(1 + rows.T @ dense.reshape(6, -1))
