"""The nodes, elements, sets and surfaces of an Abaqus model."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.io.raw_mesh import RawMesh, joined
from stochfem.io.readers.abaqus_cards import Card
from stochfem.io.readers.labels import Labels
from stochfem.io.readers.scanning import whole
from stochfem.io.source import CUT_SHORT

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
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "pyramid": [[0, 1, 2, 3], [0, 4, 1], [1, 4, 2], [2, 4, 3], [3, 4, 0]],
    "wedge": [[0, 1, 2], [3, 5, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]],
    "hexahedron": [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
}
_NONE = np.empty(0, np.int64)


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
    from scipy.spatial.transform import Rotation

    for row in ([float(field) for field in line] for line in placement):
        if len(row) <= 3:
            points = points + [*row, 0, 0][:3]
        elif row[6]:
            start = np.array(row[:3])
            axis = np.subtract(row[3:6], row[:3])
            turn = Rotation.from_rotvec(row[6] * axis / np.linalg.norm(axis), degrees=True)
            points = start + turn.apply(points - start)
    return points


class _Instance:
    """The nodes and elements of one instance, which has numbers of its own."""

    def __init__(self, own: list[Card], placement: list[list[str]], first: dict[str, int]) -> None:
        self.first = first
        self.defined: list[tuple[str, str, Array]] = []
        """The sets that *NODE and *ELEMENT lines name: their keyword, name and labels."""
        self.skipped = _NONE
        rows = np.concatenate(
            [np.empty((0, 4)), *(self.nodes(card) for card in own if card.keyword == "node")]
        )
        self.raw = RawMesh(_placed(rows[:, 1:], placement))
        self.labels = {"nset": Labels(whole(rows[:, 0]), "node")}
        self.spare = np.ones(len(rows), bool)
        labels = [self.add_elements(card) for card in own if card.keyword == "element"]
        self.labels["elset"] = Labels(np.concatenate([_NONE, *labels]), "element")

    def nodes(self, card: Card) -> Array:
        if card.options.get("system", "R").upper() != "R":
            raise InputError(
                "it gives nodes in cylindrical or spherical coordinates. Export it from Abaqus/CAE."
            )
        rows = card.rows(4)
        if "nset" in card.options:
            self.defined.append(("nset", card.options["nset"], whole(rows[:, 0])))
        return rows

    def add_elements(self, card: Card) -> Array:
        name = card.options["type"].upper()
        if _NO_GEOMETRY.match(name):
            self.raw.doubts.append(f"Elements of type {name} are not solved on, and are left out.")
            labels = whole(card.rows(1).ravel())
            kept = _NONE
            self.skipped = np.append(self.skipped, labels)
        else:
            kind, width = _element_type(name)
            values = card.integers()
            if len(values) % (width + 1) or not card.has_records_of(width + 1):
                raise InputError(f"an element of type {name} does not have {width} nodes. {CUT_SHORT}")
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


class Model:
    """The instances side by side, and their sets. Names are matched in any case."""

    def __init__(self) -> None:
        self.instances: dict[str, _Instance] = {}
        self.sets: dict[tuple[str, str], Array] = {}
        self.spellings: dict[str, str] = {}
        self.raw = RawMesh(np.empty((0, 3)))

    def add_instance(self, name: str, placement: list[list[str]], own: list[Card]) -> None:
        before = [instance.raw for instance in self.instances.values()]
        first = {"nset": sum(len(raw.points) for raw in before), "elset": sum(raw.count for raw in before)}
        self.instances[name.upper()] = _Instance(own, placement, first)

    def join(self) -> RawMesh:
        self.raw = joined([instance.raw for instance in self.instances.values()])
        return self.raw

    def largest_label(self) -> int:
        largest = max(
            own.sorted.max(initial=0) for one in self.instances.values() for own in one.labels.values()
        )
        return int(largest)

    def spare_nodes(self) -> int:
        """How many nodes belong to no element."""
        return sum(int(instance.spare.sum()) for instance in self.instances.values())

    def read_sets(self, own: list[Card], scope: str, is_ambiguous: Callable[[str], bool]) -> None:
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

    def members(self, card: Card, scope: str) -> Array:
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
        return np.concatenate(
            [self.named(card.keyword, scope, word) for line in card.lines() for word in line]
        )

    def named(self, keyword: str, scope: str, word: str) -> Array:
        """What a number or the name of a set stands for, perhaps as ``instance.word``."""
        if word.isdigit():
            return self.instances[scope.upper()].find(keyword, np.array([int(word)]))
        if (found := self.sets.get((keyword, f"{scope}.{word}".upper()))) is not None:
            return found
        outer, _, inner = word.partition(".")
        if inner and outer.upper() in self.instances:
            return self.named(keyword, outer, inner)
        raise InputError(f"it refers to the set {word!r} before defining it. {CUT_SHORT}")

    def read_surface(self, card: Card, scope: str, name: str) -> None:
        kind = card.options.get("type", "element").lower()
        lines = card.lines()
        if kind == "node":
            nodes = np.concatenate([self.named("nset", scope, line[0]) for line in lines])
            self.raw.node_sets[name] = nodes
        elif kind != "element" or "combine" in card.options or any(len(line) < 2 for line in lines):
            self.raw.doubts.append(f"The surface {name!r} does not list faces of elements, and is left out.")
        else:
            for face in dict.fromkeys(line[1].upper() for line in lines):
                words = [line[0] for line in lines if line[1].upper() == face]
                elements = np.concatenate([self.named("elset", scope, word) for word in words])
                if face not in ("SPOS", "SNEG"):  # Those two are a shell itself.
                    elements = self.raw.add_sides(elements, np.full(len(elements), int(face[1:])), _FACES)
                self.raw.groups[name].append(elements)


def _generated(card: Card, instance: _Instance) -> Iterator[Array]:
    """The labels that exist within each range of first, last and step."""
    labels = instance.labels[card.keyword].sorted
    for first, last, step in whole(card.rows(3)):
        if last < first:
            raise InputError(f"a set runs from {first} to {last}. {CUT_SHORT}")
        within = labels[np.searchsorted(labels, first) : np.searchsorted(labels, last, side="right")]
        yield within[(within - first) % (step or 1) == 0]
