import pytest


def test_comeaus_figures(run_example, tmp_path):
    found = run_example("collocation_1d")
    assert found["solves"] == 10
    assert found["energy"] == pytest.approx(0.814, abs=5e-4)
    assert found["collocation"]["variance at 5"] == pytest.approx(0.1288, abs=1e-4)
    assert found["collocation"]["mean at 2.5"] == pytest.approx(6.479, abs=1e-3)
    # The untruncated field's values, within three standard errors of 10,000 samples.
    assert found["Monte Carlo"]["variance at 5"] == pytest.approx(0.137, abs=0.005)
    assert found["Monte Carlo"]["mean at 2.5"] == pytest.approx(6.481, abs=0.009)
    assert (tmp_path / "collocation_1d.png").exists()
