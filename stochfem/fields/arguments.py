"""Checks of the arguments that several providers take."""

import itertools
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.kernels import Covariance, KernelLike, check_covariance, covariance_of
from stochfem.mesh import Mesh, cell_shape, scalar_per_cell

PerCell: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | Callable[[Array], ArrayLike]
"""One value for all cells, one for each, a mapping by region, or a function of the centroids."""

_ASYMMETRY = 1e-6  # Of the largest entry. Like Darcy, it admits tensors rotated in single precision.

_SAMPLED_CELLS = 400  # They give the share of long cells to a few percent.
_LONG_SHARE = 0.2  # Of the volume. A graded mesh may have a few long cells far from what matters.
_LONG_CELL = 1.001  # A cell of exactly one correlation length passes, whatever the round-off.


def positive_per_cell(mesh: Mesh, name: str, value: PerCell, *, or_zero: bool = False) -> Array:
    """One number above zero a cell."""
    values = scalar_per_cell(mesh, name, value)
    cell = np.argmin(values)
    if values[cell] < 0 or (values[cell] == 0 and not or_zero):
        where = f" in cell {cell}" if np.ptp(values) else ""
        raise InputError(
            f"{name} must be {'zero or ' if or_zero else ''}positive, got {values[cell]:g}{where}."
        )
    return values


def checked_tensor(name: str, value: Array, dim: int, count: int, *, each: str = "cell") -> Array:
    """A copy of a symmetric positive definite ``(dim, dim)`` or ``(count, dim, dim)`` array."""
    if value.shape not in ((dim, dim), (count, dim, dim)):
        raise InputError(f"{name} must have shape {(dim, dim)} or {(count, dim, dim)}, got {value.shape}.")
    transposed = value.swapaxes(-1, -2)
    lopsided = np.abs(value - transposed).max(axis=(-1, -2)) > _ASYMMETRY * np.abs(value).max(axis=(-1, -2))
    symmetric = (value + transposed) / 2
    bad = lopsided | (np.linalg.eigvalsh(symmetric)[..., 0] <= 0)
    if bad.any():
        index = np.argmax(bad)
        first = value.reshape(-1, dim, dim)[index]
        where = f" in {each} {index}" if value.ndim == 3 else ""
        raise InputError(f"{name} must be symmetric and positive definite, got {first.tolist()}{where}.")
    return symmetric


def checked_covariance(mesh: Mesh, kernel: KernelLike) -> Covariance:
    """The ``kernel`` argument of a provider, refused if it is no covariance on this mesh."""
    covariance = covariance_of(kernel, mesh.dim)
    check_covariance(covariance, mesh.centroids)
    return covariance


def warn_of_long_cells(mesh: Mesh, kernel: Covariance) -> None:
    """A cell holds a point's value, which varies far more than its mean if the cell spans many lengths."""
    continuous = kernel.continuous()
    if continuous is None:
        return
    # The golden ratio spreads the picks over the volume without keeping step with the rows of a grid.
    volumes = np.cumsum(mesh.volumes)
    picks = (np.arange(1, _SAMPLED_CELLS + 1) * (np.sqrt(5) - 1) / 2) % 1
    cells = np.searchsorted(volumes, picks * volumes[-1])
    ends = _crossings(mesh, cells)
    blocks = continuous.blocks(ends.reshape(-1, 2, mesh.dim))
    scale = np.sqrt(np.abs(blocks[:, 0, 0] * blocks[:, 1, 1]))
    long = blocks[:, 0, 1] < np.exp(-_LONG_CELL) * scale
    if continuous.stationary and (metric := continuous.metric(mesh.dim)) is not None:
        long &= np.linalg.norm((ends[:, :, 1] - ends[:, :, 0]) @ metric, axis=2).ravel() > _LONG_CELL
    share = long.reshape(len(cells), -1).any(axis=1).mean()
    if share > _LONG_SHARE:
        warn(
            f"Cells are longer than the correlation length of {kernel!r} in {share:.0%} of the mesh. "
            "Each has the variance of a point, not the smaller one of its mean, so results vary too much. "
            "Refine the mesh, or build the field on a finer one and use field.averaged(mesh)."
        )


def _crossings(mesh: Mesh, cells: Array) -> Array:
    """Both ends ``(cells, lines, 2, dim)`` of lines that measure each cell, within its corners' hull.

    A box is crossed between opposite faces. A simplex is crossed through its centroid, along each edge.
    """
    corners = mesh.points[mesh.cells[cells]]
    shape = cell_shape(mesh)
    if shape.is_simplex:
        first, second = np.transpose(list(itertools.combinations(range(mesh.dim + 1), 2)))
        halves = (corners[:, first] - corners[:, second]) / (mesh.dim + 1)
    else:
        halves = (2 * shape.corners.T - 1) @ corners / len(shape.corners)
    centres = corners.mean(axis=1, keepdims=True)
    return np.stack([centres - halves, centres + halves], axis=2)
