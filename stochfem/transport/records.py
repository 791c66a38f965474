"""The records that the compiled loops work on.

Every simplex is padded with zeros to four vertices in three dimensions, so one compiled version serves
all meshes and its loops have fixed lengths. Side ``j`` is the facet opposite vertex ``j``.
"""

import numpy as np

NONE = -1

CELL = np.dtype(
    [
        ("corners", "f8", (4, 3)),
        ("slopes", "f8", (4, 3)),  # The gradient of each barycentric weight.
        ("neighbour", "i4", 4),
        ("opening", "i4", 4),  # The number of the boundary with a condition on each side.
        ("order", "i1", (4, 4)),  # [j, i]: which of our vertices is vertex i of neighbour j.
    ],
    align=True,
)
"""What depends on the mesh and its conditions alone."""

FLOW = np.dtype(
    [
        ("rates", "f8", 4),  # The pore velocity is the sum of rates[j] * (x - corners[j]).
        ("porosity", "f8"),
        ("exit", "i4", 4),  # The number of the boundary through which a particle leaves on each side.
        ("sink", "i4"),
    ],
    align=True,
)
"""What a cell has in one call of ``track``."""

SINK = np.dtype(
    [
        ("limits", "f8", 4),  # A particle is captured where no barycentric weight is below these.
        ("point", "f8", 3),
        ("slowness", "f8", 2),  # Time to the well over distance^dim, from lower and from higher x.
        ("exit", "i4"),
        ("dim", "i4"),
    ],
    align=True,
)
"""A pumping well, as seen from one cell."""

PARTICLE = np.dtype(
    [
        ("weights", "f8", 4),  # Barycentric, in its cell.
        ("place", "f8", 3),
        ("exit_time", "f8"),
        ("approach", "f8", 3),  # The velocity with which a captured particle nears its well.
        ("cell", "i4"),
        ("exit", "i4"),
        ("circling", "?"),  # Whether a step was cut short on a closed loop.
    ],
    align=True,
)
