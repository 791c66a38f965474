import meshio
import numpy as np
import pytest

import stochfem as sf

SOLID = [
    ".avs",
    ".cgns",
    ".dato",
    ".dato.gz",
    ".ele",
    ".f3grid",
    ".h5m",
    ".hmf",
    ".mdpa",
    ".med",
    ".nas",
    ".node",
]
SOLID += [".su2", ".tec", ".lb8.ugrid", ".vol", ".vol.gz", ".xml"]
FLAT = [".obj", ".off", ".ply", ".stl", ".wkt"]


def written(path, file_format=None, **parts):
    box = sf.box_mesh(2.0, (2, 1) if path.suffix in FLAT else (2, 1, 1), simplex=True)
    source = box.to_meshio()
    meshio.write(
        path, meshio.Mesh(source.points, [(box.cell_type, box.cells.astype(np.int32))], **parts), file_format
    )
    return box


@pytest.mark.parametrize("suffix", SOLID + FLAT)
def test_every_format(suffix, tmp_path):
    box = written(tmp_path / f"a{suffix}")
    np.testing.assert_allclose(sf.read_mesh(tmp_path / f"a{suffix}").centroids, box.centroids)


@pytest.mark.parametrize(("suffix", "file_format"), [(".inp", "avsucd"), (".msh", "ansys")])
def test_a_suffix_that_another_format_has_too(suffix, file_format, tmp_path):
    box = written(tmp_path / f"a{suffix}", file_format)
    np.testing.assert_allclose(sf.read_mesh(tmp_path / f"a{suffix}").centroids, box.centroids)


@pytest.mark.parametrize(
    ("suffix", "name"),
    [
        (".avs", "avsucd:material"),
        (".node", "tetgen:ref"),
        (".nas", "nastran:ref"),
    ],
)
def test_materials_become_regions(suffix, name, tmp_path):
    written(tmp_path / f"a{suffix}", cell_data={name: [np.repeat([3, 8], 6)]})
    assert sf.read_mesh(tmp_path / f"a{suffix}").regions["8"].tolist() == [6, 7, 8, 9, 10, 11]


def test_the_groups_of_med_keep_their_names(tmp_path):
    source = sf.box_mesh(2.0, (3, 1)).to_meshio()
    source.cell_data = {"cell_tags": [np.array([-1, -2, -2])]}
    source.cell_tags = {-1: ["sand", "aquifer"], -2: ["aquifer"]}
    source.write(tmp_path / "a.med")
    regions = sf.read_mesh(tmp_path / "a.med").regions
    assert (regions["sand"].tolist(), regions["aquifer"].tolist()) == ([0], [0, 1, 2])


@pytest.mark.parametrize("suffix", [s for s in SOLID + FLAT if s not in (".ele", ".node", ".obj")])
def test_a_cut_file_is_refused_or_whole_or_warns(suffix, tmp_path, surviving_cuts):
    box = written(path := tmp_path / f"a{suffix}")
    for length, (mesh, warned) in surviving_cuts(path, step=path.stat().st_size // 11).items():
        assert warned or len(mesh.cells) == len(box.cells), length
