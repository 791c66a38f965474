"""Each warning of a bore, followed until the head in it meets a closed form."""

import numpy as np
import pytest
from scipy import optimize, special

import stochfem as sf

K, THICKNESS, RATE, RADIUS = 10.0, 10.0, -150.0, 0.1
T = K * THICKNESS
FALL = -RATE / (2 * np.pi * T)  # Over a unit of the distance's logarithm.


def square(cell, half=600):
    mesh = sf.box_mesh((2 * half,) * 2, (round(2 * half / cell),) * 2, origin=-half)
    return mesh.with_regions(cover=np.ones(len(mesh.cells), bool))


def beside_a_lake(cell, x, radius=RADIUS):
    """The lake covers x < 0. An image well gives the heads round the rest."""

    def head(p):
        return FALL * np.log(np.hypot(p[:, 0] - abs(x), p[:, 1]) / np.hypot(abs(p[:, 0]) + abs(x), p[:, 1]))

    mesh = square(cell).with_regions(lake=lambda p: p[:, 0] < 0)
    heads = {"all": lambda p: head(p) * (p[:, 0] > 0), "lake": 0}
    well = sf.Well((x, 0), RATE, radius=radius)
    return sf.Darcy(mesh, head=heads, wells=[well], thickness=THICKNESS).solve(K)


def test_a_bore_under_a_lake_is_moved_or_loses_its_radius():
    with pytest.warns(UserWarning, match="Move the well, or drop its radius"):
        beside_a_lake(100, -300)
    assert beside_a_lake(100, 300).well_heads == pytest.approx([-FALL * np.log(600 / RADIUS)], rel=0.01)
    assert beside_a_lake(100, -300, None).well_heads == pytest.approx([0])


def test_a_bore_near_a_lake_is_refined_or_loses_its_radius():
    with pytest.warns(UserWarning, match="Refine the mesh there, or drop the radius"):
        beside_a_lake(100, 50)
    assert beside_a_lake(25, 50).well_heads == pytest.approx([-FALL * np.log(100 / RADIUS)], rel=0.01)
    assert beside_a_lake(100, 50, None).head_at([(400, 0)]) == pytest.approx([FALL * np.log(7 / 9)], rel=0.02)


def test_a_cone_that_meets_a_floor():
    """Within the radius ``a`` the cover gives its most. Beyond, the cone is de Glee's."""
    factor, depth = 100.0, 0.2

    def surplus(a):
        beyond = 2 * a / factor * special.k1(a / factor) / special.k0(a / factor)
        return np.pi * T * depth * ((a / factor) ** 2 + beyond) + RATE

    def bore(cell):
        leakage = {"cover": (T / factor**2, 0, -depth)}
        wells = [sf.Well((0, 0), RATE, radius=RADIUS)]
        return sf.Darcy(square(cell), leakage=leakage, wells=wells, thickness=THICKNESS).solve(K).well_heads

    with pytest.warns(UserWarning, match="floor.*less than 64"):
        bore(200)
    a = optimize.brentq(surplus, 1, 500)
    assert bore(40) == pytest.approx(
        [depth * ((a / factor) ** 2 / 4 - 1) - FALL * np.log(a / RADIUS)], rel=0.02
    )


def test_a_cone_under_a_leaky_top():
    def bore(cells):
        block = sf.box_mesh((960, 960, THICKNESS), (cells, cells, 1), origin=(-480, -480, 0))
        well = sf.Well((0, 0), RATE, radius=RADIUS, screen=(0, THICKNESS))
        return sf.Darcy(block, leakage={"zmax": (T / 100**2, 0)}, wells=[well]).solve(K).well_heads

    with pytest.warns(UserWarning, match="leaky top.*less than 64"):
        bore(6)
    assert bore(20) == pytest.approx([-FALL * special.k0(RADIUS / 100)], rel=0.02)


@pytest.mark.parametrize("stretch", [1, 2])
def test_a_cone_that_spreads_beyond_its_screen(stretch):
    """With its image in the closed top, the screen is a thin rod of twice its length, at one potential.

    Stretching the depths, and the conductivity with them, changes no head.
    """

    def far(p):
        return RATE / (2 * np.pi * K * np.linalg.norm(p / [1, 1, stretch], axis=1))

    def bore(cells):
        block = sf.box_mesh((180, 180, 80 * stretch), (cells, cells, 16), origin=(-90, -90, -80 * stretch))
        heads = dict.fromkeys(["xmin", "xmax", "ymin", "ymax", "zmin"], far)
        well = sf.Well((0, 0), RATE, radius=RADIUS, screen=(-10 * stretch, 0))
        k = K * np.diag([1 / stretch, 1 / stretch, stretch])
        return sf.Darcy(block, head=heads, wells=[well]).solve(k).well_heads

    with pytest.warns(UserWarning, match="less than 16"):
        bore(4)
    assert bore(12) == pytest.approx([RATE / (2 * np.pi * K * 10) * (np.log(40 / RADIUS) - 1)], rel=0.05)


def test_a_young_cone_that_drains_a_confined_aquifer():
    """Moench and Prickett's solution, with Jacob's correction for the thinning."""
    rate, above, time, storativity, specific_yield = -600.0, 2.0, 0.003, 1e-4, 0.2
    scale = -rate / (4 * np.pi * T)

    def bore(mesh):
        wells = [sf.Well((0, 0), rate, radius=RADIUS)]
        flow = sf.Darcy(mesh, wells=wells, thickness=THICKNESS, bottom=-THICKNESS)
        storage = {"storage": storativity / THICKNESS, "specific_yield": specific_yield}
        return (
            sf.Transient(flow, times=[time], initial=above, tolerance=0.01, **storage).solve(K).well_heads[0]
        )

    def mismatch(v):
        u = v * storativity / specific_yield
        return scale * np.exp(u - v) * special.exp1(u) - above

    with pytest.warns(UserWarning, match="less than 16"):
        bore(square(200))
    with pytest.warns(UserWarning, match="less than 4"):  # Finer cells show how small the drained part is.
        bore(square(15, 150))
    v = optimize.brentq(mismatch, 1e-6, 10)  # The drained part is 3 wide.
    fall = scale * (special.exp1(RADIUS**2 * specific_yield / (4 * T * time)) - special.exp1(v))
    assert bore(square(3, 120)) == pytest.approx(
        [np.sqrt(THICKNESS**2 - 2 * THICKNESS * fall) - THICKNESS], rel=0.05
    )
