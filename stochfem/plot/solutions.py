"""One solution of a model."""

from stochfem import _checks
from stochfem.flow import Solution
from stochfem.flow.solution import description_of
from stochfem.plot.figures import Panel
from stochfem.plot.scalars import scalar_panel
from stochfem.plot.sites import Sites, colour_scale
from stochfem.plot.values import value_panels


def solution_panels(solution: Solution, name: str | None) -> list[Panel]:
    """The head and the flux."""
    description = description_of(solution)
    sites = Sites(solution.mesh, description.locations["head"] == "points", description.wells, sliced=True)
    scale = colour_scale(sites.away_from_wells(solution.head), log=False)
    panels = {
        "head": scalar_panel("head", sites, solution.head, scale),
        "flux": value_panels("flux", sites._replace(at_points=False), solution.flux)[0],
    }
    return list(panels.values()) if name is None else [panels[_checks.choice("name", name, panels)]]
