import struct

import meshio
import numpy as np
import pytest

import stochfem as sf

VERSIONS = ["22", "22_binary", "40", "41", "41_binary_save_all", "41_save_all_parametric", "41_partitioned"]
SQUARE = {10: "0 0 0", 7: "1 0 0", 900: "1 1 0", 3: "0 1 0"}
HALVES = ["2 2 4 1 10 7 900", "2 2 4 1 10 900 3"]


def msh22(nodes=SQUARE, elements=HALVES, before="", after=""):
    node_lines = "".join(f"{label} {place}\n" for label, place in nodes.items())
    element_lines = "".join(f"{label} {rest}\n" for label, rest in enumerate(elements, 21))
    return (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{before}$Nodes\n{len(nodes)}\n{node_lines}$EndNodes\n"
        f"$Elements\n{len(elements)}\n{element_lines}$EndElements\n{after}"
    )


def check_strip(mesh, middles):
    areas = {name: mesh.volumes[cells].sum() for name, cells in mesh.regions.items()}
    assert areas == pytest.approx({"sand": 1, "clay <b>": 2, "both": 3})
    assert mesh.volumes.sum() == pytest.approx(3)
    places = {name: middles(mesh, name) for name in mesh.boundaries}
    assert places == {"rio São": [[0, 0.5]], "drain": [[1, 0.5]], "7": [[3, 0.5]]}


@pytest.mark.parametrize("version", VERSIONS)
def test_every_version_keeps_every_group(version, data, middles):
    check_strip(sf.read_mesh(data / f"strip_{version}.msh"), middles)


def test_facets_are_numbered_only_when_a_boundary_is_used(data, middles):
    mesh = sf.read_mesh(data / "strip_41.msh")
    assert "drain" in repr(mesh)
    assert "_topology" not in vars(mesh)
    assert middles(mesh, "drain") == [[1, 0.5]]
    assert middles(mesh.with_boundaries(drain=lambda p: p[:, 0] == 3), "drain") == [[3, 0.5]]


def test_second_order_is_reduced_to_corners(data, middles):
    with pytest.warns(UserWarning, match="second or higher order"):
        mesh = sf.read_mesh(data / "strip_41_order_2.msh")
    check_strip(mesh, middles)
    assert len(mesh.points) == len(sf.read_mesh(data / "strip_41.msh").points)


def test_groups_that_gmsh_forgot_are_reported(data):
    with pytest.warns(UserWarning, match="No cell belongs to 'rio São'.*SaveAll"):
        assert not sf.read_mesh(data / "strip_22_save_all.msh").regions


def test_order_of_nodes_and_cells_is_meshios(data):
    mesh, other = sf.read_mesh(data / "strip_41.msh"), meshio.gmsh.read(data / "strip_41.msh")
    np.testing.assert_array_equal(mesh.points, other.points[:, :2])
    np.testing.assert_array_equal(np.sort(mesh.cells), np.sort(other.cells_dict["triangle"]))


def test_labels_with_gaps_in_any_order(read_text):
    mesh = read_text(".msh", msh22())
    assert mesh.points.tolist() == [[0, 0], [1, 0], [1, 1], [0, 1]]
    assert mesh.cells.tolist() == [[0, 1, 2], [0, 2, 3]]
    assert list(mesh.regions) == ["4"]


def test_any_number_of_tags(read_text):
    mesh = read_text(".msh", msh22(elements=["2 0 10 7 900", "2 5 8 1 2 1 -2 10 900 3"]))
    assert {name: cells.tolist() for name, cells in mesh.regions.items()} == {"8": [1]}


def test_big_endian(read_text):
    nodes = b"".join(struct.pack(">i3d", i + 1, *xy, 0) for i, xy in enumerate([(0, 0), (2, 0), (0, 1)]))
    element = struct.pack(">9i", 2, 1, 2, 1, 6, 1, 1, 2, 3)
    text = b"$MeshFormat\n2.2 1 8\n\0\0\0\1\n$EndMeshFormat\n"
    text += b"$Nodes\n3\n%b\n$EndNodes\n$Elements\n1\n%b\n$EndElements\n"
    mesh = read_text(".msh", text % (nodes, element))
    assert (mesh.volumes.tolist(), list(mesh.regions)) == ([1], ["6"])


