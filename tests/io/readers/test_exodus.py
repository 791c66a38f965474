import sys

import meshio
import numpy as np
import pytest
import pyvista as pv
from vtkmodules.vtkIOExodus import vtkExodusIIReader

import stochfem as sf

netCDF4 = pytest.importorskip("netCDF4")
FORMS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
CUBE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]


def write(path, points, blocks, sides=(), nodes=(), form=FORMS[1], extras=()):
    """Blocks are (name, type, cells), side sets (name, elements, sides), node sets (name, nodes)."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.setncatts({"api_version": np.float32(6), "version": np.float32(6), "title": "synthetic"})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        counts = {"time_step": None, "len_name": 33, "len_string": 33, "num_dim": len(points[0])}
        for name, count in {**counts, "num_elem": sum(len(block[2]) for block in blocks) or 1}.items():
            file.createDimension(name, count)

        def put(name, values, *axes):
            values = np.asarray(values)
            for axis, length in zip(axes, values.shape, strict=True):
                if axis not in file.dimensions:
                    file.createDimension(axis, length)
            variable = file.createVariable(name, {"i": "i4", "f": "f8", "S": "S1"}[values.dtype.kind], axes)
            variable[:] = values
            return variable

        def letters(names):
            return np.array([name.encode() for name in names], "S33").view("S1").reshape(-1, 33)

        file.createVariable("time_whole", "f8", ("time_step",))
        for axis, column in zip("xyz", np.array(points, float).T, strict=False):
            put(f"coord{axis}", column, "num_nodes")
        for prefix, axis, sets in (
            ("eb", "num_el_blk", blocks),
            ("ss", "num_side_sets", sides),
            ("ns", "num_node_sets", nodes),
        ):
            if sets:
                put(f"{prefix}_prop1", 10 * np.arange(1, len(sets) + 1), axis).setncattr("name", "ID")
                put(f"{prefix}_status", np.ones(len(sets), int), axis)
                put(f"{prefix}_names", letters(name for name, *_ in sets), axis, "len_name")
        for i, (_, kind, cells) in enumerate(blocks, 1):
            put(f"connect{i}", cells, f"num_el_in_blk{i}", f"num_nod_per_el{i}").elem_type = kind
        for i, (_, elements, numbers) in enumerate(sides, 1):
            put(f"elem_ss{i}", elements, f"num_side_ss{i}")
            put(f"side_ss{i}", numbers, f"num_side_ss{i}")
        for i, (_, members) in enumerate(nodes, 1):
            put(f"node_ns{i}", members, f"num_nod_ns{i}")
        for name, values, *axes in extras:
            put(name, letters(values) if name.startswith("name") else values, *axes)
    return path


def two_quads(path, form=FORMS[1]):
    points = [[0, 0], [1, 0], [3, 0], [0, 1], [1, 1], [3, 1]]
    blocks = [("areia é", "QUAD4", [[1, 2, 5, 4]]), ("", "quad", [[2, 3, 6, 5]])]
    extras = [
        ("name_elem_var", ["K"], "num_elem_var", "len_name"),
        ("vals_elem_var1eb2", [[1e-18], [5.0]], "time_step", "num_el_in_blk2"),
    ]
    sides, nodes = [("lake", [2], [2]), ("", [1, 2], [3, 3])], [("river", [1, 4]), ("", [1, 2])]
    return write(path, points, blocks, sides, nodes, form, extras)


@pytest.mark.parametrize("form", FORMS)
def test_blocks_and_sets_keep_their_names_or_numbers(form, tmp_path, middles):
    mesh = sf.read_mesh(two_quads(tmp_path / "a.exo", form))
    assert {name: cells.tolist() for name, cells in mesh.regions.items()} == {"areia é": [0], "20": [1]}
    assert {name: middles(mesh, name) for name in mesh.boundaries} == {
        "lake": [[3, 0.5]],
        "20": [[0.5, 1], [2, 1]],
        "river": [[0, 0.5]],
        "20 (nodes)": [[0.5, 0]],
    }
    np.testing.assert_array_equal(mesh.cell_data["K"], [np.nan, 1e-18])


@pytest.mark.parametrize(
    ("kind", "corners", "count"),
    [
        ("HEX8", range(8), 6),
        ("WEDGE", [0, 1, 3, 4, 5, 7], 5),
        ("TETRA4", [0, 1, 3, 4], 4),
        ("PYRAMID", range(5), 5),
    ],
)
def test_sides_are_those_that_vtk_finds(kind, corners, count, tmp_path):
    points, sides = [CUBE[i] for i in corners], [(f"s{i}", [1], [i]) for i in range(1, count + 1)]
    path = write(tmp_path / "a.e", points, [("", kind, [np.arange(len(points)) + 1])], sides)
    reader = vtkExodusIIReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    for name, _, _ in sides:
        reader.SetSideSetArrayStatus(name, 1)
    reader.Update()
    mesh, expected = sf.read_mesh(path), pv.wrap(reader.GetOutput())["Side Sets"]
    assert len(mesh.boundaries) == count
    for facets, side in zip(mesh.boundaries.values(), expected, strict=True):
        found = mesh.points[np.unique(mesh.facets[facets])]
        assert sorted(found.tolist()) == sorted(side.points.tolist())


@pytest.mark.parametrize(("kind", "first_edge"), [("SHELL4", 3), ("QUAD4", 1), ("TRI3", 3), ("TRI3", 1)])
def test_edges_of_shells_are_counted_after_their_faces(kind, first_edge, tmp_path, middles):
    points = CUBE[: int(kind[-1])]
    sides = [("first", [1], [first_edge]), ("second", [1], [first_edge + 1])]
    mesh = sf.read_mesh(write(tmp_path / "a.g", points, [("", kind, [np.arange(len(points)) + 1])], sides))
    assert (middles(mesh, "first"), middles(mesh, "second")) == ([[0.5, 0]], [[1, 0.5]])


@pytest.mark.parametrize(
    ("kind", "side", "message"),
    [("NFACED", 1, "polyhedra"), ("HEX", 7, "side that its element does not have")],
)
def test_refusals(kind, side, message, tmp_path):
    path = write(tmp_path / "a.exo", CUBE, [("", kind, [np.arange(1, 9)])], [("s", [1], [side])])
    with pytest.raises(sf.InputError, match=message):
        sf.read_mesh(path)


def test_the_extra_is_needed_only_for_the_newer_forms(tmp_path, monkeypatch):
    classic, newer = two_quads(tmp_path / "a.exo"), two_quads(tmp_path / "b.exo", "NETCDF4")
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    assert len(sf.read_mesh(classic).cells) == 2
    with pytest.raises(sf.InputError, match=r"b\.exo.*stochfem\[exodus\]"):
        sf.read_mesh(newer)


@pytest.mark.parametrize(("form", "step"), [(FORMS[1], 3), (FORMS[2], 7), (FORMS[3], 499)])
def test_a_cut_file_is_refused(form, step, tmp_path, surviving_cuts):
    path = two_quads(tmp_path / "a.exo", form)
    # Only the second time step, which is not read, may be missing.
    assert all(length >= path.stat().st_size - 16 for length in surviving_cuts(path, step))


def test_meshio_drops_side_sets_and_misreads_a_cut_which_is_why_the_parser_is_ours(tmp_path):
    path = write(tmp_path / "a.exo", CUBE, [("rock", "HEX8", [range(1, 9)])], sides=[("top", [1], [6])])
    assert list(sf.read_mesh(path).boundaries) == ["top"]
    theirs = meshio.read(path)
    assert "top" not in {**theirs.cell_sets, **theirs.point_sets}
    path.write_bytes(path.read_bytes()[:-24])
    assert meshio.read(path).cells[0].data.min() == -1
    with pytest.raises(sf.InputError, match="cut short"):
        sf.read_mesh(path)


def test_polyhedra_keep_their_side_sets(tmp_path, middles):
    faces = [[5, 6, 7, 8], [1, 2, 6, 5], [2, 3, 7, 6], [1, 4, 3, 2], [3, 4, 8, 7], [4, 1, 5, 8]]
    extras = [
        ("fbconn1", np.ravel(faces), "nodes_of_faces"),
        ("fbepecnt1", [4] * 6, "num_fa_in_blk1"),
        ("facconn1", [2, 3, 4, 1, 5, 6], "faces_of_cells"),
        ("ebepecnt1", [6], "num_el_in_blk1"),
    ]
    mesh = sf.read_mesh(write(tmp_path / "a.exo", CUBE, [], sides=[("top", [1], [4])], extras=extras))
    assert (mesh.cell_type, middles(mesh, "top")) == ("hexahedron", [[0.5, 0.5, 1]])
