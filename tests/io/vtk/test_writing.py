"""Every file is read back through VTK itself."""

import meshio
import numpy as np
import pytest
import pyvista
from numpy.testing import assert_allclose, assert_array_equal

import stochfem as sf
from stochfem.io.vtk.writing import write_polylines
from stochfem.mesh import pyvista_grid, pyvista_lines, with_parts
from stochfem.mesh.geometry import Frame
from stochfem.mesh.vtk_arrays import Componentwise

NAMES = ["a<b>", "R&D", '"it\'s"', "perméabilité 渗透", "outflow:lake", "k [m.s-1] %20", "&amp;"]


@pytest.fixture(params=[(1, False), (2, True), (2, False), (3, True), (3, False)], ids=str)
def box(request):
    dim, simplex = request.param
    return sf.box_mesh((2, 3, 1)[:dim], (4, 5, 3)[:dim], simplex=simplex)


@pytest.fixture
def section():
    """A vertical section whose x runs along the direction (3, 4) of the map."""
    frame = Frame(np.array([5e5, 7e6, 0.0]), np.array([[0.6, 0.8, 0.0], [0.0, 0.0, 1.0]]))
    return with_parts(sf.box_mesh((5, 2), (3, 2)), frame=frame)


def reader_of(path):
    return pyvista.HDFReader(path) if path.suffix == ".vtkhdf" else pyvista.get_reader(path)


@pytest.fixture(params=[".vtu", ".vtk", ".vtkhdf"])
def through_file(request, tmp_path):
    def write_and_read(mesh, **data):
        path = tmp_path / f"out{request.param}"
        sf.write_vtk(path, mesh, **data)
        return reader_of(path).read()

    write_and_read.suffix = request.param
    return write_and_read


def steps_of(path):
    reader = reader_of(path)
    if path.suffix == ".pvd":
        for time in reader.time_values:
            reader.set_active_time_value(time)
            yield time, reader.read()[0]
    else:
        hdf = reader.reader
        hdf.UpdateInformation()
        for step in range(hdf.GetNumberOfSteps()):
            hdf.SetStep(step)
            hdf.Update()
            yield hdf.GetTimeValue(), pyvista.wrap(hdf.GetOutput())


def test_geometry_and_values_return_exactly(box, through_file):
    mesh = sf.Mesh(7e6 - box.points, box.cells)
    k, ids = 1e-18 * mesh.volumes, np.arange(len(mesh.cells))
    k[0] = np.nan
    grid = through_file(
        mesh, point_data={"x": mesh.points}, cell_data={"k": k, "id": ids, "odd": ids % 2 == 1}
    )
    padded = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dim)))
    assert_array_equal([grid.points, grid.point_data["x"]], [padded, padded])
    assert_array_equal(grid.cell_connectivity, mesh.cells.ravel())
    assert_array_equal([grid["k"], grid["id"], grid["odd"]], [k, ids, ids % 2])
    assert grid["id"].dtype.kind == "i"
    sizes = grid.compute_cell_sizes()[["Length", "Area", "Volume"][mesh.dim - 1]]
    assert (sizes > 0).all()
    assert_allclose(sizes.sum(), mesh.volumes.sum(), rtol=1e-6)


@pytest.mark.parametrize(
    ("dim", "item", "components"),
    [
        (1, [[5]], [5, 0, 0, 0, 0, 0]),
        (2, [[1, 4], [4, 2]], [1, 2, 0, 4, 0, 0]),
        (3, [[1, 4, 6], [4, 2, 5], [6, 5, 3]], [1, 2, 3, 4, 5, 6]),
        (2, [[1, 4, 6], [4, 2, 5], [6, 5, 3]], [1, 2, 3, 4, 5, 6]),
        (2, [[1, 2], [3, 4]], [1, 2, 0, 3, 4, 0, 0, 0, 0]),
        (2, [np.inf, 1], [np.inf, 1, 0]),
        (2, np.arange(36).reshape(6, 6), np.arange(36)),
    ],
)
def test_components_are_in_paraviews_order(dim, item, components, through_file):
    grid = through_file(sf.box_mesh((1,) * dim, 1), cell_data={"k": 1e-18 * np.array([item])})
    assert_array_equal(grid["k"], [1e-18 * np.array(components)])


def test_a_section_returns_to_its_own_plane(section, through_file):
    vectors, tensors = np.tile([5.0, 1.0], (6, 1)), np.tile([[25.0, 5.0], [5.0, 2.0]], (6, 1, 1))
    grid = through_file(section, cell_data={"q": vectors, "k": tensors, "std": Componentwise(vectors)})
    assert_allclose(grid.points[-1], [5e5 + 3, 7e6 + 4, 2], rtol=1e-15)
    assert_allclose(grid["q"][0], [3, 4, 1])
    assert_allclose(grid["k"][0], [9, 16, 2, 12, 4, 3])
    assert_allclose(grid["std"][0], [5, 1, 0])


