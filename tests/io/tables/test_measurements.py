import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stochfem as sf

POINTS, VALUES = [[0.5, 2.25], [1.5, -3], [40, 0.125]], [1e-4, 2.5, 7]
ROWS = ["0.5,2.25,1e-4", "1.5,-3,2.5", "40,0.125,7"]
PLAIN = "\n".join(ROWS) + "\n"


def framed(header, pattern="{row}"):
    return header + "".join("\n" + pattern.format(i=i, row=row) for i, row in enumerate(ROWS, 1)) + "\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "poços.csv"

    def read_table(text, encoding="utf-8", **options):
        path.write_bytes(text.encode(encoding))
        points, values = sf.read_measurements(path, **options)
        return points.tolist(), values.tolist()

    return read_table


SAME = {
    "no header": PLAIN,
    "no last line end": PLAIN.strip(),
    "case and spacing": framed(" X , Y , Value "),
    "units": framed("East UTM km,North UTM km,T m2/d"),
    "row of units": framed("x,y,K\nm,m,m/s"),
    "log K is called Y": framed("x,y,Y"),
    "unknown names": framed("a,b,c"),
    "row of totals": framed("well,x,y,K", "W{i},{row}") + "Total,42,-0.625,9.5\n",
    "title": framed("Pumping tests of 1998\n\nx,y,K"),
    "padded title": framed("Site 3,,\nYear,1998,\n,,\nx,y,K"),
    "title without header": "Survey 12\n" + PLAIN,
    "title with blanks": "Wells of 1998\n" + PLAIN.replace(",", " "),
    "comments": "# first\n% second\n" + PLAIN.replace("2.5\n", "2.5 # dry, in 2001\n\n#9,9,9\n,,\n"),
    "header in a comment": framed("# id x y K", "{i},{row}").replace(",", " "),
    "closing note": framed("x,y,K") + "Source: field book,,\n",
    "repeated header": framed("x,y,K").replace("\n40", "\nx,y,K\n40"),
    "id": framed("well no,x,y,T", "{i}7,{row}"),
    "id with a hash": framed("Well #,x,y,T", "MW #{i},{row}"),
    "index without a name": framed(",x,y,yield", "{i},{row}"),
    "row names of R": framed('"x" "y" "yield"', '"{i}",{row}').replace(",", " "),
    "row numbers and no header": framed("", "{i},{row}"),
    "text ids and no header": framed("", "W{i},{row}"),
    "extra columns": framed("x,y,K_x,depth,date,remark", '{row},3{i},2020-01-0{i},"dry, ""old""\nwell"'),
    "trailing separator": framed("x,y,K,", "{row},"),
    "columns in another order": "K,Northing,Easting\n1e-4,2.25,0.5\n2.5,-3,1.5\n7,0.125,40\n",
    "names with blanks": framed("x [m] y [m] K [m/s]").replace(",", " "),
    "aligned names": framed("well name  x local  y local  K", "W{i},{row}").replace(",", "  "),
    "aligning tabs": "x\t\ty\tK\n0.5\t2.25\t1e-4\n1.5\t-3\t\t2.5\n40\t\t0.125\t7\n",
    "comma and tab": PLAIN.replace(",", ",\t"),
    "quoted decimal commas": '"0,5","2,25","1e-4"\n"1,5",-3,"2,5"\n40,"0,125",7\n',
    "separator line": "sep=;\n" + framed("x,y,K").replace(",", ";"),
    "Fortran": " 0.5D+00 0.225d1 0.1-003\n +1.5 \u22123. 25.E-1\n 4.E1 .125 7\n\x1a",
    "counted": "3\n" + PLAIN.replace(",", "   "),
    "padded with z = 0": "0.5 2.25 0.0 1e-4\n1.5 -3 0.0 2.5\n40 0.125 0.0 7\n",
    "GSLIB": "Wells\n4\nid\nX\nY\nperm\n" + framed("", "{i}0,{row}").replace(",", " "),
}


@pytest.mark.parametrize("name", SAME)
def test_the_same_numbers_however_written(name, read):
    assert read(SAME[name]) == (POINTS, VALUES)


