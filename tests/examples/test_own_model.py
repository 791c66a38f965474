import numpy as np
import pytest


def test_own_model_and_provider(run_example):
    found = run_example("own_model", cells=8, samples=128)
    decay = np.sqrt(1 / 0.5)  # With uniform transmissivity, the head is a hyperbolic cosine.
    assert found["without channel"] == pytest.approx(decay * np.tanh(2 * decay), rel=3e-3)
    sampled, chaos = found["sampled"], found["chaos"]
    assert chaos.mean == pytest.approx(sampled.mean, abs=3 * sampled.error)
    assert chaos.mean > 1.3 * found["without channel"]
    position, width, strength = chaos.total_sobol()
    assert position < 0.1 * min(width, strength)  # A shift hardly changes what the channel carries.
