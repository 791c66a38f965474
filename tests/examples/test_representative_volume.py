def test_bounds_close_and_scatter_falls(run_example):
    found = run_example("representative_volume", sides=(4, 32), samples=10)
    small, large = found["dirichlet"][:, 0] - found["neumann"][:, 0]
    assert 0 < large < small / 2
    assert found["dirichlet"][1, 1] < found["dirichlet"][0, 1] / 2
