import pytest


def test_flow_is_near_that_through_the_mean(run_example, tmp_path):
    numbers = run_example("maxent_field_flow", cells=12, samples=200)
    # Fluctuations of 10% lower the effective permeability by less than their variance.
    assert 0.99 < numbers["outflow"] / 1.05e-10 < 1.001
    assert numbers["head"] == pytest.approx(1 - numbers["points"][:, 0] / 20, abs=0.005)
    assert (tmp_path / "maxent_field.vtu").exists()
