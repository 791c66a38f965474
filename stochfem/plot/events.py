"""A rare event: how its estimate settled, and what the inputs look like in a failure."""

import numpy as np

from stochfem.plot.figures import BLUE, PALE, Axes, Panel, chart
from stochfem.plot.scalars import scalar_panel
from stochfem.plot.sites import Sites, colour_scale
from stochfem.uq.rare import RareEvent, convergence_of, failing_fields

_MOST_MAPS = 2


def event_panels(event: RareEvent) -> list[Panel]:
    """The estimate against the solves, and the mean of each scalar field over the failures."""
    meaning, history = convergence_of(event)
    solves, probability, error = history[np.isfinite(history).all(axis=1)].T

    def draw(axes: Axes) -> None:
        low = np.maximum(probability - 2 * error, 0)
        axes.fill_between(solves, low, probability + 2 * error, color=PALE, lw=0, label="2 standard errors")
        axes.plot(solves, probability, color=BLUE, marker=".", markersize=3, label="estimate")
        axes.set(xlabel="solves", ylim=(0, 2.5 * event.probability))

    panels = [chart(f"probability of {meaning}", draw)]
    for name, rows in failing_fields(event).items():
        if event.mesh is not None and rows.ndim == 2 and len(panels) <= _MOST_MAPS:
            label = f"ln {name}" if rows.min() > 0 else name
            mean = (np.log(rows) if rows.min() > 0 else rows).mean(axis=0)
            sites = Sites(event.mesh, False, sliced=True)
            panels.append(
                scalar_panel(
                    f"mean of {label} in {len(rows)} failures", sites, mean, colour_scale(mean, log=False)
                )
            )
    return panels
