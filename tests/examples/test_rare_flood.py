import numpy as np

# The head is linear in the recharge, so given K the probability is a log-normal tail. This is the mean of
# that tail over 3,000 weighted fields, each solved with scikit-fem, and its standard error.
PROBABILITY = 1.114e-8
ERROR = 0.021e-8


def test_the_probability_and_that_every_example_floods_the_cellar(run_example):
    event, flow = run_example("rare_flood")
    assert event.error <= 0.1 * event.probability
    assert abs(event.probability - PROBABILITY) < 3.3 * np.hypot(event.error, ERROR)
    inputs = event.examples.sample(len(event.examples))
    heads = [each.head_at([(2000, 1900)])[0] for each in flow.solve_many(inputs.pop("k"), **inputs)]
    assert min(heads) > 40
