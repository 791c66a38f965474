"""Loading a MODFLOW 6 simulation with FloPy, and refusing whatever would change its flow unseen."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array, PathLike
from stochfem.io.source import CUT_SHORT

if TYPE_CHECKING:
    from flopy.mf6 import MFModel, MFSimulation
    from flopy.mf6.mfpackage import MFPackage

_STRESSES = ("chd", "wel", "rch", "rcha", "ghb", "riv", "drn")
_PACKAGES = {"dis", "disv", "npf", "ic", "sto", *_STRESSES}
_OUTPUT_PACKAGES = {"oc", "obs", "ncf"}
_APPLIED_OPTIONS = {
    *("xorigin", "yorigin", "angrot", "k22overk", "k33overk", "storagecoefficient"),
    *("readasarrays", "auxiliary", "auxmultname", "fixed_cell"),
}
# These set MODFLOW's output, its labels or its way of solving, and leave the equations as they are.
_HARMLESS_OPTIONS = re.compile(
    r"(print|save|export)_.*|(obs|grb|ncf|afrcsv)_filerecord|nogrb|crs|length_units|boundnames"
    r"|xt3doptions|dev_no_newton|dev_omega"
)
_OPTION_NAMES = {
    "ts_filerecord": "TS6",
    "tas_filerecord": "TAS6",
    "tvk_filerecord": "TVK6",
    "tvs_filerecord": "TVS6",
    "rewet_record": "REWET",
    "cvoptions": "VARIABLECV",
}


def flow_model(source: PathLike | MFSimulation) -> MFModel:
    """The one groundwater flow model of a folder, an ``mfsim.nam``, or FloPy's simulation or model."""
    try:
        from flopy.mf6 import MFModel, MFSimulation
    except ImportError as error:
        raise InputError(
            "read_modflow needs FloPy. Install it with: pip install 'stochfem[modflow]'"
        ) from error
    if isinstance(source, str | os.PathLike):
        source = _load(Path(source).expanduser())
    elif isinstance(source, MFModel):
        source = source.simulation
    elif not isinstance(source, MFSimulation):
        raise InputError(
            "read_modflow takes a MODFLOW 6 folder, its mfsim.nam or a flopy.mf6.MFSimulation, "
            f"got {type(source).__name__}. Convert a model of an older MODFLOW with mf5to6."
        )
    simulation: MFSimulation = source
    models = [simulation.get_model(name) for name in simulation.model_names]
    flows = [model for model in models if model.model_type.lower().startswith("gwf")]
    if len(flows) != 1:
        names = ", ".join(f"{model.name} ({model.model_type.upper()})" for model in models) or "none"
        raise InputError(
            f"The simulation must hold one GWF model, with no GWF-GWF exchange. Its models are: {names}."
        )
    _refuse_unsupported(flows[0])
    return flows[0]


def _load(path: Path) -> MFSimulation:
    from flopy.mf6 import MFSimulation

    if not path.exists():
        raise InputError(f"There is no file or folder '{path}'.")
    folder = path if path.is_dir() else path.parent
    if not (folder / "mfsim.nam").is_file():
        raise InputError(
            f"'{folder}' has no mfsim.nam, so it is not a MODFLOW 6 simulation. "
            "Convert a model of an older MODFLOW with mf5to6."
        )
    if path.is_file() and path.name.lower() != "mfsim.nam":
        raise InputError(f"'{path}' is one file of a simulation. Give its folder, or its mfsim.nam.")
    with flopy_errors():
        simulation = MFSimulation.load(sim_ws=folder, verbosity_level=0)
        for name in simulation.model_names:
            for package in packages_of(simulation.get_model(name), *_PACKAGES):
                _check_complete(Path(package.get_file_path()))
    return simulation


def _check_complete(path: Path) -> None:
    """FloPy reads what there is of a file that is empty, or that stops inside a block."""
    markers = re.findall(rb"^[ \t]*(BEGIN|END)\b", path.read_bytes().upper(), re.MULTILINE)
    if markers[-1:] != [b"END"]:
        raise InputError(f"'{path}' does not close its last block with END. {CUT_SHORT}")


@contextmanager
def flopy_errors() -> Iterator[None]:
    """Turn what FloPy raises for a missing or damaged file into an ``InputError``."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # FloPy's parser lets built-in errors of every kind escape.
        raise InputError(f"FloPy cannot read the MODFLOW model: {_cause(error)}") from error


def _cause(error: BaseException) -> str:
    link: BaseException | None = error
    while link is not None:
        if isinstance(link, FileNotFoundError):
            return f"the file '{link.filename}' is missing."
        if isinstance(link, UnicodeDecodeError):
            return "one of its files is not in ASCII or UTF-8. Look for accents in its comments."
        link = link.__context__
    return " ".join(str(error).split()) or type(error).__name__


def _refuse_unsupported(model: MFModel) -> None:

    # FloPy passes over a type that it does not know, so the name file is asked too.
    listed = model.name_file.packages.get_data()
    kinds = [row[0].lower().removesuffix("6") for row in (() if listed is None else listed)]
    packages: list[MFPackage] = model.packagelist
    for package in packages:
        if package.package_type in _PACKAGES:
            _refuse_options(package)
    others = {*kinds, *(package.package_type for package in packages)} - _PACKAGES - _OUTPUT_PACKAGES
    if others:
        raise InputError(
            f"The MODFLOW model uses {' and '.join(sorted(others)).upper()}, which stochfem does not model. "
            "It reads DIS, DISV, NPF, IC, STO, CHD, WEL, RCH, GHB, RIV and DRN. To do without another "
            "package, load the simulation with FloPy, call remove_package on its model, and pass that."
        )
    for needed in (("dis", "disv"), ("npf",)):
        if not packages_of(model, *needed):
            raise InputError(f"The MODFLOW model has no {' or '.join(needed).upper()} package.")


def _refuse_options(package: MFPackage) -> None:
    for name, option in package.blocks["options"].datasets.items():
        if name in _APPLIED_OPTIONS or _HARMLESS_OPTIONS.fullmatch(name):
            continue
        if option.has_data() and option.get_data() is not False:
            raise InputError(
                f"{label(package)} has the option {_OPTION_NAMES.get(name, name.upper())}, which changes "
                "the flow in a way that stochfem does not model. Remove it to read the model without it."
            )


def packages_of(model: MFModel, *kinds: str) -> list[MFPackage]:
    """The packages of these types."""
    return [package for package in model.packagelist if package.package_type in kinds]


def label(package: MFPackage) -> str:
    """A package, for a message."""
    return f"The {package.package_type.upper()[:4].removesuffix('A')} package ({package.filename})"


def grid_array(package: MFPackage, name: str, nodes: Array, default: Array | float | None = None) -> Array:
    """One of a package's arrays over the grid, at MODFLOW's cells ``nodes``."""
    data = getattr(package, name)
    what = f"{name.upper()} in {package.filename}"
    if not data.has_data():
        if default is None:
            raise InputError(f"{label(package)} has no {name.upper()}.")
        return np.broadcast_to(default, nodes.shape)
    return _checks.finite(what, _checks.floats(what, data.get_data(apply_mult=True)).ravel()[nodes])
