"""Radial flow near wells, and travel times in aquifers with a thickness, against closed forms."""

from functools import cache

import numpy as np
import pytest

import stochfem as sf

TURN = np.linspace(0, 2 * np.pi, 72, endpoint=False)
RING = np.column_stack([np.cos(TURN), np.sin(TURN)])


@cache
def radial_flow(well, element, rate=-1.0):
    mesh = sf.box_mesh((120, 120), (24, 24), origin=-60.0)
    head = {"all": lambda p: -rate * np.log(np.hypot(*(p - well).T)) / (4 * np.pi)}
    return sf.Darcy(mesh, head=head, wells=[(well, rate)], thickness=2.0, element=element).solve(1.0)


def widest_gap(arms):
    bearings = np.sort(np.degrees(np.arctan2(arms[:, 1], arms[:, 0])))
    return np.diff(bearings, append=bearings[0] + 360).max()


@pytest.mark.parametrize("element", ["P1", "mixed"])
@pytest.mark.parametrize("well", [(0, 0), (2.5, 0), (2.5, 2.5), (1.3, 0.7), (0.3, 0.1)])
@pytest.mark.parametrize("rate", [-1.0, 1.0])
def test_a_ring_of_any_size_outlines_the_whole_zone(rate, well, element):
    for radius in (0.01, 1.0, 4.0):
        time = np.pi * 0.25 * 2 * (50**2 - radius**2)
        options = {"time": time, "steps": 1, "porosity": 0.25, "backward": rate < 0}
        paths = sf.track(radial_flow(well, element, rate), well + radius * RING, **options)
        arms = paths.positions[0, -1] - well
        assert widest_gap(arms) < 15
        assert np.mean(np.sum(arms**2, axis=1)) == pytest.approx(50**2, rel=0.03)
        assert np.abs(np.linalg.norm(arms, axis=1) - 50).max() < 5  # One cell.


def test_particles_at_the_well_itself_fan_out():
    paths = sf.track(radial_flow((0, 0), "P1"), np.zeros((72, 2)), time=1e4, steps=1, backward=True)
    assert widest_gap(paths.positions[0, -1]) < 15
    assert np.linalg.norm(paths.positions[0, -1], axis=1) == pytest.approx(np.sqrt(1e4 / 2 / np.pi), rel=0.1)


@pytest.mark.parametrize("element", ["P1", "mixed"])
def test_wells_in_opposite_corners_sweep_the_square(element):
    """The mean travel time is the pore volume over the rate."""
    mesh = sf.box_mesh((1.0, 1.0), (20, 20))
    solution = sf.Darcy(mesh, wells=[((0, 0), 1.0), ((1, 1), -1.0)], element=element).solve(1.0)
    angles = (np.arange(200) + 0.5) * np.pi / 400
    paths = sf.track(solution, 1e-3 * np.column_stack([np.cos(angles), np.sin(angles)]), time=1e3, steps=1)
    assert np.all(paths.exit_boundary == "well:1")
    assert paths.exit_time[0] == pytest.approx(paths.exit_time[0, ::-1])
    assert paths.exit_time.mean() == pytest.approx(1.0, abs=0.1)


def test_wells_at_one_point_share_its_particles_by_their_rates():
    mesh = sf.box_mesh((1.0, 1.0), (6, 6))
    solution = sf.Darcy(mesh, head={"all": 0.0}, wells=[((0.5, 0.5), -1.0), ((0.5, 0.5), -3.0)]).solve(1.0)
    paths = sf.track(solution, 0.5 + 0.4 * RING, time=9.0, steps=1)
    assert paths.breakthrough(9.0, boundary="well:1") == pytest.approx(0.75, abs=2 / 72)


def test_a_small_ring_spreads_radially_at_first():
    paths = sf.track(radial_flow((0, 0), "P1"), 0.5 * RING, time=100.0, steps=10, backward=True)
    radii = np.sqrt(0.25 + paths.times / (2 * np.pi))
    assert paths.positions[0] == pytest.approx(radii[:, None, None] * RING, rel=0.15, abs=1e-9)


@pytest.mark.parametrize("element", ["P1", "P2", "mixed"])
def test_a_well_on_a_node_is_symmetric(element):
    solution = radial_flow((0, 0), element)
    times = sf.track(solution, 20 * (RING + 0.01 * RING[:, ::-1] * [1, -1]), time=1e5, steps=1).exit_time[0]
    assert times[:36] == pytest.approx(times[36:], rel=1e-6)
    ends = sf.track(solution, RING, time=5e3, steps=1, backward=True).positions[0, -1]
    assert np.abs(ends.mean(axis=0)).max() < 0.05


def test_the_zone_of_a_well_in_regional_flow_is_as_wide_as_its_water():
    mesh = sf.box_mesh((100.0, 50.0), (20, 10))
    for width in (1.0, 6.0, 20.0):
        flow = sf.Darcy(mesh, inflow={"xmin": 1.0}, head={"xmax": 0.0}, wells=[((71, 23), -width)])
        paths = sf.track(flow.solve(1.0), (71, 23) + 0.01 * RING, time=1e3, steps=1, backward=True)
        assert np.all(paths.exit_boundary == "xmin")
        assert 0.85 * width < np.ptp(paths.positions[0, -1, :, 1]) <= 1.001 * width


