"""Exodus II files. meshio's reader drops block names and side sets, and reads a cut file as zeros."""

import io
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.io.faces import padded, stacked
from stochfem.io.raw_mesh import POLYHEDRA, Block, RawMesh
from stochfem.io.source import CUT_SHORT, damaged, decode

Variable: TypeAlias = Any
"""A netCDF variable of SciPy or of netCDF4, which share no class."""
Variables: TypeAlias = Mapping[str, Variable]

# Exodus tells the type of an element by its first three letters.
_KINDS = {
    **dict.fromkeys(("SPH", "CIR"), "vertex"),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "LIN", "ROD"), "line"),
    **{"TRI": "triangle", "QUA": "quad", "SHE": "quad", "TET": "tetra"},
    **{"PYR": "pyramid", "WED": "wedge", "HEX": "hexahedron"},
}
_SIDES = {
    "line": [[0], [1]],
    "tetra": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "pyramid": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4], [0, 3, 2, 1]],
    "wedge": [[0, 1, 4, 3], [1, 2, 5, 4], [0, 3, 5, 2], [0, 2, 1], [3, 4, 5]],
    "hexahedron": [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
}


def parse(data: bytes, path: Path) -> RawMesh:
    """Blocks become regions; side sets and node sets become boundaries."""
    with _variables(data) as variables:
        if "coord" in variables:
            points = _values(variables["coord"]).T
        else:
            keys = [key for key in ("coordx", "coordy", "coordz") if key in variables]
            points = np.column_stack([_values(variables[key]) for key in keys])
        raw = RawMesh(points)
        polyhedra: list[Block] = []
        shells = _read_blocks(raw, variables, polyhedra)
        _read_side_sets(raw, variables, shells, polyhedra)
        for place, name in _entities(variables, "ns", "node_ns"):
            raw.node_sets[name] = _values(variables[f"node_ns{place}"]).astype(np.int64) - 1
    return raw


@contextmanager
def _variables(data: bytes) -> Iterator[Variables]:
    if data[:4] in (b"CDF\x01", b"CDF\x02"):  # SciPy reads the classic forms, and notices a cut.
        with scipy.io.netcdf_file(io.BytesIO(data)) as file:
            yield file.variables
        return
    if not data.startswith((b"CDF\x05", b"\x89HDF")):
        raise damaged("it does not begin as a netCDF file does")
    try:
        import netCDF4
    except ImportError:
        raise InputError('this form of Exodus needs netCDF4: pip install "stochfem[exodus]".') from None
    with netCDF4.Dataset("mesh", memory=data) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        yield file.variables


def _values(variable: Variable) -> Array:
    _checks.fits_in_memory("one of its arrays", 24 * np.prod(variable.shape, dtype=float), CUT_SHORT)
    return np.asarray(variable[:])


def _names(variables: Variables, key: str) -> list[str]:
    rows = _values(variables[key]) if key in variables else ()
    return [decode(row.tobytes().partition(b"\0")[0]).strip() for row in rows]


def _entities(variables: Variables, prefix: str, contents: str) -> Iterator[tuple[int, str]]:
    """The place, from 1, and the name or number of each block or set that is not empty."""
    names = dict(enumerate(_names(variables, f"{prefix}_names"), 1))
    ids = dict(enumerate(_values(variables[f"{prefix}_prop1"]), 1)) if f"{prefix}_prop1" in variables else {}
    matches = (re.fullmatch(contents + r"(\d+)", key) for key in variables)
    for place in sorted(int(match[1]) for match in matches if match):
        yield place, names.get(place) or str(ids.get(place, place))


def _read_blocks(raw: RawMesh, variables: Variables, polyhedra: list[Block]) -> Array:
    """Add elements and arrays. Tell of each element whether it is a shell (1), may be (0) or not (-1)."""
    shells = [np.empty(0, int)]
    arrays = []
    for place, name in _entities(variables, "eb", "(?:connect|facconn)"):
        if f"facconn{place}" in variables:
            faces = _polyhedra(variables, place)
            numbers = raw.add_polyhedra(faces)
            polyhedra.append(Block("polyhedron", faces, numbers))
            shell = -1
        else:
            numbers, shell = _add_elements(raw, variables, place)
        raw.groups[name].append(numbers)
        shells.append(np.full(len(numbers), shell))
        arrays.append((len(numbers), _block_arrays(variables, place)))
    for name in dict.fromkeys(name for _, held in arrays for name in held):
        raw.attach(name, np.concatenate([held.get(name, np.full(count, np.nan)) for count, held in arrays]))
    return np.concatenate(shells)


