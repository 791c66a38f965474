import pytest


def test_correlation_lengths_are_near_the_germs(run_example):
    lengths = run_example("elasticity_field", cells=20, samples=3000)
    assert list(lengths.values()) == pytest.approx([20.0] * 4, rel=0.1)
