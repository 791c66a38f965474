"""Forms, and scikit-fem's own assemble, condense and solve as the reference."""

from types import SimpleNamespace

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad, sym_grad

import stochfem as sf


@skfem.BilinearForm
def conduction(u, v, w):
    return w.k * dot(grad(u), grad(v))


@skfem.BilinearForm
def film(u, v, w):
    return w.h * u * v


@skfem.LinearForm
def heating(v, w):
    return (w.q + w.x[0]) * v


def mandel(u):
    strain = sym_grad(u)
    strain = np.pad(strain, [(0, 3 - len(strain))] * 2 + [(0, 0)] * 2)
    return np.array(
        [
            strain[i, j] * (1 if i == j else 2**0.5)
            for i, j in zip([0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1], strict=True)
        ]
    )


@skfem.BilinearForm
def elasticity(u, v, w):
    return np.einsum("i...,ij...,j...->...", mandel(v), w.k, mandel(u))


@skfem.LinearForm
def weight(v, w):
    return -v[1]


def _reference(basis, bilinear, linear, fixed, values, **inputs):
    def total(terms):
        result = 0
        for term in terms if isinstance(terms, list) else [terms]:
            form, own = term if isinstance(term, tuple) else (term, basis)
            cells = slice(None) if own.tind is None else own.tind
            ones = np.ones(own.dx.shape)
            fields = {
                name: np.moveaxis(value[cells], 0, -1)[..., None] * ones if np.ndim(value) else value
                for name, value in inputs.items()
            }
            result = result + form.assemble(own, **fields)
        return result

    return skfem.solve(*skfem.condense(total(bilinear), total(linear), x=values + basis.zeros(), D=fixed))


def _basis(element, cells=3):
    kind = type(getattr(element, "elem", element)).__name__
    dim = element.refdom.dim()
    box = sf.box_mesh(
        (1.0,) * dim, (cells,) * dim, simplex=element.refdom.nnodes == dim + 1 and "Line" not in kind
    )
    inside = ((box.points > 1e-9) & (box.points < 1 - 1e-9)).all(axis=1, keepdims=True)
    shift = np.random.default_rng(0).uniform(-0.2, 0.2, box.points.shape) / cells
    mesh = sf.Mesh(box.points + inside * shift, box.cells)
    sides = {"xmin": (0, 0), "xmax": (0, 1), "ymin": (-1, 0), "ymax": (-1, 1)}
    tests = {name: lambda x, axis=axis, at=at: x[axis] == at for name, (axis, at) in sides.items()}
    return mesh, skfem.Basis(mesh.to_skfem().with_boundaries(tests), element)


def _tensors(shape, size, seed=1):
    root = np.random.default_rng(seed).normal(size=(*shape, size, size))
    return root @ np.swapaxes(root, -1, -2) + np.eye(size)


@pytest.fixture
def kit():
    return SimpleNamespace(
        conduction=conduction,
        film=film,
        heating=heating,
        elasticity=elasticity,
        weight=weight,
        reference=_reference,
        basis=_basis,
        tensors=_tensors,
    )
