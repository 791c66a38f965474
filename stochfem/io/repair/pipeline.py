"""From what a file says to a valid mesh of one cell type."""

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.io.raw_mesh import POLYTOPES, SHAPES, Block, RawMesh, Report
from stochfem.io.repair.conforming import NOT_STAR_SHAPED, Pieces, conforming
from stochfem.io.repair.draft import Draft
from stochfem.io.repair.flatten import ONLY_BOUNDARY, PLANES, flattened
from stochfem.io.repair.inspection import inspect, outer_and_folded
from stochfem.io.repair.names import with_names
from stochfem.io.source import counted
from stochfem.mesh import Mesh, cell_shape, with_parts
from stochfem.mesh.geometry import Frame, inverted_corners, middle_text, signed_volumes
from stochfem.mesh.shapes import split_cells, split_quads
from stochfem.mesh.validation import FlatCellsError, collapsed_cells


def check_options(plane: str | None, merge: bool | None) -> None:
    """Check the arguments that ``read_mesh`` and ``as_mesh`` share."""
    if plane is not None:
        _checks.choice("plane", plane, PLANES)
    if merge is not None and not isinstance(merge, bool | np.bool_):
        raise InputError(f"merge must be True, False or None, got {merge!r}. It takes no tolerance.")


def repaired_mesh(raw: RawMesh, plane: str | None, merge: bool | None) -> tuple[Mesh, list[str]]:
    """The mesh of the elements of highest dimension, and what the user should be warned of."""
    report = Report(list(raw.warnings), list(raw.warnings))
    raw.check_nodes()
    dim = _dimension(raw, plane)
    if raw.high_order:
        report.add(
            "Cells of second or higher order were reduced to their corners, so curved sides became straight.",
            warn=True,
        )
    draft = Draft(raw, dim, report)
    draft.points, frame = flattened(draft.points, dim, plane)
    _describe_frame(frame, plane, report)
    if is_merged := bool(merge or (merge is None and draft.shares_no_node())):
        draft.merge()
    draft.drop_repeats()
    if is_merged:
        _warn_of_blank_cells(raw, draft)
    try:
        mesh, source, pieces = _one_shape(raw, draft, draft.rank_by_pillar() if is_merged else None)
    except FlatCellsError:
        draft.close_pinches()
        mesh, source, pieces = _one_shape(raw, draft, draft.rank_by_pillar())

    cell_data = {
        name: rows.take(source, axis=0) for name, rows in raw.cell_data.items() if source[-1] < len(rows)
    }
    was_split = [block.kind for block in draft.blocks] != [mesh.cell_type]
    if was_split or len(source) != np.count_nonzero(draft.is_cell) or pieces:
        cell_data["original_cell"] = (np.cumsum(draft.is_cell) - 1)[source]
    if was_split:
        kinds = ", ".join(f"{len(block.numbers):,} {block.kind}" for block in draft.blocks)
        report.add(
            f"The cells ({kinds}) were split into {len(source):,} {cell_shape(mesh).plural}; "
            "cell_data['original_cell'] tells which each came from."
        )
    inspect(mesh, report, is_merged)
    if pieces:
        _name_pieces(raw, draft, pieces, frame)
    mesh = with_names(mesh, raw, draft, source)
    return with_parts(mesh, cell_data=cell_data, frame=frame, repairs=tuple(report.notes)), report.warnings


def _dimension(raw: RawMesh, plane: str | None) -> int:
    dim = max((SHAPES[block.kind].dim for block in raw.blocks), default=0)
    if dim == 0:
        raise InputError("it has no cells, or only points. Mesh the geometry before saving it.")
    if plane and dim != 2:
        raise InputError(f"plane={plane!r} projects a surface, but the cells are {dim}D. Leave it out.")
    if raw.model_dim > dim and not plane:
        remedy = ONLY_BOUNDARY.format("Surface" if raw.model_dim == 2 else "Volume", raw.model_dim)
        otherwise = " To solve on their projection, pass plane='xy', 'xz' or 'yz'." if dim == 2 else ""
        raise InputError(
            f"its geometry is {raw.model_dim}D, but it has only {dim}D boundary cells. {remedy}{otherwise}"
        )
    return dim


def _warn_of_blank_cells(raw: RawMesh, draft: Draft) -> None:
    """FloPy exports inactive cells too. Unless it is asked for IDOMAIN, only their NaN tells them apart."""
    numbers = np.concatenate([block.numbers for block in draft.blocks])
    blank = [np.isnan(rows[numbers]) for rows in raw.cell_data.values() if rows.shape == (raw.count,)]
    if blank and (count := np.count_nonzero(np.all(blank, axis=0))):
        draft.report.add(
            f"Every array is NaN in {counted(int(count), 'cell')}, which may be inactive but will conduct. "
            "For a MODFLOW model, export its idomain too, or pass its grid to as_mesh.",
            warn=True,
        )


