"""What ``sensitivity`` returns: sample statistics, and each input's share in their variance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from stochfem._types import Array
from stochfem.uq.result import Result, table_lines
from stochfem.uq.sampling.sample_statistics import SampledStatistics
from stochfem.uq.sampling.streaming import Stream
from stochfem.uq.statistics import Statistic, range_text
from stochfem.uq.storage import State

KINDS = ("sobol", "sobol_error", "total_sobol", "total_sobol_error")

_MOST_PRINTED = 8  # Quantities whose indices are listed, at a line for each input.


class Indices(dict[str, Statistic]):
    """Input name -> its Sobol index, in the shape of the quantity.

    Attributes
    ----------
    error : dict
        Input name -> the standard error of that index.
    """

    def __init__(self, indices: Mapping[str, Statistic], error: Mapping[str, Statistic]) -> None:
        super().__init__(indices)
        self.error = dict(error)

    def __reduce__(self) -> tuple[type[Indices], tuple[dict[str, Statistic], ...]]:
        return Indices, (dict(self), self.error)

    def __repr__(self) -> str:
        return "{" + ", ".join(f"{name!r}: {_index_text(self, name)}" for name in self) + "}"


class SensitivityStatistics(SampledStatistics):
    """The Sobol indices of one quantity, and its statistics over the ``2 * samples`` independent solves."""

    def __init__(
        self, stream: Stream, kept: bool, inputs: Sequence[str], indices: Mapping[str, Array]
    ) -> None:
        super().__init__(stream, kept)
        self._indices = {
            kind: {name: self._shaped(row) for name, row in zip(inputs, indices[kind], strict=True)}
            for kind in KINDS
        }

    def sobol(self, *, grouped: bool = True) -> Indices:
        """The share of the variance due to each input alone, ``Var(E[Q | input]) / Var(Q)``.

        It is the share that would go, on average, if that input were known. An estimate may fall
        outside [0, 1] by a few of its errors.

        Parameters
        ----------
        grouped : bool
            It has no effect: these indices are always by name, as collocation's are with ``grouped=True``.

        Returns
        -------
        dict of input name -> index
            An index has the quantity's shape, and is 0 where that does not vary. The attribute
            ``error`` holds the standard errors, by name.

        Examples
        --------
        >>> import scipy.stats
        >>> inputs = sf.Inputs(a=scipy.stats.norm(0, 2), b=scipy.stats.norm(0, 1))
        >>> sf.sensitivity(lambda x: x["a"] + x["b"], inputs, samples=500, seed=1)["value"].sobol()
        {'a': 0.829 +- 0.059, 'b': 0.168 +- 0.027}
        """
        return Indices(self._indices["sobol"], self._indices["sobol_error"])

    def total_sobol(self, *, grouped: bool = True) -> Indices:
        """The share due to each input with its interactions, ``E[Var(Q | all other inputs)] / Var(Q)``.

        An input whose total index is near 0 can be fixed at any value.

        Parameters
        ----------
        grouped : bool
            It has no effect, as for ``sobol``.

        Returns
        -------
        dict of input name -> index
            As for ``sobol``, with ``error``.

        Examples
        --------
        >>> import scipy.stats
        >>> inputs = sf.Inputs(a=scipy.stats.norm(), b=scipy.stats.norm())
        >>> print(sf.sensitivity(lambda x: x["a"], inputs, samples=50)["value"].total_sobol()["b"])
        0.0
        """
        return Indices(self._indices["total_sobol"], self._indices["total_sobol_error"])

    def _maps(self) -> dict[str, Statistic]:
        indices = {f"{kind}_{name}": row for kind in KINDS for name, row in self._indices[kind].items()}
        return super()._maps() | indices


class SensitivityResult(Result):
    """A result whose quantities have Sobol indices. See ``Result``."""

    def __repr__(self) -> str:
        rows = [("quantity", "input", "alone", "with interactions")]
        numbers_first = sorted(self, key=lambda name: np.ndim(self[name].mean) > 0)
        for name in numbers_first[:_MOST_PRINTED]:
            first = self[name].sobol()
            total = self[name].total_sobol()
            rows += [(name, each, _index_text(first, each), _index_text(total, each)) for each in first]
        return "\n".join([super().__repr__(), "", *table_lines(rows)])

    def _title(self) -> str:
        return "Sensitivity"

    def _state(self) -> State:
        inputs = next(iter(self.values())).sobol()
        return super()._state() | {"inputs": {name: place for place, name in enumerate(inputs)}}


def _index_text(indices: Indices, name: str) -> str:
    if np.ndim(indices[name]):
        return range_text(np.round(indices[name], 2) + 0.0)
    return f"{indices[name]:.3f} +- {indices.error[name]:.3f}"
