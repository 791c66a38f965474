"""The driver for rare events: its arguments, its warnings and its result."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._arrays import by_axis
from stochfem._errors import InputError, warn
from stochfem._protocols import RandomField
from stochfem._types import Array, PathLike
from stochfem.fields.ensemble import ensemble_of
from stochfem.fields.inputs import derived_arguments
from stochfem.uq.execution import ExecutorLike, Model, Quantities, Study, realize
from stochfem.uq.inverse.requests import Request, is_own, summed_names
from stochfem.uq.rare.estimation import Estimation
from stochfem.uq.rare.limit_state import Event, LimitState, ModelFailed
from stochfem.uq.rare.result import RareEvent

_FUNCTION_NAME = "quantity"  # What a quantity that is given as a function is called.
_BUDGET = 2_000_000
_LEAST_VARIANCE = 5.0  # Relative, of one solve. The solves are this over the square of the tolerance.
_MOST_SOLVES = 1e10


def rare_event(
    model: Model,
    field: RandomField,
    quantity: str | Sequence[str] | Callable[[Any], object],
    *,
    above: float | None = None,
    below: float | None = None,
    tolerance: float = 0.1,
    method: str | None = None,
    seed: int | None = None,
    at: ArrayLike | None = None,
    time: float | None = None,
    on_failure: str = "stop",
    budget: int = _BUDGET,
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
    quantity : str, list of str or function
        One number a sample: a name as for :class:`Observed`, several for their sum, or a function of the
        model's output. That may be infinite, like the travel time of a particle that never arrives.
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
        The point at which a field, such as ``"head"``, is read, or that of one of several wells.
    time : float, optional
        When the quantity is read, within the run of a ``Transient``.
    on_failure : {"stop", "fails", "skip"}
        What a sample that cannot be solved does. ``"fails"`` counts it as the event. ``"skip"`` counts it as
        safe, and warns. Even with ``"stop"``, an aquifer that is pumped dry counts as the event if the
        quantity passes the threshold before it falls dry.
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
        If a fifth of plain samples pass the threshold, or none does within the budget; or if no budget can
        reach the tolerance.

    Warns
    -----
    UserWarning
        If the budget ends before the tolerance is reached, or a failure mode may be missed.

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
    if budget >= _BUDGET and tolerance**2 * min(100 * budget, _MOST_SOLVES) < _LEAST_VARIANCE:
        raise InputError(
            f"tolerance={tolerance:g} is the relative error of the probability, not the probability itself. "
            "No budget reaches it, since ten times the accuracy takes a hundred times the solves. Give "
            "0.1 for 10%, or 0.01 for 1%."
        )
    if method is not None:
        _checks.choice("method", method, ("importance", "subset"))
    _checks.choice("on_failure", on_failure, ("stop", "fails", "skip"))
    time = None if time is None else _checks.number("time", time)
    names, quantities = _named(quantity, quantities)
    study = Study(model, field, seed, quantities, workers, executor, checkpoint, progress)
    request = Request(names, _point(study, at), _times(study, names, time), ())
    limit = LimitState(study, Event(request, threshold, 1 if side == "above" else -1, on_failure))

    settings = {"driver": "rare_event", "quantity": limit.name, "side": side, "threshold": threshold}
    settings |= {"time": time, "on_failure": None if on_failure == "stop" else on_failure}
    try:
        with Estimation(study, settings, limit, method, budget) as estimation:
            estimation.run(tolerance)
    except ModelFailed as failed:
        failure, inputs = failed.args
        can_count = failure.skippable and on_failure == "stop"
        afresh = "" if checkpoint is None else ", and another checkpoint"
        remark = f" To count such samples as the event, give on_failure='fails'{afresh}." if can_count else ""
        raise study.error(failure, inputs, remark) from failure.cause

    tally = estimation.tally
    if not len(tally.examples):
        raise estimation.never_reached(
            f"within budget={budget:,} solves", "Raise the budget, and check that the quantity can reach it."
        )
    if estimation.doubt:
        warn(estimation.doubt)
    if tally.skipped:
        warn(
            f"{tally.skipped:,} samples could not be solved, and count as safe, so the probability is a "
            "lower bound. on_failure='fails' counts them as the event, which gives an upper bound."
        )
    if not estimation.is_accurate(tolerance):
        warn(
            f"budget={budget:,} ended before tolerance={tolerance:g} was reached. The relative error is "
            f"{tally.error / tally.probability:.2g}, from {tally.estimates:,} independent estimates, and may "
            f"itself be too small. Raise the budget{', or the tolerance' * estimation.is_accurate(np.inf)}."
        )
    examples = ensemble_of(study.mesh, realize(field, estimation.examples()), derived_arguments(field))
    return RareEvent(settings | {"method": estimation.method}, estimation.history, examples, study.seed)


def _named(quantity: object, quantities: Quantities | None) -> tuple[tuple[str, ...], Quantities | None]:
    """The names of the quantity's terms, and only the functions that they need."""
    if callable(quantity):
        return (_FUNCTION_NAME,), {_FUNCTION_NAME: quantity}
    names = summed_names(quantity, "a name or a function of the model's output")
    if isinstance(quantities, Mapping) and all(map(quantities.get, names)):
        return names, {name: quantities[name] for name in names}
    return names, quantities


def _point(study: Study, at: ArrayLike | None) -> Array | None:
    if at is None:
        return None
    point = _checks.finite("at", by_axis(at)).reshape(1, -1)
    if study.mesh is not None and point.size != study.mesh.dim:
        raise InputError(
            f"at must be one point of {study.mesh.dim} coordinates, got {point.size} numbers. For the worst "
            "of several points, leave out at= and time=, and give a function as the quantity, such as "
            "lambda s: s.head_at(points).max() for the highest head."
        )
    return point


def _times(study: Study, names: Sequence[str], time: float | None) -> Array | None:
    times = study.description.times
    has_times = times is not None and all(is_own(study, name) for name in names)
    if time is not None and not has_times:
        raise InputError(
            "time= is for a quantity that a Transient reports by name. Leave it out: a steady model has no "
            "times, and a function picks its own."
        )
    if time is not None:
        return np.array([time])
    if times is not None and has_times and len(times) > 1:
        raise InputError(
            f"The model has {len(times):,} times, so say when {' + '.join(names)!r} is read, as in "
            f"time={times[-1]:g}. For the worst of all times, leave out at=, and give a function as the "
            "quantity, such as lambda s: s.head.min() for the lowest head."
        )
    return times if has_times else None
