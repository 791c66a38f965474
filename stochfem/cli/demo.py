"""``stochfem demo``: a first study, which needs no files of the user's."""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path

from stochfem.fields.gaussian.kl.expansion import KarhunenLoeve
from stochfem.fields.lognormal import LogNormal
from stochfem.flow import Darcy
from stochfem.io.example_meshes import example_mesh
from stochfem.kernels import Exponential
from stochfem.plot import plot
from stochfem.uq import monte_carlo

SUMMARY = "Run a study of a synthetic aquifer, and write its result for ParaView and as a picture."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", type=Path, default=Path("output"), help="the folder to write in")
    parser.add_argument("--samples", type=int, default=2000, help="how many realisations to solve")


def run(arguments: argparse.Namespace) -> Iterator[str]:
    """The lines to print."""
    mesh = example_mesh("aquifer")
    kernel = Exponential(variance=1.0, length=(900, 300), angles=math.radians(30))
    conductivity = LogNormal(KarhunenLoeve(mesh, kernel, terms=40), median=1e-4)
    flow = Darcy(mesh, head={"river": 12.0, "lake": 10.0})

    result = monte_carlo(flow, conductivity, samples=arguments.samples, seed=1)
    grid = arguments.output / "aquifer.vtu"
    picture = arguments.output / "aquifer.png"
    result.write(grid)
    plot(result, "head", path=picture)

    low, high = result["outflow:lake"].quantile([0.05, 0.95])
    yield str(result)
    yield f"With 90% probability the lake receives {low:.3g} to {high:.3g} m3/s per metre of thickness."
    yield f"Open {grid} in ParaView, or look at {picture}."
