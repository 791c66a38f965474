"""The choice of collocation points: how many, whether that can be run, and the fit that goes with them."""

import math
import warnings
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
import scipy.linalg

from stochfem import _checks, _streams
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.uq.chaos import grids
from stochfem.uq.chaos.polynomials import Basis

_GRIDS = {"pcm": grids.most_probable_points, "sparse-grid": grids.sparse_grid}

_MOST_SOLVES = 1_000_000  # Monte Carlo is then accurate to a thousandth of a deviation.
_MOST_TERMS = 1_000_000  # Listing them takes seconds.
_HIGHEST_DEGREE = 30  # Beyond it, the outer roots are so improbable that round-off swamps a fit.
_OVERSAMPLING = 3  # Points for each term, which keeps least squares well conditioned.
_LEAST_FOR_LARS = 10  # Points: two for each fold of its cross-validation.
_BYTES_PER_ENTRY = 300  # Of a grid's maps, while they are lists of Python's numbers.
_SMALLER = "Lower the degree, keep fewer terms in the field, or use monte_carlo."

_EPSILON = np.finfo(float).eps
_FITTED_SINGLY = 64  # Values. A path for each of more would take longer than for their components.
_NEGLIGIBLE_SHARE = 0.01  # Of the error so far: components that hold less are not worth a fit.
_FOLDS = 5  # Of the cross-validation, each of which costs a path.
_EXACT = 1e-25  # A mean square error of round-off, as a share of the variance.
_DISCOUNTS = (0.5, 1.0)  # For each degree of a term, on the two paths that are tried.


class LeastSquares:
    """The fit of all terms. Leaving point i out divides its residual by one minus its leverage."""

    def __init__(self, basis: Basis, xi: Array) -> None:
        self.q, self.r = scipy.linalg.qr(basis.at(xi), mode="economic", overwrite_a=True)
        self.slack = np.maximum(1 - np.einsum("ij,ij->i", self.q, self.q), _EPSILON)[:, None]

    def fit(self, values: Array) -> tuple[Array, Array]:
        """Coefficients ``(terms, size)``, and the residuals of points left out, ``(points, size)``."""
        projected = self.q.T @ values
        return scipy.linalg.solve_triangular(self.r, projected), (values - self.q @ projected) / self.slack


def _lars_path() -> Callable[..., tuple[Array, list[int], Array]]:
    try:
        from sklearn.linear_model import lars_path
    except ImportError:
        raise InputError(
            "design='lars' needs scikit-learn. Install it with: pip install 'stochfem[sparse]'."
        ) from None
    return lars_path


class Lars:
    """Least-angle regression ranks the terms; least squares fits as many of them as predict best."""

    def __init__(self, basis: Basis, xi: Array) -> None:
        self.matrix = basis.at(xi)
        # Terms of high degree are many, so some correlate with the data by chance. A path on which they
        # enter later suits most smooth models, and is tried beside the plain one.
        self.priors = [discount ** basis.degrees.sum(axis=0) for discount in _DISCOUNTS]

    def fit(self, values: Array) -> tuple[Array, Array]:
        """As :meth:`LeastSquares.fit`. A field is fitted through its principal components."""
        if values.shape[1] <= _FITTED_SINGLY:
            coefficients, residuals = zip(*map(self._fit_one, values.T), strict=True)
            return np.column_stack(coefficients), np.column_stack(residuals)
        mean = values.mean(axis=0)
        # Every value counts alike, except those that vary by round-off alone.
        spread = values.std(axis=0)
        scale = spread + (_EPSILON**0.5 * spread.max() or 1.0)
        scores, strengths, patterns = np.linalg.svd((values - mean) / scale, full_matrices=False)
        patterns *= strengths[:, None] * np.where(spread > 0, scale, 0)
        remaining = np.cumsum(strengths[::-1] ** 2)[::-1]
        weights = np.zeros((self.matrix.shape[1], len(strengths)))
        missed = _EXACT * remaining[0]
        for k, strength in enumerate(strengths):
            if remaining[k] <= _NEGLIGIBLE_SHARE * missed:
                break  # The rest stay in `scores` whole, and so count as error.
            weights[:, k], scores[:, k] = self._fit_one(scores[:, k])
            missed += strength**2 * (scores[:, k] ** 2).sum()
        fitted = weights @ patterns
        fitted[0] += mean
        return fitted, scores @ patterns

    def _fit_one(self, values: Array) -> tuple[Array, Array]:
        """A sparse fit, and its residuals by cross-validation.

        Leave-one-out with the chosen terms flatters the fit, as they were chosen on the same points.
        So the choice is repeated without each fold, unless the fit is exact.
        """
        fits = [_sparse_fit(self.matrix, values, prior) for prior in self.priors]
        best = int(np.argmin([error for _, error in fits]))
        coefficients, error = fits[best]
        residuals = values - self.matrix @ coefficients
        if error > _EXACT * values.var():
            folds = np.arange(len(values)) % _FOLDS
            for out in folds == np.arange(_FOLDS)[:, None]:
                without, _ = _sparse_fit(self.matrix[~out], values[~out], self.priors[best])
                residuals[out] = values[out] - self.matrix[out] @ without
        return coefficients, residuals


