"""Tracking with no noise, against closed forms."""

import numpy as np
import pytest

import stochfem as sf
from stochfem.flow.field import flow_field
from stochfem.transport import tracking

UTM = np.array([512_345.0, 7_012_345.0, 300.0])


def solve(mesh, k=1.0, **conditions):
    return sf.Darcy(mesh, element="mixed", **conditions).solve(k)


def set_discharge(monkeypatch, solution, discharge):
    field = flow_field(solution)._replace(discharge=discharge)
    monkeypatch.setattr(tracking, "flow_field", lambda _: field)


def jittered(mesh, amount=0.02):
    """The same box, with its inner points moved."""
    x = mesh.points
    inner = (x > x.min(axis=0)) & (x < x.max(axis=0))
    return sf.Mesh(x + amount * inner * np.random.default_rng(0).uniform(-1, 1, x.shape), mesh.cells)


@pytest.mark.parametrize("element", ["mixed", "P1", "P2"])
@pytest.mark.parametrize("distort", [False, True])
@pytest.mark.parametrize(("dim", "simplex"), [(1, False), (2, False), (2, True), (3, False), (3, True)])
def test_uniform_flow_from_vertices_edges_walls_and_cells(dim, simplex, distort, element):
    mesh = sf.box_mesh((3.0, 1.0, 1.0)[:dim], (7, 4, 3)[:dim], simplex=simplex)
    mesh = jittered(mesh) if distort else mesh
    start = np.vstack([mesh.points, mesh.centroids, mesh.points[mesh.facets].mean(axis=1)])
    solution = sf.Darcy(mesh, head={"xmin": 6.0, "xmax": 0.0}, element=element).solve(0.5)
    paths = sf.track(solution, start, time=1.0, steps=7, porosity=0.25)
    assert paths.positions.shape == (1, 8, len(start), dim)
    assert paths.exit_time[0] == pytest.approx((3 - start[:, 0]) / 4, abs=1e-11)
    assert np.all(paths.exit_boundary == "xmax")
    expected = np.minimum(start + paths.times[:, None, None] * 4 * np.eye(dim)[0], 3.0)
    assert np.abs(paths.positions[0] - expected).max() < 1e-10
    assert np.all(paths.positions[0, -1, :, 0] == 3.0)


@pytest.mark.parametrize("dim", [2, 3])
def test_diagonal_flow_through_vertices_with_a_full_tensor(dim):
    mesh, k = sf.box_mesh((1.0,) * dim, (5,) * dim, simplex=True), np.eye(dim) + 0.4
    solution = solve(mesh, k, head={"all": lambda x: -x @ np.linalg.solve(k, np.ones(dim))})
    start = mesh.points[mesh.points.max(axis=1) < 1]
    paths = sf.track(solution, start, time=2.0, steps=1)
    assert paths.exit_time[0] == pytest.approx(1 - start.max(axis=1), abs=1e-11)


@pytest.mark.parametrize("dim", [2, 3])
def test_map_coordinates_and_tiny_velocities(dim):
    mesh = sf.box_mesh((300.0, 100.0, 10.0)[:dim], (9, 4, 2)[:dim], origin=UTM[:dim])
    solution = solve(mesh, 1e-18, head={"xmin": 3e7, "xmax": 0.0}, viscosity=1e-3)
    paths = sf.track(solution, mesh.points, time=1e12, steps=3, porosity=0.1)
    assert paths.exit_time[0] == pytest.approx((UTM[0] + 300 - mesh.points[:, 0]) / 1e-9, abs=30)
    assert np.abs(paths.positions[0, -1, :, 1:] - mesh.points[:, 1:]).max() < 1e-7


