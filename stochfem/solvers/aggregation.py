"""Grouping unknowns along their strong connections, for multigrid."""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from stochfem._types import Array

COARSEST = 600  # So few unknowns are factored sooner than coarsened.
DAMPING = 2 / 3  # Of the Jacobi step that smooths a prolongator: 4 / 3 over the spectral radius, which is 2.
LEAST_DIAGONAL = 1e-12  # As a share of the true one, so that a row with no strong entry divides by no zero.

_STRONG = 0.15  # The share of its row's largest entry that a strong one exceeds.
_ALWAYS_STRONG = 0.9  # The share above which it is strong in any case, so that each row keeps an entry.
_OUTWEIGHS = 1.05  # A margin over the most negative entry, which the slanting ones match but for round-off.


def aggregate_unknowns(couplings: sparse.csr_array) -> tuple[Array, Array]:
    """From a symmetric matrix of couplings: each unknown's aggregate or -1, and which entries are strong.

    A strong entry is near the largest in its row, and outweighs the most negative one. In thin hexahedra
    the slanting edges conduct well only to cancel negative level ones, and must not be followed.
    """
    size = couplings.shape[0]
    values = couplings.data
    columns = couplings.indices.astype(np.int32)
    rows = np.repeat(np.arange(size, dtype=np.int32), np.diff(couplings.indptr))
    largest, most_negative = np.zeros((2, size))
    np.maximum.at(largest, rows, values)
    np.maximum.at(most_negative, rows, -values)
    threshold = np.clip(_OUTWEIGHS * most_negative, _STRONG * largest, _ALWAYS_STRONG * largest)
    strong = values > threshold[rows]
    mutual = strong & (values > threshold[columns])
    graph = sparse.csr_matrix((np.ones(mutual.sum()), (rows[mutual], columns[mutual])), shape=(size, size))
    best = strong & (values == largest[rows])
    return _assign_leftovers(_neighbourhoods(graph), rows[best], columns[best]), strong


def _neighbourhoods(graph: sparse.csr_matrix) -> Array:
    """Standard aggregation: each node whose neighbours are all free forms an aggregate with them."""
    aggregate = np.full(graph.shape[0], -1, np.int32)
    try:
        from pyamg.aggregation import standard_aggregation
    except ImportError:
        return _neighbourhoods_by_loop(graph, aggregate)
    members = standard_aggregation(graph)[0].tocoo()
    aggregate[members.row[members.data > 0]] = members.col[members.data > 0]
    return aggregate


def _neighbourhoods_by_loop(graph: sparse.csr_matrix, aggregate: Array) -> Array:
    """The same without PyAMG. The nodes that are left over join their neighbours afterwards."""
    neighbours = graph.indices.data  # Python indexes a memory view several times faster than an array.
    assigned = aggregate.data
    count = 0
    for node, (start, end) in enumerate(pairwise(graph.indptr.tolist())):
        if assigned[node] < 0 and end > start and max(map(assigned.__getitem__, neighbours[start:end])) < 0:
            for member in (node, *neighbours[start:end]):
                assigned[member] = count
            count += 1
    return aggregate


def _assign_leftovers(aggregate: Array, nodes: Array, strongest: Array) -> Array:
    """Put each unknown without an aggregate into that of its strongest neighbour.

    Left alone it would pin every coarse function to zero there. Those that lead only to each other
    form a new aggregate.
    """
    own = np.arange(len(aggregate))
    leader = own.copy()
    leader[nodes] = strongest
    links = np.ones(len(own)), (own, np.where(aggregate < 0, leader, own))
    count, component = csgraph.connected_components(
        sparse.csr_matrix(links, shape=(len(own),) * 2), directed=False
    )
    assigned = np.full(count, -1, np.int32)
    np.maximum.at(assigned, component, aggregate)
    is_new = (assigned < 0) & (np.bincount(component) > 1)
    assigned[is_new] = aggregate.max() + 1 + np.arange(is_new.sum())
    return assigned[component]


def membership(aggregate: Array) -> sparse.csr_array:
    """The ``(unknowns, aggregates)`` matrix of who belongs where."""
    grouped = np.flatnonzero(aggregate >= 0).astype(np.int32)
    shape = len(aggregate), aggregate.max() + 1
    return sparse.csr_array((np.ones(len(grouped), bool), (grouped, aggregate[grouped])), shape=shape)
