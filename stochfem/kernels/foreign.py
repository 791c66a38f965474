"""Plain functions, GSTools models and scikit-learn kernels as covariances, and the check that they are."""

import copy
import reprlib
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._frozen import read_only
from stochfem._portable import Portable
from stochfem._types import Array
from stochfem.kernels.covariance import Covariance, Product, Scaled, Sum, WhiteNoise, per_axis, squared_norm

ForeignModel: TypeAlias = Any
"""A GSTools model or a scikit-learn kernel. Neither library need be installed."""

# A function gives whole matrices only. This many points a call balance waste against call overhead.
_POINTS_A_CALL = 64

_CHECKED_POINTS = 300  # Their eigenvalues take a few milliseconds.
_ROUND_OFF = 1e-6  # Relative to the largest entry or eigenvalue. It lets single precision pass.
_CALL_DEPENDENCE = 1e-3  # Of the largest entry. It lets a jitter on the diagonal pass.


def foreign_covariance(kernel: ForeignModel) -> Covariance:
    """A kernel that is not one of ours. Models are copied, since the caller's are mutable."""
    if isinstance(kernel, type):
        raise InputError(f"kernel is the class {kernel.__name__}. Build one: {kernel.__name__}(...).")
    if hasattr(kernel, "cov_spatial"):
        return _from_gstools(copy.deepcopy(kernel))
    if hasattr(kernel, "hyperparameters") and hasattr(kernel, "diag"):
        return _from_scikit_learn(copy.deepcopy(kernel))
    if not callable(kernel):
        raise InputError(
            "A kernel must be one such as Exponential(...), a function k(x, y) or a GSTools model, "
            f"got {reprlib.repr(kernel)}."
        )
    return Function(kernel)


def _from_gstools(model: ForeignModel) -> Covariance:
    if model.latlon or model.temporal:
        raise InputError(
            f"The GSTools model {model!r} is geographic or temporal. "
            "Build it without latlon and temporal, with lengths in the mesh's unit."
        )
    nugget = WhiteNoise(float(model.nugget))
    if model.var == 0 or model.len_scale == 0:
        return nugget
    model.nugget = 0.0
    return Sum([GSToolsModel(model), nugget]) if nugget.variance else GSToolsModel(model)


def _from_scikit_learn(kernel: ForeignModel) -> Covariance:
    """Its white term shows only in a call with one set of points, so it is taken out of the formula."""
    if not any(name.endswith("noise_level") for name in kernel.get_params()):
        return Function(kernel)
    if hasattr(kernel, "noise_level"):
        return WhiteNoise(_checks.positive("noise_level", kernel.noise_level, or_zero=True))
    combination = {"Sum": Sum, "Product": Product}.get(type(kernel).__name__)
    if combination is None:
        raise InputError(
            f"The scikit-learn kernel {kernel!r} holds a WhiteKernel other than in a sum or a product. "
            "Leave it out, and use sf.Nugget(variance) + the rest, in that order."
        )
    return combination([_from_scikit_learn(kernel.k1), _from_scikit_learn(kernel.k2)])


class Function(Covariance):
    """A user's ``k(x, y)``, from points ``(n, dim)`` and ``(m, dim)`` to ``(n, m)``."""

    stationary = False
    trusted = False

    def __init__(self, function: Callable[[Array, Array], ArrayLike]) -> None:
        self._function = Portable(function)
        self._name: str = getattr(function, "__name__", type(function).__name__)

    def matrix(self, x: Array, y: Array) -> Array:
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

    def diagonal(self, x: Array) -> Array:
        result = np.empty(len(x))
        for start in range(0, len(x), _POINTS_A_CALL):
            part = slice(start, start + _POINTS_A_CALL)
            result[part] = self.matrix(x[part], x[part]).diagonal()
        return result

    def blocks(self, x: Array) -> Array:
        count, size, dim = x.shape
        result = np.empty((count, size, size))
        step = max(_POINTS_A_CALL // max(size, 1), 1)
        for start in range(0, count, step):
            points = x[start : start + step].reshape(-1, dim)
            sets = np.arange(min(step, count - start))
            whole = self.matrix(points, points).reshape(len(sets), size, len(sets), size)
            result[start : start + step] = whole[sets, :, sets]
        return result

    def __repr__(self) -> str:
        return self._name


class GSToolsModel(Scaled):
    """A GSTools ``CovModel`` with its anisotropy and rotation, but without its nugget."""

    trusted = False

    def __init__(self, model: ForeignModel) -> None:
        self._model = model
        length = per_axis("len_scale", model.len_scale if model.is_isotropic else model.len_scale_vec)
        angles = 0.0 if model.is_isotropic else per_axis("angles", np.fmod(model.angles, 2 * np.pi))
        super().__init__(f"gstools.{model!r}", self._correlation, float(model.var), length, angles)

    def _correlation(self, offsets: list[Array]) -> Array:
        distance = self._model.len_scale * np.sqrt(squared_norm(offsets))
        return self._model.correlation(distance.ravel()).reshape(distance.shape)

    def check_dim(self, dim: int) -> None:
        # An isotropic covariance stays valid in fewer dimensions, and GSTools defaults to three.
        if dim > self._model.dim or self.dim() not in (None, dim):
            raise InputError(
                f"The GSTools model has dim={self._model.dim}, but the points are {dim}D. "
                f"Build it with dim={dim}."
            )


def check_covariance(kernel: Covariance, points: Array) -> None:
    """Refuse a kernel that is not symmetric and positive semidefinite on a few hundred of ``points``.

    One set is spread over the domain and one is a tight cluster, as a flaw may show at either scale.
    """
    if kernel.trusted:
        return
    spread = np.random.default_rng(0).permutation(len(points))[:_CHECKED_POINTS]
    cluster = np.argsort(np.linalg.norm(points - points[spread[0]], axis=1), kind="stable")[:_CHECKED_POINTS]
    by_pairs = True
    for chosen in (points[spread], points[cluster]):
        row = kernel.matrix(chosen[-1:], chosen)  # A result of the wrong shape can pass for a square one.
        matrix = kernel.matrix(chosen, chosen)
        by_pairs &= np.abs(row - matrix[-1:]).max() <= _CALL_DEPENDENCE * np.abs(matrix).max()
        _check_symmetric(kernel, matrix, chosen)
        smallest, largest = np.linalg.eigvalsh(matrix)[[0, -1]]
        if smallest < -_ROUND_OFF * abs(largest):
            raise InputError(
                f"The kernel {kernel!r} is not a valid covariance: it is not positive semidefinite. On "
                f"{len(chosen)} points of the mesh its eigenvalues run from {smallest:.3g} to {largest:.3g}. "
                "Use a built-in kernel, or sums and products of valid ones."
            )
    if not by_pairs:
        warn(
            f"The kernel {kernel!r} gives a pair of points a value that depends on the other points in the "
            "call, and providers call it on parts of the mesh. Compute each entry from its own two points. "
            "In place of an identity matrix, use sf.Nugget(variance) + kernel."
        )


def _check_symmetric(kernel: Covariance, matrix: Array, points: Array) -> None:
    gap = np.abs(matrix - matrix.T)
    if gap.max() > _ROUND_OFF * np.abs(matrix).max():
        row, column = np.unravel_index(gap.argmax(), gap.shape)
        raise InputError(
            f"The kernel {kernel!r} is not a valid covariance: it is not symmetric. Between "
            f"{_checks.point_text(points[row])} and {_checks.point_text(points[column])} it gives "
            f"{matrix[row, column]:.6g} one way and {matrix[column, row]:.6g} the other."
        )
