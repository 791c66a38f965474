"""Anderson's acceleration of a fixed-point iteration, for each column of a block by itself."""

from __future__ import annotations

import numpy as np

from stochfem._types import Array

_DEPTH = 6  # Steps that are remembered. More save few iterations, and each costs two passes over memory.
_RIDGE = 1e-10  # Keeps the fit regular when remembered steps are nearly parallel.


class Anderson:
    """Combines the last iterates so that their plain steps cancel best. For a linear problem it is GMRES."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._step_changes = np.empty((_DEPTH, *shape))
        self._image_changes = np.empty((_DEPTH, *shape))
        self._gram = np.zeros((shape[1], _DEPTH, _DEPTH))
        self._known = np.zeros((shape[1], _DEPTH), bool)
        self._continues = np.zeros(shape[1], bool)
        self._last: tuple[Array, Array] | None = None
        self._count = 0

    def forget(self, samples: Array) -> None:
        """Start some columns afresh, as when their iteration has changed."""
        self._known[samples] = False
        self._continues[samples] = False

    def __call__(self, x: Array, step: Array) -> Array:
        """The next iterate, where the plain one is ``x + step``. ``step`` is kept, and must not change."""
        image = x + step
        last = self._last
        self._last = step, image
        continues = self._continues.copy()
        self._continues[:] = True
        if last is None:
            return image.copy()
        slot = self._count % _DEPTH
        self._count += 1
        used = min(self._count, _DEPTH)
        np.subtract(step, last[0], out=self._step_changes[slot])
        np.subtract(image, last[1], out=self._image_changes[slot])
        self._known[:, slot] = continues
        changes = self._step_changes[:used]
        products = np.einsum("mis,is->sm", changes, changes[slot])
        self._gram[:, slot, :used] = products
        self._gram[:, :used, slot] = products
        weights = self._fit(used, np.einsum("mis,is->sm", changes, step))
        return image - np.einsum("mis,ms->is", self._image_changes[:used], np.ascontiguousarray(weights.T))

    def _fit(self, used: int, targets: Array) -> Array:
        """``(samples, used)``: the least-squares weights."""
        gram = self._gram[:, :used, :used]
        norms = np.sqrt(np.einsum("smm->sm", gram))
        usable = self._known[:, :used] & (norms > 0) & np.isfinite(norms) & np.isfinite(targets)
        scales = np.divide(1, norms, out=np.zeros(norms.shape), where=usable)
        both = usable[:, :, None] & usable[:, None]
        cosines = np.where(both, gram * scales[:, :, None] * scales[:, None], 0) + _RIDGE * np.eye(used)
        return scales * np.linalg.solve(cosines, np.where(usable, scales * targets, 0)[..., None])[..., 0]
