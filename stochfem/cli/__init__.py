"""The ``stochfem`` command."""

import argparse
import io
import re
import runpy
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import NoReturn, TextIO

from stochfem._errors import InputError, SolverError
from stochfem._version import __version__
from stochfem.cli import generate
from stochfem.io.readers import read_mesh
from stochfem.io.repair.flatten import PLANES
from stochfem.io.source import bundled_file, counted
from stochfem.mesh.base import cell_shape, extent_text, parts_of

# Remedies in the words of the command line, whose user cannot pass Python's arguments.
_SPELLINGS = (
    (r"\bmerge=True\b", "--merge"),
    (r"\bplane='(\w+)'", r"--plane \1"),
    (r"terms(?: or less energy)?, or use LU\b", "--terms, or use --method lu without that option"),
    (r"\b([Uu]se) LU or KarhunenLoeve\b", r"\1 --method lu or kl"),
    (r"\b([Uu]se) LU\b", r"\1 --method lu"),
    (r"Give fewer neighbors, or use Circulant or KarhunenLoeve", "Use --method circulant"),
    (r"KarhunenLoeve better, or Circulant on a box mesh", "--method kl or circulant better"),
    (r"LU or Circulant suits", "--method lu or circulant suits"),
    (r"Give a larger base or cutoff", "Give fewer cells in the file"),
    (r"Refine the mesh, or build the field on .*", "Give more cells in the file."),
    (r"Give noise, or refine the mesh if .*", "Keep one datum a cell, or give more cells in the file."),
    (r"Give noise, use a rougher kernel, .*", "Give a rougher kind in the file, such as 1."),
    (r"Give the field the mean .*", "Give ln K less its mean as the data, and its variance in the file."),
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"stochfem: error: {message}. See '{self.prog} --help'.\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. An error or a warning is one line on standard error."""
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            for line in arguments.run(arguments):
                _print(line, sys.stdout)
    except (InputError, SolverError, OSError, MemoryError) as error:
        message = " ".join(str(error).splitlines()) or "out of memory."
        _print(f"stochfem: error: {_as_options(message)}", sys.stderr)
        return 1
    except KeyboardInterrupt:
        _print("stochfem: interrupted.", sys.stderr)
        return 130
    return 0


def _parser() -> _Parser:
    """Each command sets ``run``, which yields the lines to print."""
    parser = _Parser(
        prog="stochfem", description="Run a demonstration, inspect meshes and generate random fields."
    )
    parser.add_argument("--version", action="version", version=f"stochfem {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="{demo,info,generate}", required=True)

    def command(name: str, run: Callable[[argparse.Namespace], Iterable[str]], summary: str) -> _Parser:
        added = commands.add_parser(name, help=summary, description=summary)
        added.set_defaults(run=run)
        return added

    summary = "Run a study of a synthetic aquifer, and write its result for ParaView and as a picture."
    demo = command("demo", _demo, summary)
    demo.add_argument("--output", type=Path, default=Path("output"), help="the folder to write in")
    demo.add_argument("--samples", type=int, default=2000, help="how many realisations to solve")

    info = command("info", _info, "print a mesh's size, names and repairs")
    info.add_argument("mesh", help="a Gmsh, VTK, XDMF, Exodus or Abaqus file, or any that meshio reads")
    info.add_argument(
        "--merge", action=argparse.BooleanOptionalAction, help="join coincident and hanging nodes"
    )
    info.add_argument("--plane", choices=list(PLANES), help="project a curved surface onto this plane")

    generate.add_arguments(command("generate", generate.run, generate.SUMMARY))
    return parser


def _demo(arguments: argparse.Namespace) -> Iterator[str]:
    """The first study of the gallery, which needs no files of the user's."""
    example = runpy.run_path(str(bundled_file("examples/aquifer.py")))
    with redirect_stdout(io.StringIO()) as printed:
        example["main"](arguments.output, arguments.samples)
    yield from printed.getvalue().splitlines()


def _info(arguments: argparse.Namespace) -> Iterator[str]:
    """The size, names and repairs of a mesh."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Each is among the repairs below.
        mesh = read_mesh(arguments.mesh, plane=arguments.plane, merge=arguments.merge)
    measure = ("length", "area", "volume")[mesh.dim - 1]
    sections = {
        "dimension": [f"{mesh.dim}D"],
        "points": [f"{len(mesh.points):,}"],
        "cells": [f"{len(mesh.cells):,} {cell_shape(mesh).plural}"],
        "extent": [extent_text(mesh)],
        measure: [
            f"{mesh.volumes.sum():.10g}, in cells of {mesh.volumes.min():.3g} to {mesh.volumes.max():.3g}"
        ],
        "boundaries": [f"{name} ({counted(len(held), 'facet')})" for name, held in mesh.boundaries.items()],
        "regions": [f"{name} ({counted(len(held), 'cell')})" for name, held in mesh.regions.items()],
        "cell data": list(mesh.cell_data),
        "repairs": [_as_options(note) for note in parts_of(mesh).repairs],
    }
    yield arguments.mesh
    for heading, lines in sections.items():
        for i, line in enumerate(lines or ["none"]):
            yield f"  {'' if i else heading:<12}{line}"


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    _print(f"stochfem: warning: {_as_options(str(message))}", sys.stderr)


def _print(line: str, stream: TextIO) -> None:
    """A name that the terminal's encoding lacks is escaped, rather than fatal."""
    encoding = stream.encoding or "utf-8"
    print(line.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def _as_options(message: str) -> str:
    """A message of the library, with the options that stand for its arguments."""
    for argument, option in _SPELLINGS:
        message = re.sub(argument, option, message)
    return message
