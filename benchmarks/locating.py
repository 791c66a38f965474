"""Locating 100,000 points, search structures included, on meshes that are hard in different ways."""

import harness
import numpy as np
from scipy.spatial import Delaunay

import stochfem as sf

POINTS = 100_000


def warped(cells, warp, *, simplex):
    """A unit box mapped by ``warp``, and points from a slightly larger box mapped likewise."""
    box = sf.box_mesh(1.0, cells, simplex=simplex)
    points = np.random.default_rng(0).uniform(-0.01, 1.01, (POINTS, box.dim))
    return warp(box.points), box.cells, warp(points)


def wavy(p):
    return p + 0.05 * np.sin(6 * np.roll(p, 1, axis=1))


def folded_layers(p):
    """Layers thousands of times wider than thick, at map coordinates."""
    mapped = 7e6 + 1e4 * p
    mapped[:, -1] = 50 * p[:, -1] + 100 * np.sin(6 * p[:, :-1].sum(axis=1))
    return mapped


def graded_with_holes():
    """Cell sizes over three decades, and one triangle in twenty removed."""
    rng = np.random.default_rng(0)
    nodes, points = rng.normal(size=(2, POINTS, 2)) * 10 ** rng.uniform(-3, 0, (2, POINTS, 1))
    cells = Delaunay(nodes).simplices
    used, cells = np.unique(cells[rng.random(len(cells)) > 0.05], return_inverse=True)
    return nodes[used], cells.reshape(-1, 3), points


def report(what, nodes, cells, points):
    fresh = [sf.Mesh(nodes, cells) for _ in range(2)]
    seconds, _ = harness.timed(lambda: fresh.pop().locate(points), repeats=2)
    harness.report(f"100,000 points in {len(cells):,} {what}", seconds, "s", most=1.5)


def plane():
    report("quads of a box", *warped((1000, 1000), lambda p: p, simplex=False))
    report("triangles", *warped((316, 316), wavy, simplex=True))
    report("triangles", *warped((707, 707), wavy, simplex=True))
    report("graded triangles with holes", *graded_with_holes())
    report("triangles in thin folded layers", *warped((500, 200), folded_layers, simplex=True))
    report("distorted quads", *warped((447, 447), wavy, simplex=False))


def solid():
    report("tetrahedra", *warped((32, 32, 32), wavy, simplex=True))
    report("tetrahedra in thin folded layers", *warped((40, 40, 20), folded_layers, simplex=True))
    report("distorted hexahedra", *warped((58, 58, 58), wavy, simplex=False))
    report("hexahedra in thin folded layers", *warped((100, 100, 20), folded_layers, simplex=False))


def facets():
    for cells in ((707, 707), (55, 55, 55)):
        mesh = sf.box_mesh(1.0, cells, simplex=True)
        seconds, _ = harness.timed(lambda mesh=mesh: mesh.facets, repeats=1)
        harness.report(f"Numbering the facets of {len(mesh.cells):,} cells in {mesh.dim}D", seconds, "s")


if __name__ == "__main__":
    harness.run(plane, solid, facets)
