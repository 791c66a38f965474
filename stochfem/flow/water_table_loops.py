"""The compiled forms of the water table's formulae, for eight samples at once.

Each loop begins with the cells' unknowns, their bottoms, their thicknesses and the least thickness.
A single row of thicknesses serves all cells.
"""

from stochfem._compile import compiled
from stochfem._types import Array
from stochfem.solvers.blocks import LANES
from stochfem.solvers.lanes import columns, lanes_of, maximum, minimum, prefetch, splat

_AHEAD = 8  # Cells come in the user's order, so their unknowns are scattered and must be asked for early.


@compiled
def subtract_divergence(
    dofs: Array,
    bottoms: Array,
    mosts: Array,
    least: float,
    weights: Array,
    components: Array,
    x: Array,
    room: Array,
    out: Array,
) -> None:
    """``WaterTable.subtract_divergence``. ``room`` holds two lanes for each unknown of a cell."""
    cells, functions = dofs.shape
    count = weights.shape[2]
    potential = lanes_of(room)
    gain = potential + functions
    for group in range(x.shape[1] // LANES):
        heads = columns(x, group)
        bottom = columns(bottoms, group)
        most = columns(mosts, group)
        k = columns(components, group)
        net = columns(out, group)
        for c in range(cells):
            for i in range(functions):
                prefetch(heads + dofs[min(c + _AHEAD, cells - 1), i])
                prefetch(net + dofs[min(c + _AHEAD, cells - 1), i])
                height = heads[dofs[c, i]] - bottom[c]
                saturated = minimum(maximum(height, least), most[min(c, len(mosts) - 1)])
                potential[i] = saturated * (height - 0.5 * saturated)
                gain[i] = 0.0
            pair = 0
            for i in range(functions):
                for j in range(i + 1, functions):
                    coupling = k[c * count] * weights[c, pair, 0]
                    for q in range(1, count):
                        coupling += k[c * count + q] * weights[c, pair, q]
                    flow = coupling * (potential[i] - potential[j])
                    gain[i] -= flow
                    gain[j] += flow
                    pair += 1
                net[dofs[c, i]] += gain[i]


@compiled
def mean_thickness(
    dofs: Array, bottoms: Array, mosts: Array, least: float, x: Array, weights: Array, out: Array
) -> None:
    """``WaterTable.cell_thickness``."""
    cells, functions = dofs.shape
    for group in range(x.shape[1] // LANES):
        heads = columns(x, group)
        weight = columns(weights, group)
        bottom = columns(bottoms, group)
        most = columns(mosts, group)
        mean = columns(out, group)
        for c in range(cells):
            total = splat(0.0)
            for i in range(functions):
                saturated = minimum(
                    maximum(heads[dofs[c, i]] - bottom[c], least), most[min(c, len(mosts) - 1)]
                )
                total += saturated * weight[dofs[c, i]]
            mean[c] = total * (1 / functions)


@compiled
def potentials(dofs: Array, bottoms: Array, mosts: Array, least: float, x: Array, out: Array) -> None:
    """``WaterTable.potentials``, with the first two axes as one."""
    cells, functions = dofs.shape
    for group in range(x.shape[1] // LANES):
        heads = columns(x, group)
        bottom = columns(bottoms, group)
        most = columns(mosts, group)
        potential = columns(out, group)
        for c in range(cells):
            for i in range(functions):
                height = heads[dofs[c, i]] - bottom[c]
                saturated = minimum(maximum(height, least), most[min(c, len(mosts) - 1)])
                potential[c * functions + i] = saturated * (height - 0.5 * saturated)
