"""Choosing the cells and nodes that make the mesh: without the hidden, the repeated and the pinched out."""

from collections.abc import Iterator

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.io.faces import compacted, edges_round, faces_of, node_weights, sums_over
from stochfem.io.raw_mesh import GHOSTS, POLYTOPES, Block, RawMesh, Report
from stochfem.io.repair.inspection import may_repeat
from stochfem.io.repair.touching import first_coincident, first_of_group, reach_of
from stochfem.io.source import counted
from stochfem.mesh.geometry import chunks, edge_lengths, middle_text, round_off
from stochfem.mesh.topology import VertexSets, components

_UNSEEN = 8 | 32  # VTK's flags for a cell that finer ones replace, and for a hidden one.
_ACTIVITY = ("actnum", "ibound", "idomain")  # In Eclipse and MODFLOW, a cell with 0 here is inactive.
# The edges of a cell that run along each of its axes.
_AXES = {
    "wedge": [[[0, 3], [1, 4], [2, 5]]],
    "hexahedron": [
        [[0, 4], [1, 5], [2, 6], [3, 7]],
        [[0, 3], [1, 2], [5, 6], [4, 7]],
        [[0, 1], [3, 2], [7, 6], [4, 5]],
    ],
}


class Draft:
    """The cells of full dimension on the ``points`` that they use, while they are being repaired."""

    def __init__(self, raw: RawMesh, dim: int, report: Report) -> None:
        self.report = report
        self.blocks = list(raw.merged(dim))
        self.points = raw.points
        self.node_of = np.arange(len(raw.points))
        """The point at each of the file's nodes, or -1."""
        self.reach: Array | None = None
        """Once nodes are merged, how far each point may lie from what it touches."""
        self.twins = np.arange(raw.count)
        """For each element, the first with the same nodes."""
        self.is_cell = np.zeros(raw.count, bool)
        """Which elements count as the file's cells, whether they are kept or not."""
        for block in self.blocks:
            self.is_cell[block.numbers] = True
        self._drop_inactive(raw.cell_data)
        self._renumber()
        if unused := len(raw.points) - len(self.points):
            share = f"{unused:,} of {len(raw.points):,}"
            report.add(f"Unused nodes, which are no corner of a cell, were dropped: {share}.")
        given = self.points
        self.points = np.zeros((len(given), 3))
        self.points[:, : given.shape[1]] = given
        if not -1e100 < self.points.min() <= self.points.max() < 1e100:
            wrong = self.points[np.argmin((np.abs(self.points) < 1e100).all(axis=1))]
            raise InputError(f"a node lies at {_checks.point_text(wrong)}. Coordinates must be finite.")

    def shares_no_node(self) -> bool:
        """Whether there are several cells, and each has nodes of its own."""
        cells = sum(len(block.numbers) for block in self.blocks)
        if cells == 1 or len(self.points) < 2 * cells:
            return False
        owner = np.empty(len(self.points), np.int64)
        for _, corners, numbers in self.blocks:
            owner[corners.T] = numbers
        return all((owner[corners.T] == numbers).all() for _, corners, numbers in self.blocks)

    def merge(self) -> None:
        """Join coincident nodes."""
        before = len(self.points)
        self.reach = reach_of(self.points, self._edges())
        self._renumber(first_coincident(self.points, self.reach))
        if joined := before - len(self.points):
            self.report.add(f"Coincident nodes were merged: {joined:,} of {before:,} dropped.")

    def close_pinches(self) -> None:
        """Close the edges of no length, and drop the cells that then vanish."""
        noise = np.linalg.norm(round_off(self.points))
        links = [e[edge_lengths(self.points, e) <= noise] for e in self._edges()]
        alias = first_of_group(components(np.concatenate(links), len(self.points)))
        weights = node_weights(len(self.points))
        is_flat = np.zeros(len(self.twins), bool)
        for kind, corners, numbers in self.blocks:
            # The faces of a flat cell have collapsed, or lie upon each other in pairs.
            faces, sizes = compacted(faces_of(kind, alias[corners]))
            prints = np.where(sizes >= self.points.shape[1], sums_over(weights, faces, sizes), 0)
            is_flat[numbers] = np.bitwise_xor.reduce(prints, axis=1) == 0
            if is_flat[numbers].any():
                place = middle_text(self.points, corners[is_flat[numbers].argmax()])
        if is_flat.any():
            self._drop(is_flat, "of zero volume")
            self.report.add(
                f"{counted(int(is_flat.sum()), 'cell')} of zero volume, as where a layer pinches out, "
                f"left out; one is at {place}. The cells on either side are joined.",
                warn=True,
            )
        self._renumber(alias)

    def drop_repeats(self) -> None:
        """Keep the first of the cells that have the same nodes."""
        for kind, corners, numbers in self.blocks:
            if kind not in POLYTOPES and may_repeat(corners, len(self.points)):
                self.twins[numbers] = numbers[first_of_group(VertexSets(corners, len(self.points)).numbers)]
        if (repeats := self.twins != np.arange(len(self.twins))).any():
            self.is_cell &= ~repeats
            self._drop(repeats, "repeated")
            dropped = counted(int(repeats.sum()), "repetition")
            self.report.add(f"Cells listed more than once were merged: {dropped} dropped.")

    def rank_by_pillar(self) -> Array:
        """An order of the points in which a thin cell's top and bottom are cut along the same diagonal."""
        links = [np.empty((0, 2), np.int64)]
        for kind, corners, _ in self.blocks:
            options = [corners[:, axis].reshape(-1, 2) for axis in _AXES.get(kind, ())]
            lengths = [edge_lengths(self.points, edges) for edges in options]
            scores = [(np.count_nonzero(each), each.sum()) for each in lengths]
            links += [options[scores.index(min(scores))]] if options else []
        return np.argsort(np.argsort(components(np.concatenate(links), len(self.points)), kind="stable"))

    def _edges(self) -> Iterator[Array]:
        for kind, corners, _ in self.blocks:
            for part in chunks(len(corners)):
                rows = faces_of(kind, corners[part]) if self.points.shape[1] == 3 else corners[part]
                yield edges_round(rows).reshape(-1, 2)

    def _drop_inactive(self, cell_data: dict[str, Array]) -> None:
        for name, values in cell_data.items():
            if values.shape != self.is_cell.shape or not (name == GHOSTS or name.lower() in _ACTIVITY):
                continue
            is_off = values.astype(np.int64) & _UNSEEN > 0 if name == GHOSTS else ~(np.abs(values) > 0)
            if count := np.count_nonzero(is_off & self.is_cell):
                cause = "hidden" if name == GHOSTS else f"inactive by {name!r}"
                self._drop(is_off, cause)
                self.report.add(f"Cells that are {cause} are left out: {count:,}.", warn=name != GHOSTS)

    def _drop(self, unwanted: Array, cause: str) -> None:
        kept = [(block, ~unwanted[block.numbers]) for block in self.blocks]
        self.blocks = [Block(b.kind, b.corners[rows], b.numbers[rows]) for b, rows in kept if rows.any()]
        if not self.blocks:
            raise InputError(f"all its cells are {cause}.")

    def _renumber(self, alias: Array | None = None) -> None:
        """Replace each point by its ``alias``, and drop those in no cell."""
        used = np.zeros(len(self.points), bool)
        for block in self.blocks:
            used[block.corners if alias is None else alias[block.corners]] = True
        if not used.all():
            number = np.where(used, np.cumsum(used) - 1, -1)[slice(None) if alias is None else alias]
            self.blocks = [block._replace(corners=number[block.corners]) for block in self.blocks]
            self.node_of = np.append(number, -1)[self.node_of]
            self.points = self.points[used]
            self.reach = None if self.reach is None else self.reach[used]