@pytest.mark.parametrize("element", ["P1", "mixed"])
@pytest.mark.parametrize(("dim", "ball"), [(2, np.pi), (3, 4 * np.pi / 3)])
@pytest.mark.parametrize("on_wall", [False, True])
def test_the_last_stretch_takes_the_time_of_radial_flow(on_wall, dim, ball, element):
    mesh = sf.box_mesh((4.0,) * dim, (4,) * dim)
    well = np.array([2.0, 0.0 if on_wall else 2.0, 2.0])[:dim]
    flow = sf.Darcy(mesh, head={"xmin": 0.0, "xmax": 0.0}, wells=[(well, -2.0)], element=element)
    arm = np.array([0.2, 0.1, 0.05])[:dim]
    paths = sf.track(flow.solve(1.0), well + arm, time=1.0, steps=1, porosity=0.3)
    volume = ball * np.linalg.norm(arm) ** dim / (2 if on_wall else 1)
    assert paths.exit_time.item() == pytest.approx(0.3 * volume / 2)


@pytest.mark.parametrize("element", ["P1", "mixed"])
@pytest.mark.parametrize("place", [(0.0, 0.0), (1.3, 0.7)])
def test_a_screen_draws_from_each_layer_at_its_own_speed(place, element):
    mesh = sf.box_mesh((60.0, 60.0, 4.0), (12, 12, 2), origin=(-30.0, -30.0, 0.0))
    sides = dict.fromkeys(
        ["xmin", "xmax", "ymin", "ymax"], lambda p: np.log(np.hypot(*(p[:, :2] - place).T)) / 2 / np.pi
    )
    well = sf.Well(place, -10.0, radius=0.1, screen=(0.0, 4.0), name="supply")
    k = np.where(mesh.centroids[:, 2] < 2, 1.0, 4.0)
    solution = sf.Darcy(mesh, head=sides, wells=[well], element=element).solve(k)
    for z, conductivity in [(0.9, 1.0), (3.1, 4.0)]:
        time = np.pi * 20**2 / conductivity
        paths = sf.track(solution, np.insert(place + 20 * RING, 2, z, axis=1), time=1e5, steps=1)
        assert np.all(paths.exit_boundary == "supply")
        assert paths.exit_time.mean() == pytest.approx(time, rel=0.08)
        back = sf.track(
            solution, np.insert(place + 0.1 * RING, 2, z, axis=1), time=time, steps=1, backward=True
        )
        arms = back.positions[0, -1, :, :2] - place
        assert widest_gap(arms) < 20
        assert np.linalg.norm(arms, axis=1).mean() == pytest.approx(20, rel=0.08)


@pytest.mark.parametrize("element", ["P1", "P2", "mixed"])
def test_travel_time_with_a_thickness(element):
    mesh = sf.box_mesh((100.0, 10.0), (10, 2))
    thickness = np.where(mesh.centroids[:, 0] < 50, 5.0, 20.0)
    flow = sf.Darcy(mesh, head={"xmin": 1.0, "xmax": 0.0}, thickness=thickness, element=element)
    paths = sf.track(flow.solve(2.0), [0, 3], time=1e5, steps=1, porosity=0.25)
    discharge = 2 / (50 / 5 + 50 / 20)
    assert paths.exit_time.item() == pytest.approx(0.25 * (50 * 5 + 50 * 20) / discharge)


@pytest.mark.parametrize("element", ["P1", "P2", "mixed"])
def test_travel_time_under_dupuits_water_table(element):
    mesh = sf.box_mesh((100.0, 10.0), (50, 2))
    solution = sf.Darcy(mesh, head={"xmin": 12.0, "xmax": 7.0}, bottom=2.0, element=element).solve(3.0)
    exact = 4 * 0.25 * 100**2 * (10**3 - 5**3) / (3 * 3.0 * (10**2 - 5**2) ** 2)
    paths = sf.track(solution, [0, 3], time=1e5, steps=1, porosity=0.25)
    assert paths.exit_time.item() == pytest.approx(exact, rel=2 / 50**2)  # Of second order in the cell size.


@pytest.mark.parametrize("element", ["P1", "mixed"])
def test_paths_go_round_a_dry_hill_and_a_start_on_it_warns(element):
    mesh = sf.box_mesh((20.0, 10.0), (20, 10))
    bottom = np.where((np.abs(mesh.centroids - [10, 5]) < 2).all(axis=1), 9.0, 0.0)
    solution = sf.Darcy(mesh, head={"xmin": 5.0, "xmax": 4.0}, bottom=bottom, element=element).solve(1.0)
    start = np.column_stack([np.zeros(20), np.linspace(0.25, 9.75, 20)])
    assert np.all(sf.track(solution, start, time=1e5, steps=1).exit_boundary == "xmax")
    with pytest.warns(UserWarning, match="dry cells"):
        sf.track(solution, [10.2, 5.1], time=1e5, steps=1)


@pytest.mark.parametrize("element", ["P1", "mixed"])
def test_paths_go_under_a_sheet_pile(element):
    mesh = sf.box_mesh((4.0, 2.0), (16, 8))
    mesh = mesh.with_boundaries(pile=lambda p: (abs(p[:, 0] - 2) < 1e-9) & (p[:, 1] >= 1)).cut("pile")
    solution = sf.Darcy(mesh, inflow={"xmin": 1.0}, head={"xmax": 0.0}, element=element).solve(1.0)
    start = np.column_stack([np.zeros(200), (np.arange(200) + 0.5) / 100])
    paths = sf.track(solution, start, time=40.0, steps=4000)
    assert paths.exit_time.mean() == pytest.approx(4.0, rel=0.01)
    x, y = paths.positions[0].T
    assert y[:, 1:][np.diff(x > 2, axis=1)].max() < 1.05
