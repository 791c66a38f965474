"""Flows through the sides of a cell that conserve mass, for every element.

The mixed element has them already. Those of a Lagrange element jump from cell to cell, and are equilibrated:
the solution satisfies the equation tested with the hat function of each vertex, so the flows tested with it
can be balanced among the cells around that vertex alone. The hats sum to one, so a side's flow is the sum
over its vertices. Of all balanced flows, those nearest to the element's own in dissipated energy are taken.
"""

from stochfem._compile import inlined, subroutine
from stochfem._types import Array
from stochfem.flow.fluxes import FIXED_HEAD, NONE, Fluxes, NetworkNode, Patches, Vector


@inlined
def total(values: Array) -> float:
    """The sum of a short array."""
    result = 0.0
    for number in range(len(values)):
        result += values[number]
    return result


@inlined
def _clear(node: NetworkNode) -> None:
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
def _balance_network(nodes: Array, links: Array) -> None:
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


@inlined
def _supplied(sources: Array, starts: Array, site: int, water: Array, corner: int) -> float:
    supplied = 0.0
    for number in range(starts[site], starts[site + 1]):
        supplied += water[sources[number].row, corner]
    return supplied


@inlined
def _dot(values: Array, vector: Vector) -> float:
    """With ``values`` in as many dimensions as the mesh has."""
    product = values[0] * vector[0]
    if len(values) > 1:
        product += values[1] * vector[1]
    if len(values) > 2:
        product += values[2] * vector[2]
    return product


@inlined
def _scaled(values: Array, scale: float) -> Vector:
    y = values[1] if len(values) > 1 else 0.0
    z = values[2] if len(values) > 2 else 0.0
    return scale * values[0], scale * y, scale * z


@inlined
def _resistance(k: Array, volume: float, normal: Vector) -> float:
    """The energy that a unit flow through a side dissipates in a cell, up to a common factor."""
    if len(k) == 1:
        return volume / (k[0] * (normal[0] ** 2 + normal[1] ** 2 + normal[2] ** 2))
    dim = 2 if len(k) == 4 else 3
    conductance = 0.0
    for i in range(dim):
        conductance += normal[i] * _dot(k[i * dim : (i + 1) * dim], normal)
    return volume / conductance


@inlined
def _position(values: Array, value: int) -> int:
    """Where ``value`` is among a few distinct ``values``. A search that stops early would be mispredicted."""
    position = 0
    for number in range(1, len(values)):
        position += number * (values[number] == value)
    return position


@inlined
def _corner_flow(matrices: tuple[Array, ...], cell: int, corner: int) -> float:
    """The integral over a cell of the discharge times the gradient of a corner's hat."""
    weights, components, coefficient, pairs, hats, dofs, potentials = matrices
    flow = 0.0
    for pair in range(pairs.shape[1]):
        first = pairs[0, pair]
        second = pairs[1, pair]
        rise = hats[second, corner] - hats[first, corner]
        if rise != 0:
            drop = potentials[dofs[cell, first]] - potentials[dofs[cell, second]]
            for number in range(len(components)):
                flow += weights[cell, pair, number] * coefficient[cell, components[number]] * drop * rise
    return flow


@inlined
def _balance_patch(fluxes: Fluxes, vertex: int) -> None:
    """Fill ``patch_flows`` around a vertex."""
    patches = fluxes.patches
    cell_facets, kinds, starts, sources = fluxes.conditions
    discharge, transmissivity, water = fluxes.discharge, fluxes.transmissivity, fluxes.water
    first = patches.starts[vertex]
    members = patches.members[first : patches.starts[vertex + 1]]
    nodes = fluxes.nodes[: len(members)]
    for number in range(len(members)):
        node = nodes[number]
        cell = members[number]
        corner = patches.member_corners[first + number]
        _clear(node)
        for link in range(discharge.shape[1]):
            facet = cell_facets[cell, patches.corner_sides[corner, link]]
            place = _position(patches.facets[facet], vertex)
            is_first = patches.facet_cells[facet, 0] == cell
            other = patches.facet_cells[facet, 1 if is_first else 0]
            normals = patches.normals[facet]
            normal = _scaled(normals[place if len(normals) > 1 else 0], 1.0 if is_first else -1.0)
            ours = _dot(discharge[cell], normal)
            resistance = _resistance(transmissivity[cell], patches.volumes[cell], normal)
            entering = _supplied(sources, starts, len(cell_facets) + facet, water, place)
            node.supply += ours
            if kinds[facet] == FIXED_HEAD:
                node.flows[link] = ours
                node.conductances[link] = 1 / resistance
            elif other == NONE:
                node.flows[link] = -entering
            else:
                theirs = _dot(discharge[other], normal) - entering
                their_resistance = _resistance(transmissivity[other], patches.volumes[other], normal)
                node.conductances[link] = 1 / (resistance + their_resistance)
                node.flows[link] = (resistance * ours + their_resistance * theirs) * node.conductances[link]
                node.others[link] = _position(members, other)
        if len(fluxes.matrices[0]):  # In a simplex the mean discharge has told it already.
            node.supply = _corner_flow(fluxes.matrices, cell, corner)
        node.supply += _supplied(sources, starts, cell, water, corner)
    _balance_network(nodes, fluxes.links)
    for number in range(len(members)):
        found = fluxes.patch_flows[members[number], patches.member_corners[first + number]]
        for link in range(len(found)):
            found[link] = nodes[number].flows[link]


