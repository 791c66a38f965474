"""Pictures of wells, slices, probabilities, times, and the results of each driver."""

import importlib
import pickle

import matplotlib
import numpy as np
import pytest
import scipy.stats
import skfem
from matplotlib.backends.backend_agg import FigureCanvasAgg
from numpy.testing import assert_allclose, assert_array_equal
from skfem.helpers import dot, grad

import stochfem as sf

maps = importlib.import_module("stochfem.plot.maps")
SQUARE = sf.box_mesh((1, 1), (6, 6))


def titles(figure):
    return [axes.get_title().replace("\n", " ") for axes in figure.axes]


def test_a_well_is_marked_and_does_not_set_the_colour_scale():
    mesh = sf.box_mesh((100, 100), (100, 100))
    flow = sf.Darcy(mesh, head={"all": 0}, wells=[((50, 50), -2 * np.pi)])
    solution = flow.solve(1.0)
    axes = sf.plot(solution, "head").axes[0]
    assert_array_equal([line.get_xydata() for line in axes.lines if line.get_gid() == "wells"], [[[50, 50]]])
    # Thiem's head 3 from the well, in a square whose equivalent radius is 54.
    assert axes.collections[0].levels[0] == pytest.approx(np.log(3 / 54), abs=0.3)
    assert solution.head.min() < -5


def test_a_map_of_probabilities_has_its_contours():
    mesh = sf.box_mesh((3, 1), (30, 2))
    axes = sf.plot(mesh, np.clip(mesh.points[:, 0] - 1, 0, 1)).axes[0]
    lines = [each for each in axes.collections if hasattr(each, "levels")]
    assert_allclose([line.get_paths()[0].vertices[:, 0].mean() for line in lines], [1.05, 1.5, 1.95])
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["5%", "50%", "95%"]


@pytest.mark.parametrize("renders", [False, True])
def test_slices_show_what_the_outside_hides(renders, monkeypatch):
    if renders and not maps.can_render():
        pytest.skip("PyVista has no OpenGL here.")
    monkeypatch.setattr(maps, "can_render", lambda: renders)
    mesh = sf.box_mesh((1, 1, 1), (5, 5, 5), origin=7e6)
    core = (np.abs(mesh.centroids - 7e6 - 0.5) < 0.3).all(axis=1)
    figure = sf.plot(mesh, 2.0 + core)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[..., :3] / 255
    yellow = np.abs(pixels - matplotlib.colormaps["viridis"](1.0)[:3]).max(axis=2) < 0.25
    assert yellow.mean() > 0.02
    assert (figure.axes[0].name == "3d") != renders


def test_paths_do_not_cut_across_a_hole(meshes):
    mesh = sf.read_mesh(meshes / "aquifer.msh")
    solution = sf.Darcy(mesh, head={"river": 12.0, "lake": 10.0}).solve(1e-4)
    paths = sf.track(solution, [(1000, y) for y in range(600, 1300, 100)], time=1e12, steps=1)
    for each, whole in ((paths, True), (pickle.loads(pickle.dumps(paths)), False)):
        lines = [line.get_xydata() for line in sf.plot(each, "paths").axes[0].lines[:-1]]
        middles = np.concatenate([(line[1:] + line[:-1]) / 2 for line in lines])
        drawn = np.isfinite(middles).all(axis=1)
        assert drawn.all() == whole
        assert (mesh.locate(middles[drawn]) >= 0).all()


def test_hydrographs_of_a_solution_and_of_a_study():
    mesh = sf.box_mesh(1.0, 8)
    flow = sf.Darcy(mesh, head={"xmin": 1.0}, wells=[(0.5, 0.0)])
    model = sf.Transient(flow, storage=1.0, times=np.geomspace(1e-3, 1, 12), initial=0.0)
    solution = model.solve(1.0)
    axes = sf.plot(solution, "outflow").axes[0]
    assert_array_equal(axes.lines[0].get_ydata(), solution.outflow["xmin"])
    assert axes.get_xscale() == "log"
    assert titles(sf.plot(solution)) == ["head", "head at time 1"]

    result = sf.monte_carlo(model, sf.Inputs(k=scipy.stats.lognorm(0.5)), samples=16, seed=1)
    band = sf.plot(result, "well_heads").axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(result["well_heads"].quantile(0.95).max())
    assert titles(sf.plot(result))[0] == "head: mean and 5% to 95%"


def test_sensitivities_as_bars_and_maps():
    x = SQUARE.centroids[:, 0]
    inputs = sf.Inputs(a=sf.KarhunenLoeve(SQUARE, sf.Exponential(), terms=1), b=scipy.stats.norm())
    model = lambda v: {"sum": v["a"][0] + v["b"], "map": np.where(x < 0.5, v["a"], v["b"])}  # noqa: E731
    result = sf.sensitivity(model, inputs, samples=256, seed=1)
    bars = sf.plot(result, "sum").axes[0]
    assert [label.get_text() for label in bars.get_xticklabels()] == ["a", "b"]
    assert_allclose(
        [bar.get_height() for bar in bars.patches[2:]], list(result["sum"].total_sobol().values())
    )
    assert_array_equal(sf.plot(result, "map").axes[1].collections[0].get_array() > 0.5, x > 0.5)


def test_a_posterior_beside_its_data():
    prior = sf.LogNormal(sf.KarhunenLoeve(SQUARE, sf.Exponential(), terms=2))
    data = [sf.Observed("value", [1.5, 1.2], std=0.1)]
    posterior = sf.infer(lambda k: k[[0, -1]], prior, data, samples=64, seed=1, method="rml")
    fit, mean, deviation = sf.plot(posterior).axes
    assert_array_equal(fit.lines[0].get_xydata(), [[1, 1.5], [0, 1.2]])
    logs = np.log(posterior.sample(64))
    assert_allclose(
        [each.collections[0].get_array() for each in (mean, deviation)], [logs.mean(0), logs.std(0)]
    )


def test_the_decay_of_levels_and_a_rare_event():
    field = sf.KarhunenLoeve(sf.box_mesh(1.0, 32), sf.Exponential(), terms=6, mean=5.0)
    levels = [(np.max, field.averaged(sf.box_mesh(1.0, cells))) for cells in (4, 16, 32)]
    result = sf.multilevel(levels, tolerance=0.1, seed=1)
    means, variances, _ = sf.plot(result).axes
    assert_array_equal(means.lines[0].get_ydata(), np.abs(result.levels.means["value"]))
    assert_array_equal(variances.lines[0].get_ydata(), result.levels.variances["value"])

    event = sf.rare_event(np.mean, field, "value", above=8, method="importance", seed=1)
    assert_array_equal(sf.plot(event).axes[0].lines[0].get_xydata()[-1], [event.solves, event.probability])


def test_one_of_several_inputs_and_a_solution_of_forms():
    inputs = sf.Inputs(k=sf.LogNormal(sf.LU(SQUARE, sf.Exponential())), root=lambda k: k**0.5)
    assert titles(sf.plot(inputs, "root")) == ["root, realisation 0", "root, realisation 1"]
    basis = skfem.Basis(SQUARE.to_skfem(), skfem.ElementQuad1())
    stiffness = skfem.BilinearForm(lambda u, v, w: w.k * dot(grad(u), grad(v)))
    problem = sf.LinearProblem(basis, stiffness, skfem.LinearForm(lambda v, w: v), fixed=basis.get_dofs())
    assert titles(sf.plot(problem.solve(1.0))) == ["u"]
