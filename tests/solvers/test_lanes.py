"""The operations on lanes, against NumPy's."""

import numba
import numpy as np
import pytest

from stochfem.solvers.lanes import across, columns, maximum, minimum, sqrt


@numba.njit
def combine(by_row, by_column, out):
    for group in range(2):
        a = across(by_row, group)
        b = columns(by_column, group) + 1
        for i in range(3):
            across(out, group)[i] = maximum(a[i], b[i]) - 2 * minimum(-a[i], 0.5) / sqrt(abs(b[i]))


def test_each_operation_acts_on_each_sample_alone():
    rng = np.random.default_rng(0)
    a = rng.normal(size=(16, 3))
    b = rng.normal(size=(4, 16))
    a[5, 1] = np.nan
    out = np.empty((16, 3))
    combine(a, b, out)
    expected = np.maximum(a, b[1:].T) - 2 * np.minimum(-a, 0.5) / np.sqrt(np.abs(b[1:].T))
    assert out == pytest.approx(expected, rel=1e-14, nan_ok=True)
