"""``values`` on every kind of element, against functions that the element holds exactly."""

import numpy as np
import pytest
import skfem
from scipy import stats
from skfem.helpers import dd, ddot, dot, grad, inner

import stochfem as sf
from stochfem._model import Probe, batch_solver

ELEMENTS = {
    "LinePp": (skfem.ElementLinePp(4), 4),
    "LineMini": (skfem.ElementLineMini(), 2),
    "LineHermite": (skfem.ElementLineHermite(), 3),
    "QuadP": (skfem.ElementQuadP(3), 2),
    "QuadBFS": (skfem.ElementQuadBFS(), 3),
    "TriMini": (skfem.ElementTriMini(), 1),
    "TriCCR": (skfem.ElementTriCCR(), 2),
    "TriHermite": (skfem.ElementTriHermite(), 3),
    "TriMorley": (skfem.ElementTriMorley(), 2),
    "TriArgyris": (skfem.ElementTriArgyris(), 5),
    "Tri15ParamPlate": (skfem.ElementTri15ParamPlate(), 4),
    "TetMini": (skfem.ElementTetMini(), 1),
    "DG": (skfem.ElementDG(skfem.ElementQuadP(3)), 3),
}


def box(element, cells=2):
    dim = element.refdom.dim()
    simplex = dim > 1 and element.refdom.nnodes == dim + 1
    return skfem.Basis(sf.box_mesh((1.5,) * dim, (cells,) * dim, simplex=simplex).to_skfem(), element)


def inside(dim):
    return np.random.default_rng(0).uniform(0, 1.5, (7, dim))


def mass(*arguments):
    *fields, _ = arguments
    half = len(fields) // 2
    return sum(map(inner, fields[:half], fields[half:]))


def all_fixed(basis, values):
    return sf.LinearProblem(basis, mass, None, fixed=np.ones(basis.N, bool), values=values)


def laplace(u, v, w):
    return inner(grad(u), grad(v))


@pytest.mark.parametrize("name", ELEMENTS)
def test_a_number_a_polynomial_and_a_parameter_state_the_solution(name):
    element, degree = ELEMENTS[name]
    basis = box(element)
    points = inside(element.refdom.dim())

    def polynomial(p):
        return (0.3 + p[:, 0] - 0.6 * p[:, -1]) ** degree

    solution = all_fixed(basis, 80 + sf.Parameter("a") + sf.Parameter("b") * polynomial).solve(a=-70, b=2)
    assert solution.u_at(points) == pytest.approx(10 + 2 * polynomial(points), abs=1e-8)
    assert solution.u_at(points[::-1]) == pytest.approx(10 + 2 * polynomial(points[::-1]), abs=1e-8)


def test_a_function_that_holds_only_on_the_boundary_sets_the_modes_of_its_edges():
    def saddle(p):
        return p[:, 0] ** 2 - p[:, 1] ** 2

    def on_the_boundary(p):
        return np.where(np.isclose(np.abs(p - 0.75).max(axis=1), 0.75), saddle(p), np.nan)

    problem = sf.LinearProblem(box(skfem.ElementQuadP(3)), laplace, None, fixed="all", values=on_the_boundary)
    assert problem.solve().u_at(inside(2)) == pytest.approx(saddle(inside(2)))


def test_a_beam_takes_settlements_slopes_and_listed_unknowns():
    basis = box(skfem.ElementLineHermite(), 3)

    def beam(fixed, values):
        return sf.LinearProblem(basis, lambda u, v, w: ddot(dd(u), dd(v)), None, fixed=fixed, values=values)

    t = inside(1)[:, 0] / 1.5
    settled = beam("all", lambda p: 1.0 * (p[:, 0] > 0.7)).solve()
    assert settled.u_at(1.5 * t) == pytest.approx(3 * t**2 - 2 * t**3)
    assert beam("xmin", sf.Parameter("g")).solve(g=[1, 2]).u_at(t) == pytest.approx(1 + 2 * t)
    slopes = basis.get_dofs().all("u_x")
    assert sf.LinearProblem(basis, mass, None, fixed=slopes, values=0.1).solve().u[slopes] == pytest.approx(
        0.1
    )
    with pytest.raises(sf.InputError, match=r"not smooth near \(1.5\).*basis.project"):
        beam("all", lambda p: 1.0 * (p[:, 0] == 1.5))
    with pytest.raises(sf.InputError, match="are not values"):
        beam("all", sf.Parameter("g") * (lambda p: p[:, 0])).solve(g=np.ones(basis.N))
    assert beam("all", basis.project(lambda x: x[0] ** 3)).solve().u_at(t) == pytest.approx(t**3)


