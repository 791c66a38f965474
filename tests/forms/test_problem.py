"""Solutions against scikit-fem's own, against Darcy and against closed forms, on both paths."""

import pickle

import numpy as np
import pytest
import pyvista as pv
import skfem
import skfem.models
from skfem.helpers import dd, ddot, div, dot, grad, mul, sym_grad, trace

import stochfem as sf
from stochfem.solvers import choice, iterative


def same(found, expected):
    return np.abs(found - expected).max() < 1e-9 * np.abs(expected).max()


@pytest.mark.parametrize(
    "name", ["LineP2", "TriP1", "TriP2", "TriP3", "TriCR", "Quad1", "Quad2", "TetP1", "TetP2", "Hex1"]
)
def test_heat_with_robin_terms_and_random_dirichlet_values(kit, name):
    mesh, basis = kit.basis(getattr(skfem, f"Element{name}")())
    rng = np.random.default_rng(2)
    side = basis.boundary("xmax")
    bilinear = [kit.conduction, (kit.film, side)]
    linear = [kit.heating, (skfem.LinearForm(lambda v, w: 20 * w.h * w.n[0] * v), side)]
    fixed = basis.get_dofs("xmin")
    profile = rng.normal(size=basis.N)
    problem = sf.LinearProblem(basis, bilinear, linear, fixed=fixed, values=sf.Parameter("g") * profile + 1)
    inputs = {
        "k": rng.lognormal(size=(11, len(mesh.cells))),
        "h": rng.lognormal(size=11),
        "q": rng.normal(size=(11, len(mesh.cells))),
        "g": rng.normal(size=11),
    }
    solutions = problem.solve_many(**inputs)
    assert "in lanes, since" in repr(problem)
    for i in (0, 10):
        sample = {name: values[i] for name, values in inputs.items()}
        expected = kit.reference(basis, bilinear, linear, fixed, sample["g"] * profile + 1, **sample)
        assert same(solutions[i].u, expected)
    assert same(problem.solve(**sample).u, expected)


@pytest.mark.parametrize("name", ["TriP1", "TriP2", "Quad1", "TetP1"])
def test_elasticity_with_six_by_six_tensors_in_pascals(kit, name):
    mesh, basis = kit.basis(skfem.ElementVector(getattr(skfem, f"Element{name}")()), 2)
    ks = 2e11 * kit.tensors((3, len(mesh.cells)), 6)
    problem = sf.LinearProblem(basis, kit.elasticity, kit.weight, fixed="xmin")
    assert "in lanes" in repr(problem)
    solution = problem.solve_many(ks)[2]
    assert "in lanes, since" in repr(problem)
    assert same(
        solution.u, kit.reference(basis, kit.elasticity, kit.weight, basis.get_dofs("xmin"), 0, k=ks[2])
    )
    assert same(solution.at_points, solution.u[basis.nodal_dofs.T])
    mean = (basis.interpolate(solution.u).grad * basis.dx).sum(axis=-1) / mesh.volumes
    assert same(solution.gradient, np.moveaxis(mean, -1, 0))


def test_tiny_coefficients_beside_a_constant_term_lose_no_digits(kit):
    mesh, basis = kit.basis(skfem.ElementTriP1())
    for scale in (1e-18, 1e18):
        form = skfem.BilinearForm(lambda u, v, w, scale=scale: (w.k + scale) * dot(grad(u), grad(v)))
        k = scale * np.random.default_rng(0).lognormal(size=len(mesh.cells))
        problem = sf.LinearProblem(basis, form, kit.heating, fixed="all")
        assert same(
            problem.solve(k, q=1).u, kit.reference(basis, form, kit.heating, basis.get_dofs(), 0, k=k, q=1)
        )
        assert "in lanes" in repr(problem)


