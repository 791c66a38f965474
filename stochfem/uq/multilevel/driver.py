"""The multilevel driver: its arguments, its checkpoint and its warnings."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks, _streams
from stochfem._errors import warn
from stochfem._protocols import RandomField
from stochfem._types import Array, PathLike
from stochfem.uq.execution import ExecutorLike, Model, Quantities, Study
from stochfem.uq.execution.checkpoint import agree
from stochfem.uq.multilevel import hierarchy
from stochfem.uq.multilevel.coupling import check_shared_inputs
from stochfem.uq.multilevel.estimation import Estimation
from stochfem.uq.multilevel.result import Levels, MultilevelResult

_SETTINGS = {"driver": "multilevel"}


def multilevel(
    levels: Iterable[tuple[Model, RandomField]],
    *,
    tolerance: float,
    seed: int | None = None,
    costs: ArrayLike | None = None,
    budget: int = 100_000_000,
    quantities: Quantities | None = None,
    workers: int | None = None,
    executor: ExecutorLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> MultilevelResult:
    """Means and deviations on a fine mesh, from many coarse samples and a few fine corrections.

    ``E[Q_L] = E[Q_0] + sum_l E[Q_l - Q_(l-1)]``, where each difference solves one realisation on two
    meshes. Level ``l`` gets samples in proportion to ``sqrt(variance_l / cost_l)``. Finer levels are
    added while the estimated bias exceeds a third of the tolerance.

    Parameters
    ----------
    levels : list of (model, field)
        From coarse to fine. The fields share their inputs, as ``field.averaged(mesh)`` does with ``field``.
    tolerance : float
        Stop once ``error <= tolerance * abs(mean)`` for every scalar quantity. If there is none, it applies
        to arrays, by the root mean square of their entries.
    seed : int, optional
        Repeats the study. By default one is drawn, and recorded in the result.
    costs : (levels,) array, optional
        The cost of one solve on each level, in any unit. By default it follows from the meshes' sizes.
    budget : int
        No further round is begun after this many solves.
    quantities, workers, executor, checkpoint, progress
        As for ``monte_carlo``. A call with a smaller ``tolerance`` or further levels extends a checkpoint.

    Returns
    -------
    Result
        On the finest mesh used. ``result[name]`` has ``mean``, ``std``, ``variance``, the standard
        ``error`` and the ``bias``. ``result.levels`` is the table of ``cells``, ``samples``, ``costs``,
        ``means`` and ``variances``.

    Raises
    ------
    InputError
        If the levels are out of order, or their fields do not share their inputs.

    Warns
    -----
    UserWarning
        If the bias of the finest level, or the error at the end of the budget, exceeds the tolerance.

    Examples
    --------
    The mean resistance of a unit column is ``E[1 / K] = exp(variance / 2)``.

    >>> meshes = [sf.box_mesh(1.0, cells) for cells in (4, 16, 64)]
    >>> field = sf.LogNormal(sf.LU(meshes[-1], sf.Exponential(variance=0.5, length=0.5)))
    >>> levels = [(sf.Darcy(mesh, head={"xmin": 1, "xmax": 0}), field.averaged(mesh)) for mesh in meshes]
    >>> resistance = {"resistance": lambda solution: 1 / solution.outflow["xmax"]}
    >>> found = sf.multilevel(levels, tolerance=0.03, seed=1, quantities=resistance)["resistance"]
    >>> bool(abs(found.mean - np.exp(0.25)) < 3 * found.error)
    True
    """
    pairs = hierarchy.checked_pairs(levels)
    tolerance = _checks.positive("tolerance", tolerance)
    budget = _checks.integer("budget", budget)
    first = Study(*pairs[0], seed, quantities, workers, executor, checkpoint, progress)
    studies = [first] + [
        Study(*pair, _streams.child_seed(first.seed, number), quantities, workers, executor)
        for number, pair in enumerate(pairs[1:], 1)
    ]
    cells = hierarchy.cell_counts(studies)
    solve_costs = hierarchy.solve_costs(studies, cells, costs)
    check_shared_inputs([study.field for study in studies], [study.mesh for study in studies], first.seed)

    # The finest level says how many threads fit in memory, unless a level needs processes.
    with next((study for study in studies if not study.batched), studies[-1]).pool() as pool:
        estimation = Estimation(studies, solve_costs, hierarchy.cell_sizes(studies, cells), pool)
        _estimate(estimation, first, tolerance, budget)
    _warn_of_misses(estimation, tolerance, budget)
    return _result(estimation, cells, first.seed)


def _estimate(estimation: Estimation, study: Study, tolerance: float, budget: int) -> None:
    checkpoint = study.open_checkpoint(_SETTINGS)
    stored = checkpoint.progress
    if stored is not None and len(stored["targets"]) > len(estimation.studies):
        checkpoint.refuse(f"it has {len(stored['targets'])} levels")
    estimation.begin(stored)
    finished = estimation.state()
    if stored is not None and not agree(stored["probes"], finished["probes"]):
        checkpoint.refuse("its levels give other values")
    with study.progress_bar(None, estimation.solves()) as bar:
        try:
            for solves in estimation.run(tolerance, budget):
                bar.update(solves)
                if checkpoint.path is not None:
                    finished = estimation.state()
                if checkpoint.due():
                    checkpoint.save(finished)
        finally:
            checkpoint.save(finished)


def _warn_of_misses(estimation: Estimation, tolerance: float, budget: int) -> None:
    summaries = {name: estimation.summary(name) for name in estimation.steering()}
    has_varied = any(summary.error for summary in summaries.values())
    for name, summary in summaries.items():
        allowed = tolerance * summary.scale
        if summary.error > allowed:
            is_spent = estimation.members is None or estimation.solves() >= budget
            limit = f"budget={budget:,}" if is_spent else f"The ensemble of {estimation.members:,} members"
            warn(
                f"{limit} ended before tolerance={tolerance:g} was reached: the relative standard "
                f"error of {name!r} is {summary.error / summary.scale:.2g}. "
                + ("Raise the budget." if is_spent else "Give it more members.")
            )
        elif summary.is_zero:
            warn(f"The mean of {name!r} is zero within its error, so tolerance was applied to its deviation.")
        elif not has_varied and summary.size in (0, 1):
            warn(
                f"{name!r} never changed in {summary.samples[0]:,} samples, so its error of zero says "
                "little. For a small probability, use rare_event."
            )
        if summary.bias > allowed > 0:
            warn(
                f"The bias of {name!r} on the finest level is about {summary.bias / summary.scale:.2g} of "
                f"its mean, above tolerance={tolerance:g}, and is not part of its error. Add a finer level."
            )


def _result(estimation: Estimation, cells: Array, seed: int) -> MultilevelResult:
    used = len(estimation.levels)
    shapes = estimation.probes[-1].shapes
    summaries = {name: estimation.summary(name) for name in estimation.steering()}
    table = Levels(
        cells[:used],
        estimation.counts(),
        np.array(estimation.costs[:used]),
        {name: summary.means for name, summary in summaries.items()},
        {name: summary.variances for name, summary in summaries.items()},
    )
    statistics = {name: estimation.statistics(name) for name in shapes}
    layout = estimation.studies[used - 1].layout(shapes)
    return MultilevelResult(statistics, table, layout, _SETTINGS, estimation.solves(), seed)
