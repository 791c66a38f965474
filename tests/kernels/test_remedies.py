"""Each row: the words of a message, a kernel that gives it, the right covariance, and each remedy."""

import re

import gstools
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels as sk

import stochfem as sf

BOX = sf.box_mesh((4, 3), (4, 3))
KERNEL = sf.Exponential(length=3)
DISTANCE = cdist(BOX.centroids, BOX.centroids)
PLAIN = np.exp(-DISTANCE / 3)
NUGGET = np.eye(12)


def stretched(degrees):
    """The exponential covariance with the lengths 6 and 3, the first at an angle to x."""
    turned = BOX.centroids @ [1, 1j] * np.exp(-1j * np.radians(degrees))
    scaled = np.column_stack([turned.real / 6, turned.imag / 3])
    return np.exp(-cdist(scaled, scaled))


ROWS = [
    ("Build one: Exponential(...)", lambda: sf.Exponential, PLAIN, lambda: sf.Exponential(length=3)),
    (
        "such as Exponential(...), a function k(x, y) or a GSTools model",
        lambda: "exponential",
        PLAIN,
        lambda: KERNEL,
        lambda: lambda x, y: np.exp(-cdist(x, y) / 3),
        lambda: gstools.Exponential(dim=2, len_scale=3),
    ),
    ("Give one length", lambda: sf.Exponential(length=(3, 3, 3)), PLAIN, lambda: KERNEL),
    (
        "or one for each axis",
        lambda: sf.Exponential(length=(6, 3, 1)),
        stretched(0),
        lambda: sf.Exponential(length=(6, 3)),
    ),
    (
        "Give them the same axes",
        lambda: sf.Exponential(length=(6, 3)) + sf.Exponential(length=(3, 3, 3)),
        stretched(0) + PLAIN,
        lambda: sf.Exponential(length=(6, 3)) + sf.Exponential(length=(3, 3)),
    ),
    (
        "2D has 1. Drop the rest",
        lambda: sf.Exponential(length=(6, 3), angles=(1, 1)),
        stretched(np.degrees(1)),
        lambda: sf.Exponential(length=(6, 3), angles=(1,)),
    ),
    (
        "For degrees, pass np.radians",
        lambda: sf.Exponential(length=(6, 3), angles=30),
        stretched(30),
        lambda: sf.Exponential(length=(6, 3), angles=np.radians(30)),
    ),
    (
        "Build it with dim=2",
        lambda: gstools.Exponential(dim=1, len_scale=3),
        PLAIN,
        lambda: gstools.Exponential(dim=2, len_scale=3),
    ),
    *(
        (
            "Build it without latlon and temporal",
            lambda option=option: gstools.Exponential(len_scale=3, **{option: True}),
            PLAIN,
            lambda: gstools.Exponential(len_scale=3),
        )
        for option in ("latlon", "temporal")
    ),
    (
        "Leave it out, and use sf.Nugget(variance) + the rest, in that order",
        lambda: (sk.RBF(3) + sk.WhiteKernel()) ** 2,
        3 * NUGGET + np.exp(-((DISTANCE / 3) ** 2)),
        lambda: sf.Nugget(3.0) + sk.RBF(3) ** 2,
    ),
    (
        "Compute each entry from its own two points",
        lambda: lambda x, y: np.exp(-cdist(x, y) / cdist(x, y).mean()),
        PLAIN,
        lambda: lambda x, y: np.exp(-cdist(x, y) / 3),
    ),
    (
        "In place of an identity matrix, use sf.Nugget(variance) + kernel",
        lambda: lambda x, y: KERNEL(x, y) + np.eye(len(x), len(y)),
        PLAIN + NUGGET,
        lambda: sf.Nugget(1) + (lambda x, y: KERNEL(x, y)),
    ),
    (
        "Use a built-in kernel, or sums and products of valid ones",
        lambda: lambda x, y: 1.0 * (cdist(x, y) < 1.2),
        PLAIN,
        lambda: KERNEL,
        lambda: 0.25 * KERNEL + 0.75 * KERNEL,
        lambda: sf.Exponential(length=6) * (lambda x, y: np.exp(-cdist(x, y) / 6)),
    ),
]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0][:50])
def test_the_remedy_gives_the_right_covariance(row):
    words, mistake, expected, *remedies = row
    with pytest.raises((sf.InputError, UserWarning), match=re.escape(words)):
        sf.LU(BOX, mistake())
    for remedy in remedies:
        assert sf.LU(BOX, remedy()).covariance(range(12)) == pytest.approx(expected)
