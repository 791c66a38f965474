"""Each row: the words of a message, a call that gives it, and each remedy followed."""

import re

import numpy as np
import pytest

import stochfem as sf

PAIR = sf.box_mesh((2, 1), (2, 1))
KERNEL = sf.Exponential(length=3)
GERM = sf.LU(PAIR, KERNEL)
WHITE = sf.LU(sf.box_mesh(1, 50), sf.Nugget())
MEAN = np.diag([3.0, 1.0])
norm = np.linalg.norm


def tensor(germ=GERM, **more):
    return sf.MaxEntTensor(germ, **{"mean": MEAN, "alpha": 5.5} | more)


def diffusion(gradient=lambda u: u, **more):
    return sf.MaxEntDiffusion(WHITE, gradient=gradient, size=2, **more), gradient


def assert_mean(samples, expected):
    """Within four standard errors, for independent rows."""
    error = samples.std(axis=0) / np.sqrt(len(samples))
    assert np.all(abs(samples.mean(axis=0) - expected) <= 4 * error + 1e-12)


TENSORS = [
    (
        "Build one from a kernel with KarhunenLoeve, LU or Circulant",
        lambda: tensor(KERNEL),
        lambda: tensor(sf.KarhunenLoeve(PAIR, KERNEL, terms=3)),
        lambda: tensor(sf.LU(PAIR, KERNEL)),
        lambda: tensor(sf.Circulant(PAIR, KERNEL)),
    ),
    (
        "Build all germs on the same mesh",
        lambda: tensor([GERM, GERM, sf.LU(PAIR.refined(), KERNEL)]),
        lambda: tensor([GERM, GERM, sf.LU(PAIR, KERNEL)]),
    ),
    (
        "Give its kernel a positive variance",
        lambda: tensor(sf.LU(PAIR, sf.Exponential(0.0, length=3))),
        tensor,
    ),
    ("Give a germ without data", lambda: tensor(GERM.condition([(0.5, 0.5)], [1], noise=1)), tensor),
    (
        "give it the shape (2, 2), a cell a row",
        lambda: tensor(tau=[0, 9]),
        lambda: tensor(tau=[[0, 0], [9, 9]]),
    ),
]


@pytest.mark.parametrize("row", TENSORS, ids=lambda row: row[0])
def test_the_remedy_gives_tensors_of_the_mean_asked_for(row):
    words, mistake, *remedies = row
    with pytest.raises((sf.InputError, UserWarning), match=re.escape(words)):
        mistake()
    for remedy in remedies:
        assert_mean(remedy().sample(400, seed=1), MEAN)


def test_a_scalar_coefficient_is_a_lognormal():
    with pytest.raises(sf.InputError, match="For a scalar coefficient, use LogNormal"):
        tensor(WHITE, mean=3)
    assert_mean(sf.LogNormal.from_moments(WHITE, mean=3, std=1).sample(40, seed=1).ravel(), 3)


def test_tensors_that_vary_in_size_are_a_lognormal():
    measured = np.random.default_rng(1).lognormal(0, 0.3, (2000, 1, 1)) * MEAN
    with pytest.raises(sf.InputError, match="use LogNormal with anisotropy"):
        sf.MaxEntTensor.fit(GERM, measured)
    field = sf.LogNormal(GERM, strength=0.3, anisotropy=[MEAN, MEAN])
    assert_mean(field.sample(400, seed=1), np.exp(0.045) * MEAN)


def test_two_materials_are_fitted_one_by_one():
    clay = tensor(mean=[[2, -0.9], [-0.9, 0.5]], alpha=20).sample(9000, seed=1)[:, 0]
    sand = tensor(mean=[[22, 8.1], [8.1, 5.5]], alpha=20).sample(1000, seed=2)[:, 0]
    with pytest.raises(sf.InputError, match="Fit each material by itself"):
        sf.MaxEntTensor.fit(GERM, np.vstack([clay, sand]))
    for measured in (clay, sand):
        # The scatter of an entry gives alpha + 1/2 a relative error of about 2 / sqrt(n).
        error = 4 * 20.5 * 2 / np.sqrt(len(measured))
        assert sf.MaxEntTensor.fit(GERM, measured).alpha == pytest.approx(20, abs=error)


DIFFUSIONS = [
    (
        "with axis=-1 and keepdims=True",
        lambda: diffusion(lambda u: u * (1 + norm(u))),
        lambda: diffusion(lambda u: u * (1 + norm(u, axis=-1, keepdims=True))),
    ),
    (
        "the components are on the last axis",
        lambda: diffusion(lambda u: MEAN @ u),
        lambda: diffusion(lambda u: u @ MEAN),
    ),
    (
        "Pass another one as initial",
        lambda: diffusion(lambda u: u + u / norm(u, axis=-1, keepdims=True)),
        lambda: diffusion(lambda u: u + u / norm(u, axis=-1, keepdims=True), initial=1),
    ),
    (
        "Give a smaller step, or leave it out",
        lambda: diffusion(step=3),
        lambda: diffusion(step=0.2),
        diffusion,
    ),
    ("check the sign of gradient, which must point uphill", lambda: diffusion(lambda u: -u), diffusion),
    (
        "Use about 0.25, or leave step out",
        lambda: diffusion(step=1.5),
        lambda: diffusion(step=0.25),
        diffusion,
    ),
    ("Leave steps out to have enough chosen", lambda: diffusion(steps=5), diffusion),
    ("the potential must grow in every direction", lambda: diffusion(np.zeros_like), diffusion),
]


@pytest.mark.parametrize("row", DIFFUSIONS, ids=lambda row: row[0])
def test_the_remedy_gives_the_law_of_the_potential(row):
    words, mistake, *remedies = row
    with pytest.raises((sf.InputError, sf.SolverError, UserWarning), match=re.escape(words)):
        mistake()
    for remedy in remedies:
        field, gradient = remedy()
        u = field.sample(20, seed=1).reshape(-1, 2)
        assert_mean(u * gradient(u), 1)  # By parts, for any potential.
