"""Plain functions and GSTools models as kernels."""

import copy
import reprlib
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._frozen import read_only
from stochfem._portable import Portable
from stochfem._types import Array
from stochfem.kernels.base import Kernel, Nugget
from stochfem.kernels.stationary import Stationary, squared_norm

KernelLike: TypeAlias = Kernel | Callable[[Array, Array], ArrayLike] | Any
"""One of our kernels, a function ``k(x, y)``, a scikit-learn kernel or a GSTools model."""

# A function gives whole matrices only. This many points a call balance waste against call overhead.
_POINTS_A_CALL = 64


def as_kernel(kernel: Any, dim: int | None = None) -> Kernel:
    """One of our kernels, a plain function or a GSTools model as a ``Kernel`` that suits ``dim``."""
    if isinstance(kernel, type):
        raise InputError(f"kernel is the class {kernel.__name__}. Build one: {kernel.__name__}(...).")
    if isinstance(kernel, Kernel):
        result = kernel
    elif hasattr(kernel, "cov_spatial"):
        result = GSToolsModel(kernel) + (Nugget(kernel.nugget) if kernel.nugget else 0)
    elif callable(kernel):
        result = Function(kernel)
    else:
        raise InputError(
            "A kernel must be one such as Exponential(...), a function k(x, y) or a GSTools model, "
            f"got {reprlib.repr(kernel)}."
        )
    if dim is not None:
        result._check_dim(dim)
    return result


class Function(Kernel):
    """A user's ``k(x, y)``, from points ``(n, dim)`` and ``(m, dim)`` to ``(n, m)``."""

    _stationary = False
    _trusted = False

    def __init__(self, function: Callable[[Array, Array], Any]) -> None:
        self._function = Portable(function)
        self._name: str = getattr(function, "__name__", type(function).__name__)

    def _matrix(self, x: Array, y: Array) -> Array:
        call = f"The kernel {self!r}, called with points of shapes {x.shape} and {y.shape},"
        try:
            answer = self._function(read_only(x), read_only(y))
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(f"{call} failed: {error}. It must return shape {len(x), len(y)}.") from error
        values = np.array(_checks.floats("The kernel's result", answer))
        if values.shape != (len(x), len(y)):
            raise InputError(f"{call} returned shape {values.shape}. It must return shape {len(x), len(y)}.")
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            raise InputError(
                f"The kernel {self!r} is {values[row, column]} between {_checks.point_text(x[row])} and "
                f"{_checks.point_text(y[column])}. A covariance must be finite, also at zero distance."
            )
        return values

    def _diagonal(self, x: Array) -> Array:
        result = np.empty(len(x))
        for start in range(0, len(x), _POINTS_A_CALL):
            part = slice(start, start + _POINTS_A_CALL)
            result[part] = self._matrix(x[part], x[part]).diagonal()
        return result

    def _blocks(self, x: Array) -> Array:
        count, size, dim = x.shape
        result = np.empty((count, size, size))
        step = max(_POINTS_A_CALL // max(size, 1), 1)
        for start in range(0, count, step):
            points = x[start : start + step].reshape(-1, dim)
            sets = np.arange(min(step, count - start))
            whole = self._matrix(points, points).reshape(len(sets), size, len(sets), size)
            result[start : start + step] = whole[sets, :, sets]
        return result

    def __repr__(self) -> str:
        return self._name


class GSToolsModel(Stationary):
    """A GSTools ``CovModel`` with its anisotropy and rotation, but without its nugget."""

    _trusted = False

    def __init__(self, model: Any) -> None:
        if model.latlon or model.temporal:
            raise InputError(
                f"The GSTools model {model!r} is geographic or temporal. Use the mesh's coordinates."
            )
        self._model = copy.deepcopy(model)  # The caller's model is mutable.
        if model.is_isotropic:
            super().__init__(model.var, model.len_scale)
        else:
            super().__init__(model.var, model.len_scale_vec, np.fmod(model.angles, 2 * np.pi))

    def _correlation(self, offsets: list[Array]) -> Array:
        distance = self._model.len_scale * np.sqrt(squared_norm(offsets))
        return self._model.correlation(distance.ravel()).reshape(distance.shape)

    def _check_dim(self, dim: int) -> None:
        # An isotropic covariance stays valid in fewer dimensions, and GSTools defaults to three.
        if dim > self._model.dim or self._dim() not in (None, dim):
            raise InputError(
                f"The GSTools model has dim={self._model.dim}, but the points are {dim}D. "
                f"Build it with dim={dim}."
            )

    def __repr__(self) -> str:
        model = copy.deepcopy(self._model)
        model.nugget = 0.0
        return f"gstools.{model!r}"
