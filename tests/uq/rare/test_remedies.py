"""Each row: the words of a remedy, a call of rare_event that names it, the remedy followed, and the truth."""

import numpy as np
import pytest
from scipy import stats

import stochfem as sf

TAIL = stats.norm.sf
NORMALS = {count: sf.LU(sf.box_mesh(1.0, count), sf.Nugget()) for count in (2, 10, 300)}
K = sf.Inputs(k=stats.lognorm(1.0))
# The head is x / k. The second model has settled to it by its first time.
COLUMN = sf.Darcy(sf.box_mesh(1.0, 2), head={"xmin": 0}, inflow={"xmax": 1})
FILLING = sf.Transient(COLUMN, storage=1e-6, times=[1, 2], initial=0.0)
DRAINING = FILLING.replace(flow=COLUMN.replace(inflow={"xmax": -1}))
SQUARE = sf.Darcy(sf.box_mesh((1, 1), (1, 1)), head={"xmin": 1, "xmax": 0})
HIGH = np.exp(3)


def of_normals(function, count=2, **options):
    options = {"above": 3, "tolerance": 0.3, "method": "importance", "seed": 1} | options
    return sf.rare_event(function, NORMALS[count], "value", **options)


def of_flow(model, quantity, **options):
    return sf.rare_event(model, K, quantity, tolerance=0.3, seed=1, **options)


def first(x):
    return x[0]


def crashing(x):
    return np.nan if x[0] > 3.3 else x[0]


def band(x):
    """It is so narrow that a search along the gradient steps over it."""
    return -abs(x[0] - 1.8)


def jump(x):
    return 0.7 * x[0] + 20 * (x[1] > 4.6)


def hidden(x):
    """The first way to fail has a slope in every input, and the second, opposite to it, has none."""
    along = x.sum() / np.sqrt(len(x))
    return 20.0 if along < -3 else along


def overflowing(solution):
    return np.where(solution.head > HIGH, np.inf, solution.head)


ROWS = {
    "either above=": (lambda: of_normals(first, above=None), lambda: of_normals(first), TAIL(3)),
    "or below=": (
        lambda: of_normals(first, below=-3),
        lambda: of_normals(first, above=None, below=-3),
        TAIL(3),
    ),
    "Give 0.1 for 10%": (
        lambda: of_normals(first, tolerance=1e-6),
        lambda: of_normals(first, tolerance=0.1),
        TAIL(3),
    ),
    "0.01 for 1%": (
        lambda: of_normals(first, tolerance=1e-6),
        lambda: of_normals(first, tolerance=0.01),
        TAIL(3),
    ),
    "Check its side": (lambda: of_normals(first, above=None, below=3), lambda: of_normals(first), TAIL(3)),
    "never reached within.*Raise the budget": (
        lambda: of_normals(first, method="subset", above=2, budget=500),
        lambda: of_normals(first, method="subset", above=2, budget=50_000),
        TAIL(2),
    ),
    r"too small. Raise the budget\.": (
        lambda: of_normals(first, tolerance=100, budget=400),
        lambda: of_normals(first, tolerance=100, budget=3000),
        TAIL(3),
    ),
    "Raise the budget, or the tolerance": (
        lambda: of_normals(first, tolerance=0.02, budget=1000),
        lambda: of_normals(first, tolerance=0.2, budget=1000),
        TAIL(3),
    ),
    "give the continuous quantity behind it": (
        lambda: of_normals(lambda x: x[0] > 4.2, above=0.5, method="subset"),
        lambda: of_normals(first, above=4.2, method="subset"),
        TAIL(4.2),
    ),
    "use method='subset', which needs no gradient": (
        lambda: of_normals(band, above=-0.02),
        lambda: of_normals(band, above=-0.02, method="subset"),
        TAIL(1.78) - TAIL(1.82),
    ),
    "separate ways to fail.*Use method='subset'": (
        lambda: of_normals(np.max, 10),
        lambda: of_normals(np.max, 10, method="subset"),
        1 - (1 - TAIL(3)) ** 10,
    ),
    r"Study the jump by a quantity of its own\.": (
        lambda: of_normals(jump, 300, above=3.5),
        lambda: of_normals(lambda x: x[1], 300, above=4.6),
        TAIL(4.6),
    ),
    "Study that failure by a quantity of its own": (
        lambda: of_normals(hidden, 300),
        lambda: of_normals(lambda x: -x.sum() / np.sqrt(300), 300),
        TAIL(3),
    ),
    "use a field of at most 256 inputs": (
        lambda: of_normals(hidden, 300),
        lambda: of_normals(hidden, 10),
        2 * TAIL(3),
    ),
    "on_failure='fails' counts them as the event": (
        lambda: of_normals(crashing, on_failure="skip"),
        lambda: of_normals(crashing, on_failure="fails"),
        TAIL(3),
    ),
    "not a finite number.*give on_failure='fails'": (
        lambda: of_flow(COLUMN, overflowing, at=1.0, above=HIGH),
        lambda: of_flow(COLUMN, overflowing, at=1.0, above=HIGH, on_failure="fails"),
        TAIL(3),
    ),
    "Give a function that picks one value": (lambda: of_normals(np.copy), lambda: of_normals(first), TAIL(3)),
    "for a field on the mesh a point with at=": (
        lambda: of_flow(COLUMN, lambda s: s.head, above=HIGH),
        lambda: of_flow(COLUMN, lambda s: s.head, above=HIGH, at=1.0),
        TAIL(3),
    ),
    r"leave out at= and time=.*lambda s: s.head_at\(points\).max\(\) for the highest": (
        lambda: of_flow(FILLING, "head", at=[0.5, 1], time=2, above=HIGH),
        lambda: of_flow(FILLING, lambda s: s.head_at([0.5, 1]).max(), above=HIGH),
        TAIL(3),
    ),
    "as in time=2": (
        lambda: of_flow(FILLING, "head", at=1.0, above=HIGH),
        lambda: of_flow(FILLING, "head", at=1.0, above=HIGH, time=2),
        TAIL(3),
    ),
    r"leave out at=, .*lambda s: s.head.min\(\) for the lowest": (
        lambda: of_flow(DRAINING, "head", at=1.0, below=-HIGH),
        lambda: of_flow(DRAINING, lambda s: s.head.min(), below=-HIGH),
        TAIL(3),
    ),
    "Pick one by a function in quantities, and leave out at=": (
        lambda: of_flow(SQUARE, "flux", at=(0.5, 0.5), above=HIGH),
        lambda: of_flow(SQUARE, "along", quantities={"along": lambda s: s.flux[0, 0]}, above=HIGH),
        TAIL(3),
    ),
}


