"""From the solved state of a block to what users ask for."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._types import Array
from stochfem.fem.linear_map import in_lanes
from stochfem.fem.stiffness import times
from stochfem.flow.discrete.forcing import by_part
from stochfem.flow.discrete.head_maps import HeadMap
from stochfem.flow.discrete.system import System
from stochfem.flow.solving.bore_checks import warn_of_cones
from stochfem.flow.solving.cones import Cones
from stochfem.flow.solving.equations import Equations, State
from stochfem.flow.solving.water_table import height_of, potential
from stochfem.solvers.blocks import as_block


class Fields(NamedTuple):
    """Solutions, a sample a row. Members that would be equal share their memory."""

    head: Array
    flux: Array
    outflow: Array
    well_heads: Array
    unknowns: Array
    """The head at every unknown of the space, in its own numbering."""
    discharge: Array
    """The flux times the saturated thickness, in the space's cells."""
    thickness: Array
    """Under a water table, the saturated thickness of the space's cells. Otherwise it is empty."""
    dry: Array
    """Under a water table, whether each of the user's cells is dry. Otherwise it is empty."""
    reactions: Array
    leaks: Array
    intakes: Array
    """The water that enters the aquifer at each intake of a well."""


def empty_fields(system: System, samples: int) -> Fields:
    """Room for the solutions of some samples."""
    conditions = system.conditions
    mesh = system.mesh
    is_unconfined = conditions.bottom is not None
    shapes = {
        "outflow": (len(conditions.names),),
        "well_heads": (len(conditions.wells),),
        "unknowns": (system.space.count,),
        "discharge": system.space.mesh.centroids.shape,
        "thickness": (is_unconfined * len(system.space.dofs),),
        "reactions": (system.pattern.count - system.pattern.free,),
        "leaks": (system.leak_heads.shape[0],),
        "intakes": (len(conditions.wells.cells),),
    }
    if conditions.element == "mixed":
        shapes["head"] = (len(mesh.cells),)
    if is_unconfined or conditions.thickness is not None or conditions.domain.is_split:
        shapes["flux"] = mesh.centroids.shape
    size = 8 * samples * sum(map(math.prod, shapes.values()))
    _checks.fits_in_memory(
        f"Keeping {samples:,} solutions", size, "Solve fewer at a time, or use monte_carlo."
    )
    arrays = {name: np.empty((samples, *shape)) for name, shape in shapes.items()}
    arrays.setdefault("head", arrays["unknowns"][:, : len(mesh.points)])
    arrays.setdefault("flux", arrays["discharge"])
    return Fields(dry=np.empty((samples, is_unconfined * len(mesh.cells)), bool), **arrays)


def write_fields(equations: Equations, state: State, out: Fields) -> None:
    """Fill rows of :func:`empty_fields`, one for each sample of the block."""
    system = equations.system
    write_unknowns(equations, state, out.unknowns)
    if system.heads.is_mixed:
        out.head[:] = read_heads(equations, state, system.heads.whole).T
    _write_flux(equations, state, out)
    corners = out.discharge[:, system.balance.corner_cells]
    out.outflow[:] = outflows(equations, state, corners).T
    out.reactions[:] = state.reactions.T
    out.leaks[:] = state.leaks.T
    if len(system.conditions.wells):
        out.well_heads[:] = well_heads(equations, state).T
        out.intakes[:] = intakes(equations, state).T


def _offsets(equations: Equations, x: Array) -> Array:
    """What is added to the unknowns of each part to give heads."""
    floating = equations.system.forcing.floating
    return equations.datum if floating is None else equations.datum - floating.means @ x


def _shown(equations: Equations, state: State) -> Array:
    """The unknowns for output. In dry cells they mean little, and none is shown below the lowest bottom."""
    return state.total if equations.table is None else np.maximum(state.x, equations.table.base)


def write_unknowns(equations: Equations, state: State, out: Array) -> None:
    pattern = equations.system.pattern
    x = _shown(equations, state)
    offsets = _offsets(equations, x)
    number = pattern.number[: out.shape[1]]
    if in_lanes(equations.samples):
        from stochfem.fem import loops

        offsets = as_block(np.broadcast_to(offsets, (len(offsets), equations.samples)))
        loops.gather_rows(as_block(x), number, offsets, pattern.part, out)
    else:
        out[:] = (x + by_part(offsets, pattern.part))[number].T


def _write_flux(equations: Equations, state: State, out: Fields) -> None:
    system = equations.system
    table = equations.table
    thickness = equations.forcing.thickness
    if table is None:
        system.stiffness.flux(equations.coefficient, state.x, out.discharge)
        for correction in state.corrections:
            more = np.empty_like(out.discharge)
            system.stiffness.flux(equations.coefficient, correction, more)
            out.discharge[:] += more
    else:
        table.discharge(state.x, out.discharge)
        thickness = table.cell_thickness(state.x)
        out.thickness[:] = thickness.T
        out.dry[:] = (system.heads.centres @ state.x <= system.heads.average @ table.bottom).T
    if system.conditions.domain.is_split:
        average = system.heads.average
        for axis in range(system.mesh.dim):
            mean = average @ out.discharge[:, :, axis].T
            out.flux[:, :, axis] = (mean if thickness is None else mean / (average @ thickness)).T
    elif thickness is not None:
        rows = thickness.T if table is None else out.thickness
        for axis in range(system.mesh.dim):
            np.divide(out.discharge[:, :, axis], rows, out=out.flux[:, :, axis])


