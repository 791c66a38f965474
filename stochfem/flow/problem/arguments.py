"""Keeping a problem's arguments as they were given, so that they can be read and replaced."""

from __future__ import annotations

import pickle
from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from stochfem._arrays import is_labelled
from stochfem._errors import InputError
from stochfem._frozen import read_only
from stochfem.flow.problem.conditions import Arguments

_Value = TypeVar("_Value")


class _Lost:
    """Stands for a value that did not pickle. The problem still solves, since it tabulated the value."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __call__(self, points: object) -> None:
        raise InputError(
            f"{self._name} held a function that could not be pickled with its Darcy. Pass it to replace "
            "again, or define it at the top level of an imported module, not of the main script."
        )

    def __repr__(self) -> str:
        return f"<{self._name}, which was not pickled>"


def snapshot(value: _Value) -> _Value:
    """A copy that later changes to the user's arrays, lists and mappings do not reach."""
    if isinstance(value, Mapping):
        return {name: snapshot(item) for name, item in value.items()}  # type: ignore[return-value]
    if type(value) in (list, tuple):
        return type(value)(map(snapshot, value))  # type: ignore[call-arg,call-overload]
    if isinstance(value, np.ndarray):
        return read_only(value.copy())  # type: ignore[return-value]
    return value.copy() if is_labelled(value) else value  # type: ignore[attr-defined]


def picklable(arguments: Arguments) -> Arguments:
    """The arguments, without the values that hold a function like a lambda."""
    return Arguments._make(map(picklable_value, arguments._fields, arguments))


def picklable_value(name: str, value: object) -> object:
    if isinstance(value, np.ndarray | float | str | None):
        return value
    if isinstance(value, dict):
        return {key: picklable_value(f"{name}[{key!r}]", item) for key, item in value.items()}
    if type(value) is tuple:
        return tuple(picklable_value(name, item) for item in value)
    try:
        # A function of the main module pickles by its name, which another process may not know.
        if b"__main__" not in pickle.dumps(value):
            return value
    except (pickle.PicklingError, AttributeError, TypeError):
        pass
    return _Lost(name)
