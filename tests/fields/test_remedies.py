"""Each message, and then the remedy that it names."""

import gstools
import numpy as np
import pytest
from scipy import stats
from sklearn.gaussian_process import kernels as sk

import stochfem as sf

BOX = sf.box_mesh((4, 3), (4, 3))
TRIANGLES = sf.box_mesh((4, 3), (4, 3), simplex=True)
KERNEL = sf.Exponential(length=3)
SMOOTH = sf.SquaredExponential(length=30)
FIELD = sf.LU(BOX, KERNEL)
EXACT = ([(0.5, 0.5)], [1.0])
ROUGH = (BOX.centroids, np.resize([1.0, -1.0, 0.5, 0.0, -0.3], 12))
SHARED = ([(0.2, 0.2), (0.8, 0.8)], [0.0, 1.0])
TENSORS = np.tile(np.eye(2), (12, 5, 1, 1))

REMEDIES = {
    "Give noise, use a rougher kernel, or add a nugget": (
        lambda: sf.LU(BOX, SMOOTH).condition(*ROUGH),
        lambda: sf.LU(BOX, SMOOTH).condition(*ROUGH, noise=0.1),
        lambda: FIELD.condition(*ROUGH),
        lambda: sf.LU(BOX, sf.Nugget(0.01) + SMOOTH).condition(*ROUGH),
    ),
    "Refine the mesh to part them, or give noise": (
        lambda: FIELD.condition(*SHARED),
        lambda: sf.LU(BOX.refined(), KERNEL).condition(*SHARED),
        lambda: FIELD.condition(*SHARED, noise=0.1),
    ),
    "Give more terms, or use LU": (
        lambda: sf.KarhunenLoeve(BOX, KERNEL, terms=1).condition(BOX.centroids[:2], [0, 0]),
        lambda: sf.KarhunenLoeve(BOX, KERNEL, terms=15).condition(BOX.centroids[:2], [0, 0]),
    ),
    "build the field on a finer one": (
        lambda: sf.LU(BOX, sf.Exponential(length=0.6)),
        lambda: sf.LU(BOX.refined(), sf.Exponential(length=0.6)).averaged(BOX),
    ),
    "Lower energy, refine the mesh": (
        lambda: sf.KarhunenLoeve(BOX, KERNEL, energy=0.95),
        lambda: sf.KarhunenLoeve(BOX, KERNEL, energy=0.8),
        lambda: sf.KarhunenLoeve(BOX.refined().refined(), KERNEL, energy=0.95),
    ),
    "Use LU to keep it": (
        lambda: sf.KarhunenLoeve(BOX, KERNEL + sf.Nugget(0.1), terms=3),
        lambda: sf.LU(BOX, KERNEL + sf.Nugget(0.1)),
    ),
    "Use LU on": (lambda: sf.Circulant(TRIANGLES, KERNEL), lambda: sf.LU(TRIANGLES, KERNEL)),
    "then condition the result": (
        lambda: sf.LogNormal.from_moments(FIELD.condition(*EXACT), mean=1, std=1),
        lambda: sf.LogNormal.from_moments(FIELD, mean=1, std=1).condition(*EXACT),
    ),
    "Derive correlated inputs": (
        lambda: sf.Inputs(x=stats.multivariate_normal([0, 0])),
        lambda: sf.Inputs(z=stats.norm([0, 0]), x=lambda z: np.tri(2) @ z).sample(2),
    ),
    "Transpose it": (
        lambda: sf.Ensemble(BOX, np.ones((12, 5))),
        lambda: sf.Ensemble(BOX, np.ones((12, 5)).T),
    ),
    "Swap its first two axes, or add one": (
        lambda: sf.Ensemble(BOX, TENSORS),
        lambda: sf.Ensemble(BOX, TENSORS.swapaxes(0, 1)),
        lambda: sf.Ensemble(BOX, TENSORS[:, 0][None]),
    ),
    r"sf.Nugget\(variance\) \+ the rest, in that order": (
        lambda: sf.LU(BOX, (sk.RBF(3) + sk.WhiteKernel()) ** 2),
        lambda: sf.LU(BOX, sf.Nugget(3.0) + sk.RBF(3) ** 2),
    ),
    "Build it with dim=2": (
        lambda: sf.LU(BOX, gstools.Exponential(dim=1, len_scale=3)),
        lambda: sf.LU(BOX, sf.Nugget(0.1) + gstools.Exponential(dim=2, len_scale=3)),
    ),
    "pass np.radians": (
        lambda: sf.Exponential(length=(2, 1), angles=30),
        lambda: sf.Exponential(length=(2, 1), angles=np.radians(30)),
    ),
}


@pytest.mark.parametrize("message", REMEDIES)
def test_the_remedy_is_silent(message):
    mistake, *remedies = REMEDIES[message]
    with pytest.raises((sf.InputError, UserWarning), match=message):
        mistake()
    for remedy in remedies:
        remedy()
