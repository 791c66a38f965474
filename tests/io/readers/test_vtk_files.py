import meshio
import numpy as np
import pytest
import pyvista as pv
from vtkmodules import vtkIOXML

import stochfem as sf
from stochfem.mesh import frame_of, pyvista_grid

ENCODINGS = [
    ("Ascii", "None", False),
    ("Binary", "None", False),
    ("Binary", "ZLib", False),
    ("Appended", "None", False),
    ("Appended", "None", True),
    ("Appended", "ZLib", False),
    ("Appended", "ZLib", True),
    ("Appended", "LZMA", True),
    ("Appended", "LZ4", False),
]


def with_materials(grid):
    grid.cell_data["MaterialIDs"] = np.arange(grid.n_cells, dtype=np.int32) % 2 * 7
    grid.cell_data["K é 'x'/y"] = np.linspace(1, 2, 3 * grid.n_cells).reshape(-1, 3) * 1e-18
    grid.point_data["head"] = np.arange(grid.n_points, dtype=float)
    grid.field_data["remark"] = ["made by hand", ""]
    return grid


def check_against_vtk(mesh, grid):
    np.testing.assert_allclose(frame_of(mesh).place(mesh.centroids), grid.cell_centers().points, atol=1e-6)
    sizes = grid.compute_cell_sizes()[("Length", "Area", "Volume")[mesh.dim - 1]]
    np.testing.assert_allclose(mesh.volumes, np.abs(sizes), rtol=1e-6)
    np.testing.assert_allclose(mesh.cell_data["K é 'x'/y"], grid["K é 'x'/y"], rtol=1e-9)
    assert mesh.regions["7"].tolist() == list(range(1, grid.n_cells, 2))
    assert mesh.regions["0"].tolist() == list(range(0, grid.n_cells, 2))


def write_xml(path, grid, mode, compressor, base64, wide=False):
    writer = vtkIOXML.vtkXMLUnstructuredGridWriter()
    getattr(writer, f"SetDataModeTo{mode}")()
    getattr(writer, f"SetCompressorTypeTo{compressor}")()
    writer.SetEncodeAppendedData(base64)
    writer.SetBlockSize(128)
    if wide:
        writer.SetHeaderTypeToUInt64()
        writer.SetByteOrderToBigEndian()
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    writer.Write()
    return path


def voxels():
    return with_materials(pv.ImageData(dimensions=(3, 3, 2), spacing=(1, 2, 3)).cast_to_unstructured_grid())


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("encoding", ENCODINGS, ids=str)
def test_every_xml_encoding(encoding, wide, tmp_path):
    check_against_vtk(sf.read_mesh(write_xml(tmp_path / "a.vtu", voxels(), *encoding, wide)), voxels())


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("encoding", ENCODINGS, ids=str)
def test_arrays_of_a_few_bytes(encoding, wide, tmp_path):
    for count in (1, 2):
        grid = pv.ImageData(dimensions=(count + 1, 2, 1)).cast_to_unstructured_grid()
        grid.cell_data["flag"] = np.full(count, 3, np.uint8)
        mesh = sf.read_mesh(write_xml(tmp_path / "a.vtu", grid, *encoding, wide))
        assert mesh.volumes.tolist() == [1] * count
        assert mesh.cell_data["flag"].tolist() == [3] * count


def sheared():
    x, y, z = np.meshgrid([0.0, 1, 3], [0.0, 2, 3, 7], [0.0, -1], indexing="ij")
    return pv.StructuredGrid(x + y / 2, y, z)


DATASETS = {
    "image": (".vti", lambda: pv.ImageData(dimensions=(4, 3, 2), spacing=(1, 2, 0.5), origin=(5, 6, 7))),
    "section": (".vti", lambda: pv.ImageData(dimensions=(1, 3, 4), spacing=(1, 2, 3), origin=(5, 6, 7))),
    "column": (".vti", lambda: pv.ImageData(dimensions=(1, 1, 5))),
    "rectilinear": (".vtr", lambda: pv.RectilinearGrid([0.0, 1, 4], [2.0, 3, 5, 6], [9.0])),
    "curvilinear": (".vts", sheared),
    "polygons": (".vtp", lambda: pv.Plane(direction=(1, 2, 3), i_resolution=3, j_resolution=2)),
    "voxels": (".vtu", voxels),
}


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("legacy", [False, True])
@pytest.mark.parametrize("name", DATASETS)
def test_every_kind_of_dataset(name, legacy, binary, tmp_path):
    suffix, make = DATASETS[name]
    grid, path = with_materials(make()), tmp_path / f"grid{'.vtk' if legacy else suffix}"
    grid.save(path, binary=binary)
    mesh = sf.read_mesh(path)
    if legacy and not binary and name == "polygons":  # VTK prints single precision with six digits.
        grid.points = pv.read(path).points
        assert mesh.volumes.sum() == pytest.approx(1, rel=1e-5)
    else:
        check_against_vtk(mesh, grid)


