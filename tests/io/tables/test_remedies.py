"""Each row: the words of a remedy, a table that brings them, and what following them gives."""

import re
import sys

import openpyxl
import pytest

import stochfem as sf

POINTS = [[1, 2], [4, 5]]
HEAD = "x,y,K\n1,2,3\n4,5,6\n"
QUOTED = 'x,y,K,note\n1,2,3,"deep\n4,5,6,wide"\n'
ZONED = "a 1.5 2.5 {} 3\nb 4.5 5.5 {} 6\n"


def told(words):
    return pytest.raises((sf.InputError, UserWarning), match=re.escape(words))


@pytest.fixture
def read(tmp_path):
    def lists(text, **options):
        (tmp_path / "a.csv").write_text(text)
        return [array.tolist() for array in sf.read_measurements(tmp_path / "a.csv", **options)]

    return lists


# The text to change, and what takes its place.
EDITS = [
    ("is empty. Fill it in", "x,y,K\n1,2,3\n4,5,\n", "5,", "5,6"),
    ("number. Fill it in", "x,y,K\n1,2,3\n4,5,NA\n", "NA", "6"),
    ("Correct it", "x,y,K\n1,2,3\n4,5,six\n", "six", "6"),
    ("it or remove the row", HEAD + "7,8,high\n", "7,8,high\n", ""),
    ("Put a number in its place", "x,y,K\n1,2,3\n4,5,<12\n", "<12", "6"),
    ("place or remove the row", HEAD + "7,8,<1\n", "7,8,<1\n", ""),
    ("decimal points and no thousands separators", 'x,y,K\n1,2,3\n4,5,"6,000"\n', "6,000", "6.000"),
    ("Complete the row", "x y K\n1 2 3\n4 5\n", "4 5", "4 5 6"),
    ("Put names with blanks within quotes", "well x y K\nA 1 2 3\nB 7 4 5 6\n", "B 7", '"B 7"'),
    ("and text with commas, within quotes", "x,y,K,note\n1,2,3,a,b\n4,5,6,c\n", "a,b", '"a,b"'),
    ("or name every column", "x,y,K\n1,2,3\n4,5,6,dry\n", "K", "K,note"),
    ("Remove the quote", QUOTED, '"', ""),
    ("keep that cell on one line", 'x,y,K,note\n1,2,3,"cores\n7,8,9,m"\n4,5,6,a\n', "s\n", "s "),
    ("3 rows, but 2 follow. Correct one", "3\n1 2 3\n4 5 6\n", "3\n1", "2\n1"),
    ("Correct one or the other", "2\n1 2 3\n4 5 6\n7 8 9\n", "7 8 9\n", ""),
    ("Give rows of numbers such as: x, y, value", "3\n6\n", "3\n", "1, 2, 3\n4, 5, "),
]


@pytest.mark.parametrize(("words", "text", "old", "new"), EDITS, ids=[row[0] for row in EDITS])
def test_an_edit_that_a_message_asks_for_works(read, words, text, old, new):
    with told(words):
        read(text)
    assert read(text.replace(old, new)) == [POINTS, [3, 6]]


UNCLEAR = "a,b,c,d,e\n1,2,9,3,7\n4,5,8,6,7\n"
# The arguments before and after.
ARGUMENTS = [
    ("value=..., by name", UNCLEAR, {}, {"coordinates": ["a", "b"], "value": "d"}),
    ("or by number", UNCLEAR, {}, {"coordinates": [0, 1], "value": 3}),
    ("Give a number", "x,y,K,K\n1,2,9,3\n4,5,9,6\n", {"value": "K"}, {"value": 3}),
    ("Did you mean 'perm'", HEAD.replace("K", "perm"), {"value": "prem"}, {"value": "perm"}),
    ("Leave out sheet=", HEAD, {"sheet": 0}, {}),
    ("is empty. Fill it in, or pass missing='skip'", HEAD + "7,8,\n", {}, {"missing": "skip"}),
    ("number. Fill it in, or pass missing='skip'", HEAD + "7,8,NA\n", {}, {"missing": "skip"}),
]


@pytest.mark.parametrize(("words", "text", "before", "after"), ARGUMENTS, ids=[row[0] for row in ARGUMENTS])
def test_an_argument_that_a_message_asks_for_works(read, words, text, before, after):
    with told(words):
        read(text, **before)
    assert read(text, **after) == [POINTS, [3, 6]]


@pytest.mark.parametrize("zones", [(1, 2), (7, 8)])
def test_a_column_of_zones_is_left_out_or_taken_for_z(read, zones):
    text = ZONED.format(*zones)
    with told("Pass coordinates=[1, 2] for pilot points, or coordinates=[1, 2, 3]"):
        read(text)
    assert read(text, coordinates=[1, 2]) == [[[1.5, 2.5], [4.5, 5.5]], [3, 6]]
    assert read(text, coordinates=[1, 2, 3]) == [[[1.5, 2.5, zones[0]], [4.5, 5.5, zones[1]]], [3, 6]]


def test_a_sheet_is_chosen_or_saved_as_text(read, tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for sheet, value in ((book.active, 9), (book.create_sheet("cores"), 6)):
        for row in (["x", "y", "K"], [1, 2, 3], [4, 5, value]):
            sheet.append(row)
    book.save(path := tmp_path / "a.xlsx")
    with told("and not 'cores'. Choose with sheet="):
        sf.read_measurements(path)
    assert sf.read_measurements(path, sheet="cores")[1].tolist() == [3, 6]
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with told("Or save the sheet as CSV"):
        sf.read_measurements(path)
    assert read("".join(",".join(map(str, row)) + "\r\n" for row in book["cores"].values)) == [POINTS, [3, 6]]
