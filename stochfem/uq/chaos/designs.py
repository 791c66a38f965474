"""The choice of collocation points: how many, whether that can be run, and the fit that goes with them."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from stochfem import _checks, _streams
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.uq.chaos import grids, regression
from stochfem.uq.chaos.hermite import Basis, term_count

_GRIDS = {"pcm": grids.most_probable_points, "sparse-grid": grids.sparse_grid}
_FITS: dict[str, type[regression.LeastSquares | regression.Lars]] = {
    "regression": regression.LeastSquares,
    "lars": regression.Lars,
}

_MOST_SOLVES = 1_000_000  # Monte Carlo is then accurate to a thousandth of a deviation.
_MOST_TERMS = 1_000_000  # Listing them takes seconds.
_HIGHEST_DEGREE = 30  # Beyond it, the outer roots are so improbable that round-off swamps a fit.
_OVERSAMPLING = 3  # Points for each term, which keeps least squares well conditioned.
_LEAST_FOR_LARS = 10  # Points: two for each fold of its cross-validation.
_BYTES_PER_ENTRY = 300  # Of a grid's maps, while they are lists of Python's numbers.
_SMALLER = "Lower the degree, keep fewer terms in the field, or use monte_carlo."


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
        self.name = _checks.choice("design", name, [*_GRIDS, *_FITS])
        self.dimension = dimension
        self.degree = _checks.integer("degree", degree)
        self.seed = seed
        if self.degree > _HIGHEST_DEGREE:
            raise InputError(f"degree must be at most {_HIGHEST_DEGREE}, got {degree}.")
        self.terms = term_count(dimension, self.degree)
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
    def fitter(self) -> grids.Grid | regression.LeastSquares | regression.Lars:
        """Its ``fit(values)`` gives the coefficients, and residuals of points left out if it has any."""
        return self.grid or _FITS[self.name](self.basis, self.inputs(0, self.count))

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
            regression.lars_path()  # A missing dependency must show before the solves, not after.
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
            raise InputError(
                f"{what} has {self.terms:,} terms and needs {self.total:,} solves; "
                f"the limit for each is {_MOST_SOLVES:,}. {_SMALLER}"
                + " design='lars' needs fewer solves."
                * (self.terms <= _MOST_TERMS and self.name != "lars")
            )
        if self.name in _FITS:
            what += f", with {self.terms:,} terms and {self.count:,} solves,"
            _checks.fits_in_memory(what, 32 * self.count * self.terms, _SMALLER)
        else:
            entries = grids.map_entries(self.dimension, self.degree, projects=self.name == "sparse-grid")
            _checks.fits_in_memory(what, _BYTES_PER_ENTRY * entries, _SMALLER)
        fresh = self.total - self.count
        _checks.fits_in_memory(f"validation={fresh:,}", 16 * fresh * self.terms, "Ask for fewer.")
