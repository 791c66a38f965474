"""What the command says can be done with its options and its file, and then it is silent."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

import stochfem as sf
from stochfem.cli import main

FILE = {"numbers": "0 0", "cells": "8 4", "kind": 1, "law": "1 1", "prefix": "f_", "data": ["0.3 0.6 1"]}
CLOSE = ["0.3 0.6 1", "0.45 0.6 2"]
ZIGZAG = [f"{0.125 + i / 4} 0.6 {(-1) ** i}" for i in range(1, 8)]


@pytest.fixture
def generate(tmp_path, monkeypatch, capsys):
    """Run the command on an entra.in for a box of 2 by 1, and return what it says on stderr."""
    monkeypatch.chdir(tmp_path)

    def run(options="", **changes):
        numbers, cells, kind, law, prefix, data = (FILE | changes).values()
        lines = [numbers, "2 1", cells, kind, law, "1 2", prefix, len(data), *data]
        Path("entra.in").write_text("".join(f"{line}\n" for line in lines))
        main(["generate", "entra.in", *options.split()])
        return capsys.readouterr().err

    return run


def assert_followed(generate, remedy):
    """The run is silent, and its field holds the data."""
    assert generate(**remedy) == ""
    request = FILE | remedy
    mesh, values, _ = sf.read_labtran(f"{request['prefix']}0.dat")
    for row in request["data"]:
        *point, value = map(float, row.split())
        assert values[mesh.locate(point)] == pytest.approx(value)


def assert_remedies(generate, words, mistake, *remedies):
    assert words in generate(**mistake)
    for number, remedy in enumerate(remedies):
        assert_followed(generate, remedy | {"prefix": f"remedy{number}_"})


def options(text, **changes):
    return {"options": text} | changes


ROWS = [
    ("--method kl. Add that, or leave it out", options("--terms 20"), options("--terms 20 --method kl"), {}),
    ("give the kind 4 in the file", options("--nu 2"), options("--nu 2", kind=4)),
    (
        "Choose circulant, lu or kl",
        options("--method labtran"),
        *(options(f"--method {method}") for method in ("circulant", "lu", "kl")),
    ),
    (
        "Give more --terms, or use --method lu without that option",
        options("--method kl --terms 1", data=ZIGZAG),
        options("--method kl --terms 40", data=ZIGZAG),
        options("--method lu", data=ZIGZAG),
    ),
    (
        "Ask for fewer, or refine the mesh",
        options("--method kl --terms 50"),
        options("--method kl --terms 45"),
        options("--method kl --terms 50", cells="16 8"),
    ),
    ("vary too much. Give more cells in the file.\n", {"law": "0.2 1"}, {"law": "0.2 1", "cells": "16 8"}),
    (
        "Keep one datum a cell, or give more cells in the file.\n",
        {"data": CLOSE},
        {"data": CLOSE[:1]},
        {"data": CLOSE, "cells": "16 8"},
    ),
    (
        "Give a rougher kind in the file, such as 1.\n",
        options("--method lu", kind=3, law="9 1", data=ZIGZAG),
        options("--method lu", kind=1, law="9 1", data=ZIGZAG),
    ),
    (
        "Give ln K less its mean as the data, and its variance in the file.\n",
        {"data": ["0.3 0.6 -7", "1.3 0.6 -11"]},
        {"data": ["0.3 0.6 2", "1.3 0.6 -2"], "law": "1 4"},
    ),
]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0].strip())
def test_the_remedy_gives_a_field_that_holds_the_data(row, generate):
    assert_remedies(generate, *row)


def test_a_file_that_exists(generate):
    Path("f_0.dat").write_text("mine")
    assert "Pass --force to replace, or change the prefix" in generate()
    assert_followed(generate, {"prefix": "g_"})
    assert_followed(generate, options("--force"))


def test_fields_that_would_fill_the_disk(generate, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    assert "GB. Ask for fewer." in generate(numbers="0 9")
    assert_followed(generate, {})


def memory(megabytes):
    return {"stochfem._checks._ALWAYS_FITS": 0, "stochfem._checks.memory_limit": lambda: megabytes * 1e6}


WIDE = {"cells": "40 20"}
SPARSE = {"cells": "92 46", "law": "0.1 1"}
AT_A_LIMIT = [
    (
        memory(0.2),
        "Ask for fewer fields, or leave it out",
        options("--vtk", numbers="0 19", **WIDE),
        options("--vtk", numbers="0 1", **WIDE),
        options("", numbers="0 19", **WIDE),
    ),
    (memory(0.2), "Give fewer cells in the file", {"kind": 2} | WIDE, {"kind": 2}),
    (
        memory(20),
        "Ask for fewer --terms, or use --method lu without that option",
        options("--method kl --terms 800", **WIDE),
        options("--method kl --terms 20", **WIDE),
        options("--method lu", **WIDE),
    ),
    (
        memory(0.1),
        "Use --method lu, which",
        options("--method circulant", **WIDE),
        options("--method lu", **WIDE),
    ),
    (
        memory(0.8),
        "Use --method circulant.",
        options("--method lu", **SPARSE),
        options("--method circulant", **SPARSE),
    ),
    (
        {"stochfem.fields.gaussian.circulant._POINTS_ALLOWED": 1},
        "Use --method lu or kl",
        options("--method circulant", kind=3, law="3 1"),
        options("--method lu", kind=3, law="3 1"),
        options("--method kl", kind=3, law="3 1"),
    ),
    (
        {"stochfem.fields.gaussian.kl.eigen._RESTARTS": 0},
        "--method lu or circulant suits better",
        options("--method kl --terms 3", **WIDE),
        options("--method lu", **WIDE),
        options("--method circulant", **WIDE),
    ),
    (
        {
            "stochfem.fields.gaussian.lu._DENSE_CELLS": 0,
            "stochfem.fields.gaussian.lu._PROMISED_ERROR": -1,
        },
        "suit --method kl or circulant better",
        options("--method lu", kind=3),
        options("--method kl", kind=3),
        options("--method circulant", kind=3),
    ),
]


@pytest.mark.parametrize("row", AT_A_LIMIT, ids=lambda row: row[1])
def test_a_remedy_at_a_limit_that_is_lowered_to_keep_the_run_short(row, generate, monkeypatch):
    for name, value in row[0].items():
        monkeypatch.setattr(name, value)
    assert_remedies(generate, *row[1:])


def test_the_help_that_a_misuse_names(capsys):
    with pytest.raises(SystemExit):
        main(["info"])
    assert "See 'stochfem info --help'" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="0"):
        main(["info", "--help"])
    assert "a Gmsh, VTK" in capsys.readouterr().out
