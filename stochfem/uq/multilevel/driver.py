"""The multilevel driver: its arguments, its warnings and its result."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks, _streams
from stochfem._errors import warn
from stochfem._protocols import RandomField
from stochfem._types import Array, PathLike
from stochfem.uq.execution import ExecutorLike, Model, Quantities, Study
from stochfem.uq.execution.failures import skips, warn_of_skipped
from stochfem.uq.multilevel import hierarchy, summaries
from stochfem.uq.multilevel.coupling import check_shared_inputs
from stochfem.uq.multilevel.estimation import Estimation
from stochfem.uq.multilevel.result import Levels, MultilevelResult
from stochfem.uq.tolerance import LARGEST_COUNT


def multilevel(
    levels: Iterable[tuple[Model, RandomField]],
    *,
    tolerance: float,
    seed: int | None = None,
    costs: ArrayLike | None = None,
    budget: int = 100_000_000,
    on_failure: str = "stop",
    quantities: Quantities | None = None,
    workers: int | None = None,
    executor: ExecutorLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> MultilevelResult:
    """Means and deviations on a fine mesh, from many coarse samples and a few fine corrections.

    ``E[Q_L] = E[Q_0] + sum_l E[Q_l - Q_(l-1)]``, where each difference solves one realisation on two
    meshes. Level ``l`` gets samples in proportion to ``sqrt(variance_l / cost_l)``. Every level is
    solved, at least 32 times, since only a fine mesh shows what the coarse ones miss.

    Parameters
    ----------
    levels : list of (model, field)
        From coarse to fine. The fields share their inputs, as ``field.averaged(mesh)`` does with ``field``.
    tolerance : float
        Stop once ``error <= tolerance * abs(mean)`` for every number, and every value of a short array or
        a series. A field such as the head counts too if it varies far more than those do.
    seed : int, optional
        Repeats the study. By default one is drawn, and recorded in the result.
    costs : (levels,) array, optional
        The cost of one solve on each level, in any unit. By default it follows from the meshes' sizes.
    budget : int
        No further round is begun after this many solves.
    on_failure : {"stop", "skip"}
        As for ``monte_carlo``. A sample that fails on either mesh of its level is left out on both.
        ``result.failed`` lists sample ``i`` of level ``l`` as ``i * len(levels) + l``.
    quantities, workers, executor, checkpoint, progress
        As for ``monte_carlo``. A call with a smaller ``tolerance`` or further levels extends a checkpoint.

    Returns
    -------
    Result
        On the finest mesh. ``result[name]`` has ``mean``, ``std``, ``variance``, the standard
        ``error`` and the ``bias``. ``result.levels`` is the table of ``cells``, ``samples``, ``costs``,
        ``means`` and ``variances``.

    Raises
    ------
    InputError
        If the levels are out of order, their fields do not share their inputs, or the tolerance is
        out of reach.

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
    budget = min(_checks.integer("budget", budget), LARGEST_COUNT)
    skip = skips(on_failure)
    first = Study(*pairs[0], seed, quantities, workers, executor, checkpoint, progress)
    studies = [first] + [
        Study(*pair, _streams.child_seed(first.seed, number), quantities, workers, executor)
        for number, pair in enumerate(pairs[1:], 1)
    ]
    for study in studies[1:]:
        study.match_bores(first.checkpoint)
    cells = hierarchy.cell_counts(studies)
    solve_costs = hierarchy.solve_costs(studies, cells, costs)
    check_shared_inputs(
        [study.field for study in studies], [study.mesh for study in studies], first.seed, skip
    )

    with Estimation(studies, solve_costs, hierarchy.cell_sizes(studies, cells), skip) as estimation:
        estimation.run(tolerance, budget)
    _warn_of_failures(estimation)
    _warn_of_misses(estimation, tolerance, budget)
    return _result(estimation, cells, first.seed)


def _warn_of_failures(estimation: Estimation) -> None:
    failed = [len(samples) for samples in estimation.failed]
    remark = f" By level, they number {failed}."
    if estimation.first_failure:
        number, (failure, on_coarse) = estimation.first_failure
        remark += f" Sample {failure.sample}, on level {number - on_coarse}: {failure.reason}"
    warn_of_skipped(sum(failed), int(estimation.tried().sum()), None, remark)


def _warn_of_misses(estimation: Estimation, tolerance: float, budget: int) -> None:
    limit, remedy = f"budget={budget:,}", "Raise the budget."
    if estimation.members is not None and estimation.spent() < budget:
        limit, remedy = f"The ensemble of {estimation.members:,} members", "Give it more members."
    steering = estimation.steering()
    has_varied = any(each.varies for values in steering.values() for each in values)
    probe = estimation.probes[-1]
    for name, values in steering.items():
        summaries.warn_of_misses(values, tolerance, limit, remedy)
        found = estimation.statistics(name)
        is_zero = np.asarray((found.mean == 0) & (found.error == 0))
        unseen = estimation.studies[-1].unseen_event(name, is_zero, name in probe.integers)
        is_constant = name in estimation.events and not any(each.varies for each in values)
        if name not in estimation.fields and (unseen or (is_constant and not has_varied)):
            warn(
                f"{unseen or repr(name)} never changed in {estimation.counts()[0]:,} samples, so its "
                "error of zero says little. For a small probability, give rare_event the quantity behind it."
            )


def _result(estimation: Estimation, cells: Array, seed: int) -> MultilevelResult:
    wholes = {name: estimation.summary(name) for name in estimation.steering()}
    table = Levels(
        cells,
        estimation.counts(),
        estimation.costs,
        {name: summary.means for name, summary in wholes.items()},
        {name: summary.variances for name, summary in wholes.items()},
    )
    statistics = {name: estimation.statistics(name) for name in estimation.probes[-1].shapes}
    failed = sorted(
        sample * len(cells) + level for level, samples in enumerate(estimation.failed) for sample in samples
    )
    return MultilevelResult(
        statistics, table, estimation.layout, estimation.settings, estimation.solves(), seed, failed
    )
