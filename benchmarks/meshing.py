"""Unstructured meshes of the unit square and cube, made by Gmsh and kept between runs."""

import numpy as np
from harness import OUTPUT

import stochfem as sf


def _generate(size: float, dim: int) -> tuple[np.ndarray, np.ndarray]:
    import gmsh

    gmsh.initialize()
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMin", size)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.option.setNumber("Mesh.Algorithm", 5)  # Delaunay; the default is nearly a lattice.
        gmsh.option.setNumber("Mesh.Algorithm3D", 10)
        if dim == 2:
            gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
        else:
            gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(dim)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        vertices = gmsh.model.mesh.getElements(dim)[2][0]
    finally:
        gmsh.finalize()
    index = np.zeros(int(tags.max()) + 1, dtype=np.int64)
    index[tags] = np.arange(len(tags))
    return coordinates.reshape(-1, 3)[:, :dim], index[vertices].reshape(-1, dim + 1)


def unstructured(nodes: int, dim: int = 2) -> "sf.Mesh":
    """Triangles or tetrahedra with about ``nodes`` nodes, numbered as Gmsh numbers them."""
    path = OUTPUT / f"mesh_{dim}d_{nodes}.npz"
    if not path.exists():
        size = 2 * nodes ** (-1 / dim)
        points, cells = _generate(size, dim)
        for _ in range(5):
            if 0.99 < len(points) / nodes < 1.06:
                break
            size *= (len(points) / (1.02 * nodes)) ** (1 / dim)
            points, cells = _generate(size, dim)
        OUTPUT.mkdir(parents=True, exist_ok=True)
        np.savez(path, points=points, cells=cells)
    with np.load(path) as stored:
        return sf.Mesh(stored["points"], stored["cells"])
