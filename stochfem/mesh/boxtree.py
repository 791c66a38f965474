"""A tree of bounding boxes, searched for many points at once."""

from collections.abc import Iterator

import numpy as np

from stochfem._types import Array

_PAIRS_AT_ONCE = 2**15  # Bounds the memory of a search, however many boxes overlap.


class BoxTree:
    """A binary tree over boxes ``low``, ``high`` of shape ``(dim, n)``.

    ``order`` lists the boxes so that neighbours in the list are near in space. Each level joins the
    boxes of the level below in pairs.
    """

    def __init__(self, low: Array, high: Array, order: Array) -> None:
        self._order = order
        # With the upper corner negated, a union is a minimum and containment is one comparison.
        boxes = np.vstack([low, -high])[:, order]
        self._levels: list[Array] = []
        while not self._levels or boxes.shape[1] > 1:
            if boxes.shape[1] % 2:
                boxes = np.column_stack([boxes, np.full(len(boxes), np.inf)])
            self._levels.append(boxes)
            boxes = np.minimum(boxes[:, ::2], boxes[:, 1::2])

    def pairs(self, points: Array) -> Iterator[tuple[Array, Array]]:
        """Batches of (point, box) indices that cover every box around each of ``points (dim, n)``."""
        signed = np.vstack([points, -points])
        everyone = np.arange(points.shape[1])
        pending = [(len(self._levels), everyone, np.zeros_like(everyone))]
        while pending:
            level, point, node = pending.pop()
            if len(point) > _PAIRS_AT_ONCE:
                half = len(point) // 2
                pending += [(level, point[half:], node[half:]), (level, point[:half], node[:half])]
            elif level == 0:
                yield point, self._order[node]
            elif len(point):
                point = point.repeat(2)
                node = (2 * node[:, None] + (0, 1)).ravel()
                inside = (self._levels[level - 1].take(node, axis=1) <= signed.take(point, axis=1)).all(
                    axis=0
                )
                pending.append((level - 1, point[inside], node[inside]))
