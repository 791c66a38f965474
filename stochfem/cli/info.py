"""``stochfem info MESH``."""

import argparse
import warnings
from collections.abc import Iterator

from stochfem.cli.options import as_options
from stochfem.io.readers import read_mesh
from stochfem.io.repair.flatten import PLANES
from stochfem.io.repair.report import counted
from stochfem.mesh import cell_shape, parts_of
from stochfem.mesh.naming import extent_text

SUMMARY = "print a mesh's size, names and repairs"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("mesh", help="a Gmsh, VTK, XDMF, Exodus or Abaqus file, or any that meshio reads")
    parser.add_argument(
        "--merge", action=argparse.BooleanOptionalAction, help="join coincident and hanging nodes"
    )
    parser.add_argument("--plane", choices=list(PLANES), help="project a curved surface onto this plane")


def run(arguments: argparse.Namespace) -> Iterator[str]:
    """The lines to print."""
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
        "repairs": [as_options(note) for note in parts_of(mesh).repairs],
    }
    yield arguments.mesh
    for heading, lines in sections.items():
        for i, line in enumerate(lines or ["none"]):
            yield f"  {'' if i else heading:<12}{line}"
