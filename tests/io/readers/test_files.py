"""What holds for every format: paths, encodings, limits, and properties of the parsers."""

import subprocess
import sys
import warnings

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stochfem as sf
from stochfem.io.readers.scanning import Cursor

WRITERS = {
    "a.msh": (meshio.gmsh, {"fmt_version": "2.2", "binary": False}),
    "b.msh": (meshio.gmsh, {"fmt_version": "4.1", "binary": False}),
    "c.vtk": (meshio.vtk, {"fmt_version": "4.2", "binary": False}),
    "d.vtu": (meshio.vtu, {"binary": False}),
    "e.xdmf": (meshio.xdmf, {"data_format": "XML"}),
    "f.inp": (meshio.abaqus, {}),
    "g.mesh": (meshio.medit, {}),
    "h.msh": (meshio.gmsh, {"fmt_version": "2.2", "binary": True}),
    "i.msh": (meshio.gmsh, {"fmt_version": "4.0", "binary": True}),
    "j.msh": (meshio.gmsh, {"fmt_version": "4.1", "binary": True}),
    "k.vtk": (meshio.vtk, {"fmt_version": "5.1", "binary": True}),
    "l.vtu": (meshio.vtu, {}),
    "m.meshb": (meshio.medit, {}),
}
TEXT = list(WRITERS)[:7]
BOX = sf.box_mesh((3.0, 2.0), (3, 2), simplex=True)


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")

    def written(name, mesh=BOX):
        module, options = WRITERS[name]
        points = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dim)))
        module.write(
            str(folder / name), meshio.Mesh(points, [(mesh.cell_type, mesh.cells.copy())]), **options
        )
        return folder / name

    return written


@given(
    name=st.sampled_from(list(WRITERS)),
    cells=st.lists(st.integers(1, 3), min_size=1, max_size=3),
    simplex=st.booleans(),
    scale=st.sampled_from([1e-9, 1.0, 7e6]),
    seed=st.integers(0, 99),
)
def test_any_mesh_reads_back_in_its_own_order(write, name, cells, simplex, scale, seed):
    box, rng = sf.box_mesh(1.0, cells, simplex=simplex), np.random.default_rng(seed)
    new = rng.permutation(len(box.points))
    points = scale * (box.points + rng.uniform(-0.02, 0.02, box.points.shape))[np.argsort(new)]
    source = sf.Mesh(points, new[rng.permutation(box.cells)])
    mesh = sf.read_mesh(write(name, source))
    np.testing.assert_allclose(mesh.points, source.points, rtol=1e-11)  # meshio prints 12 digits in VTU.
    np.testing.assert_array_equal(mesh.cells, source.cells)


@pytest.mark.parametrize("name", WRITERS)
@given(
    place=st.floats(0, 1), dropped=st.integers(0, 9), added=st.binary(max_size=4) | st.just(b"99999999999")
)
def test_damage_gives_a_mesh_or_an_input_error(write, name, place, dropped, added):
    path = write(name)
    whole, start = path.read_bytes(), int(place * path.stat().st_size)
    path.write_bytes(whole[:start] + added + whole[start + dropped :])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            assert sf.read_mesh(path).volumes.min() > 0
        except sf.InputError as error:
            assert name in str(error)


@given(
    st.lists(st.tuples(st.floats(allow_nan=False), st.text(" \t\r\n", min_size=1, max_size=70))), st.data()
)
def test_the_cursor_takes_exactly_the_numbers_asked_for(words, data):
    cursor = Cursor(("".join(f"{value!r}{gap}" for value, gap in words) + "1st").encode())
    count = data.draw(st.integers(0, len(words)))
    values = [*cursor.take(count, "f8"), *cursor.take(len(words) - count, "f8")]
    assert (values, cursor.line()) == ([value for value, _ in words], "1st")


@pytest.mark.parametrize("name", TEXT)
@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\n"), ("cp1252", "\r")]
)
def test_encodings_line_ends_and_odd_paths(write, name, encoding, end, tmp_path):
    path = tmp_path / f"Aquífero 水 {name.upper()}"
    path.write_bytes(write(name).read_text().replace("\n", f" {end}").encode(encoding))
    np.testing.assert_array_equal(sf.read_mesh(str(path)).points, BOX.points)


def test_names_in_a_windows_code_page(data, read_text):
    text = (data / "strip_41.msh").read_text(encoding="utf-8")
    assert "rio São" in read_text(".msh", text.encode("cp1252")).boundaries


def test_contents_count_for_more_than_the_suffix(data, read_text):
    assert "sand" in read_text(".vtk", (data / "strip_41.msh").read_bytes()).regions


def test_paths_that_are_no_mesh(data, read_text):
    with pytest.raises(sf.InputError, match=r"no such file. Did you mean 'strip_40.msh'"):
        sf.read_mesh(data / "strip_40.mesh")
    with pytest.raises(sf.InputError, match="it is a folder"):
        sf.read_mesh(data)
    with pytest.raises(sf.InputError, match="path must be a file name"):
        sf.read_mesh(3)
    with pytest.raises(sf.InputError, match=r"no mesh format.*as_mesh"):
        read_text(".dxf", "SECTION\n")
    with pytest.raises(sf.InputError, match="plane must be one of"):
        sf.read_mesh(data / "strip_41.msh", plane="z")


LIMITED = """
import resource, sys
import stochfem as sf
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
for path in sys.argv[1:]:
    try:
        sf.read_mesh(path)
    except sf.InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="The cap on memory works only on Linux.")
def test_huge_counts_are_refused_before_anything_is_allocated(write, tmp_path):
    huge = b"1000000000000"
    claims = [
        ("a.msh", b"$Nodes\n12", b"$Nodes\n" + huge),
        ("a.msh", b"$Elements\n12", b"$Elements\n" + huge),
        ("h.msh", b"$Nodes\n12", b"$Nodes\n" + huge),
        ("b.msh", b"$Nodes\n1 12", b"$Nodes\n" + huge + b" 12"),
        ("b.msh", b"$Nodes\n1 12", b"$Nodes\n1 " + huge),
        ("c.vtk", b"POINTS 12", b"POINTS " + huge),
        ("k.vtk", b"CELLS 13", b"CELLS " + huge),
        ("c.vtk", b"UNSTRUCTURED_GRID", b"STRUCTURED_POINTS DIMENSIONS " + huge + b" 1 1"),
        ("l.vtu", b'NumberOfCells="12', b'NumberOfCells="' + huge),
        ("e.xdmf", b'Dimensions="12', b'Dimensions="' + huge),
        ("g.mesh", b"Vertices\n12", b"Vertices\n" + huge),
    ]
    paths = [tmp_path / f"{i}{name}" for i, (name, _, _) in enumerate(claims)]
    for path, (name, old, new) in zip(paths, claims, strict=True):
        path.write_bytes(write(name).read_bytes().replace(old, new))
    run = subprocess.run([sys.executable, "-c", LIMITED, *paths], capture_output=True, text=True, timeout=60)
    refusals = run.stdout.splitlines()
    assert (len(refusals), run.stderr) == (len(paths), "")
    assert not [line for line in refusals if "does not fit in memory" in line]
