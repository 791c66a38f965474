"""Every sink inside the mesh takes the share of the particles that it takes of the water."""

import numpy as np
import pytest

import stochfem as sf

SIZE = np.array([10.0, 2.0, 1.0])
COUNT = 900
FEW = 4 / COUNT  # Levels are stratified, so shares are right to a few particles.


def channel(dim, simplex=False):
    mesh = sf.box_mesh(SIZE[:dim], (10, 3, 2)[:dim], simplex=simplex)
    mesh = mesh.with_boundaries(
        first=lambda p: abs(p[:, 0] - 3) < 1e-9, line=lambda p: abs(p[:, 0] - 6) < 1e-9
    )
    return mesh.with_regions(strip=lambda p: abs(p[:, 0] - 6) < 1, everywhere=lambda p: p[:, 0] > 0)


def section(dim, x=0.0, count=COUNT):
    """Evenly spread points on a cross-section. In 1D they coincide."""
    if dim == 1:
        return np.full((count, 1), x)
    side = round(count ** (1 / (dim - 1)))
    axes = [(np.arange(side) + 0.5) / side * length for length in SIZE[1:dim]]
    return np.stack(np.meshgrid([x], *axes), axis=-1).reshape(-1, dim)


def solve(dim, element, sign=1.0, simplex=False, **conditions):
    """A unit flux enters at ``xmin``, or leaves there."""
    for kind, values in {"inflow": {"xmin": sign}, "head": {"xmax": 0.0}}.items():
        conditions[kind] = values | conditions.get(kind, {})
    return sf.Darcy(channel(dim, simplex), element=element, **conditions).solve(1.0)


def sinks(sign):
    return {
        "river": {"leakage": {"line": (0.1, 0.0)}},
        "drain": {"leakage": {"line": (0.3, 2.0 * sign, 2.0 * sign if sign > 0 else -9.0)}},
        "withdrawal": {"inflow": {"line": -0.3 * sign}},
        "fixed line": {"head": {"line": 2.5 * sign}},
        "leaky region": {"leakage": {"strip": (0.1, 0.0)}},
        "two rivers": {"leakage": {"first": (0.05, 0.0), "line": (0.2, 0.0)}},
        "overlapping regions": {"leakage": {"strip": (0.1, 0.0), "everywhere": (0.01, 0.0)}},
        "fixed region": {"head": {"strip": lambda p: sign * (10 - p[:, 0]) / 2}},
    }


@pytest.mark.parametrize("kind", sinks(1))
@pytest.mark.parametrize(
    ("dim", "element", "sign"),
    [(1, "P1", 1), (2, "P1", -1), (2, "P2", 1), (2, "mixed", 1), (3, "mixed", -1), (3, "P1", 1)],
)
def test_each_sink_takes_its_share_forward_and_backward(dim, element, sign, kind):
    solution = solve(dim, element, sign, **sinks(sign)[kind])
    paths = sf.track(solution, section(dim), time=1e6, steps=1, backward=sign < 0)
    for name in set(solution.outflow) - {"xmin"}:
        share = -solution.outflow[name] / solution.outflow["xmin"]
        assert 0.05 < share < 0.95
        assert paths.breakthrough(1e6, boundary=name) == pytest.approx(share, abs=2 * FEW)


@pytest.mark.parametrize("element", ["P1", "mixed"])
@pytest.mark.parametrize(
    ("conditions", "beyond"),
    [
        ({"leakage": {"line": (0.0, 0.0)}}, 1.0),
        ({"leakage": {"line": (5.0, 7.0, 7.0)}}, 1.0),
        ({"head": {"line": 4.0}}, 1.0),
        ({"head": {"line": 8.0}}, 2.0),
        ({"inflow": {"line": 1.0}}, 2.0),
    ],
)
def test_a_line_that_takes_no_water_lets_all_pass_straight_on(conditions, beyond, element):
    paths = sf.track(solve(2, element, **conditions), section(2), time=20.0, steps=1)
    assert np.all(paths.exit_boundary == "xmax")
    assert paths.exit_time == pytest.approx(6 + 4 / beyond)
    assert paths.positions[0, 1, :, 1] == pytest.approx(section(2)[:, 1])


@pytest.mark.parametrize("element", ["P1", "mixed"])
def test_a_lake_takes_particles_at_its_shore(element):
    paths = sf.track(solve(2, element, head={"strip": 0.0}), section(2), time=20.0, steps=1)
    assert np.all(paths.exit_boundary == "strip")
    assert paths.exit_time == pytest.approx(5.0)


@pytest.mark.parametrize(("rate", "fate"), [(0.49, "xmax"), (0.51, "line")])
def test_a_lone_particle_goes_where_most_of_its_water_goes(rate, fate):
    assert sf.track(solve(1, "P1", inflow={"line": -rate}), 0.0, time=99.0, steps=1).exit_boundary == fate


def test_a_leaky_region_takes_particles_where_it_takes_water_whatever_the_steps():
    """The flux in a long leaky aquifer falls as ``exp(-x / leakage factor)``."""
    mesh = sf.box_mesh(20.0, 400).with_regions(everywhere=lambda p: p[:, 0] > 0)
    solution = sf.Darcy(mesh, inflow={"xmin": 1.0}, leakage={"everywhere": (0.25, 0.0)}).solve(1.0)
    one, many = (sf.track(solution, np.zeros(COUNT), time=1e3, steps=steps) for steps in (1, 500))
    assert np.mean(one.positions[0, -1] > [1.0, 2.0, 5.0], axis=0) == pytest.approx(
        np.exp([-0.5, -1.0, -2.5]), abs=FEW
    )
    assert many.exit_time == pytest.approx(one.exit_time)
    assert np.diff(many.positions[0], axis=0).min() >= 0


