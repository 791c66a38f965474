def test_the_papers_orders_come_close_to_the_exact_map(run_example):
    errors = run_example("maxent_chaos", samples=20_000)
    assert errors["h11"] < 1e-6
    assert max(errors["h21"], errors["h22"]) < 0.01
