"""From what a file says to a valid mesh of one cell type."""

from itertools import combinations

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.io.raw_mesh import SHAPES, Block, RawMesh
from stochfem.io.repair.fingerprints import may_repeat
from stochfem.io.repair.flatten import ONLY_BOUNDARY, flattened
from stochfem.io.repair.inspection import inspect
from stochfem.io.repair.names import Origins, with_names
from stochfem.io.repair.report import Report, counted
from stochfem.mesh import cell_shape, geometry, with_parts
from stochfem.mesh.core import Mesh
from stochfem.mesh.frame import Frame
from stochfem.mesh.splitting import split_cells, split_quads
from stochfem.mesh.topology import VertexSets


def assemble(raw: RawMesh, plane: str | None) -> tuple[Mesh, list[str]]:
    """The mesh of the elements of highest dimension, and what the user should be warned of."""
    report = Report(list(raw.doubts), list(raw.doubts))
    raw.check_nodes()
    dim = _dimension(raw, plane)
    if raw.high_order:
        report.add(
            "Cells of second or higher order were reduced to their corners, so curved sides became straight.",
            warn=True,
        )
    blocks, twins = _distinct_cells(raw, dim, report)
    node_of, points = _used_nodes(raw, blocks, report)
    if len(points) < len(raw.points):
        blocks = [block._replace(corners=node_of[block.corners]) for block in blocks]
    points, frame = flattened(points, dim, plane)
    _describe_frame(frame, plane, report)

    split = _needs_splitting(blocks)
    cells, source = _simplices(points, blocks) if split else (blocks[0].corners, blocks[0].numbers)
    mesh = Mesh(points, cells)
    cell_data = {
        name: rows.take(source, axis=0) for name, rows in raw.cell_data.items() if source[-1] < len(rows)
    }
    if split:
        cell_data["original_cell"] = np.cumsum(np.diff(source, prepend=source[0]) > 0)
        kinds = ", ".join(f"{len(block.numbers):,} {block.kind}" for block in blocks)
        report.add(
            f"The cells ({kinds}) were split into {len(cells):,} {cell_shape(mesh).plural}; "
            "cell_data['original_cell'] tells which each came from."
        )
    inspect(mesh, report)
    mesh = with_names(mesh, raw, Origins(source, twins, node_of), report)
    return with_parts(mesh, cell_data=cell_data, frame=frame, repairs=tuple(report.notes)), report.warnings


def _dimension(raw: RawMesh, plane: str | None) -> int:
    dim = max((SHAPES[block.kind].dim for block in raw.blocks), default=0)
    if dim == 0:
        raise InputError("it has no cells, or only points. Mesh the geometry before saving it.")
    if plane and dim != 2:
        raise InputError(f"plane={plane!r} projects a surface, but the cells are {dim}D. Leave it out.")
    if raw.model_dim > dim and not plane:
        remedy = ONLY_BOUNDARY.format("Surface" if raw.model_dim == 2 else "Volume", raw.model_dim)
        otherwise = " To solve on the surface itself, pass plane='xy', 'xz' or 'yz'." if dim == 2 else ""
        raise InputError(
            f"its geometry is {raw.model_dim}D, but it has only {dim}D boundary cells. {remedy}{otherwise}"
        )
    return dim


def _distinct_cells(raw: RawMesh, dim: int, report: Report) -> tuple[list[Block], Array]:
    """One block for each shape of cell, with no cell twice; and for each element, its first twin."""
    blocks = []
    twins = np.arange(raw.count)
    repeats = 0
    for block in raw.merged(dim):
        if may_repeat(block.corners, len(raw.points)):
            sets = VertexSets(block.corners, len(raw.points)).numbers
            first = np.unique(sets, return_index=True)[1]
            twins[block.numbers] = block.numbers[first[sets]]
            first.sort()
            repeats += len(sets) - len(first)
            block = Block(block.kind, block.corners[first], block.numbers[first])
        blocks.append(block)
    if repeats:
        report.add(f"Cells listed more than once were merged: {counted(repeats, 'repetition')} dropped.")
    return blocks, twins


def _used_nodes(raw: RawMesh, blocks: list[Block], report: Report) -> tuple[Array, Array]:
    """The new index of each node, -1 if it is no corner of a cell; and the points ``(n, 3)`` that remain."""
    if raw.points.ndim != 2 or not 1 <= raw.points.shape[1] <= 3:
        raise InputError(f"its points have shape {raw.points.shape}, not one to three coordinates each.")
    used = np.zeros(len(raw.points), bool)
    for block in blocks:
        used[block.corners] = True
    points = np.zeros((np.count_nonzero(used), 3))
    points[:, : raw.points.shape[1]] = raw.points if len(points) == len(used) else raw.points[used]
    if not -1e100 < points.min() <= points.max() < 1e100:
        wrong = points[np.argmin((np.abs(points) < 1e100).all(axis=1))]
        raise InputError(f"a node lies at {_checks.point_text(wrong)}. Coordinates must be finite.")
    if unused := len(used) - len(points):
        report.add(f"Unused nodes, which are no corner of a cell, were dropped: {unused:,} of {len(used):,}.")
    return np.where(used, np.cumsum(used) - 1, -1), points


def _describe_frame(frame: Frame, plane: str | None, report: Report) -> None:
    if plane:
        report.add(f"The surface was projected onto the {plane} plane.")
    elif frame.origin.any() or not np.array_equal(frame.axes, np.eye(len(frame.axes), 3)):
        terms = [
            f"{name} * {_checks.point_text(axis + 0.0)}" for name, axis in zip("xy", frame.axes, strict=False)
        ]
        report.add(f"The file's coordinates are {' + '.join([_checks.point_text(frame.origin), *terms])}.")


def _needs_splitting(blocks: list[Block]) -> bool:
    kind, corners, _ = blocks[0]
    if len(blocks) > 1 or kind in ("wedge", "pyramid"):
        return True
    if kind not in ("quad", "hexahedron"):
        return False
    # Where a layer pinches out, its cells repeat a node.
    return any(np.any(a == b) for a, b in combinations(np.ascontiguousarray(corners.T), 2))


def _simplices(points: Array, blocks: list[Block]) -> tuple[Array, Array]:
    """The cells cut into simplices, in the order of the file, and the element that each came from."""
    pieces = []
    sources = []
    for kind, corners, numbers in blocks:
        if kind == "quad":
            mirrored = geometry.signed_volumes(points, corners) < 0
            corners = np.where(mirrored[:, None], corners[:, ::-1], corners)
            cut, parent = split_quads(corners, geometry.inverted_corners(points, corners))
        else:
            cut, parent = split_cells(corners, SHAPES[kind].dim)
        if len(lost := np.flatnonzero(np.bincount(parent, minlength=len(corners)) == 0)):
            place = _checks.point_text(points[corners[lost[0]]].mean(axis=0))
            raise InputError(
                f"it has {counted(len(lost), 'cell')} of zero volume, the first at {place}. "
                "Remove them or remesh there."
            )
        pieces.append(cut)
        sources.append(numbers[parent])
    source = np.concatenate(sources)
    order = np.argsort(source, kind="stable")
    return np.concatenate(pieces)[order], source[order]
