import pytest
from hypothesis import given
from hypothesis import strategies as st

import stochfem as sf
from stochfem.io.labtran import read_entra

LINES = [
    "3 9",
    "2.0 1.0",
    "8 4",
    "2",
    "0.5 1.5D-3",
    "12 -34 56",
    "saída/f_",
    "2",
    "0.3 0.6 1.0",
    "1.5 0.2 -0.5",
]
EXPECTED = [range(3, 10), [2, 1], [8, 4], 2, 0.5, 1.5e-3, [12, -34, 56], "saída/f_"]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("entra") / "entra.in"

    def read_text(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return read_entra(path)

    return read_text


def changed(line, text):
    return "\n".join([*LINES[: line - 1], text, *LINES[line:]])


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\t# dimensões, 2 = fractal\n\n", " ! x\n# 1 2\n"]),
    notation=st.sampled_from([(" ", "."), ("\t", ","), (",", "."), (", ", ".")]),
)
def test_the_same_request_however_written(read, encoding, end, notation):
    blank, mark = notation
    request = read(end.join(line.replace(".", mark).replace(" ", blank) for line in LINES), encoding)
    assert list(request[:-2]) == EXPECTED
    assert (request.points.tolist(), request.values.tolist()) == ([[0.3, 0.6], [1.5, 0.2]], [1, -0.5])


@pytest.mark.parametrize(("line", "text"), [(6, "12\n-34 56"), (7, "'saída\\f_'"), (9, "0.3 0.6 0.0 1.0")])
def test_other_spellings(line, text, read):
    request = read(changed(line, text))
    assert (list(request[:-2]), request.values.tolist()) == (EXPECTED, [1, -0.5])


@pytest.mark.parametrize(
    ("line", "text"),
    [
        (1, "9 3"),
        (1, "-1 3"),
        (2, "2.0 0"),
        (3, "8 4 2"),
        (3, "8.5 4"),
        (4, "7"),
        (5, "0.5"),
        (6, "1.5 2"),
        (9, "0.3 0.6 <0.01"),
        (9, "0.3 0.6 2.0 1.0"),
    ],
)
def test_faults_are_reported_with_their_line(line, text, read):
    with pytest.raises(sf.InputError, match=f"entra.in.*line {line} must give"):
        read(changed(line, text))


def test_missing_lines_are_refused_and_spare_ones_reported(read):
    for count in range(1, len(LINES)):
        with pytest.raises(sf.InputError, match=f"ends at line {count}, and lacks"):
            read("\n".join(LINES[:count]))
    with pytest.raises(sf.InputError, match="lacks datum 3 of 1000000000000"):
        read(changed(8, "1000000000000"))
    with pytest.warns(UserWarning, match="from line 9 is ignored"):
        assert read(changed(8, "0")).points.shape == (0, 2)
