import numpy as np


def test_the_mean_flow_lies_between_the_harmonic_and_the_arithmetic_mean(run_example):
    flow = run_example("multilevel_flow", finest=32, tolerance=0.02)["outflow:xmax"]
    assert np.exp(-0.5) < flow.mean < np.exp(0.5)
    assert flow.error <= 0.02 * flow.mean
