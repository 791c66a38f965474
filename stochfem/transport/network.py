"""Balancing the flows in a small network of cells, at the least cost in energy."""

from stochfem._compile import inlined, subroutine
from stochfem._types import Array
from stochfem.transport.records import NONE, Node


@inlined
def total(values: Array) -> float:
    """The sum of a short array."""
    result = 0.0
    for number in range(len(values)):
        result += values[number]
    return result


@inlined
def clear(node: Node) -> None:
    """Remove the supply and all links."""
    node.supply = 0.0
    for link in range(4):
        node.flows[link] = 0.0
        node.conductances[link] = 0.0
        node.others[link] = NONE


@inlined
def _eliminate(nodes: Array, links: Array) -> None:
    """Turn each node's excess water, in ``potential``, into the potential that drives it away.

    No pivot is a difference, so a contrast in conductance costs no digits.
    """
    count = len(nodes)
    for i in range(count):
        links[i, i] = nodes[i].ground + total(links[i, i + 1 : count])
        for j in range(i + 1, count):
            if links[i, j] > 0:
                share = links[i, j] / links[i, i]
                nodes[j].ground += share * nodes[i].ground
                nodes[j].potential += share * nodes[i].potential
                for k in range(j + 1, count):
                    links[j, k] += share * links[i, k]
    for i in range(count - 1, -1, -1):
        excess = nodes[i].potential
        for j in range(i + 1, count):
            excess += links[i, j] * nodes[j].potential
        nodes[i].potential = excess / links[i, i] if links[i, i] > 0 else 0.0


@subroutine
def balance(nodes: Array, links: Array) -> None:
    """Change the flows by the least energy with which each node's outflow equals its supply."""
    excess = ground = conductance = 0.0
    for i in range(len(nodes)):
        node = nodes[i]
        node.potential = node.supply - total(node.flows)
        node.ground = 0.0
        for j in range(len(nodes)):
            links[i, j] = 0.0
        for link in range(4):
            if node.others[link] == NONE:
                node.ground += node.conductances[link]
            else:
                links[i, node.others[link]] += node.conductances[link]
        excess += node.potential
        ground += node.ground
        conductance += total(node.conductances)
    if ground == 0 and conductance > 0:  # What is over is the solver's error. It harms strong flows least.
        for i in range(len(nodes)):
            nodes[i].potential -= excess * (total(nodes[i].conductances) / conductance)
    _eliminate(nodes, links)
    for i in range(len(nodes)):
        node = nodes[i]
        for link in range(4):
            beyond = 0.0 if node.others[link] == NONE else nodes[node.others[link]].potential
            node.flows[link] += node.conductances[link] * (node.potential - beyond)
