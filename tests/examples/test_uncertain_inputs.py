import numpy as np
import pytest


def test_sand_carries_the_flow_once_it_connects(run_example, tmp_path):
    share, little, much = run_example("facies", cells=30, samples=120).values()
    assert share == pytest.approx(0.5, abs=0.06)  # Four errors, at a deviation of 0.17.
    assert 1e-6 < little < much / 5 < much < 1e-3
    assert (tmp_path / "facies.png").exists()


def test_an_uncertain_mean_adds_its_variance_to_that_of_the_flow(run_example, tmp_path):
    known, uncertain = run_example("uncertain_moments", cells=12, samples=400).values()
    assert uncertain == pytest.approx(np.hypot(known, 0.4), rel=4 / np.sqrt(800))
    assert (tmp_path / "uncertain_moments.png").exists()


def test_only_converted_angles_follow_the_beds(run_example, tmp_path):
    converted, guessed = run_example("dipping_beds", cells=24).values()
    assert converted == pytest.approx((1 + np.sqrt(3)) * np.exp(-np.sqrt(3)))
    assert guessed < converted / 2
    assert (tmp_path / "dipping_beds.png").exists()


def test_recharge_alone_decides_the_flow_to_the_only_river(run_example, tmp_path):
    k, recharge, stage, at_river = run_example("recharge_and_stage", samples=64).values()
    assert [k, stage] == pytest.approx([0, 0], abs=1e-9)
    assert [recharge, at_river] == pytest.approx([1, 1], abs=0.5)  # Four errors of 1 / sqrt(64).
    assert (tmp_path / "recharge_and_stage.png").exists()