@pytest.mark.parametrize("simplex", [False, True])
def test_layers_in_series_and_in_parallel(simplex):
    mesh = sf.box_mesh((2.0, 2.0), (6, 8), simplex=simplex).with_regions(
        sand=lambda x: x[:, 1] < 0.5, clay=lambda x: x[:, 1] > 0.5
    )
    k, porosity = {"sand": 1.0, "clay": 1e-4}, {"sand": 0.3, "clay": 0.5}
    along = solve(mesh, k, head={"xmin": 1.0, "xmax": 0.0})
    paths = sf.track(along, [[0, 0.3], [0, 1.1]], time=1e5, steps=1, porosity=porosity)
    assert paths.exit_time[0] == pytest.approx([4 * 0.3, 4 * 0.5 / 1e-4], rel=1e-10)
    across = solve(mesh, k, head={"ymin": 1.0, "ymax": 0.0})
    paths = sf.track(across, [[0.1, 0], [1, 0]], time=1e5, steps=1, porosity=porosity)
    assert paths.exit_time[0] == pytest.approx((0.5 * 0.3 + 1.5 * 0.5) * (0.5 + 1.5e4), rel=1e-10)


def test_recharge_accelerates_exponentially_away_from_the_divide():
    solution = solve(sf.box_mesh(2.0, 5, origin=-1.0), head={"all": 0.0}, source=0.6)
    start = np.array([-0.5, 1e-3, 0.1, 0.9])
    paths = sf.track(solution, start, time=5.0, steps=10, porosity=0.3)
    assert paths.exit_time[0] == pytest.approx(-np.log(np.abs(start)) / 2, rel=1e-10)
    assert paths.positions[0, ..., 0] == pytest.approx(
        np.clip(np.outer(np.exp(2 * paths.times), start), -1, 1)
    )
    at_the_divide = sf.track(solution, [0.0], time=1e9, steps=2)
    assert np.abs(at_the_divide.positions).max() <= 1


def test_distributed_sink_draws_particles_in_without_removing_them():
    solution = solve(sf.box_mesh(2.0, 5, origin=-1.0), head={"all": 0.0}, source=-1.0)
    paths = sf.track(solution, [-1.0, 0.7], time=1000.0, steps=1000)
    assert paths.positions[0, ..., 0] == pytest.approx(np.outer(np.exp(-paths.times), [-1, 0.7]), abs=1e-13)
    assert np.all(paths.exit_time == np.inf)
    assert np.all(paths.exit_boundary == "")


def test_still_water_moves_nothing():
    mesh = sf.box_mesh((1.0, 1.0), (3, 3))
    paths = sf.track(solve(mesh, head={"xmin": 5.0}), mesh.points, time=1e20, steps=2)
    assert np.abs(paths.positions - mesh.points).max() < 1e-15
    assert np.all(paths.exit_time == np.inf)


def test_travel_times_converge_to_the_radial_solution():
    well, errors = np.array([0.013, -0.007]), []
    angles = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
    start = well + 0.8 * np.column_stack([np.cos(angles), np.sin(angles)])
    for cells in (12, 24, 48, 96):
        mesh = sf.box_mesh((2.0, 2.0), (cells, cells), origin=-1.0, simplex=True)
        head = {"all": lambda x: 3 / (2 * np.pi) * np.log(np.linalg.norm(x - well, axis=1))}
        paths = sf.track(solve(mesh, head=head, wells=[(well, -3.0)]), start, time=1, steps=1, porosity=0.2)
        assert np.all(paths.exit_boundary == "well:0")
        assert np.all(paths.positions[0, -1] == well)
        errors.append(paths.exit_time[0] / (np.pi * 0.2 * 0.8**2 / 3) - 1)
    # The velocity is of first order in the cell size, which is 2.6% of the radius at last.
    worst = np.abs(errors).max(axis=1)
    assert np.polyfit(np.log([12, 24, 48, 96]), np.log(worst), 1)[0] < -0.9
    assert worst[-1] < 1.5 * 0.026
    assert abs(errors[-1].mean()) < 0.026**2


@pytest.mark.parametrize("rate", [0.01, 0.05, 0.4])
@pytest.mark.parametrize("dim", [2, 3])
def test_strong_and_weak_wells_capture_the_water_they_pump(dim, rate):
    mesh = sf.box_mesh((3.0, 1.0, 1.0)[:dim], (9, 4, 3)[:dim])
    wells = [((1.9, 0.43, 0.55)[:dim], -rate)]
    solution = solve(mesh, inflow={"xmin": 1.0}, head={"xmax": 0.0}, wells=wells)
    line = (np.arange(count := {2: 10_000, 3: 200}[dim]) + 0.5) / count
    start = np.stack(np.meshgrid([0.0], *[line] * (dim - 1)), axis=-1).reshape(-1, dim)
    paths = sf.track(solution, start, time=1e4, steps=1)
    assert paths.breakthrough(1e4, boundary="well:0") == pytest.approx(rate, abs=2e-4 if dim == 2 else 2e-3)
    assert paths.breakthrough(1e4) == 1


