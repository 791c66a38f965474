"""The model of a folder, or of a simulation that FloPy holds.

FloPy may have lost or misread data when it loaded a simulation. So there are three readings: the simulation
as it is now, its files as MODFLOW reads them, and its files as FloPy does. Where the last two differ, FloPy
misread. Where the first and last differ, the user made a change.
"""

from __future__ import annotations

import math
import os
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any

import numpy as np

from stochfem._errors import InputError, warn
from stochfem._types import PathLike
from stochfem.flow.modflow.model import (
    ModflowModel,
    Package,
    flopy_errors,
    model_of,
    rewritten,
    used_packages,
)
from stochfem.flow.modflow.support import check_kinds, check_options
from stochfem.flow.modflow.text.lines import Folder, spelt_number
from stochfem.flow.modflow.text.name_files import SimulationFiles, check_one_model

if TYPE_CHECKING:
    from flopy.mf6 import MFModel, MFSimulation

_ROUNDING = 1e-13  # FloPy's two parsers may round a number's last digit differently.


def flow_model(source: PathLike | MFSimulation) -> ModflowModel:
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


def _from_files(name_file: Path) -> ModflowModel:
    files = SimulationFiles(name_file)
    check_kinds(package.kind for package in files.packages)
    with rewritten(files, files.packages) as (model, origins):
        for package in model.packagelist:
            if package.filename in origins:
                check_options(package, origins[package.filename].filename)
        check_kinds(package.package_type for package in model.packagelist)
        return model_of(model, origins)


def _from_memory(simulation: MFSimulation) -> ModflowModel:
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
        current = model_of(model)
    return _corrected(current, model)


def _corrected(current: ModflowModel, source: MFModel) -> ModflowModel:
    """``current``, which has the data of ``source``, with MODFLOW's reading of all that is not changed."""
    was_loaded = [any(block.loaded for block in each.blocks.values()) for each in used_packages(source)]
    loaded = [package for package, is_loaded in zip(current.packages, was_loaded, strict=True) if is_loaded]
    if not loaded:
        return current
    settings = source.simulation.simulation_data
    folder = Path(settings.mfpath.get_sim_path(last_loaded_path=True) or settings.mfpath.get_sim_path())
    try:
        right = _by_modflow(folder, loaded)
    except InputError as refusal:
        plain = _by_flopy(folder, loaded, settings.use_pandas)
        if all((twin := _twin(package, plain)) and _same(package.data, twin.data) for package in loaded):
            raise
        warn(f"FloPy may have misread the simulation's files, which MODFLOW would refuse. {refusal}")
        return current
    twins = {id(package): _twin(package, right) for package in loaded}
    differing = [each for each in loaded if (twin := twins[id(each)]) and not _same(each.data, twin.data)]
    plain = _by_flopy(folder, loaded, settings.use_pandas) if differing else []
    merged = {}
    for package in loaded:
        if (twin := twins[id(package)]) and (misread := _twin(package, plain)):
            merged[id(package)] = _merged(package, twin, misread)
        elif not twin and settings.use_pandas:
            _warn_of_gaps(package, len(current.packages[0].get("perioddata")))
    return current._replace(packages=[merged.get(id(package), package) for package in current.packages])


def _by_modflow(folder: Path, wanted: list[Package]) -> list[Package]:
    if not (name_file := Folder(folder).find("mfsim.nam")):
        return []
    files = SimulationFiles(name_file)
    listed = [each for each in files.packages if any(_is_file_of(one, each.filename) for one in wanted)]
    with rewritten(files, listed) as (model, origins):
        return model_of(model, origins).packages


def _by_flopy(folder: Path, wanted: list[Package], use_pandas: bool) -> list[Package]:
    """Nothing if FloPy cannot read the files, since they are then not those that it once loaded."""
    from flopy.mf6 import MFSimulation

    kinds = [package.kind.replace("rcha", "rch") for package in wanted]
    try:
        with flopy_errors():
            simulation = MFSimulation.load(
                sim_ws=folder, verbosity_level=0, load_only=kinds, use_pandas=use_pandas
            )
            models = (simulation.get_model(name) for name in simulation.model_names)
            return model_of(next(model for model in models if model.model_type.startswith("gwf"))).packages
    except InputError:
        return []


def _is_file_of(package: Package, filename: str) -> bool:
    """FloPy leaves the model's own folder off the name of a package's file."""
    parts = PureWindowsPath(package.filename.lower()).parts
    return PureWindowsPath(filename.lower()).parts[-len(parts) :] == parts


def _twin(package: Package, others: list[Package]) -> Package | None:
    twins = [other for other in others if other.kind == package.kind and _is_file_of(package, other.filename)]
    return min(twins, key=lambda twin: len(twin.filename), default=None)


def _merged(current: Package, right: Package, plain: Package) -> Package:
    data = dict(current.data)
    for name, rightly in right.data.items():
        now = current.data.get(name, {})
        plainly = plain.data.get(name, {})
        periods = sorted({*rightly, *plainly})
        misread = [period for period in periods if not _same(rightly.get(period), plainly.get(period))]
        inherited = [period for period in misread if _same(now.get(period), plainly.get(period))]
        if not inherited:
            continue
        if current.kind in ("dis", "disv"):
            raise InputError(
                f"FloPy misread {name.upper()} in {current.filename} when it loaded the simulation. "
                "Give the folder in place of the simulation."
            )
        if _same(now, plainly):
            data[name] = rightly
        else:
            warn(
                f"FloPy lost or misread period {', '.join(str(period + 1) for period in inherited)} of "
                f"{current.filename} when it loaded the simulation. That package has been changed since, so "
                "it is taken as it now is. Set those periods in the simulation too, or give the folder "
                "instead."
            )
    return current._replace(data=data)


def _warn_of_gaps(package: Package, periods: int) -> None:
    """For a package that cannot be compared: a block that FloPy lost leaves a gap after another."""
    blocks = package.data.get("stress_period_data", {})
    if blocks and len(blocks) < periods - min(blocks):
        warn(
            f"The file from which FloPy loaded {package.filename} is not found, so it cannot be checked. "
            "FloPy loses a PERIOD block that has no blank line before it. Load with use_pandas=False."
        )


def _same(first: Any, second: Any) -> bool:
    """Whether two readings agree, but for letter case, rounding and the names of boundaries."""
    if isinstance(first, dict) and isinstance(second, dict):
        return all(_same(first.get(key), second.get(key)) for key in {*first, *second})
    if not isinstance(first, np.ndarray | list | tuple) or not isinstance(second, np.ndarray | list | tuple):
        return _same_word(first, second)
    if len(first) != len(second) or not len(first):
        return len(first) == len(second)
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        if first.dtype.names and second.dtype.names:
            return _same(_columns(first), _columns(second))
        if first.dtype.kind in "if" and second.dtype.kind in "if":
            return first.size == second.size and np.allclose(
                first.ravel(), second.ravel(), rtol=_ROUNDING, atol=0, equal_nan=True
            )
    return all(map(_same, first, second))


def _columns(table: np.ndarray) -> list[np.ndarray]:
    return [table[name] for name in table.dtype.names or () if name != "boundname"]


def _same_word(first: Any, second: Any) -> bool:
    words = [str(value).lower() for value in (first, second)]
    if words[0] == words[1]:
        return True
    numbers = [spelt_number(word) for word in words]
    return None not in numbers and math.isclose(*np.array(numbers, float), rel_tol=_ROUNDING)
