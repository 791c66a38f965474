"""The remedies of the checks that every part of the library shares."""

import re

import numpy as np
import pandas as pd
import pint
import pytest

import stochfem as sf

LINE = sf.box_mesh(4, 4).with_regions(whole=range(4))
WHITE = sf.LU(LINE, sf.Nugget())
GAPS = np.ma.masked_equal([1, -999], -999)
LENGTH = 400 * pint.Quantity("cm")
DATES = pd.date_range("2020-01-02", periods=2, freq="12h")
DELTAS = DATES - pd.Timestamp("2020-01-01")
WELLS = pd.Series([0.5, 1.5])
LEVELS = pd.Series([1.0, 2.0], index=[1, 0])


def known(points, values):
    return WHITE.condition(points, values).mean[:2]


def filled(times):
    """The last two times of a closed tank that fills."""
    tank = sf.Darcy(LINE, source=1, thickness=1)
    return sf.Transient(tank, storage=1, initial=0, times=times).solve(1.0).times[-2:]


ROWS = [
    ("Fill or", lambda: known([0.5, 1.5], GAPS), [1, 2], lambda: known([0.5, 1.5], GAPS.filled(2))),
    ("remove them", lambda: known([0.5, 1.5], GAPS), [1, 0], lambda: known([0.5], GAPS.compressed())),
    (
        "Convert every argument to one system, and pass plain numbers",
        lambda: sf.box_mesh(LENGTH, 4),
        1,
        lambda: sf.box_mesh(LENGTH.to("m").magnitude, 4).volumes,
    ),
    (
        "Subtract the start from dates",
        lambda: filled(DATES),
        [1, 1.5],
        lambda: filled((DATES - pd.Timestamp("2020-01-01")) / np.timedelta64(1, "D")),
    ),
    (
        "as in delta / np.timedelta64(1, 'D')",
        lambda: filled(DELTAS),
        [1, 1.5],
        lambda: filled(DELTAS / np.timedelta64(1, "D")),
    ),
    (
        "same index, as .loc does",
        lambda: known(WELLS, LEVELS),
        [2, 1],
        lambda: known(WELLS, LEVELS.loc[WELLS.index]),
    ),
    (
        "position with .to_numpy()",
        lambda: known(WELLS, LEVELS),
        [1, 2],
        lambda: known(WELLS, LEVELS.to_numpy()),
    ),
    (
        "such as lambda p: p[:, 0]",
        lambda: sf.LU(LINE, sf.Nugget(), mean=lambda x, y: x),
        [0.5, 1.5, 2.5, 3.5],
        lambda: sf.LU(LINE, sf.Nugget(), mean=lambda p: p[:, 0]).mean,
    ),
    (
        "Did you mean 'analytic'?",
        lambda: sf.KarhunenLoeve(LINE, sf.Exponential(length=1e8), terms=1, method="analytical"),
        4,
        lambda: sf.KarhunenLoeve(LINE, sf.Exponential(length=1e8), terms=1, method="analytic").eigenvalues,
    ),
    (
        "Build a new one to change 'mean'",
        lambda: setattr(WHITE, "mean", 2),
        2,
        lambda: sf.LU(LINE, sf.Nugget(), mean=2).mean,
    ),
    (
        "Draw it with sample(n)",
        lambda: sf.LogNormal(sf.Ensemble(LINE, np.ones((2, 4)))).realize([[0]]),
        np.e,
        lambda: sf.LogNormal(sf.Ensemble(LINE, np.ones((2, 4)))).sample(2),
    ),
]


@pytest.mark.parametrize(("words", "mistake", "expected", "remedy"), ROWS, ids=[row[0] for row in ROWS])
def test_the_remedy_gives_the_right_value(words, mistake, expected, remedy):
    with pytest.raises((sf.InputError, AttributeError, UserWarning), match=re.escape(words)):
        mistake()
    assert remedy() == pytest.approx(expected)


def provider(**members):
    return type("Mine", (sf.RandomField,), {"mesh": LINE} | members)()


def realize(self, xi):
    return np.full((len(xi), 4), 3.0)


def sample(self, n, *, seed=None, start=0):
    return np.full((n, 4), 3.0)


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"dimension": 1}, "writes that method, or sets dimension = None and is drawn with its own"),
        ({"realize": realize}, "Set it to the number of inputs of realize(xi), or write"),
    ],
)
def test_a_provider_written_as_its_message_says_serves_everywhere(members, words):
    with pytest.raises(sf.InputError, match=re.escape(f"{words} sample(n, *, seed=None, start=0)")):
        provider(**members).sample(1)
    for field in (provider(dimension=1, realize=realize), provider(dimension=None, sample=sample)):
        assert sf.Zoned(LINE, {"whole": field}).sample(2) == pytest.approx(3)
        assert sf.monte_carlo(lambda k: {"k": k}, field, samples=4, seed=1)["k"].mean == pytest.approx(3)


def test_a_folder_is_given_a_file_name(tmp_path):
    folder = tmp_path / "out.vtu"
    folder.mkdir()
    with pytest.raises(sf.InputError, match=r"it is a folder\. Give a file name"):
        sf.write_vtk(folder, LINE)
    sf.write_vtk(folder / "line.vtu", LINE)
    assert sf.read_mesh(folder / "line.vtu").volumes == pytest.approx(1)