@given(
    table=st.integers(2, 4).flatmap(
        lambda width: st.lists(
            st.lists(
                st.floats(-1e7, 1e7).filter(lambda x: abs(x) > 1e-30 and not -1e5 < x <= -999),
                min_size=width,
                max_size=width,
            ),
            min_size=1,
            max_size=5,
        )
    ),
    notation=st.sampled_from(
        [(",", "."), (", ", "."), *((s, m) for s in (";", "\t", " ", "   ") for m in ".,")]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252", "cp850"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], ["Poços de observação"], ["# 3 sites; see map, 1:5000"]]),
    header=st.booleans(),
    exponent=st.sampled_from("eED"),
)
def test_any_table_reads_back(read, table, notation, encoding, end, title, header, exponent):
    (separator, mark), names = notation, [*"xyz"[: len(table[0]) - 1], "permeabilité"]
    rows = [[f"{x:.16e}".replace(".", mark).replace("e", exponent) for x in row] for row in table]
    text = end.join(title + [separator.join(row) for row in [names] * header + rows])
    assert read(text, encoding) == ([row[:-1] for row in table], [row[-1] for row in table])


@given(st.text('019.,;-e \t\n"#<xyK', max_size=50))
def test_any_text_gives_numbers_or_an_input_error(read, text):
    try:
        points, values = read(text)
    except sf.InputError as error:
        assert "poços.csv" in str(error)
    else:
        assert len(points) == len(values) > 0 and np.isfinite(points).all()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x;K\n1,250;2,500\n", [1.25, 2.5]),
        ("x;K\n1.250;2.500\n", [1.25, 2.5]),
        ("x\tK\n1,250\t0,5\n", [1.25, 0.5]),
        ("x;K\n603.040,5;2.500\n", [603040.5, 2500]),
        ("x;K\n603\u00a0040,5;2,500\n", [603040.5, 2.5]),
        ('x,K\n0.5,"2,500"\n', [0.5, 2500]),
    ],
)
def test_marks_are_read_by_the_evidence_of_the_table(text, expected, read):
    assert read(text) == ([expected[:1]], expected[1:])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (framed("x,y,K").replace(",2.5", ","), r"line 3 \(data row 2\), column 'K', is empty"),
        (framed("x,y,K").replace(",2.5", ""), "line 3.*is empty"),
        (framed("x,y,K").replace("2.5", "<0.01"), "line 3.*censored value '<0.01'"),
        (framed("x y K").replace(",", " ").replace("2.5", "< 0.01"), "line 3.*censored value '< 0.01'"),
        (framed("x y K").replace(",2.5", "").replace(",", " "), "line 3 has 2 of 3 columns"),
        (framed("x\ty\tK").replace(",-3", ",").replace(",", "\t"), "line 3.*column 'y', is empty"),
        (PLAIN.replace("1e-4", "<0.01"), "line 1.*censored"),
        (PLAIN.replace("1e-4", ""), "line 1.*is empty"),
        (PLAIN.replace("1e-4", "dry"), "line 1.*'dry'"),
        (PLAIN.replace("0.5,", "#N/A,"), "line 1.*'#N/A'"),
        (PLAIN.replace(",7", ",NaN"), "line 3.*'NaN'"),
        (PLAIN.replace(",7", ",1e999"), "line 3.*'1e999'"),
        ("0.5,1,\n1.5,2,\n2.5,3,9\n", "line 1.*is empty.*Also check line 2"),
        ("x,y,K\n0.5,1,\n1.5,2,\n", "line 2.*is empty"),
        (framed("id,x,y,K", "W{i},{row}") + "W4,,,\n", "line 5.*is empty"),
        (framed("x,y,K").replace("2.5", "2,5"), "line 3 has 4 columns, not 3.*decimal commas"),
        ("x,y,K\n1,5,2,5,3,5\n", "line 2 has 6 columns, not 3"),
        (framed("x,y,K,remark", '{row},"'), "line 2 opens a quote"),
        ("4\n" + PLAIN.replace(",", " "), "line 1 announces 4 rows, but 3 follow"),
        ("x\tK\n1,250\t2,500\n", "'1,250', which can be read in two ways"),
        ("x;K\n0,5;2.500\n", "'2.500', which can be read in two ways"),
        ("10 200\t3\n", "'10 200', which can be read in two ways"),
        ("1,2,ND\n2,3,ND\n", "line 1.*'ND'"),
        ("x,y,K\n1,2,3,5\n", "line 2 has 4 columns, not 3"),
        ("x,y,K\n", "no line has both"),
        ("PK\3\4", "spreadsheet"),
    ],
)
def test_faults_are_reported_with_their_line(text, message, read):
    with pytest.raises(sf.InputError, match=f"poços.csv.*{message}"):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "x,y,K,T\n1,2,3,4\n",
        "x,y,t,c\n1,2,3,4\n",
        "x,y,a,b\n1,2,3,4\n",
        "x,y,depth,K\n1,2,3,4\n",
        "x,depth,K\n1,2,3\n",
        "x,y,lon,lat,K\n1,2,3,4,5\n",
        "x,y,z\n1,2,3\n",
        "Wells at Borden\n7 2 3\n",
        "a,b,c,d\n1,2,3,4\n",
        "x y K aquifer thickness\n1.5 2 3 4\n",
        "1.5,2,3,4,5\n",
        "0 0.5 0.5 1\n1 0.7 0.2 2\n",
        "17,0.5,2.5,3\n21,1.5,3.5,4\n",
    ],
)
def test_ambiguous_columns_are_listed(text, read):
    with pytest.raises(sf.InputError, match=r"They are: 0 .*, 1 .*coordinates=.*value="):
        read(text)


