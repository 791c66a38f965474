"""Immutability for the public classes."""

from functools import cached_property
from typing import Any

import numpy as np

from stochfem._types import Array


def read_only(array: Array) -> Array:
    """A view of ``array`` that refuses writes. Copy first if the caller still owns the memory."""
    view = array.view()
    view.flags.writeable = False
    return view


class Frozen:
    """Public attributes are set once, and arrays among them are read-only.

    Values of ``cached_property`` members are left out of a pickle and rebuilt on demand.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            if name in self.__dict__ or isinstance(getattr(type(self), name, None), cached_property):
                self.__delattr__(name)
            if isinstance(value, np.ndarray):
                value = read_only(value)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable. Build a new one to change {name!r}.")

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in self.__dict__.copy().items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, value)
