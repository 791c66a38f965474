import pytest


def test_the_flow_has_the_moments_of_plain_sampling(run_example):
    """Finite volumes on 6,000 fields of 32 x 32 cells, drawn by Cholesky's factor, give 1.098 and 0.253.

    To first order ln Q is the mean of ln K, of variance 0.182, and that gives 1.095 and 0.239.
    """
    flow = run_example("multilevel_flow", finest=32, tolerance=0.01)["outflow:xmax"]
    assert flow.error <= 0.01 * flow.mean
    assert abs(flow.mean - 1.098) < 3.3 * flow.error
    assert flow.variance == pytest.approx(0.253, rel=0.15)  # Three errors, at a kurtosis of 7.
