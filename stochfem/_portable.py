"""Users' functions inside objects that must pickle."""

import io
import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle


class Portable:
    """A function that plain ``pickle`` can carry, also if it is a lambda or a closure.

    A copy unpacks it on its first call, so a worker that never calls it need not have its modules.
    """

    def __init__(self, held: Callable[..., Any] | bytes) -> None:
        self._held = held

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.unpacked()(*arguments, **named)

    def unpacked(self) -> Callable[..., Any]:
        """The function itself."""
        function = self._held
        if isinstance(function, bytes):
            function = self._held = pickle.loads(function)
        return function

    def __reduce__(self) -> tuple[Any, ...]:
        held = self._held
        if not isinstance(held, bytes):
            file = io.BytesIO()
            _Packer(file).dump(held)
            held = file.getvalue()
        return Portable, (held,)


class _Packer(cloudpickle.Pickler):
    """A function may refer to the object that holds it, and packing that anew would never end."""

    def reducer_override(self, thing: Any) -> Any:
        return (Portable, (thing._held,)) if isinstance(thing, Portable) else super().reducer_override(thing)