def test_spreads_stay_positive_along_a_reversed_axis(section, through_file):
    mesh = with_parts(section, frame=Frame(np.zeros(3), np.array([[0, -1.0, 0], [0, 0, 1.0]])))
    assert_array_equal(
        through_file(mesh, cell_data={"s": Componentwise(np.tile([5, 1], (6, 1)))})["s"][0], [0, 5, 1]
    )


def test_names_stay_text(through_file):
    grid = through_file(
        sf.box_mesh(1, 2), cell_data={name: [i, 0.5] for i, name in enumerate([*NAMES, "m/s"])}
    )
    slashed = "m\u2215s" if through_file.suffix == ".vtkhdf" else "m/s"
    assert {name: grid[name][0] for name in grid.cell_data} == {n: i for i, n in enumerate([*NAMES, slashed])}


def test_a_bare_mesh_shows_its_regions_and_data(through_file):
    mesh = sf.Mesh([0, 1, 2], [[0, 1], [1, 2]], regions={"clay": [1]}, cell_data={"tag": [7, 8]})
    for grid in (through_file(mesh), mesh.to_pyvista()):
        assert_array_equal([grid["tag"], grid["region:clay"]], [[7, 8], [0, 1]])


@pytest.mark.parametrize("cells", [2**17, 2**17 + 1])
def test_arrays_of_several_blocks_are_read_by_vtk_and_meshio(cells, tmp_path):
    mesh, path = sf.box_mesh(1, cells), tmp_path / "new folder" / "é.VTU"
    sf.write_vtk(path, mesh, cell_data={"v": mesh.volumes})
    assert_array_equal(pyvista.read(path)["v"], mesh.volumes)
    assert_array_equal(meshio.vtu.read(path).cell_data["v"][0], mesh.volumes)


@pytest.mark.parametrize("suffix", [".pvd", ".vtkhdf"])
@pytest.mark.parametrize("times", [None, [0], [-1, 0.1, 1e9]])
def test_a_series_plays_step_by_step(box, suffix, times, tmp_path):
    rng, count = np.random.default_rng(0), len(times or [0, 1])
    heads, fluxes = rng.random((count, len(box.points))), rng.random((count, *box.centroids.shape))
    path = tmp_path / f"R&D é{suffix}"
    sf.write_series(path, box, point_data=dict.fromkeys(NAMES, heads), cell_data={"q": fluxes}, times=times)
    played = []
    for (time, grid), head, flux in zip(steps_of(path), heads, fluxes, strict=True):
        played.append(time)
        assert_array_equal([grid.point_data[name] for name in NAMES], [head] * len(NAMES))
        assert_array_equal(grid.cell_data["q"][:, : box.dim], flux)
        assert_array_equal(grid.cell_connectivity, box.cells.ravel())
    assert played == (times or [0, 1])


def test_vtkhdf_stores_the_mesh_once(tmp_path):
    mesh, sizes = sf.box_mesh(1, (50, 50)), []
    for steps in (1, 21):
        sf.write_series(tmp_path / "k.vtkhdf", mesh, cell_data={"k": np.ones((steps, 2500))})
        sizes.append((tmp_path / "k.vtkhdf").stat().st_size)
    assert sizes[1] - sizes[0] == pytest.approx(20 * 2500 * 8, rel=0.02)


def test_a_shorter_series_leaves_no_old_steps(tmp_path):
    for steps in (3, 1):
        sf.write_series(tmp_path / "k.pvd", sf.box_mesh(1, 2), cell_data={"k": np.ones((steps, 2))})
    assert [file.name for file in (tmp_path / "k_steps").iterdir()] == ["step_0000.vtu"]


def test_polylines_lie_in_the_plane_of_the_mesh(section, tmp_path):
    lines = [np.array([[0, 0], [1, 1], [5, 2.0]]), np.array([[5, 0.0]])]
    write_polylines(tmp_path / "p.vtp", section, lines, {"time": [0, 1, 2, 0]}, {"a<b": [7, 8]})
    paths = pyvista.read(tmp_path / "p.vtp")
    assert_array_equal(paths.lines, [3, 0, 1, 2, 2, 3, 3])
    assert_allclose(paths.points[2], [5e5 + 3, 7e6 + 4, 2], rtol=1e-15)
    assert_array_equal(paths.point_data["time"], [0, 1, 2, 0])
    assert_array_equal(paths.cell_data["a<b"], [7, 8])


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".vtkhdf", ".pvd"])
def test_a_full_disk_leaves_the_old_files_whole(suffix, tmp_path):
    resource = pytest.importorskip("resource")
    mesh, path = sf.box_mesh(1, 2000), tmp_path / f"out{suffix}"
    values = np.zeros((3, 2000, 20))

    def write():
        if suffix in (".pvd", ".vtkhdf"):
            sf.write_series(path, mesh, cell_data={"k": values})
        else:
            sf.write_vtk(path, mesh, cell_data={"k": values[-1]})

    def contents():
        return {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}

    write()
    before, limits = contents(), resource.getrlimit(resource.RLIMIT_FSIZE)
    values[:2], values[2] = 1, np.random.default_rng(0).random((2000, 20))  # Only the last step is large.
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            write()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents() == before


