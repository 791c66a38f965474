def test_data_sharpen_the_capture_zone(run_example, tmp_path):
    found = run_example("history_match", samples=8, piezometers=12)
    assert found["after"] < found["before"]
    assert found["misfit"] < 30  # The 99.5% point of a chi-square of 13 data.
    assert (tmp_path / "history_match.png").exists()
