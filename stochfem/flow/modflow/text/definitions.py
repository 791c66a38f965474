"""What each type of file may hold, from FloPy's copy of MODFLOW's definitions."""

from __future__ import annotations

import re
from functools import cache
from typing import NamedTuple


class Field(NamedTuple):
    """A keyword, value, array, record or list."""

    name: str
    type: str
    """``keyword``, ``string``, ``integer``, ``double``, ``record``, ``recarray`` or ``keystring``."""
    members: tuple[Field, ...]
    """The parts of a record or of a list's row, or the choices of a keystring."""
    shape: tuple[str, ...]
    is_tagged: bool
    """Whether its name comes before its value."""
    is_optional: bool
    is_array: bool
    is_layered: bool
    takes_series: bool

    @property
    def keywords(self) -> tuple[str, ...]:
        """The words that it starts with."""
        if self.type != "record":
            return (self.name,) if self.is_tagged or self.type == "keyword" else ()
        following = self.members[1:2]
        is_fixed = following and following[0].type == "keyword" and not following[0].is_optional
        return self.members[0].keywords + (following[0].keywords if is_fixed else ())


class BlockDefinition(NamedTuple):
    """The fields of a block."""

    header: Field | None
    """What follows the name of a block that may repeat, such as the number of a period."""
    fields: tuple[Field, ...]


@cache
def definition(kind: str) -> dict[str, BlockDefinition]:
    """The blocks of a type of file, such as ``"gwfwel"``, in their order. An unknown type has none."""
    from flopy import mf6

    package = getattr(mf6, f"Modflow{kind.capitalize()}", None)
    blocks: dict[str, dict[str, dict[str, str]]] = {}
    for entries in getattr(package, "dfn", [])[1:]:
        attributes = {key: value for key, _, value in (entry.partition(" ") for entry in entries)}
        blocks.setdefault(attributes["block"], {})[attributes["name"]] = attributes
    return {name: _block(fields) for name, fields in blocks.items()}


def _block(fields: dict[str, dict[str, str]]) -> BlockDefinition:
    headers = [name for name in fields if _is_set(fields[name], "block_variable")]
    members = {member for attributes in fields.values() for member in attributes["type"].split()[1:]}
    own = [_field(name, fields) for name in fields if name not in {*members, *headers}]
    return BlockDefinition(_field(headers[0], fields) if headers else None, tuple(own))


def _field(name: str, fields: dict[str, dict[str, str]]) -> Field:
    attributes = fields[name]
    kind, *members = attributes["type"].split()
    # "(ncol*nrow; ncpl)" gives the shape on two kinds of grid, and the last holds on both.
    shape = attributes.get("shape", "").rpartition(";")[2]
    return Field(
        name=name,
        type=kind,
        members=tuple(_field(member, fields) for member in members if member in fields),
        shape=tuple(re.findall(r"[^\s,()]+", shape)),
        is_tagged=attributes.get("tagged", "").lower() != "false",
        is_optional=_is_set(attributes, "optional"),
        is_array=attributes.get("reader") == "readarray",
        is_layered=_is_set(attributes, "layered"),
        takes_series=_is_set(attributes, "time_series"),
    )


def _is_set(attributes: dict[str, str], name: str) -> bool:
    return attributes.get(name, "").lower() == "true"