def test_columns_by_name_or_number(read):
    text = "id,X (m),Y (m),z,K,T m2/d\n1,2,3,4,5,6\n"
    assert read(text, value="t  M2/D") == ([[2, 3, 4]], [6])
    assert read(text, coordinates=("y", "x"), value=-2) == ([[3, 2]], [5])
    assert read(text, coordinates="z", value=np.int64(0)) == ([[4]], [1])
    assert read("0.5 1 0 9\n", coordinates=range(3)) == ([[0.5, 1, 0]], [9])
    assert (
        read("x,y,z\n1,2,3\n", value="z") == read("x,y,z\n1,2,3\n", coordinates=["x", "y"]) == ([[1, 2]], [3])
    )
    for options, message in [
        ({"value": "KK"}, "Did you mean 'K'"),
        ({"value": 6}, "names the column 6"),
        ({"coordinates": [1, 2], "value": 2}, "different columns"),
        ({"coordinates": []}, "one to three"),
    ]:
        with pytest.raises(sf.InputError, match=message):
            read(text, **options)


def test_a_code_for_no_data_is_pointed_out(read):
    with pytest.warns(UserWarning, match="line 3 has the value -9999"):
        read(PLAIN.replace(",7", ",-9999"))


@pytest.mark.parametrize("gap", ["9,9,", "9,9,NA", ",9,9", "9,#N/A,9", "9,9,-", "9,9,nan"])
@pytest.mark.parametrize("header", ["", "x,y,K\n"])
@pytest.mark.parametrize("place", [0, 1, 3])
def test_rows_with_gaps_are_skipped_only_on_request(gap, header, place, read):
    text = header + "\n".join([*ROWS[:place], gap, *ROWS[place:]])
    assert read(text, missing="skip") == (POINTS, VALUES)
    with pytest.raises(sf.InputError, match="missing='skip'"):
        read(text)


def test_what_skipping_does_not_cover(read):
    assert read("x y K\n9 9\n" + PLAIN.replace(",", " "), missing="skip") == (POINTS, VALUES)
    for entry in ("<0.01", "BDL", "high"):
        with pytest.raises(sf.InputError, match=entry):
            read(f"{PLAIN}9,9,{entry}\n", missing="skip")
    with pytest.raises(sf.InputError, match="none is left"):
        read("x,y,K\n1,2,\n3,4,\n", missing="skip")
    with pytest.raises(sf.InputError, match="missing must be one of"):
        read(PLAIN, missing="drop")


@pytest.mark.parametrize("row", ["9,9,1E31", "9,9,-1e21", "9,9,1.70141e38", "9,9,-9999", "1e31,9,9"])
def test_codes_for_no_data(row, read):
    with pytest.warns(UserWarning, match="line 4 .*no data.*read as a number"):
        assert len(read(PLAIN + row)[1]) == 4
    with pytest.warns(UserWarning, match="skipped: 1 of them"):
        assert read(PLAIN + row, missing="skip") == (POINTS, VALUES)


