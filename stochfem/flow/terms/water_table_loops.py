"""The compiled forms of the water table's formulae, for eight samples at once.

Each loop begins with the cells' unknowns, their bottoms, their thicknesses and the least thickness.
A single row of thicknesses serves all cells.
"""

from stochfem._compile import compiled
from stochfem._types import Array
from stochfem.solvers.blocks import LANES
from stochfem.solvers.lanes import columns, lanes_of, maximum, minimum, prefetch, splat, sqrt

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
    """``WaterTable.add_water``. ``room`` holds two lanes for each unknown of a cell."""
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


@compiled
def directed_couplings(
    dofs: Array,
    bottoms: Array,
    mosts: Array,
    least: float,
    weights: Array,
    components: Array,
    edges: Array,
    x: Array,
    room: Array,
    out: Array,
) -> None:
    """The two ends of ``WaterTable.derivative``, one below the other in ``out``, which starts at zero."""
    cells, functions = dofs.shape
    count = weights.shape[2]
    half = len(out) // 2
    saturated = lanes_of(room)
    for group in range(x.shape[1] // LANES):
        heads = columns(x, group)
        bottom = columns(bottoms, group)
        most = columns(mosts, group)
        k = columns(components, group)
        directed = columns(out, group)
        for c in range(cells):
            for i in range(functions):
                prefetch(heads + dofs[min(c + _AHEAD, cells - 1), i])
                height = heads[dofs[c, i]] - bottom[c]
                saturated[i] = minimum(maximum(height, least), most[min(c, len(mosts) - 1)])
            pair = 0
            for i in range(functions):
                for j in range(i + 1, functions):
                    prefetch(directed + edges[min(c + _AHEAD, cells - 1), pair])
                    prefetch(directed + (edges[min(c + _AHEAD, cells - 1), pair] + half))
                    coupling = k[c * count] * weights[c, pair, 0]
                    for q in range(1, count):
                        coupling += k[c * count + q] * weights[c, pair, q]
                    own = half * (dofs[c, i] > dofs[c, j])
                    directed[edges[c, pair] + own] += coupling * saturated[i]
                    directed[edges[c, pair] + half - own] += coupling * saturated[j]
                    pair += 1


@compiled
def advance(
    least: float, overshoot: float, growth: float, bases: Array, scalars: Array, step: Array, x: Array
) -> None:
    """``WaterTable.advance``. The rows of ``scalars`` are the height, a mask, the reach and two results."""
    for group in range(x.shape[1] // LANES):
        heads = columns(x, group)
        base = columns(bases, group)
        change = columns(step, group)
        scalar = columns(scalars, group)
        most = scalar[0]
        size = splat(0.0)
        largest = splat(0.0)
        for i in range(len(step)):
            height = heads[i] - base[min(i, len(bases) - 1)]
            saturated = minimum(maximum(height, least), most)
            value = saturated * (height - 0.5 * saturated) + change[i]
            lowest = minimum(height + change[i] / saturated - overshoot * saturated, height)
            lowest = maximum(lowest, growth * minimum(height, 0.0) - scalar[2])
            saturated = minimum(maximum(sqrt(2 * maximum(value, 0.0)), least), most)
            heads[i] += (maximum(value / saturated + 0.5 * saturated, lowest) - height) * scalar[1]
            size = maximum(abs(change[i]), size)
            largest = maximum(abs(value), largest)
        scalar[3] = size
        scalar[4] = largest
