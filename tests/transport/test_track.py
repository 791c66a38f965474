"""Free space, the result, use in the drivers, and bad input."""

import gc
import pickle
import weakref

import numpy as np
import pandas
import pytest
import pyvista
from scipy import stats

import stochfem as sf
from stochfem.transport import detailed_lines
from stochfem.transport.pore_velocity import ParticleLayout


@pytest.fixture(scope="module")
def solution():
    mesh = sf.box_mesh((4.0, 1.0), (8, 2))
    return sf.Darcy(mesh, head={"xmin": 4.0, "xmax": 0.0}, element="mixed").solve(1.0)


@pytest.fixture(scope="module")
def paths(solution):
    return sf.track(solution, [[0.0, 0.2], [2.5, 0.6], [4.0, 0.9]], time=3.0, steps=3, realizations=2)


@pytest.mark.parametrize(
    ("velocity", "start", "end"),
    [
        (2.0, [0.0, 1.0], [[12.0], [13.0]]),
        ([1, -1], [5, 5], [[11, -1]]),
        ((0, 0, 1e-9), [[7e6, 0, 0]], [[7e6, 0, 6e-9]]),
        (lambda x: 2.0, [0.0, 1.0], [[12.0], [13.0]]),
        (lambda x: x[:, 0] / 4, [1.0, 2.0], [[1.5**3], [2 * 1.5**3]]),
        (lambda x: x[:, ::-1] * [-0.5, 0.5], [[1.0, 0.0]], [[-2.0, 2.0]]),
    ],
)
def test_euler_steps_in_free_space(velocity, start, end):
    paths = sf.track(velocity, start, time=3.0, steps=3, porosity=0.5, keep_every=2)
    assert paths.times.tolist() == [0, 2, 3]
    assert paths.positions[0, -1] == pytest.approx(np.array(end), rel=1e-14, abs=0)
    assert np.all(paths.exit_time == np.inf)
    assert paths.mesh is None


def test_backward_in_free_space():
    assert sf.track([1, 2], [0, 0], time=2.0, steps=1, backward=True).positions[0, -1].tolist() == [[-2, -4]]


def test_result(paths):
    assert paths.positions.shape == (2, 4, 3, 2)
    assert paths.exit_time == pytest.approx(np.array([[np.inf, 1.5, 0.0]] * 2))
    assert paths.exit_boundary.tolist() == [["", "xmax", "xmax"]] * 2
    assert paths.breakthrough([1.0, 2.0]) == pytest.approx([1 / 3, 2 / 3])
    assert paths.breakthrough(3.0, boundary="xmin") == 0
    assert "2 still inside, 4 left through 'xmax'" in repr(paths)
    copy = pickle.loads(pickle.dumps(paths))
    assert np.array_equal(copy.positions, paths.positions)
    assert np.array_equal(copy.exit_boundary, paths.exit_boundary)
    with pytest.raises(ValueError, match="read-only"):
        paths.positions[0] = 0
    with pytest.raises(sf.InputError, match="Did you mean 'xmax'"):
        paths.breakthrough(1.0, boundary="xmaxx")


def test_polylines_end_where_the_particle_left(paths, tmp_path):
    paths.write(tmp_path / "paths.vtp")
    lines = pyvista.read(tmp_path / "paths.vtp")
    assert lines.n_lines == 6
    assert lines.point_data["time"][:8] == pytest.approx([0, 1, 2, 3, 0, 1, 1.5, 0])
    assert lines.points[:8, 0] == pytest.approx([0, 1, 2, 3, 2.5, 3.5, 4, 4])
    assert lines.cell_data["realization"].tolist() == [0, 0, 0, 1, 1, 1]
    assert lines.cell_data["exit:xmax"].tolist() == [0, 1, 1] * 2
    assert lines.cell_data["exit_time"][:3] == pytest.approx([np.nan, 1.5, 0], nan_ok=True)