def _add_elements(raw: RawMesh, variables: Variables, place: int) -> tuple[Array, int]:
    """The numbers of a block's elements, and whether they are shells."""
    connect = variables[f"connect{place}"]
    label = connect.elem_type
    label = (decode(label) if isinstance(label, bytes) else label).upper()
    nodes = _values(connect) - 1
    if label.startswith("NSI") and f"ebepecnt{place}" in variables:
        rows = padded(nodes, _values(variables[f"ebepecnt{place}"]))
        return raw.add_polygons(rows), -1
    if (kind := _KINDS.get(label[:3])) is None:
        raise InputError(POLYHEDRA if label[:3] in ("NSI", "NFA") else f"it has elements of type {label}.")
    if label[:3] == "SHE":
        kind = {2: "line", 3: "triangle", 6: "triangle"}.get(nodes.shape[1], kind)
    shell = 1 if "SHE" in label else 0 if kind == "triangle" and raw.points.shape[1] == 3 else -1
    return raw.add(kind, nodes), shell


def _polyhedra(variables: Variables, place: int) -> Array:
    """The faces ``(cells, faces, vertices)`` of a block, which lists them by their place among all faces."""
    faces = []
    for number, _ in _entities(variables, "fa", "fbconn"):
        nodes = _values(variables[f"fbconn{number}"]).astype(np.int64) - 1
        faces.append(nodes if nodes.ndim == 2 else padded(nodes, _values(variables[f"fbepecnt{number}"])))
    if not faces:
        raise InputError(POLYHEDRA)
    sides = stacked(faces)[_values(variables[f"facconn{place}"]).ravel() - 1]
    return padded(sides, _values(variables[f"ebepecnt{place}"]))


def _block_arrays(variables: Variables, place: int) -> dict[str, Array]:
    """A block's attributes, and its variables at the first time step."""
    arrays = {}
    if f"attrib{place}" in variables:
        names = dict(enumerate(_names(variables, f"attrib_name{place}")))
        for i, column in enumerate(_values(variables[f"attrib{place}"]).T):
            arrays[names.get(i) or f"attribute_{i + 1}"] = column
    for i, name in enumerate(_names(variables, "name_elem_var"), 1):
        steps = variables.get(f"vals_elem_var{i}eb{place}")
        if steps is not None and steps.shape[0]:
            arrays[name] = np.asarray(steps[0])
    return arrays


def _read_side_sets(raw: RawMesh, variables: Variables, shells: Array, polyhedra: list[Block]) -> None:
    """A shell's sides 1 and 2 are its two faces, and its edges follow."""
    sets = [
        (name, _values(variables[f"elem_ss{place}"]) - 1, _values(variables[f"side_ss{place}"]))
        for place, name in _entities(variables, "ss", "elem_ss")
    ]
    # Triangles with three coordinates are shells by the standard, but some writers count their edges from 1.
    used = {side for _, numbers, sides in sets for side in np.unique(sides[shells[numbers] == 0]).tolist()}
    is_shell = shells > 0 if min(used, default=3) < 3 and max(used) <= 3 else shells >= 0
    for name, numbers, sides in sets:
        for _, faces, own in polyhedra:  # Their sides count in the order of the file, whatever they became.
            held = (numbers >= own[0]) & (numbers <= own[-1])
            raw.groups[name].append(raw.add_polygons(faces[numbers[held] - own[0], sides[held] - 1]))
            numbers = numbers[~held]
            sides = sides[~held]
        sides = sides - 2 * is_shell[numbers]
        edges = (sides > 0) | ~is_shell[numbers]
        raw.groups[name] += [numbers[~edges], raw.add_sides(numbers[edges], sides[edges], _SIDES)]
