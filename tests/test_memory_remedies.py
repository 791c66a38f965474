"""On a small machine: the words of a refusal, a call that gives it, the right value, and each remedy."""

import os
import re

import numpy as np
import pytest

import stochfem as sf

KERNEL = sf.Exponential(length=3)
KL = sf.KarhunenLoeve
LINE = sf.box_mesh(1, 10)
LONG = sf.box_mesh(1, 5000).with_regions(whole=range(5000))
SQUARE = sf.box_mesh(1, (50, 50))
X = np.linspace(0, 1, 3000)
LEVEL = KL(LONG, sf.Exponential(length=1e9), terms=1, method="analytic")
FLAT = sf.Exponential(length=1e4)  # One term keeps all but 1e-4 of it.


@pytest.fixture(autouse=True)
def small_machine(monkeypatch):
    """150 MB of memory."""
    if not hasattr(os, "sysconf"):
        pytest.skip("The memory of this system is not read from sysconf.")
    real = os.sysconf
    pages = 150 * 10**6 // real("SC_PAGE_SIZE")
    monkeypatch.setattr(os, "sysconf", lambda name: pages if name == "SC_PHYS_PAGES" else real(name))


def variance(provider, cells, kernel=FLAT, **options):
    return provider(sf.box_mesh(1, cells), kernel, **options).variance


def with_data(field, count, noise):
    """The mean, given data of 1 whose average has the field's variance as its error."""
    return 2 * field.condition(np.linspace(0, 1, count), np.ones(count), noise=noise * count).mean


def unchanged(x, y):
    return FLAT(x, y)


ROWS = [
    ("Ask for fewer cells", lambda: sf.box_mesh(1, 10**8), lambda: sf.box_mesh(1, 100).volumes.sum()),
    (
        "Refine less",
        lambda: sf.box_mesh(1, (20, 20, 20)).refined().refined(),
        lambda: sf.box_mesh(1, (20, 20, 20)).refined().volumes.sum(),
    ),
    (
        "Evaluate it in blocks",
        lambda: KERNEL(X, np.tile(X, 2)),
        lambda: np.hstack([KERNEL(part, X).max(axis=1) for part in np.split(X, 10)]),
    ),
    ("Ask for fewer at a time", lambda: LEVEL.covariance(range(5000)), lambda: LEVEL.covariance(range(9))),
    (
        "Give fewer neighbors, or use Circulant or KarhunenLoeve",
        lambda: variance(sf.LU, 700, neighbors=699),
        lambda: variance(sf.LU, 700, neighbors=9),
        lambda: variance(sf.Circulant, 700),
        lambda: variance(KL, 700, terms=3),
    ),
    (
        "Use LU, which needs no padding",
        lambda: variance(sf.Circulant, (6, 6, 6), sf.Exponential(length=(30, 0.5, 1), angles=0.7)),
        lambda: variance(sf.LU, (6, 6, 6), sf.Exponential(length=(30, 0.5, 1), angles=0.7)),
    ),
    (
        "Ask for fewer terms or less energy.",
        lambda: variance(KL, 5000, terms=5000, method="analytic"),
        lambda: variance(KL, 5000, terms=3, method="analytic"),
        lambda: variance(KL, 5000, energy=0.9, method="analytic"),
    ),
    *(
        (
            "Ask for fewer terms or less energy, or use LU",
            lambda cells=cells, terms=terms: variance(KL, cells, terms=terms),
            lambda cells=cells: variance(KL, cells, terms=3),
            lambda cells=cells: variance(KL, cells, energy=0.9),
            lambda cells=cells: variance(sf.LU, cells),
        )
        for cells, terms in [(5000, 4000), (9000, 700)]  # The dense solver, and the iterative one.
    ),
    (
        "Ask for fewer terms, or use LU",
        lambda: variance(KL, 5000, unchanged, terms=100),
        lambda: variance(KL, 5000, unchanged, terms=1),
        lambda: variance(sf.LU, 5000, unchanged),
    ),
    (
        "GB. Use LU.",
        lambda: with_data(KL(sf.box_mesh(1, 25_000), FLAT, terms=1, method="analytic"), 260, 1),
        lambda: with_data(sf.LU(sf.box_mesh(1, 25_000), FLAT), 260, 1),
    ),
    (
        "Thin the data, or use a coarser mesh",
        lambda: with_data(sf.Circulant(LONG, FLAT), 3000, 1),
        lambda: with_data(sf.Circulant(LONG, FLAT), 30, 1),
        lambda: with_data(sf.Circulant(LINE, FLAT), 3000, 1),
    ),
    (
        "Give a larger base or cutoff",
        lambda: sf.Labtran(SQUARE, beta=0.5, base=1.001, cutoff=1e-4),
        lambda: sf.Labtran(SQUARE, beta=0.5, base=2, cutoff=1e-4).variance,
        lambda: sf.Labtran(SQUARE, beta=0.5, base=1.001, cutoff=0.1).variance,
    ),
]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_the_remedy_gives_a_value_of_one(row):
    words, mistake, *remedies = row
    with pytest.raises(sf.InputError, match=re.escape(words)):
        mistake()
    for remedy in remedies:
        np.testing.assert_allclose(remedy(), 1, atol=2e-4)