@inlined
def _side_outflow(patch_flows: Array, corner_sides: Array, side: int) -> float:
    outflow = 0.0
    for corner in range(corner_sides.shape[0]):
        for link in range(corner_sides.shape[1]):
            if corner_sides[corner, link] == side:
                outflow += patch_flows[corner, link]
    return outflow


@inlined
def _part_of_face(
    patches: Patches, discharge: Array, transmissivity: Array, facet: int, is_fixed: bool, normal: Vector
) -> tuple[float, float]:
    """A triangle's share of the flow through a hexahedron's face, and what the face's warp adds to it.

    Water that flows along a warped face enters by one triangle and leaves by the other, unless it is a wall.
    """
    normals = patches.normals[facet]
    area = total(normals[:, 0]), total(normals[:, 1]), total(normals[:, 2])
    along = area[0] * normal[0] + area[1] * normal[1] + area[2] * normal[2]
    share = along / (area[0] ** 2 + area[1] ** 2 + area[2] ** 2)
    if patches.facet_cells[facet, 1] == NONE and not is_fixed:
        return abs(share), 0.0
    warp = normal[0] - share * area[0], normal[1] - share * area[1], normal[2] - share * area[2]
    twist = resistances = 0.0
    for cell in patches.facet_cells[facet]:
        if cell != NONE:
            resistance = _resistance(transmissivity[cell], patches.volumes[cell], area)
            twist += resistance * _dot(discharge[cell], warp)
            resistances += resistance
    return abs(share), twist / resistances


@inlined
def _balance_pieces(fluxes: Fluxes, cell: int) -> None:
    """Carry the flows through the sides of a cell across the simplices that it is cut into."""
    patches = fluxes.patches
    cell_facets, kinds, starts, sources = fluxes.conditions
    discharge, transmissivity, water = fluxes.discharge, fluxes.transmissivity, fluxes.water
    dim = discharge.shape[1]
    first = patches.piece_starts[cell]
    pieces = fluxes.pieces[first : patches.piece_starts[cell + 1]]
    nodes = fluxes.nodes[: len(pieces)]
    volume = 0.0
    for number in range(len(pieces)):
        volume += pieces[number].volume
    for number in range(len(pieces)):
        node = nodes[number]
        piece = pieces[number]
        simplex = fluxes.cells[first + number]
        _clear(node)
        for place in range(starts[cell], starts[cell + 1]):
            if sources[place].piece == NONE:
                node.supply += total(water[sources[place].row]) * piece.volume / volume
            elif sources[place].piece == first + number:
                node.supply += total(water[sources[place].row])
        for side in range(dim + 1):
            normal = _scaled(simplex.slopes[side], -dim * piece.volume)
            parent_side = piece.parent_side[side]
            if parent_side == NONE:
                node.flows[side] = _dot(discharge[cell], normal)
                node.conductances[side] = 1 / _resistance(transmissivity[cell], volume, normal)
                node.others[side] = simplex.neighbour[side] - first
                continue
            node.flows[side] = _side_outflow(fluxes.patch_flows[cell], patches.corner_sides, parent_side)
            if patches.normals.shape[1] > 1:
                facet = cell_facets[cell, parent_side]
                is_fixed = kinds[facet] == FIXED_HEAD
                share, twist = _part_of_face(patches, discharge, transmissivity, facet, is_fixed, normal)
                node.flows[side] = share * node.flows[side] + twist
    if len(pieces) > 1:
        _balance_network(nodes, fluxes.links)
    for number in range(len(pieces)):
        for side in range(4):
            fluxes.outflows[first + number, side] = nodes[number].flows[side]


@subroutine
def find_outflows(fluxes: Fluxes, cell: int) -> None:
    """Fill ``outflows`` for the simplices of a solved cell, unless that has been done."""
    if fluxes.has_outflows[cell]:
        return
    fluxes.has_outflows[cell] = True
    if len(fluxes.patches.cells):
        for corner in range(fluxes.patches.cells.shape[1]):
            vertex = fluxes.patches.cells[cell, corner]
            if not fluxes.has_patch[vertex]:
                _balance_patch(fluxes, vertex)
                fluxes.has_patch[vertex] = True
        _balance_pieces(fluxes, cell)
        return
    _, _, starts, sources = fluxes.conditions
    dim = fluxes.discharge.shape[1]
    for side in range(4):
        normal = _scaled(fluxes.cells[cell].slopes[side], -dim * fluxes.pieces[cell].volume)
        supplied = _supplied(sources, starts, cell, fluxes.water, side) if side <= dim else 0.0
        fluxes.outflows[cell, side] = _dot(fluxes.discharge[cell], normal) + supplied
