"""Abaqus input files, flat or with parts and instances.

meshio's reader keeps only the last *NODE block, and ignores instances and surfaces.
"""

import re
from collections.abc import Callable, Iterator
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy

from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.io.raw_mesh import RawMesh, joined
from stochfem.io.readers.scanning import Labels, check_open_ending, numbers, whole
from stochfem.io.source import damaged, decode, load_companion

_COMMENT = re.compile(rb"\n[ \t]*\*\*[^\n]*")
_KEYWORD = re.compile(rb"\n[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[ \t]*[A-Za-z][\w ]*=))*[^\n]*)")
_FIELD = re.compile(r'(?:"[^"]*"|[^,"\n])+')
_EMPTY_FIELD = re.compile(rb",[ \t]*(?=,)")
_DEEPEST = 10  # Files that include one another more deeply are taken for a loop.

# The name of a type is its family, its number of nodes, and letters that do not change its shape.
_FAMILIES = (
    (r"[A-Z]*C3D|COH3D|SC|CSS|Q3D", {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge"}),
    (r"[A-Z]*C3D|COH3D|SC|CSS|Q3D", {15: "wedge", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"}),
    (
        r"CPS|CPEG?|CGAX|[A-Z]*CAX|[A-Z]*C2D|COH2D|COHAX|M3D|SFM3D|R3D|D?S|STRI",
        {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"},
    ),
    (r"T[23]D|[A-Z]*C1D|R2D|RB[23]D|FP[23]D", {2: "line", 3: "line"}),
)
_IRREGULAR = {
    r"(B|PIPE)[23][13]\D*": ("line", 2),
    r"(B|PIPE)[23]2\D*": ("line", 3),
    "STRI65": ("triangle", 6),
}
_NO_GEOMETRY = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|GAP")
_FACES = {
    "tetra": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "pyramid": [[0, 1, 2, 3], [0, 4, 1], [1, 4, 2], [2, 4, 3], [3, 4, 0]],
    "wedge": [[0, 1, 2], [3, 5, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]],
    "hexahedron": [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
}
_NONE = np.empty(0, np.int64)

_FEW = 5  # So many nodes in no element may be reference points.
_CLOSINGS = ("endpart", "endassembly", "endstep", "end")
_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy")


def parse(data: bytes, path: Path) -> RawMesh:
    """Element sets become regions; surfaces and node sets become boundaries."""
    cards = _cards(data, path.parent)
    assembly = _Assembly(*_structure(cards))
    _check_ending(assembly, cards[-1], data)
    return assembly.raw


class _Card(NamedTuple):
    keyword: str
    """In lower case without spaces, like the names of ``options``."""
    options: dict[str, str]
    body: bytes

    def lines(self) -> list[list[str]]:
        """The fields of each line of data."""
        return [fields for line in decode(self.body).split("\n") if (fields := _fields(line))]

    def integers(self) -> Array:
        """All the numbers, however they are spread over lines."""
        return numbers(self.body.replace(b",", b" "), "i8")

    def has_records_of(self, length: int) -> bool:
        """Whether the first ``length`` numbers end with a line, as one record does."""
        totals = accumulate(len(line.replace(b",", b" ").split()) for line in self.body[:10_000].split(b"\n"))
        return length in totals or not self.body.strip()

    def rows(self, width: int) -> Array:
        """The first ``width`` numbers of each line. Those left out are zero."""
        text = _EMPTY_FIELD.sub(b",0", self.body).replace(b",", b" ")
        values = numbers(text.replace(b"\n", b" inf ") + b" inf", "f8")
        ends = np.flatnonzero(np.isinf(values))
        starts = np.append(0, ends[:-1] + 1)
        filled = starts < ends
        places = starts[filled, None] + np.arange(width)
        return np.where(places < ends[filled, None], values.take(places, mode="clip"), 0)


_Instances: TypeAlias = dict[str, tuple[list[list[str]], list[_Card]]]
"""For each instance, the lines that place it and its cards."""


def _cards(data: bytes, folder: Path) -> list[_Card]:
    """The keywords of a file and of those that it includes."""
    _, *parts = _KEYWORD.split(_expanded(data, folder, 0))
    if not parts:
        raise InputError("it has no keyword such as *NODE, so it is no Abaqus file.")
    return [_card(heading, body) for heading, body in zip(parts[::2], parts[1::2], strict=True)]


def _card(heading: bytes, body: bytes) -> _Card:
    keyword, *fields = _fields(decode(heading)) or [""]
    pairs = (field.partition("=") for field in fields)
    return _Card(_plain(keyword), {_plain(name): value.strip(' "') for name, _, value in pairs}, body)


def _expanded(data: bytes, folder: Path, depth: int) -> bytes:
    """The text without comments, and with the files that ``input=`` names in their places."""
    if depth > _DEEPEST:
        raise damaged("it includes itself")

    def with_input(match: re.Match[bytes]) -> bytes:
        card = _card(match[1], b"")
        if "input" not in card.options or card.keyword not in ("include", "node", "element"):
            return match[0]
        included = load_companion(folder / card.options["input"].replace("\\", "/"))
        return (b"" if card.keyword == "include" else match[0]) + _expanded(included, folder, depth + 1)

    text = b"\n" + data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return _KEYWORD.sub(with_input, _COMMENT.sub(b"", text))


def _fields(line: str) -> list[str]:
    fields = (field.strip() for field in _FIELD.findall(line))
    return [field.strip('"') if field.startswith('"') else field for field in fields if field]


def _plain(word: str) -> str:
    return "".join(word.lower().split())


def _element_type(name: str) -> tuple[str, int]:
    """The shape and the number of nodes."""
    for pattern, found in _IRREGULAR.items():
        if re.fullmatch(pattern, name):
            return found
    for family, kinds in _FAMILIES:
        if (match := re.fullmatch(rf"(?:{family})(\d+)([A-Z]+\d?)?", name)) and int(match[1]) in kinds:
            return kinds[int(match[1])], int(match[1])
    raise InputError(f"it has elements of type {name}, of unknown shape. Give a type like CPS4 or C3D8.")


def _placed(points: Array, placement: list[list[str]]) -> Array:
    """An instance is shifted, and then turned by some degrees about the axis through two points."""
    for row in ([float(field) for field in line] for line in placement):
        if len(row) <= 3:
            points = points + [*row, 0, 0][:3]
        elif row[6]:
            start = np.array(row[:3])
            axis = np.subtract(row[3:6], row[:3])
            turn = scipy.spatial.transform.Rotation.from_rotvec(
                row[6] * axis / np.linalg.norm(axis), degrees=True
            )
            points = start + turn.apply(points - start)
    return points


class _Instance:
    """The nodes and elements of one instance, which has numbers of its own."""

    def __init__(self, own: list[_Card], placement: list[list[str]], first: dict[str, int]) -> None:
        self.first = first
        self.defined: list[tuple[str, str, Array]] = []
        """The sets that *NODE and *ELEMENT lines name: their keyword, name and labels."""
        self.skipped = _NONE
        nodes = [self.nodes(card) for card in own if card.keyword == "node"]
        rows = np.concatenate([np.empty((0, 4)), *nodes])
        self.raw = RawMesh(_placed(rows[:, 1:], placement))
        self.labels = {"nset": Labels(whole(rows[:, 0]), "node")}
        self.spare = np.ones(len(rows), bool)
        labels = [self.add_elements(card) for card in own if card.keyword == "element"]
        self.labels["elset"] = Labels(np.concatenate([_NONE, *labels]), "element")

    def nodes(self, card: _Card) -> Array:
        if card.options.get("system", "R").upper() != "R":
            raise InputError(
                "it gives nodes in cylindrical or spherical coordinates. Export it from Abaqus/CAE."
            )
        rows = card.rows(4)
        if "nset" in card.options:
            self.defined.append(("nset", card.options["nset"], whole(rows[:, 0])))
        return rows

    def add_elements(self, card: _Card) -> Array:
        name = card.options["type"].upper()
        if _NO_GEOMETRY.match(name):
            self.raw.warnings.append(f"Elements of type {name} are not solved on, and are left out.")
            labels = whole(card.rows(1).ravel())
            kept = _NONE
            self.skipped = np.append(self.skipped, labels)
        else:
            kind, width = _element_type(name)
            values = card.integers()
            if len(values) % (width + 1) or not card.has_records_of(width + 1):
                raise damaged(f"an element of type {name} does not have {width} nodes")
            rows = values.reshape(-1, width + 1)
            nodes = self.labels["nset"].find(rows[:, 1:])
            self.spare[nodes] = False
            self.raw.add(kind, nodes[:, [0, 2, 1]] if (kind, width) == ("line", 3) else nodes)
            labels = kept = rows[:, 0]
        if "elset" in card.options:
            self.defined.append(("elset", card.options["elset"], labels))
        return kept

    def find(self, keyword: str, labels: Array) -> Array:
        """The places in the whole model of nodes or elements."""
        if keyword == "elset":
            labels = labels[~np.isin(labels, self.skipped)]
        return self.first[keyword] + self.labels[keyword].find(labels)


class _Assembly:
    """The instances side by side, and their sets. Names are matched in any case."""

    def __init__(self, own: list[_Card], instances: _Instances) -> None:
        self.instances: dict[str, _Instance] = {}
        self.sets: dict[tuple[str, str], Array] = {}
        self.spellings: dict[str, str] = {}
        for name, (placement, cards) in [*instances.items(), ("", ([], own))]:
            raws = [instance.raw for instance in self.instances.values()]
            first = {"nset": sum(len(raw.points) for raw in raws), "elset": sum(raw.count for raw in raws)}
            self.instances[name.upper()] = _Instance(cards, placement, first)
        self.raw = joined([instance.raw for instance in self.instances.values()])
        taken = {card.options.get(key, "").upper() for card in own for key in ("nset", "elset", "name")}
        for name, (_, cards) in instances.items():
            self.read_sets(cards, name, lambda word: len(instances) > 1 or word.upper() in taken)
        self.read_sets(own, "", lambda word: False)

    def largest_label(self) -> int:
        every = [labels for instance in self.instances.values() for labels in instance.labels.values()]
        return max(int(labels.sorted.max(initial=0)) for labels in every)

    def spare_nodes(self) -> int:
        """How many nodes belong to no element."""
        return sum(int(instance.spare.sum()) for instance in self.instances.values())

    def read_sets(self, own: list[_Card], scope: str, is_ambiguous: Callable[[str], bool]) -> None:
        """Add the sets of an instance. A name that could be another's is shown as ``instance.name``."""

        def full(name: str) -> str:
            return f"{scope}.{name}" if is_ambiguous(name) else name

        instance = self.instances[scope.upper()]
        for keyword, name, labels in instance.defined:
            self.extend(keyword, scope, name, instance.find(keyword, labels), full(name))
        for card in own:
            if card.keyword in ("nset", "elset"):
                name = card.options[card.keyword]
                shown = "" if "internal" in card.options else full(name)
                self.extend(card.keyword, scope, name, self.members(card, scope), shown)
            elif card.keyword == "surface":
                self.read_surface(card, scope, full(card.options["name"]))

    def extend(self, keyword: str, scope: str, name: str, members: Array, shown: str) -> None:
        key = keyword, f"{scope}.{name}".upper()
        self.sets[key] = np.append(self.sets.get(key, _NONE), members)
        if shown := self.spellings.setdefault(shown.upper(), shown):
            if keyword == "nset":
                self.raw.node_sets[shown] = np.append(self.raw.node_sets.get(shown, _NONE), members)
            else:
                self.raw.groups[shown].append(members)

    def members(self, card: _Card, scope: str) -> Array:
        scope = card.options.get("instance", scope)
        instance = self.instances[scope.upper()]
        if card.keyword == "nset" and "elset" in card.options:
            elements = self.named("elset", scope, card.options["elset"])
            return np.concatenate(
                [block.corners[np.isin(block.numbers, elements)].ravel() for block in self.raw.blocks]
            )
        if "generate" in card.options:
            return instance.find(card.keyword, np.concatenate([_NONE, *_generated(card, instance)]))
        if not re.search(rb"[^\d\s,]", card.body):
            return instance.find(card.keyword, card.integers())
        words = [word for line in card.lines() for word in line]
        return np.concatenate([self.named(card.keyword, scope, word) for word in words])

    def named(self, keyword: str, scope: str, word: str) -> Array:
        """What a number or the name of a set stands for, perhaps as ``instance.word``."""
        if word.isdigit():
            return self.instances[scope.upper()].find(keyword, np.array([int(word)]))
        if (found := self.sets.get((keyword, f"{scope}.{word}".upper()))) is not None:
            return found
        outer, _, inner = word.partition(".")
        if inner and outer.upper() in self.instances:
            return self.named(keyword, outer, inner)
        raise damaged(f"it refers to the set {word!r} before defining it")

    def read_surface(self, card: _Card, scope: str, name: str) -> None:
        kind = card.options.get("type", "element").lower()
        lines = card.lines()
        if kind == "node":
            nodes = np.concatenate([self.named("nset", scope, line[0]) for line in lines])
            self.raw.node_sets[name] = nodes
        elif kind != "element" or "combine" in card.options or any(len(line) < 2 for line in lines):
            self.raw.warnings.append(
                f"The surface {name!r} does not list faces of elements, and is left out."
            )
        else:
            for face in dict.fromkeys(line[1].upper() for line in lines):
                words = [line[0] for line in lines if line[1].upper() == face]
                elements = np.concatenate([self.named("elset", scope, word) for word in words])
                if face not in ("SPOS", "SNEG"):  # Those two are a shell itself.
                    elements = self.raw.add_sides(elements, np.full(len(elements), int(face[1:])), _FACES)
                self.raw.groups[name].append(elements)


def _generated(card: _Card, instance: _Instance) -> Iterator[Array]:
    """The labels that exist within each range of first, last and step."""
    labels = instance.labels[card.keyword].sorted
    for first, last, step in whole(card.rows(3)):
        if last < first:
            raise damaged(f"a set runs from {first} to {last}")
        within = labels[np.searchsorted(labels, first) : np.searchsorted(labels, last, side="right")]
        yield within[(within - first) % (step or 1) == 0]


def _structure(all_cards: list[_Card]) -> tuple[list[_Card], _Instances]:
    """The cards outside any part, and the instances."""
    own: list[_Card] = []
    parts: dict[str, list[_Card]] = {}
    instances = {}
    unclosed = []
    current = own
    for card in all_cards:
        if card.keyword in _GENERATORS or (card.keyword == "system" and card.lines()):
            raise InputError(
                f"it makes or moves nodes with *{card.keyword.upper()}. Export it from Abaqus/CAE."
            )
        if card.keyword in ("part", "instance", "assembly"):
            unclosed.append(card.keyword)
        if card.keyword == "part":
            current = parts[card.options["name"].upper()] = []
        elif card.keyword == "instance":
            current = list(parts[card.options["part"].upper()])
            instances[card.options["name"]] = card.lines(), current
        elif card.keyword in ("endpart", "endinstance", "endassembly"):
            current = own
            unclosed.pop()
        else:
            current.append(card)
    if unclosed:
        raise damaged(f"it lacks *END {unclosed[-1].upper()}")
    if len(parts) > 1 and not instances:
        raise damaged(f"it has {len(parts)} parts, and no assembly that places them")
    return own, instances or {name: ([], part) for name, part in parts.items()}


def _check_ending(assembly: _Assembly, last: _Card, data: bytes) -> None:
    """The format has no closing word, so a cut shows only by its traces."""
    if last.keyword in _CLOSINGS or data[-500:].rstrip().upper().endswith(b"** END"):
        return
    lists = last.keyword in ("element", "nset", "elset", "surface")
    if lists and not last.body.strip():
        raise damaged(f"it ends right after *{last.keyword.upper()}")
    remark = re.search(rb"[\r\n]\*\*[^\r\n]*\s*\Z", data[-500:])
    if not remark:
        number = re.search(rb"[\s,](\d+)\Z", data[-30:])
        settled = number and 10 * int(number[1]) > assembly.largest_label() if lists else last.body.strip()
        assembly.raw.warnings += check_open_ending(data, could_be_longer=not settled)
    if last.keyword == "element" and (spare := assembly.spare_nodes()):
        trace = f"ends within its elements, and {spare:,} of its nodes are in none"
        if not remark and (spare > _FEW or not data[-1:].isspace()):
            raise InputError(f"it {trace}, so it seems cut short. If it is whole, add a last line: ** END")
        assembly.raw.warnings.append(f"The file {trace}. Check that it is not cut short.")
