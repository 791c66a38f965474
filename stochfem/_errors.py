"""The errors that stochfem raises, and its one way to warn."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent / "_")[:-1]


class InputError(ValueError):
    """An argument or a file cannot be used. The message names it and the remedy."""


class UnknownNameError(InputError, KeyError):
    """A mapping lacks a name. It is a ``KeyError`` too, so that ``get`` and ``in`` work."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would put the message in quotes.


class SolverError(RuntimeError):
    """A computation on valid input failed."""


def warn(message: str) -> None:
    """Issue a ``UserWarning`` that points at the caller's own line, however deep it arose."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
