"""Abaqus input files, flat or with parts and instances.

meshio's reader keeps only the last *NODE block, and ignores instances and surfaces.
"""

import re
from pathlib import Path

from stochfem._errors import InputError
from stochfem.io.raw_mesh import RawMesh
from stochfem.io.readers.abaqus_cards import Card, cards
from stochfem.io.readers.abaqus_model import Model
from stochfem.io.readers.scanning import check_open_ending
from stochfem.io.source import CUT_SHORT

_FEW = 5  # So many nodes in no element may be reference points.
_CLOSINGS = ("endpart", "endassembly", "endstep", "end")
_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy")


def parse(data: bytes, path: Path) -> RawMesh:
    """Element sets become regions; surfaces and node sets become boundaries."""
    all_cards = list(cards(data, path.parent))
    own, instances = _structure(all_cards)
    model = Model()
    for name, (placement, part_cards) in instances.items():
        model.add_instance(name, placement, part_cards)
    model.add_instance("", [], own)
    raw = model.join()
    taken = {card.options.get(key, "").upper() for card in own for key in ("nset", "elset", "name")}
    for name, (_, part_cards) in instances.items():
        model.read_sets(part_cards, name, lambda word: len(instances) > 1 or word.upper() in taken)
    model.read_sets(own, "", lambda word: False)
    _check_ending(model, all_cards[-1], data)
    return raw


def _structure(all_cards: list[Card]) -> tuple[list[Card], dict[str, tuple[list[list[str]], list[Card]]]]:
    """The cards outside any part; and for each instance, the lines that place it and its cards."""
    own: list[Card] = []
    parts: dict[str, list[Card]] = {}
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
        raise InputError(f"it lacks *END {unclosed[-1].upper()}. {CUT_SHORT}")
    if len(parts) > 1 and not instances:
        raise InputError(f"it has {len(parts)} parts, and no assembly that places them. {CUT_SHORT}")
    return own, instances or {name: ([], part) for name, part in parts.items()}


def _check_ending(model: Model, last: Card, data: bytes) -> None:
    """The format has no closing word, so a cut shows only by its traces."""
    if last.keyword in _CLOSINGS or data[-500:].rstrip().upper().endswith(b"** END"):
        return
    lists = last.keyword in ("element", "nset", "elset", "surface")
    if lists and not last.body.strip():
        raise InputError(f"it ends right after *{last.keyword.upper()}. {CUT_SHORT}")
    remark = re.search(rb"[\r\n]\*\*[^\r\n]*\s*\Z", data[-500:])
    if not remark:
        number = re.search(rb"[\s,](\d+)\Z", data[-30:])
        settled = number and 10 * int(number[1]) > model.largest_label() if lists else last.body.strip()
        model.raw.doubts += check_open_ending(data, could_be_longer=not settled)
    if last.keyword == "element" and (spare := model.spare_nodes()):
        trace = f"ends within its elements, and {spare:,} of its nodes are in none"
        if not remark and (spare > _FEW or not data[-1:].isspace()):
            raise InputError(f"it {trace}, so it seems cut short. If it is whole, add a last line: ** END")
        model.raw.doubts.append(f"The file {trace}. Check that it is not cut short.")
