import numpy as np
import pytest
from scipy.spatial.distance import cdist

from stochfem.fields.gaussian.maximin import Maximin


@pytest.mark.parametrize(("count", "dim"), [(1, 2), (2, 1), (17, 3), (200, 1), (333, 2), (260, 3)])
def test_order_and_predecessors_match_brute_force(count, dim):
    points = np.random.default_rng(count).random((count, dim)) ** 3
    maximin = Maximin(points)
    assert sorted(maximin.order) == list(range(count))
    distances = cdist(points[maximin.order], points[maximin.order])
    nearest = np.empty((count, 9), np.int32)
    maximin.predecessors(np.arange(count), nearest)
    for place in range(1, count):
        gaps = distances[place:, :place].min(axis=1)
        assert gaps[0] >= gaps.max() / 1.02
        expected = np.argsort(distances[place, :place])[:9].tolist()
        assert nearest[place].tolist() == expected + [-1] * (9 - len(expected))
