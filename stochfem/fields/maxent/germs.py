"""The independent, standardised Gaussian fields that drive a non-Gaussian one."""

import reprlib
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.fields.gaussian.base import GaussianField, factor_of, has_data
from stochfem.mesh import same_mesh

Germ: TypeAlias = GaussianField | Sequence[GaussianField]

# Below this share of its largest variance, what a germ has left is the round-off of kriging.
_NO_VARIANCE = 1e-12


def listed(germ: Germ) -> list[GaussianField]:
    """The checked fields of a ``germ`` argument: one Gaussian field, or several on one mesh."""
    fields = list(germ) if isinstance(germ, Sequence) else [germ]
    if not fields or not all(isinstance(field, GaussianField) for field in fields):
        raise InputError(
            f"germ must be a Gaussian field or a list of them, got {reprlib.repr(germ)}. "
            "Build one from a kernel with KarhunenLoeve, LU or Circulant."
        )
    for number, field in enumerate(fields):
        if not same_mesh(field.mesh, fields[0].mesh):
            raise InputError(
                f"germ[0] and germ[{number}] are on different meshes, of {len(fields[0].mesh.cells):,} "
                f"and {len(field.mesh.cells):,} cells. Build all germs on the same mesh."
            )
    return fields


class Germs:
    """``count`` independent fields ``(Y - mean) / deviation``, each N(0, 1) in every cell.

    A germ is zero in cells where it has no variance; ``silent`` lists the cells where any is.
    ``each`` says what one germ is for, and ``if_silent`` what becomes of those cells, for messages.
    """

    def __init__(self, germ: Germ, count: int, *, each: str, if_silent: str) -> None:
        self.fields = listed(germ)
        if isinstance(germ, list | tuple) and len(germ) != count:
            raise InputError(f"germ must be one field or {count}, one for each {each}, got {len(germ)}.")
        self.mesh = self.fields[0].mesh
        self.count = count
        self._copies = count // len(self.fields)
        self.dimension = self._copies * sum(field.dimension for field in self.fields)

        variance = np.array([field.variance for field in self.fields])
        random = variance > _NO_VARIANCE * variance.max(axis=1, keepdims=True)
        self._scale = np.where(random, variance, np.inf) ** -0.5
        self.silent = np.flatnonzero(~random.all(axis=0))
        if not random.any(axis=1).all():
            raise InputError("germ has no variance in any cell. Give its kernel a positive variance.")
        if self.silent.size:
            warn(
                f"germ has no variance in {self.silent.size:,} cells (the first is {self.silent[0]}), as at "
                f"exact data, so {if_silent}. Germs are standardised: the values of data have no effect."
            )
        elif any(map(has_data, self.fields)):
            warn(
                "germ is conditioned, but germs are standardised in every cell: the values of data have no "
                "effect. Give a germ without data."
            )

    def realize(self, xi: Array) -> Array:
        """Map inputs ``(n, dimension)``, one germ's after another's, to ``(n, count, cells)``."""
        n = len(xi)
        cells = self._scale.shape[1]
        parts = []
        first = 0
        for field in self.fields:
            last = first + self._copies * field.dimension
            inputs = xi[:, first:last].reshape(n * self._copies, field.dimension)
            parts.append(factor_of(field).times(inputs).reshape(n, self._copies, cells))
            first = last
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        values *= self._scale
        return np.ascontiguousarray(values)

    def transposed(self, weights: Array) -> Array:
        """The transpose of :meth:`realize`: from ``(n, count, cells)`` to ``(n, dimension)``."""
        n, _, cells = weights.shape
        parts = np.split(weights * self._scale, len(self.fields), axis=1)
        gradients = [
            factor_of(field).transposed(part.reshape(-1, cells)).reshape(n, self._copies * field.dimension)
            for field, part in zip(self.fields, parts, strict=True)
        ]
        return np.hstack(gradients)
