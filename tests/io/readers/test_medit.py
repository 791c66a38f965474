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
    assert list(surviving_cuts(path)) == ([path.stat().st_size - 1] if suffix == ".mesh" else [])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("Triangles\n2", "Triangles\n1"), "a count is wrong"),
        (TEXT.replace("End", ""), "closing word End"),
        (TEXT.replace("Triangles\n", "TrianglesP3\n"), "order above two"),
        ("MFEM mesh v1.0\ndimension\n2\n", "MFEM"),
    ],
)
def test_refusals(text, message, read_text):
    with pytest.raises(sf.InputError, match=message):
        read_text(".mesh", text)
