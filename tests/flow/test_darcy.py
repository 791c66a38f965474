"""Each condition against a closed form, on every cell type and element."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import pyvista as pv

import stochfem as sf


def places(flow):
    return flow.mesh.centroids if flow.element == "mixed" else flow.mesh.points


@pytest.mark.parametrize(("origin", "scale"), [(0.0, 1.0), (7e6, 1e-18)])
def test_linear_head_under_a_full_tensor(jittered, kind, element, origin, scale):
    mesh = jittered(kind, 3, origin)
    slope, k = np.arange(1.0, mesh.dim + 1), scale * (np.eye(mesh.dim) + 0.4)

    def linear(x):
        return (x - origin) @ slope

    sides = [axis + end for axis in "xyz"[: mesh.dim] for end in ("min", "max")]
    flow = sf.Darcy(mesh, head=dict.fromkeys(sides, linear), viscosity=2.0, element=element)
    solution, flux, tolerance = flow.solve(k), -k @ slope / 2, 1e-7 if origin else 1e-12
    probes = origin + np.random.default_rng(0).random((20, mesh.dim))
    assert solution.head_at(probes) == pytest.approx(linear(probes), abs=tolerance)
    assert solution.head == pytest.approx(linear(places(flow)), abs=tolerance)
    assert np.abs(solution.flux - flux).max() < 10 * tolerance * scale
    outflows = np.array([solution.outflow[side] for side in sides])
    assert np.abs(outflows - np.outer(flux, [-1, 1]).ravel()).max() < 10 * tolerance * scale


def test_inflow_and_leakage_in_series(jittered, kind, element):
    flow = sf.Darcy(jittered(kind, 3), inflow={"xmin": 3.0}, leakage={"xmax": (0.5, 10.0)}, element=element)
    solution, probes = flow.solve(2.0), np.random.default_rng(0).random((9, flow.mesh.dim))
    assert solution.head_at(probes) == pytest.approx(10 + 3 / 0.5 + 1.5 * (1 - probes[:, 0]), rel=1e-12)
    assert dict(solution.outflow) == pytest.approx({"xmin": -3, "xmax": 3}, rel=1e-12)


def test_quadratic_elements_hold_a_parabola(kind, jittered):
    mesh = jittered(kind, 3, amount=0.0)
    solution = sf.Darcy(mesh, head={"xmin": 0, "xmax": 0}, source=4.0, element="P2").solve(2.0)
    probes = np.random.default_rng(0).random((9, mesh.dim))
    assert solution.head_at(probes) == pytest.approx(probes[:, 0] * (1 - probes[:, 0]), abs=1e-12)


def test_mixed_heads_in_1d_are_exact_cell_means():
    mesh = sf.box_mesh(1.0, 4)
    flow = sf.Darcy(mesh, head={"all": 0}, source=4.0, viscosity=3.0, element="mixed")
    x = mesh.centroids[:, 0]
    for k in (6.0, [[6.0]]):
        assert flow.solve(k).head == pytest.approx(x * (1 - x) - 0.25**2 / 12, rel=1e-12)


@pytest.mark.parametrize("contrast", [10.0, 1e8, 1e12])
def test_layers_in_series_carry_the_harmonic_mean(jittered, kind, element, contrast):
    mesh = jittered(kind, 4, amount=0.0).with_regions(
        clay=lambda x: abs(x[:, 0] - 0.375) < 0.125, sand=lambda x: abs(x[:, 0] - 0.375) > 0.125
    )
    flow = sf.Darcy(mesh, head={"xmin": 1012.0, "xmax": 1010.0}, element=element)
    k, exact = {"clay": 1.0, "sand": contrast * np.eye(mesh.dim)}, 2 / (0.25 + 0.75 / contrast)
    for solution in (flow.solve(k), flow.solve_many([k])[0]):
        assert dict(solution.outflow) == pytest.approx({"xmin": -exact, "xmax": exact}, rel=1e-9)
        assert solution.flux[:, 0] == pytest.approx(exact, rel=1e-8)


def test_outflows_balance_every_supply(jittered, kind, element, random_tensors):
    mesh = jittered(kind, 4)
    conditions = {"inflow": {"ymin": lambda x: 2 * x[:, 0]}} if mesh.dim > 1 else {}
    flow = sf.Darcy(
        mesh,
        head={"xmin": 3.0},
        leakage={"xmax": (lambda x: 1 + x[:, -1], lambda x: x[:, -1])},
        source=lambda x: 6 * x[:, 0],
        wells=[(np.full(mesh.dim, 0.4), -7.0), (np.zeros(mesh.dim), 0.5)],
        element=element,
        **conditions,
    )
    solution = flow.solve(random_tensors(np.random.default_rng(1), (len(mesh.cells),), mesh.dim))
    assert sum(solution.outflow.values()) == pytest.approx(3 - 7 + 0.5, rel=1e-11)
    assert mesh.dim == 1 or solution.outflow["ymin"] == pytest.approx(-1)


def test_drawdown_follows_thiem(element):
    def thiem(x):
        return 5 / (2 * np.pi * 2.0) * np.log(np.linalg.norm(x - [0.013, 0.004], axis=1))

    mesh = sf.box_mesh((2, 2), (80, 80), origin=-1, simplex=True)
    flow = sf.Darcy(mesh, head={"all": thiem}, wells=[((0.013, 0.004), -5.0)], element=element)
    probes = np.array([[0.5, 0.1], [-0.3, 0.6]])
    assert flow.solve(2.0).head_at(probes) == pytest.approx(thiem(probes), rel=0.02)


def test_fixed_head_on_an_interior_line(element):
    box = sf.box_mesh((4, 1), (8, 3))
    line = np.flatnonzero((box.points[box.facets, 0] == 1).all(axis=1))
    mesh = sf.Mesh(box.points, box.cells, boundaries={"ditch": line})
    solution = sf.Darcy(mesh, head={"ditch": 0, "xmin": 3, "xmax": 3}, element=element).solve(1.0)
    assert dict(solution.outflow) == pytest.approx({"ditch": 4, "xmin": -3, "xmax": -1})


def test_a_closed_problem_has_zero_mean_head(jittered, kind, element):
    flow = sf.Darcy(jittered(kind, 3), inflow={"xmin": 2.0, "xmax": -2.0}, element=element)
    probes = np.random.default_rng(0).random((9, flow.mesh.dim))
    for solution in (flow.solve(4.0), flow.solve_many([1.0, 4.0])[1]):
        assert solution.head_at(probes) == pytest.approx((0.5 - probes[:, 0]) / 2, abs=1e-12)


def two_squares():
    box = sf.box_mesh((1, 1), (4, 4))
    points, cells = (
        np.vstack([box.points, box.points + np.array([2, 0])]),
        np.vstack([box.cells, box.cells + 25]),
    )
    return sf.Mesh(points, cells)


def test_each_disconnected_part_is_judged_alone(element):
    wells = [((2.2, 0.3), 1.0), ((2.8, 0.7), -1.0)]
    solution = sf.Darcy(two_squares(), head={"xmin": 7}, wells=wells, element=element).solve(1.0)
    left, here, mirrored = solution.head_at([[0.5, 0.5], [2.1, 0.15], [2.9, 0.85]])
    assert left == pytest.approx(7, rel=1e-15)
    assert here > 0.1
    assert mirrored == pytest.approx(-here, rel=0.02)
    with pytest.raises(sf.InputError, match=r"disconnected part .* around \(2\..*sum to 1\b"):
        sf.Darcy(two_squares(), head={"xmin": 7}, wells=wells[:1], element=element)


def test_all_gives_way_and_closed_sides_read_zero():
    mesh = sf.box_mesh((1, 1), (4, 4))
    solution = sf.Darcy(mesh, head={"all": 0}, inflow={"xmin": 2}).solve(1)
    assert dict(solution.outflow) == pytest.approx({"all": 2, "xmin": -2})
    outflow = sf.Darcy(mesh, head={"xmin": 1, "xmax": 0}).solve(1).outflow
    assert (outflow["ymax"], list(outflow), outflow.get("all")) == (0, ["xmin", "xmax"], None)
    with pytest.raises(sf.InputError, match="Did you mean 'xmin'"):
        outflow["xmni"]


def test_a_mesh_with_no_free_unknown():
    flow = sf.Darcy(sf.box_mesh(2.0, 1), head={"xmin": 3, "xmax": 1})
    assert flow.solve(5).outflow["xmax"] == flow.solve_many([5, 1])[0].outflow["xmax"] == pytest.approx(5)


def test_sources_by_region_default_to_zero():
    mesh = sf.box_mesh((2, 1), (4, 2)).with_regions(field=lambda x: x[:, 0] < 0.5)
    assert sf.Darcy(mesh, head={"xmax": 0}, source={"field": 3}).solve(1).outflow["xmax"] == pytest.approx(
        1.5
    )


def test_problems_and_solutions_pickle_and_stay_fixed(element):
    flow = sf.Darcy(sf.box_mesh((1, 1), (3, 3)), head={"all": lambda x: x[:, 0]}, element=element)
    solution = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(flow)).solve(1)))
    assert solution.head_at([0.3, 0.3]) == pytest.approx(0.3)
    assert "head on all" in repr(flow)
    assert "outflow={'all'" in repr(solution)
    with pytest.raises(AttributeError, match="immutable"):
        flow.viscosity = 2
    with pytest.raises(ValueError, match="read-only"):
        solution.head[0] = 1


def test_a_solution_reads_back_through_vtk(tmp_path, element):
    flow = sf.Darcy(sf.box_mesh((1, 1), (3, 3)), head={"xmin": 1, "xmax": 0}, element=element)
    flow.solve(2).write(tmp_path / "flow.vtu")
    grid = pv.read(tmp_path / "flow.vtu")
    assert grid["head"] == pytest.approx(1 - places(flow)[:, 0])
    assert grid.cell_data["flux"] == pytest.approx(np.tile([2, 0, 0], (9, 1)))


def test_a_single_solve_never_loads_the_compiler():
    program = (
        "import sys, stochfem as sf\n"
        "sf.Darcy(sf.box_mesh((1, 1), (4, 4)), head={'all': 0}, wells=[((.5, .5), 1)]).solve(1)\n"
        "print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "False"


@pytest.mark.parametrize("contrast", [1e8, 1e12])
@pytest.mark.parametrize(
    "outlet", [{"inflow": {"xmin": 1, "xmax": -1}}, {"inflow": {"xmin": 1}, "leakage": {"xmax": (1, 0)}}]
)
def test_layers_that_no_fixed_head_touches_carry_the_given_flux(element, contrast, outlet):
    mesh = sf.box_mesh((1, 1), (10, 10), simplex=True)
    k = np.where((5 * mesh.centroids[:, 0]).astype(int) % 2, contrast, 1.0)
    flow = sf.Darcy(mesh, element=element, **outlet)
    for solution in (flow.solve(k), flow.solve_many([k])[0]):
        assert np.abs(solution.flux - [1, 0]).max() < 1e-8
        assert -np.diff(solution.head_at([(0, 0.5), (1, 0.5)])) == pytest.approx(np.mean(1 / k), rel=1e-9)


def test_the_only_outlet_has_no_noise_to_hold_up_a_study():
    mesh = sf.box_mesh((1, 1), (5, 5))
    flow = sf.Darcy(mesh, head={"all": lambda x: x[:, 0]})
    field = sf.LogNormal(sf.LU(mesh, sf.Exponential()))
    centre = {"centre": lambda solution: solution.head_at([0.5, 0.5])[0]}
    result = sf.monte_carlo(flow, field, samples=2000, tolerance=0.05, seed=1, quantities=centre)
    assert result.solves == 64
    assert not result["outflow:all"].samples.any()