@pytest.mark.parametrize("empty", ["", "NA"])
@pytest.mark.parametrize("header", ["x,y,z,K\n", "x,y,Kv,Kh\n", "x,y,depth,K\n", ""])
def test_a_wholly_empty_column_is_ignored(header, empty, read):
    rows = [f",{empty},".join(row.rsplit(",", 1)) for row in ROWS]
    assert read(header + "\n".join(rows)) == (POINTS, VALUES)


def test_no_other_column_stands_in_for_an_empty_conductivity(read):
    with pytest.raises(sf.InputError, match="'K', is empty"):
        read(framed("x,y,screen,K", "{row},"))


def test_the_zone_of_a_pilot_point_is_no_coordinate(read):
    def table(label, zones):
        rows = zip(POINTS, zones, VALUES, strict=True)
        return "".join(f"{label}{i} {x} {y} {zone} {k}\n" for i, ((x, y), zone, k) in enumerate(rows))

    assert read(table("pp_", [1, 1, 2])) == (POINTS, VALUES)
    assert read(table("hk", [1, 1, 2]), coordinates=[1, 2]) == (POINTS, VALUES)
    assert read("name x y zone parval1\n" + table("hk", [1, 1, 2])) == (POINTS, VALUES)
    with pytest.raises(sf.InputError, match=r"coordinates=\[1, 2\] for pilot points"):
        read(table("hk", [1, 1, 2]))
    with pytest.warns(UserWarning, match="read as 3D"):
        assert read(table("W", [10, 20, 30]))[0][0] == [0.5, 2.25, 10]
    assert read(table("W", [1, 1, 2]), coordinates=[1, 2, 3])[0][0] == [0.5, 2.25, 1]
    assert read(table("W", [1.5, 1, 2]))[0][0] == [0.5, 2.25, 1.5]


BROKEN_CELLS = {
    "name": framed("well,x,y,K", '"North\nfield {i}",{row}'),
    "header": framed('"Easting\n(m)","Northing\n(m)","K\n(m/s)"'),
    "remark with numbers": framed("x,y,K,remark", '{row},"sampled at\n10, 20 m\n1,2,3"'),
    "blank line and comment marks": framed("x,y,K,remark", '{row},"dry\n\n# 2 ! said ""no""\n% 5"'),
    "two cells": framed("well,x,y,K,remark", '"W\n{i}",{row},"a\nb"'),
    "break at the end": framed("well,x,y,K", '"W{i}\n",{row}'),
    "after a comment with a quote": '# the "old survey\n' + framed("well,x,y,K", '"A\nB",{row}'),
}


@pytest.mark.parametrize("name", BROKEN_CELLS)
def test_a_quoted_cell_may_hold_line_breaks(read, name):
    for separator in ",;\t ":
        for end in ("\n", "\r\n"):
            text = BROKEN_CELLS[name].replace(",", separator).replace("\n", end)
            assert read(text) == (POINTS, VALUES), text


def test_lines_are_counted_and_names_found_across_line_breaks(read):
    text = 'well,x,y,"K\n(m/s)",n2\n"A\nB",1,2,3,4\nC,5,6,7,8\n'
    assert read(text, value="K (m/s)")[1] == [3, 7]
    with pytest.raises(sf.InputError, match=r"line 5 .* is empty"):
        read(text.replace("7", ""), value="K")
    with pytest.raises(sf.InputError, match=r"line 5 .*120  135"):
        read(text.replace("7", '"120\n135"'), value="K")


@pytest.mark.parametrize(
    "text",
    [
        'x,y,K,remark\n1,2,3,"about\n4,5,6\n7,8,9,pipe of 6"\n',
        'well,x,y,K\n"A,1,2,3\nB,4,5,6"\nC,7,8,9\n',
        'a,b,c,d,e,x,y,K,f\nq,q,q,q,q,1,2,3,"\nq,q,q,q,q,4,5,6,"\nq,q,q,q,q,7,8,9,q\n',
    ],
)
def test_stray_quotes_swallow_no_row(read, text):
    with pytest.raises(sf.InputError, match=r"line 2 opens a quote.*Remove the quote"):
        read(text)
    assert read(text.replace('"', ""))[1] == [3, 6, 9]
