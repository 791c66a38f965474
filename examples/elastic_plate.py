"""Displacement and stress in a thick plate with a hole, whose elasticity tensor is a random field."""

from pathlib import Path

import numpy as np
import skfem

import stochfem as sf

SPHERICAL = np.outer([1, 1, 1, 0, 0, 0], [1, 1, 1, 0, 0, 0]) / 3
MEAN = 3 * 20e3 * SPHERICAL + 2 * 12e3 * (np.eye(6) - SPHERICAL)  # Bulk and shear moduli in MPa.


def strain(gradient):
    """Plane strain in Mandel's form: xx, yy, zz, yz, xz, xy."""
    (xx, xy), (yx, yy) = gradient
    return np.array([xx, yy, 0 * xx, 0 * xx, 0 * xx, (xy + yx) / np.sqrt(2)])


@skfem.BilinearForm
def stiffness(u, v, w):
    return np.einsum("i...,ij...,j...", np.tensordot(MEAN, strain(v.grad), 1), w.k, strain(u.grad))


def stress_xx(solution):
    return np.einsum("i,cij,jc->c", MEAN[0], solution.inputs["k"], strain(solution.gradient.T))


def main(output: Path = Path("output"), cells: int = 32, samples: int = 400) -> sf.Result:
    grid = sf.box_mesh((1, np.pi / 2), (cells, cells))  # Bent into a quarter of the plate, in mm.
    rays = np.column_stack([np.cos(grid.points[:, 1]), np.sin(grid.points[:, 1])])
    mesh = sf.Mesh(10 * rays * (8 / rays.max(axis=1, keepdims=True)) ** grid.points[:, :1], grid.cells)
    basis = skfem.Basis(mesh.to_skfem(), skfem.ElementVector(skfem.ElementQuad1()))
    left, bottom = (basis.get_dofs(lambda x, axis=axis: x[axis] < 1e-9) for axis in (0, 1))
    tension = (lambda v, w: 1.0 * v[0], basis.boundary(lambda x: x[0] > 80 - 1e-9))  # 1 MPa.
    plate = sf.LinearProblem(basis, stiffness, [tension], fixed=[left.all("u^1"), bottom.all("u^2")])

    field = sf.IsotropicElasticity(sf.LU(mesh, sf.Matern(length=20.0)), log_det=-0.2)
    quantities = {"stress": stress_xx, "peak": lambda solution: stress_xx(solution).max()}
    result = sf.monte_carlo(plate, field, samples=samples, seed=1, quantities=quantities)
    result.write(output / "elastic_plate.vtu")
    sf.plot(result, "stress", path=output / "elastic_plate.png")
    print(plate, result, sep="\n")
    return result


if __name__ == "__main__":
    main()
