import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stochfem as sf

FLAG = "192837465"
PLANE = f"6.0\n1.0\n3\n2\n1\n0.5\n2\n2\n0\n0.0 1.0 2.0\n{FLAG}\n1\n10.0 11.0 12.0\n{FLAG}\n"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("labtran") / "campo0.dat"


def indexed(mesh, spacing):
    """x index + 10 * y index + 100 * z index."""
    return np.floor(mesh.centroids / spacing) @ [1, 10, 100][: mesh.dim]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLANE, "ascii"),
        (PLANE.replace("\n", " "), "utf-8-sig"),
        (PLANE.replace(" ", "\n").replace("\n", "\r\n"), "utf-16"),
        (PLANE.replace(".0", ".0D+00").replace("\n", "\r"), "ascii"),
        (PLANE.replace(".", ",").replace("\n", " # posição\n"), "cp1252"),
    ],
)
def test_rows_run_from_the_bottom(text, encoding, path):
    path.write_bytes(text.encode(encoding))
    mesh, values, header = sf.read_labtran(path)
    assert (mesh.points.max(axis=0).tolist(), header) == ([6, 1], {"kind": 1, "parameter": 0.5})
    np.testing.assert_array_equal(values, indexed(mesh, [2, 0.5]))


@pytest.mark.parametrize("layers", [1, 2])
def test_layers_open_with_their_index(layers, path):
    body = "".join(f"{k} 0 {k}00 {k}01 {FLAG} 1 {k}10 {k}11 {FLAG} " for k in range(layers))
    path.write_text(f"2 2 {layers} 2 2 {layers} 2 0.5 2 2 {body}")
    mesh, values, _ = sf.read_labtran(path)
    assert (mesh.dim, len(values)) == (3, 4 * layers)
    np.testing.assert_array_equal(values, indexed(mesh, 1))


def test_cells_in_any_order_are_written_in_the_formats(path):
    box = sf.box_mesh((6, 1), (3, 2))
    mesh = sf.Mesh(box.points, box.cells[[4, 2, 0, 5, 1, 3]])
    sf.write_labtran(path, mesh, indexed(mesh, [2, 0.5]), kind="exponential", parameter=0.5)
    assert path.read_text() == PLANE


@given(cells=st.lists(st.integers(1, 3), min_size=2, max_size=3), kind=st.integers(1, 4), data=st.data())
def test_every_digit_reads_back(path, cells, kind, data):
    mesh, count = sf.box_mesh(0.1 + 0.2, cells), int(np.prod(cells))
    number = st.floats(allow_nan=False, allow_infinity=False) | st.just(float(FLAG))
    values = data.draw(st.lists(number, min_size=count, max_size=count))
    sf.write_labtran(path, mesh, values, kind=kind, parameter=1e-18)
    back, read, header = sf.read_labtran(path)
    assert (read.tolist(), header) == (values, {"kind": kind, "parameter": 1e-18})
    np.testing.assert_array_equal(back.points, mesh.points)


def test_a_cut_at_any_byte_is_refused(path):
    for length in range(len(PLANE) - 1):
        path.write_text(PLANE[:length])
        with pytest.raises(sf.InputError, match=r"campo0\.dat.*(line \d+|empty)"):
            sf.read_labtran(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            PLANE.replace(f"{FLAG}\n", "", 1),
            f"line 11 has 1 where the flag {FLAG} after the 3 values of row 0",
        ),
        (PLANE.replace("1.0 2.0", "1.0"), "line 12 has 1 where the flag"),
        (PLANE.replace("1\n10.0", "2\n10.0"), "line 12 has 2 where the index of row 1"),
        (PLANE.replace("11.0", "*****"), r"line 13 has '\*\*\*\*\*'"),
        (PLANE.replace("11.0", "NaN"), "line 13 has 'NaN'"),
        (PLANE.replace("3\n", "3.5\n", 1), "line 3 has 3.5 where a number of cells"),
        (PLANE.replace("3\n", "1000000000000\n", 1), "ends at line 14"),
        (PLANE.replace("3\n2\n", "3\n1000000000000\n", 1), "ends at line 14"),
        (PLANE + "2\n", "line 15 goes on after the 6 cells"),
    ],
)
def test_faults_are_reported_with_their_line(text, message, path):
    path.write_text(text)
    with pytest.raises(sf.InputError, match=message):
        sf.read_labtran(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mesh": sf.box_mesh(1, (1, 1), simplex=True)}, "uniform 2D or 3D grid"),
        ({"mesh": sf.box_mesh(1, 2)}, "uniform 2D or 3D grid"),
        ({"values": [[1, 2]]}, r"shape \(2,\)"),
        ({"values": [1, np.nan]}, "finite"),
        ({"kind": 5}, r"2 \(fractal\)"),
        ({"parameter": -1}, "positive"),
    ],
)
def test_a_refused_write_leaves_the_old_file(change, message, path):
    path.write_text(PLANE)
    arguments = {"mesh": sf.box_mesh(1, (2, 1)), "values": [1, 2], "kind": 1, "parameter": 1}
    with pytest.raises(sf.InputError, match=message):
        sf.write_labtran(path, **arguments | change)
    assert (path.read_text(), list(path.parent.iterdir())) == (PLANE, [path])


def test_the_origin_is_lost_with_a_warning(path):
    with pytest.warns(UserWarning, match=r"no origin.*\(5, 5\)"):
        sf.write_labtran(path, sf.box_mesh(1, (1, 1), origin=5), [0], kind=2, parameter=1)
