"""The folder of a simulation, whose files are found as Windows would find them."""

import unicodedata
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem.flow.modflow.text.lines import Line, words_of
from stochfem.io.source import reading
from stochfem.io.text import read_lines

_BLANK = b" \t\r\n\0\xef\xbb\xbf\xff\xfe"  # White space and byte-order marks, in any encoding.


class Folder:
    """MODFLOW runs in the folder of ``mfsim.nam``, so every relative path starts there."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def find(self, name: str) -> Path | None:
        """The file with this name, whatever its slashes and letter case."""
        typed = Path(name.strip().replace("\\", "/"))
        return _followed(self.path / typed.anchor, typed.relative_to(typed.anchor).parts)

    def named_by(self, line: Line, index: int) -> Path:
        """The file that a word of a line names."""
        if not line.word(index):
            raise line.error("it ends before the name of a file. Add that name.")
        name = line.words[index]
        if found := self.find(name):
            return found
        typed = PureWindowsPath(name)
        for start in range(1, len(typed.parts)) if typed.drive else ():
            if found := _followed(self.path, typed.parts[start:]):
                warn(
                    f"There is no '{name}', which {line.place} names, so '{found}' is read in its place. "
                    "Give that path from the folder of mfsim.nam."
                )
                return found
        hint = _checks.suggestion(typed.name, (other.name for other in self.path.iterdir()))
        raise line.error(
            f"the file '{name}' is missing from '{self.path}'. "
            f"A path starts at the folder of mfsim.nam, and needs quotes if it has spaces.{hint}"
        )

    def lines_named_by(self, line: Line, index: int) -> list[Line]:
        """The lines of the file that a word of a line names."""
        return lines_of(self.named_by(line, index), line.words[index])


def lines_of(path: Path, name: str) -> list[Line]:
    """The lines of a file, which messages call ``name``."""
    with reading(path):
        is_empty = path.stat().st_size < 4096 and not _bytes(path).strip(_BLANK)
        texts = [] if is_empty else read_lines(path)
    lines = (Line(name, number, text, words_of(text)) for number, text in enumerate(texts, 1))
    return [line for line in lines if line.words]


def bytes_of(path: Path) -> bytes:
    """The content of a binary file."""
    with reading(path):
        return _bytes(path)


def _bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{error.strerror}.") from None


def _followed(path: Path, parts: Sequence[str]) -> Path | None:
    try:
        for part in parts:
            if (path / part).exists():
                path = path / part
                continue
            matches = sorted(other for other in path.iterdir() if _folded(other.name) == _folded(part))
            if len(matches) > 1:
                raise InputError(f"'{part}' could be '{matches[0]}' or '{matches[1]}'. Remove or rename one.")
            if not matches:
                return None
            path = matches[0]
        return path if path.is_file() else None
    except OSError:
        return None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
