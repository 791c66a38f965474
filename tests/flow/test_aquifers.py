"""Thickness, water tables, regions and floors, against closed forms."""

import numpy as np
import pytest
from scipy import integrate, optimize, special

import stochfem as sf
from stochfem.flow import newton
from stochfem.flow.darcy import darcy_on_points


def both_ways(flow, k, **inputs):
    """The solution on SciPy, and that in lanes."""
    return flow.solve(k, **inputs), flow.solve_many([k], **inputs)[0]


def assert_closes(solution, tolerance=1e-9):
    entering, leaving = np.sum(list(solution.budget.values()), axis=0)
    assert leaving == pytest.approx(entering, rel=tolerance)
    for name, outflow in solution.outflow.items():
        assert solution.budget[name][1] - solution.budget[name][0] == pytest.approx(
            outflow, abs=1e-9 * entering
        )


def test_thickness_multiplies_the_flow_but_not_the_flux(element):
    mesh = sf.box_mesh((100, 20), (4, 2))
    thickness = np.where(mesh.centroids[:, 0] < 50, 10.0, 5.0)
    flow = sf.Darcy(mesh, head={"xmin": 3, "xmax": 0}, thickness=thickness, element=element)
    discharge = 3 / (50 / 20 + 50 / 10)
    for solution in both_ways(flow, 2.0):
        assert solution.outflow["xmax"] == pytest.approx(20 * discharge)
        assert solution.flux[:, 0] == pytest.approx(discharge / thickness)
        assert solution.gradient == pytest.approx(-solution.flux / 2)
        assert solution.saturated_thickness == pytest.approx(thickness)


def test_sources_and_inflows_are_not_multiplied_by_the_thickness():
    flow = sf.Darcy(
        sf.box_mesh((4, 2), (4, 2)), head={"xmax": 0}, inflow={"xmin": 3}, source=0.5, thickness=7
    )
    assert dict(flow.solve(1.0).budget) == {
        "xmax": pytest.approx((0, 10)),
        "xmin": pytest.approx((6, 0)),
        "source": pytest.approx((4, 0)),
    }


@pytest.mark.parametrize("kind", ["line", "triangle", "quad"])
@pytest.mark.parametrize("downstream", [0.6, 0.0])
def test_dupuit(jittered, kind, element, downstream):
    mesh = jittered(kind, 16, amount=0)
    heads = {"xmin": 501.0, "xmax": 500 + downstream}
    flow = sf.Darcy(mesh, head=heads, source=1.6, bottom=500.0, element=element)
    x = (mesh.centroids if element == "mixed" else mesh.points)[:, 0]
    exact = 500 + np.sqrt(1 - (1 - downstream**2) * x + 0.8 * x * (1 - x))
    for solution in both_ways(flow, 2.0):
        if element != "mixed":
            assert solution.head == pytest.approx(exact, abs=1e-6)
        assert solution.head[x < 0.8] == pytest.approx(exact[x < 0.8], abs=2e-3)
        assert solution.outflow["xmax"] == pytest.approx(1 - downstream**2 + 0.8, rel=1e-8)
        assert not solution.dry.any()
        assert_closes(solution)


def test_a_flat_bottom_is_linear_in_the_square_of_the_head(jittered, random_tensors):
    mesh = jittered("triangle", 9)
    k = random_tensors(np.random.default_rng(0), (len(mesh.cells),), 2)
    common = {"source": 2.0, "wells": [((0.4, 0.5), -1.0)]}
    squares = sf.Darcy(mesh, head={"xmin": 8, "ymax": 2}, **common).solve(k)
    # At the corner the mean of two heads is not the root of the mean of their squares.
    flow = sf.Darcy(
        mesh,
        head={"xmin": lambda p: np.where(p[:, 1] < 1, 4, 2 * 10**0.5 - 2), "ymax": 2},
        bottom=0,
        **common,
    )
    for solution in both_ways(flow, k):
        assert solution.head**2 / 2 == pytest.approx(squares.head, rel=1e-9)
        assert dict(solution.outflow) == pytest.approx(dict(squares.outflow), rel=1e-8)
        assert solution.flux * solution.saturated_thickness[:, None] == pytest.approx(squares.flux, abs=1e-7)


