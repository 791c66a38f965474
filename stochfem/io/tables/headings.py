"""What the name of a column says that it holds."""

import re
import unicodedata
from typing import Literal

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
