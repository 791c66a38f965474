import pytest


def test_zone_holds_the_water_that_is_pumped(run_example, tmp_path):
    areas = run_example("capture_zone", samples=16)
    assert areas["mean"] == pytest.approx(areas["pumped"], rel=0.03)
    assert (tmp_path / "capture_zone.vtp").exists()
