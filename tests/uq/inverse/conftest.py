from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

import stochfem as sf
from stochfem._model import Batch, BatchModel, Description


class White(sf.RandomField):
    """Each cell's value is its own input."""

    def __init__(self, dimension):
        self.mesh = sf.box_mesh(1.0, dimension)
        self.dimension = dimension

    def realize(self, xi):
        return np.array(xi)

    def pullback(self, xi, weights):
        return np.array(weights)


class Algebraic(BatchModel):
    """``y = z + bend * z^2`` with ``z = matrix @ k``, and its adjoint. It is NaN beyond ``k[0] = limit``."""

    differentiable = True

    def __init__(self, matrix, bend=0.0, limit=np.inf):
        self.matrix = np.array(matrix, float)
        self.bend = bend
        self.limit = limit
        self.prior = White(self.matrix.shape[1])
        self.mesh = self.prior.mesh
        self.sizes = [len(self.matrix)]

    def function(self, k):
        z = k @ self.matrix.T
        return np.where(k[..., :1] > self.limit, np.nan, z + self.bend * z**2)

    def _describe(self):
        return Description(frozenset({"k"}), {})

    def _batch_solver(self, typical):
        return self

    def __call__(self, inputs, first):
        values = self.function(inputs["k"])
        return Batch({"value": values}, values)

    def observer(self, probes):
        return self

    @contextmanager
    def linearise(self, inputs):
        slopes = 1 + 2 * self.bend * inputs["k"] @ self.matrix.T
        yield SimpleNamespace(
            predicted=self.function(inputs["k"]),
            pullback=lambda weights: {"k": weights * slopes @ self.matrix},
        )


@pytest.fixture(scope="session")
def algebraic():
    """The class of a small model with an adjoint, a ``prior``, and the same map as a plain ``function``."""
    return Algebraic


@pytest.fixture(scope="session")
def aquifer():
    """A small flow, its prior, and synthetic heads and an outflow."""
    mesh = sf.box_mesh((1.0, 1.0), (6, 6))
    flow = sf.Darcy(mesh, head={"xmin": 1.0, "xmax": 0.0})
    prior = sf.LogNormal(sf.LU(mesh, sf.Exponential(0.5, 0.4)))
    points = np.random.default_rng(0).uniform(0.1, 0.9, (5, 2))
    truth = flow.solve(prior.sample(1, seed=7)[0])
    data = [
        sf.Observed("head", truth.head_at(points), at=points, std=0.03),
        sf.Observed("outflow:xmax", truth.outflow["xmax"], std=0.1),
    ]
    return flow, prior, data
