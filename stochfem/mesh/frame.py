"""Where a 1D or 2D mesh lies in the three dimensions of its file."""

from typing import NamedTuple

import numpy as np

from stochfem._types import Array


class Frame(NamedTuple):
    """File coordinates are ``origin + points @ axes``, with orthonormal ``axes (dim, 3)``."""

    origin: Array
    axes: Array

    @classmethod
    def standard(cls, dim: int) -> "Frame":
        """Along x, or in the plane z = 0."""
        return cls(np.zeros(3), np.eye(dim, 3))

    def place(self, points: Array) -> Array:
        """Points ``(n, dim)`` in the file's coordinates."""
        return self.origin + points @ self.axes
