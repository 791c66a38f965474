"""The driver for rare events: its arguments, its checkpoint and its result."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks, _streams
from stochfem._errors import InputError, warn
from stochfem._model import Probe
from stochfem._protocols import RandomField
from stochfem._types import PathLike
from stochfem.fields.ensemble import Ensemble
from stochfem.uq.execution import ExecutorLike, Model, Quantities, Study, realize
from stochfem.uq.rare.estimation import Estimation
from stochfem.uq.rare.limit_state import LimitState, ModelFailed
from stochfem.uq.rare.result import RareEvent
from stochfem.uq.storage import State

_FUNCTION_NAME = "quantity"  # What a quantity that is given as a function is called.


def rare_event(
    model: Model,
    field: RandomField,
    quantity: str | Callable[[Any], object],
    *,
    above: float | None = None,
    below: float | None = None,
    tolerance: float = 0.1,
    method: str | None = None,
    seed: int | None = None,
    at: ArrayLike | None = None,
    budget: int = 2_000_000,
    quantities: Quantities | None = None,
    workers: int | None = None,
    executor: ExecutorLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> RareEvent:
    """The small probability ``P(quantity > above)`` or ``P(quantity < below)``, with its standard error.

    Parameters
    ----------
    model, field
        As for ``monte_carlo``. The field needs a ``dimension``.
    quantity : str or function
        One number a sample: a name that the model or ``quantities`` reports, or a function of the
        model's output. It may be infinite, like the travel time of a particle that never arrives.
    above, below : float
        The threshold, in the quantity's unit. Give one of them.
    tolerance : float
        Stop once ``error <= tolerance * probability``.
    method : {"importance", "subset"}, optional
        ``"importance"`` samples around the most likely failures, which it finds along gradients.
        ``"subset"`` needs no gradient, and about fifty times the solves. The default is the first where
        there is an adjoint, or a model of ours has at most 256 inputs, unless it then does badly.
    seed : int, optional
        Repeats the study. By default one is drawn, and recorded in the result.
    at : (dim,) array, optional
        The point at which a field, such as ``"head"``, is read.
    budget : int
        No further task is begun after this many solves.
    quantities, workers, executor, checkpoint, progress
        As for ``monte_carlo``. A call with a smaller ``tolerance`` or a larger ``budget`` extends a
        checkpoint.

    Returns
    -------
    RareEvent
        With ``probability``, ``error``, ``solves`` and ``examples``.

    Raises
    ------
    InputError
        If a fifth of plain samples pass the threshold, or none does within the budget.

    Warns
    -----
    UserWarning
        If the budget ends before the tolerance is reached.

    Examples
    --------
    The flow through a column is its conductivity, whose logarithm is here one standard normal.

    >>> import scipy.stats
    >>> flow = sf.Darcy(sf.box_mesh(1.0, 4), head={"xmin": 1, "xmax": 0})
    >>> inputs = sf.Inputs(k=scipy.stats.lognorm(1.0))
    >>> event = sf.rare_event(flow, inputs, "outflow:xmax", above=np.exp(4.5), seed=1)
    >>> bool(abs(event.probability - scipy.stats.norm.sf(4.5)) < 3 * event.error)
    True
    """
    if (above is None) == (below is None):
        raise InputError("Give the threshold as either above= or below=.")
    side = "below" if above is None else "above"
    threshold = _checks.number(side, below if above is None else above)
    tolerance = _checks.positive("tolerance", tolerance)
    budget = _checks.integer("budget", budget)
    if method is not None:
        _checks.choice("method", method, ("importance", "subset"))
    name, quantities = _named(quantity, quantities)
    study = Study(model, field, seed, quantities, workers, executor, checkpoint, progress)
    points = None if at is None else _checks.finite("at", at).reshape(1, -1)
    limit = LimitState(study, Probe(name, points), threshold, 1 if side == "above" else -1)

    settings = {"driver": "rare_event", "quantity": name, "side": side, "threshold": threshold}
    estimation = Estimation(study, limit, method, budget)
    try:
        _estimate(estimation, settings | {"method": method or "default"}, tolerance)
    except ModelFailed as failed:
        raise study.error(*failed.args) from failed.args[0].cause

    tally = estimation.tally
    if not len(tally.examples):
        raise estimation.never_reached(f"within budget={budget:,} solves")
    if not estimation.is_accurate(tolerance):
        warn(
            f"budget={budget:,} ended before tolerance={tolerance:g} was reached. The relative error is "
            f"{tally.error / tally.probability:.2g}, from {tally.estimates:,} independent estimates, and may "
            "itself be too small. Raise the budget."
        )
    examples = Ensemble(study.mesh, realize(field, estimation.examples()))
    return RareEvent(
        settings | {"method": estimation.method}, np.array(estimation.history), examples, study.seed
    )


def _named(quantity: object, quantities: Quantities | None) -> tuple[str, Quantities | None]:
    """The quantity's name, and only the function that it needs."""
    if callable(quantity):
        return _FUNCTION_NAME, {_FUNCTION_NAME: quantity}
    if not isinstance(quantity, str):
        raise InputError(f"quantity must be a name or a function of the model's output, got {quantity!r}.")
    if isinstance(quantities, Mapping) and quantities.get(quantity):
        return quantity, {quantity: quantities[quantity]}
    return quantity, quantities


def _estimate(estimation: Estimation, settings: State, tolerance: float) -> None:
    study = estimation.study
    with study.pool() as pool:
        handle = pool.share(estimation.limit)
        evidence = {}
        if study.checkpoint.path is not None:
            inputs = _streams.normals(study.seed, 0, 2, estimation.limit.dimension)
            (margins,) = pool.map(LimitState.margins, [inputs], handle)
            evidence = {"quantity": margins}
        checkpoint = study.open_checkpoint(settings, evidence)
        if checkpoint.progress is None:
            estimation.start(pool, handle)
        else:
            estimation.restore(checkpoint.progress)
        finished = estimation.state()
        with study.progress_bar(None, estimation.tally.solves) as bar:
            try:
                for solves in estimation.run(pool, handle, tolerance):
                    bar.update(solves)
                    finished = estimation.state()
                    if checkpoint.due():
                        checkpoint.save(finished)
            finally:
                checkpoint.save(finished)
