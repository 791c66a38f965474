def test_the_river_gains_least_after_the_summer(run_example, tmp_path):
    gain = run_example("modflow_valley", samples=8, rows=6, months=11)["outflow:riv"].mean
    assert 8 <= gain.argmin() <= 10
    assert 0 < gain[0] < 8e-4 * 2000 * 3000
    assert (tmp_path / "modflow_valley.png").stat().st_size > 10_000
