import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import pyvista as pv

import stochfem as sf
from stochfem.cli import main

STRIP = Path(__file__).parent.parent / "io" / "readers" / "data" / "strip_41_order_2.msh"
DATA = np.array([[0.31, 0.62, 1.0], [1.51, 0.21, -0.5]])


@pytest.fixture
def generate(tmp_path, monkeypatch):
    """Write an entra.in, run the command on it, and return its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*options, numbers="0 2", grid="2 1\n8 4", kind=2, law="0.5 1", seeds="1 2", data=DATA):
        rows = "".join(" ".join(map(str, row)) + "\n" for row in data)
        Path("entra.in").write_text(f"{numbers}\n{grid}\n{kind}\n{law}\n{seeds}\nout/f_\n{len(data)}\n{rows}")
        return main(["generate", "entra.in", *options])

    return run


def field(number):
    return sf.read_labtran(f"out/f_{number}.dat")[1]


def test_info_prints_sizes_names_and_repairs(capsys):
    assert main(["info", str(STRIP)]) == 0
    printed, errors = capsys.readouterr()
    for part in (
        "2D",
        "triangles",
        "x from 0 to 3, y from 0 to 1",
        "rio São (1 facet)",
        "sand",
        "higher order",
    ):
        assert part in printed
    assert not errors


def test_an_error_is_one_line_and_a_status(tmp_path):
    (tmp_path / "cut.msh").write_bytes(STRIP.read_bytes()[:600])
    command = [sys.executable, "-m", "stochfem.cli", "info", tmp_path / "cut.msh"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert (run.returncode, run.stdout, run.stderr.count("\n")) == (1, "", 1)
    assert run.stderr.startswith("stochfem: error: Cannot read") and "cut.msh" in run.stderr


@pytest.mark.parametrize(("arguments", "status"), [(["--version"], 0), ([], 2), (["info"], 2), (["mesh"], 2)])
def test_version_and_misuse(arguments, status, capsys):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    printed, errors = capsys.readouterr()
    assert stop.value.code == status
    assert (printed, errors.count("\n")) == (("", 1) if status else (f"stochfem {sf.__version__}\n", 0))


@pytest.mark.parametrize(
    ("kind", "options", "provider"),
    [
        (2, [], "Labtran"),
        (2, ["--method", "LU"], "LU"),
        (1, [], "Circulant"),
        (1, ["--method", "kl", "--terms", "9"], "KarhunenLoeve"),
        (3, [], "Circulant"),
        (4, ["--nu", "2.5"], "Circulant"),
    ],
)
def test_fields_honour_the_data(kind, options, provider, generate, capsys):
    assert generate(*options, kind=kind) == 0
    assert provider in capsys.readouterr().out
    assert sorted(path.name for path in Path("out").iterdir()) == ["f_0.dat", "f_1.dat", "f_2.dat"]
    mesh, values, header = sf.read_labtran("out/f_2.dat")
    assert header == {"kind": kind, "parameter": 0.5}
    np.testing.assert_allclose(values[mesh.locate(DATA[:, :2])], DATA[:, 2], atol=1e-8)


@pytest.mark.parametrize(("kind", "correlation"), [(1, np.exp(-0.5)), (3, np.exp(-0.25)), (4, 0.78489)])
def test_fields_have_the_covariance_asked_for(kind, correlation, generate):
    generate(numbers="0 0", grid="120 120\n120 120", kind=kind, law="2 4", data=[])
    values = field(0).reshape(120, 120)
    # Over 14,400 cells the semivariance at one cell's distance has a relative error of about 3%.
    assert np.mean(np.diff(values) ** 2) / 2 == pytest.approx(4 * (1 - correlation), rel=0.1)


@pytest.mark.parametrize("kind", [1, 2])
def test_a_field_depends_only_on_the_seeds_and_its_number(kind, generate):
    generate(kind=kind)
    first, second = field(1), field(2)
    generate("--force", kind=kind, numbers="2 3")
    assert np.array_equal(field(2), second) and not np.allclose(first, second)
    generate("--force", kind=kind, seeds="1 3")
    assert not np.allclose(field(2), second)


def test_three_dimensions_and_a_series_for_paraview(generate):
    assert generate("--vtk", numbers="5 6", grid="2 1 1\n4 3 2", data=[[0.1, 0.1, 0.9, 3.0]]) == 0
    reader = pv.get_reader("out/f_series.pvd")
    assert reader.time_values == [5, 6]
    reader.set_active_time_value(6)
    np.testing.assert_array_equal(reader.read()[0]["Y"], field(6))
    assert field(6)[12] == pytest.approx(3)


def test_nothing_is_replaced_without_force(generate, capsys):
    Path("out").mkdir()
    Path("out/f_2.dat").write_text("mine")
    assert generate() == 1
    assert "--force" in capsys.readouterr().err
    assert [path.read_text() for path in Path("out").iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ([], {"data": [[0.5, 1.5, 1]]}, "outside the mesh"),
        ([], {"grid": "1 1\n1000000 1000000"}, "GB"),
        ([], {"numbers": "0 1000000000000"}, "GB of disk"),
        (["--method", "labtran"], {"kind": 1}, "makes fractal fields"),
        (["--terms", "5"], {}, "goes with --method kl"),
    ],
)
def test_a_refused_request_writes_nothing(options, changes, message, generate, capsys):
    assert generate(*options, **changes) == 1
    errors = capsys.readouterr().err
    assert message in errors and errors.count("\n") == 1
    assert not Path("out").exists()


def test_a_warning_is_one_line(generate, capsys):
    assert generate(data=[[0.3, 0.6, 1], [0.31, 0.61, 2]]) == 0
    errors = capsys.readouterr().err
    assert errors.startswith("stochfem: warning:") and errors.count("\n") == 1


def test_remedies_name_options_and_these_work(tmp_path, capsys):
    hill = sf.box_mesh(1, (2, 2)).to_pyvista()
    hill.points[4, 2] = 0.3
    hill.save(tmp_path / "hill.vtu")
    assert main(["info", str(tmp_path / "hill.vtu")]) == 1
    assert "pass --plane xy" in capsys.readouterr().err
    assert main(["info", str(tmp_path / "hill.vtu"), "--plane", "xy"]) == 0

    slit = sf.box_mesh(2, (2, 2)).with_boundaries(wall=lambda p: p[:, 0] == 1).cut("wall")
    sf.write_vtk(tmp_path / "slit.vtu", slit)
    main(["info", str(tmp_path / "slit.vtu")])
    assert "read it with --merge" in capsys.readouterr().out
    main(["info", str(tmp_path / "slit.vtu"), "--merge"])
    assert "Nothing flows" not in capsys.readouterr().out


def test_a_smoothness_that_the_kind_lacks_is_not_ignored_in_silence(generate, capsys):
    assert generate("--nu", "2.5", kind=1, numbers="0 0") == 0
    assert "--nu is ignored" in capsys.readouterr().err
    assert generate("--nu", "2.5", "--force", kind=4, numbers="0 0") == 0
    assert not capsys.readouterr().err