def _describe_frame(frame: Frame, plane: str | None, report: Report) -> None:
    if plane:
        report.add(f"The surface was projected onto the {plane} plane.")
    elif frame.origin.any() or not np.array_equal(frame.axes, np.eye(len(frame.axes), 3)):
        terms = [
            f"{name} * {_checks.point_text(axis + 0.0)}" for name, axis in zip("xy", frame.axes, strict=False)
        ]
        report.add(f"The file's coordinates are {' + '.join([_checks.point_text(frame.origin), *terms])}.")


def _one_shape(raw: RawMesh, draft: Draft, rank: Array | None) -> tuple[Mesh, Array, Pieces | None]:
    """The mesh, the element that each cell came from, and the pieces of those that were cut to conform."""
    points = draft.points
    blocks = draft.blocks
    dim = points.shape[1]
    report = Report()
    pieces = None
    if dim > 1 and (draft.reach is not None or any(block.kind in POLYTOPES for block in blocks)):
        facets = [block._replace(corners=draft.node_of[block.corners]) for block in raw.merged(dim - 1)]
        pieces = conforming(points, blocks, facets, rank, draft.reach, report)
    if pieces:
        points = pieces.points
        blocks = [*(block.without(pieces.cells.numbers) for block in blocks), pieces.cells]
        blocks = [block for block in blocks if len(block.numbers)]
    cells, source = _simplices(points, blocks, rank) if pieces or _needs_splitting(blocks) else blocks[0][1:]
    mesh = Mesh(points, cells)
    if any(block.kind == "polyhedron" for block in draft.blocks) and len(folds := outer_and_folded(mesh)[1]):
        place = middle_text(points, folds[0])
        raise InputError(f"it has polyhedra that overlap or are not convex, as at {place}, {NOT_STAR_SHAPED}")
    for sentence in report.notes:
        draft.report.add(sentence, warn=sentence in report.warnings)
    return mesh, source, pieces


def _name_pieces(raw: RawMesh, draft: Draft, pieces: Pieces, frame: Frame) -> None:
    """Put the pieces of labelled facets in their place in ``raw``, and the new points into its node sets."""
    first = len(raw.points)
    raw.points = np.vstack(
        [np.pad(raw.points, ((0, 0), (0, 3 - raw.points.shape[1]))), frame.place(pieces.points)]
    )
    draft.node_of = np.append(draft.node_of, np.arange(len(pieces.points)))
    kind, corners, parents = pieces.facets
    raw.blocks = [block for block in (b.without(parents) for b in raw.blocks) if len(block.numbers)]
    numbers = raw.add(kind, first + corners)
    draft.twins = np.append(draft.twins, numbers)
    for parts in raw.groups.values():
        parts.append(numbers[np.isin(parents, np.concatenate(parts))])
    new, old = pieces.parents.T
    for name, nodes in raw.node_sets.items():
        enclosed = np.setdiff1d(new, new[~np.isin(old, draft.node_of[nodes])])
        raw.node_sets[name] = np.append(nodes, first + enclosed)


def _needs_splitting(blocks: list[Block]) -> bool:
    kind, corners, _ = blocks[0]
    if len(blocks) > 1 or kind in ("wedge", "pyramid"):
        return True
    return kind in ("quad", "hexahedron") and len(collapsed_cells(corners)) > 0


def _simplices(points: Array, blocks: list[Block], rank: Array | None) -> tuple[Array, Array]:
    """The cells cut into simplices, in the order of the file, and the element that each came from."""
    pieces = []
    sources = []
    for kind, corners, numbers in blocks:
        if kind == "quad":
            mirrored = signed_volumes(points, corners) < 0
            corners = np.where(mirrored[:, None], corners[:, ::-1], corners)
            cut, parent = split_quads(corners, inverted_corners(points, corners))
        else:
            cut, parent = split_cells(corners, SHAPES[kind].dim, rank)
        if len(lost := np.flatnonzero(np.bincount(parent, minlength=len(corners)) == 0)):
            place = middle_text(points, corners[lost[0]])
            raise FlatCellsError(
                f"it has {counted(len(lost), 'cell')} of zero volume, the first at {place}. "
                "Remove them or remesh there."
            )
        pieces.append(cut)
        sources.append(numbers[parent])
    source = np.concatenate(sources)
    order = np.argsort(source, kind="stable")
    return np.concatenate(pieces)[order], source[order]
