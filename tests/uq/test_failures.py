"""A failed sample stops the study, and the error says how to reproduce it."""

import re

import numpy as np
import pytest

import stochfem as sf


def reproduced(error, field):
    """Run the recipe in the message, as a user would."""
    recipe = re.search(r"Its input is (.*?\)\[0\])", str(error)).group(1)
    return eval(recipe, {"field": field, "np": np, "error": error})


@pytest.mark.parametrize("failure", ["raise", np.nan, np.inf])
def test_the_first_failure_is_named_and_earlier_work_kept(
    normals, mixed_model, assert_same, tmp_path, failure
):
    field, calls = normals(3), []
    options = {"samples": 2100, "seed": 5, "checkpoint": tmp_path / "run.h5"}
    bad = field.sample(2, seed=5, start=1203)

    def model(k):
        output = mixed_model(k)
        if k[0] in bad[:, 0]:
            output["field"][7] = 1 // 0 if failure == "raise" else failure
        return output

    with pytest.raises(
        sf.SolverError, match=r"sample 1203: (ZeroDivisionError|'field' is (nan|inf) at .7.)"
    ) as caught:
        sf.monte_carlo(model, field, **options)
    assert "field.sample(1, seed=5, start=1203)" in str(caught.value) and caught.value.sample == 1203
    assert isinstance(caught.value.__cause__, ZeroDivisionError) == (failure == "raise")

    result = sf.monte_carlo(lambda k: calls.append(k) or mixed_model(k), field, **options)
    assert len(calls) == 2100 - 1203 + 1  # One sample is repeated to recognise the study.
    assert_same(result, sf.monte_carlo(mixed_model, field, samples=2100, seed=5))


@pytest.mark.parametrize("dimension", [3, 120])
@pytest.mark.parametrize(
    ("driver", "options"),
    [
        (sf.monte_carlo, {"samples": 500}),
        (sf.monte_carlo, {"samples": 500, "sampler": "sobol"}),
        (sf.collocation, {}),
        (sf.collocation, {"design": "regression", "degree": 1, "samples": 500}),
    ],
)
def test_the_recipe_gives_the_failed_input(normals, driver, options, dimension):
    field, seen = normals(dimension), []

    def model(k):
        seen.append(k)
        return np.nan if k[2] > 1.5 else 0.0

    with pytest.raises(sf.SolverError) as caught:
        driver(model, field, **options)
    np.testing.assert_array_equal(reproduced(caught.value, field), seen[caught.value.sample])
    assert caught.value.sample == np.argmax(np.array(seen)[:, 2] > 1.5)


def test_a_bad_coefficient_is_found_within_its_batch(darcy_study):
    flow, positive = darcy_study

    class SometimesNegative(sf.RandomField):
        mesh, dimension = flow.mesh, positive.dimension

        def realize(self, xi):
            return positive.realize(xi) * np.sign(2.3 - xi[:, :1])

    field = SometimesNegative()
    first = np.argmax(field.sample(500, seed=1)[:, 0] < 0)
    assert first % 8
    with pytest.raises(sf.InputError, match=f"sample {first}: .*positive") as caught:
        sf.monte_carlo(flow, field, samples=500, seed=1)
    assert (reproduced(caught.value, field) < 0).all()


def test_a_provider_of_the_wrong_shape_is_refused():
    class Transposed(sf.RandomField):
        mesh, dimension = sf.box_mesh(1.0, 3), 3

        def realize(self, xi):
            return xi.T

    with pytest.raises(sf.InputError, match="Transposed must give one realisation a row"):
        sf.monte_carlo(np.sum, Transposed(), samples=5)
