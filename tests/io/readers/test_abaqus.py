import meshio
import numpy as np
import pytest

import stochfem as sf

NODES = "*NODE\n1, 0., 0.\n2, 1., 0.\n3, 2.\n*Node, nset=Top\n11, , 1.\n12, 1.0D0, 1.\n13, 2., 1.,\n"
CELLS = """*ELEMENT, TYPE=CPE4R, ELSET="Left, sandy"
5, 1, 2,
** A remark.
12, 11
*element,
 type=cps4
9, 2, 3, 13, 12
"""
SETS = """*Elset, elset=right
9,
*ELSET, ELSET=Whole
RIGHT, 5
*Nset, nset=bottom, generate
1, 3, 1
*Nset, nset=drain
2, 12
*Elset, elset=_lake_S2, internal
9
*Surface, type=ELEMENT, name=lake
_LAKE_S2, S2
*Step
*Node Output
U
*End Step
"""
ASSEMBLY = f"""*Heading
 Two copies
*Part, name=Slab
{NODES}{CELLS}*End Part
*Assembly, name=A
*Instance, name=one, part=slab
*End Instance
*Instance, name=two, part=slab
 10., 0., 0.
 10., 0., 0., 10., 0., 1., 90.
*End Instance
*Nset, nset=foot, instance=two
1, 2
*Elset, elset=pair
one.9, two.5
*End Assembly
"""


def test_sets_and_surfaces(read_text, middles):
    mesh = read_text(".inp", NODES + CELLS + SETS)
    assert mesh.points.tolist() == [[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1]]
    regions = {name: cells.tolist() for name, cells in mesh.regions.items()}
    assert regions == {"Left, sandy": [0], "right": [1], "Whole": [0, 1]}
    assert {name: middles(mesh, name) for name in mesh.boundaries} == {
        "Top": [[0.5, 1], [1.5, 1]],
        "bottom": [[0.5, 0], [1.5, 0]],
        "drain": [[1, 0.5]],
        "lake": [[2, 0.5]],
    }


def test_instances_are_shifted_and_then_turned(read_text, middles):
    mesh = read_text(".inp", ASSEMBLY)
    np.testing.assert_allclose(mesh.centroids, [[0.5, 0.5], [1.5, 0.5], [9.5, 0.5], [9.5, 1.5]])
    np.testing.assert_allclose(middles(mesh, "foot"), [[10, 0.5]])
    assert (mesh.regions["pair"].tolist(), mesh.regions["two.Left, sandy"].tolist()) == ([1, 2], [2])


def test_a_part_and_the_assembly_may_use_one_name(read_text):
    text = f"*Part, name=P\n{NODES}{CELLS}*Elset, elset=Set-1\n5\n*End Part\n*Assembly, name=A\n"
    text += (
        "*Instance, name=P-1, part=P\n*End Instance\n*Elset, elset=Set-1, instance=P-1\n9\n*End Assembly\n"
    )
    regions = {name: cells.tolist() for name, cells in read_text(".inp", text).regions.items()}
    assert regions == {"Left, sandy": [0], "P-1.Set-1": [0], "Set-1": [1]}


def test_included_files(read_text, tmp_path, assert_same):
    (tmp_path / "nós.inp").write_text(NODES, encoding="utf-16")
    assert_same(read_text(".inp", "*Include, input=nós.inp\n" + CELLS), read_text(".inp", NODES + CELLS))


def test_faces_of_a_brick(read_text, middles):
    corners = [(x, y, z) for z in (0, 2) for x, y in [(0, 0), (2, 0), (2, 2), (0, 2)]]
    text = "*NODE\n" + "".join(f"{i}, {x}, {y}, {z}\n" for i, (x, y, z) in enumerate(corners, 1))
    text += "*ELEMENT, TYPE=C3D8P\n1, 1, 2, 3, 4, 5, 6, 7, 8\n"
    mesh = read_text(".inp", text + "".join(f"*SURFACE, NAME=f{i}\n1, S{i}\n" for i in range(1, 7)))
    # By the manual: 1-2-3-4, 5-8-7-6, 1-5-6-2, 2-6-7-3, 3-7-8-4, 4-8-5-1.
    expected = [[1, 1, 0], [1, 1, 2], [1, 0, 1], [2, 1, 1], [1, 2, 1], [0, 1, 1]]
    assert [middles(mesh, f"f{i}")[0] for i in range(1, 7)] == expected


def test_the_middle_node_of_a_truss_comes_second(read_text):
    with pytest.warns(UserWarning, match="higher order"):
        assert read_text(
            ".inp", "*NODE\n1, 0\n2, 1\n3, 2\n*ELEMENT, TYPE=T2D3\n1, 1, 2, 3\n"
        ).volumes.tolist() == [2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NODES + CELLS.replace("cps4", "U1"), "type U1"),
        (NODES + CELLS.replace("13, 12", "13"), "does not have 4 nodes"),
        (NODES + CELLS.replace("13, 12", "13, 14"), "node 14"),
        (NODES + "*NGEN\n1, 3\n" + CELLS, r"\*NGEN"),
        (NODES + CELLS + "*ELSET, ELSET=a\nb\n", "set 'b'"),
        (NODES + CELLS + "*NSET, NSET=a\n1", "middle of a line"),
        ("*INCLUDE, INPUT=mesh.inp\n", "includes itself"),
        ("*INCLUDE, INPUT=gone.inp\n", "gone.inp.*no such file"),
        ("4 1 0 0 0\n1 0 0 0\n", "no Abaqus file"),
    ],
)
def test_refusals(text, message, read_text):
    with pytest.raises(sf.InputError, match=message):
        read_text(".inp", text)


def test_a_cut_within_a_part_or_an_assembly_is_refused(tmp_path, surviving_cuts):
    (tmp_path / "a.inp").write_text(ASSEMBLY)
    between = ASSEMBLY.index("*Assembly")
    assert list(surviving_cuts(tmp_path / "a.inp")) == [between - 1, between, len(ASSEMBLY) - 1]


def test_many_nodes_left_over_at_the_end_mean_a_cut(read_text):
    text = NODES + "".join(f"{label}, {label}, 5\n" for label in range(20, 30)) + CELLS
    with pytest.raises(sf.InputError, match="10 of its nodes are in none, so it seems cut short"):
        read_text(".inp", text)
    with pytest.warns(UserWarning, match="10 of its nodes"):
        assert len(read_text(".inp", text + "**").points) == 6


def test_a_cut_in_a_flat_file_is_refused_or_warned_of(tmp_path, surviving_cuts):
    (tmp_path / "a.inp").write_text(NODES + CELLS)
    assert all(warned for _, warned in surviving_cuts(tmp_path / "a.inp").values())


def test_meshio_misreads_two_node_blocks_which_is_why_the_parser_is_ours(read_text, tmp_path):
    text = "*NODE\n1,0,0\n2,2,0\n*NODE\n3,0,2\n*ELEMENT,TYPE=CPS3\n1,1,2,3\n"
    assert read_text(".inp", text).volumes.tolist() == [2]
    with pytest.raises(KeyError):
        meshio.read(tmp_path / "mesh.inp")