def _sparse_fit(matrix: Array, values: Array, prior: Array) -> tuple[Array, float]:
    """The fit along the LARS path with the least corrected leave-one-out error, and that mean square."""
    count = len(values)
    coefficients = np.zeros(matrix.shape[1])
    order = [0, *_ranked_terms(matrix, values, prior)]
    q, r = scipy.linalg.qr(matrix[:, order], mode="economic")
    inverse = scipy.linalg.solve_triangular(r, np.eye(len(r)))
    projected = q.T @ values
    # Column k of each cumulative sum belongs to the fit of the first k + 1 terms.
    residuals = values[:, None] - np.cumsum(q * projected, axis=1)
    slack = np.maximum(1 - np.cumsum(q**2, axis=1), _EPSILON)
    # Chapelle's correction for few points: n / (n - terms) * (1 + trace of the inverse Gram matrix).
    correction = count / (count - np.arange(1, len(order) + 1)) * (1 + np.cumsum((inverse**2).sum(axis=0)))
    errors = ((residuals / slack) ** 2).mean(axis=0) * correction
    best = 1 + np.argmin(np.maximum(errors, _EXACT * errors[0]))
    coefficients[order[:best]] = inverse[:best, :best] @ projected[:best]
    return coefficients, errors[best - 1]


def _ranked_terms(matrix: Array, values: Array, prior: Array) -> list[int]:
    """The terms after the constant, as they enter the path."""
    spread = values.std()
    if not spread:
        return []
    columns = matrix[:, 1:] - matrix[:, 1:].mean(axis=0)
    columns *= prior[1:] / np.linalg.norm(columns, axis=0)
    # scikit-learn's thresholds are absolute, so the values get a fixed size, large enough to clear them.
    target = (values - values.mean()) * (1e6 / spread)
    path = _lars_path()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="sklearn")  # It reports reaching an exact fit.
        active = path(columns, target, method="lar", max_iter=2 * len(values) // 3, return_path=False)[1]
    return [1 + term for term in active]


class Design:
    """``count`` points to fit on, then ``validation`` random ones to measure the error on."""

    def __init__(
        self,
        name: str,
        dimension: int,
        degree: int,
        samples: int | None,
        validation: int,
        seed: int,
        uniform: Iterable[int] = (),
    ) -> None:
        self.name = _checks.choice("design", name, [*_GRIDS, "regression", "lars"])
        self.dimension = dimension
        self.degree = _checks.integer("degree", degree)
        self.seed = seed
        if self.degree > _HIGHEST_DEGREE:
            raise InputError(f"degree must be at most {_HIGHEST_DEGREE}, got {degree}.")
        self.terms = math.comb(dimension + self.degree, self.degree)
        self.count = self._count(samples)
        self.total = self.count + _checks.integer("validation", validation, least=0)
        for argument, count in {"samples": samples or 0, "validation": validation}.items():
            if count > _MOST_SOLVES:
                raise InputError(f"{argument} must be at most {_MOST_SOLVES:,}. For more, use monte_carlo.")
        self._check_size()
        self.basis = Basis(dimension, self.degree, uniform)
        self.grid = _GRIDS[name](self.basis) if name in _GRIDS else None

    def inputs(self, start: int, stop: int) -> Array:
        """Point ``i`` is on the grid if that reaches so far, and is otherwise the seed's ``i``-th draw."""
        if self.grid is None or start >= self.count:
            return _streams.normals(self.seed, start, stop - start, self.dimension)
        on_grid = self.grid.inputs(start, min(stop, self.count))
        return on_grid if stop <= self.count else np.vstack([on_grid, self.inputs(self.count, stop)])

    @cached_property
    def fitter(self) -> grids.CollocationGrid | LeastSquares | Lars:
        """Its ``fit(values)`` gives the coefficients, and residuals of points left out if it has any."""
        method = Lars if self.name == "lars" else LeastSquares
        return self.grid or method(self.basis, self.inputs(0, self.count))

    def _count(self, samples: int | None) -> int:
        if self.name in _GRIDS:
            if samples is not None:
                raise InputError(
                    f"design={self.name!r} fixes its own points, so it takes no samples, got {samples!r}. "
                    "Leave it out, and use validation= for fresh points that measure the error; "
                    f"or use design='regression', with about {_OVERSAMPLING * self.terms:,} samples."
                )
            return self.terms if self.name == "pcm" else grids.sparse_grid_count(self.dimension, self.degree)
        if self.name == "lars":
            _lars_path()  # A missing dependency must show before the solves, not after.
            if samples is None:
                return min(_OVERSAMPLING * max(self.terms, _LEAST_FOR_LARS), 10 * self.dimension + 50)
            return _checks.integer("samples", samples, least=_LEAST_FOR_LARS)
        if samples is None:
            return _OVERSAMPLING * self.terms
        if _checks.integer("samples", samples) <= self.terms:
            raise InputError(
                f"design='regression' needs more samples than its {self.terms:,} terms, got {samples}. "
                f"Give about {_OVERSAMPLING * self.terms:,}, or use design='lars', which takes as few as "
                f"{_LEAST_FOR_LARS}."
            )
        return int(samples)

    def _check_size(self) -> None:
        what = f"design={self.name!r} of degree {self.degree} in {self.dimension:,} inputs"
        if self.total > _MOST_SOLVES or self.terms > _MOST_TERMS:
            lars_helps = self.terms <= _MOST_TERMS and self.name != "lars"
            raise InputError(
                f"{what} has {self.terms:,} terms and needs {self.total:,} solves; "
                f"the limit for each is {_MOST_SOLVES:,}. {_SMALLER}"
                + (" design='lars' needs fewer solves." if lars_helps else "")
            )
        if self.name not in _GRIDS:
            what += f", with {self.terms:,} terms and {self.count:,} solves,"
            _checks.fits_in_memory(what, 32 * self.count * self.terms, _SMALLER)
        else:
            entries = grids.map_entries(self.dimension, self.degree, projects=self.name == "sparse-grid")
            _checks.fits_in_memory(what, _BYTES_PER_ENTRY * entries, _SMALLER)
        fresh = self.total - self.count
        _checks.fits_in_memory(f"validation={fresh:,}", 16 * fresh * self.terms, "Ask for fewer.")