def test_an_aquifer_is_confined_where_the_head_is_above_its_top():
    mesh = sf.box_mesh(100.0, 20)
    flow = sf.Darcy(mesh, head={"xmin": 16, "xmax": 5}, bottom=1.0, thickness=10.0)
    upstream = 10 * 15 - 10**2 / 2
    potential = np.interp(mesh.points[:, 0], [0, 100], [upstream, 4**2 / 2])
    for solution in both_ways(flow, 3.0):
        assert solution.outflow["xmax"] == pytest.approx(3 * (upstream - 8) / 100)
        assert solution.head - 1 == pytest.approx(
            np.where(potential > 50, potential / 10 + 5, (2 * potential) ** 0.5)
        )
        assert solution.saturated_thickness.max() == 10


def test_a_sloping_bottom_against_the_integrated_profile():
    mesh = sf.box_mesh(1000.0, 200)
    flow = sf.Darcy(mesh, head={"xmax": 5.0}, source=1e-3, bottom=lambda p: 20 - 0.02 * p[:, 0])
    profile = integrate.solve_ivp(
        lambda x, h: -1e-3 * x / (4 * (h - 20 + 0.02 * x)), (1000, 200), [5.0], rtol=1e-9, dense_output=True
    )
    x = np.array([200.0, 500, 800])
    for solution in both_ways(flow, 4.0):
        assert solution.head_at(x) == pytest.approx(profile.sol(x)[0], abs=1e-3)


def test_a_dry_ridge_parts_two_lakes(element, tmp_path):
    mesh = sf.box_mesh((100, 20), (20, 4))
    ridge = abs(mesh.centroids[:, 0] - 50) < 10
    flow = sf.Darcy(mesh, head={"xmin": 8, "xmax": 5}, bottom=np.where(ridge, 12.0, 0.0), element=element)
    for solution in both_ways(flow, 1.0):
        assert np.array_equal(solution.dry, ridge)
        assert solution.head_at([(20, 10), (80, 10)]) == pytest.approx([8, 5], abs=1e-3)
        assert 0 < solution.outflow["xmax"] < 1e-4  # Without the ridge it is 3.9.
    assert "16 dry cells" in repr(solution)
    solution.write(tmp_path / "lakes.vtu")
    assert (
        sf.read_mesh(tmp_path / "lakes.vtu").cell_data["dry"].sum()
        == solution.to_pyvista()["dry"].sum()
        == 16
    )


def hill(element="P1", cells=14, **changes):
    mesh = sf.box_mesh((1000, 1000), (cells, cells), simplex=True)
    bottom = 25 * np.exp(-np.sum((mesh.centroids - 480) ** 2, axis=1) / 200**2)
    return sf.Darcy(mesh, head={"xmin": 20, "xmax": 12}, bottom=bottom, element=element, **changes)


@pytest.mark.parametrize("source", [0.0, 2e-4])
def test_many_samples_with_dry_cells_all_converge(source):
    flow = hill(source=source)
    field = sf.LogNormal(sf.LU(flow.mesh, sf.Exponential(2.0, 200.0)), median=5.0)
    closure = {"closure": lambda s: np.ptp(np.sum(list(s.budget.values()), axis=0)) / s.budget["xmax"][1]}
    result = sf.monte_carlo(flow, field, samples=200, seed=1, quantities=closure, workers=1)
    assert result["closure"].samples.max() < 1e-8
    assert result["dry"].mean.max() > 0.5
    assert result["dry"].mean.min() == 0


def test_an_unconfined_sample_does_not_depend_on_its_batch(element):
    flow = hill(element, cells=8, source=1e-4)
    ks = np.exp(np.linspace(0, 1.5, 11)[:, None] * np.random.default_rng(1).normal(size=(11, 128)))
    together = flow.solve_many(ks)
    for i in (0, 10):
        assert np.array_equal(flow.solve_many(ks[[i]])[0].head, together[i].head)
        assert flow.solve(ks[i]).outflow["xmax"] == pytest.approx(together[i].outflow["xmax"], rel=1e-7)


def test_an_unconverged_head_is_never_returned(monkeypatch):
    monkeypatch.setattr(newton, "_MOST_STEPS", 3)
    with pytest.raises(sf.SolverError, match="of sample 0 did not converge"):
        hill().solve_many([1.0])


def test_still_water_stays_still(element):
    flow = hill(element, cells=6).replace(head={"xmin": 15.0, "xmax": 15.0})
    for solution in both_ways(flow, 3.0):
        assert solution.head == pytest.approx(15, abs=1e-6)


