"""What a message about a mesh file tells the user to do is done, and the mesh is then read rightly.

Where the step is one in Gmsh or Abaqus, the test has the file that the step gives.
"""

import re
import sys
import tomllib
from pathlib import Path

import meshio
import netCDF4
import numpy as np
import pytest
import pyvista as pv
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import stochfem as sf

ROOT = Path(__file__).parents[3]


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def told(words):
    return pytest.raises((sf.InputError, UserWarning), match=re.escape(words))


def size(path, **options):
    return pytest.approx(sf.read_mesh(path, **options).volumes.sum())


def file(name, text):
    Path(name).write_text(text)
    return name


def msh(*elements, version="2.2", names=""):
    """The nodes are the corner of a box of 1 by 2 by 3, and the ends of its three edges."""
    rows = "".join(f"{label} {code} 2 1 1 {nodes}\n" for label, (code, nodes) in enumerate(elements, 1))
    names = names and f"$PhysicalNames\n1\n{names}\n$EndPhysicalNames\n"
    return (
        f"$MeshFormat\n{version} 0 8\n$EndMeshFormat\n{names}$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 0 2 0\n4 0 0 3\n"
        f"$EndNodes\n$Elements\n{len(elements)}\n{rows}$EndElements\n"
    )


def item(values, shape):
    return f'<DataItem Dimensions="{shape}">{values}</DataItem>'


def xdmf(*parts):
    inner = f"<Domain><Grid Name='a'>{''.join(parts)}</Grid></Domain>"
    return f'<Xdmf Version="2.0" xmlns:xi="http://www.w3.org/2001/XInclude">{inner}</Xdmf>'


def cells(kind, values, shape):
    return f'<Topology TopologyType="{kind}">{item(values, shape)}</Topology>'


def medit(section):
    return f"MeshVersionFormatted 2\nDimension 2\nVertices\n3\n0 0 0\n1 0 0\n0 2 0\n{section}\nEnd\n"


def vtk(nodes, code):
    return (
        "# vtk DataFile Version 4.2\na\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 3 double\n"
        f"0 0 0 1 0 0 0 2 0\nCELLS 1 4\n3 {nodes}\nCELL_TYPES 1\n{code}\n"
    )


TRIANGLE = (2, "1 2 3")
SKIN = [TRIANGLE, (2, "1 2 4"), (2, "1 3 4"), (2, "2 3 4")]
TETRAHEDRON = (4, "1 2 3 4")
RIM = [(1, "1 2"), (1, "2 3")]
INP = "*NODE\n1, 0, 0\n2, 1, 0\n3, 0, 2\n*ELEMENT, TYPE=CPS3\n1, 1, 2, 3\n"
CAE = (
    f"*Heading\n*Part, name=a\n{INP}*End Part\n*Assembly, name=all\n*Instance, name=a-1, part=a\n"
    "*End Instance\n*End Assembly\n"
)
CORNER = f"<Geometry>{item('0 0 0 1 0 0 0 2 0 0 0 3', '4 3')}</Geometry>"
LINE = f"<Geometry>{item('0 0 0 .25 0 0 1 0 0', '3 3')}</Geometry>"
MEDIT = medit("Triangles\n1\n1 2 3 0")
# The words of a remedy, a file that brings them, and the file after it. Each then has a size of 1.
FILES = [
    ("copy or export it again", ".msh", msh(TRIANGLE)[:-20], msh(TRIANGLE)),
    ("Mesh the geometry, or copy it again", ".msh", msh(), msh(TRIANGLE)),
    ("Mesh the geometry before saving it", ".msh", msh((15, "1")), msh(TRIANGLE)),
    ("Mesh with -order 1", ".msh", msh((42, "1 2 3" + " 1" * 25)), msh(TRIANGLE)),
    ("tetrahedra or triangles in their place", ".msh", msh((34, "1 2 3")), msh(TRIANGLE)),
    ("add a Physical Surface", ".msh", msh(*RIM), msh(*RIM, TRIANGLE)),
    ("add a Physical Volume", ".msh", msh(*SKIN), msh(*SKIN, TETRAHEDRON)),
    ("Renumber the mesh", ".inp", INP.replace("3, 0, 2", "2, 0, 2"), INP),
    ("Give a type like CPS4 or C3D8", ".inp", INP.replace("CPS3", "U1"), INP),
    ("*NGEN. Export it from Abaqus/CAE", ".inp", "*NGEN\n1, 3\n" + INP, CAE),
    ("coordinates. Export it from Abaqus/CAE", ".inp", INP.replace("*NODE", "*NODE, SYSTEM=C"), CAE),
    ("add a line end", ".inp", INP + "*NSET, NSET=a\n1, 2,", INP + "*NSET, NSET=a\n1, 2,\n"),
    ("Export it with tetrahedra or triangles in", ".mesh", medit("Polygons\n1\n3 1 2 3 0"), MEDIT),
    ("above two. Save it with linear cells", ".mesh", medit("TrianglesP3\n1\n" + "1 " * 11), MEDIT),
    ("not read. Save it with linear cells", ".vtk", vtk("0 1 2", 61), vtk("0 1 2", 5)),
    (
        "'polyhedron'. Export it with tetrahedra or triangles",
        ".xdmf",
        xdmf(CORNER, cells("Polyhedron", "4 3 0 2 1 3 0 1 3 3 1 2 3 3 2 0 3", 17)),
        xdmf(CORNER, cells("Tetrahedron", "0 1 2 3", "1 4")),
    ),
    (
        "Save them as single lines",
        ".xdmf",
        xdmf(LINE, cells("Polyline", "0 1 2", "1 3")),
        xdmf(LINE, cells("Polyline", "0 1 1 2", "2 2")),
    ),
    (
        "segments. Save them as single lines",
        ".xdmf",
        xdmf(LINE, cells("Mixed", "2 3 0 1 2", 5)),
        xdmf(LINE, cells("Mixed", "2 2 0 1 2 2 1 2", 8)),
    ),
]


