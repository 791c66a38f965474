import warnings

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

import stochfem as sf
from stochfem import _checks


@pytest.fixture
def heat(kit):
    mesh, basis = kit.basis(skfem.ElementTriP1())
    return mesh, basis, sf.LinearProblem(basis, kit.conduction, kit.heating, fixed="xmin")


def test_an_input_that_is_missing_or_unread(heat):
    mesh, _, problem = heat
    with pytest.raises(
        sf.InputError, match=r"'heating' reads the input 'q', which is not given. Did you mean 'Q'"
    ):
        problem.solve(1.0, Q=2.0)
    with pytest.raises(sf.InputError, match="'q'"):
        sf.monte_carlo(problem, sf.LogNormal(sf.LU(mesh, sf.Nugget())), samples=8)
    with pytest.warns(UserWarning, match="'z' changes nothing"):
        problem.solve(1.0, q=1.0, z=3.0)


@pytest.mark.parametrize("cells", [2, 12])
def test_a_field_on_another_mesh(heat, cells):
    field = sf.LogNormal(sf.LU(sf.box_mesh((1, 1), (cells, cells)), sf.Nugget()))
    with pytest.raises(sf.InputError, match="18 cells"):
        heat[2].solve_many(field.sample(3), q=1)
    with pytest.raises(sf.InputError, match="mesh"):
        sf.monte_carlo(heat[2], sf.Inputs(k=field, q=1.0), samples=8)


def test_values_that_are_not_numbers(kit, heat):
    mesh, basis, problem = heat
    ks = np.ones((3, len(mesh.cells)))
    ks[2, 5] = np.nan
    with pytest.raises(sf.InputError, match="'k' must be finite, but is nan in sample 2"):
        problem.solve_many(ks, q=1)
    with pytest.raises(sf.InputError, match="masked"):
        problem.solve(np.ma.masked_invalid(ks[2]), q=1)
    with pytest.raises(sf.InputError, match="solve_many"):
        problem.solve(ks[:2], q=1)
    assert np.array_equal(problem.solve(ks[0, :, None], q=1).u, problem.solve(ks[0], q=1).u)
    with pytest.raises(sf.InputError, match="one coefficient"):
        problem.solve_many(ks[0], q=1)
    with pytest.raises(sf.InputError, match="each of the 2 samples"):
        problem.solve_many(ks[:2], q=[1, 2, 3])
    root = sf.LinearProblem(basis, lambda u, v, w: np.sqrt(w.k) * u * v, kit.heating)
    with pytest.raises(sf.InputError, match="not finite at the inputs of sample 1"):
        root.solve_many([1.0, -1.0], q=1)


@pytest.mark.parametrize("load", ["weight", "balanced", "none"])
@pytest.mark.parametrize("held", ["nothing", "one point", "x only"])
@pytest.mark.parametrize("name", ["TriP2", "TetP1"])
def test_a_rigid_body_motion_that_is_left_free(kit, name, held, load):
    mesh, basis = kit.basis(skfem.ElementVector(getattr(skfem, f"Element{name}")()), 2)
    fixed = {
        "nothing": None,
        "one point": basis.nodal_dofs[:, 0],
        "x only": basis.get_dofs("xmin").all("u^1"),
    }
    loads = {"weight": kit.weight, "balanced": (lambda v, w: dot(w.n, v), basis.boundary()), "none": None}
    stiffness = skfem.BilinearForm(
        lambda u, v, w: w.k * skfem.helpers.ddot(*map(skfem.helpers.sym_grad, (u, v)))
    )
    problem = sf.LinearProblem(basis, stiffness, loads[load], fixed=fixed[held])
    ks = 1e9 * np.random.default_rng(0).lognormal(size=(8, len(mesh.cells)))
    with pytest.raises(sf.SolverError, match="rigid-body motion"):
        problem.solve(ks[0])
    with pytest.raises(sf.SolverError, match=r"sample 0 is singular.*rigid-body motion"):
        problem.solve_many(ks)


def test_one_singular_sample_is_named_and_a_high_contrast_is_not_one(kit):
    mesh, basis = kit.basis(skfem.ElementTriP1(), 6)
    problem = sf.LinearProblem(basis, [kit.conduction, (kit.film, basis.boundary())], kit.heating)
    with pytest.raises(sf.SolverError, match="sample 2 is singular"):
        problem.solve_many([1.0, 1.0, 1.0], h=[1, 2, 0], q=1)
    layers = np.where(mesh.centroids[:, 0] > 0.5, 1e8, 1.0)
    assert np.isfinite(problem.solve_many([layers], h=1, q=1)[0].u).all()