def test_a_rough_slope_above_a_lake_is_dry_without_rain():
    mesh = sf.box_mesh((1000, 1000), (16, 16), simplex=True)
    rng = np.random.default_rng(0)
    bottom = -2 + 0.01 * mesh.centroids[:, 0] + rng.random(512)
    for solution in both_ways(sf.Darcy(mesh, head={"xmin": 0}, bottom=bottom), rng.lognormal(size=512)):
        assert np.array_equal(solution.dry, bottom > 0)


def test_leakage_draws_the_head_towards_the_outside_one(jittered, kind, element):
    """A wrong sign of the Robin term would put the head at 1.5, or beyond the outside one."""
    flow = sf.Darcy(jittered(kind, 2), head={"xmin": 1}, leakage={"xmax": (3.0, 5.0)}, element=element)
    for solution in both_ways(flow, 1.0):
        assert solution.head_at(np.ones((1, flow.mesh.dim))) == pytest.approx(4)
        assert solution.outflow["xmax"] == pytest.approx(-3)


def test_a_leaky_aquifer_follows_bessel(element):
    def drawdown(points):
        return -special.k0(np.hypot(*points.T) / 200) * 300 / (2 * np.pi * 40)

    mesh = sf.box_mesh((1200, 1200), (40, 40), origin=-600).with_regions(clay=lambda p: p[:, 0] > -1e9)
    well = sf.Well((0, 0), -300.0, radius=0.2)
    flow = sf.Darcy(
        mesh, head={"all": drawdown}, leakage={"clay": (1e-3, 0)}, wells=[well], thickness=8, element=element
    )
    solution = flow.solve(5.0)
    points = np.array([[135.0, 15], [-165, 225]])
    assert solution.head_at(points) == pytest.approx(drawdown(points), rel=0.02)
    assert solution.well_heads == pytest.approx(drawdown(np.array([[0.2, 0]])), rel=0.01)
    assert_closes(solution)


def test_leakage_into_a_volume(jittered, kind, element):
    mesh = jittered(kind, 4, amount=0).with_regions(rock=lambda p: p[:, 0] > -1)
    solution = sf.Darcy(mesh, head={"xmin": 3}, leakage={"rock": (0.5, 1)}, element=element).solve(2.0)
    assert solution.outflow["rock"] == pytest.approx(2 * np.tanh(0.5), rel=3e-3)


@pytest.mark.parametrize("listed", ["mesh", "region"])
def test_a_region_takes_a_head_for_each_cell(element, listed):
    mesh = sf.box_mesh((10, 2), (10, 2)).with_regions(lakes=lambda p: abs(p[:, 0] - 5) > 3)
    stages = np.where(mesh.centroids[:, 0] < 5, 7.0, 1.0)
    stages[abs(mesh.centroids[:, 0] - 5) < 3] = np.nan
    stages = stages if listed == "mesh" else stages[mesh.regions["lakes"]]
    solution = sf.Darcy(mesh, head={"lakes": stages}, element=element).solve(1.5)
    assert solution.head_at([(0.5, 1), (5, 1), (9, 1)]) == pytest.approx([7, 4, 1])
    assert solution.budget["lakes"] == pytest.approx((3, 3))


def test_a_boundary_wins_a_name_that_a_region_shares():
    mesh = sf.box_mesh(4.0, 4).with_boundaries(lake=lambda p: p[:, 0] < 0.1).with_regions(lake=[0, 1])
    assert sf.Darcy(mesh, head={"lake": 4, "xmax": 0}).solve(1.0).head == pytest.approx([4, 3, 2, 1, 0])


@pytest.mark.parametrize(("far", "outflow"), [(14.0, 1.0), (9.0, -0.25), (2.0, -1.0)])
def test_a_river_loses_no_more_once_the_head_is_below_its_bed(jittered, element, far, outflow):
    river = {"xmax": (0.5, 10.0, 8.0)}
    flow = sf.Darcy(jittered("quad", 3), head={"xmin": far}, leakage=river, element=element)
    for solution in both_ways(flow, 0.5):
        assert solution.outflow["xmax"] == pytest.approx(outflow)
        assert_closes(solution)


def test_drains_take_water_only_where_the_head_is_above_them(element):
    """Rain runs to a ditch, and beyond the point where the head reaches the drains, into those too."""
    mesh = sf.box_mesh(10.0, 200).with_regions(field=lambda p: p[:, 0] > -1)
    flow = sf.Darcy(mesh, head={"xmin": 0}, leakage={"field": (4.0, 2.0, 2.0)}, source=1.0, element=element)
    edge = optimize.brentq(lambda x: x**2 / 2 + x * np.tanh(2 * (10 - x)) / 2 - 2, 0, 10)
    for solution in both_ways(flow, 1.0):
        assert solution.outflow["xmin"] == pytest.approx(edge + np.tanh(2 * (10 - edge)) / 2, rel=1e-3)
        assert solution.budget["field"][0] == 0
        assert_closes(solution)


