"""Principal axes of symmetric positive definite tensors, chosen the same way on every machine."""

import numpy as np

from stochfem._types import Array


def principal_root(tensors: Array) -> Array:
    """``N = Phi Lambda^(1/2)`` for tensors ``(n, d, d)``, with the largest eigenvalue first.

    LAPACK leaves signs, and the basis of a repeated eigenvalue, to round-off. Here each direction is
    the first coordinate axis that has a fair part in what is left of its eigenspace, projected onto it.
    """
    values, vectors = np.linalg.eigh(tensors)
    values = values[:, ::-1]
    vectors = vectors[:, :, ::-1]
    axes = np.zeros(tensors.shape)
    each = np.arange(len(tensors))
    for k in range(tensors.shape[1]):
        value = values[:, k, None]
        repeated = (np.abs(values - value) <= 1e-10 * value + 4e-15 * values[:, :1])[:, None, :]
        projector = (vectors * repeated) @ vectors.swapaxes(1, 2)
        projector -= (axes * repeated) @ axes.swapaxes(1, 2)
        shares = np.einsum("nii->ni", projector)
        axis = np.argmax(shares > 0.1, axis=1)
        axes[:, :, k] = projector[each, :, axis] / np.sqrt(shares[each, axis, None])
    return axes * np.sqrt(values)[:, None, :]
