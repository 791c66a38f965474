import struct

import meshio
import numpy as np
import pytest

import stochfem as sf

TEXT = """MeshVersionFormatted 1
# Vertices and Triangles follow.
Dimension
2
Identifier
"made by hand"
Vertices 4
0 0 1  2 0 1  2 1e0 1  0 1 1
Corners 2
1 2
Edges
1
4 1 3
Triangles
2
1 2 3 3
1 3 4 0
End
"""


def test_references_name_regions_and_boundaries(read_text, middles):
    mesh = read_text(".mesh", TEXT)
    assert {name: cells.tolist() for name, cells in mesh.regions.items()} == {"3": [0], "0": [1]}
    assert (middles(mesh, "3"), mesh.volumes.tolist()) == ([[0, 0.5]], [1, 1])


@pytest.mark.parametrize("suffix", [".mesh", ".meshb"])
@pytest.mark.parametrize("integer", [np.int32, np.int64])
def test_files_that_meshio_writes(suffix, integer, tmp_path, surviving_cuts):
    box, path = sf.box_mesh(1.0, (1, 1, 1), simplex=True), tmp_path / f"a{suffix}"
    tags = {"medit:ref": [np.array([1, 1, 1, 1, 2, 2], integer)]}
    meshio.medit.write(
        str(path), meshio.Mesh(box.points, [("tetra", box.cells.astype(integer))], cell_data=tags)
    )
    mesh = sf.read_mesh(path)
    np.testing.assert_array_equal(mesh.cells, box.cells)
    assert mesh.regions["2"].tolist() == [4, 5]
    survivors = surviving_cuts(path)
    assert bool(survivors) == (suffix == ".mesh")
    assert all(cut.regions["2"].tolist() == [4, 5] for cut, _ in survivors.values())


def test_a_file_need_not_close_with_end(read_text):
    assert len(read_text(".mesh", TEXT.removesuffix("End\n")).cells) == 2
    with pytest.warns(UserWarning, match="cut short"):
        read_text(".mesh", TEXT.removesuffix("\nEnd\n"))


def test_version_1_keeps_its_digits(read_text):
    assert read_text(".mesh", TEXT.replace("2 0 1", "2.0000000001 0 1")).points[1, 0] == 2.0000000001


def test_second_order_cells_which_meshio_drops_from_a_binary_file(read_text, tmp_path):
    points = [[0, 0], [2, 0], [0, 2], [1, 0], [1, 1], [0, 1]]
    vertices = b"".join(struct.pack("<ddi", x, y, 0) for x, y in points)
    binary = struct.pack("<8i", 1, 2, 3, 0, 2, 4, 0, 6) + vertices
    binary += struct.pack("<12i", 24, 0, 1, 1, 2, 3, 4, 5, 6, 7, 54, 0)
    rows = " ".join(f"{x} {y} 0" for x, y in points)
    text = f"MeshVersionFormatted 2 Dimension 2 Vertices 6 {rows} TrianglesP2 1 1 2 3 4 5 6 7 End"
    for suffix, contents in ((".meshb", binary), (".mesh", text)):
        with pytest.warns(UserWarning, match="higher order"):
            mesh = read_text(suffix, contents)
        assert (mesh.volumes.tolist(), list(mesh.regions)) == ([2], ["7"])
    assert not meshio.medit.read(tmp_path / "mesh.meshb").cells


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("Triangles\n2", "Triangles\n1"), "a count is wrong"),
        (TEXT.replace("End", "Tetra"), "ends right after Tetra"),
        (TEXT.replace("4 0\nEnd", ""), "a count is wrong"),
        (TEXT.replace("Triangles\n", "TrianglesP3\n"), "order above two"),
        ("MFEM mesh v1.0\ndimension\n2\n", "MFEM"),
    ],
)
def test_refusals(text, message, read_text):
    with pytest.raises(sf.InputError, match=message):
        read_text(".mesh", text)
