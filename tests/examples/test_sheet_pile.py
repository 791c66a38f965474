import pytest


def test_the_head_under_the_tip_is_half_on_average(run_example, tmp_path):
    result = run_example("sheet_pile", layers=6, samples=200)
    tip = result["tip head"]
    assert tip.mean == pytest.approx(0.5, abs=4 * tip.error)  # The soil's law is symmetric about the pile.
    assert tip.std > 0.05
    assert 0.1 < result["exit gradient"].quantile(0.5) < 0.3
    assert (tmp_path / "sheet_pile.png").stat().st_size > 10_000
