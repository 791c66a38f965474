import numpy as np


def test_fit_recovers_the_parameters_of_theis(run_example):
    members = run_example("pumping_test", samples=16, cells=48)
    for name, truth in {"k": 40.0, "storage": 3e-5}.items():
        logs = np.log(members[name] / truth)
        assert abs(logs.mean()) < 3 * logs.std() < 0.3