@pytest.mark.parametrize(("words", "suffix", "before", "after"), FILES, ids=[row[0] for row in FILES])
def test_the_file_that_a_message_asks_for_is_read(words, suffix, before, after):
    with told(words):
        sf.read_mesh(file(f"a{suffix}", before))
    assert size(file(f"a{suffix}", after)) == 1


def test_what_gmsh_saves_as_it_is_told_to_keeps_its_groups(data):
    for text, words in [
        (msh(TRIANGLE, version="3.0"), "Save it from Gmsh with -format msh41"),
        ("$NOD\n0\n$ENDNOD\n", "Save it from Gmsh with -format msh41"),
        (msh(RIM[0], names='2 1 "sand"'), "set Mesh.SaveAll = 1, and mesh with -2 -format msh41"),
    ]:
        with told(words):
            sf.read_mesh(file("a.msh", text))
    with told("MSH 4.1 keeps them"):
        sf.read_mesh(data / "strip_22_save_all.msh")
    for name in ("strip_41.msh", "strip_41_binary_save_all.msh"):
        mesh = sf.read_mesh(data / name)
        assert mesh.volumes[mesh.regions["sand"]].sum() == pytest.approx(1)


@pytest.mark.parametrize(("plane", "area"), [("xy", 1), ("xz", 1.5), ("yz", 3)])
def test_the_side_of_a_volume_can_be_projected(plane, area):
    entities = "$Entities\n0 0 0 1\n1 0 0 0 1 2 3 0 0\n$EndEntities\n"
    text = (
        f"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n{entities}$Nodes\n1 3 1 3\n2 1 0 3\n1\n2\n3\n"
        "1 0 0\n0 2 0\n0 0 3\n$EndNodes\n$Elements\n1 1 1 1\n2 1 2 1\n1 1 2 3\n$EndElements\n"
    )
    with told("To solve on their projection, pass plane='xy', 'xz' or 'yz'"):
        sf.read_mesh(file("a.msh", text))
    assert size("a.msh", plane=plane) == area


PENTAGON = [(0, 0), (2, 0), (2, 2), (1, 3), (0, 2)]
HEXAGON = [(0, 0), (1, -1), *PENTAGON[1:]]


@pytest.mark.parametrize(
    ("code", "plan", "heights", "expected"),
    [
        (15, PENTAGON, (0, 1), 5),
        (16, HEXAGON, (0, 1), 6),
        (36, [(0, 0), (2, 0), (0, 2), (1, 0), (1, 1), (0, 1)], (0,), 2),
        (41, PENTAGON, (0, 1), 5),
    ],
)
def test_pyvista_cuts_the_cells_that_are_not_read(code, plan, heights, expected):
    points = np.array([(x, y, z) for z in heights for x, y in plan], float)
    pv.UnstructuredGrid([len(points), *range(len(points))], [code], points).save("a.vtu")
    with told("Cut them with PyVista's triangulate()"):
        sf.read_mesh("a.vtu")
    pv.read("a.vtu").triangulate().save("a.vtu")
    assert size("a.vtu") == expected


