"""Arrays as users hold them."""

import datetime

import netCDF4
import numpy as np
import pandas as pd
import pint
import pytest

import stochfem as sf
from stochfem import _arrays, _checks

HOLED = np.ma.array([1.0, 9e36], mask=[False, True])
MASKED = {
    "array": HOLED,
    "list of scalars": [1.0, np.ma.masked],
    "list of arrays": [HOLED],
    "tuple in a list": [(1.0, np.ma.masked)],
    "objects": np.array([1.0, np.ma.masked], object),
    "pandas": [1.0, pd.NA],
}


@pytest.mark.parametrize("value", MASKED.values(), ids=MASKED)
def test_masked_values_are_refused_or_missing(value):
    with pytest.raises(sf.InputError, match="x has masked"):
        _checks.floats("x", value)
    np.testing.assert_array_equal(_checks.floats("x", value, masked="nan").ravel(), [1.0, np.nan])


@pytest.mark.parametrize("value", [np.ma.masked, np.ma.array(3.0, mask=True), pd.NA])
def test_a_masked_number_is_refused(value):
    with pytest.raises(sf.InputError, match="masked"):
        _checks.number("x", value)


def test_a_mask_that_hides_nothing_is_dropped():
    assert type(_checks.floats("x", np.ma.array([1.0, 2.0]))) is np.ndarray
    assert _checks.number("x", np.ma.array(3.0)) == 3.0


def test_a_netcdf_variable_does_not_give_its_fill_value(tmp_path):
    with netCDF4.Dataset(tmp_path / "k.nc", "w") as file:
        file.createDimension("cell", 2)
        variable = file.createVariable("k", "f8", ("cell",))
        variable.units = "m/s"
        variable[:] = HOLED
        with pytest.raises(sf.InputError, match="masked"):
            _checks.floats("k", variable)


def test_a_table_is_its_rows_whatever_its_columns_are_called():
    table = pd.DataFrame({"units": [1, 2], "unit": [3.0, 4.0]})
    assert _checks.floats("x", table).tolist() == [[1, 3], [2, 4]]
    assert _checks.floats("x", table.iloc[0]).tolist() == [1, 3]


def test_quantities_with_units_are_refused():
    metre = pint.UnitRegistry().metre
    for value in (2 * metre, np.ones(2) * metre, [2 * metre, 3 * metre]):
        with pytest.raises(sf.InputError, match="unit 'meter'"):
            _checks.floats("x", value)
    with pytest.raises(sf.InputError, match="unit 'meter'"):
        _checks.number("x", 2 * metre)


@pytest.mark.parametrize(
    "value",
    [
        np.timedelta64(3, "ns"),
        datetime.timedelta(days=1),
        pd.Timedelta(days=1),
        np.arange(2).astype("m8[D]"),
        pd.to_timedelta([1, 2], "D"),
        pd.date_range("2020-01-01", periods=2),
    ],
    ids=lambda value: type(value).__name__,
)
def test_times_are_refused(value):
    for check in (_checks.floats, _checks.number):
        with pytest.raises(sf.InputError, match="time deltas"):
            check("x", value)


@pytest.mark.parametrize(
    ("value", "count", "chosen"),
    [
        ([1, 0, 1, 1], 4, [0, 2, 3]),
        (np.array([1.0, 0.0, 0.0]), 3, [0]),
        (pd.Series([False, True, True]), 3, [1, 2]),
        ([1, 0], 4, [1, 0]),
        ([1, 0], 2, [1, 0]),
        ([1, 1], 2, [0, 1]),
        ([2, 0, 1], 3, [2, 0, 1]),
    ],
)
def test_zeros_and_ones_for_each_thing_are_a_mask(value, count, chosen):
    assert _arrays.selection("x", value, count).tolist() == chosen


@pytest.mark.parametrize(
    ("own", "wanted", "expected"),
    [
        ("abc", "cab", [3, 1, 2]),
        ("abc", "cca", [3, 3, 1]),
        (["3", "1", "2"], [1, 2, 3], [2, 3, 1]),
        ("abc", [0, 1, 2], [1, 2, 3]),
        ([0, 2, 5], [0, 1, 2], [1, 2, 3]),
    ],
)
def test_rows_follow_their_labels(own, wanted, expected):
    values = pd.Series([1, 2, 3], index=list(own))
    assert list(_arrays.aligned("values", values, pd.DataFrame({"x": 0.0}, index=list(wanted)))) == expected


@pytest.mark.parametrize(("own", "wanted"), [("abd", "abc"), ("aab", "abc"), ([0, 1, 2], [2, 0, 1])])
def test_labels_that_agree_in_part_or_only_count_rows_are_warned_of(own, wanted):
    values = pd.Series([1, 2, 3], index=list(own))
    sites = pd.DataFrame({"x": 0.0}, index=list(wanted))
    with pytest.warns(UserWarning, match="pair by position"):
        assert list(_arrays.aligned("values", values, sites)) == [1, 2, 3]
    assert list(_arrays.aligned("values", values.to_numpy(), sites)) == [1, 2, 3]