@pytest.mark.parametrize("multigrid", [False, True])
def test_it_agrees_with_darcy(kit, monkeypatch, multigrid):
    built = []
    if multigrid:
        monkeypatch.setattr(choice, "_USUAL_STEPS", 0)
        monkeypatch.setattr(choice, "_TRIAL_BELOW", 0)
        start = iterative.MultigridSolver._start
        monkeypatch.setattr(iterative.MultigridSolver, "_start", lambda *a: built.append(a) or start(*a))
    mesh, basis = kit.basis(skfem.ElementTriP1(), 28)
    side = basis.boundary("xmax")
    problem = sf.LinearProblem(
        basis,
        [lambda u, v, w: dot(mul(w.k, grad(u)), grad(v)), (lambda u, v, w: 3 * u * v, side)],
        [lambda v, w: 0.5 * v, (lambda v, w: 3 * 7 * v, side)],
        fixed="xmin",
        values=lambda p: p[:, 1],
    )
    flow = sf.Darcy(mesh, head={"xmin": lambda p: p[:, 1]}, leakage={"xmax": (3, 7)}, source=0.5)
    ks = kit.tensors((2, len(mesh.cells)), 2)
    assert same(problem.solve_many(ks)[1].u, flow.solve(ks[1]).head)
    assert bool(built) == multigrid


def test_a_cantilever_bends_as_timoshenko_found():
    """Plane stress, a parabolic shear at the tip, and the exact displacements at the root. They are cubic."""
    length, depth, poisson, force = 12.0, 2.0, 0.3, 1e3
    inertia = depth**3 / 12
    mesh = sf.box_mesh((length, depth), (6, 2), origin=(0, -1), simplex=True)
    basis = skfem.Basis(mesh.to_skfem(), skfem.ElementVector(skfem.ElementTriP3()))

    def exact(x, y):
        along = -y * ((6 * length - 3 * x) * x + (2 + poisson) * (y**2 - depth**2 / 4))
        across = (
            3 * poisson * y**2 * (length - x) + (4 + 5 * poisson) * depth**2 * x / 4 + (3 * length - x) * x**2
        )
        return force / (6 * inertia) * np.array([along, across])

    def stiffness(u, v, w):
        a, b = sym_grad(u), sym_grad(v)
        return w.young / (1 - poisson**2) * ((1 - poisson) * ddot(a, b) + poisson * trace(a) * trace(b))

    def shear(v, w):
        return force / (2 * inertia) * (depth**2 / 4 - w.x[1] ** 2) * v[1]

    root = sf.Parameter("compliance") * basis.project(lambda x: exact(*x))
    beam = sf.LinearProblem(
        basis, stiffness, (shear, basis.boundary(lambda x: x[0] == length)), fixed="xmin", values=root
    )
    young = np.array([3e7, 2e11])
    points = np.array([[length, 0], [5.3, 0.7]])
    for modulus, solution in zip(young, beam.solve_many(young=young, compliance=1 / young), strict=True):
        assert same(solution.u_at(points), exact(*points.T).T / modulus)


SLOW = {
    "log": ("not affine in k", lambda u, v, w: np.exp(w.k) * dot(grad(u), grad(v))),
    "reciprocal": ("not affine", lambda u, v, w: dot(grad(u), grad(v)) / w.k),
    "product": ("not affine in k and q", lambda u, v, w: w.k * w.q * dot(grad(u), grad(v))),
    "floor": ("not affine", lambda u, v, w: np.maximum(w.k, 1e-9) * dot(grad(u), grad(v))),
    "cap": ("not affine", lambda u, v, w: np.minimum(w.k, 1e9) * dot(grad(u), grad(v))),
    "magnitude": ("not affine", lambda u, v, w: abs(w.k) * dot(grad(u), grad(v))),
    "slight": ("not affine", lambda u, v, w: (w.k + 1e-7 * np.sin(w.k)) * dot(grad(u), grad(v))),
    "not local": ("not affine", lambda u, v, w: np.mean(w.k) * dot(grad(u), grad(v))),
    "advection": ("not symmetric", lambda u, v, w: w.k * dot(grad(u), grad(v)) + (w.q - 1) * u.grad[0] * v),
    "helmholtz": ("indefinite", lambda u, v, w: w.k * dot(grad(u), grad(v)) - 30 * w.q * u * v),
}