@pytest.mark.parametrize(
    ("write", "name", "data", "message"),
    [
        (sf.write_vtk, "a.txt", {}, "must end in .vtu"),
        (sf.write_vtk, "a.vtu", {"cell_data": {"k": [1, 2, 3]}}, r"\(2, ...\), got \(3,\). point_data has"),
        (sf.write_vtk, "a.vtu", {"cell_data": {"k": np.ones((1, 2))}}, "write_series several"),
        (sf.write_vtk, "a.vtu", {"cell_data": {"k": ["a", "b"]}}, "real numbers"),
        (sf.write_vtk, "a.vtu", {"cell_data": {"k": np.ones(2, complex)}}, "real numbers"),
        (sf.write_vtk, "a.vtu", {"cell_data": [1, 2]}, "must be a mapping"),
        (sf.write_vtk, "a.vtu", {"cell_data": {"a\0": [1, 2]}}, "control character"),
        (sf.write_series, "a.vtu", {}, "must end in .pvd"),
        (sf.write_series, "a.pvd", {}, "needs point_data or cell_data"),
        (sf.write_series, "a.pvd", {"cell_data": {"k": [1, 2]}}, r"\(steps, 2, ...\)"),
        (sf.write_series, "a.pvd", {"cell_data": {"a": [[1, 2]], "b": np.eye(2)}}, "1 in 'a', 2 in 'b'"),
        (sf.write_series, "a.pvd", {"cell_data": {"k": np.eye(2)}, "times": [1, 1]}, "2 increasing"),
    ],
)
def test_bad_requests_write_nothing(write, name, data, message, tmp_path):
    with pytest.raises(sf.InputError, match=message):
        write(tmp_path / name, sf.box_mesh(1, 2), **data)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("names", "active"),
    [
        (["flux_error", "flux_std", "gradient", "flux_mean", "gradient_mean"], "flux_mean"),
        (["flux_error", "flux", "gradient"], "flux"),
        (["flux_error"], None),
    ],
)
def test_streamlines_follow_the_mean_and_never_a_spread(names, active, section, through_file):
    if through_file.suffix == ".vtkhdf" and pyvista.vtk_version_info < (9, 7):
        pytest.skip("Older readers of VTKHDF ignore the active arrays.")
    arrays = {"k": section.volumes, **dict.fromkeys(names, section.centroids)}
    for grid in (through_file(section, cell_data=arrays), pyvista_grid(section, cell_data=arrays)):
        assert grid.cell_data.active_vectors_name == active


def test_a_grid_in_memory_is_the_grid_in_the_file(section, tmp_path):
    data = {"point_data": {"h": section.points[:, 0]}, "cell_data": {"q": section.centroids}}
    sf.write_vtk(tmp_path / "a.vtu", section, **data)
    assert pyvista_grid(section, **data) == pyvista.read(tmp_path / "a.vtu")
    lines = section, [section.points[:3], section.points[3:4]], {"time": [0, 1, 2, 0]}, {"id": [7, 8]}
    write_polylines(tmp_path / "a.vtp", *lines)
    assert pyvista_lines(*lines) == pyvista.read(tmp_path / "a.vtp")


def test_masked_entries_are_missing_and_a_table_is_its_columns(through_file):
    import pandas

    mesh = sf.box_mesh(3, 3)
    grid = through_file(mesh, cell_data={"zone": np.ma.masked_equal([4, -999, 6], -999)})
    assert_array_equal(grid["zone"], [4, np.nan, 6])
    table = pandas.DataFrame({"k": [1.0, 2.0, 3.0], "n": pandas.array([1, None, 3], "Int64")})
    grid = through_file(mesh, cell_data=table)
    assert_array_equal([grid["k"], grid["n"]], [[1, 2, 3], [1, np.nan, 3]])


def test_as_many_realisations_as_cells_are_not_written_as_components_in_silence(tmp_path):
    mesh = sf.box_mesh(1, (2, 2))
    k = np.arange(16.0).reshape(4, 4)
    with pytest.warns(UserWarning, match=r"could be realisations.*write_series"):
        sf.write_vtk(tmp_path / "a.vtu", mesh, cell_data={"k": k})
    sf.write_series(tmp_path / "a.pvd", mesh, cell_data={"k": k})
    assert sf.read_mesh(tmp_path / "a_steps" / "step_0001.vtu").cell_data["k"].tolist() == [4, 5, 6, 7]
    sf.write_vtk(tmp_path / "a.vtu", sf.box_mesh(1, (3, 1, 1)), cell_data={"flux": k[:3, :3]})
