"""The arrays from which the compiled loops find the pore velocity. ``layout.py`` fills them."""

from typing import NamedTuple

from stochfem._types import Array


class Patches(NamedTuple):
    """The cells around each vertex of the solved mesh. Empty for the mixed element, which needs none."""

    starts: Array
    """``(points + 1,)``, into ``members``."""
    members: Array
    member_corners: Array
    """Which corner of each of those cells the vertex is."""
    cells: Array
    facets: Array
    facet_cells: Array
    corner_sides: Array
    """``(corners, dim)``: the sides of a cell that meet at each of its corners."""
    normals: Array
    """``(facets, 1 or 4, dim)``: a vertex's hat times the normal out of the first cell, integrated."""
    volumes: Array
    piece_starts: Array
    """``(cells + 1,)``: the simplices of each cell."""


class Conditions(NamedTuple):
    """Where water enters or leaves the solved mesh. Its cells, and then its facets, are the sites."""

    cell_facets: Array
    kinds: Array
    """``(facets,)``. Every facet of a region of fixed head has a fixed head."""
    starts: Array
    """``(sites + 1,)``, into ``supplies``."""
    supplies: Array


class Sample(NamedTuple):
    """One solution, in the cells of the solved mesh. See :class:`stochfem.flow.field.FlowField`."""

    discharge: Array
    transmissivity: Array
    """``(cells, 1 or dim * dim)``."""
    thickness: Array
    """Empty if there is none."""
    porosity: Array
    """One value, or one for each of the user's cells."""
    water: Array
    """``(supplies, corners)``: what enters the aquifer, padded with zeros."""
    sign: float
    """-1 for tracking backward."""


class Matrices(NamedTuple):
    """See :class:`stochfem.flow.field.CellMatrices`. Empty unless quads or hexahedra were solved on."""

    weights: Array
    components: Array
    coefficient: Array
    pairs: Array
    hats: Array
    dofs: Array
    potentials: Array


class Work(NamedTuple):
    """The conservative flows that have been found so far, and room to find more."""

    outflows: Array
    """``(simplices, 4)``, in the direction of tracking."""
    has_outflows: Array
    """For each solved cell."""
    patch_flows: Array
    """``(cells, corners, dim)``: each vertex's part of the flow out of the sides that meet there."""
    has_patch: Array
    """For each vertex."""
    nodes: Array
    links: Array


class PoreVelocity(NamedTuple):
    """All that moves a particle. ``flows`` holds a ``FLOW`` record wherever ``has_flow`` is set."""

    cells: Array
    flows: Array
    has_flow: Array
    intakes: Array
    pieces: Array
    patches: Patches
    conditions: Conditions
    sample: Sample
    matrices: Matrices
    work: Work