@pytest.mark.parametrize("name", SLOW)
def test_any_other_problem_is_solved_a_sample_at_a_time(kit, name):
    reason, integrand = SLOW[name]
    form = skfem.BilinearForm(integrand)
    mesh, basis = kit.basis(skfem.ElementTriP2())
    ks = np.random.default_rng(3).uniform(0.3, 3, (3, len(mesh.cells)))
    qs = [1.0, 1e-3, 2.0]
    problem = sf.LinearProblem(basis, form, kit.heating, fixed="xmin", values=2.0)
    for k, q, solution in zip(ks, qs, problem.solve_many(ks, q=qs), strict=True):
        expected = kit.reference(basis, form, kit.heating, basis.get_dofs("xmin"), 2.0, k=k, q=q)
        assert same(solution.u, expected)
    assert "a sample at a time" in repr(problem)
    assert reason in repr(problem)
    assert same(problem.solve(k, q=q).u, expected)
    assert reason in repr(problem)


def test_a_tensor_that_stops_being_symmetric_is_read_whole(kit):
    mesh, basis = kit.basis(skfem.ElementTriP1())
    form = skfem.BilinearForm(lambda u, v, w: dot(mul(w.k, grad(u)), grad(v)))
    problem = sf.LinearProblem(basis, form, kit.heating, fixed="xmin")
    ks = kit.tensors((2, len(mesh.cells)), 2)
    problem.solve_many(ks, q=1)
    ks[1, 4, 1, 0] += 0.5
    expected = kit.reference(basis, form, kit.heating, basis.get_dofs("xmin"), 0, k=ks[1], q=1)
    assert same(problem.solve_many(ks, q=1)[1].u, expected)
    assert "not symmetric" in repr(problem)


def test_a_product_of_tensors_that_commute_runs_in_lanes(kit):
    mesh, basis = kit.basis(skfem.ElementTriP1())
    form = skfem.BilinearForm(lambda u, v, w: dot(mul(w.k, grad(u)), grad(v) * [[[1]], [[3]]]))
    problem = sf.LinearProblem(basis, form, kit.heating, fixed="xmin")
    full = kit.tensors((2, len(mesh.cells)), 2)
    diagonal = full * np.eye(2)
    for ks, path in ((diagonal, "in lanes"), ([diagonal[0], full[1]], "not symmetric")):
        expected = kit.reference(basis, form, kit.heating, basis.get_dofs("xmin"), 0, k=ks[1], q=1)
        assert same(problem.solve_many(ks, q=1)[1].u, expected)
        assert path in repr(problem)


def test_stokes_flow_in_any_units_and_a_clamped_plate(kit):
    mesh, basis = kit.basis(skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1())
    stokes = skfem.BilinearForm(lambda u, p, v, q, w: w.k * ddot(grad(u), grad(v)) - p * div(v) - q * div(u))
    push = skfem.LinearForm(lambda v, q, w: v[0])
    walls = basis.get_dofs(["ymin", "ymax"]).all(["u^1^1", "u^2^1"])
    for viscosity in (1.0, 1e21):
        solution = sf.LinearProblem(basis, stokes, push, fixed=walls).solve_many([viscosity])[0]
        y = mesh.points[:, 1]
        assert same(solution.at_points * [viscosity, viscosity, 1], np.outer(y * (1 - y) / 2, [1, 0, 0]))

    mesh, basis = kit.basis(skfem.ElementTriMorley())
    bending = skfem.BilinearForm(lambda u, v, w: w.k * ddot(dd(u), dd(v)))
    k = np.random.default_rng(0).lognormal(size=len(mesh.cells))
    solution = sf.LinearProblem(basis, bending, kit.heating, fixed="all").solve_many([k], q=1)[0]
    assert same(solution.u, kit.reference(basis, bending, kit.heating, basis.get_dofs(), 0, k=k, q=1))
    assert same(solution.at_points, solution.u[basis.nodal_dofs[0]])