@pytest.mark.parametrize("workers", [1, 3])
def test_travel_time_is_a_quantity_of_monte_carlo(workers):
    mesh = sf.box_mesh(10.0, 20)
    field = sf.LogNormal(sf.LU(mesh, sf.Exponential(length=4.0)))
    flow = sf.Darcy(mesh, head={"xmin": 7.0, "xmax": 5.0}, element="mixed")

    def arrival(solution):
        return sf.track(solution, [0.0], time=20.0, steps=1, porosity=0.3).exit_time[0, 0]

    quantities = {"arrived": lambda s: arrival(s) <= 20, "time": lambda s: min(arrival(s), 20.0)}
    result = sf.monte_carlo(flow, field, samples=100, seed=1, quantities=quantities, workers=workers)
    exact = 0.3 * 10**2 / 2 * np.mean(1 / field.sample(100, seed=1), axis=1)
    assert result["time"].samples == pytest.approx(np.minimum(exact, 20.0), rel=1e-9)
    assert result["arrived"].mean == pytest.approx(np.mean(exact <= 20))
    assert 0.2 < result["arrived"].mean < 0.8


def test_pyvista_lines_are_those_written(paths, tmp_path):
    paths.write(tmp_path / "paths.vtp")
    written = pyvista.read(tmp_path / "paths.vtp")
    lines = paths.to_pyvista()
    assert np.array_equal(lines.points, written.points)
    assert np.array_equal(lines.lines, written.lines)
    for name in written.array_names:
        assert np.array_equal(lines[name], written[name], equal_nan=True)


def test_detailed_lines_go_round_a_hole_that_the_kept_positions_cut_across():
    box = sf.box_mesh((3.0, 1.0), (15, 10))
    kept = (np.abs(box.centroids - [1.5, 0.5]) > [0.1, 0.3]).any(axis=1)
    mesh = sf.Mesh(box.points, box.cells[kept])
    solution = sf.Darcy(mesh, head={"xmin": 1.0, "xmax": 0.0}).solve(1.0)
    paths = sf.track(solution, [[0, 0.1], [0, 0.45], [0, 0.6]], time=1e3, steps=1)
    chosen = np.array([2, 1])
    for number, line in zip(chosen, detailed_lines(paths, 0 * chosen, chosen, 0.02), strict=True):
        assert line[[0, -1]] == pytest.approx(paths.positions[0, :, number])
        assert np.linalg.norm(np.diff(line, axis=0), axis=1).max() <= 0.02
        assert mesh.locate(line).min() >= 0
    copy = pickle.loads(pickle.dumps(paths))
    assert np.array_equal(detailed_lines(copy, 0 * chosen, chosen, 0.02)[0], paths.positions[0, :, 2])


@pytest.mark.parametrize("varies", [False, True])
def test_random_porosity_in_a_study(varies):
    mesh = sf.box_mesh(10.0, 8)
    field = sf.LogNormal(sf.LU(mesh, sf.Exponential(length=4.0)))
    porosity = (lambda k: 0.2 + 0.1 / (1 + k)) if varies else stats.uniform(0.1, 0.3)
    inputs = sf.Inputs(k=field, porosity=porosity)
    flow = sf.Darcy(mesh, inflow={"xmin": 2.0}, head={"xmax": 0.0})

    def arrival(solution, porosity):
        return sf.track(solution, [0.0], time=9.0, steps=1, porosity=porosity).exit_time.item()

    quantities = {
        "read": lambda s: arrival(s, s.inputs["porosity"]),
        "named": lambda s: arrival(s, 0.5 * sf.Parameter("porosity")),
    }
    result = sf.monte_carlo(flow, inputs, samples=12, seed=1, quantities=quantities)
    exact = 5 * inputs.sample(12, seed=1)["porosity"].reshape(12, -1).mean(axis=1)
    assert result["read"].samples == pytest.approx(exact)
    assert result["named"].samples == pytest.approx(exact / 2)


def test_tables_are_read_by_rows(solution):
    start = pandas.DataFrame({"x": [1.0, 3.0], "y": [0.2, 0.7]})
    paths = sf.track(solution, start, time=9.0, steps=1, porosity=pandas.Series(np.full(16, 0.5)))
    assert paths.exit_time[0] == pytest.approx([1.5, 0.5])


def test_geometry_is_built_once_and_dies_with_its_owner(monkeypatch):
    built, original = [], ParticleLayout.__init__

    def counted(self, *arguments):
        built.append(weakref.ref(self))
        original(self, *arguments)

    monkeypatch.setattr(ParticleLayout, "__init__", counted)
    mesh = sf.box_mesh(1.0, 4)
    flow, noise = sf.Darcy(mesh, element="mixed"), sf.KarhunenLoeve(mesh, sf.Exponential(), terms=2)
    for velocity in (flow.solve(1.0), flow.solve(2.0), 1.0, 2.0):
        sf.track(velocity, [0.5], time=1.0, steps=1, noise=noise)
    assert len(built) == 2
    del mesh, flow, noise
    gc.collect()
    assert [reference() for reference in built] == [None, None]


