"""The blocks of a file, from BEGIN to END."""

from collections.abc import Iterator
from typing import NamedTuple

from stochfem.flow.modflow.text.folder import Folder
from stochfem.flow.modflow.text.lines import Line
from stochfem.io.source import CUT_SHORT


class Block(NamedTuple):
    """A block, which may yet prove to have no END: MODFLOW does not mind that in one that it never reads."""

    header: Line
    lines: list[Line]
    ending: Line | None
    """The next line that starts with BEGIN or END."""

    @property
    def name(self) -> str:
        """In lower case."""
        return self.header.word(1)

    def content(self, folder: Folder) -> list[Line]:
        """Its lines, where a first one of OPEN/CLOSE stands for those of a text file."""
        name = self.name.upper()
        if self.header.key == "end":
            raise self.header.error(f"END {name} has no BEGIN {name} before it. Add that line.")
        if self.ending is None:
            raise self.header.error(f"the file ends before END {name} closes this block. {CUT_SHORT}")
        if (self.ending.key, self.ending.word(1)) != ("end", self.name):
            raise self.ending.error(f"END {name} must first close the block of line {self.header.number}.")
        if self.lines and self.lines[0].key == "open/close" and not is_binary(self.lines[0]):
            return folder.lines_named_by(self.lines[0], 1) + self.lines[1:]
        return self.lines


def blocks_of(lines: list[Line]) -> Iterator[Block]:
    """As in MODFLOW, text between blocks counts for nothing. A stray END comes as the header of a block."""
    marks = iter([i for i, line in enumerate(lines) if line.key in ("begin", "end")])
    for start in marks:
        stop = next(marks, None) if lines[start].key == "begin" else start
        yield Block(lines[start], lines[start + 1 : stop], None if stop is None else lines[stop])


def is_binary(line: Line) -> bool:
    """Whether a line opens a binary file."""
    return line.key == "open/close" and "(binary)" in map(str.lower, line.words[2:])