def test_well_on_a_line_is_reached_at_the_exact_time():
    solution = solve(sf.box_mesh(10.0, 4), head={"all": 0.0}, wells=[(3.75, -1.0)])
    speeds = np.array([0.625, -0.375]) / 0.5
    paths = sf.track(solution, [1.0, 9.0], time=8.0, steps=16, porosity=0.5)
    assert paths.exit_time[0] == pytest.approx(np.array([2.75, -5.25]) / speeds)
    expected = [1.0, 9.0] + np.minimum(paths.times[:, None], paths.exit_time[0]) * speeds
    assert paths.positions[0, ..., 0] == pytest.approx(expected)
    early = sf.track(solution, [1.0], time=2.0, steps=1, porosity=0.5)
    assert (early.exit_time.item(), early.exit_boundary.item()) == (np.inf, "")
    assert early.positions[0, -1].item() == pytest.approx(3.5)


def test_backward_tracking_retraces_the_path_and_ends_in_an_injection_well():
    mesh = jittered(sf.box_mesh((2.0, 1.0), (16, 8), simplex=True))
    k = np.random.default_rng(1).lognormal(0, 1, len(mesh.cells))
    solution = solve(mesh, k, head={"xmax": 0.0}, wells=[((1.5, 0.9), -0.1), ((0.3, 0.52), 1.0)])
    start = np.column_stack([np.full(9, 0.7), np.linspace(0.1, 0.9, 9)])
    forward = sf.track(solution, start, time=0.15, steps=5)
    back = sf.track(solution, forward.positions[0, -1], time=0.15, steps=5, backward=True)
    assert np.abs(back.positions[0, ::-1] - forward.positions[0]).max() < 1e-10
    assert np.all(sf.track(solution, start, time=1e3, steps=1, backward=True).exit_boundary == "well:1")


def test_interior_line_of_fixed_head_takes_particles_from_both_sides():
    mesh = sf.box_mesh((2.0, 1.0), (8, 3)).with_boundaries(
        drain=lambda x: np.isclose(x[:, 0], 0.5) & (x[:, 1] % 1 > 0)
    )
    solution = solve(mesh, head={"xmin": 1.0, "xmax": 1.0, "drain": 0.0})
    paths = sf.track(solution, [[0, 0.5], [2, 0.2], [0.5, 0.4]], time=5.0, steps=1)
    assert paths.exit_time[0] == pytest.approx([0.25, 2.25, 0.0])
    assert np.all(paths.exit_boundary == "drain")
    back = sf.track(solution, [[0.25, 0.5], [1.25, 0.5]], time=5.0, steps=1, backward=True)
    assert back.exit_boundary.tolist() == [["xmin", "xmax"]]


def test_leakage_and_negative_inflow_are_ways_out():
    solution = solve(sf.box_mesh(1.0, 4), source=1.0, inflow={"xmin": -0.25}, leakage={"xmax": (2.0, 0.0)})
    paths = sf.track(solution, [0.125, 0.5], time=5.0, steps=1)
    assert paths.exit_boundary.tolist() == [["xmin", "xmax"]]
    assert paths.exit_time[0] == pytest.approx(np.log([2, 3]))


@pytest.mark.parametrize(
    ("name", "inlet", "outlet"), [("aquifer", "river", "lake"), ("layered_block", "west", "east")]
)
def test_every_node_drains_in_a_heterogeneous_mesh(meshes, name, inlet, outlet):
    mesh = sf.read_mesh(meshes / f"{name}.msh")
    k = np.random.default_rng(2).lognormal(-10, 2, len(mesh.cells))
    solution = solve(mesh, k, head={inlet: 1.0, outlet: 0.0})
    paths = sf.track(solution, mesh.points, time=1e14, steps=1)
    assert np.all(paths.exit_boundary == outlet)
    some = sf.track(solution, mesh.points[::10], time=np.median(paths.exit_time), steps=50)
    assert mesh.locate(some.positions.reshape(-1, mesh.dim)).min() >= 0