@pytest.mark.parametrize("name", DATASETS)
def test_as_mesh_takes_every_kind_of_dataset(name):
    grid = with_materials(DATASETS[name][1]())
    check_against_vtk(sf.as_mesh(grid), grid)


def test_turned_image_with_an_offset(tmp_path):
    grid = pv.ImageData(dimensions=(3, 2, 3), spacing=(1, 2, 3), origin=(1, 1, 1))
    grid.SetExtent(2, 4, -1, 0, 0, 2)
    grid.SetDirectionMatrix(0.6, -0.8, 0, 0.8, 0.6, 0, 0, 0, 1)
    with_materials(grid).save(tmp_path / "a.vti")
    expected = [grid.GetPoint(i) for i in range(grid.n_points)]
    np.testing.assert_allclose(sf.read_mesh(tmp_path / "a.vti").points, expected, atol=1e-12)


def test_hidden_cells_are_left_out(tmp_path):
    grid = with_materials(sheared())
    grid.hide_cells([0, 5], inplace=True)
    grid.save(tmp_path / "a.vts")
    for mesh in (sf.read_mesh(tmp_path / "a.vts"), sf.as_mesh(grid)):
        assert mesh.cell_data["MaterialIDs"].tolist() == [7, 0, 7, 0]


@pytest.mark.parametrize("binary", [False, True])
def test_legacy_version_4_with_mixed_cells(binary, tmp_path):
    points = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0]]
    cells = [("triangle", [[1, 4, 2]]), ("line", [[0, 3]]), ("quad", [[0, 1, 2, 3]])]
    source = meshio.Mesh(np.array(points, float), cells, cell_data={"mat_id": [[3], [3], [5]]})
    meshio.vtk.write(tmp_path / "a.vtk", source, fmt_version="4.2", binary=binary)
    mesh = sf.read_mesh(tmp_path / "a.vtk")
    assert {name: cells.tolist() for name, cells in mesh.regions.items()} == {"3": [0], "5": [1, 2]}
    assert mesh.facets[mesh.boundaries["3"]].tolist() == [[0, 3]]


LEGACY = """# vtk DataFile Version 2.0

ascii
DATASET POLYDATA
POINTS 5 float
500000.01 7000000.01 0  500001.01 7000000.01 0  500000.01 7000001.01 0
500001.01 7000001.01 0  500000.01 7000002.01 0
TRIANGLE_STRIPS 1 6
5 0 1 2 3 4
CELL_DATA 1
SCALARS soil%20type int
LOOKUP_TABLE default
12
"""


def test_text_keeps_its_digits_and_strips_are_cut(read_text):
    mesh = read_text(".vtk", LEGACY)
    assert mesh.points[0].tolist() == [500000.01, 7000000.01]
    np.testing.assert_allclose(mesh.volumes, [0.5] * 3)
    assert mesh.cell_data["soil type"].tolist() == [12] * 3


def piece(x):
    return f"""<Piece NumberOfPoints="4" NumberOfCells="1"><Points>
    <DataArray type="Float64" NumberOfComponents="3">
    {x} 0 0 {x + 1} 0 0 {x + 1} 1 0 {x} 1 0</DataArray></Points>
    <Cells><DataArray type="Int32" Name="connectivity">0 1 2 3</DataArray>
    <DataArray type="Int32" Name="offsets">4</DataArray>
    <DataArray type="UInt8" Name="types">9</DataArray></Cells>
    <CellData><DataArray type="Int32" Name="MaterialIDs">{x}</DataArray></CellData></Piece>"""


