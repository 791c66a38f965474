import datetime
import sys

import openpyxl
import pytest

import stochfem as sf

TABLE = [
    ["Pumping tests; 1998"],
    [],
    ["Well", "Easting", "Northing", "Date", "K (m/s)", "Remark"],
    ["W1", 500000.125, 1.234, datetime.date(1998, 3, 1), 1 / 3, 'a "deep"\nwell; 2'],
    ["W2", 7, 8, datetime.date(1998, 3, 2), "2.5E-04", None],
]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Synthetic data"])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_numbers_keep_their_digits_among_titles_dates_and_remarks(tmp_path):
    points, values = sf.read_measurements(workbook(tmp_path / "a.xlsx", wells=TABLE))
    assert (points.tolist(), values.tolist()) == ([[500000.125, 1.234], [7, 8]], [1 / 3, 2.5e-4])


def test_sheets_and_gaps(tmp_path):
    path = workbook(tmp_path / "a.xlsx", wells=[*TABLE, ["W3", 1, 2]], cores=[[1, 2, 3.5], [4, 5, 6.5]])
    assert sf.read_measurements(path, sheet="cores")[1].tolist() == [3.5, 6.5]
    with pytest.warns(UserWarning, match="'wells' is read, and not 'cores'"):
        assert len(sf.read_measurements(path, missing="skip")[1]) == 2
    with pytest.raises(sf.InputError, match=r"line 6 .*is empty"):
        sf.read_measurements(path, sheet=1)
    with pytest.raises(sf.InputError, match="Did you mean 'cores'"):
        sf.read_measurements(path, sheet="core")


def test_a_damaged_workbook_and_a_missing_library(tmp_path, monkeypatch):
    path = workbook(tmp_path / "a.xlsx", wells=TABLE)
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(sf.InputError, match=r"a\.xlsx.*cut short"):
        sf.read_measurements(path)
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(sf.InputError, match=r"stochfem\[excel\]"):
        sf.read_measurements(path)