def test_mean_travel_time_is_pore_volume_over_discharge_around_a_hole():
    box = sf.box_mesh((3.0, 1.0), (15, 10), simplex=True)
    kept = (np.abs(box.centroids - [1.5, 0.5]) > [0.1, 0.3]).any(axis=1)
    used, cells = np.unique(box.cells[kept], return_inverse=True)
    mesh = sf.Mesh(box.points[used], cells.reshape(-1, 3))
    k = np.random.default_rng(3).lognormal(0, 0.5, len(mesh.cells))
    solution = solve(mesh, k, inflow={"xmin": 2.0}, head={"xmax": 0.0})
    start = np.column_stack([np.zeros(20_000), (np.arange(20_000) + 0.5) / 20_000])
    paths = sf.track(solution, start, time=1e3, steps=1, porosity=0.4)
    assert paths.exit_time.mean() == pytest.approx(0.4 * mesh.volumes.sum() / 2, rel=1e-3)


@pytest.mark.parametrize("dim", [2, 3])
def test_particle_on_the_axis_of_a_vortex_is_not_trapped_in_an_endless_loop(dim, monkeypatch):
    """The flows are set by hand, so that the vortex is about a known vertex or edge."""
    mesh = sf.box_mesh((2.0, 2.0, 1.0)[:dim], (2, 2, 2)[:dim], origin=(-1.0, -1.0, 0.0)[:dim], simplex=True)
    solution = solve(mesh, head={"all": 0.0})
    corners = mesh.points[mesh.cells]
    middles = (corners.sum(axis=1, keepdims=True) - corners) / dim
    swirl = np.stack([-middles[..., 1], middles[..., 0], np.full(middles.shape[:2], 50)], axis=-1)[..., :dim]
    slopes = np.linalg.inv(np.concatenate([corners, np.ones((len(corners), dim + 1, 1))], axis=2))[:, :dim]
    flows = -dim * mesh.volumes[:, None] * np.einsum("ckj,cjk->cj", slopes, swirl)
    arms = mesh.centroids[:, None] - corners
    discharge = np.einsum("cj,cjk->ck", flows, arms) / (dim * mesh.volumes[:, None])
    set_discharge(monkeypatch, solution, discharge)
    paths = sf.track(solution, np.zeros(dim), time=0.01, steps=1)
    assert paths.positions[0, -1, 0] == pytest.approx([0, 0, 0.5][:dim], abs=0.03)


def test_closed_loops_of_the_discrete_flow_warn_instead_of_running_for_ever():
    mesh = sf.box_mesh((1.0, 1.0), (12, 12), simplex=True)
    axes = np.random.default_rng(5).standard_normal((len(mesh.cells), 2, 1))
    solution = solve(mesh, axes @ axes.swapaxes(1, 2) + 1e-4 * np.eye(2), head={"xmin": 1.0, "xmax": 0.0})
    with pytest.warns(UserWarning, match="closed loops"):
        paths = sf.track(solution, np.vstack([mesh.points, mesh.centroids]), time=1e30, steps=2)
    assert 0.5 < paths.breakthrough(1e30) < 1
    assert mesh.locate(paths.positions[0, -1]).min() >= 0


def test_dead_end_made_by_round_off_warns(monkeypatch):
    """The flows are set by hand: each cell balances, but the last two disagree on their common side."""
    solution = solve(sf.box_mesh(3.0, 3), head={"xmin": 1.0, "xmax": 0.0})
    set_discharge(monkeypatch, solution, np.array([[1.0], [1.0], [-0.5]]))
    with pytest.warns(UserWarning, match=r"1 of 1 particles are held .* round-off, the first near \(1.5"):
        sf.track(solution, [0.5], time=100.0, steps=1)
    sf.track(solution, [1.5], time=0.1, steps=1)  # Too short for the dead end to matter.