@pytest.mark.parametrize(
    "element",
    [
        skfem.ElementVector(skfem.ElementQuad1()),
        skfem.ElementVector(skfem.ElementQuadP(3)),
        skfem.ElementTriMorley() * skfem.ElementTriMini(),
        skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1(),
        skfem.ElementVector(skfem.ElementTetP2()),
    ],
    ids=["Quad1", "QuadP", "plate", "TaylorHood", "TetP2"],
)
def test_each_component_has_its_own_value(element):
    basis = box(element, 1)
    points = inside(element.refdom.dim())
    count = all_fixed(basis, 0).solve().at_points.shape[1]
    shift = np.array([0.1, 0, -3])[:count]
    strain = np.random.default_rng(1).normal(size=(points.shape[1], count))
    values = sf.Parameter("d") + (lambda p: p @ strain) + tuple(shift) + 2 + (lambda p: shift)
    expected = points @ strain + 2 + 7 * shift
    assert all_fixed(basis, values).solve(d=5 * shift).u_at(points) == pytest.approx(expected)


def test_a_shift_by_components_has_its_gradient():
    basis = box(skfem.ElementVector(skfem.ElementQuadP(3)))
    problem = sf.LinearProblem(basis, laplace, None, fixed="xmin", values=sf.Parameter("d"))
    inputs = {"d": np.array([[0.1, 0.4]])}
    with batch_solver(problem, inputs).observer([Probe("u", inside(2)[:1])]).linearise(inputs) as solved:
        assert solved.predicted == pytest.approx(inputs["d"])
        assert solved.pullback(np.array([[2.0, 3.0]]))["d"] == pytest.approx(np.array([[2, 3]]))


@pytest.mark.parametrize("element", [skfem.ElementTriRT1(), skfem.ElementTriN1(), skfem.ElementHexRT1()])
def test_unknowns_that_are_fluxes_take_zero_or_an_array(element):
    basis = box(element)
    with pytest.raises(sf.InputError, match=r"fluxes or moments.*basis.project"):
        sf.LinearProblem(basis, mass, None, fixed="all", values=80)
    assert not sf.LinearProblem(basis, mass, None, fixed="all").solve().u.any()
    uniform = basis.project(lambda x: 0 * x + 80)
    problem = sf.LinearProblem(basis, mass, lambda v, w: 80 * v.sum(axis=0), fixed="all", values=uniform)
    assert problem.solve().at_points == pytest.approx(80)


def test_a_list_as_long_as_the_components_or_the_unknowns():
    basis = box(skfem.ElementVector(skfem.ElementQuad1()))
    along_x = basis.nodal_dofs[0, :2]
    with pytest.warns(UserWarning, match="as many components.*over all 18 unknowns"):
        problem = sf.LinearProblem(basis, mass, None, fixed=along_x, values=(0.1, 0))
    assert problem.solve().u[along_x] == pytest.approx([0.1, 0])
    explicit = sf.LinearProblem(basis, mass, None, fixed=along_x, values=np.tile([0.1, 0], 9))
    assert explicit.solve().u[along_x] == pytest.approx(0.1)
    numbers = np.arange(18)
    with pytest.warns(UserWarning, match="another order.*mask"):
        sf.LinearProblem(basis, mass, None, fixed=numbers[::-1], values=numbers)
    assert all_fixed(basis, numbers).solve().u == pytest.approx(numbers)


def test_values_by_cell_are_not_taken_for_as_many_unknowns():
    mesh = sf.box_mesh((1, 1), (4, 4))  # Of 16 cells, and 16 points on the boundary.
    basis = skfem.Basis(mesh.to_skfem(), skfem.ElementQuad1())
    problem = sf.LinearProblem(basis, laplace, None, fixed="all", values=sf.Parameter("g"))
    with pytest.raises(sf.InputError, match=r"not by cell.*Parameter\('g'\) \* function"):
        problem.solve(g=lambda p: p[:, 0])
    assert problem.solve(g=np.full(16, 3.0)).u == pytest.approx(3)
    with pytest.warns(UserWarning, match="as long as a field.*over all unknowns"):
        sf.monte_carlo(problem, sf.Inputs(g=sf.LU(mesh, sf.Nugget())), samples=8, seed=1)
    sf.monte_carlo(problem, sf.Inputs(g=stats.norm(np.zeros(25))), samples=8, seed=1)
    cells = all_fixed(basis.with_element(skfem.ElementQuad0()), sf.Parameter("g"))
    assert cells.solve(g=lambda p: p[:, 0]).u == pytest.approx(mesh.centroids[:, 0])


def test_values_that_cannot_be_meant():
    basis = box(skfem.ElementVector(skfem.ElementQuad1()))
    with pytest.warns(UserWarning, match="no unknown is fixed"):
        sf.LinearProblem(basis, lambda u, v, w: dot(u, v), None, values=80)
    for values, message in [
        ((1, 2, 3), "2 components, or one for each of the 18 unknowns"),
        ({"xmin": 1}, "Give a function of points"),
        (lambda p: (p[:, 0], p[:, 1]), "np.column_stack"),
    ]:
        with pytest.raises(sf.InputError, match=message):
            sf.LinearProblem(basis, mass, None, fixed="xmin", values=values)
