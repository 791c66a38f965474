"""Tables, labels, sums and drawdowns. Data made by a full solve must be read in their places and times."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stochfem as sf
from stochfem.uq.execution.study import Study
from stochfem.uq.forward import ForwardMap
from stochfem.uq.inverse import comparisons
from stochfem.uq.inverse.data import Data

TIMES = np.array([0.1, 0.5, 1.0, 2.0])
SITES = pd.DataFrame({"x": [20.0, -40, 60], "y": [0.0, 20, -60]}, index=["P1", "P2", "P10"])
POINTS = SITES.to_numpy()
STD = pd.Series([0.1, 0.2, 0.3], SITES.index)
# Each reading spells out its time and its place.
TABLE = pd.DataFrame(np.add.outer(1000 * TIMES, SITES["x"].to_numpy()), TIMES, SITES.index)
GAPPY = TABLE.mask(np.eye(4, 3) > 0)
SHUFFLED = ["P10", "P1", "P2"]


@pytest.mark.parametrize(
    ("values", "options", "count"),
    [
        (TABLE.to_numpy(), {"times": TIMES}, 12),
        (TABLE.to_numpy(), {"times": np.repeat(TIMES, 3), "std": np.tile(STD, 4)}, 12),
        (TABLE.to_numpy()[:3], {"times": TIMES[:3]}, 9),
        (TABLE.to_numpy(), {"times": TIMES, "at": SITES[["y", "x"]], "std": STD[SHUFFLED]}, 12),
        (TABLE, {}, 12),
        (TABLE[::-1], {"times": TIMES}, 12),
        (TABLE.iloc[:3].T, {"times": TIMES[:3]}, 9),
        (TABLE[SHUFFLED], {"at": SITES, "std": STD}, 12),
        (TABLE[SHUFFLED].T, {"at": SITES, "std": STD}, 12),
        (TABLE[["P2"]], {"at": SITES, "std": STD}, 4),
        (TABLE, {"std": (0 * TABLE + STD)[SHUFFLED][::-1]}, 12),
        (GAPPY, {}, 9),
        (GAPPY, {"std": None, "covariance": np.diag(np.tile(STD, 4) ** 2)}, 9),
        (GAPPY["P1"], {"at": SITES.loc["P1", ["y", "x"]], "std": 0.1}, 3),
        (
            TABLE.loc[0.5, SHUFFLED],
            {
                "at": SITES,
                "times": pd.Series(0.5, SITES.index),
                "std": None,
                "covariance": pd.DataFrame(np.diag(STD**2), SITES.index, SITES.index).iloc[:, ::-1],
            },
            3,
        ),
    ],
)
def test_each_value_keeps_its_place_time_and_error(values, options, count):
    data = sf.Observed("head", values, **{"at": POINTS, "std": STD.to_numpy()} | options)
    x = np.atleast_2d(data.at)[:, 0]
    assert len(data.values) == count
    assert data.values == pytest.approx(1000 * data.times + x)
    assert data.std == pytest.approx(np.resize(STD.set_axis(SITES["x"])[x], count))


@pytest.mark.parametrize(
    "options",
    [
        {"times": TIMES, "at": POINTS},
        {"times": np.repeat(TIMES, 3), "at": POINTS},
        {"times": np.repeat(TIMES, 3), "at": np.tile(POINTS, (4, 1))},
    ],
)
def test_a_transposed_table_is_refused_and_the_remedy_works(options):
    values = TABLE.to_numpy().T
    with pytest.raises(sf.InputError, match=r"values\.T"):
        sf.Observed("head", values, std=1, **options)
    data = sf.Observed("head", values.T, std=1, **options)
    assert data.values == pytest.approx(1000 * data.times + data.at[:, 0])


@pytest.fixture(scope="module")
def pumping():
    """A test that starts from the steady state of an uncertain K and recharge, and its median solution."""
    mesh = sf.box_mesh((200, 200), (4, 4), origin=-100)
    wells = [
        sf.Well((0, 0), sf.Parameter("q"), radius=0.1, name="A"),
        sf.Well((50, 50), -9, radius=0.1, name="B"),
    ]
    flow = sf.Darcy(mesh, thickness=10, head={"xmin": 0, "xmax": 1}, source=sf.Parameter("rain"), wells=wells)
    model = sf.Transient(flow, storage=1e-3, times=TIMES, schedule={"q": {-1: 0, 0: -100}})
    return model, sf.Inputs(k=stats.lognorm(0.3, scale=5), rain=stats.norm(0.01, 0.002))


def by_full_solves(model, prior, xi):
    inputs = {name: rows[0] for name, rows in prior.realize([xi]).items()}
    solution = model.solve(**inputs)
    drawdown = model.flow.solve(**inputs, q=0.0).head_at(POINTS) - solution.head_at(POINTS)
    return drawdown, solution.outflow["xmin"] + solution.outflow["xmax"], solution.well_heads


def test_drawdowns_sums_and_named_wells_with_their_derivatives(pumping):
    model, prior = pumping
    xi = np.array([0.4, -0.7])
    drawdown, outflow, bores = by_full_solves(model, prior, xi)
    data = Data(
        [
            sf.Observed("drawdown", drawdown, at=POINTS, times=TIMES, std=1),
            sf.Observed(["outflow:xmin", "outflow:xmax"], outflow, times=TIMES, std=1),
            sf.Observed("well_heads", pd.DataFrame(bores, TIMES, ["A", "B"])[["B", "A"]], std=1),
        ]
    )
    study = Study(model, prior)
    forward = ForwardMap(study, data.requests(study))
    weights = np.random.default_rng(1).standard_normal(len(data))

    def weighted(point):
        drawdown, outflow, bores = by_full_solves(model, prior, point)
        return weights @ np.concatenate([drawdown.ravel(), outflow, bores[:, ::-1].ravel()])

    with forward.linearise(xi[None]) as solved:
        assert solved.values[0] == pytest.approx(data.values, rel=1e-3, abs=1e-4)
        slopes = [(weighted(xi + step) - weighted(xi - step)) / 0.02 for step in 0.01 * np.eye(2)]
        assert solved.pullback(weights[None])[0] == pytest.approx(slopes, rel=3e-3)


def test_tables_and_sums_are_stored_and_drawn(pumping, tmp_path):
    model, prior = pumping
    drawdown, outflow, _ = by_full_solves(model, prior, [0.0, 0.0])
    data = [
        sf.Observed("drawdown", np.where(GAPPY.isna(), np.nan, drawdown), at=POINTS, times=TIMES, std=0.01),
        sf.Observed("drawdown", drawdown[:, 0], at=POINTS[0], times=TIMES, std=0.01),
        sf.Observed(["outflow:xmin", "outflow:xmax"], outflow, std=1),
    ]
    posterior = sf.infer(model, prior, data, samples=8, seed=1)
    k = posterior.sample(8)["k"]
    assert abs(k.mean() - 5) < 3 * k.std() < 0.5
    posterior.save(tmp_path / "test.h5")
    loaded = sf.load(tmp_path / "test.h5")
    for given, (stored, *_) in zip(data, comparisons(loaded), strict=True):
        for name in ("quantity", "values", "at", "times", "std"):
            np.testing.assert_equal(getattr(stored, name), getattr(given, name))
    sf.plot(loaded, path=tmp_path / "test.png")


def requested(model, prior, observed, **options):
    study = Study(model, prior, **options)
    return ForwardMap(study, Data(observed).requests(study)).predict(np.zeros((1, prior.dimension))).values[0]


def test_two_loggers_in_one_piezometer(pumping):
    data = sf.Observed("drawdown", np.ones((4, 2)), at=POINTS[1], times=np.repeat(TIMES, 2), std=1)
    drawdown, *_ = by_full_solves(*pumping, [0.0, 0.0])
    assert requested(*pumping, data) == pytest.approx(np.repeat(drawdown[:, 1], 2), rel=1e-3)


def test_a_function_named_drawdown_keeps_its_meaning(pumping):
    own = {"drawdown": lambda solution: 7.0}
    assert requested(*pumping, sf.Observed("drawdown", 1.0, std=1), quantities=own) == [7.0]


def test_an_index_that_is_not_the_models_times(pumping):
    values = pd.Series(np.ones(4), TIMES / 2)
    with pytest.warns(UserWarning, match=r"times=values\.index"):
        late = requested(*pumping, sf.Observed("outflow:xmin", values, std=1))
    early = requested(*pumping, sf.Observed("outflow:xmin", values, times=values.index, std=1))
    assert early[2:] == pytest.approx(late[1:3], rel=1e-3)


@pytest.mark.parametrize(
    ("quantity", "values", "options", "message", "remedy"),
    [
        ("well_heads", np.ones((2, 4)), {}, r"values\.T", {"values": np.ones((4, 2))}),
        ("well_heads", np.ones(4), {}, "at=", {"at": (50, 50), "times": TIMES}),
        ("outflow:xmin", np.ones(2), {}, "times=", {"times": [1, 2]}),
        ("drawdown", np.ones((4, 3)), {"at": POINTS}, "times=", {"times": TIMES}),
        ("head", TABLE, {"at": POINTS, "std": TIMES}, r"std\[:, None\]", {"std": TIMES[:, None]}),
        ("head", [1, np.nan], {"at": (0, 9), "times": [1, 2]}, r"\[\(x, y\)\]", {"at": [(0, 9)]}),
        (["outflow:xmin"] * 2, np.ones(4), {}, "once", {"quantity": ["outflow:xmin"]}),
    ],
)
def test_remedies(pumping, quantity, values, options, message, remedy):
    arguments = {"quantity": quantity, "values": values, "std": 1} | options
    with pytest.raises(sf.InputError, match=message):
        requested(*pumping, sf.Observed(**arguments))
    assert np.isfinite(requested(*pumping, sf.Observed(**arguments | remedy))).all()


def test_steady_flow_has_no_drawdown_and_no_transposed_vectors():
    flow = sf.Darcy(sf.box_mesh((200, 200), (2, 2), origin=-100), head={"xmin": 200, "xmax": 0})
    prior = sf.Inputs(k=stats.lognorm(1))
    with pytest.raises(sf.InputError, match="needs a Transient"):
        requested(flow, prior, sf.Observed("drawdown", 1, at=(0, 0), std=1))
    with pytest.raises(sf.InputError, match=r"values\.T"):
        requested(flow, prior, sf.Observed("flux", np.ones((2, 3)), at=POINTS, std=1))
    flux = requested(flow, prior, sf.Observed("flux", np.ones((3, 2)), at=POINTS, std=1))
    assert flux == pytest.approx([1, 0] * 3)


def test_the_output_of_a_function_is_paired_by_shape_and_by_label():
    prior = sf.Inputs(a=stats.norm(), b=stats.norm())
    with pytest.raises(sf.InputError, match=r"values\.T"):
        requested(lambda _: np.ones((3, 2)), prior, sf.Observed("value", np.ones((2, 3)), std=1))
    data = sf.Observed("value", pd.Series({"b": -1.0, "a": 1.0}), std=0.01)
    members = sf.infer(pd.Series, prior, data, samples=4, method="rml", seed=1).sample(4)
    assert members["a"] == pytest.approx(1, abs=0.05)


def test_the_row_numbers_that_a_filter_leaves_are_not_times():
    log = pd.DataFrame({"t": [0.5, 1, 2, 4, 8], "head": [5.0, 4, 3, 2, 1]})
    late = log[log.t > 0.5]
    assert sf.Observed("head", late["head"], at=(0, 0), std=1).times is None
    assert sf.Observed("head", late.set_index("t")["head"], at=(0, 0), std=1).times.tolist() == [1, 2, 4, 8]