def forces(equations: Equations, state: State, cells: Array) -> Array:
    """``(samples, cells, dim)``: what the coefficient multiplies to give the discharge in some cells."""
    stiffness = equations.system.stiffness
    if equations.table is not None:
        return -stiffness.mean_gradient(equations.table.potentials(state.x, cells), cells)
    dofs = stiffness.cell_dofs[cells]
    return -sum(stiffness.mean_gradient(x[dofs], cells) for x in (state.x, *state.corrections))  # type: ignore[return-value]


def outflows(equations: Equations, state: State, corners: Array | None = None) -> Array:
    """``(names, samples)``. ``corners`` is the discharge in the balance's corner cells, if it is at hand."""
    balance = equations.system.balance
    if corners is None:
        cells = balance.corner_cells
        corners = times(equations.coefficient[:, cells], forces(equations, state, cells))
    return balance.outflows(equations.forcing, state.reactions, state.leaks, corners, state.release is None)


def intakes(equations: Equations, state: State) -> Array:
    """The water that enters the aquifer at each intake."""
    wells = equations.system.wells
    result = wells.shares @ equations.forcing.rates
    if not wells.has_screens:
        return result
    drops = sum(wells.screen_drop @ x for x in (state.x, *state.corrections))
    return result + equations.screen_conductance() * drops


def read_heads(equations: Equations, state: State, heads: HeadMap) -> Array:
    """``(heads, samples)``."""
    x = _shown(equations, state)
    result = heads.unknowns @ x + by_part(_offsets(equations, x), heads.parts)
    if heads.rises is not None:
        result += heads.rises @ (cell_supply(equations, state) * cell_resistance(equations, state))
    return result


def cell_supply(equations: Equations, state: State) -> Array:
    """For the mixed element: the water that enters each of the fed simplices."""
    system = equations.system
    from_source, from_leaks, from_intakes = system.heads.supply_maps
    result = from_leaks @ state.leaks + from_intakes @ intakes(equations, state)
    if state.release is not None:
        result += system.heads.release_map @ state.release
    return result if from_source is None else result + from_source(equations.inputs)


def cell_resistance(equations: Equations, state: State) -> Array:
    """For the mixed element: the rise of each of the fed simplices per supply."""
    maps = equations.system.heads
    ks = equations.coefficient[:, maps.fed]
    if ks.ndim == 2:
        result = np.trace(maps.moments, axis1=1, axis2=2) / ks
    else:
        result = np.einsum("scab,cab->sc", np.linalg.inv(ks), maps.moments)
    table = equations.table
    return result.T if table is None else result.T / table.thicknesses(state.x, maps.fed).mean(axis=1)


def well_layer(equations: Equations) -> tuple[Array, Array]:
    """The elevation of the bottom at each well, and the aquifer's thickness there."""
    system = equations.system
    table = equations.table
    assert table is not None
    cells = system.conditions.wells.cells
    bottom = system.wells.weighted_sum @ table.bottom[cells] + by_part(
        equations.datum, system.heads.wells.parts
    )
    return bottom, table.most if len(table.most) == 1 else system.wells.weighted_sum @ table.most[cells]


def computed_heights(equations: Equations, state: State) -> Array:
    """Under a water table, the height of the cells' head above the bottom at each well."""
    return read_heads(equations, state, equations.system.heads.wells) - well_layer(equations)[0]


def cones(equations: Equations, state: State) -> Cones:
    """The cones of the wells, which must include one with a radius."""
    if equations.table is None:
        return Cones(equations, state)
    most = well_layer(equations)[1]
    heights = computed_heights(equations, state)
    return Cones(equations, state, np.clip(heights, equations.table.least, most), heights <= most)


def well_drops(equations: Equations, state: State) -> Array | float:
    """How far each bore's head, or its potential under a water table, lies above the computed one."""
    return cones(equations, state).drops if equations.system.wells.has_radii else 0.0


def well_heights(equations: Equations, state: State) -> Array:
    """Under a water table, the height of each well's head above the bottom."""
    assert equations.table is not None
    least = equations.table.least
    most = well_layer(equations)[1]
    computed = potential(computed_heights(equations, state), least, most)
    return height_of(computed + well_drops(equations, state), least, most)


def well_heads(equations: Equations, state: State) -> Array:
    """``(wells, samples)``: the head in each bore, or at the point of a well that has no radius."""
    _warn_of_cones(equations, state)
    if equations.table is not None:
        return well_layer(equations)[0] + well_heights(equations, state)
    return read_heads(equations, state, equations.system.heads.wells) + well_drops(equations, state)


def _warn_of_cones(equations: Equations, state: State) -> None:
    wells = equations.system.wells
    if not wells.has_radii or (equations.is_linear and not wells.has_screens):
        return
    transmissivity = wells.weighted_sum @ wells.radial_conductivity(equations.coefficient)
    if (table := equations.table) is None:
        warn_of_cones(equations, state, transmissivity, None)
        return
    most = well_layer(equations)[1]
    heights = computed_heights(equations, state)
    warn_of_cones(equations, state, transmissivity * np.clip(heights, table.least, most), heights - most)


def reported(system: System, fields: Fields) -> dict[str, Array]:
    """The quantities that drivers report, samples first."""
    conditions = system.conditions
    result = {"head": fields.head, "flux": fields.flux}
    result |= {f"outflow:{name}": fields.outflow[..., i] for i, name in enumerate(conditions.names)}
    if len(conditions.wells):
        result["well_heads"] = fields.well_heads
    if conditions.bottom is not None:
        result["saturated_thickness"] = on_user_cells(system, fields.thickness)
        result["dry"] = fields.dry.astype(float)
    return result


def on_user_cells(system: System, values: Array) -> Array:
    """Means over the user's cells, of values whose last axis runs over the space's."""
    if not system.conditions.domain.is_split:
        return values
    means = system.heads.average @ values.reshape(-1, values.shape[-1]).T
    return means.T.reshape(*values.shape[:-1], len(means))
