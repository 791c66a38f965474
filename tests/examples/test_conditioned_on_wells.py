def test_wells_are_honoured_and_the_deviation_is_calibrated(run_example, tmp_path):
    misfit, deviation, covered = run_example("conditioned_on_wells", wells=20).values()
    assert misfit < 1e-8
    assert 0.7 < deviation < 0.95
    assert 0.91 < covered < 0.99  # 0.954 for a Gaussian; the cells are worth a few hundred independent ones.
    assert (tmp_path / "conditioned_on_wells.png").exists()
