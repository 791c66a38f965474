"""Flows through the sides of a cell that conserve mass, for every element.

The mixed element has them already. Those of a Lagrange element jump from cell to cell, and are equilibrated:
the solution satisfies the equation tested with the hat function of each vertex, so the flows tested with it
can be balanced among the cells around that vertex alone. The hats sum to one, so a side's flow is the sum
over its vertices. Of all balanced flows, those nearest to the element's own in dissipated energy are taken.
"""

from stochfem._compile import inlined, subroutine
from stochfem._types import Array
from stochfem.transport.network import balance, clear, total
from stochfem.transport.pore_velocity import Matrices, Patches, PoreVelocity
from stochfem.transport.records import FIXED_HEAD, NONE, Vector


@inlined
def _supplied(supplies: Array, starts: Array, site: int, water: Array, corner: int) -> float:
    supplied = 0.0
    for number in range(starts[site], starts[site + 1]):
        supplied += water[supplies[number].row, corner]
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
    position = 0
    while values[position] != value:
        position += 1
    return position


@inlined
def _corner_flow(matrices: Matrices, cell: int, corner: int) -> float:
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
def _balance_patch(velocity: PoreVelocity, vertex: int) -> None:
    """Fill ``patch_flows`` around a vertex."""
    patches = velocity.patches
    cell_facets, kinds, starts, supplies = velocity.conditions
    discharge, transmissivity, _, _, water, _ = velocity.sample
    first = patches.starts[vertex]
    members = patches.members[first : patches.starts[vertex + 1]]
    nodes = velocity.work.nodes[: len(members)]
    for number in range(len(members)):
        node = nodes[number]
        cell = members[number]
        corner = patches.member_corners[first + number]
        clear(node)
        for link in range(discharge.shape[1]):
            facet = cell_facets[cell, patches.corner_sides[corner, link]]
            place = _position(patches.facets[facet], vertex)
            is_first = patches.facet_cells[facet, 0] == cell
            other = patches.facet_cells[facet, 1 if is_first else 0]
            normals = patches.normals[facet]
            normal = _scaled(normals[place if len(normals) > 1 else 0], 1.0 if is_first else -1.0)
            ours = _dot(discharge[cell], normal)
            resistance = _resistance(transmissivity[cell], patches.volumes[cell], normal)
            entering = _supplied(supplies, starts, len(cell_facets) + facet, water, place)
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
        if len(velocity.matrices.dofs):  # In a simplex the mean discharge has told it already.
            node.supply = _corner_flow(velocity.matrices, cell, corner)
        node.supply += _supplied(supplies, starts, cell, water, corner)
    balance(nodes, velocity.work.links)
    for number in range(len(members)):
        found = velocity.work.patch_flows[members[number], patches.member_corners[first + number]]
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
def _balance_pieces(velocity: PoreVelocity, cell: int) -> None:
    """Carry the flows through the sides of a cell across the simplices that it is cut into."""
    patches = velocity.patches
    cell_facets, kinds, starts, supplies = velocity.conditions
    discharge, transmissivity, _, _, water, sign = velocity.sample
    dim = discharge.shape[1]
    first = patches.piece_starts[cell]
    pieces = velocity.pieces[first : patches.piece_starts[cell + 1]]
    nodes = velocity.work.nodes[: len(pieces)]
    volume = 0.0
    for number in range(len(pieces)):
        volume += pieces[number].volume
    for number in range(len(pieces)):
        node = nodes[number]
        piece = pieces[number]
        simplex = velocity.cells[first + number]
        clear(node)
        for place in range(starts[cell], starts[cell + 1]):
            if supplies[place].piece == NONE:
                node.supply += total(water[supplies[place].row]) * piece.volume / volume
            elif supplies[place].piece == first + number:
                node.supply += total(water[supplies[place].row])
        for side in range(dim + 1):
            normal = _scaled(simplex.slopes[side], -dim * piece.volume)
            parent_side = piece.parent_side[side]
            if parent_side == NONE:
                node.flows[side] = _dot(discharge[cell], normal)
                node.conductances[side] = 1 / _resistance(transmissivity[cell], volume, normal)
                node.others[side] = simplex.neighbour[side] - first
                continue
            node.flows[side] = _side_outflow(
                velocity.work.patch_flows[cell], patches.corner_sides, parent_side
            )
            if patches.normals.shape[1] > 1:
                facet = cell_facets[cell, parent_side]
                is_fixed = kinds[facet] == FIXED_HEAD
                share, twist = _part_of_face(patches, discharge, transmissivity, facet, is_fixed, normal)
                node.flows[side] = share * node.flows[side] + twist
    if len(pieces) > 1:
        balance(nodes, velocity.work.links)
    for number in range(len(pieces)):
        for side in range(4):
            velocity.work.outflows[first + number, side] = sign * nodes[number].flows[side]


@subroutine
def find_outflows(velocity: PoreVelocity, cell: int) -> None:
    """Fill ``outflows`` for the simplices of a solved cell, unless that has been done."""
    work = velocity.work
    if work.has_outflows[cell]:
        return
    work.has_outflows[cell] = True
    if len(velocity.patches.cells):
        for corner in range(velocity.patches.cells.shape[1]):
            vertex = velocity.patches.cells[cell, corner]
            if not work.has_patch[vertex]:
                _balance_patch(velocity, vertex)
                work.has_patch[vertex] = True
        _balance_pieces(velocity, cell)
        return
    _, _, starts, supplies = velocity.conditions
    discharge, _, _, _, water, sign = velocity.sample
    dim = discharge.shape[1]
    for side in range(4):
        normal = _scaled(velocity.cells[cell].slopes[side], -dim * velocity.pieces[cell].volume)
        supplied = _supplied(supplies, starts, cell, water, side) if side <= dim else 0.0
        work.outflows[cell, side] = sign * (_dot(discharge[cell], normal) + supplied)
