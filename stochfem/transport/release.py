"""Starting particles that lie right beside a well which they move away from.

The mesh does not resolve the flow there: of a small ring around the well, most particles would lie in a
sliver of its water. So they first move radially, to the rim of a zone that encloses the well's cells. They
take the time that the discrete flow needs between there and the well.
"""

from collections.abc import Callable

import numpy as np

from stochfem._types import Array
from stochfem.transport.wells import Zone


def release_radially(particles: Array, zone: Zone, trace_back: Callable[[Array], None]) -> None:
    """Set the radial start of those ``particles`` that are in the zone.

    ``trace_back`` follows particles against the direction of tracking until they leave. A radial start is
    taken only if the point on the rim, and the one opposite, both lead back to the well. Where they do not,
    the well is too weak for the flow in its zone to be radial.
    """
    axes = len(zone.centre)
    places = particles["place"][:, : zone.box.shape[1]]
    arms = places[:, :axes] - zone.centre
    radii = np.linalg.norm(arms / zone.radii, axis=1)
    in_box = ((places >= zone.box[0]) & (places <= zone.box[1])).all(axis=1)
    inside = np.flatnonzero(in_box & (radii < particles["radius"]))
    if not len(inside):
        return
    radii = radii[inside, None]
    outward = np.divide(
        arms[inside], radii, out=_bearings(particles[inside], axes) * zone.radii, where=radii > 0
    )
    probes = np.tile(particles[inside], (2, 1))
    probes["radius"] = radii.T
    probes["spreading"] = axes
    probes["transit"] = 0.0
    probes["reserve"] = np.inf
    probes["heading"] = 0.0
    probes["heading"][0, :, :axes] = zone.shift + outward
    probes["heading"][1, :, :axes] = zone.shift - outward * (1 + radii) / (1 - radii)
    released = probes[0].copy()
    trace_back(probes.reshape(-1))

    released["reserve"] = particles["reserve"][inside]
    released["transit"] = probes["exit_time"][0]
    is_radial = (probes["exit"] == zone.exit).all(axis=0)
    particles[inside[is_radial]] = released[is_radial]


def _bearings(particles: Array, axes: int) -> Array:
    """Evenly spread unit vectors, by which particles that start at the well itself fan out."""
    angles = 2 * np.pi * np.exp(-particles["reserve"])
    heights = (2.0 * particles["lot"] - 1) * (axes == 3)
    across = np.sqrt(1 - heights**2)
    return np.column_stack([across * np.cos(angles), across * np.sin(angles), heights])[:, :axes]
