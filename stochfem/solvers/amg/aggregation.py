"""Grouping unknowns along their strong connections, for multigrid."""

import numpy as np
from pyamg.aggregation import standard_aggregation
from scipy import sparse
from scipy.sparse import csgraph

from stochfem._types import Array

_STRONG = 0.15


def aggregate_unknowns(conductances: sparse.csr_array) -> tuple[Array, Array]:
    """From a symmetric matrix of conductances: each unknown's aggregate or -1, and which entries are strong.

    A strong entry is near the largest in its row, and outweighs the most negative one. In thin hexahedra
    the slanting edges conduct well only to cancel negative level ones, and must not be followed.
    """
    size, values, columns = conductances.shape[0], conductances.data, conductances.indices.astype(np.int32)
    rows = np.repeat(np.arange(size, dtype=np.int32), np.diff(conductances.indptr))
    largest, most_negative = np.zeros((2, size))
    np.maximum.at(largest, rows, values)
    np.maximum.at(most_negative, rows, -values)
    threshold = np.clip(1.05 * most_negative, _STRONG * largest, 0.9 * largest)
    strong = values > threshold[rows]
    mutual = strong & (values > threshold[columns])
    graph = sparse.csr_matrix((np.ones(mutual.sum()), (rows[mutual], columns[mutual])), shape=(size, size))
    members = standard_aggregation(graph)[0].tocoo()
    aggregate = np.full(size, -1, np.int32)
    aggregate[members.row[members.data > 0]] = members.col[members.data > 0]
    best = strong & (values == largest[rows])
    return _adopt_strays(aggregate, rows[best], columns[best]), strong


def _adopt_strays(aggregate: Array, nodes: Array, strongest: Array) -> Array:
    """Put each unknown without an aggregate into that of its strongest neighbour.

    Left alone it would pin every coarse function to zero there. Strays that lead only to each other
    found a new aggregate.
    """
    own, leader = np.arange(len(aggregate)), np.arange(len(aggregate))
    leader[nodes] = strongest
    links = np.ones(len(own)), (own, np.where(aggregate < 0, leader, own))
    count, family = csgraph.connected_components(
        sparse.csr_matrix(links, shape=(len(own),) * 2), directed=False
    )
    home = np.full(count, -1, np.int32)
    np.maximum.at(home, family, aggregate)
    founded = (home < 0) & (np.bincount(family) > 1)
    home[founded] = aggregate.max() + 1 + np.arange(founded.sum())
    return home[family]


def membership(aggregate: Array) -> sparse.csr_array:
    """The ``(unknowns, aggregates)`` matrix of who belongs where."""
    grouped = np.flatnonzero(aggregate >= 0).astype(np.int32)
    shape = len(aggregate), aggregate.max() + 1
    return sparse.csr_array((np.ones(len(grouped), bool), (grouped, aggregate[grouped])), shape=shape)
