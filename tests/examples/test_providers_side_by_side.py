import pytest


def test_only_the_truncated_expansion_loses_variance(run_example, tmp_path):
    variances = run_example("providers_side_by_side", side=24, samples=600)
    assert 0.5 < variances.pop("KarhunenLoeve, 60 terms") < 0.8
    # Labtran has the widest sampling error: its correlations, about 0.2, give 0.2 sqrt(2 / 600) = 0.012.
    assert list(variances.values()) == pytest.approx([1, 1, 1], abs=0.05)
    assert (tmp_path / "providers_side_by_side.png").exists()