def vtu(pieces, kind="UnstructuredGrid"):
    return f'<VTKFile type="{kind}"><{kind}>{pieces}</{kind}></VTKFile>'


def test_pieces_are_joined_at_their_seams(read_text, tmp_path):
    for x in (0, 1):
        (tmp_path / f"part{x}.vtu").write_text(vtu(piece(x)))
    listing = vtu('<Piece Source="part0.vtu"/><Piece Source="part1.vtu"/>', "PUnstructuredGrid")
    for mesh in (read_text(".vtu", vtu(piece(0) + piece(1))), read_text(".pvtu", listing)):
        assert (len(mesh.points), mesh.centroids.tolist()) == (6, [[0.5, 0.5], [1.5, 0.5]])
        assert mesh.regions["1"].tolist() == [1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (">9<", ">42<", "polyhedra"),
        (">9<", ">99<", "VTK type 99"),
        (">9<", ">5<", "triangle with 4 nodes"),
        ("0 1 2 3", "0 1 2 4", "node 4"),
        ("0 1 2 3", "0 1 2 -1", "node -1"),
        ("0 1 2 3", "0 1 2", "array is not long enough"),
        ('NumberOfCells="1"', 'NumberOfCells="-1"', "announces -1 cells"),
        ("UnstructuredGrid", "Collection", "Collection, not one mesh"),
    ],
)
def test_refusals(old, new, message, read_text):
    with pytest.raises(sf.InputError, match=message):
        read_text(".vtu", vtu(piece(0)).replace(old, new))


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".vtkhdf"])
@pytest.mark.parametrize("cells", [(3,), (3, 2), (3, 2, 2)])
@pytest.mark.parametrize("simplex", [False, True])
def test_our_own_files_read_back(suffix, cells, simplex, tmp_path, assert_same):
    names = {"a<b> & \"c\"/'é'": lambda p: p[:, 0] < 7e6 + 1, "all of it": lambda p: p[:, 0] > 0}
    mesh = sf.box_mesh(3.0, cells, origin=7e6, simplex=simplex).with_regions(**names)
    sf.write_vtk(tmp_path / f"a{suffix}", mesh)
    assert_same(sf.read_mesh(tmp_path / f"a{suffix}"), mesh)


