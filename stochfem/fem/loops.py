"""The compiled forms of the finite-element maps, for eight samples at once.

Coefficients and outputs hold a sample a row, as users see them; they are transposed on the way.
Work arrays hold a sample a column. ``room`` is scratch space for one cell.
"""

import numpy as np

from stochfem._compile import compiled
from stochfem._types import Array
from stochfem.solvers.blocks import LANES
from stochfem.solvers.lanes import across, columns, lanes_of, prefetch, splat

_AHEAD = 8  # Cells come in the user's order, so their unknowns are scattered and must be asked for early.


@compiled
def add_image(
    weights: Array,
    targets: Array,
    cells: Array,
    components: Array,
    width: int,
    values: Array,
    room: Array,
    out: Array,
) -> None:
    """``LinearMap.add``, where each cell has ``width`` values."""
    items, entries, count = weights.shape
    own = lanes_of(room)
    for group in range(len(values) // LANES):
        source = across(values, group)
        target = columns(out, group)
        for i in range(items):
            for q in range(count):
                own[q] = source[cells[i] * width + components[q]]
            for e in range(entries):
                prefetch(target + targets[min(i + _AHEAD, items - 1), e])
                total = target[targets[i, e]]
                for q in range(count):
                    total += own[q] * weights[i, e, q]
                target[targets[i, e]] = total


@compiled
def add_transposed(
    weights: Array,
    targets: Array,
    cells: Array,
    components: Array,
    width: int,
    rows: Array,
    room: Array,
    out: Array,
) -> None:
    """``LinearMap.add_transposed``, where each cell has ``width`` values."""
    items, entries, count = weights.shape
    own = lanes_of(room)
    for group in range(len(out) // LANES):
        source = columns(rows, group)
        target = across(out, group)
        for i in range(items):
            for q in range(count):
                own[q] = target[cells[i] * width + components[q]]
            for e in range(entries):
                prefetch(source + targets[min(i + _AHEAD, items - 1), e])
                entry = source[targets[i, e]]
                for q in range(count):
                    own[q] += entry * weights[i, e, q]
            for q in range(count):
                target[cells[i] * width + components[q]] = own[q]


@compiled
def subtract_divergence(low: Array, high: Array, at_low: Array, at_high: Array, x: Array, out: Array) -> None:
    """Take ``x[low] - x[high]`` from ``low`` and give it to ``high``, each times the coupling at that end."""
    for group in range(x.shape[1] // LANES):
        leaving = columns(at_low, group)
        arriving = columns(at_high, group)
        value = columns(x, group)
        net = columns(out, group)
        for e in range(len(low)):
            drop = value[low[e]] - value[high[e]]
            net[low[e]] -= leaving[e] * drop
            net[high[e]] += arriving[e] * drop


@compiled
def edge_products(low: Array, high: Array, x: Array, y: Array, out: Array) -> None:
    """``out = (x[low] - x[high]) * (y[low] - y[high])``."""
    for group in range(x.shape[1] // LANES):
        first = columns(x, group)
        second = columns(y, group)
        product = columns(out, group)
        for e in range(len(low)):
            product[e] = (first[low[e]] - first[high[e]]) * (second[low[e]] - second[high[e]])


@compiled
def cell_flux(ks: Array, gradients: Array, dofs: Array, x: Array, room: Array, out: Array) -> None:
    """``out[c] = -k[c] @ gradients[c] @ x[dofs[c]]``, from differences of ``x``."""
    cells, dim, functions = gradients.shape
    force = lanes_of(room)
    for group in range(len(ks) // LANES):
        k = across(ks, group)
        heads = columns(x, group)
        flux = across(out, group)
        for c in range(cells):
            for i in range(functions):
                prefetch(heads + dofs[min(c + _AHEAD, cells - 1), i])
            base = heads[dofs[c, 0]]
            for a in range(dim):
                total = splat(0.0)
                for i in range(1, functions):
                    total += (base - heads[dofs[c, i]]) * gradients[c, a, i]
                force[a] = total
            if ks.shape[1] == cells:
                own = k[c]
                for a in range(dim):
                    flux[c * dim + a] = own * force[a]
                continue
            for a in range(dim):
                total = splat(0.0)
                for b in range(dim):
                    total += k[(c * dim + a) * dim + b] * force[b]
                flux[c * dim + a] = total


@compiled
def surely_definite(tensors: Array, asymmetry: float) -> bool:
    """Whether rows of 2 x 2 or 3 x 3 tensors are all finite, nearly symmetric and positive definite."""
    good = True
    if tensors.shape[1] == 4:
        for i in range(len(tensors)):
            xx = tensors[i, 0]
            xy = tensors[i, 1]
            yy = tensors[i, 3]
            allowed = asymmetry * (xx + yy)
            good &= (abs(xy - tensors[i, 2]) <= allowed) & (allowed < np.inf)
            good &= (xx > 0) & (yy - xy / xx * xy > 0)
        return good
    for i in range(len(tensors)):
        xx, xy, xz, yx, yy, yz, zx, zy, zz = tensors[i]
        allowed = asymmetry * (xx + yy + zz)
        good &= (abs(xy - yx) <= allowed) & (abs(xz - zx) <= allowed) & (abs(yz - zy) <= allowed)
        yy -= xy / xx * xy
        yz -= xy / xx * xz
        zz -= xz / xx * xz
        good &= (allowed < np.inf) & (xx > 0) & (yy > 0) & (zz - yz / yy * yz > 0)
    return good


@compiled
def gather_rows(x: Array, index: Array, offsets: Array, part: Array, out: Array) -> None:
    """``out = (x + offsets[part])[index].T``."""
    for group in range(len(out) // LANES):
        source = columns(x, group)
        offset = columns(offsets, group)
        target = across(out, group)
        for i in range(len(index)):
            target[i] = source[index[i]] + offset[part[index[i]]]
