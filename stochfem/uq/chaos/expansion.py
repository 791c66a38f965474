"""What ``collocation`` returns: each quantity as a polynomial, and the statistics that follow from it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, diags_array

from stochfem import _checks
from stochfem._frozen import read_only
from stochfem._protocols import input_rows
from stochfem._types import Array
from stochfem.uq.chaos.polynomials import Basis
from stochfem.uq.result import Result, stored_arguments
from stochfem.uq.sampling.sketch import column_blocks
from stochfem.uq.sampling.sobol_points import SobolPoints
from stochfem.uq.statistics import NotOffered, Statistic, Statistics, share_above
from stochfem.uq.storage import State

_MOST_DRAWS = 2**16  # Of the polynomial, for a quantile: an error in probability near 0.001.
_LEAST_DRAWS = 2**12  # For a large field, whose draws take seconds even so.
_VALUES_AT_ONCE = 2**23  # 64 MB of draws.
_SQUARES_AT_ONCE = 2**18  # Of coefficients: 2 MB stay in the cache.
_LEAST_COLUMNS = 64  # A narrower block would spend its time in Python.


class ChaosStatistics(Statistics):
    """The quantity as ``sum_j coefficients[j] Psi_j(xi)``, with orthonormal polynomials ``Psi_j``.

    The mean is ``coefficients[0]``, and the variance the sum of the other squares. Quantiles and
    exceedances come from the polynomial at fixed Sobol points: 65,536 of them, down to 4,096 for a field.
    """

    def __init__(
        self,
        basis: Basis,
        groups: Mapping[str, slice],
        coefficients: Array,
        varies: Array,
        error: Array | None,
    ) -> None:
        flat = coefficients.reshape(len(basis), -1)
        super().__init__(coefficients.shape[1:], flat[0], np.einsum("ij,ij->j", flat[1:], flat[1:]))
        self._basis = basis
        self._groups = groups
        self._coefficients = flat
        self._varies = varies
        self._error = error

    @property
    def coefficients(self) -> Array:
        """The coefficient of each term, ``(terms, ...)``, by rising degree."""
        return read_only(self._shaped(self._coefficients, (len(self._basis),)))

    @property
    def exponents(self) -> Array:
        """The degree of each term in each input, ``(terms, dimension)``."""
        return self._basis.exponents().astype(np.int16).toarray()

    @property
    def error(self) -> Statistic:
        """The root-mean-square difference between model and surrogate, at points left out of the fit."""
        if self._error is None:
            raise NotOffered(
                "This design has no points to spare, so its error was not measured. "
                "Give collocation validation=20, say, to solve at that many fresh points."
            )
        return self._shaped(read_only(self._error))

    def sobol(self, *, grouped: bool = False) -> Array | dict[str, Statistic]:
        """The share of the variance due to each input alone, ``Var(E[Q | input]) / Var(Q)``.

        Parameters
        ----------
        grouped : bool
            Whether an input is one of the names in ``Inputs``, with all its columns of ``xi`` together.

        Returns
        -------
        array of shape (dimension, ...), or dict of name -> index if grouped
            It is 0 where the quantity does not vary.

        Examples
        --------
        >>> import scipy.stats
        >>> inputs = sf.Inputs(a=scipy.stats.norm(), b=scipy.stats.norm())
        >>> chaos = sf.collocation(lambda x: x["a"] + x["a"] * x["b"], inputs)
        >>> print(chaos["value"].sobol(grouped=True)["a"].round(6))
        0.5
        """
        involved = self._involved(grouped)
        return self._shares(diags_array(1.0 * (involved.sum(axis=1) == 1)) @ involved, grouped)

    def total_sobol(self, *, grouped: bool = False) -> Array | dict[str, Statistic]:
        """The share due to each input with its interactions, ``E[Var(Q | all other inputs)] / Var(Q)``.

        Parameters
        ----------
        grouped : bool
            As for ``sobol``.

        Returns
        -------
        array of shape (dimension, ...), or dict of name -> index if grouped

        Examples
        --------
        >>> import scipy.stats
        >>> inputs = sf.Inputs(a=scipy.stats.norm(), b=scipy.stats.norm())
        >>> sf.collocation(lambda x: x["a"] + x["a"] * x["b"], inputs)["value"].total_sobol().round(6)
        array([1. , 0.5])
        """
        return self._shares(self._involved(grouped), grouped)

    def _involved(self, grouped: bool) -> csr_array:
        """Whether each term holds each input, ``(terms, inputs)``."""
        exponents = self._basis.exponents()
        if not grouped:
            return exponents.sign()
        return csr_array(
            np.column_stack([exponents[:, at].sum(axis=1) for at in self._groups.values()])
        ).sign()

    def _shares(self, chosen: csr_array, grouped: bool) -> Array | dict[str, Statistic]:
        """For each input, the share of the variance in the terms that ``(terms, inputs)`` marks."""
        variance = np.ravel(self.variance)
        result = np.empty((chosen.shape[1], self._size))
        for block in column_blocks(self._size, max(_SQUARES_AT_ONCE // len(self._basis), _LEAST_COLUMNS)):
            result[:, block] = chosen.T @ self._coefficients[:, block] ** 2
        result /= np.where(self._varies & (variance > 0), variance, np.inf)
        shares = self._shaped(result, (len(result),))
        return dict(zip(self._groups, shares, strict=True)) if grouped else shares

    def _draws(self) -> Iterator[tuple[slice, Array]]:
        """Samples of the surrogate, for a block of values at a time."""
        widest = max(self._size, self._basis.dimension)
        count = _MOST_DRAWS
        while count > _LEAST_DRAWS and count * widest > _VALUES_AT_ONCE:
            count //= 2
        xi = SobolPoints(self._basis.dimension, seed=0, replicates=1)(0, count)
        for block in column_blocks(self._size, _VALUES_AT_ONCE // count):
            yield block, self._basis.combine(xi, self._coefficients[:, block])

    def _quantile(self, levels: Array) -> Array:
        result = np.empty((len(levels), self._size))
        for block, rows in self._draws():
            # Sorting is vectorised and selecting is not, so this is the quicker way to any quantile.
            ordered = np.ascontiguousarray(rows.T)
            ordered.sort()
            position = levels * (len(rows) - 1)
            below = np.minimum(position.astype(int), len(rows) - 2)
            low = ordered[:, below]
            high = ordered[:, below + 1]
            result[:, block] = (low + (position - below) * (high - low)).T
        return result

    def _exceedance(self, thresholds: Array) -> Array:
        return np.hstack([share_above(rows, thresholds[:, block]) for block, rows in self._draws()])

    def _state(self) -> State:
        return {"coefficients": self.coefficients, "varies": self._varies.astype(np.uint8)}


class ChaosResult(Result):
    """A result whose quantities are polynomials. See ``Result``."""

    def predict(self, xi: ArrayLike) -> dict[str, Array]:
        basis = next(iter(self.values()))._basis
        rows = input_rows(xi, basis.dimension)
        size = sum(np.size(statistics.mean) for statistics in self.values())
        _checks.fits_in_memory(f"Predicting at {len(rows):,} inputs", 8 * size * len(rows), "Give fewer.")
        predicted = {}
        for name, statistics in self.items():
            flat = basis.combine(rows, statistics.coefficients.reshape(len(basis), -1))
            predicted[name] = flat.reshape(len(rows), *np.shape(statistics.mean))
        return predicted

    def _title(self) -> str:
        return "Collocation ({design}), degree {degree} in {dimension} inputs".format_map(self._settings)

    def _state(self) -> State:
        first = next(iter(self.values()))  # All quantities have the same terms and inputs.
        inputs = {name: np.array([columns.start, columns.stop]) for name, columns in first._groups.items()}
        uniform = first._basis.uniform if len(first._basis.uniform) else None
        return super()._state() | {"exponents": first.exponents, "inputs": inputs, "uniform": uniform}


def restore(state: State) -> Result:
    """The result in a stored file."""
    basis = Basis(state["settings"]["dimension"], state["settings"]["degree"], state.get("uniform", ()))
    inputs = state.get("inputs", {"k": np.array([0, basis.dimension])})
    groups = {name: slice(*ends.tolist()) for name, ends in inputs.items()}
    statistics = {}
    for name, item in state["quantities"].items():
        error = item["error"].ravel() if "error" in item else None
        statistics[name] = ChaosStatistics(basis, groups, item["coefficients"], item["varies"] > 0, error)
    return ChaosResult(statistics, *stored_arguments(state))


def has_named_inputs(statistics: Statistics) -> bool:
    """Whether a quantity's Sobol indices are best shown with ``grouped=True``."""
    return not isinstance(statistics, ChaosStatistics) or list(statistics._groups) != ["k"]
