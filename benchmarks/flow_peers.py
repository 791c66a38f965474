"""Other solvers of the benchmark problem, each with all the reuse that its interface allows.

The problem has head 1 at x = 0 and head 0 at x = 1. A peer is a function of the mesh that returns
``prepare``; ``prepare(k)`` does whatever is left out of the timing, and returns the function to time.
"""

import numpy as np
import skfem
from harness import peer
from skfem.helpers import dot, grad, mul

SIDES = {"xmin": 1.0, "xmax": 0.0}


@skfem.BilinearForm
def _scalar_form(u, v, w):
    return w.k * dot(grad(u), grad(v))


@skfem.BilinearForm
def _tensor_form(u, v, w):
    return dot(mul(w.k, grad(u)), grad(v))


def _assembler(mesh):
    """A function from a coefficient to scikit-fem's condensed system, with one quadrature point a cell."""
    theirs, dim = mesh.to_skfem(), mesh.dim
    centre = np.full((dim, 1), 1 / (dim + 1)), np.array([1 / 2 if dim == 2 else 1 / 6])
    basis = skfem.Basis(theirs, theirs.elem(), quadrature=centre)
    left, right = np.isclose(mesh.points[:, 0], 0), np.isclose(mesh.points[:, 0], 1)

    def assemble(k):
        matrix = (_scalar_form if k.ndim == 1 else _tensor_form).assemble(
            basis, k=np.moveaxis(k, 0, -1)[..., None]
        )
        return skfem.condense(matrix, np.zeros(basis.N), x=left * 1.0, D=np.flatnonzero(left | right))

    return assemble


def scikit_fem(mesh):
    """Assemble, condense and solve."""
    assemble = _assembler(mesh)
    return lambda k: lambda: skfem.solve(*assemble(k))


def _without_assembly(mesh, convert, solve):
    assemble = _assembler(mesh)

    def prepare(k):
        matrix, b, head, free = assemble(k)
        matrix = convert(matrix)

        def run():
            head[free] = solve(matrix, b)
            return head

        return run

    return prepare


def cholmod(mesh, mode):
    """Refactor on one analysis, with the best of its orderings, and solve."""
    if (library := peer("sksparse.cholmod")) is None:
        return None
    factors = []

    def convert(matrix):
        matrix = matrix.tocsc()
        if not factors:
            factors.append(library.analyze(matrix, mode=mode, ordering_method="best"))
        return matrix

    def solve(matrix, b):
        factors[0].cholesky_inplace(matrix)
        return factors[0](b)

    return _without_assembly(mesh, convert, solve)


def pyamg(mesh):
    """Smoothed aggregation and conjugate gradients to 1e-10, on nodes renumbered for locality."""
    import pyamg
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    def convert(matrix):
        order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
        return order, matrix[order][:, order].tocsr()

    def solve(system, b):
        order, matrix = system
        x = np.empty_like(b)
        x[order] = pyamg.smoothed_aggregation_solver(matrix, max_coarse=300).solve(
            b[order], tol=1e-10, accel="cg"
        )
        return x

    return _without_assembly(mesh, convert, solve)


def ngsolve(mesh):
    """Assemble, refactor its sparse Cholesky on one analysis, and solve."""
    if (ng := peer("ngsolve")) is None:
        return None
    import netgen.meshing

    ng.SetNumThreads(1)
    source, dim = netgen.meshing.Mesh(dim=mesh.dim), mesh.dim
    source.AddPoints(np.pad(mesh.points, ((0, 0), (0, 3 - dim))))
    source.AddElements(
        dim=dim, index=source.AddRegion("rock", dim=dim), data=mesh.cells.astype(np.int32), base=0
    )
    theirs = ng.Mesh(source)
    space, cells = ng.H1(theirs, order=1), ng.L2(theirs, order=0)
    left, right = np.isclose(mesh.points[:, 0], 0), np.isclose(mesh.points[:, 0], 1)
    free, head = ng.BitArray((~(left | right)).tolist()), ng.GridFunction(space)
    entries = {(i, j): ng.GridFunction(cells) for i in range(dim) for j in range(i, dim)}
    state = {}

    def run(k):
        for (i, j), entry in entries.items():
            if k.ndim == 3 or (i, j) == (0, 0):
                entry.vec.FV().NumPy()[:] = k if k.ndim == 1 else k[:, i, j]
        if not state:
            full = tuple(entries[min(i, j), max(i, j)] for i in range(dim) for j in range(dim))
            coefficient = entries[0, 0] if k.ndim == 1 else ng.CF(full, dims=(dim, dim))
            u, v = space.TnT()
            state["form"] = ng.BilinearForm(
                (coefficient * ng.grad(u)) * ng.grad(v) * ng.dx, symmetric=True
            ).Assemble()
            state["inverse"] = state["form"].mat.Inverse(free, inverse="sparsecholesky")
        state["form"].Assemble()
        state["inverse"].Update()
        head.vec.FV().NumPy()[:] = left
        head.vec.data -= state["inverse"] * (state["form"].mat * head.vec).Evaluate()
        return head.vec.FV().NumPy()

    return lambda k: lambda: run(k)
