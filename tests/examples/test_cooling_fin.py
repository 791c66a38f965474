import numpy as np


def test_the_median_tip_is_that_of_a_thin_fin(run_example, tmp_path):
    tip = run_example("cooling_fin", cells=5, samples=200)["tip"]
    m = np.sqrt(2 * 60 / (15 * 0.01))
    expected = 20 + 60 / (np.cosh(m * 0.04) + 60 / (m * 15) * np.sinh(m * 0.04))
    assert (
        abs(tip.quantile(0.5) - expected) < 4 * 1.25 * tip.error
    )  # A median's error is 1.25 times a mean's.
    assert (tmp_path / "cooling_fin.png").stat().st_size > 10_000
