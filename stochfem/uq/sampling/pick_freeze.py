"""Sobol indices by pick and freeze: the mixed realisations, and the running sums that estimate them.

Each base sample has two independent realisations, A and B, and for each input a third, which is A with that
input from B. Write a, b and c for a quantity at those, m for its mean and V for its variance. Then

    first-order index = mean((b - m) (c - a)) / V        (Saltelli's estimator)
    total index       = mean((c - a)^2) / (2 V)          (Jansen's)

Both are ratios of means, so the delta method gives their errors from the covariances of the terms.
"""

from collections.abc import Mapping
from itertools import combinations
from typing import Any, Self

import numpy as np

from stochfem import _streams
from stochfem._errors import InputError, warn
from stochfem._protocols import RandomField, sample_limit
from stochfem._types import Array
from stochfem.fields.inputs import Inputs, completed, input_names, random_inputs
from stochfem.uq.execution.evaluator import draw, named
from stochfem.uq.sampling.assumptions import correlation, ranks
from stochfem.uq.sampling.sketch import column_blocks
from stochfem.uq.storage import State

# With a and b as offsets from a centre, and d = c - a, the terms of one base sample are:
# "product" b d, "change" d, "jansen" d^2 / 2, "square" (a^2 + b^2) / 2 and "offset" (a + b) / 2.
_FIRST_ORDER_TERMS = ("product", "change", "square", "offset")
_TOTAL_TERMS = ("jansen", "square", "offset")
_PAIRS = sorted(
    {(x, y) for terms in (_FIRST_ORDER_TERMS, _TOTAL_TERMS) for x in terms for y in terms if x <= y}
)
_VALUES_AT_ONCE = 2**14  # Of each term: all five then stay in the second cache.
_COMPARED_MEMBERS = 256  # They show a correlation of 0.3 between two ensembles.

BYTES_PER_INPUT = 8 * (13 + 4 + 1)
"""Of each value: its sums, its indices with their errors, and a waiting row."""


class PickFreeze(RandomField):
    """A field whose realisations come in blocks: A, B, and then A with each input in turn from B.

    Block ``i`` is made of samples ``2 i`` and ``2 i + 1`` of the original field. The members of each
    ensemble are shuffled first, since neighbours in one may be alike.
    """

    def __init__(self, field: RandomField) -> None:
        self.field = field
        self.mesh = field.mesh
        self.dimension = None
        self.names = _independent_inputs(field)
        self.block = len(self.names) + 2
        sources = random_inputs(field) if isinstance(field, Inputs) else dict.fromkeys(self.names, field)
        self._ensembles = [name for name, source in sources.items() if sample_limit(source) is not None]
        self._orders: dict[tuple[str, int | None], Array] = {}

    def sample(self, n: int, *, seed: int | None = None, start: int = 0) -> Any:
        blocks, places = np.divmod(np.arange(start, start + n), self.block)
        samples = range(2 * int(blocks[0]), 2 * int(blocks[-1]) + 2)
        drawn = draw(self.field, samples, seed)
        values = dict(named(drawn))
        for name in self._ensembles:
            members = self._order(name, seed)[samples].tolist()
            values[name] = np.concatenate(
                [named(draw(self.field, range(i, i + 1), seed))[name] for i in members]
            )
        of_a = 2 * (blocks - blocks[0])
        mixed = {
            name: values[name][of_a + ((places == 1) | (places == place))]
            for place, name in enumerate(self.names, 2)
        }
        if isinstance(self.field, Inputs):
            return completed(self.field, mixed, n, start)
        return mixed if isinstance(drawn, Mapping) else mixed["k"]

    def warn_of_dependence(self, seed: int) -> None:
        """Warn of ensembles that go together, as the columns of a table do, unless both are sorted."""
        if len(self._ensembles) < 2:
            return
        members = range(min(sample_limit(self.field) or 0, _COMPARED_MEMBERS))
        sources = random_inputs(self.field)
        orders = {}
        for name in self._ensembles:
            drawn = (named(draw(sources[name], range(i, i + 1), seed)) for i in members)
            orders[name] = ranks(np.array([one[name if name in one else "k"].mean() for one in drawn]))
        is_sorted = {name: (np.diff(order) >= 0).all() for name, order in orders.items()}
        for first, second in combinations(orders, 2):
            found = correlation(orders[first], orders[second])
            if found and not (is_sorted[first] and is_sorted[second]):
                warn(
                    f"The members of {first!r} and {second!r} have a rank correlation of {found:.2f}. Sobol "
                    "indices need independent inputs, so the members are paired at random, and all the "
                    "statistics are those of independent inputs. To keep the pairs, use monte_carlo."
                )

    def _order(self, name: str, seed: int | None) -> Array:
        """The members that an ensemble gives, in turn."""
        if (name, seed) not in self._orders:
            own = _streams.child_seed(seed or 0, self.names.index(name), 1)
            self._orders[name, seed] = _streams.normals(own, 0, 1, sample_limit(self.field) or 0)[0].argsort()
        return self._orders[name, seed]

    def recipe(self, sample: int, seed: int) -> str:
        """How a user draws one of the realisations."""
        block, place = divmod(sample, self.block)
        text = f"field.sample(1, seed={seed}, start={2 * block + (place == 1)})"
        for own, name in enumerate(self.names, 2):
            number = 2 * block + (place in (1, own))
            if name in self._ensembles:
                text += f", with {name!r} from start={self._order(name, seed)[number]}"
            elif place == own:
                text += f", with {name!r} from start={number}"
        return text


