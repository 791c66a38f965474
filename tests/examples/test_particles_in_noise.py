import numpy as np
import pytest


def test_neighbours_stray_together_as_the_kernel_says(run_example):
    correlations = run_example("particles_in_noise", steps=10, realizations=600)
    for dim in (1, 2):
        for length in (0.1, 0.5, 5.0):  # Under faint noise, the outer particles stay 0.4 apart.
            assert correlations[dim, 0.002, length] == pytest.approx(np.exp(-0.4 / length), abs=0.15)
