import meshio
import numpy as np
from numpy.testing import assert_array_equal

import stochfem as sf


def test_meshio_gives_back_cells_names_and_arrays(box):
    arrays = {"k": box.centroids[:, 0], "MaterialIDs": np.arange(len(box.cells)) % 2}
    mesh = sf.Mesh(box.points, box.cells, cell_data=arrays).with_regions(west=lambda p: p[:, 0] < 1)
    mesh = mesh.with_boundaries(west=lambda p: p[:, 0] == 0, river=lambda p: p[:, 0] == 1)
    back = sf.as_mesh(mesh.to_meshio())
    assert_array_equal(back.points[back.cells], mesh.points[mesh.cells])
    for kind in ("boundaries", "regions", "cell_data"):
        np.testing.assert_equal(dict(getattr(back, kind)), dict(getattr(mesh, kind)))


def test_meshio_writes_a_section_in_its_own_plane(section, tmp_path):
    section.with_boundaries(top=lambda p: p[:, 1] == 2).to_meshio().write(tmp_path / "a.vtu")
    np.testing.assert_allclose(meshio.read(tmp_path / "a.vtu").points[-1], [5e5 + 3, 7e6 + 4, 2])
