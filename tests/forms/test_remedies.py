"""Forms. Each row: a remedy, a call that is refused or warned of, and the remedy followed."""

import re

import numpy as np
import pytest
import skfem
from scipy import stats
from skfem.helpers import dot, grad, inner

import stochfem as sf

P = sf.Parameter
STRIP = sf.box_mesh(1.0, 4).with_boundaries(top=lambda p: p[:, 0] == 1)
LINE = skfem.Basis(STRIP.to_skfem(), skfem.ElementLineP1())
END = LINE.boundary("top")
BEAM = skfem.Basis(STRIP.to_skfem(), skfem.ElementLineHermite())
SQUARE = sf.box_mesh((1, 1), (4, 4))  # Of 16 cells, and 16 points on the boundary.
PLANE = skfem.Basis(SQUARE.to_skfem(), skfem.ElementQuad1())
VECTORS = skfem.Basis(sf.box_mesh((1, 1), (2, 1)).to_skfem(), skfem.ElementVector(skfem.ElementQuad1()))
FLUXES = skfem.Basis(sf.box_mesh((1, 1), (1, 1), simplex=True).to_skfem(), skfem.ElementTriRT1())
CUT = skfem.Basis(
    SQUARE.with_boundaries(wall=lambda p: p[:, 0] == 0.5).cut("wall").to_skfem(), skfem.ElementQuad1()
)
# Of 12 cells and 12 points, of which 10 are on the boundary.
TWELVE = skfem.Basis(sf.box_mesh((3, 2), (3, 2), simplex=True).to_skfem(), skfem.ElementTriP1())
NARROW = stats.norm(2, 1e-9)
ONES = np.ones(4)


def laplace(u, v, w):
    return dot(grad(u), grad(v))


def conduction(u, v, w):
    return w.k * laplace(u, v, w)


def mass(u, v, w):
    return inner(u, v)


def unit(v, w):
    return 1.0 * v


def rod(bilinear=conduction, linear=unit, basis=LINE, fixed="xmin", **more):
    """Under a load ``q``, its free end is at ``q / (2 k)``."""
    return sf.LinearProblem(basis, bilinear, linear, fixed=fixed, **more)


def tip(problem, *k, **inputs):
    return problem.solve(*k, **inputs).u_at([1.0]).item()


def mean(problem, **inputs):
    return sf.monte_carlo(problem, sf.Inputs(**inputs), samples=4, seed=1)["u"].mean


def held(basis, values, fixed="all", bilinear=laplace):
    return sf.LinearProblem(basis, bilinear, None, fixed=fixed, values=values)


def fitted(**where):
    data = sf.Observed("u", 1.0, at=[1.0], std=1e-5, **where)
    return (
        sf.infer(LOADED, sf.Inputs(k=1.0, q=stats.norm(2.5, 1)), data, samples=8, seed=1)
        .sample(8)["q"]
        .mean()
    )


def field(cells=4):
    return sf.LogNormal(sf.LU(sf.box_mesh(1.0, cells), sf.Nugget(variance=1e-12)))


def on_own_mesh(field):
    return tip(rod(basis=skfem.Basis(field.mesh.to_skfem(), skfem.ElementLineP1())), field.sample(1)[0])


def complex_parts():
    """``(1 + 2i) u = 5`` has the solution ``1 - 2i``."""
    basis = LINE.with_element(skfem.ElementLineP1() * skfem.ElementLineP1())
    problem = sf.LinearProblem(
        basis, lambda a, b, s, t, w: (a - 2 * b) * s + (2 * a + b) * t, lambda s, t, w: 5.0 * s
    )
    return problem.solve().u_at([0.5])[0]


def uniform_flux():
    return sf.LinearProblem(FLUXES, mass, lambda v, w: 3 * v[0]).solve()


def noisy(count):
    return stats.norm(np.full(count, 2), 1e-9)


def shared_input(basis, name):
    """The load and the values read an input each, unless ``name`` is ``"g"``."""
    return sf.LinearProblem(basis, mass, lambda v, w: w.g * v, fixed="all", values=P(name))


