"""Each row: a call that is refused or warned of, the remedy that it names, and that remedy followed."""

import re
from pathlib import Path

import meshio
import numpy as np
import pytest
import pyvista as pv
from scipy import stats

import stochfem as sf

SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
UPRIGHT = np.insert(SQUARE, 1, 5, axis=1)
NODES = "*NODE\n1,0,0\n2,1,0\n3,0,1\n" + "".join(f"{i},{i},9\n" for i in range(4, 12))
ABAQUS = NODES + "*ELEMENT, TYPE=CPS3\n1,1,2,3\n"


def area(mesh):
    return mesh.volumes.sum()


def file(name, text):
    Path(name).write_text(text)
    return name


def values(text, **options):
    return sf.read_measurements(file("a.csv", text), **options)[1].tolist()


def strip():
    return sf.box_mesh((3, 1), (3, 1))


def ell():
    """Three unit squares, in which the line x = 1 is first an outer facet and then an inner one."""
    box = sf.box_mesh(2, (2, 2))
    return sf.Mesh(box.points[:8], box.cells[:3])


def on_line(p):
    return p[:, 0] == 1


def blocks():
    return pv.MultiBlock([strip().to_pyvista()])


def tenths(predicate):
    return len(sf.box_mesh(1, 10).with_boundaries(a=predicate).boundaries["a"])


def written(**data):
    sf.write_vtk("a.vtu", strip(), cell_data=data)
    return sf.read_mesh("a.vtu").cell_data["k"][0].tolist()


def first_step(k):
    sf.write_series("a.pvd", strip(), cell_data={"k": k})
    return sf.read_mesh("a.pvd").cell_data["k"].tolist()


REMEDIES = [
    (
        lambda: sf.Mesh(UPRIGHT, [[0, 1, 2]]),
        "as_mesh(meshio.Mesh(points, [('triangle', cells)]))",
        lambda: area(sf.as_mesh(meshio.Mesh(UPRIGHT, [("triangle", [[0, 1, 2]])]))) == 0.5,
    ),
    (
        lambda: sf.Mesh(SQUARE[:3], [[0, 1, 2, 2]]),
        "as_mesh(meshio.Mesh(points, [('quad', cells)]))",
        lambda: area(sf.as_mesh(meshio.Mesh(SQUARE[:3], [("quad", [[0, 1, 2, 2]])]))) == 0.5,
    ),
    (lambda: sf.as_mesh(blocks()), "their combine()", lambda: area(sf.as_mesh(blocks().combine())) == 3),
    (
        lambda: ell().with_boundaries(a=on_line),
        "pass the mask predicate(mesh.points[mesh.facets].mean(axis=1))",
        lambda: (
            len(ell().with_boundaries(a=on_line(ell().points[ell().facets].mean(1))).boundaries["a"]) == 2
        ),
    ),
    (
        lambda: tenths(lambda p: p[:, 0] == 0.3),
        "abs(a - b) < d, with d a tenth of a cell",
        lambda: tenths(lambda p: abs(p[:, 0] - 0.3) < 0.01) == 1,
    ),
    (
        lambda: sf.read_mesh(file("a.inp", ABAQUS)),
        "add a last line: ** END",
        lambda: area(sf.read_mesh(file("a.inp", ABAQUS + "** END\n"))) == 0.5,
    ),
    (
        lambda: values("x;y;K;note\n1;2;3;a;b\n4;5;6;c\n"),
        "Put text that holds ';' within quotes",
        lambda: values('x;y;K;note\n1;2;3;"a;b"\n4;5;6;c\n') == [3, 6],
    ),
    (
        lambda: values("x,y,K\n1,2,3,5\n4,5,6\n"),
        "Put decimal commas",
        lambda: values('x,y,K\n1,2,"3,5"\n4,5,6\n') == [3.5, 6],
    ),
    (
        lambda: values("x y K\n1 2 3\n4 5\n7 8 9\n"),
        "pass missing='skip'",
        lambda: values("x y K\n1 2 3\n4 5\n7 8 9\n", missing="skip") == [3, 9],
    ),
    (
        lambda: written(k=np.arange(12).reshape(4, 3)),
        "transpose it",
        lambda: written(k=np.arange(12).reshape(4, 3).T) == [0, 3, 6, 9],
    ),
    (
        lambda: first_step(np.arange(12).reshape(3, 4)),
        "swap the two",
        lambda: first_step(np.arange(12).reshape(3, 4).T) == [0, 4, 8],
    ),
    (
        lambda: sf.plot(sf.Inputs(a=stats.norm())),
        "Its sample(n) gives the numbers",
        lambda: sf.Inputs(a=stats.norm()).sample(3, seed=1)["a"].shape == (3,),
    ),
]


@pytest.mark.parametrize(("call", "remedy", "followed"), REMEDIES, ids=[row[1] for row in REMEDIES])
def test_a_remedy_can_be_followed(call, remedy, followed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((sf.InputError, UserWarning), match=re.escape(remedy)):
        call()
    assert followed()


def told(words):
    return pytest.raises((sf.InputError, UserWarning), match=re.escape(words))


def test_components_are_written_under_names_of_their_own(tmp_path):
    mesh = sf.box_mesh(1, (2, 2))
    k = np.arange(16.0).reshape(4, 4)
    with told("for components, give each a name of its own"):
        sf.write_vtk(tmp_path / "a.vtu", mesh, cell_data={"k": k})
    sf.write_vtk(tmp_path / "a.vtu", mesh, cell_data=dict(zip("abcd", k.T, strict=True)))
    assert sf.read_mesh(tmp_path / "a.vtu").cell_data["b"].tolist() == [1, 5, 9, 13]


def test_a_mesh_alone_is_written_by_write_vtk(tmp_path):
    with told("For the mesh alone, use write_vtk"):
        sf.write_series(tmp_path / "a.vtkhdf", strip())
    sf.write_vtk(tmp_path / "a.vtkhdf", strip())
    assert area(sf.read_mesh(tmp_path / "a.vtkhdf")) == 3


def test_names_that_look_alike_are_written_once_one_is_changed(tmp_path):
    with told("Rename one of them"):
        sf.write_vtk(tmp_path / "a.vtkhdf", strip(), cell_data={"m/s": [1, 2, 3], "m\u2215s": [4, 5, 6]})
    sf.write_vtk(tmp_path / "a.vtkhdf", strip(), cell_data={"m/s": [1, 2, 3], "k": [4, 5, 6]})
    arrays = sf.read_mesh(tmp_path / "a.vtkhdf").cell_data
    assert (arrays["m/s"].tolist(), arrays["k"].tolist()) == ([1, 2, 3], [4, 5, 6])


def test_a_field_on_a_box_is_written_and_read_as_text(tmp_path):
    path = tmp_path / "f.dat"
    options = {"kind": "exponential", "parameter": 3}
    with told("as from box_mesh"):
        sf.write_labtran(path, ell(), [1, 2, 3], **options)
    path.write_bytes(b"PK\3\4")
    with told("Save it as text"):
        sf.read_labtran(path)
    sf.write_labtran(path, strip(), [1, 2, 3], **options)
    assert sf.read_labtran(path)[1].tolist() == [1, 2, 3]
