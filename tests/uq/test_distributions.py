"""Uniform and discrete inputs under collocation and checkpoints."""

import time

import numpy as np
import pytest
from scipy import stats

import stochfem as sf


def ishigami(x):
    return np.sin(x["a"]) * (1 + 0.1 * x["c"] ** 4) + 7 * np.sin(x["b"]) ** 2


@pytest.mark.parametrize("design", ["pcm", "sparse-grid", "regression"])
def test_collocation_gives_the_indices_of_ishigami(design):
    angle = stats.uniform(-np.pi, 2 * np.pi)
    newer = stats.Uniform(a=-np.pi, b=np.pi) if hasattr(stats, "Uniform") else angle  # From SciPy 1.15 on.
    inputs = sf.Inputs(a=angle, b=angle, c=newer)
    value = sf.collocation(ishigami, inputs, degree=10, design=design, seed=1)["value"]
    assert value.mean == pytest.approx(3.5, abs=0.005)
    assert value.variance == pytest.approx(13.8446, rel=0.005)
    assert list(value.sobol(grouped=True).values()) == pytest.approx([0.3139, 0.4424, 0], abs=0.003)
    assert list(value.total_sobol(grouped=True).values()) == pytest.approx(
        [0.5576, 0.4424, 0.2437], abs=0.003
    )


@pytest.mark.parametrize("design", ["pcm", "sparse-grid"])
@pytest.mark.parametrize("degree", [3, 4])
def test_a_polynomial_of_uniform_and_normal_inputs_is_exact_and_is_stored(design, degree, tmp_path):
    def model(x):
        return x["n"] * x["u"][0] * x["u"][1] + np.log(x["k"])

    inputs = sf.Inputs(n=stats.norm(1), u=stats.uniform([0, 0], [2, 6]), k=stats.loguniform(1, np.e))
    sf.collocation(model, inputs, degree=degree, design=design).save(tmp_path / "chaos.h5")
    chaos = sf.load(tmp_path / "chaos.h5")
    assert chaos["value"].mean == pytest.approx(3.5)
    assert chaos["value"].variance == pytest.approx(2 * 4 / 3 * 12 - 9 + 1 / 12)
    xi = [[0.3, -1.0, 2.0, 0.7]]
    drawn = {name: values[0] for name, values in inputs.realize(xi).items()}
    assert chaos.predict(xi)["value"] == pytest.approx([model(drawn)])


def test_a_grid_warns_of_a_discrete_input():
    with pytest.warns(UserWarning, match="discrete input"):
        sf.collocation(lambda x: x["open"], sf.Inputs(open=stats.bernoulli(0.3)))


def test_a_checkpoint_tells_discrete_distributions_apart(tmp_path):
    def run(share, samples):
        inputs = sf.Inputs(open=stats.bernoulli(share))
        return sf.monte_carlo(
            lambda x: x["open"], inputs, samples=samples, seed=1, checkpoint=tmp_path / "c.h5"
        )

    run(0.3, 8)
    assert run(0.3, 16).solves == 16
    with pytest.raises(sf.InputError, match="distribution of open"):
        run(0.31, 32)


def test_masked_parameters_of_a_distribution_are_refused():
    with pytest.raises(sf.InputError, match="masked"):
        sf.Inputs(stage=stats.norm(np.ma.masked_equal([12.0, -999.0], -999), 0.3))


def test_a_derived_input_with_its_own_generator_is_noticed():
    generator = np.random.default_rng(0)
    inputs = sf.Inputs(a=stats.norm(), noisy=lambda a: a + generator.normal())
    with pytest.warns(UserWarning, match="own random generator"):
        sf.monte_carlo(lambda x: time.sleep(0.005) or x["noisy"], inputs, samples=256, seed=1, workers=2)
