"""The routes for large eigenproblems, forced onto small ones and compared with the restarted solver."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import stochfem as sf
from stochfem._protocols import drift
from stochfem.fields.gaussian.kl import eigen, large
from stochfem.mesh import simplices

TRIANGLES = simplices(sf.box_mesh((1.0, 0.8), (50, 41)))[0]
ROUGH = sf.Exponential(length=(0.4, 0.3))
CASES = {
    "fine triangles": ("on_grid", TRIANGLES, ROUGH, 2),
    "a fine line": ("on_grid", sf.box_mesh(1.0, 2000), sf.Matern(length=0.1), 30),
    "many modes": ("on_mesh", TRIANGLES, ROUGH, 60),
    "a cube": ("on_mesh", sf.box_mesh((1, 1, 1), (8, 8, 8)), sf.Exponential(length=0.5), 10),
    "a kernel that is not even": ("on_mesh", TRIANGLES, ROUGH + sf.Exponential(1, (0.5, 0.2), 0.6), 20),
    "a function": ("on_mesh", sf.box_mesh((1, 1), (22, 22)), lambda x, y: np.exp(-2 * cdist(x, y)), 10),
    "too smooth for either": (None, TRIANGLES, sf.SquaredExponential(length=2.0), 30),
}


@pytest.mark.parametrize("name", CASES)
def test_each_route_gives_the_same_field(name, monkeypatch):
    route, mesh, kernel, terms = CASES[name]
    expected = sf.KarhunenLoeve(mesh, kernel, terms=terms)
    served = []
    for each in ("on_grid", "on_mesh"):

        def recorded(*arguments, each=each, solve=getattr(large, each)):  # noqa: B008
            pairs = solve(*arguments)
            served.append(pairs and each)
            return pairs

        monkeypatch.setattr(large, each, recorded)
    monkeypatch.setattr("stochfem.fields.gaussian.kl.galerkin._LARGE", 0)
    field = sf.KarhunenLoeve(mesh, kernel, terms=terms)
    assert served[-1] == route
    np.testing.assert_allclose(field.eigenvalues, expected.eigenvalues, rtol=1e-9, atol=1e-14)
    bound = drift(sf.Inputs(k=sf.LogNormal(field.condition(mesh.centroids[0], 0.0))))
    assert drift(expected) == 0 < bound
    np.testing.assert_allclose(field.sample(3, seed=1), expected.sample(3, seed=1), rtol=0, atol=bound / 10)
    np.testing.assert_allclose(field.variance, expected.variance, rtol=1e-5)
    np.testing.assert_allclose(field.covariance([4]), expected.covariance([4]), rtol=0, atol=1e-5)


def test_lanczos_finds_known_eigenvalues_and_keeps_them_orthonormal():
    values = np.repeat(np.arange(1.0, 751) ** -1.5, 2)
    weights = np.linspace(1, 3, 1500)[:, None]
    pairs = eigen.lanczos(lambda x: values[:, None] * x, lambda x: weights * x, 1500, 220)
    np.testing.assert_allclose(pairs.values, values[:220], rtol=1e-10)
    np.testing.assert_allclose(pairs.vectors @ (weights * pairs.vectors.T), np.eye(220), atol=1e-8)
    assert np.abs(pairs.vectors[:, 220:]).max() < 1e3 * eigen.RESIDUAL
