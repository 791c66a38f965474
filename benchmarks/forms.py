"""Time per sample of ``LinearProblem.solve_many`` on elasticity, against scikit-fem's loop and CHOLMOD."""

from harness import peer, report, run, timed  # isort: skip

import numpy as np
import skfem
from flow import coefficients
from meshing import unstructured

import stochfem as sf

SPHERICAL = np.outer([1, 1, 1, 0, 0, 0], [1, 1, 1, 0, 0, 0]) / 3
MANDEL = {
    2: {0: (0, 0), 1: (1, 1), 5: (0, 1)},
    3: dict(enumerate([(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)])),
}


def strain(gradient):
    pairs = MANDEL[len(gradient)].values()
    return np.array(
        [gradient[i, i] if i == j else (gradient[i, j] + gradient[j, i]) / 2**0.5 for i, j in pairs]
    )


@skfem.BilinearForm
def stiffness(u, v, w):
    return np.einsum("icq,ijcq,jcq->cq", strain(v.grad), w.k, strain(u.grad))


@skfem.LinearForm
def weight(v, w):
    return -v[1]


class Case:
    """A unit square or cube that is clamped on one side, with a random isotropic tensor in each cell."""

    def __init__(self, nodes, dim, samples):
        mesh = unstructured(nodes, dim)
        centre = np.full((dim, 1), 1 / (dim + 1)), np.array([1 / 2 if dim == 2 else 1 / 6])
        element = skfem.ElementVector(skfem.ElementTriP1() if dim == 2 else skfem.ElementTetP1())
        self.basis = skfem.Basis(mesh.to_skfem(), element, quadrature=centre)
        self.fixed = self.basis.get_dofs(lambda x: np.isclose(x[0], 0)).flatten()
        self.load = weight.assemble(self.basis)
        bulk, shear = np.sqrt(coefficients(mesh, 2 * samples)).reshape(2, samples, -1, 1, 1)
        used = np.ix_(*[list(MANDEL[dim])] * 2)
        self.ks = 5 * bulk * SPHERICAL[used] + 2 * shear * (np.eye(6) - SPHERICAL)[used]

        problem = sf.LinearProblem(self.basis, stiffness, weight, fixed=self.fixed)
        first, _ = timed(lambda: problem.solve_many(self.ks[:8]), 1)
        seconds, self.u = timed(lambda: problem.solve_many(self.ks)[0].u, 3 if samples > 8 else 2)
        self.seconds = seconds / samples
        print(f"{dim}D, {samples} samples, {problem}")
        report("  stochfem, set-up", first - 8 * self.seconds, "s")
        report("  stochfem", 1e3 * self.seconds, "ms")

    def condensed(self):
        matrix = stiffness.assemble(self.basis, k=np.moveaxis(self.ks[0], 0, -1)[..., None].copy())
        return skfem.condense(matrix, self.load, D=self.fixed)

    def compare(self, name, seconds, theirs, target=None):
        difference = np.abs(theirs - self.u).max() / np.abs(theirs).max()
        if not difference < 1e-9:
            raise AssertionError(f"{name} differs from stochfem by {difference:.1e}")
        report(f"  {name} (displacements agree to {difference:.0e})", 1e3 * seconds, "ms")
        report(f"  speed-up over {name}", seconds / self.seconds, "x", least=target)


def plane():
    """scikit-fem assembles on a reused one-point basis, condenses and solves. Its load is assembled once."""
    Case(200, 2, 8)  # Loads the compiled code.
    for nodes, samples, repeats in ((5_000, 64, 5), (50_000, 16, 2)):
        case = Case(nodes, 2, samples)
        case.compare("scikit-fem", *timed(lambda: skfem.solve(*case.condensed()), repeats), target=20)  # noqa: B023


def space():
    """CHOLMOD refactors on its best ordering and solves. Its assembly is not timed, and ours is."""
    for nodes, samples in ((3_000, 16), (12_000, 8)):
        case = Case(nodes, 3, samples)
        if (cholmod := peer("sksparse.cholmod")) is None:
            continue
        matrix, load, u, free = case.condensed()
        matrix = matrix.tocsc()
        factor = cholmod.analyze(matrix, mode="supernodal", ordering_method="best")
        seconds, u[free] = timed(lambda: factor.cholesky_inplace(matrix) or factor(load))  # noqa: B023
        case.compare("CHOLMOD", seconds, u)


if __name__ == "__main__":
    run(plane, space)