@pytest.mark.parametrize("advection", [0, 1])
def test_a_factor_that_cannot_fit(monkeypatch, advection):
    basis = skfem.Basis(
        sf.box_mesh((1, 1), (66, 66)).to_skfem(), skfem.ElementVector(skfem.ElementQuad1()), intorder=1
    )
    problem = sf.LinearProblem(basis, lambda u, v, w: w.k * dot(u, v) + advection * u[0] * v[1], None)
    monkeypatch.setattr(_checks, "memory_limit", lambda: 2 * 10**7)
    with pytest.raises(sf.InputError, match=r"8,978 unknowns needs .* GB.*memory"):
        problem.solve_many([1.0])


def test_arguments_of_the_wrong_kind(kit, heat):
    mesh, basis, _ = heat
    other = basis.with_element(skfem.ElementTriP2())
    cases = {
        "basis must be": ((mesh, kit.conduction, None), {}),
        "bilinear must be a skfem.BilinearForm": ((basis, kit.heating, kit.conduction), {}),
        "at least one form": ((basis, [], None), {}),
        "the mesh and the element": ((basis, [(kit.film, other.boundary())], None), {}),
        "another mesh or element": ((basis, kit.film, None), {"fixed": other.get_dofs()}),
        "between 0 and 15": ((basis, kit.film, None), {"fixed": [16]}),
        "Did you mean 'xmin'": ((basis, kit.film, None), {"fixed": "xmim"}),
        "values= gives": ((basis, kit.film, None), {"fixed": {"xmin": 1.0}}),
        "values must": ((basis, kit.film, None), {"fixed": "xmin", "values": [1, 2]}),
    }
    for message, (arguments, options) in cases.items():
        with pytest.raises(sf.InputError, match=message):
            sf.LinearProblem(*arguments, **options)
    with pytest.raises(sf.InputError, match="a number at each point"):
        sf.LinearProblem(basis, lambda u, v, w: grad(u) * grad(v), None).solve()
    with pytest.raises(sf.InputError, match="complex"):
        sf.LinearProblem(basis, lambda u, v, w: 1j * u * v, None).solve()


@pytest.mark.parametrize("advection", [0, 1])
def test_a_free_constant_is_found_among_many_unknowns_under_a_point_load(advection):
    basis = skfem.Basis(sf.box_mesh(1.0, 50_000).to_skfem(), skfem.ElementLineP1())
    problem = sf.LinearProblem(
        basis,
        lambda u, v, w: w.k * u.grad[0] * v.grad[0] + advection * u.grad[0] * v,
        (lambda v, w: w.n[0] * v, basis.boundary()),
    )
    with pytest.raises(sf.SolverError, match="left free"):
        problem.solve(np.random.default_rng(0).lognormal(size=50_000))


def test_the_remedies_for_a_batch_and_for_a_mesh_work(kit, heat):
    mesh, _, problem = heat
    k = np.arange(1.0, len(mesh.cells) + 1)
    with pytest.raises(sf.InputError, match=r"k\[None\].*list\(ks\)"):
        problem.solve_many(k, q=1)
    assert problem.solve_many(k[None], q=1)[0].u == pytest.approx(problem.solve(k, q=1).u)
    assert problem.solve_many(list(k), q=1)[3].u == pytest.approx(problem.solve(4, q=1).u)
    assert problem.solve_many(k[:, None], q=1)[3].u == pytest.approx(problem.solve(4, q=1).u)

    twice = skfem.MeshTri(
        np.array([[0.0, 1, 0, 1], [0, 0, 1, 1]]), np.array([[0, 1, 1], [1, 2, 2], [2, 3, 3]])
    )
    with warnings.catch_warnings(action="ignore"):
        with pytest.raises(sf.InputError, match=r"sf.as_mesh\(mesh\).to_skfem\(\)"):
            sf.LinearProblem(skfem.Basis(twice, skfem.ElementTriP1()), kit.film, None)
        repaired = skfem.Basis(sf.as_mesh(twice).to_skfem(), skfem.ElementTriP1())
    assert sf.LinearProblem(repaired, kit.film, lambda v, w: 6.0 * v).solve(h=2).u == pytest.approx(3)
