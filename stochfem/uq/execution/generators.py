"""Noticing a model's own random generator, whose copies would give every worker the same numbers."""

import gc
import hashlib
import os
import pickle
import random
from collections import deque
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import TypeAlias

import numpy as np

from stochfem.fields.derived import Derived

Generator: TypeAlias = np.random.BitGenerator | np.random.RandomState | random.Random
States: TypeAlias = dict[tuple[int, int], bytes]
"""A digest of each generator's state, by its process and its identity there."""

_MOST_OBJECTS = 5000  # A model keeps its generator near the surface, and the search goes breadth first.
_LIBRARIES = {"stochfem", "numpy", "scipy", "numba", "skfem", "builtins"}  # Their code holds no generator.


def held_by(thing: object) -> list[Generator]:
    """The generators in an object's attributes, closures and global variables, and the two global ones."""
    found: list[Generator] = []
    seen: set[int] = set()
    waiting = deque([thing, np.random.get_bit_generator(), random.random.__self__])  # type: ignore[attr-defined]
    while waiting and len(seen) < _MOST_OBJECTS:
        item = waiting.popleft()
        if id(item) in seen or isinstance(item, int | float | str | bytes | ModuleType):
            continue
        seen.add(id(item))
        if isinstance(item, np.random.Generator):
            waiting.append(item.bit_generator)
        elif isinstance(item, Generator) and not isinstance(item, random.SystemRandom):
            found.append(item)
        else:
            waiting.extend(_parts(item))
    return found


def states(generators: list[Generator]) -> States:
    return {
        (os.getpid(), id(generator)): hashlib.sha256(_state(generator)).digest() for generator in generators
    }


def _state(generator: Generator) -> bytes:
    if isinstance(generator, random.Random):
        return pickle.dumps(generator.getstate())
    state = (
        generator.get_state(legacy=False) if isinstance(generator, np.random.RandomState) else generator.state
    )
    words = state["state"]  # type: ignore[call-overload]
    return pickle.dumps([np.asarray(word).tolist() for word in words.values()])


def _parts(item: object) -> Iterator[object]:
    if isinstance(item, FunctionType | type) and str(item.__module__).partition(".")[0] in _LIBRARIES:
        return
    if isinstance(item, Derived):  # Its function would stay packed until the first draw.
        yield item.function.unpacked()
        return
    if not isinstance(item, FunctionType):
        yield from gc.get_referents(item)[:_MOST_OBJECTS]
        return
    yield from (item.__closure__, item.__defaults__, item.__kwdefaults__, vars(item))
    names = set(_names(item.__code__))
    for name in names & item.__globals__.keys():
        value = item.__globals__[name]
        if isinstance(value, ModuleType):
            yield from (vars(value)[member] for member in names & vars(value).keys())
        yield value


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
