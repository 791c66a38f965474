"""The errors that stochfem raises, and its one way to warn."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent / "_")[:-1]


class InputError(ValueError):
    """An argument or a file cannot be used. The message names it and the remedy.

    It is a ``ValueError``. If a driver raises it for one sample, ``sample`` holds that sample's number.

    Examples
    --------
    >>> try:
    ...     sf.Exponential(variance=-1.0)
    ... except sf.InputError as error:
    ...     print(error)
    variance must be ...positive, got -1.
    """


class UnknownNameError(InputError, KeyError):
    """A mapping lacks a name. It is a ``KeyError`` too, so that ``get`` and ``in`` work."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would put the message in quotes.


class SolverError(RuntimeError):
    """A computation on valid input failed. No number is returned in its place.

    It is a ``RuntimeError``. If a driver raises it for one sample, ``sample`` holds that sample's number.

    Examples
    --------
    >>> field = sf.LU(sf.box_mesh(1.0, 10), sf.Exponential(length=0.5))
    >>> try:
    ...     sf.monte_carlo(lambda y: np.nan, field, samples=10, seed=1)
    ... except sf.SolverError as error:
    ...     print(error.sample)
    0
    """


def warn(message: str) -> None:
    """Issue a ``UserWarning`` that points at the caller's own line, however deep it arose."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, UserWarning, stacklevel=level)