def test_inputs_by_region_on_a_part_of_the_mesh_and_in_the_mesh_s_own_size(kit):
    mesh = sf.box_mesh((1, 1), (4, 4)).with_regions(
        left=lambda p: p[:, 0] < 0.5, right=lambda p: p[:, 0] > 0.5
    )
    basis = skfem.Basis(mesh.to_skfem(), skfem.ElementQuad1())
    bilinear = [kit.conduction, (kit.film, basis.with_elements("right"))]
    problem = sf.LinearProblem(basis, bilinear, kit.heating)
    k = np.where(mesh.centroids[:, 0] < 0.5, 1.0, 5.0)
    solution = problem.solve({"left": 1, "right": 5}, q=lambda p: p[:, 1])
    assert same(
        solution.u,
        kit.reference(basis, bilinear, kit.heating, np.zeros(0, int), 0, k=k, q=mesh.centroids[:, 1]),
    )
    assert np.array_equal(solution.inputs["k"], k)


@pytest.mark.parametrize("name", ["TriP2", "Quad2", "TetP2", "Hex2"])
def test_a_quadratic_is_read_exactly_at_map_coordinates(kit, name):
    element = getattr(skfem, f"Element{name}")()
    unit, _ = kit.basis(element, 2)
    origin = np.array([5e5, 7e6, 0])[: unit.dim]
    basis = skfem.Basis(sf.Mesh(100 * unit.points + origin, unit.cells).to_skfem(), element)

    def quadratic(points):
        return (points - origin)[:, 0] * (points - origin)[:, -1] + (points - origin)[:, 1] ** 2

    problem = sf.LinearProblem(basis, skfem.models.mass, None, fixed=np.arange(basis.N), values=quadratic)
    points = origin + np.random.default_rng(0).uniform(0, 100, (20, unit.dim))
    assert same(problem.solve().u_at(points), quadratic(points))


def test_values_are_listed_for_all_unknowns_or_the_fixed_ones():
    basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 5)), skfem.ElementLineP1())
    for values in ([4.0, 0.0], [0, 9, 9, 9, 4]):
        problem = sf.LinearProblem(basis, skfem.models.laplace, None, fixed=[4, 0], values=values)
        assert problem.solve().u == pytest.approx([0, 1, 2, 3, 4])
    problem = sf.LinearProblem(basis, skfem.models.laplace, [], fixed=[4, 0], values=sf.Parameter("ends"))
    assert problem.solve_many(ends=[[4, 0], [1, 5], [0, 0]])[1].u == pytest.approx([5, 4, 3, 2, 1])
    everywhere = sf.LinearProblem(basis, skfem.models.laplace, [], fixed=np.ones(5, bool), values=3)
    assert everywhere.solve().u == pytest.approx([3] * 5)


def test_a_problem_pickles_and_a_displacement_is_a_vector_in_paraview(kit, tmp_path):
    mesh, basis = kit.basis(skfem.ElementVector(skfem.ElementTriP2()), 2)
    problem = pickle.loads(
        pickle.dumps(sf.LinearProblem(basis, kit.elasticity, lambda v, w: dot(w.f, v), fixed="xmin"))
    )
    solution = pickle.loads(pickle.dumps(problem.solve(np.eye(6), f=[0, -1])))
    k = np.tile(np.eye(6), (len(mesh.cells), 1, 1))
    assert same(solution.u, kit.reference(basis, kit.elasticity, kit.weight, basis.get_dofs("xmin"), 0, k=k))
    solution.write(tmp_path / "u.vtu")
    for grid in (pv.read(tmp_path / "u.vtu"), solution.to_pyvista()):
        assert same(grid.active_vectors, np.pad(solution.u[basis.nodal_dofs.T], [(0, 0), (0, 1)]))
