"""The elimination tree, and the fronts that its columns are merged into.

In every tree here a parent follows its children, and a root has the parent -1. The compiled loops are
handed their arrays, since code that allocates takes twice as long to compile.
"""

import numpy as np
from scipy import sparse

from stochfem._compile import inlined, without_allocation
from stochfem._types import Array

# What a front costs beside its arithmetic, in cycles. The time changes little with any of them.
_CYCLES_PER_ENTRY = 20.0  # Writing an entry of the factor to memory, and reading it back.
_CYCLES_PER_UPDATE = 2.0  # Passing an entry of the Schur complement to the parent.
_CYCLES_PER_FRONT = 250.0  # Starting its loops.


def elimination_tree(lower: sparse.csr_array) -> tuple[Array, Array]:
    """Each column's parent, and its count of entries below the factor's diagonal."""
    parent = np.full(lower.shape[0], -1)
    below = np.zeros_like(parent)
    _climb(lower.indptr.astype(np.int64), lower.indices.astype(np.int64), parent.copy(), parent, below)
    return parent, below


@without_allocation
def _climb(starts: Array, columns: Array, seen: Array, parent: Array, below: Array) -> None:
    """Row ``i`` of the factor is the union of the tree paths from the matrix's entries in that row."""
    for i in range(len(parent)):
        seen[i] = i
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            while seen[j] != i:
                seen[j] = i
                below[j] += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]


def children(parent: Array) -> tuple[Array, Array]:
    """Each node's last child, and the sibling before it, or -1."""
    child = np.full(len(parent) + 1, -1)  # Roots share the spare last slot.
    np.maximum.at(child, parent, np.arange(len(parent)))
    families = np.argsort(parent, kind="stable")
    sibling = np.full(len(parent), -1)
    sibling[families[1:]] = np.where(np.diff(parent[families]) == 0, families[:-1], -1)
    return child[:-1], sibling


def postorder(parent: Array) -> Array:
    """An order that keeps each subtree together."""
    size = len(parent)
    order = np.empty_like(parent)
    _place_subtrees(parent, np.full(size + 1, 1), np.full(size + 1, size - 1), order)
    return order


@without_allocation
def _place_subtrees(parent: Array, weight: Array, free: Array, order: Array) -> None:
    for j in range(len(parent)):
        weight[parent[j]] += weight[j]  # Roots share the spare last slot.
    for j in range(len(parent) - 1, -1, -1):
        place = free[parent[j]]
        order[place] = j
        free[j] = place - 1
        free[parent[j]] -= weight[j]


def amalgamate(parent: Array, below: Array) -> Array:
    """The last column of each column's front. A front joins its parent if that is cheaper, zeros and all."""
    top = np.arange(len(parent))
    _merge(*children(parent), below, np.ones_like(top), top)
    return top


@inlined
def _cycles(width: int, height: int) -> float:
    arithmetic = width * (height * height + width * height + width * width / 3) / 2
    memory = _CYCLES_PER_ENTRY * width * (width + height) + _CYCLES_PER_UPDATE * height * height
    return arithmetic + memory + _CYCLES_PER_FRONT


@without_allocation
def _merge(child: Array, sibling: Array, below: Array, width: Array, top: Array) -> None:
    for j in range(len(top)):
        c = child[j]
        while c >= 0:
            apart = _cycles(width[c], below[c]) + _cycles(width[j], below[j])
            if _cycles(width[c] + width[j], below[j]) <= apart:
                width[j] += width[c]
                top[c] = j
            c = sibling[c]
    for j in range(len(top) - 1, -1, -1):
        top[j] = top[top[j]]


def front_rows(rows: Array, fronts: Array, front_of: Array, parent: Array, row_start: Array) -> Array:
    """The rows of every front, from the matrix entries sorted by row and the fronts that own them."""
    result = np.empty(row_start[-1], np.int64)
    _pass_rows_up(rows, fronts, front_of, parent, row_start.copy(), np.full(len(parent), -1), result)
    return result


@without_allocation
def _pass_rows_up(
    rows: Array, fronts: Array, front_of: Array, parent: Array, free: Array, seen: Array, out: Array
) -> None:
    for entry in range(len(rows)):
        row = rows[entry]
        front = fronts[entry]
        while front != front_of[row] and seen[front] != row:
            seen[front] = row
            out[free[front]] = row
            free[front] += 1
            front = parent[front]


def stack_updates(parent: Array, sizes: Array) -> tuple[Array, int]:
    """Offsets of the Schur complements, and the memory that they take.

    Fronts at odd and even depths use two stacks, so that a front writes beside its children's
    updates and nothing is ever moved.
    """
    odd = parent >= 0
    ancestor = parent
    while (rising := ancestor >= 0).any():  # Each pass doubles the path whose parity is known.
        odd = odd ^ (rising & odd[ancestor])
        ancestor = np.where(rising, ancestor[ancestor], -1)
    consumed = np.zeros(len(parent) + 1, np.int64)
    np.add.at(consumed, parent, sizes)
    offsets = np.zeros_like(sizes)
    total = 0
    for side in (~odd, odd):
        top = np.cumsum(np.where(side, sizes, -consumed[:-1]))
        offsets[side] = total + (top - sizes)[side]
        total += int(top.max(initial=0))
    return offsets, total
