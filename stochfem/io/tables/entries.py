"""What an entry of a table says: a number in any notation, a mark in place of one, or a column's name."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Literal

from stochfem.io.source import to_number

NO_VALUE = re.compile(r"(?i)|[-?*.]+|n\.?/?[ad]\.?|[+-]?(nan|inf)|null|none|bdl|#.*")
_OTHER = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} '\u2019])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d+)?")
    for mark, other in _OTHER.items()
}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")

Role = Literal["x", "y", "z", "value", "property", "other field", "vertical", "label", ""]

_AXES: dict[Role, str] = {
    "x": "x x1 east easting eastings lon long longitude leste este rechtswert utme",
    "y": "y x2 north northing northings lat latitude norte nord hochwert utmn",
    "z": "z x3",
}
_PLACE = "coord coords coordinate coordinates coordenada utm point points pos position location loc well"
_ROLES: dict[Role, str] = {
    "value": "value values val valor wert valeur parval parval1",
    "property": (
        "k kh kv kx ky kz kf ks ksat perm permeability conductivity transmissivity transmissibility "
        "permeabilidade condutividade transmissividade permeabilidad conductividad transmisividad "
        "permeabilite conductivite transmissivite"
    ),
    "other field": "head pressure porosity phi storativity storage concentration conc temperature",
    "vertical": "depth elevation elev altitude height level layer top bottom cota profundidade tiefe",
    "label": "id no nr num number index idx fid objectid name label unnamed",
}
_LABELS = "well wells borehole station site sample point poco pozo n row"
_UNITS = re.compile(r"[(\[{].*?[)\]}]")


def _with_mark(field: str, mark: str) -> float | None:
    """The value of ``field`` if ``mark`` is the decimal mark."""
    if grouped := _GROUPED[mark].fullmatch(field):
        field = field.replace(grouped[1], "")
    if _OTHER[mark] in field or field.endswith(","):
        return None
    return to_number(field.replace(",", "."))


def any_reading(field: str) -> float | None:
    """The value of ``field`` with a decimal point, or else with a decimal comma."""
    if (value := to_number(field)) is not None:
        return value
    value = _with_mark(field, ".")
    return _with_mark(field, ",") if value is None else value


class Notation:
    """Reads ``1,234`` and ``1.234`` by the evidence of the numbers that allow only one reading."""

    def __init__(self, fields: Iterable[str], separator: str) -> None:
        self.marks: set[str] = set()
        self.grouping = separator == ","  # A spreadsheet quotes a number because it shows thousands.
        self.separator = separator
        for field in fields:
            if ("." in field or "," in field) and not _EITHER.fullmatch(field):
                for mark in (mark for mark in ".," if _with_mark(field, mark) is not None):
                    self.marks.add(mark)
                    self.grouping |= _OTHER[mark] in field

    def value(self, field: str) -> float | None:
        """The number, or ``None`` if the field is none or could be two."""
        if not (either := _EITHER.fullmatch(field)):
            return any_reading(field)
        mark = either[1]
        if self.marks == {_OTHER[mark]}:
            return _with_mark(field, _OTHER[mark]) if self.grouping else None
        if self.marks == {mark} or (not self.marks and (mark == "." or self.separator == ";")):
            return _with_mark(field, mark)
        return None


def holds_number(field: str) -> bool:
    """Whether a field is a number, or a bound on one such as ``<0.01``."""
    return any_reading(field.lstrip("<>=~\u2264\u2265 ")) is not None


def stands_for_number(field: str) -> bool:
    """Whether a field is a number, a bound, or a mark such as ``ND`` in place of one."""
    return holds_number(field) or bool(field and NO_VALUE.fullmatch(field))


def is_missing(field: str) -> bool:
    """Whether a field says that nothing was measured. "Below the detection limit" is a measurement."""
    return bool(NO_VALUE.fullmatch(field)) and field.lower().lstrip("+-") not in ("bdl", "inf")


def are_row_numbers(fields: list[str], least: int = 3) -> bool:
    """Whether the fields run 0, 1, 2 ... or 1, 2, 3 ..., for long enough to be no accident."""
    runs = ([str(first + i) for i in range(len(fields))] for first in (0, 1))
    return len(fields) >= least and fields in runs


def _words(name: str) -> list[str]:
    plain = unicodedata.normalize("NFKD", _UNITS.sub(" ", name)).encode("ascii", "ignore").decode().lower()
    plain = re.sub(
        r"(?<![a-z])(log10|log|ln|coord|utm(?=[xyz]))|(?<=[xyz])(?=coord|utm|pos|loc)", r"\1 ", plain
    )
    return re.findall(r"[a-z][a-z0-9]*", plain.replace("utm_e", "utme").replace("utm_n", "utmn"))


def role(name: str) -> Role:
    """As in ``"x"`` for ``East UTM km``, ``"property"`` for ``K_x`` and ``"label"`` for ``well no``."""
    words = _words(name)
    leading = next((word for word in words if word not in _PLACE.split()), "")
    for axis, known in _AXES.items():
        if leading in known.split():
            return axis
    # T is a transmissivity, but t is a time, and with other units T is a temperature.
    if "t" in words and (name == "T" or re.search(r"(?i)[2\u00b2]|log|ln", name)):
        return "property"
    for kind, known in _ROLES.items():
        if set(words) & set(known.split()):
            return kind
    return "label" if set(words) <= set(_LABELS.split()) and not name[:1].isdigit() else ""


def names_an_axis(names: list[str]) -> bool:
    """Whether these could be a header with coordinates."""
    return any(role(name) in _AXES for name in names)


def simplified(name: str, *, units: bool = True) -> str:
    """A name for comparing: in lower case, without spaces, and perhaps without its units."""
    name = unicodedata.normalize("NFKC", name if units else _UNITS.sub("", name))
    return "".join(name.casefold().replace("_", " ").split())