def test_element_data_follow_their_labels(read_text):
    view = '$ElementData\n1\n"K (m/s)"\n1\n0.0\n3\n0\n1\n2\n22 1e-18\n21 2.5D-3\n$EndElementData\n'
    mesh = read_text(".msh", msh22(after="$Periodic\n0\n$EndPeriodic\n" + view))
    assert mesh.cell_data["K (m/s)"].tolist() == [2.5e-3, 1e-18]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (msh22(elements=["2 2 4 1 10 7 8"]), "node 8, which it does not define"),
        (msh22().replace("900 1 1 0", "7 1 1 0"), "node 7 twice"),
        (msh22().replace("1 1 0", "1 1,5 0"), "'1,5' where a number belongs"),
        (msh22().replace("1 1 0", "1 nan 0"), "must be finite"),
        (msh22().replace("$Elements\n2", "$Elements\n3"), "1 fewer elements"),
        (msh22().replace("$Nodes\n4", "$Nodes\n3"), "does not end where its counts say"),
        (msh22().replace("2.2 0 8", "3.0 0 8"), "version 3.0"),
        (msh22(elements=["1 2 1 1 10 7", "1 2 1 1 7 900"]), "only lines.*Physical Surface"),
        (msh22(elements=["15 2 1 1 10"]), "no cells"),
        ('(0 "Fluent mesh")\n(2 2)\n', "Fluent"),
    ],
)
def test_refusals(text, message, read_text):
    with pytest.raises(sf.InputError, match=f"mesh.msh.*{message}"):
        read_text(".msh", text)


def test_one_straight_side_of_a_surface_is_not_taken_for_a_1d_mesh(read_text):
    names = '$PhysicalNames\n2\n1 1 "inlet"\n2 2 "domain"\n$EndPhysicalNames\n'
    with pytest.raises(sf.InputError, match=r"only 1D boundary cells.*Physical Surface"):
        read_text(".msh", msh22(elements=["1 2 1 1 10 7"], before=names))


def test_named_points_and_stray_lines_are_reported(read_text):
    names = '$PhysicalNames\n2\n0 1 "well"\n1 1 "fault"\n$EndPhysicalNames\n'
    with pytest.warns(UserWarning) as caught:
        mesh = read_text(".msh", msh22(elements=[*HALVES, "15 2 1 1 900", "1 2 1 1 7 3"], before=names))
    fault, well = (str(warning.message) for warning in caught)
    assert "lines of 'fault'; the first at (1, 0, 0)) along no side" in fault
    assert "points of 'well'; the first at (1, 1, 0)) embedded" in well
    assert not mesh.boundaries


def test_named_points_bound_a_1d_mesh(read_text, middles):
    elements = ["15 2 5 1 2", "1 2 1 1 1 3", "1 2 1 1 2 3"]
    mesh = read_text(".msh", msh22({1: "0 0 -1", 2: "0 0 -9", 3: "0 0 -2"}, elements))
    assert (mesh.volumes.tolist(), middles(mesh, "5")) == ([1, 7], [[-9]])


@pytest.mark.parametrize("version", ["22", "22_binary", "41", "41_binary_save_all"])
def test_a_cut_at_any_byte_is_refused(version, data, surviving_cuts):
    path = data / f"strip_{version}.msh"
    assert list(surviving_cuts(path)) == [path.stat().st_size - 1]  # Only the last line end may go.


@pytest.mark.parametrize("name", ["41_partitioned", "41_binary_save_all", "41_save_all_parametric"])
def test_meshio_fails_on_ordinary_files_which_is_why_the_parser_is_ours(name, data):
    assert "sand" in sf.read_mesh(data / f"strip_{name}.msh").regions
    with pytest.raises((SystemExit, ValueError, KeyError)):
        meshio.read(data / f"strip_{name}.msh")


@pytest.mark.parametrize("rows", ["1\n1 0.1\n2 0.2", "3\n1 0.1\n2 0.2", "2\n1 0.1\n1 0.2", "1\n1 high"])
def test_an_odd_view_is_left_out(rows, data, read_text):
    view = f'$ElementData\n1\n"K"\n1\n0.0\n3\n0\n1\n{rows}\n$EndElementData\n'
    with pytest.warns(UserWarning, match="'K'.*left out"):
        assert "K" not in read_text(".msh", (data / "strip_22.msh").read_bytes() + view.encode()).cell_data