def test_a_stiff_river_just_above_its_bed_does_not_make_the_water_table_cycle():
    mesh = sf.box_mesh((2000, 4000), (8, 16)).with_boundaries(river=lambda p: abs(p[:, 0] - 1250) < 1e-6)

    def stage(points):
        return 11 + points[:, 1] / 400

    river = {"river": (1e-3, stage, lambda p: stage(p) - 0.1)}
    flow = sf.Darcy(
        mesh, leakage=river, source=1.6e-9, bottom=lambda p: p[:, 1] / 300 + np.sin(p[:, 0] / 300)
    )
    ks = 1e-4 * np.random.default_rng(0).lognormal(size=(8, 128))
    for solution in flow.solve_many(ks):
        assert solution.head_at([(1250, 2000)]) == pytest.approx(16, abs=0.02)
        assert_closes(solution, 1e-8)


def test_drains_over_a_rough_bottom_converge_after_a_cycle(monkeypatch):
    """Without rain, basins fall dry one by one, and Newton's method alone goes round in circles."""
    mesh = sf.box_mesh((1000, 1000), (12, 12), simplex=True).with_regions(land=lambda p: p[:, 0] > -1)
    x, y = mesh.centroids.T
    rng = np.random.default_rng(74)
    bottom = 8 + 7 * np.sin(x / 90) * np.cos(y / 120) + rng.uniform(-2, 2, len(x))
    flow = sf.Darcy(mesh, head={"xmax": 18}, leakage={"land": (0.3, bottom + 6, bottom + 6)}, bottom=bottom)
    ks = sf.LogNormal(sf.LU(mesh, sf.Exponential(2.0, 200.0)), median=5.0).sample(16, seed=74)
    solutions = flow.solve_many(ks)
    for solution in solutions:
        assert_closes(solution, 1e-8)
    monkeypatch.setattr(newton, "_LATEST_RESTART", 3)  # Every sample now drains in pseudo-time.
    outflows = [solution.outflow["land"] for solution in flow.solve_many(ks)]
    assert outflows == pytest.approx([solution.outflow["land"] for solution in solutions], rel=1e-7)


def test_a_drain_can_be_the_only_outlet():
    flow = sf.Darcy(sf.box_mesh(10.0, 10), leakage={"xmax": (2.0, 3.0, 3.0)}, source=0.2, bottom=1.0)
    for solution in both_ways(flow, 4.0):
        assert solution.head[[-1, 0]] == pytest.approx([4, 1 + np.sqrt(9 + 0.05 * 100)])


def test_a_budget_keeps_what_enters_apart_from_what_leaves(element):
    flow = sf.Darcy(
        sf.box_mesh((2, 1), (4, 2)),
        head={"all": lambda p: -p[:, 0]},
        wells=[((0.6, 0.3), 1e-9), ((1.3, 0.3), -3e-9)],
        element=element,
    )
    budget = flow.solve(3.0).budget
    assert budget["wells"] == pytest.approx((1e-9, 3e-9), rel=1e-12)
    assert budget["all"] == pytest.approx((3, 3))
    assert (list(budget), budget["source"]) == (["all", "wells"], (0, 0))


def test_conditions_at_points(element):
    mesh = sf.box_mesh(10.0, 100)
    flow = darcy_on_points(
        mesh,
        {"a": np.array([0]), "b": np.array([100, 100])},
        head={"a": 9.0},
        leakage={"b": ([0.04, 0.06], 1.0)},
        element=element,
    )
    assert flow.solve(1.0).outflow["b"] == pytest.approx(0.4, rel=0.01)
    wetter = flow.replace(leakage={"b": (sf.Parameter("c"), 1.0)})
    assert wetter.solve(1.0, c=[0.1, 0.3]).outflow["b"] == pytest.approx(0.64, rel=0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bottom": 6.0}, r"bottom, 6, lies above head\['xmin'\], 5"),
        ({"thickness": 0}, "thickness must be positive"),
        ({"thickness": {"west": 3}}, "gives no value to 2 cells"),
        ({"thickness": np.ones(3)}, "each of the 4 cells"),
        (
            {"leakage": {"xmax": (1, 4, 4.5)}},
            r"floor of leakage\['xmax'\], 4.5, lies above its outside head, 4",
        ),
        ({"leakage": {"xmax": (1, 4, 3, 2)}}, "pair"),
        ({"leakage": {"wset": (1, 4)}}, "Did you mean 'west'"),
        ({"inflow": {"west": 1}}, "source="),
        ({"head": {"west": 1, "south": 2}}, "both apply to 1 cells"),
        ({"head": {"west": [1, 2, 3]}}, "the region's 2"),
        ({"head": {"west": np.ma.array([1, 2], mask=[0, 1])}}, "masked"),
    ],
)
def test_bad_aquifers(arguments, message):
    mesh = sf.box_mesh((2, 2), (2, 2)).with_regions(west=[0, 2], south=[0, 1])
    with pytest.raises(sf.InputError, match=message):
        sf.Darcy(mesh, **{"head": {"xmin": 5}} | arguments)


