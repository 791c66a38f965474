"""A linear problem under the drivers, and its adjoint."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import skfem
from scipy import stats
from skfem.helpers import dot, grad

import stochfem as sf
from stochfem._model import Probe, batch_solver


@pytest.fixture
def rod(kit):
    """``-u'' = q`` with ``u(0) = g`` and ``-u'(1) = h u(1)``. Here ``u(1) = (g + q / 2) / (1 + h)``."""
    basis = skfem.Basis(sf.box_mesh(1.0, 4).to_skfem(), skfem.ElementLineP2())
    bilinear = [lambda u, v, w: dot(grad(u), grad(v)), (kit.film, basis.boundary(lambda x: x[0] == 1))]
    return sf.LinearProblem(basis, bilinear, lambda v, w: w.q * v, fixed="xmin", values=sf.Parameter("g"))


def test_each_driver_finds_the_closed_form(rod):
    inputs = sf.Inputs(g=stats.norm(2, 0.3), q=stats.norm(4, 0.8), h=3.0)
    chaos = sf.collocation(rod, inputs, degree=1)["u"]
    assert (chaos.mean[-1], chaos.std[-1]) == pytest.approx((1, 0.125))
    drawn = inputs.sample(40, seed=1)
    result = sf.monte_carlo(rod, inputs, samples=40, seed=1, quantities={"end": lambda s: s.u_at([1.0])[0]})
    assert result["end"].samples == pytest.approx((drawn["g"] + drawn["q"] / 2) / 4)
    assert result["u"].mean[-1] == pytest.approx(result["end"].mean)
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        remote = sf.monte_carlo(rod, inputs, samples=40, seed=1, executor=pool)
    assert np.array_equal(remote["u"].mean, result["u"].mean)


def test_infer_finds_a_gaussian_posterior(rod):
    prior = sf.Inputs(g=stats.norm(2, 0.3), q=stats.norm(4, 0.8), h=3.0)
    posterior = sf.infer(rod, prior, [sf.Observed("u", [1.25], at=[1.0], std=0.125)], samples=200, seed=0)
    end = posterior.simulated[:, 0]
    deviation = 0.125 / 2**0.5
    assert abs(end.mean() - 1.125) < 4 * deviation / 200**0.5
    assert abs(end.std() / deviation - 1) < 4 / 400**0.5


@pytest.mark.parametrize("extra", ["none", "advection", "helmholtz"])
def test_the_adjoint_matches_central_differences(kit, extra):
    mesh, basis = kit.basis(skfem.ElementVector(skfem.ElementTriP2()), 2)
    extras = {
        "none": lambda u, v, w: w.c * dot(u, v),
        "advection": lambda u, v, w: w.c * dot(u.grad[:, 0], v),
        "helmholtz": lambda u, v, w: -30 * w.c * dot(u, v),
    }
    rng = np.random.default_rng(0)
    top = basis.boundary("ymax")
    problem = sf.LinearProblem(
        basis,
        [kit.elasticity, extras[extra]],
        [(lambda v, w: dot(w.f, v), top)],
        fixed="xmin",
        values=sf.Parameter("g") * rng.normal(size=basis.N),
    )

    def draw(seed):
        rng = np.random.default_rng(seed)
        numbers = {"c": rng.uniform(1, 2, 3), "f": rng.normal(size=(3, 2)), "g": rng.normal(size=3)}
        return {"k": kit.tensors((3, len(mesh.cells)), 6, seed), **numbers}

    inputs = draw(1)
    points = np.array([[0.1, 0.3], [0.8, 0.6]])
    observer = batch_solver(problem, inputs).observer([Probe("u", points), Probe("u")])
    assert observer.differentiable
    assert observer.sizes == [4, 2 * len(mesh.points)]
    weights = rng.normal(size=(3, sum(observer.sizes)))
    with observer.linearise(inputs) as solved:
        solved.pullback(2 * weights)
        gradients = solved.pullback(weights)
    assert solved.predicted[2, :4] == pytest.approx(problem.solve_many(**inputs)[2].u_at(points).ravel())
    for name, direction in draw(2).items():
        values = []
        for step in (1e-7, -1e-7):
            with observer.linearise(inputs | {name: inputs[name] + step * direction}) as moved:
                values.append((weights * moved.predicted).sum(axis=1))
        slopes = (gradients[name] * direction).reshape(3, -1).sum(axis=1)
        assert slopes == pytest.approx((values[0] - values[1]) / 2e-7, rel=1e-5)


def test_an_observer_gives_nan_for_a_sample_out_of_range(rod):
    inputs = {"g": np.ones(3), "q": np.array([2.0, np.inf, 2.0]), "h": np.array([1.0, 1.0, np.nan])}
    with batch_solver(rod, inputs).observer([Probe("u", np.ones((1, 1)))]).linearise(inputs) as solved:
        assert solved.predicted[:, 0] == pytest.approx([1, np.nan, np.nan], nan_ok=True)
        assert solved.pullback(np.ones((3, 1)))["h"][0] == pytest.approx(-0.5)