def assert_near(event, truth):
    assert abs(event.probability - truth) < 3.3 * event.error < truth


@pytest.mark.parametrize("remedy", ROWS)
def test_the_remedy_works(remedy):
    provoke, follow, truth = ROWS[remedy]
    with pytest.raises((sf.InputError, sf.SolverError, UserWarning), match=remedy):
        provoke()
    assert_near(follow(), truth)


def test_a_jump_that_each_method_warns_of():
    with pytest.warns(UserWarning, match="Study the jump by a quantity of its own, or leave method out"):
        of_normals(jump, above=3.5, method="importance")
    with pytest.warns(UserWarning, match="Study each mode by a quantity of its own, or leave method out"):
        of_normals(jump, above=3.5, method="subset")
    assert_near(of_normals(lambda x: x[1], above=4.6), TAIL(4.6))
    assert_near(of_normals(jump, above=3.5, method=None), TAIL(4.6) + TAIL(5))


@pytest.mark.parametrize(("side", "truth"), [("above", TAIL(0.5)), ("below", TAIL(-0.5))])
def test_a_common_event_is_read_from_monte_carlo(side, truth):
    with pytest.raises(sf.InputError, match="use monte_carlo with") as caught:
        of_normals(first, **{"above": None, side: 0.5})
    result = sf.monte_carlo(first, NORMALS[2], samples=1000, seed=1)
    reading = str(caught.value).partition("use monte_carlo with ")[2].removesuffix(".")
    found = eval(reading, {"result": result, "name": "value", "threshold": 0.5})
    assert found == pytest.approx(truth, abs=4 * np.sqrt(0.25 / 1000))


def test_common_failures_are_listed_by_monte_carlo():
    def model(x):
        return np.nan if x[0] > 0 else 0.0

    with pytest.raises(sf.InputError, match=r"With on_failure='skip', its result\.failed lists those"):
        sf.rare_event(model, NORMALS[2], "value", above=3, on_failure="fails", seed=1)
    with pytest.warns(UserWarning, match="were skipped"):
        result = sf.monte_carlo(model, NORMALS[2], samples=40, on_failure="skip", seed=1)
    assert result.failed == np.flatnonzero(NORMALS[2].sample(40, seed=1)[:, 0] > 0).tolist()


def test_counting_failures_takes_another_checkpoint(tmp_path):
    with pytest.raises(sf.SolverError, match="give on_failure='fails', and another checkpoint"):
        of_normals(crashing, checkpoint=tmp_path / "first.h5")
    assert_near(of_normals(crashing, on_failure="fails", checkpoint=tmp_path / "second.h5"), TAIL(3))


def test_an_event_with_nothing_to_show_is_saved(tmp_path):
    event = of_flow(COLUMN, "head", at=1.0, above=HIGH)
    with pytest.raises(sf.InputError, match="Use save"):
        event.write(tmp_path / "event.vtu")
    event.save(tmp_path / "event.h5")
    assert_near(sf.load(tmp_path / "event.h5"), TAIL(3))
