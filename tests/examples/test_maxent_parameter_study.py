def test_dispersions_are_the_papers(run_example, tmp_path):
    dispersions = run_example("maxent_parameter_study", samples=20_000)
    assert [round(dispersions[alpha, (100, 100)], 2) for alpha in (20, 50, 80)] == [0.17, 0.12, 0.10]
    assert (tmp_path / "maxent_parameter_study.png").exists()
