"""Each row: the words of a message, a call that gives it, the right value, and each remedy followed."""

import re

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.spatial.distance import cdist

import stochfem as sf

LINE = sf.box_mesh(4, 4)
FINE = sf.box_mesh(4, 64)
BOX = sf.box_mesh((4, 3), (4, 3))
TRIANGLE = sf.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
KERNEL = sf.Exponential(length=3)
SMOOTH = sf.SquaredExponential(length=30)
SHORT = sf.Exponential(length=0.6)
FIELD = sf.LU(LINE, KERNEL)
ROUGH = (BOX.centroids, np.resize([1.0, -1.0, 0.5, 0.0, -0.3], 12))
KL = sf.KarhunenLoeve
APART = np.exp(-2 / 3)
# The first eigenvalue of KERNEL on LINE, by Ghanem and Spanos.
LARGEST = 6 / (1 + 9 * brentq(lambda w: 3 * w * np.tan(2 * w) - 1, 0, 0.7) ** 2)


def near(value, error):
    return pytest.approx(value, abs=error)


def between(field, a=0.51, b=2.51):
    """The covariance of the cells that hold two points. That of KERNEL is APART."""
    first, second = field.mesh.locate([a, b])
    return field.covariance([first])[0, second]


def brownian(x, y):
    return np.minimum(x, y.T)


def kriging_error(kernel, noise=0.0):
    """How far the mean of a field with the ROUGH data is from the formula of simple kriging."""
    prior = kernel(BOX.centroids, BOX.centroids)
    wanted = prior @ np.linalg.solve(prior + noise * np.eye(12), ROUGH[1])
    return abs(sf.LU(BOX, kernel).condition(*ROUGH, noise=noise).mean - wanted).max()


def midway(field):
    """The variance at 2, between data at 0.5 and 3.5."""
    return field.condition([0.51, 3.51], [0, 0]).variance[field.mesh.locate([2.01])[0]]


def kept(field):
    """The share of KERNEL's variance in the eigenvalues."""
    return field.eigenvalues.sum() / field.mesh.volumes.sum()


def after_a_change(bound):
    length = 3

    def free(x, y):
        return np.exp(-cdist(x, y) / length)

    def tied(x, y, length=length):
        return np.exp(-cdist(x, y) / length)

    field = KL(LINE, tied if bound else free, terms=4)
    length = 9
    return field.condition([0.5], [1.0]).mean[2]


