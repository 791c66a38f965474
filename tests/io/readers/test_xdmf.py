import h5py
import meshio
import numpy as np
import pytest

import stochfem as sf

POINTS = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1], [2, 0]])
TRIANGLES = np.array([[0, 1, 2], [0, 2, 3], [1, 4, 2]])
GEOMETRY = '<Geometry GeometryType="XY"><DataItem Dimensions="5 2">0 0 1 0 1 1 0 1 2 0</DataItem></Geometry>'


def item(values):
    values = np.asarray(values)
    shape, text = " ".join(map(str, values.shape)), " ".join(map(str, values.ravel()))
    return f'<DataItem Dimensions="{shape}" NumberType="Int">{text}</DataItem>'


def topology(kind, cells):
    return f'<Topology TopologyType="{kind}">{item(cells)}</Topology>'


def document(*grids):
    inner = "".join(f"<Grid Name='grid{i}'>{grid}</Grid>" for i, grid in enumerate(grids))
    return f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{inner}</Domain></Xdmf>'


@pytest.mark.parametrize("storage", ["XML", "HDF", "Binary"])
def test_mixed_cells_in_every_storage(storage, tmp_path, monkeypatch, middles):
    monkeypatch.chdir(tmp_path)
    cells = [("quad", [[0, 1, 2, 3]]), ("line", [[3, 0]]), ("triangle", [[1, 4, 2]])]
    source = meshio.Mesh(POINTS, cells, cell_data={"gmsh:physical": [[4], [4], [6]]})
    meshio.xdmf.write("a.xdmf", source, data_format=storage)
    mesh = sf.read_mesh("a.xdmf")
    assert {name: mesh.volumes[cells].sum() for name, cells in mesh.regions.items()} == {"4": 1, "6": 0.5}
    assert middles(mesh, "4") == [[0, 0.5]]


def test_binary_arrays_are_found_when_meshio_wrote_to_a_relative_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "out").mkdir()
    meshio.xdmf.write("out/a.xdmf", meshio.Mesh(POINTS, [("triangle", TRIANGLES)]), data_format="Binary")
    np.testing.assert_array_equal(sf.read_mesh("out/a.xdmf").cells, TRIANGLES)


def test_a_time_series_gives_its_first_step(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("a.xdmf") as writer:
        writer.write_points_cells(POINTS, [("triangle", TRIANGLES)])
        for time in (1.0, 2.0):
            writer.write_data(time, cell_data={"K": [time * np.arange(3)]})
    mesh = sf.read_mesh("a.xdmf")
    np.testing.assert_array_equal(mesh.cells, TRIANGLES)
    assert mesh.cell_data["K"].tolist() == [0, 1, 2]


def test_a_slab_of_a_larger_array(tmp_path, read_text):
    with h5py.File(tmp_path / "série.h5", "w") as file:
        file["mesh/geometry"] = np.stack([POINTS * 5, POINTS])
    slab = (
        '<DataItem Dimensions="5 2" Format="HDF">série.h5:/mesh/geometry|1 0 0:1 1 1:1 5 2:2 5 2</DataItem>'
    )
    text = document(f'<Geometry Type="XY">{slab}</Geometry>' + topology("Triangle", TRIANGLES))
    np.testing.assert_array_equal(read_text(".xdmf", text).points, POINTS)
    whole = (tmp_path / "série.h5").read_bytes()
    (tmp_path / "série.h5").write_bytes(whole[:-40])
    with pytest.raises(sf.InputError, match=r"mesh\.xdmf.*cut short"):
        read_text(".xdmf", text)
    (tmp_path / "série.h5").unlink()
    with pytest.raises(sf.InputError, match=r"'série\.h5', which is missing"):
        read_text(".xdmf", text)


def test_tags_in_grids_of_their_own(read_text, middles):
    def tags(kind, cells, values):
        link = '<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'
        return f'{link}{topology(kind, cells)}<Attribute Name="tags" Center="Cell">{item(values)}</Attribute>'

    grids = tags("PolyLine", [[0, 3], [4, 2]], [[1], [2]]), tags("Triangle", TRIANGLES[::-1], [[9], [8], [8]])
    mesh = read_text(".xdmf", document(GEOMETRY + topology("Triangle", TRIANGLES), *grids))
    assert {name: cells.tolist() for name, cells in mesh.regions.items()} == {"8": [0, 1], "9": [2]}
    assert (middles(mesh, "1"), middles(mesh, "2")) == ([[0, 0.5]], [[1.5, 0.5]])


def test_a_second_mesh_is_reported(read_text):
    cells = topology("Triangle", TRIANGLES)
    with pytest.warns(UserWarning, match="Only the first mesh was read, not 'grid1'"):
        read_text(".xdmf", document(GEOMETRY + cells, GEOMETRY.replace("2 0<", "3 0<") + cells))


def test_rectilinear_grid(read_text):
    axes = item([0, 1, 3]) + item([0, 2]) + item([0, 1, 2, 7])
    grid = (
        f'<Topology TopologyType="3DRectMesh" Dimensions="4 2 3"/><Geometry Type="VXVYVZ">{axes}</Geometry>'
    )
    assert read_text(".xmf", document(grid)).volumes.tolist() == pytest.approx([2, 4, 2, 4, 10, 20])


def test_polygons_and_polyhedra(read_text):
    assert (
        read_text(".xdmf", document(GEOMETRY + topology("Mixed", [3, 5, 0, 1, 4, 2, 3]))).volumes.sum() == 1.5
    )
    corners = '<Geometry><DataItem Dimensions="4 3">0 0 0 1 0 0 0 2 0 0 0 3</DataItem></Geometry>'
    faces = [16, 4, 3, 0, 2, 1, 3, 0, 1, 3, 3, 1, 2, 3, 3, 2, 0, 3]
    assert read_text(".xdmf", document(corners + topology("Mixed", faces))).volumes.tolist() == [1]


def test_an_odd_attribute_is_left_out(read_text):
    odd = f'<Attribute Name="odd" Center="Cell">{item([1, 2])}</Attribute>'
    with pytest.warns(UserWarning, match="'odd'.*left out"):
        assert len(read_text(".xdmf", document(GEOMETRY + topology("Triangle", TRIANGLES) + odd)).cells) == 3


def test_meshio_exits_on_several_grids_which_is_why_the_parser_is_ours(read_text, tmp_path):
    tags = f'<Attribute Name="tags" Center="Cell">{item([[5]])}</Attribute>'
    grids = GEOMETRY + topology("Triangle", TRIANGLES), GEOMETRY + topology("PolyLine", [[0, 3]]) + tags
    assert list(
        read_text(".xdmf", document(*grids).replace("<Xdmf ", '<Xdmf Version="3.0" ')).boundaries
    ) == ["5"]
    with pytest.raises(SystemExit):
        meshio.read(tmp_path / "mesh.xdmf")


def test_a_cut_at_any_byte_is_refused(tmp_path, surviving_cuts):
    (tmp_path / "a.xdmf").write_text(document(GEOMETRY + topology("Triangle", TRIANGLES)))
    assert not surviving_cuts(tmp_path / "a.xdmf")
