"""One solution of a model: steady, in time, or of a user's forms."""

from collections.abc import Callable, Mapping

import numpy as np

from stochfem import _checks
from stochfem._types import Array
from stochfem.flow import Solution, transient
from stochfem.flow.solution import description_of
from stochfem.forms import LinearSolution
from stochfem.plot.figures import Panel
from stochfem.plot.hydrographs import field_hydrographs, hydrograph_panel
from stochfem.plot.scalars import scalar_panel
from stochfem.plot.sites import Sites, colour_scale
from stochfem.plot.spread import no_spread
from stochfem.plot.values import value_panels


def steady_panels(solution: Solution, name: str | None) -> list[Panel]:
    """The head and the flux."""
    description = description_of(solution)
    sites = Sites(solution.mesh, description.locations["head"] == "points", description.wells, sliced=True)
    parts = {
        "head": lambda: [_head_panel("head", sites, solution.head)],
        "flux": lambda: value_panels("flux", sites._replace(at_points=False), solution.flux),
    }
    return _chosen(parts, name) if name else parts["head"]() + parts["flux"]()


def transient_panels(solution: transient.TransientSolution, name: str | None) -> list[Panel]:
    """By default, hydrographs of the head, and its map when it is farthest from its first state."""
    description = transient.description_of(solution)
    sites = Sites(solution.mesh, description.locations["head"] == "points", description.wells, sliced=True)
    times = solution.times
    step = int(np.linalg.norm(solution.head - solution.head[0], axis=1).argmax())
    when = f"at time {times[step]:g}"
    outflows = np.transpose(list(solution.outflow.values()))
    wells = [f"well {number}" for number in range(solution.well_heads.shape[1])]
    parts = {
        "head": lambda: [
            field_hydrographs("head", sites, times, no_spread(solution.head)),
            _head_panel(f"head {when}", sites, solution.head[step]),
        ],
        "flux": lambda: value_panels(f"flux {when}", sites._replace(at_points=False), solution.flux[step]),
    }
    if outflows.size:
        parts["outflow"] = lambda: [
            hydrograph_panel("outflow", times, no_spread(outflows), list(solution.outflow))
        ]
    if wells:
        parts["well_heads"] = lambda: [
            hydrograph_panel("well_heads", times, no_spread(solution.well_heads), wells)
        ]
    return _chosen(parts, name or "head")


def linear_panels(solution: LinearSolution, name: str | None) -> list[Panel]:
    """The unknown at the mesh's points."""
    sites = Sites(solution.mesh, True, sliced=True)
    return _chosen({"u": lambda: value_panels("u", sites, solution.at_points)}, name or "u")


def _head_panel(title: str, sites: Sites, head: Array) -> Panel:
    return scalar_panel(title, sites, head, colour_scale(sites.away_from_wells(head), log=False))


def _chosen(parts: Mapping[str, Callable[[], list[Panel]]], name: str) -> list[Panel]:
    return parts[_checks.choice("name", name, parts)]()
