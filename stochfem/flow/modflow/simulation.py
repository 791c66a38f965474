"""The model of a folder, or of a simulation that FloPy holds."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from stochfem._errors import InputError
from stochfem._types import PathLike
from stochfem.flow.modflow.comparison import corrected
from stochfem.flow.modflow.model import Model, flopy_errors, mended, model_of
from stochfem.flow.modflow.support import check_kinds, check_options
from stochfem.flow.modflow.text import Folder, SimulationFiles, check_one_model

if TYPE_CHECKING:
    from flopy.mf6 import MFSimulation


def flow_model(source: PathLike | MFSimulation) -> Model:
    """The one groundwater flow model of a folder, an ``mfsim.nam``, or FloPy's simulation or model."""
    try:
        from flopy.mf6 import MFModel, MFSimulation
    except ImportError as error:
        raise InputError(
            "read_modflow needs FloPy. Install it with: pip install 'stochfem[modflow]'"
        ) from error
    if isinstance(source, str | os.PathLike):
        return _from_files(_name_file(Path(source).expanduser()))
    if isinstance(source, MFModel):
        return _from_memory(source.simulation)
    if isinstance(source, MFSimulation):
        return _from_memory(source)
    raise InputError(
        "read_modflow takes a MODFLOW 6 folder, its mfsim.nam or a flopy.mf6.MFSimulation, "
        f"got {type(source).__name__}. Convert a model of an older MODFLOW with mf5to6."
    )


def _name_file(path: Path) -> Path:
    is_name_file = path.name.lower() == "mfsim.nam" and not path.is_dir()
    if not (path.parent if is_name_file else path).exists():
        raise InputError(f"There is no file or folder '{path}'.")
    folder = path if path.is_dir() else path.parent
    if not (name_file := Folder(folder).find("mfsim.nam")):
        raise InputError(
            f"'{folder}' has no mfsim.nam, so it is not a MODFLOW 6 simulation. "
            "Give the folder that has one, or convert a model of an older MODFLOW with mf5to6."
        )
    if not path.is_dir() and not is_name_file:
        raise InputError(f"'{path}' is one file of a simulation. Give its folder, or its mfsim.nam.")
    return name_file


def _from_files(name_file: Path) -> Model:
    files = SimulationFiles(name_file)
    check_kinds(package.kind for package in files.packages)
    with mended(files, files.packages) as (model, origins):
        for package in model.packagelist:
            if package.filename in origins:
                check_options(package, origins[package.filename].filename)
        check_kinds(package.package_type for package in model.packagelist)
        return model_of(model, origins)


def _from_memory(simulation: MFSimulation) -> Model:
    with flopy_errors("If its files hold what you want, give their folder in place of the simulation."):
        models = [simulation.get_model(name) for name in simulation.model_names]
        exchanges = [exchange.exchange_type for exchange in simulation.exchange_files]
        check_one_model([(model.name, model.model_type) for model in models], exchanges)
        model = next(model for model in models if model.model_type.lower().startswith("gwf"))
        for package in model.packagelist:
            check_options(package, package.filename)
        # FloPy passes over a type that it does not know, so the name file is asked too.
        listed = [row[0].lower().removesuffix("6") for row in model.name_file.packages.get_data()]
        check_kinds(package.package_type for package in model.packagelist)
        check_kinds(listed, "take its row out of the model's name_file.packages")
        held = model_of(model)
    return corrected(held, model)
