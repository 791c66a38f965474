"""``stochfem generate entra.in``: the job of Borges's Fortran programs."""

import argparse
import hashlib
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError, SolverError, warn
from stochfem.fields.gaussian.base import GaussianField
from stochfem.fields.gaussian.circulant import Circulant
from stochfem.fields.gaussian.kl.expansion import KarhunenLoeve
from stochfem.fields.gaussian.labtran import Labtran
from stochfem.fields.gaussian.lu import LU
from stochfem.io.labtran import KINDS, FieldRequest, read_entra, write_labtran
from stochfem.io.source import counted
from stochfem.io.vtk.writing import write_series
from stochfem.kernels import Exponential, Kernel, Matern, PowerLaw, SquaredExponential
from stochfem.mesh import Mesh, box_mesh

SUMMARY = "write the Gaussian fields that an entra.in file asks for"
_TERMS = 200  # Of a Karhunen-Loeve expansion, unless --terms says otherwise.
_NU = 1.5
_BYTES_A_VALUE = 20  # A number with all its digits, as text.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="entra.in", help="the grid, the covariance, the seeds and the data")
    parser.add_argument(
        "--method",
        type=str.lower,
        choices=["labtran", "circulant", "lu", "kl"],
        help="the provider (default: labtran for a fractal field, otherwise the best exact one)",
    )
    parser.add_argument("--terms", type=int, help=f"terms of --method kl (default: up to {_TERMS})")
    parser.add_argument("--nu", type=float, help=f"smoothness of a Matern field (default: {_NU})")
    parser.add_argument("--vtk", action="store_true", help="also write <prefix>series.pvd for ParaView")
    parser.add_argument("--force", action="store_true", help="replace files that exist")


def run(arguments: argparse.Namespace) -> Iterator[str]:
    """Write ``<prefix><number>.dat`` for each field number, and yield the lines to print."""
    request = read_entra(arguments.input)
    mesh = box_mesh(request.size, request.cells)
    count = len(request.numbers)
    series = Path(f"{request.prefix}series.pvd")
    _check_room(series.parent, count * len(mesh.cells), arguments.vtk)
    paths = [Path(f"{request.prefix}{number}.dat") for number in request.numbers]
    if not arguments.force:
        _refuse_to_replace([*paths, series] if arguments.vtk else paths)

    field = _provider(mesh, request, arguments)
    if len(request.values):
        field = field.condition(request.points, request.values)
    yield repr(field)
    seed = _one_seed(request.seeds)
    kept = np.empty((count if arguments.vtk else 0, len(mesh.cells)))
    for row, (number, path) in enumerate(zip(request.numbers, paths, strict=True)):
        (values,) = field.sample(1, seed=seed, start=number)
        write_labtran(path, mesh, values, kind=request.kind, parameter=request.parameter)
        if arguments.vtk:
            kept[row] = values
    yield f"Wrote {counted(count, 'field')}: {paths[0]}{f' to {paths[-1]}' if count > 1 else ''}"
    if arguments.vtk:
        write_series(series, mesh, cell_data={"Y": kept}, times=request.numbers)
        yield f"Open {series} in ParaView."


def _check_room(folder: Path, values: int, vtk: bool) -> None:
    existing = next(parent for parent in (folder.absolute(), *folder.absolute().parents) if parent.exists())
    needed = _BYTES_A_VALUE * values
    free = shutil.disk_usage(existing).free
    if needed > free:
        raise InputError(
            f"The fields need {needed / 1e9:,.1f} GB of disk, of {free / 1e9:,.1f} GB. Ask for fewer."
        )
    if vtk:
        _checks.fits_in_memory("--vtk", 16 * values, "Ask for fewer fields, or leave it out.")


def _refuse_to_replace(paths: list[Path]) -> None:
    if existing := [path for path in paths if path.exists()]:
        others = f", and so do {len(existing) - 1:,} more" if existing[1:] else ""
        raise InputError(f"'{existing[0]}' exists{others}. Pass --force to replace, or change the prefix.")


def _one_seed(seeds: list[int]) -> int:
    """A seed that depends on each of the file's seeds, and on their order."""
    return int.from_bytes(hashlib.sha256(" ".join(map(str, seeds)).encode()).digest()[:8], "little") >> 1


def _provider(mesh: Mesh, request: FieldRequest, arguments: argparse.Namespace) -> GaussianField:
    fractal = KINDS[request.kind] == "fractal"
    method = arguments.method or ("labtran" if fractal else None)
    if arguments.terms is not None and method != "kl":
        raise InputError("--terms goes with --method kl. Add that, or leave it out.")
    if arguments.nu is not None and KINDS[request.kind] != "matern":
        warn(
            f"--nu is ignored for {KINDS[request.kind]} fields. For Matern ones, give the kind 4 in the file."
        )
    if method == "labtran":
        if not fractal:
            raise InputError(
                f"--method labtran makes fractal fields, but the file asks for {KINDS[request.kind]} ones. "
                "Choose circulant, lu or kl."
            )
        return Labtran(mesh, beta=request.parameter, variance=request.variance)
    kernel = _kernel(request, _NU if arguments.nu is None else arguments.nu)
    if method == "kl":
        terms = min(_TERMS, len(mesh.cells)) if arguments.terms is None else arguments.terms
        return KarhunenLoeve(mesh, kernel, terms=terms)
    if method != "lu":
        try:
            return Circulant(mesh, kernel)
        except (InputError, SolverError):  # A length far beyond the box has no embedding that fits.
            if method == "circulant":
                raise
    return LU(mesh, kernel)


def _kernel(request: FieldRequest, nu: float) -> Kernel:
    variance = request.variance
    parameter = request.parameter
    match KINDS[request.kind]:
        case "exponential":
            return Exponential(variance=variance, length=parameter)
        case "squared exponential":
            return SquaredExponential(variance=variance, length=parameter)
        case "matern":
            return Matern(nu=nu, variance=variance, length=parameter)
    finest = min(length / count for length, count in zip(request.size, request.cells, strict=True))
    return PowerLaw(variance=variance, beta=parameter, cutoff=finest)
