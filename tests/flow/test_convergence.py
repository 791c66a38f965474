"""Rates and sizes of the error on published problems with known solutions."""

import numpy as np
import pytest

import stochfem as sf

MILD = np.array([[1.5, 0.5], [0.5, 1.5]])
FULL = np.array([[1.0, 0.5, 0.0], [0.5, 1.0, 0.5], [0.0, 0.5, 1.0]])


def rotating(p):
    x, y = p.T
    rows = [[1e-3 * x * x + y * y, (1e-3 - 1) * x * y], [(1e-3 - 1) * x * y, x * x + 1e-3 * y * y]]
    return np.moveaxis(np.array(rows) / (x * x + y * y), -1, 0)


def constant(k):
    return lambda p: np.broadcast_to(k, (len(p), *k.shape))


PROBLEMS = {
    "line": (constant(np.array([[2.0]])), lambda p: np.sin(3 * p[:, 0])),
    "FVCA5 1.1": (constant(MILD), lambda p: 16 * np.prod(p * (1 - p), axis=1)),
    "FVCA5 1.2": (
        constant(MILD),
        lambda p: np.sin((1 - p[:, 0]) * (1 - p[:, 1])) + (1 - p[:, 0]) ** 3 * (1 - p[:, 1]) ** 2,
    ),
    "FVCA5 5": (rotating, lambda p: np.prod(np.sin(np.pi * p), axis=1)),
    "cube": (constant(FULL), lambda p: np.sin(p @ [1.0, 2.0, 1.5]) + np.exp(p[:, 0] * p[:, 2])),
}


def errors(problem, kind, element, cells):
    """Root-mean-square errors of the head at random points, and of the cells' mean flux."""
    k, head = PROBLEMS[problem]
    dim = {"line": 1, "cube": 3}.get(problem, 2)
    axes = np.eye(dim)

    def flux(p):  # By the complex step, which is exact to round-off.
        gradient = np.stack([head(p + 1e-30j * axis).imag * 1e30 for axis in axes], axis=1)
        return -np.einsum("nab,nb->na", k(p), gradient)

    def source(p):
        return sum((flux(p + 1e-6 * a) - flux(p - 1e-6 * a)) @ a for a in axes) / 2e-6

    mesh = sf.box_mesh((1.0,) * dim, (cells,) * dim, simplex=kind in ("triangle", "tetra"))
    solution = sf.Darcy(mesh, head={"all": head}, source=source, element=element).solve(k)
    points = np.random.default_rng(0).random((20_000, dim))
    at_points = solution.head_at(points) - head(points)
    in_cells = solution.flux[mesh.locate(points)] - flux(points)
    return np.sqrt([np.mean(at_points**2), np.mean(in_cells**2)])


CASES = [("line", "line", 16), ("cube", "tetra", 5), ("cube", "hexahedron", 4)]
CASES += [(name, kind, 16) for name in ("FVCA5 1.1", "FVCA5 1.2") for kind in ("triangle", "quad")]


@pytest.mark.parametrize(("problem", "kind", "cells"), CASES)
def test_rates_match_theory(problem, kind, cells, element):
    if (problem, kind, element) == ("FVCA5 1.1", "quad", "P2"):  # The solution lies in the space.
        assert errors(problem, kind, element, cells)[0] < 1e-9
        return
    coarse, fine = (errors(problem, kind, element, n) for n in (cells, 2 * cells))
    order = 3 if element == "P2" else 2
    assert np.log2(coarse / fine) == pytest.approx([order, 1], abs=0.15)
    assert fine[0] < 3 * (2 * cells) ** -order


@pytest.mark.parametrize("kind", ["triangle", "quad"])
@pytest.mark.parametrize("element", ["P1", "mixed"])
def test_rotating_anisotropy(kind, element):
    coarse, fine = (errors("FVCA5 5", kind, element, n) for n in (32, 64))
    assert np.log2(coarse / fine) == pytest.approx([2, 1], abs=0.15)
    assert fine[0] < 3 * 64**-2 * (1e3 if element == "mixed" else 1)  # Mixed heads feel the inverse tensor.


def test_quadratic_elements_are_held_back_by_a_coefficient_that_varies_within_cells():
    coarse, fine = (errors("FVCA5 5", "triangle", "P2", n)[0] for n in (16, 32))
    assert fine < coarse / 2
    assert fine < errors("FVCA5 5", "triangle", "P1", 32)[0] / 4


def test_mixed_cell_heads_are_first_order_and_superconvergent_at_centroids():
    k, head = PROBLEMS["FVCA5 1.1"]

    def source(p):
        x, y = p.T
        return 48 * (y * (1 - y) + x * (1 - x)) - 16 * (1 - 2 * x) * (1 - 2 * y)

    points, found = np.random.default_rng(0).random((20_000, 2)), []
    for n in (16, 32):
        mesh = sf.box_mesh((1, 1), (n, n), simplex=True)
        cells = sf.Darcy(mesh, head={"all": 0}, source=source, element="mixed").solve(k).head
        found.append(
            [np.std(cells[mesh.locate(points)] - head(points)), np.std(cells - head(mesh.centroids))]
        )
    assert np.log2(np.divide(*found)) == pytest.approx([1, 2], abs=0.15)


@pytest.mark.parametrize("simplex", [False, True])
def test_nafems_t4(element, simplex):
    mesh = sf.box_mesh((0.6, 1.0), (120, 200) if element == "mixed" else (60, 100), simplex=simplex)
    flow = sf.Darcy(mesh, head={"ymin": 100}, leakage={"xmax": (750, 0), "ymax": (750, 0)}, element=element)
    assert flow.solve(52).head_at([0.6, 0.2])[0] == pytest.approx(
        18.25, abs=0.005 if element == "P2" else 0.02
    )
