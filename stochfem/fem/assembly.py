"""Finite-element maps applied to eight samples at once.

Coefficients and outputs hold a sample a row, as users see them; they are transposed on the way.
A coefficient row is ``(cells,)`` or a flattened ``(cells, dim, dim)``.
"""

import numpy as np

from stochfem._compile import compiled
from stochfem._types import Array
from stochfem.solvers.blocks import LANES
from stochfem.solvers.lanes import across, columns, lanes_of, prefetch, splat

_AHEAD = 8  # Cells come in the user's order, so their unknowns are scattered and must be asked for early.


@compiled
def assemble(
    ks: Array, entries: Array, scale: float, weights: Array, edges: Array, local: Array, out: Array
) -> None:
    """``out[edges[c, p]] = scale * sum over c and q of weights[c, p, q] * k[c, entries[q]]``.

    ``local`` is room for one cell's coefficient.
    """
    cells, pairs, components = weights.shape
    width, own = ks.shape[1] // cells, lanes_of(local)
    for group in range(len(ks) // LANES):
        k, conductances = across(ks, group), columns(out, group)
        for e in range(len(out)):
            conductances[e] = 0.0
        for c in range(cells):
            for q in range(components):
                own[q] = k[c * width + entries[q]] * scale
            for p in range(pairs):
                prefetch(conductances + edges[min(c + _AHEAD, cells - 1), p])
                total = conductances[edges[c, p]]
                for q in range(components):
                    total += own[q] * weights[c, p, q]
                conductances[edges[c, p]] = total


@compiled
def cell_flux(
    ks: Array, scale: float, gradients: Array, dofs: Array, x: Array, local: Array, out: Array
) -> None:
    """``out[c] = -scale * k[c] @ gradients[c] @ x[dofs[c]]``, from differences of ``x``."""
    cells, dim, functions = gradients.shape
    force = lanes_of(local)
    for group in range(len(ks) // LANES):
        k, heads, flux = across(ks, group), columns(x, group), across(out, group)
        for c in range(cells):
            for i in range(functions):
                prefetch(heads + dofs[min(c + _AHEAD, cells - 1), i])
            base = heads[dofs[c, 0]]
            for a in range(dim):
                total = splat(0.0)
                for i in range(1, functions):
                    total += (base - heads[dofs[c, i]]) * gradients[c, a, i]
                force[a] = total * scale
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
            xx, xy, yx, yy = tensors[i, 0], tensors[i, 1], tensors[i, 2], tensors[i, 3]
            allowed = asymmetry * (xx + yy)
            good &= (abs(xy - yx) <= allowed) & (allowed < np.inf) & (xx > 0) & (yy - xy / xx * xy > 0)
        return good
    for i in range(len(tensors)):
        xx, xy, xz, yx, yy, yz, zx, zy, zz = tensors[i]
        allowed = asymmetry * (xx + yy + zz)
        good &= (abs(xy - yx) <= allowed) & (abs(xz - zx) <= allowed) & (abs(yz - zy) <= allowed)
        yy, yz, zz = yy - xy / xx * xy, yz - xy / xx * xz, zz - xz / xx * xz
        good &= (allowed < np.inf) & (xx > 0) & (yy > 0) & (zz - yz / yy * yz > 0)
    return good


@compiled
def gather_rows(x: Array, index: Array, offset: Array, out: Array) -> None:
    """``out = x[index].T + offset``."""
    for group in range(len(out) // LANES):
        source, target = columns(x, group), across(out, group)
        for i in range(len(index)):
            target[i] = source[index[i]] + offset[i]
