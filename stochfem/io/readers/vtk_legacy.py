"""VTK's legacy files, which PyVista reads once the liberties that their writers take are undone."""

import re
from pathlib import Path

from stochfem._errors import InputError
from stochfem.io.library_calls import Arrays, read_vtk
from stochfem.io.library_process import LibraryError, as_file, isolated
from stochfem.io.raw_mesh import RawMesh, odd_array
from stochfem.io.readers import vtk_cells
from stochfem.io.readers.scanning import check_open_ending
from stochfem.io.source import CUT_SHORT, decode

# The title may be blank, or missing.
_HEADER = re.compile(rb"(?i)\s*# vtk[^\r\n]*[\r\n]+(?:[^\r\n]*[\r\n]+)??\s*(ascii|binary)\s+(?=dataset)")
_SECTION = re.compile(rb"(?i)\n[ \t]*(?=(?:cell_data|point_data|scalars|vectors|normals|tensors6?|field)\s)")
_NEW_DATA = re.compile(rb"(?i)(cell|point)_data")
_BARE_HEADING = re.compile(rb"(?:(cell|point)_data\s*\d*|\sfield)\s*\Z")
_END = "stochfem:end"
# Fortran's exponents, and scalars without their second line. VTK objects to both.
_LIBERTIES = (
    (rb"(?<!\S)([-+]?[\d.]+)[Dd](?=[-+]?\d+\s)", rb"\1e"),
    (rb"(?i)\n([ \t]*scalars [^\n]*\n)(?!\s*lookup_table)", rb"\n\1LOOKUP_TABLE default\n"),
)


def parse(data: bytes, path: Path) -> RawMesh:
    """The contents of a .vtk file."""
    if not (header := _HEADER.match(data)):
        raise InputError(f"it does not begin with '# vtk DataFile', a title, a form and DATASET. {CUT_SHORT}")
    body = data[header.end() :]
    doubts = []
    if is_text := header[1].upper() == b"ASCII":
        doubts = _check_ending(body)
        body = decode(body).encode().replace(b"\r\n", b"\n").replace(b"\r", b"\n") + b"\n\n"
        for word in (b"float", b"FLOAT"):  # Otherwise VTK rounds map coordinates to single precision.
            body = re.sub(rb"%b(?<=\s%b)(?=\s)" % (word, word), b"double", body)
    lower = body.lower()
    bare = _BARE_HEADING.search(lower[-100:])
    if bare and (not bare[1] or lower.count(b"cell_data") == (bare[1] == b"cell")):
        raise InputError(f"it ends within a heading, or right after one. {CUT_SHORT}")
    version = b"5.1" if b"offsets vtk" in lower or b"\nOFFSETS " in body else b"4.2"
    text = b"# vtk DataFile Version %b\nmesh\n%b\n%b" % (version, header[1], body)
    try:
        arrays = _read([text])
    except LibraryError:
        for old, new in _LIBERTIES if is_text else ():
            text = re.sub(old, new, text)
        arrays = _without_odd_arrays(_SECTION.split(text), is_text, doubts)
    announced = re.search(rb"\nCELL_TYPES\s+(\d+)", body)
    if announced and "shape" not in arrays and int(announced[1]) != len(arrays.get("types", ())):
        raise InputError(f"its list of cells does not add up. {CUT_SHORT}")
    raw = vtk_cells.whole_mesh([vtk_cells.raw_mesh(arrays)])
    raw.doubts += doubts
    return raw


def _read(parts: list[bytes]) -> Arrays:
    """VTK does not always notice a cut. It has read all, and no more, if it finds an array put at the end."""
    with as_file(b"\n".join(parts) + b"FIELD end 1\n%b 1 1 char\n0\n" % _END.encode(), "a.vtk") as path:
        (arrays,) = isolated(read_vtk, path)
    if _END not in arrays.get("names", [_END]):
        raise LibraryError(f"it ends too early. {CUT_SHORT}")
    arrays.get("cell_data", {}).pop(_END, None)
    return arrays


def _without_odd_arrays(sections: list[bytes], is_text: bool, doubts: list[str]) -> Arrays:
    """Add one array after another, and leave out those that VTK objects to. A short last one is a cut."""
    first = next((i for i, section in enumerate(sections) if _NEW_DATA.match(section)), len(sections))
    kept = sections[:first]
    arrays = _read([*kept, b""] if sections[first:] else kept)
    heading_is_odd = False
    for number, section in enumerate(sections[first:], first + 1):
        heading_is_odd &= not _NEW_DATA.match(section)
        try:
            if not heading_is_odd:
                arrays = _read([*kept, section] if number == len(sections) else [*kept, section, b""])
                kept.append(section)
                continue
        except LibraryError as error:
            is_too_long = is_text and re.search(r"attribute type: [-+.\d]", str(error))
            if number == len(sections) and not is_too_long:
                raise
            heading_is_odd = bool(_NEW_DATA.match(section))
        if not _NEW_DATA.match(section):
            doubts.append(odd_array(decode(section.split(maxsplit=2)[1]), "does not fit the mesh"))
    return arrays


def _check_ending(text: bytes) -> list[str]:
    """The last number may have lost digits, unless it is a cell's type or as long as any in its array."""
    if text[-1:].isspace():
        return []
    *_, heading, words = re.split(rb"(?m)^\s*([A-Za-z].*)", b"A\n" + text)
    last = words.split() or [b""]
    if heading.upper().startswith(b"CELL_TYPES"):
        return []
    settled = all(word.lstrip(b"-").isdigit() and len(word) <= len(last[-1]) for word in last)
    return check_open_ending(text, could_be_longer=not settled)