def _independent_inputs(field: RandomField) -> list[str]:
    sources = random_inputs(field)
    ensembles = [id(source) for source in sources.values() if input_names(source) is not None]
    is_one_ensemble = field is sources.get("k") and len(input_names(field) or ()) > 1
    if is_one_ensemble or len(set(ensembles)) < len(ensembles):
        raise InputError(
            "Sobol indices need independent inputs, and those of one Ensemble or posterior may not be. "
            "Give each its own source, as in Inputs(k=ensemble, stage=scipy.stats.norm(12, 0.3))."
        )
    if not sources:
        raise InputError(
            "None of the inputs is random, so nothing has a share in the variance. Give one a distribution."
        )
    return list(sources if isinstance(field, Inputs) else input_names(field) or sources)


class IndexSums:
    """Sums over base samples of the terms of one quantity's indices, and of their products."""

    def __init__(self, centre: Array) -> None:
        self.centre = centre
        self.count = 0
        self.sums: dict[str, Array] = {}

    def add(self, blocks: Array) -> None:
        """Take in ``(base samples, inputs + 2, size)`` values."""
        size = len(self.centre)
        for at in column_blocks(size, max(_VALUES_AT_ONCE * size // blocks.size, 1)):
            a = blocks[:, :1, at] - self.centre[at]
            b = blocks[:, 1:2, at] - self.centre[at]
            change = blocks[:, 2:, at] - blocks[:, :1, at]
            terms = {
                "product": b * change,
                "change": change,
                "jansen": change**2 / 2,
                "square": (a**2 + b**2) / 2,
                "offset": (a + b) / 2,
            }
            parts = {name: term.sum(axis=0) for name, term in terms.items()}
            parts |= {f"{x} {y}": np.einsum("n...,n...->...", terms[x], terms[y]) for x, y in _PAIRS}
            for key, part in parts.items():
                if key not in self.sums:
                    self.sums[key] = np.zeros((len(part), size))
                self.sums[key][:, at] += part
        self.count += len(blocks)

    def indices(self, varies: Array) -> dict[str, Array]:
        """Both kinds of index and their errors, each ``(inputs, size)``, and 0 where nothing varies."""
        mean = {name: self.sums[name] / self.count for name in {*_FIRST_ORDER_TERMS, *_TOTAL_TERMS}}
        shift = mean["offset"]
        variance = (mean["square"] - shift**2) * (2 * self.count / (2 * self.count - 1))
        variance = np.where(varies & (variance > 0), variance, np.inf)

        def error(numerator: Mapping[str, Array | float], index: Array) -> Array:
            """From the variance of the numerator's terms less ``index`` times those of V."""
            weights = {**numerator, "square": -index, "offset": 2 * shift * index}
            scatter = sum(
                weights[x]
                * weights[y]
                * (self.sums[" ".join(sorted((x, y)))] / self.count - mean[x] * mean[y])
                for x in weights
                for y in weights
            )
            return np.sqrt(np.maximum(scatter, 0) / (self.count - 1)) / variance

        first = (mean["product"] - shift * mean["change"]) / variance + 0.0  # Adding 0 turns -0 into 0.
        total = mean["jansen"] / variance
        return {
            "sobol": first,
            "sobol_error": error({"product": 1.0, "change": -shift}, first),
            "total_sobol": total,
            "total_sobol_error": error({"jansen": 1.0}, total),
        }

    def state(self) -> State:
        return {"centre": self.centre, "count": self.count, "sums": self.sums}

    @classmethod
    def restored(cls, state: State) -> Self:
        sums = cls(state["centre"])
        sums.count = state["count"]
        sums.sums = state["sums"]
        return sums