ROWS = [
    (
        "Use KarhunenLoeve, LU, Circulant or Labtran",
        lambda: sf.GaussianField(LINE, 0),
        near(1, 0.02),
        lambda: KL(FINE, KERNEL, terms=40).variance.mean(),
        lambda: sf.LU(LINE, KERNEL).variance,
        lambda: sf.Circulant(LINE, KERNEL).variance,
        lambda: sf.Labtran(LINE, beta=0.5).variance,
    ),
    (
        "mesh.locate(points) gives the cells",
        lambda: FIELD.covariance([0.5]),
        APART,
        lambda: FIELD.covariance(LINE.locate([0.5]))[0, 2],
    ),
    ("Try 2", lambda: sf.Labtran(LINE, beta=1, base=1), 1, lambda: sf.Labtran(LINE, beta=1, base=2).variance),
    (
        "Use LU on Mesh",
        lambda: sf.Circulant(TRIANGLE, KERNEL),
        1,
        lambda: sf.LU(TRIANGLE, KERNEL).variance,
    ),
    (
        "x - y alone. Use LU or KarhunenLoeve",
        lambda: sf.Circulant(FINE, brownian),
        near(0.5 + 1 / 32, 0.005),
        lambda: between(sf.LU(FINE, brownian)),
        lambda: between(KL(FINE, brownian, terms=40)),
    ),
    (
        "Refine the mesh, or",
        lambda: sf.LU(LINE, SHORT),
        np.exp(-2 / 0.6),
        lambda: between(sf.LU(LINE.refined(), SHORT)),
    ),
    (
        "build the field on a finer one and use field.averaged(mesh)",
        lambda: sf.LU(LINE, SHORT),
        near(1.2 * (1 - 0.6 * (1 - np.exp(-1 / 0.6))), 0.003),  # The variance of the mean over a cell.
        lambda: sf.LU(FINE, SHORT).averaged(LINE).variance,
    ),
    (
        "Give noise, use a rougher kernel, or add a nugget, as in LU(mesh, sf.Nugget(0.01) + kernel)",
        lambda: KL(BOX, SMOOTH, terms=20).condition(*ROUGH),
        near(0, 1e-9),
        lambda: kriging_error(SMOOTH, noise=0.1),
        lambda: kriging_error(KERNEL),
        lambda: kriging_error(sf.Nugget(0.01) + SMOOTH),
    ),
    (
        "Give noise, or",
        lambda: FIELD.condition([0.2, 0.2], [0, 1]),
        1 / 3,
        lambda: FIELD.condition([0.2, 0.2], [0, 1], noise=1).mean[0],
    ),
    (
        "refine the mesh if their points differ",
        lambda: FIELD.condition([0.2, 0.8], [0, 1]),
        1,
        lambda: np.ptp(sf.LU(LINE.refined(), KERNEL).condition([0.2, 0.8], [0, 1]).mean),
    ),
    (
        "Give the field the mean (of a LogNormal, the median) and the variance of the data",
        lambda: FIELD.condition([0.5], [np.log(1e-4)]),
        np.log(1e-4),
        lambda: sf.LU(LINE, 2 * KERNEL, mean=np.log(1e-4)).condition([0.5], [np.log(1e-4)]).mean,
        lambda: np.log(sf.LogNormal(FIELD, median=1e-4).condition([0.5], [1e-4]).realize(np.zeros((1, 4)))),
    ),
    (
        "A Gaussian field takes ln K, and its LogNormal takes K",
        lambda: FIELD.condition([0.5], [np.exp(2)]),
        2 * APART,
        lambda: FIELD.condition([0.5], [2]).mean[2],
        lambda: np.log(sf.LogNormal(FIELD).condition([0.5], [np.exp(2)]).realize(np.zeros((1, 4)))[0, 2]),
    ),
    (
        "between the data is lost. Give more terms, or use LU",
        lambda: midway(KL(FINE, KERNEL, terms=1)),
        near(np.tanh(0.5), 0.02),
        lambda: midway(KL(FINE, KERNEL, terms=60)),
        lambda: midway(sf.LU(FINE, KERNEL)),
    ),
    (
        "Give either terms, the number of modes, or energy",
        lambda: KL(FINE, KERNEL),
        near(LARGEST, 0.001),
        lambda: KL(FINE, KERNEL, terms=4).eigenvalues[0],
        lambda: KL(FINE, KERNEL, energy=0.9).eigenvalues[0],
    ),
    (
        "Ask for fewer, or refine the mesh",
        lambda: KL(FINE, KERNEL, terms=66),
        near(LARGEST, 0.001),
        lambda: KL(FINE, KERNEL, terms=65).eigenvalues[0],
        lambda: KL(FINE.refined(), KERNEL, terms=66).eigenvalues[0],
    ),
    (
        "Lower energy, refine the mesh, or use LU",
        lambda: KL(LINE, KERNEL, energy=0.97),
        near(0.95, 0.051),
        lambda: kept(KL(LINE, KERNEL, energy=0.9)),
        lambda: kept(KL(FINE, KERNEL, energy=0.97)),
        lambda: FIELD.variance,
    ),
    (
        "Lower energy, or use LU",
        lambda: KL(FINE, KERNEL, energy=1),
        near(1, 0.0101),
        lambda: kept(KL(FINE, KERNEL, energy=0.99)),
        lambda: sf.LU(FINE, KERNEL).variance,
    ),
    (
        "is the limit. Lower energy, or use LU",
        lambda: KL(LINE, KERNEL, energy=0.9999999, method="analytic"),
        near(0.999, 1e-5),
        lambda: kept(KL(LINE, KERNEL, energy=0.999, method="analytic")),
    ),
    (
        "no Karhunen-Loeve expansion. Use LU",
        lambda: KL(LINE, sf.Nugget(2), terms=2),
        2,
        lambda: sf.LU(LINE, sf.Nugget(2)).variance,
    ),
    *(
        (
            f"{problem}. Use LU to keep it, or give a kernel without it",
            lambda energy=energy: KL(FINE, KERNEL + sf.Nugget(1), energy=energy),
            near(1, 1e-9),
            lambda: sf.LU(FINE, KERNEL + sf.Nugget(1)).variance / 2,
            lambda energy=energy: min(kept(KL(FINE, KERNEL, energy=energy)) / energy, 1),
        )
        for problem, energy in [("out of reach", 0.9), ("leave it out", 0.4)]
    ),
    *(
        (
            f'{problem}. Use method="galerkin"',
            lambda mesh=mesh, kernel=kernel: KL(mesh, kernel, terms=1, method="analytic"),
            near(1, 0.001),  # The kernel is all but constant.
            lambda mesh=mesh, kernel=kernel: kept(KL(mesh, kernel, terms=1, method="galerkin")),
        )
        for problem, mesh, kernel in [
            ("in 2D", BOX, sf.Exponential(length=1e4)),
            ("angles=1)", BOX, sf.SeparableExponential(length=1e4, angles=1)),
            ("bounding box", TRIANGLE, sf.SeparableExponential(length=1e4)),
        ]
    ),
    ("Bind its values", lambda: after_a_change(bound=False), APART, lambda: after_a_change(bound=True)),
    (
        "Give more than neighbors=1, or leave it out. Very smooth, oscillating and separable kernels suit "
        "KarhunenLoeve better, or Circulant on a box mesh",
        lambda: sf.LU(FINE, sf.SquaredExponential(length=2), neighbors=1),
        near(np.exp(-1), 0.02),  # The error that the sparse form promises.
        lambda: between(sf.LU(FINE, sf.SquaredExponential(length=2), neighbors=30)),
        lambda: between(sf.LU(FINE, sf.SquaredExponential(length=2))),
        lambda: between(KL(FINE, sf.SquaredExponential(length=2), terms=10)),
        lambda: between(sf.Circulant(FINE, sf.SquaredExponential(length=2))),
    ),
]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0][:50])
def test_the_remedy_gives_the_right_value(row):
    words, mistake, expected, *remedies = row
    with pytest.raises((sf.InputError, TypeError, UserWarning), match=re.escape(words)):
        mistake()
    for remedy in remedies:
        assert remedy() == (pytest.approx(expected) if isinstance(expected, int | float) else expected)