def germ(cells):
    return sf.LU(sf.box_mesh(1, cells), KERNEL)


DRAWN = {
    "plain": (lambda: LEVEL, 4000, "Draw them in parts with start=, or let monte_carlo stream them"),
    "zoned": (lambda: sf.Zoned(LONG, {"whole": LEVEL}), 2000, "Draw fewer at a time"),
    "tensor": (
        lambda: sf.MaxEntTensor(LEVEL, mean=np.eye(2), alpha=5),
        600,
        "Draw them in parts, or let monte_carlo stream them",
    ),
    "diffusion": (
        lambda: sf.MaxEntDiffusion(germ(4), gradient=lambda u: u, size=1),
        10**7,
        "Draw them in parts with start=",
    ),
    "elasticity": (lambda: sf.IsotropicElasticity(germ(4)), 10**6, "Draw them in parts with start="),
    "inputs": (
        lambda: sf.Inputs(k=sf.LU(LONG, sf.Nugget(), neighbors=1)),
        4000,
        "Draw them in parts with start=",
    ),
}


@pytest.mark.parametrize("kind", DRAWN)
def test_realisations_drawn_in_parts_are_those_of_one_draw(kind):
    build, count, words = DRAWN[kind]
    field = build()
    with pytest.raises(sf.InputError, match=words):
        field.sample(count, seed=1)
    whole, part = field.sample(4, seed=1, start=count - 4), field.sample(2, seed=1, start=count - 2)
    np.testing.assert_array_equal(*((whole["k"][2:], part["k"]) if kind == "inputs" else (whole[2:], part)))


@pytest.mark.parametrize(("kind", "mean"), [("plain", 0), ("tensor", 1)])
def test_monte_carlo_streams_what_cannot_be_drawn_at_once(kind, mean):
    build, count, _ = DRAWN[kind]
    first = sf.monte_carlo(lambda k: {"first": k.flat[0]}, build(), samples=count, seed=1)["first"]
    assert first.mean == pytest.approx(mean, abs=4 * first.std / np.sqrt(count))


def test_the_logarithms_of_elasticity_come_from_its_diffusion():
    field = sf.IsotropicElasticity(germ(4))
    with pytest.raises(sf.InputError, match=r"draw their two logarithms from \.diffusion"):
        field.sample(10**6)
    bulk, shear = np.exp(field.diffusion.sample(1, seed=1)[0, 0])
    assert np.linalg.eigvalsh(field.sample(1, seed=1)[0, 0]) == pytest.approx(sorted([bulk] + 5 * [shear]))


def test_a_shorter_run_shows_the_convergence():
    field = sf.MaxEntDiffusion(germ(4), gradient=lambda u: u, size=1, damping=2)
    with pytest.raises(sf.InputError, match="Take fewer steps"):
        field.convergence(10**7)
    # The mean square of a critically damped run has a variance of 5 / duration.
    assert field.convergence(4000, seed=1)[-1] == pytest.approx(1, abs=4 * np.sqrt(5 / (4000 * field.step)))


def test_a_mapped_ensemble_is_read_in_parts(tmp_path):
    values = np.lib.format.open_memmap(tmp_path / "k.npy", "w+", np.int8, (4000, 5000))
    values[-1] = 7
    ensemble = sf.Ensemble(LONG, values)
    with pytest.raises(sf.InputError, match="Read them in parts with start="):
        ensemble.sample(4000)
    assert sum(ensemble.sample(1000, start=start).sum() for start in range(0, 4000, 1000)) == 7 * 5000