ROD = rod()
LOADED = rod(linear=lambda v, w: w.q * v)
PUSHED = sf.LinearProblem(
    PLANE.with_element(VECTORS.elem), lambda u, v, w: w.k * dot(u, v), lambda v, w: dot(w.f, v)
)
TENSORS = sf.LinearProblem(
    VECTORS.with_element(skfem.ElementVector(skfem.ElementQuad0())),
    lambda u, v, w: dot(u, v),
    lambda v, w: (w.f * v).reshape(-1, *v.shape[1:]).sum(axis=0),
)
ROWS = {
    "skfem.Basis(mesh.to_skfem(), element)": (lambda: rod(basis=STRIP), lambda: tip(ROD, 1), 0.5),
    "A boundary's basis goes with its form, as a pair": (
        lambda: rod(basis=END),
        lambda: tip(rod(linear=(unit, END)), 1),
        1,
    ),
    "as basis.boundary('top') has": (
        lambda: rod(linear=(unit, BEAM)),
        lambda: tip(rod(linear=(unit, END)), 1),
        1,
    ),
    "as in fixed='all'": (lambda: held(LINE, 3, None), lambda: held(LINE, 3, "all").solve().u, 3),
    "values= gives their values": (
        lambda: rod(fixed={"xmin": 2.0}),
        lambda: tip(rod(fixed="xmin", values=2.0), 1),
        2.5,
    ),
    "list boundaries without it": (
        lambda: rod(basis=CUT, fixed="all"),
        lambda: rod(basis=CUT, fixed=["xmin", "xmax"]).solve(1).u.max(),
        1 / 8,
    ),
    "Pass other inputs by name": (
        lambda: LOADED.solve_many({"k": [1], "q": [4]}),
        lambda: LOADED.solve_many([1], q=[4])[0].u[-1],
        2,
    ),
    "solve(..., q=...)": (lambda: LOADED.solve(1), lambda: tip(LOADED, 1, q=4), 2),
    "Inputs(q=...)": (lambda: LOADED.solve(1), lambda: mean(LOADED, k=1.0, q=NARROW)[-1], 1),
    "solve(..., g=...)": (lambda: held(LINE, P("g")).solve(), lambda: held(LINE, P("g")).solve(g=2).u, 2),
    "Inputs(g=...)": (lambda: held(LINE, P("g")).solve(), lambda: mean(held(LINE, P("g")), g=NARROW), 2),
    "Pass values that were drawn from it": (
        lambda: ROD.solve(NARROW),
        lambda: tip(ROD, NARROW.rvs(random_state=1)),
        0.25,
    ),
    "or use monte_carlo": (lambda: ROD.solve(NARROW), lambda: mean(ROD, k=NARROW)[-1], 0.25),
    "Build the basis on the field's own mesh.to_skfem()": (
        lambda: ROD.solve(field(100).sample(1)[0]),
        lambda: on_own_mesh(field(100)),
        0.5,
    ),
    "give several samples to solve_many": (
        lambda: ROD.solve(field().sample(30)),
        lambda: ROD.solve_many(field().sample(30))[29].u[-1],
        0.5,
    ),
    "like field.sample(n)": (
        lambda: ROD.solve_many(2),
        lambda: ROD.solve_many(field().sample(3))[2].u[-1],
        0.5,
    ),
    "For one, use solve": (lambda: ROD.solve_many(2), lambda: tip(ROD, 2), 0.25),
    "Use solve(k)": (lambda: ROD.solve_many(ONES), lambda: tip(ROD, ONES), 0.5),
    "pass k[None]": (lambda: ROD.solve_many(ONES), lambda: ROD.solve_many(ONES[None])[0].u[-1], 0.5),
    "pass list(ks)": (
        lambda: ROD.solve_many(ONES.cumsum()),
        lambda: ROD.solve_many(list(ONES.cumsum()))[3].u[-1],
        1 / 8,
    ),
    "Repeat any other for each sample": (
        lambda: PUSHED.solve_many([1, 2, 4], f=[4, 8]),
        lambda: PUSHED.solve_many([1, 2, 4], f=[[4, 8]] * 3)[2].u[:2],
        [1, 2],
    ),
    "Look for a division by zero": (
        lambda: tip(rod(lambda u, v, w: laplace(u, v, w) / w.r), r=0),
        lambda: tip(rod(lambda u, v, w: laplace(u, v, w) / w.r), r=4),
        2,
    ),
    "or a root": (
        lambda: tip(rod(lambda u, v, w: laplace(u, v, w) * np.sqrt(w.r)), r=-4),
        lambda: tip(rod(lambda u, v, w: laplace(u, v, w) * np.sqrt(w.r)), r=4),
        0.25,
    ),
    "State it by its real and imaginary parts": (
        lambda: sf.LinearProblem(LINE, lambda u, v, w: (1 + 2j) * u * v, lambda v, w: 5.0 * v).solve(),
        complex_parts,
        [1, -2],
    ),
    "hold it with fixed=": (lambda: tip(rod(fixed=None), 1), lambda: tip(rod(fixed="xmin"), 1), 0.5),
    "add a Robin term": (
        lambda: tip(rod(fixed=None), 1),
        lambda: tip(rod([conduction, (mass, END)], fixed=None), 1),
        1,
    ),
    "Leave out times=": (lambda: fitted(times=1), fitted, 2),
    "Use basis.interpolate(solution.u)": (
        lambda: uniform_flux().gradient,
        lambda: np.asarray(FLUXES.interpolate(uniform_flux().u))[0],
        3,
    ),
    "lambda p: np.where(p[:, 0] < 0.5, 80, 20)": (
        lambda: held(LINE, {"xmin": 80, "xmax": 20}),
        lambda: held(LINE, lambda p: np.where(p[:, 0] < 0.5, 80, 20)).solve().u,
        [80, 65, 50, 35, 20],
    ),
    "Join components with np.column_stack": (
        lambda: held(VECTORS, lambda p: (p[:, 1], p[:, 0]), bilinear=mass),
        lambda: (
            held(VECTORS, lambda p: np.column_stack((p[:, 1], p[:, 0])), bilinear=mass)
            .solve()
            .u_at([(0.2, 0.7)])[0]
        ),
        [0.7, 0.2],
    ),
    "Let it go on smoothly into the mesh": (
        lambda: held(BEAM, lambda p: 1.0 * (p[:, 0] == 1)),
        lambda: held(BEAM, lambda p: p[:, 0]).solve().u_at([0.3]),
        0.3,
    ),
    "Or else: Give the unknowns themselves": (
        lambda: held(BEAM, lambda p: 1.0 * (p[:, 0] == 1)),
        lambda: held(BEAM, BEAM.project(lambda x: x[0])).solve().u_at([0.3]),
        0.3,
    ),
    "are not values. Give the unknowns themselves": (
        lambda: held(BEAM, P("g") * (lambda p: p[:, 0])).solve(g=np.ones(BEAM.N)),
        lambda: held(BEAM, P("g")).solve(g=BEAM.project(lambda x: x[0])).u_at([0.3]),
        0.3,
    ),
    "give fixed as a mask": (
        lambda: held(LINE, np.arange(5), np.arange(5)[::-1]),
        lambda: held(LINE, np.arange(5), np.ones(5, bool)).solve().u,
        np.arange(5),
    ),
    "values=Parameter('g') * function": (
        lambda: held(LINE, P("g")).solve(g=lambda p: p[:, 0]),
        lambda: tip(held(LINE, P("g") * (lambda p: p[:, 0])), g=2),
        2,
    ),
    "of another length: over all unknowns": (
        lambda: mean(shared_input(PLANE, "g"), g=noisy(16)),
        lambda: mean(shared_input(PLANE, "edge"), g=noisy(16), edge=noisy(25)),
        2,
    ),
    "or over only the fixed ones": (
        lambda: mean(shared_input(TWELVE, "g"), g=noisy(12)),
        lambda: mean(shared_input(TWELVE, "edge"), g=noisy(12), edge=noisy(10)),
        2,
    ),
    "give a function of the centroids": (
        lambda: TENSORS.solve(f=np.eye(2)),
        lambda: TENSORS.solve(f=lambda p: np.eye(2)[(p[:, 0] > 0.5) * 1]).u,
        [1, 0, 0, 1],
    ),
}


@pytest.mark.parametrize("remedy", ROWS)
def test_the_remedy_works(remedy):
    refused, followed, expected = ROWS[remedy]
    with pytest.raises((sf.InputError, sf.SolverError, UserWarning), match=re.escape(remedy)):
        refused()
    assert followed() == pytest.approx(expected, rel=1e-3, abs=1e-4)