def test_problems_with_no_steady_flow_are_refused():
    line = sf.box_mesh(10.0, 10)
    with pytest.raises(sf.InputError, match="1D and 2D"):
        sf.Darcy(sf.box_mesh((1, 1, 1), (1, 1, 1)), bottom=0)
    with pytest.raises(sf.InputError, match="fixed head or leakage"):
        sf.Darcy(line, bottom=0).solve(1.0)
    with pytest.raises(sf.InputError, match=r"pumped dry in sample 1 near \(9"):
        sf.Darcy(line, head={"xmin": 1}, inflow={"xmax": -0.1}, bottom=0).solve_many([9.0, 1.0])
    with pytest.raises(sf.SolverError, match="more is withdrawn than rivers"):
        sf.Darcy(line, leakage={"xmin": (1, 2, 1)}, source=-0.2).solve(1.0)


def test_zero_inflow_on_an_inner_line_is_no_wall():
    mesh = sf.box_mesh((2, 2), (2, 2)).with_boundaries(pile=lambda p: abs(p[:, 0] - 1) < 1e-9)
    with pytest.warns(UserWarning, match=r"mesh.cut\('pile'\)"):
        sf.Darcy(mesh, head={"xmin": 1}, inflow={"pile": 0})
    sf.Darcy(mesh.cut("pile"), head={"xmin": 1, "xmax": 0}, inflow={"pile": 0})


def test_a_sheet_pile_through_half_of_a_layer(element):
    """It passes ``K H / 2``. The tip is singular, so errors halve with the cells, and are extrapolated."""
    flows = []
    for layers in (8, 16):
        mesh = sf.box_mesh((19.2, 3.2), (6 * layers, layers), origin=(-9.6, -3.2)).with_boundaries(
            upstream=lambda p: np.isclose(p[:, 1], 0) & (p[:, 0] < 0),
            downstream=lambda p: np.isclose(p[:, 1], 0) & (p[:, 0] > 0),
            pile=lambda p: np.isclose(p[:, 0], 0) & (p[:, 1] > -1.6),
        )
        solution = sf.Darcy(mesh.cut("pile"), head={"upstream": 1, "downstream": 0}, element=element).solve(
            3.0
        )
        flows.append([solution.outflow["downstream"], -solution.gradient[mesh.locate([(0.01, -0.01)])[0], 1]])
    assert flows[1] == pytest.approx([1.5, 0.187], rel=0.05)
    assert 2 * np.array(flows[1]) - flows[0] == pytest.approx([1.5, 0.187], rel=0.01)
    assert solution.outflow["pile"] == 0


def test_travel_time_counts_the_thickness(element):
    flow = sf.Darcy(
        sf.box_mesh((100, 10), (10, 2)), head={"xmax": 0}, inflow={"xmin": 2.0}, thickness=8, element=element
    )
    paths = sf.track(flow.solve(5.0), [(0, 3)], time=1e4, steps=1, porosity=0.25)
    assert paths.exit_time.item() == pytest.approx(100 * 8 * 0.25 / 2)


def test_an_inner_facet_takes_the_mean_of_its_two_cells():
    mesh = sf.box_mesh(2.0, 2).with_boundaries(ditch=lambda p: p[:, 0] == 1)
    assert sf.Darcy(mesh, head={"ditch": [2.0, 6.0]}).solve(1.0).head == pytest.approx(4)
    assert sf.Darcy(mesh, head={"ditch": sf.Parameter("h")}).solve(1.0, h=[2, 6]).head == pytest.approx(4)
