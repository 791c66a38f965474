def test_every_example_floods_the_cellar(run_example):
    event, flow = run_example("rare_flood", tolerance=0.3)
    inputs = event.examples.sample(len(event.examples))
    heads = [each.head_at([(2000, 1900)])[0] for each in flow.solve_many(inputs.pop("k"), **inputs)]
    assert min(heads) > 40
    assert event.probability < 1e-3