def small_noise(size, dim=2):
    return sf.KarhunenLoeve(sf.box_mesh((size,) * dim, (3,) * dim), sf.Exponential(length=size), terms=2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": [[1, 0.5], [5, 0.5], [1, -2]]}, r"start: 2 of 3 .* 1 at \(5, 0.5\), 2 at \(1, -2\)"),
        ({"start": [[1, 0.5, 0]]}, r"shape \(n, 2\)"),
        ({"start": []}, "at least one point"),
        ({"start": [np.nan, 0]}, "finite"),
        ({"start": np.ma.array([1, 0.5], mask=[0, 1])}, "start has masked"),
        ({"porosity": np.ma.masked}, "porosity has masked"),
        ({"porosity": np.ma.array(np.full(16, 0.3), mask=np.arange(16) == 3)}, "porosity has masked"),
        ({"porosity": np.nan}, "porosity must be finite"),
        ({"porosity": sf.Parameter("n")}, "reads the input 'n', but the velocity has only 'k'"),
        ({"porosity": sf.Parameter("n"), "velocity": [1, 0]}, "has no inputs"),
        ({"time": np.timedelta64(3, "D")}, "time deltas"),
        ({"velocity": np.ma.array([1, 0], mask=[0, 1])}, "velocity has masked"),
        ({"velocity": lambda x: np.ma.masked_all(x.shape)}, "velocity has masked"),
        ({"porosity": 0.0}, r"porosity must lie in \(0, 1\], got 0"),
        ({"porosity": np.r_[np.full(15, 0.3), 30]}, "got 30 in cell 15.*percentage"),
        ({"porosity": [0.3, 0.2]}, "each of the 16 cells"),
        ({"porosity": np.full((16, 2), 0.3)}, "one number a cell"),
        ({"porosity": {"sand": 0.3}}, "region 'sand'"),
        ({"porosity": {"sand": 0.3}, "velocity": [1, 0]}, "one number when there is no mesh"),
        ({"porosity": 1.5, "velocity": [1, 0]}, r"\(0, 1\]"),
        ({"time": 0}, "time must be positive"),
        ({"time": np.inf}, "time must be a finite number"),
        ({"steps": 0}, "steps must be at least 1"),
        ({"steps": 10**13}, "GB of memory.*keep_every"),
        ({"keep_every": 0}, "keep_every must be at least 1"),
        ({"realizations": 0}, "realizations must be at least 1"),
        ({"seed": -1}, "seed"),
        ({"backward": "no"}, "True or False"),
        ({"scheme": "milsten"}, "Did you mean 'milstein'"),
        ({"scheme": "milstein", "substeps": 3}, "power of two"),
        ({"substeps": 4}, "needs scheme='milstein'"),
        ({"noise": sf.Exponential()}, "must be a KarhunenLoeve"),
        ({"velocity": "east"}, "velocity must be a solution"),
        ({"velocity": np.ones((16, 2))}, "velocity must be a solution"),
        ({"velocity": [1, np.inf]}, "finite"),
        ({"velocity": lambda x: x[:, 0]}, "one vector for each row"),
        ({"velocity": lambda x: x * np.nan}, r"finite, but is \(nan, nan\) at \(1, 0.5\)"),
    ],
)
def test_bad_input(solution, change, message):
    with pytest.raises(sf.InputError, match=message):
        sf.track(**{"velocity": solution, "start": [[1, 0.5]], "time": 1.0, "steps": 2} | change)


def test_a_transient_solution_is_refused():
    flow = sf.Darcy(sf.box_mesh(1.0, 4), head={"xmin": 1.0, "xmax": 0.0})
    solution = sf.Transient(flow, storage=1.0, times=[1.0], initial=0.0).solve(1.0)
    with pytest.raises(sf.InputError, match="steady flow only"):
        sf.track(solution, [0.5], time=1.0, steps=1)


def test_noise_that_does_not_fit_the_velocity(solution):
    for velocity, noise, message in [
        (solution, small_noise(2.0), "must cover"),
        (solution, small_noise(5.0, 1), "1D mesh, but the flow is 2D"),
        ([1, 0, 0], small_noise(2.0), "must have 2 components"),
    ]:
        with pytest.raises(sf.InputError, match=message):
            sf.track(velocity, [1, 0.5], time=1.0, steps=1, noise=noise)
