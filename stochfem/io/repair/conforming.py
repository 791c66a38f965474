"""Cutting polygons, polyhedra and cells with hanging nodes into simplices that meet face to face.

Such a cell gets a new point inside, which is joined to each piece of its surface. A face of more than four
edges gets a new point too, which the cells on both sides share. All other cells are left to ``splitting``.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.io.faces import compacted, edges_round, faces_of, node_weights, runs_of, stacked, sums_over
from stochfem.io.raw_mesh import POLYTOPES, Block, Report
from stochfem.io.repair.touching import HangingNodes, coverings
from stochfem.io.source import counted
from stochfem.mesh.shapes import split_cells

NOT_STAR_SHAPED = "and cannot be cut from one point inside. Split such cells into convex ones first."
_VISIBLE = 1e-6  # A centre sees an edge if their triangle has this share of the polygon's mean triangle.


class Pieces(NamedTuple):
    """What replaces the cells and the labelled facets that had to be cut."""

    points: Array
    """The old points, followed by the new."""
    parents: Array
    """Pairs of a new point and an old one round it."""
    cells: Block
    """Simplices, each with the number of the element that it came from."""
    facets: Block


def conforming(
    points: Array,
    cells: list[Block],
    facets: list[Block],
    rank: Array | None,
    reach: Array | None,
    report: Report,
) -> Pieces | None:
    """Cut the polygons and polyhedra, and also the cells with hanging nodes if there is a ``reach``."""
    dim = points.shape[1]
    lists = [faces_of(kind, corners) for kind, corners, _ in cells] + [b.corners[:, None] for b in facets]
    numbers = [b.numbers.repeat(faces.shape[1]) for b, faces in zip(cells + facets, lists, strict=True)]
    faces, sizes = compacted(stacked([faces.reshape(-1, faces.shape[2]) for faces in lists]))
    owner = np.concatenate(numbers)
    is_cell = np.zeros(owner.max() + 1, bool)
    is_cell[np.concatenate([block.numbers for block in cells])] = True
    keys = sums_over(node_weights(len(points)), faces, sizes)
    proper = sizes >= dim
    proper[~is_cell[owner]] &= np.isin(keys[~is_cell[owner]], keys[is_cell[owner]])
    must_cut = np.zeros(len(is_cell), bool)
    for block in cells:
        must_cut[block.numbers] = block.kind in POLYTOPES
    surface = _Surface(points, faces[proper], sizes[proper], keys[proper], owner[proper], must_cut)
    centres = surface.centres_of_owners() if dim == 3 else None
    hanging = None if reach is None else surface.join(is_cell, reach, report)
    bases, owner = surface.edges(hanging) if dim == 2 else surface.triangles(hanging, rank)

    if not (of_cell := is_cell[owner]).any():
        return None
    starred, which = np.unique(owner[of_cell], return_inverse=True)
    apexes = inner_points(points, bases[of_cell], which) if centres is None else centres[starred]
    simplices = np.column_stack([len(surface.points) + which, bases[of_cell]])
    parents = np.column_stack([simplices[:, 0].repeat(dim), simplices[:, 1:].ravel()])
    return Pieces(
        np.vstack([surface.points, apexes]),
        np.vstack([surface.parents, parents[parents[:, 1] < len(points)]]),
        Block("triangle" if dim == 2 else "tetra", simplices, owner[of_cell]),
        Block("line" if dim == 2 else "triangle", bases[~of_cell], owner[~of_cell]),
    )


@dataclass
class _Surface:
    """The faces of all cells, and the labelled facets among them."""

    points: Array
    faces: Array
    sizes: Array
    keys: Array
    """A fingerprint of each face, which is the same from both sides."""
    owner: Array
    """The number of the element that each face belongs to."""
    must_cut: Array
    """For each element, whether it is to be replaced by pieces."""
    parents: Array = field(default_factory=lambda: np.empty((0, 2), np.int64))

    def centres(self, rows: Array | slice) -> Array:
        return sums_over(self.points, self.faces[rows], self.sizes[rows]) / self.sizes[rows, None]

    def centres_of_owners(self) -> Array:
        totals = [np.bincount(self.owner, x) for x in self.centres(slice(None)).T]
        return np.column_stack(totals) / np.maximum(np.bincount(self.owner), 1)[:, None]

    def join(self, is_cell: Array, reach: Array, report: Report) -> HangingNodes:
        """Find the hanging nodes, and in 3D replace each face that smaller ones tile by those."""
        rows = np.flatnonzero(is_cell[self.owner])
        _, first, counts = np.unique(self.keys[rows], return_index=True, return_counts=True)
        outer = rows[first[counts == 1]]
        hanging = HangingNodes(self.points, edges_round(self.faces[outer]).reshape(-1, 2), reach)
        if len(hanging.nodes):
            report.add(f"Cells were cut to conform at {counted(len(set(hanging.nodes)), 'hanging node')}.")
        if self.points.shape[1] == 3:
            small, large, loose = coverings(self.points, self.faces[outer], self.centres(outer), reach)
            if len(loose):
                report.add(
                    f"Cells touch over only a part of {counted(len(loose), 'face')}, the first at "
                    f"{_checks.point_text(self.centres(outer[loose[:1]])[0])}, and cannot be joined there. "
                    "Little or nothing flows across. For a MODFLOW model, pass its grid to as_mesh.",
                    warn=True,
                )
            self._replace(outer[large], outer[small])
        return hanging

    def _replace(self, large: Array, small: Array) -> None:
        order = np.argsort(self.keys[large])
        first = np.searchsorted(self.keys[large[order]], self.keys)
        counts = np.searchsorted(self.keys[large[order]], self.keys, side="right") - first
        replaced, place = runs_of(counts)
        rows = np.concatenate([np.flatnonzero(counts == 0), small[order[first[replaced] + place]]])
        self.must_cut[self.owner[replaced]] = True
        self.owner = np.concatenate([self.owner[counts == 0], self.owner[replaced]])
        self.faces = self.faces[rows]
        self.sizes = self.sizes[rows]
        self.keys = self.keys[rows]

    def edges(self, hanging: HangingNodes | None) -> tuple[Array, Array]:
        """In 2D, the edges of what must be cut, and their owners."""
        edges, row = hanging.split(self.faces) if hanging else (self.faces, np.arange(len(self.faces)))
        self.must_cut[self.owner[np.bincount(row) > 1]] = True
        chosen = self.must_cut[self.owner[row]]
        return edges[chosen], self.owner[row[chosen]]

    def triangles(self, hanging: HangingNodes | None, rank: Array | None) -> tuple[Array, Array]:
        """In 3D, the triangles on the faces of what must be cut, and their owners."""
        near = np.isin(self.faces, hanging.hosts).any(axis=1) if hanging else False
        row = np.flatnonzero(near | (self.sizes > 4))
        edges = edges_round(self.faces[row]).reshape(-1, 2)
        proper = edges[:, 0] != edges[:, 1]
        edges, parent = hanging.split(edges[proper]) if hanging else (edges[proper], slice(None))
        row = row.repeat(self.faces.shape[1])[proper][parent]
        fanned = np.bincount(row, minlength=len(self.faces)) > np.minimum(self.sizes, 4)
        self.must_cut[self.owner[fanned]] = True
        edges = edges[fanned[row]]
        row = row[fanned[row]]
        _, first, which = np.unique(self.keys[row], return_index=True, return_inverse=True)
        fans = np.column_stack([len(self.points) + which, edges])
        self.parents = fans[:, :2]
        self.points = np.vstack([self.points, self.centres(row[first])])

        plain = np.flatnonzero(~fanned & self.must_cut[self.owner])
        halves, parent = split_cells(self.faces[plain, :4], 2, rank)
        return np.vstack([fans, halves]), self.owner[np.concatenate([row, plain[parent]])]


def inner_points(points: Array, edges: Array, polygon: Array, wanted: Array | None = None) -> Array:
    """A point in each polygon that sees all its ``edges``: the ``wanted`` one, the centroid, or any."""
    counts = np.bincount(polygon)
    start, end = points[edges.T]

    def mean(values: Array, weights: Array) -> Array:
        totals = np.column_stack([np.bincount(polygon, weights * x) for x in values.T])
        scales = np.bincount(polygon, weights)
        return totals / np.where(scales == 0, 1, scales)[:, None]

    def areas(centres: Array) -> Array:
        (ax, ay), (bx, by) = np.transpose([start - centres[polygon], end - centres[polygon]], (0, 2, 1))
        return ax * by - ay * bx

    def is_blind(centres: Array) -> Array:
        is_hidden = areas(centres) * total[polygon] < _VISIBLE * (total**2 / counts)[polygon]
        return np.bincount(polygon, is_hidden) > 0

    centres = mean(start, np.ones(len(edges)))
    total = np.bincount(polygon, areas(centres))
    centres += mean(start + end - 2 * centres[polygon], areas(centres)) / 3
    if wanted is not None:
        centres = np.where(is_blind(wanted)[:, None], centres, wanted)
    for blind in np.flatnonzero(is_blind(centres)):
        ends = points[edges[polygon == blind]] - centres[blind]
        if (shift := _deepest_point(ends if total[blind] > 0 else ends[:, ::-1])) is None:
            raise InputError(
                f"it has a polygon at {_checks.point_text(centres[blind])} that is far from convex, "
                f"{NOT_STAR_SHAPED}"
            )
        centres[blind] += shift
    return centres


def _deepest_point(ends: Array) -> Array | None:
    """The point farthest to the left of all the edges ``(n, 2, 2)``, if one is to the left of all."""
    scale = np.abs(ends).max()
    outward = (ends[:, 1] - ends[:, 0])[:, ::-1] * (1, -1)
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    limits = (outward * ends[:, 0]).sum(axis=1) / scale
    best = scipy.optimize.linprog(
        [0, 0, -1], np.column_stack([outward, np.ones(len(ends))]), limits, bounds=(None, None)
    )
    return scale * best.x[:2] if best.success and best.x[2] > _VISIBLE else None
