import numpy as np
import pytest

import stochfem as sf


def test_a_uniform_tensor_is_its_own_upscaling(jittered, kind):
    mesh = jittered(kind, 3, origin=5e5)
    k = 1e-15 * (np.eye(mesh.dim) + 0.4)
    for found in sf.apparent_permeability(mesh, k).values():
        assert found == pytest.approx(k, rel=1e-7, abs=0)


@pytest.mark.parametrize("values", [[1.0, 5.0, 0.2, 3.0], [1.0, 1e8, 1e4, 1e8]])
def test_layers(jittered, kind, values):
    mesh = jittered(kind, 4, amount=0.0)
    found = sf.apparent_permeability(mesh, np.take(values, (4 * mesh.centroids[:, 0]).astype(int)))
    assert found.neumann[0, 0] == pytest.approx(1 / np.mean(np.reciprocal(values)), rel=1e-9)
    if mesh.dim > 1:
        assert found.dirichlet[1, 1] == pytest.approx(np.mean(values), rel=1e-12)


def test_chain_of_bounds(jittered, kind, random_tensors):
    mesh = jittered(kind, 5)
    k = random_tensors(np.random.default_rng(0), (len(mesh.cells),), mesh.dim)
    found = sf.apparent_permeability(mesh, k)
    harmonic = np.linalg.inv(np.average(np.linalg.inv(k), axis=0, weights=mesh.volumes))
    chain = np.array([harmonic, found.neumann, found.dirichlet, np.average(k, axis=0, weights=mesh.volumes)])
    gaps = np.linalg.eigvalsh(np.diff(chain, axis=0))
    assert gaps.min() > (-1e-12 if mesh.dim == 1 else 1e-3)


def test_a_checkerboard_is_bracketed_by_its_geometric_mean():
    mesh = sf.box_mesh((8, 8), (96, 96))
    found = sf.apparent_permeability(mesh, np.where(mesh.centroids.astype(int).sum(axis=1) % 2, 4.0, 1.0))
    assert 1.85 < found.neumann[0, 0] < 2 < found.dirichlet[0, 0] < 2.15  # Keller and Dykhne: sqrt(1 * 4).


def test_it_is_a_model():
    mesh = sf.box_mesh(1.0, 20)
    field = sf.LogNormal(sf.LU(mesh, sf.Exponential(length=0.2)))
    result = sf.monte_carlo(lambda k: sf.apparent_permeability(mesh, k), field, samples=10, seed=1)
    harmonic = 1 / np.mean(1 / field.sample(10, seed=1), axis=1)
    assert result["dirichlet"].mean == pytest.approx(np.full((1, 1), harmonic.mean()))


def test_extreme_layers_are_right_or_refused():
    mesh = sf.box_mesh((1, 1), (20, 20))
    is_sand = (5 * mesh.centroids[:, 0]).astype(int) % 2
    k = np.where(is_sand, 1e-8, 1e-20)
    assert sf.apparent_permeability(mesh, k).neumann[0, 0] * np.mean(1 / k) == pytest.approx(1, rel=1e-9)
    for contrast in (1e16, 1e22):
        with pytest.raises(sf.SolverError, match="contrast"):
            sf.apparent_permeability(mesh, np.where(is_sand, contrast, 1))
