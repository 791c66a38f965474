"""Steady flow. Each row: a remedy, a call that is refused or warned of, and the remedy followed."""

import pickle
import re

import numpy as np
import pytest
from scipy import stats

import stochfem as sf

P = sf.Parameter
STRIP = sf.box_mesh(1.0, 4).with_regions(left=lambda p: p[:, 0] < 0.5)
SQUARE = sf.box_mesh((4, 4), (4, 4)).with_boundaries(middle=lambda p: p[:, 0] == 2)
SIDES = sf.Darcy(STRIP, head={"xmin": 1, "xmax": 0})
PUMPED = sf.Darcy(STRIP, head={"xmin": 0}, wells=[(1.0, P("q"))])


def flow(solution):
    return solution.outflow["xmax"]


def outflow(mesh=STRIP, k=1.0, **arguments):
    return flow(sf.Darcy(mesh, **arguments).solve(k))


def end_head(**arguments):
    return sf.Darcy(STRIP, **arguments).solve(1.0).head[-1]


def pumped(mesh, *wells):
    """All that the wells give leaves at the one side that is open."""
    return outflow(mesh, head={"xmax": 0}, wells=wells)


def budget_of(name):
    mesh = STRIP.with_regions(**{name: STRIP.regions["left"]})
    return sf.Darcy(mesh, leakage={name: (1, 0)}, source=3).solve(1.0).budget[name][1]


def rain(points):
    return 2 * points[:, 0]


def reloaded(source):
    return pickle.loads(pickle.dumps(sf.Darcy(STRIP, head={"xmax": 0}, source=source)))


def rough_hill(cells, spread, seed, refine=False, bound=np.inf):
    """Rain of 1 in all falls on a rough bedrock, which is mostly dry, and runs off into a lake."""
    random = np.random.default_rng(seed)
    mesh = sf.box_mesh((100.0,) * len(cells), cells)
    bottom = random.uniform(0, 20, len(mesh.cells)) * (mesh.centroids[:, 0] > 100 / cells[0])
    k = np.exp(spread * random.normal(size=len(mesh.cells))).clip(1 / bound, bound)
    if refine:
        mesh, bottom, k = mesh.refined(), bottom.repeat(2**mesh.dim), k.repeat(2**mesh.dim)
    hill = sf.Darcy(mesh, head={"xmin": 5}, bottom=bottom, source=100.0**-mesh.dim)
    return hill.solve(k).outflow["xmin"]


def mean_head(model, **inputs):
    return sf.monte_carlo(model, sf.Inputs(k=1.0, **inputs), samples=4, seed=1)["head"].mean[-1]


