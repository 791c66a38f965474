import numpy as np
import pytest

from stochfem.fields.gaussian.factor import rowwise_product


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(40, 6991), (437, 437), (100, 1054), (9, 32), (3, 5), (0, 7), (7, 0)])
def test_a_row_is_the_same_to_the_bit_at_any_place_in_a_batch(shape, order):
    random = np.random.default_rng(0)
    rows, matrix = random.normal(size=(19, shape[0])), np.asarray(random.normal(size=shape), order=order)
    together = rowwise_product(rows, matrix)
    np.testing.assert_allclose(together, rows @ matrix, rtol=0, atol=1e-11)
    assert np.array_equal(together, [rowwise_product(row[None], matrix)[0] for row in rows])
    assert rowwise_product(rows[:0], matrix).shape == (0, shape[1])