@pytest.mark.parametrize("encoding", [ENCODINGS[0], ENCODINGS[5]], ids=str)
def test_a_cut_xml_file_is_refused(encoding, tmp_path, surviving_cuts):
    path = write_xml(tmp_path / "a.vtu", voxels(), *encoding)
    assert list(surviving_cuts(path)) == [path.stat().st_size - 1]


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", ["4.2", "5.1"])
def test_a_cut_legacy_file_is_refused_unless_a_section_ends_there(version, binary, tmp_path, surviving_cuts):
    box, path = sf.box_mesh(1.0, (2, 1, 1)), tmp_path / "a.vtk"
    source = meshio.Mesh(box.points, [("hexahedron", box.cells)], cell_data={"mat_id": [[15, 15]]})
    meshio.vtk.write(path, source, fmt_version=version, binary=binary)
    ends = (path.read_bytes().index(b"CELL_DATA"), path.stat().st_size)
    for length, (mesh, _) in surviving_cuts(path, start=ends[0] - 12).items():
        assert any(0 <= end - length <= 2 for end in ends)
        assert len(mesh.cells) == 2 and list(mesh.regions) == (["15"] if length > ends[0] else [])


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".vtkhdf", None])
@pytest.mark.parametrize(
    ("name", "flags", "kept"),
    [
        ("vtkGhostType", [32, 0, 8, 1], [1, 3]),
        ("ACTNUM", [1, 0, 1, 1], [0, 2, 3]),
        ("ibound", [-1, 0, 0, 1], [0, 3]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*inactive by")
def test_hidden_and_inactive_cells_of_any_grid_are_left_out(name, flags, kept, suffix, tmp_path):
    box = sf.box_mesh((4, 1), (4, 1))
    arrays = {name: np.array(flags, np.uint8 if name == "vtkGhostType" else int)}
    if suffix:
        sf.write_vtk(tmp_path / f"a{suffix}", box, cell_data=arrays)
    mesh = (
        sf.read_mesh(tmp_path / f"a{suffix}") if suffix else sf.as_mesh(pyvista_grid(box, cell_data=arrays))
    )
    np.testing.assert_allclose(mesh.centroids, box.centroids[kept])
    assert mesh.cell_data["original_cell"].tolist() == kept


@pytest.mark.parametrize("suffix", [".vts", ".vtk"])
def test_a_hidden_point_hides_its_cells(suffix, tmp_path):
    grid = sheared()
    grid.hide_points([1])
    grid.save(tmp_path / f"a{suffix}")
    for mesh in (sf.read_mesh(tmp_path / f"a{suffix}"), sf.as_mesh(grid)):
        assert mesh.cell_data["original_cell"].tolist() == [2, 3, 4, 5]


@pytest.mark.parametrize("encoding", [ENCODINGS[i] for i in (0, 1, 2, 3, 6)], ids=str)
@pytest.mark.parametrize("rows", [3, 5])
def test_an_odd_xml_array_is_left_out(rows, encoding, tmp_path):
    grid = voxels()
    grid.cell_data["odd"] = np.ones((4, rows))
    path = write_xml(tmp_path / "a.vtu", grid, *encoding)
    path.write_bytes(
        path.read_bytes()
        .replace(b'NumberOfComponents="%d" format' % rows, b'NumberOfComponents="4" format', 9)
        .replace(b'Name="Points" NumberOfComponents="4"', b'Name="Points" NumberOfComponents="3"')
    )
    with pytest.warns(UserWarning, match="rows for 4 cells, and is left out"):
        mesh = sf.read_mesh(path)
    assert "odd" not in mesh.cell_data and list(mesh.regions) == ["0", "7"]


@pytest.mark.parametrize(
    "odd",
    [
        "CELL_DATA 1\nSCALARS odd int\nLOOKUP_TABLE default\n1 2\n",
        "CELL_DATA 1\nVECTORS odd float\n1 2\n",
        "CELL_DATA 1\nSCALARS odd float\nLOOKUP_TABLE default\n****\n",
        "CELL_DATA 1\nFIELD f 1\nodd 1 2 int\n1 2\n",
        "POINT_DATA 2\nSCALARS odd int\nLOOKUP_TABLE default\n1 2\nCELL_DATA 1\n",
    ],
)
def test_an_odd_legacy_array_is_left_out(odd, read_text):
    with pytest.warns(UserWarning, match="'odd'.*left out"):
        mesh = read_text(".vtk", LEGACY.replace("CELL_DATA 1\n", odd))
    assert mesh.cell_data["soil type"].tolist() == [12] * 3 and "odd" not in mesh.cell_data


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("\n\nascii", "\nascii"),
        ("LOOKUP_TABLE default\n", ""),
        ("500000.01 ", "5.0000001D+05 "),
        ("# vtk Data", "\n# VTK data"),
        ("2.0", "5.1"),
    ],
)
def test_liberties_that_legacy_writers_take(old, new, read_text):
    mesh = read_text(".vtk", LEGACY.replace(old, new))
    assert (mesh.points[0].tolist(), mesh.cell_data["soil type"][0]) == ([500000.01, 7000000.01], 12)


@pytest.mark.parametrize("suffix", [".pvd", ".vtkhdf"])
def test_the_first_step_of_a_series_is_read(suffix, tmp_path):
    sf.write_series(tmp_path / f"a{suffix}", sf.box_mesh(2, 2), cell_data={"K m/s": [[1.0, 2], [3, 4]]})
    assert sf.read_mesh(tmp_path / f"a{suffix}").cell_data["K m/s"].tolist() == [1, 2]


def test_hidden_cells_of_a_surface_and_of_a_corner_point_grid():
    surface = pv.Plane(i_resolution=2, j_resolution=2)
    surface.cell_data["vtkGhostType"] = np.array([32, 0, 0, 0], np.uint8)
    assert sf.as_mesh(surface).volumes.sum() == pytest.approx(0.75)
    grid = sheared().cast_to_explicit_structured_grid().hide_cells([0, 1])
    assert sf.as_mesh(grid).cell_data["BLOCK_J"].tolist() == [1, 1, 2, 2]


def test_mending_the_numbers_of_a_legacy_file_leaves_its_names(read_text):
    for name in ("k2D1", "as_float"):
        assert name in read_text(".vtk", LEGACY.replace("soil%20type", name)).cell_data