FIELD = sf.LogNormal(sf.LU(STRIP, sf.Nugget(variance=1e-12)))
BLOCK = sf.box_mesh((4, 4, 4), (4, 4, 2))
CUT = SQUARE.cut("middle")
LENS = np.array([1, 1e30, 3e30, 1])
RIVER = {"leakage": {"xmin": (1, 2, 1)}}  # It gives at most 1.
TABLE = {"head": {"xmin": 1}, "bottom": 0}  # At most 0.5 can reach the far end.
WELL_IN_TABLE = sf.Darcy(STRIP, wells=[(1.0, P("q"))], **TABLE)
SHELF = {"head": {"xmax": 1}, "bottom": [2, 2, 0, 0]}
NARROW = stats.norm(2, 1e-9)
ROWS = {
    "pass k[None]": (
        lambda: SIDES.solve_many(np.ones(4)),
        lambda: flow(SIDES.solve_many(np.ones(4)[None])[0]),
        1,
    ),
    "pass list(ks)": (
        lambda: SIDES.solve_many(np.ones(4)),
        lambda: len(SIDES.solve_many(list(np.ones(4)))),
        4,
    ),
    "use solve_many": (
        lambda: SIDES.solve(np.ones((3, 4))),
        lambda: len(SIDES.solve_many(np.ones((3, 4)))),
        3,
    ),
    "average them over each cell": (
        lambda: SIDES.solve(np.ones(5)),
        lambda: flow(SIDES.solve(np.ones(5)[STRIP.cells].mean(axis=1))),
        1,
    ),
    "solve(k, q=...)": (lambda: PUMPED.solve(1.0), lambda: PUMPED.solve(1.0, q=2).head[-1], 2),
    "Inputs(k=..., rate=...)": (
        lambda: sf.Well(1.0, NARROW),
        lambda: mean_head(PUMPED.replace(wells=[sf.Well(1.0, P("rate"))]), rate=NARROW),
        2,
    ),
    "conductance=lambda r: 1 / r": (
        lambda: 1 / P("r"),
        lambda: mean_head(
            sf.Darcy(STRIP, inflow={"xmax": 1}, leakage={"xmin": (P("conductance"), 0)}),
            r=NARROW,
            conductance=lambda r: 1 / r,
        ),
        3,
    ),
    "by source=": (
        lambda: SIDES.replace(inflow={"left": 1}),
        lambda: sum(SIDES.replace(source={"left": 1}).solve(1.0).outflow.values()),
        0.5,
    ),
    "use mesh.cut('middle')": (
        lambda: sf.Darcy(SQUARE, head=SIDES.head, inflow={"middle": 0}),
        lambda: flow(sf.Darcy(SQUARE.cut("middle"), head=SIDES.head, inflow={"middle": 0}).solve(1.0)),
        0,
    ),
    "use a drain there": (
        lambda: sf.Darcy(STRIP, head={"xmin": 2, "xmax": -1}, bottom=0),
        lambda: flow(sf.Darcy(STRIP, head={"xmin": 2}, leakage={"xmax": (1e6, 0, 0)}, bottom=0).solve(1.0)),
        2,
    ),
    "Use solve(k)": (lambda: SIDES.solve_many(np.ones(4)), lambda: flow(SIDES.solve(np.ones(4))), 1),
    "Pass one at a time": (
        lambda: sf.apparent_permeability(STRIP, np.full((3, 4), 2)),
        lambda: sf.apparent_permeability(STRIP, np.full((3, 4), 2)[0]).neumann.item(),
        2,
    ),
    "like field.sample(1)[0]": (lambda: SIDES.solve(FIELD), lambda: flow(SIDES.solve(FIELD.sample(1)[0])), 1),
    "or use monte_carlo": (
        lambda: SIDES.solve(FIELD),
        lambda: sf.monte_carlo(SIDES, FIELD, samples=4)["outflow:xmax"].mean,
        1,
    ),
    "like field.sample(n)": (
        lambda: SIDES.solve_many(FIELD),
        lambda: flow(SIDES.solve_many(FIELD.sample(2))[1]),
        1,
    ),
    "For one coefficient, use solve": (lambda: SIDES.solve_many(2.0), lambda: flow(SIDES.solve(2.0)), 2),
    "Pass other inputs by name": (
        lambda: PUMPED.solve_many({"k": [1], "q": [2]}),
        lambda: PUMPED.solve_many([1], q=[2])[0].head[-1],
        2,
    ),
    "take its exponential": (lambda: SIDES.solve(-1.0), lambda: flow(SIDES.solve(np.exp(-1.0))), 1 / np.e),
    "Inputs(k=..., q=...)": (lambda: PUMPED.solve(1.0), lambda: mean_head(PUMPED, q=NARROW), 2),
    "like {'xmin': 1.0}": (lambda: end_head(head=1.0), lambda: end_head(head={"xmin": 1.0}), 1),
    "like {'xmin': (1e-6, 12.0)}": (
        lambda: end_head(leakage=(1e-6, 12.0)),
        lambda: end_head(leakage={"xmin": (1e-6, 12.0)}),
        12,
    ),
    "head takes regions too: left": (
        lambda: end_head(head={"lake": 2}),
        lambda: end_head(head={"left": 2}),
        2,
    ),
    "no facets left to apply to. Drop it": (
        lambda: outflow(head={**SIDES.head, "all": 5}),
        lambda: outflow(head=SIDES.head),
        1,
    ),
    "drop one": (
        lambda: outflow(head=SIDES.head, inflow={"xmin": 3}),
        lambda: outflow(head={"xmax": 0}, inflow={"xmin": 3}),
        3,
    ),
    "name separate parts with mesh.with_boundaries": (
        lambda: outflow(SQUARE, head={"xmax": 0}, inflow={"xmax": 1}),
        lambda: (
            sf.Darcy(
                SQUARE.with_boundaries(
                    low=lambda p: (p[:, 0] == 4) & (p[:, 1] < 1),
                    high=lambda p: (p[:, 0] == 4) & (p[:, 1] > 1),
                ),
                head={"low": 0},
                inflow={"high": 1},
            )
            .solve(1.0)
            .outflow["low"]
        ),
        3,
    ),
    "name separate parts with mesh.with_regions": (
        lambda: sf.Darcy(STRIP.with_regions(right=lambda p: p[:, 0] > 0.25), head={"left": 1, "right": 0}),
        lambda: (
            sf.Darcy(STRIP.with_regions(right=lambda p: p[:, 0] > 0.75), head={"left": 1, "right": 0})
            .solve(1.0)
            .outflow["right"]
        ),
        4,
    ),
    "add inflow={'middle': 0}": (
        lambda: sf.Darcy(CUT, head={"all": 0}),
        lambda: (
            sf.Darcy(CUT, head={"all": 0}, inflow={"middle": 0, "ymin": 0, "ymax": 0}, source=1)
            .solve(1.0)
            .head.max()
        ),
        2,
    ),
    "use boundaries that were named before the cut": (
        lambda: sf.Darcy(CUT.with_boundaries(bank=lambda p: p[:, 0] % 2 == 0), head={"bank": 0}),
        lambda: (
            sf.Darcy(
                SQUARE.with_boundaries(bank=lambda p: p[:, 0] % 4 == 0).cut("middle"),
                head={"bank": 0},
                source=1,
            )
            .solve(1.0)
            .head.max()
        ),
        2,
    ),
    "Leave the mesh uncut, and give the cells along the wall a low k": (
        lambda: sf.apparent_permeability(CUT, 1.0),
        lambda: sf.apparent_permeability(SQUARE, lambda p: np.where(p[:, 0] // 1 == 2, 0.01, 1)).neumann[
            0, 0
        ],
        4 / 103,
    ),
    "Give that part of the mesh another name": (lambda: budget_of("source"), lambda: budget_of("spring"), 3),
    "Pass it to replace again": (
        lambda: reloaded(lambda p: rain(p)).replace(element="P2"),
        lambda: flow(reloaded(lambda p: rain(p)).replace(element="P2", source=lambda p: rain(p)).solve(1.0)),
        1,
    ),
    "at the top level of an imported module": (
        lambda: reloaded(lambda p: rain(p)).replace(element="P2"),
        lambda: flow(reloaded(rain).replace(element="P2").solve(1.0)),
        1,
    ),
    "use a plan view with bottom=": (
        lambda: outflow(BLOCK, head=SIDES.head, bottom=0),
        lambda: outflow(SQUARE, head=SIDES.head, bottom=0),
        0.5,
    ),
    "Give each its own name": (
        lambda: pumped(STRIP, *[sf.Well(0.5, 1, name=name) for name in "aa"]),
        lambda: pumped(STRIP, *[sf.Well(0.5, 1, name=name) for name in "ab"]),
        2,
    ),
    "penetrates the whole aquifer: drop it": (
        lambda: pumped(SQUARE, sf.Well((2, 2), 1, screen=(0, 1))),
        lambda: pumped(SQUARE, sf.Well((2, 2), 1)),
        1,
    ),
    "has no radius. Drop it": (
        lambda: pumped(STRIP, sf.Well(0.5, 1, radius=0.1)),
        lambda: pumped(STRIP, sf.Well(0.5, 1)),
        1,
    ),
    "needs a screen=(lowest, highest)": (
        lambda: pumped(BLOCK, sf.Well((2, 2, 2), 1, radius=0.01)),
        lambda: pumped(BLOCK, sf.Well((2, 2, 2), 1, radius=0.01, screen=(0, 4))),
        1,
    ),
    "elevations, not depths": (
        lambda: pumped(sf.box_mesh((4, 4, 4), (2, 2, 2), origin=-4), sf.Well((-2, -2), 1, screen=(1, 3))),
        lambda: pumped(sf.box_mesh((4, 4, 4), (2, 2, 2), origin=-4), sf.Well((-2, -2), 1, screen=(-3, -1))),
        1,
    ),
    "Give it in the mesh's unit of length": (
        lambda: pumped(SQUARE, sf.Well((2, 2), 1, radius=50)),
        lambda: pumped(SQUARE, sf.Well((2, 2), 1, radius=0.05)),
        1,
    ),
    "Balance them": (
        lambda: end_head(inflow={"xmax": 1}),
        lambda: end_head(inflow={"xmax": 1, "xmin": -1}),
        0.5,
    ),
    "give it a boundary in head=": (
        lambda: end_head(source=1),
        lambda: end_head(source=1, head={"xmin": 0}),
        0.5,
    ),
    "boundary in head= or leakage=": (
        lambda: end_head(source=1),
        lambda: end_head(source=1, leakage={"xmin": (1, 0)}),
        1.5,
    ),
    "Add one with head=": (lambda: end_head(bottom=0), lambda: end_head(bottom=0, head={"xmin": 2}), 2),
    "with head= or leakage=": (
        lambda: end_head(bottom=0),
        lambda: end_head(bottom=0, leakage={"xmin": (1, 2)}),
        2,
    ),
    "Make one positive": (
        lambda: sf.Darcy(STRIP, leakage={"xmin": (P("c"), 2)}).solve(1.0, c=0),
        lambda: sf.Darcy(STRIP, leakage={"xmin": (P("c"), 2)}).solve(1.0, c=1).head[-1],
        2,
    ),
    "Lower the bottom": (
        lambda: outflow(head={"xmin": 2, "xmax": -1}, bottom=0),
        lambda: outflow(head={"xmin": 2, "xmax": -1}, bottom=-2),
        7.5,
    ),
    "raise the head": (
        lambda: outflow(head={"xmin": 2, "xmax": -1}, bottom=0),
        lambda: outflow(head={"xmin": 2, "xmax": 1}, bottom=0),
        1.5,
    ),
    "The order is (conductance, stage, floor)": (
        lambda: end_head(leakage={"xmin": (1, 1, 2)}),
        lambda: end_head(**RIVER),
        2,
    ),
    "bound the extreme values.": (
        lambda: SIDES.solve(LENS),
        lambda: flow(SIDES.solve(LENS.clip(max=1e11))),
        2,
    ),
    "bound the extreme values of k": (
        lambda: sf.apparent_permeability(STRIP, LENS),
        lambda: sf.apparent_permeability(STRIP, LENS.clip(max=1e11)).neumann.item(),
        2,
    ),
    "check the rates": (
        lambda: end_head(wells=[(1.0, -2)], **RIVER),
        lambda: end_head(wells=[(1.0, -0.5)], **RIVER),
        1,
    ),
    "add a fixed head": (
        lambda: end_head(wells=[(1.0, -2)], **RIVER),
        lambda: outflow(wells=[(1.0, -2)], head={"xmax": 0}, **RIVER),
        -1,
    ),
    "refine the mesh where cells fall dry": (
        lambda: rough_hill((8, 8), 8, 0),
        lambda: rough_hill((8, 8), 8, 0, refine=True),
        1,
    ),
    "bound the contrast in conductivity": (
        lambda: rough_hill((8,), 14, 3),
        lambda: rough_hill((8,), 14, 3, bound=100),
        1,
    ),
    "Lower its rate": (
        lambda: WELL_IN_TABLE.solve(1.0, q=-1),
        lambda: WELL_IN_TABLE.solve(1.0, q=-0.375).head[-1],
        0.5,
    ),
    "narrow the distributions": (
        lambda: mean_head(WELL_IN_TABLE, q=stats.norm(-0.375, 9)),
        lambda: mean_head(WELL_IN_TABLE, q=stats.norm(-0.375, 1e-6)),
        0.5,
    ),
    "Lower it": (lambda: end_head(source=-2, **TABLE), lambda: end_head(source=-0.75, **TABLE), 0.5),
    "leave that place out of it": (
        lambda: outflow(source=-0.1, **SHELF),
        lambda: outflow(source=[0, 0, -0.1, -0.1], **SHELF),
        -0.05,
    ),
    "evaporation=(rate, surface, depth)": (
        lambda: outflow(source={"left": -0.1}, **SHELF),
        lambda: outflow(evaporation=({"left": 0.1}, 3, 1), **SHELF),
        0,
    ),
    "leakage={region: (conductance, level, level)}": (
        lambda: outflow(source={"left": -0.1}, **SHELF),
        lambda: outflow(leakage={"left": (0.1, 2, 2)}, **SHELF),
        0,
    ),
}


@pytest.mark.parametrize("remedy", ROWS)
def test_the_remedy_works(remedy):
    refused, followed, expected = ROWS[remedy]
    with pytest.raises((sf.InputError, sf.SolverError, UserWarning), match=re.escape(remedy)):
        refused()
    assert followed() == pytest.approx(expected, rel=1e-3, abs=1e-4)