DOUBLED = (
    '<Geometry GeometryType="XYZ"><DataItem ItemType="Function" Function="2 * $0" Dimensions="4 3">'
    f"{item('0 0 0 1 0 0 0 1 0 1 1 0', '4 3')}</DataItem></Geometry>"
)
SPACED = f'<Geometry GeometryType="ORIGIN_DXDYDZ">{item("0 0 0", 3)}{item("2 2 2", 3)}</Geometry>'


@pytest.mark.parametrize(
    ("suffix", "parts", "expected"),
    [
        (".vti", ['<Topology TopologyType="3DCoRectMesh" Dimensions="2 3 4"/>', SPACED], 48),
        (".vtk", ['<Topology TopologyType="2DSMesh" Dimensions="2 2"/>', DOUBLED], 4),
    ],
)
def test_what_the_reader_of_paraview_saves_is_read(suffix, parts, expected):
    with told(f"Save it from ParaView as {suffix}"):
        sf.read_mesh(file("a.xdmf", xdmf(*parts)))
    reader = vtkXdmfReader()
    reader.SetFileName("a.xdmf")
    reader.Update()
    pv.wrap(reader.GetOutputDataObject(0)).save(f"a{suffix}")
    assert size(f"a{suffix}") == expected


def test_an_included_mesh_is_read_from_its_own_file():
    file("mesh.xdmf", xdmf(CORNER, cells("Tetrahedron", "0 1 2 3", "1 4")))
    link = '<xi:include href="mesh.xdmf" xpointer="xpointer(/Xdmf/Domain/Grid/*)"/>'
    with told("'mesh.xdmf'. Read the mesh from that file"):
        sf.read_mesh(file("a.xdmf", xdmf(link)))
    assert size("mesh.xdmf") == 1


def test_arrays_are_found_beside_their_file():
    meshio.write("a.xdmf", meshio.Mesh([[0.0, 0], [1, 0], [0, 2]], [("triangle", [[0, 1, 2]])]))
    Path("moved").mkdir()
    Path("a.xdmf").rename("moved/a.xdmf")
    with told("Keep the two files together"):
        sf.read_mesh("moved/a.xdmf")
    Path("a.h5").rename("moved/a.h5")
    assert size("moved/a.xdmf") == 1


def test_a_format_that_only_pyvista_reads_can_be_converted_or_passed():
    text = "FACET FILE\n1\na\n0\n3 0 0\n0 0 0\n1 0 0\n0 2 0\n1\na\n1 3\n1 2 3 0 1\n"
    with told("Convert it to one of those, or pass what PyVista reads to as_mesh"):
        sf.read_mesh(file("a.facet", text))
    assert sf.as_mesh(pv.read("a.facet")).volumes.tolist() == [1]
    pv.read("a.facet").save("a.vtk")
    assert size("a.vtk") == 1


def test_the_name_that_a_message_asks_for_is_read():
    file("aquifer.msh", msh(TRIANGLE))
    for path, words in [(".", "Give a file name"), ("aquifier.msh", "Did you mean 'aquifer.msh'")]:
        with told(words):
            sf.read_mesh(path)
    with told("For a file use read_mesh"):
        sf.as_mesh("aquifer.msh")
    assert size("aquifer.msh") == 1


def test_a_coarser_grid_and_a_smaller_file_fit(monkeypatch):
    monkeypatch.setattr("stochfem._checks.memory_limit", lambda: 10**8)
    with told("Use a coarser one"):
        sf.as_mesh(pv.ImageData(dimensions=(101,) * 3))
    assert sf.as_mesh(pv.ImageData(dimensions=(3,) * 3, spacing=(50,) * 3)).volumes.sum() == pytest.approx(
        1e6
    )
    with Path("a.msh").open("wb") as large:
        large.truncate(6 * 10**7)
    with told("Use a smaller one"):
        sf.read_mesh("a.msh")
    assert size(file("a.msh", msh(TRIANGLE))) == 1


def newer_exodus():
    netCDF4.Dataset("a.exo", "w").close()
    sf.read_mesh("a.exo")


@pytest.mark.parametrize(
    ("module", "call", "package"),
    [
        ("netCDF4", newer_exodus, "netCDF4"),
        ("python_calamine", lambda: sf.read_measurements(file("a.xlsx", "PK\3\4")), "python-calamine"),
        ("flopy.mf6", lambda: sf.read_modflow("."), "flopy"),
    ],
)
def test_the_extra_to_install_has_the_library_that_lacks(module, call, package, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with told("pip install") as caught:
        call()
    extra = re.search(r"stochfem\[(\w+)\]", str(caught.value))[1]
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert [requirement.partition(">")[0] for requirement in extras[extra]] == [package]