@pytest.mark.parametrize("kind", ["river", "fixed line", "leaky region"])
def test_noise_that_crosses_a_sink_back_and_forth_does_not_raise_its_share(kind):
    """Water of uniform concentration stays so, however it mixes, if no noise reaches the fixed head."""
    solution = solve(1, "P1", **sinks(1)[kind])
    noise = sf.KarhunenLoeve(solution.mesh, sf.SquaredExponential(variance=0.1, length=1e9), terms=1)
    options = {"time": 80.0, "steps": 4000, "keep_every": 4000, "realizations": 2000, "seed": 1}
    paths = sf.track(solution, [0.0], noise=noise, **options)
    assert paths.breakthrough(80.0, boundary="xmax") == pytest.approx(solution.outflow["xmax"], abs=0.03)


@pytest.mark.parametrize("element", ["P1", "P2", "mixed"])
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("sign", [1, -1])
def test_weak_wells_in_a_row_take_their_shares(sign, dim, element):
    points = np.array([[2.3, 0.9, 0.4], [4.3, 0.9, 0.4], [4.4, 0.95, 0.4], [6, 2 / 3, 0.5], [8, 1, 0.5]])
    shares = [0.02, 0.05, 0.03, 0.1, 0.2]
    wells = [
        (point[:dim], -sign * share * SIZE[1:dim].prod()) for point, share in zip(points, shares, strict=True)
    ]
    start = section(dim, count=4900 if dim == 3 else COUNT)
    paths = sf.track(solve(dim, element, sign, wells=wells), start, time=1e6, steps=1, backward=sign < 0)
    taken = [paths.breakthrough(1e6, boundary=f"well:{number}") for number in range(5)]
    assert taken == pytest.approx(shares, abs=FEW)
    assert paths.breakthrough(1e6) == 1
    assert np.all(paths.positions[0, 1, paths.exit_boundary[0] == "well:0"] == points[0, :dim])


@pytest.mark.parametrize("element", ["P1", "mixed"])
def test_a_weak_well_takes_one_tube_that_is_centred_on_it(element):
    start = section(2, count=4000)
    solution = solve(2, element, wells=[((4.3, 0.9), -0.02)])
    taken = np.flatnonzero(sf.track(solution, start, time=99.0, steps=1).exit_boundary[0] == "well:0")
    assert np.ptp(taken) + 1 == len(taken) == pytest.approx(40, abs=1)
    assert start[taken, 1].mean() == pytest.approx(0.9, abs=0.01)


def test_a_river_and_a_well_behind_it_take_their_shares():
    solution = solve(2, "P1", inflow={"first": -0.4}, wells=[((7.3, 0.9), -0.2)])
    paths = sf.track(solution, section(2), time=1e3, steps=1)
    assert paths.breakthrough(1e3, boundary="well:0") == pytest.approx(0.1, abs=FEW)


def test_paths_past_weak_wells_retrace_backward():
    solution = solve(2, "P1", wells=[((4.3, 0.9), -0.02), ((6.3, 1.0), 0.05)])
    start = np.column_stack([np.ones(20), np.r_[np.linspace(0.7, 0.87, 10), np.linspace(0.93, 1.1, 10)]])
    ends = sf.track(solution, start, time=7.5, steps=1).positions[0, -1]
    back = sf.track(solution, ends, time=7.5, steps=3, backward=True).positions[0, -1]
    assert np.abs(back - start).max() < 1e-3


@pytest.mark.parametrize("seed", range(24))
def test_wells_on_and_near_nodes_edges_and_faces_take_their_shares_in_a_random_aquifer(seed):
    rng = np.random.default_rng(seed)
    dim = 2 + seed % 2
    mesh = channel(dim, simplex=rng.random() < 0.5)
    inner = mesh.points[(mesh.points[:, 0] > 1) & (mesh.points[:, 0] < 9)]
    offsets = rng.choice([0, 0, 1e-9, 1e-6, 1e-3, 0.2], (3, dim))
    points = np.minimum(rng.choice(inner, 3, replace=False) + offsets, SIZE[:dim])
    shares = rng.choice([0.01, 0.1, 0.3], 3)
    wells = list(zip(points, -shares * SIZE[1:dim].prod(), strict=True))
    element = ["P1", "P2", "mixed"][seed % 3]
    flow = sf.Darcy(mesh, inflow={"xmin": 1.0}, head={"xmax": 0.0}, wells=wells, element=element)
    solution = flow.solve(rng.lognormal(0, 0.5, len(mesh.cells)))
    paths = sf.track(solution, section(dim, count=4900 if dim == 3 else COUNT), time=1e6, steps=1)
    assert paths.breakthrough(1e6) == 1
    taken = [paths.breakthrough(1e6, boundary=f"well:{number}") for number in range(3)]
    assert taken == pytest.approx(shares, abs=FEW if dim == 2 else 0.5 / 70)  # Half a row of starts.
