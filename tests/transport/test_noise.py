"""The KL-Wiener term, against its covariance, a literal scheme, and the laws of Brownian motion."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import stochfem as sf
from stochfem.transport.noise import Wiener


@cache
def expansion(dim, method="galerkin", simplex=False, variance=0.3, terms=6):
    mesh = sf.box_mesh((2.0,) * dim, (7, 5, 3)[:dim], origin=-1.0, simplex=simplex)
    kernel = sf.SeparableExponential(variance=variance, length=0.7)
    return sf.KarhunenLoeve(mesh, kernel, terms=terms, method=method, mean=9.0)


def uniform_noise(mesh, variance):
    """One mode that is constant, so that each particle is a plain Brownian motion."""
    return sf.KarhunenLoeve(mesh, sf.SquaredExponential(variance=variance, length=1e9), terms=1)


def modes(noise, points):
    return np.sqrt(noise.eigenvalues)[:, None] * noise.eigenfunctions(points)


KINDS = [(1, "galerkin", False), (1, "analytic", False)] + [
    (dim, *kind) for dim in (2, 3) for kind in [("galerkin", False), ("galerkin", True), ("analytic", False)]
]


@pytest.mark.parametrize(("dim", "method", "simplex"), KINDS)
def test_increments_have_the_truncated_covariance_and_independent_components(dim, method, simplex):
    noise, count, dt = expansion(dim, method, simplex), 20_000, 1e-3
    start = np.array([[-0.4, 0.1, 0.2], [-0.1, 0.3, 0.1], [0.5, -0.5, -0.4]])[:, :dim]
    paths = sf.track(
        np.ones(dim), start, time=dt, steps=1, noise=noise, porosity=0.5, realizations=count, seed=1
    )
    increments = (paths.positions[:, 1] - start - 2 * dt).reshape(count, -1)
    expected = dt * np.kron(modes(noise, start).T @ modes(noise, start), np.eye(dim))
    error = np.sqrt((np.outer(expected.diagonal(), expected.diagonal()) + expected**2) / count)
    assert np.all(np.abs(increments.T @ increments / count - expected) < 4 * error)
    assert np.all(np.abs(increments.mean(axis=0)) < 4 * np.sqrt(expected.diagonal() / count))


@pytest.mark.parametrize("scheme", ["euler", "milstein"])
@pytest.mark.parametrize(("dim", "method", "simplex"), KINDS)
def test_steps_match_the_literal_scheme(dim, method, simplex, scheme):
    noise, steps, time = expansion(dim, method, simplex), 8, 0.04
    x = np.random.default_rng(0).uniform(-0.3, 0.3, (5, dim))
    paths = sf.track(np.cos, x, time=time, steps=steps, noise=noise, scheme=scheme, seed=2)
    ((increments, integrals),) = Wiener(2, range(1), 6 * dim, time, steps).blocks(2, steps)
    for db, areas in zip(increments[0], integrals[0], strict=True):
        s = modes(noise, x)
        move = np.cos(x) * time / steps + np.einsum("np,in->pi", s, db.reshape(dim, 6))
        if scheme == "milstein":
            slopes = np.array([modes(noise, x + h) - modes(noise, x - h) for h in 1e-6 * np.eye(dim)]) / 2e-6
            move += np.einsum("mp,knp,inkm->pi", s, slopes, areas.reshape(dim, 6, dim, 6))
        x = x + move
    assert np.abs(paths.positions[0, -1] - x).max() < 1e-9


def test_iterated_integrals_have_the_moments_of_itos():
    parts = list(Wiener(3, range(4000), 2, 1.0, 2).blocks(32, 2))
    dw, integrals = (np.concatenate(arrays, axis=1).reshape(8000, -1) for arrays in zip(*parts, strict=True))
    assert integrals[:, 0] == pytest.approx((dw[:, 0] ** 2 - 0.5) / 2)
    assert integrals[:, 1] + integrals[:, 2] == pytest.approx(dw[:, 0] * dw[:, 1])
    area = (integrals[:, 1] - integrals[:, 2]) / 2
    assert area.var() == pytest.approx(0.5**2 / 4 * (1 - 1 / 32), rel=0.09)


@pytest.mark.parametrize(("coarse", "doublings"), [(3, 2), (5, 13), (70_001, 1)])
def test_doubling_the_steps_refines_the_same_wiener_path(coarse, doublings):
    def increments(steps, numbers):
        return np.concatenate(
            [block for block, _ in Wiener(4, numbers, 3, 2.0, steps).blocks(None, 9999)], axis=1
        )

    fine = increments(coarse << doublings, range(2, 6))
    assert (
        np.abs(fine[1].reshape(coarse, -1, 3).sum(axis=1) - increments(coarse, range(3, 4))[0]).max() < 1e-12
    )
    assert stats.kstest(fine.ravel() * np.sqrt(fine.shape[1] / 2), "norm").pvalue > 1e-3
    assert abs(np.corrcoef(fine[:, 1:].ravel(), fine[:, :-1].ravel())[0, 1]) < 4 / np.sqrt(fine.size)


@pytest.mark.parametrize("dim", [1, 2])
def test_strong_orders(dim):
    noise = expansion(dim, "analytic", variance=0.05, terms=4)

    def end(steps, scheme, **options):
        options |= {"noise": noise, "scheme": scheme, "realizations": 100, "seed": 5, "keep_every": steps}
        return sf.track(np.zeros(dim), np.full(dim, 0.1), time=1.0, steps=steps, **options).positions[:, -1]

    reference, steps = end(512, "milstein", substeps=64), [4, 8, 16, 32, 64]
    for scheme, order in [("euler", 0.5), ("milstein", 1.0)]:
        errors = [np.linalg.norm(end(count, scheme) - reference, axis=-1).mean() for count in steps]
        assert -np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(order, abs=0.1)
    without_areas = [np.abs(end(count, "milstein", substeps=1) - reference).mean() for count in steps]
    assert -np.polyfit(np.log(steps), np.log(without_areas), 1)[0] < 0.65


@pytest.mark.parametrize("scheme", ["euler", "milstein"])
def test_paths_depend_on_seed_and_realisation_alone(scheme):
    noise, start = expansion(2), [[0.1, 0.2], [-0.5, 0.0], [0.1, 0.2]]
    options = {"time": 0.5, "steps": 40, "noise": noise, "scheme": scheme}
    many = sf.track([0.5, 0], start, realizations=70, **options)
    few = sf.track(lambda x: np.array([0.5, 0]), start[:1], realizations=3, seed=many.seed, **options)
    assert np.array_equal(many.positions[:, :, 0], many.positions[:, :, 2])
    assert np.array_equal(many.positions[:3, :, :1], few.positions)
    assert not np.array_equal(many.positions[0], many.positions[1])
    sparse = sf.track([0.5, 0], start, realizations=70, seed=many.seed, keep_every=15, **options)
    assert np.array_equal(sparse.positions, many.positions[:, [0, 15, 30, 40]])
    assert np.array_equal(sparse.times, many.times[[0, 15, 30, 40]])
    assert np.array_equal(sparse.exit_time, many.exit_time)


def test_first_passage_is_inverse_gaussian():
    noise = uniform_noise(sf.box_mesh(3.0, 6, origin=-2.0), 0.09)
    paths = sf.track(1.0, [0.0], time=4.0, steps=4000, keep_every=100, noise=noise, realizations=1000, seed=6)
    assert np.all(paths.exit_boundary == "xmax")
    assert np.all(paths.positions[:, -1] == 1.0)
    assert stats.kstest(paths.exit_time.ravel(), stats.invgauss(0.09, scale=1 / 0.09).cdf).pvalue > 1e-3


def test_long_run_ends_early_once_all_have_left():
    noise = uniform_noise(sf.box_mesh(1.0, 3), 1e-6)
    paths = sf.track(1.0, [0.5], time=1e6, steps=10**8 + 1, keep_every=10**7, noise=noise, seed=1)
    assert paths.exit_time.item() == pytest.approx(0.5, abs=0.005)
    assert paths.positions.ravel().tolist() == [0.5] + [1.0] * 11


@pytest.mark.parametrize(("dim", "simplex"), [(1, False), (2, True), (3, False)])
def test_reflection_folds_the_free_path_into_the_box(dim, simplex):
    mesh = sf.box_mesh((1.0,) * dim, (4,) * dim, simplex=simplex)
    closed = sf.Darcy(mesh, element="mixed").solve(1.0)
    start = np.vstack([mesh.points[:7], mesh.centroids[:2]])
    options = {"time": 1.0, "steps": 1, "realizations": 50, "seed": 7}
    paths = sf.track(closed, start, noise=uniform_noise(mesh, 4.0), **options)
    wide = uniform_noise(sf.box_mesh((40.0,) * dim, (1,) * dim, origin=-20.0), 4.0)
    free = sf.track(np.zeros(dim), start, noise=wide, **options).positions[:, 1]
    assert np.abs(paths.positions[:, 1] - (1 - np.abs(free % 2 - 1))).max() < 1e-6
    assert np.all(paths.exit_time == np.inf)


def test_particles_never_jump_a_slit():
    box = sf.box_mesh((2.1, 1.0), (21, 4))
    mesh = sf.Mesh(box.points, box.cells[np.abs(box.centroids[:, 0] - 1.05) > 0.01])
    options = {"time": 5.0, "steps": 5, "noise": uniform_noise(mesh, 1.0), "realizations": 300, "seed": 8}
    reflected = sf.track(sf.Darcy(mesh, element="mixed").solve(1.0), [0.9, 0.5], **options)
    assert stats.kstest(reflected.positions[:, -1, 0, 0], "uniform").pvalue > 1e-3
    absorbed = sf.track([0, 0], [0.9, 0.5], **options)
    assert max(reflected.positions[..., 0].max(), absorbed.positions[..., 0].max()) <= 1
    assert set(absorbed.exit_boundary.ravel()) == {"xmin", "ymin", "ymax", "all"}


def test_noise_reflects_at_prescribed_inflow_but_leaves_through_fixed_heads():
    mesh = sf.box_mesh((1.0, 0.2), (10, 2))
    options = {"time": 50.0, "steps": 50_000, "keep_every": 50_000, "realizations": 600, "seed": 9}
    options["noise"] = uniform_noise(mesh, 1.0)
    fed = sf.Darcy(mesh, inflow={"xmin": 1.0}, head={"xmax": 0.0}, element="mixed").solve(1.0)
    paths = sf.track(fed, [0.0, 0.1], **options | {"time": 8.0, "steps": 8000})
    assert np.all(paths.exit_boundary == "xmax")
    assert paths.exit_time.mean() == pytest.approx(1 - (1 - np.exp(-2)) / 2, abs=0.07)
    held = sf.Darcy(mesh, head={"xmin": 1.0, "xmax": 0.0}, element="mixed").solve(1.0)
    paths = sf.track(held, [0.3, 0.1], **options | {"time": 4.0, "steps": 4000})
    assert paths.breakthrough(4.0, boundary="xmax") == pytest.approx(np.expm1(-0.6) / np.expm1(-2), abs=0.07)


def test_faint_noise_follows_the_exact_path_into_a_well(meshes):
    mesh = sf.read_mesh(meshes / "aquifer.msh")
    solution = sf.Darcy(mesh, head={"river": 1.0}, wells=[((3000, 900), -1.0)], element="mixed").solve(1.0)
    start, options = [[1000, 700], [2800, 1850]], {"time": 2e7, "steps": 20}
    exact = sf.track(solution, start, **options)
    box = sf.box_mesh((4200.0, 3000.0), (3, 3), origin=-100.0)
    noisy = sf.track(solution, start, noise=uniform_noise(box, 1e-16), seed=1, **options)
    assert noisy.exit_boundary.tolist() == [["well:0"] * 2]
    assert noisy.exit_time == pytest.approx(exact.exit_time, rel=1e-5)
    assert np.abs(noisy.positions - exact.positions).max() < 0.01


@pytest.mark.parametrize("method", ["galerkin", "analytic"])
def test_noise_on_another_mesh_than_the_flow(method):
    noise = expansion(2, method)
    solution = sf.Darcy(noise.mesh.refined(), head={"xmin": 1.0, "xmax": 0.0}, element="mixed").solve(1.0)
    options = {"time": 0.05, "steps": 10, "noise": noise, "seed": 3, "realizations": 4}
    on_flow, on_noise = (sf.track(velocity, [0.1, 0.0], **options) for velocity in (solution, [0.5, 0.0]))
    assert np.abs(on_flow.positions - on_noise.positions).max() < 1e-12


def test_flow_mesh_that_is_too_coarse_for_the_noise_warns():
    solution = sf.Darcy(sf.box_mesh((2.0, 2.0), (1, 1), origin=-1.0), element="mixed").solve(1.0)
    with pytest.warns(UserWarning, match="too coarse"):
        sf.track(solution, [0, 0], time=1.0, steps=1, noise=expansion(2))


def test_exits_take_the_names_of_the_noise_mesh():
    mesh = sf.box_mesh((1.0, 1.0), (4, 4)).with_boundaries(gate=lambda x: (x[:, 0] == 1) & (x[:, 1] < 0.5))
    porosity = np.where(mesh.centroids[:, 0] < 0.5, 1.0, 0.25)
    noise = uniform_noise(mesh, 1e-20)
    paths = sf.track(
        [1, 0], [[0, 0.2], [0, 0.7]], time=1.0, steps=1000, noise=noise, porosity=porosity, seed=0
    )
    assert paths.exit_boundary.tolist() == [["gate", "xmax"]]
    assert paths.exit_time == pytest.approx(0.625, abs=1e-3)
