"""A MODFLOW model's data, taken out of FloPy's objects so that they can be compared and corrected."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.flow.modflow.support import APPLIED_OPTIONS, NO_MULTIPLIER, PACKAGES, check_grid, label
from stochfem.flow.modflow.text.name_files import Listed, SimulationFiles

if TYPE_CHECKING:
    from flopy.discretization.grid import Grid
    from flopy.mf6 import MFModel
    from flopy.mf6.mfpackage import MFPackage

_LISTS = ("stress_period_data", "saverecord", "printrecord")

ByPeriod = dict[int, Any]
"""What each PERIOD block gives, counted from zero. The value of any other block is under zero."""


class Package(NamedTuple):
    """``kind`` is FloPy's name for its type, such as ``"wel"`` or ``"rcha"``."""

    kind: str
    name: str
    filename: str
    data: dict[str, ByPeriod]

    @property
    def label(self) -> str:
        """The package, for a message."""
        return label(self.kind, self.filename)

    def get(self, name: str) -> Any:
        """An option, a dimension or an array over the grid, or ``None``."""
        return self.data.get(name, {}).get(0)

    def in_force(self, name: str, periods: int) -> Iterator[Any]:
        """What applies in each period: a block holds until the next one."""
        current = None
        for period in range(periods):
            current = self.data.get(name, {}).get(period, current)
            yield current

    def grid_array(self, name: str, nodes: Array, default: Array | float | None = None) -> Array:
        """One of its arrays over the grid, at MODFLOW's cells ``nodes``."""
        what = f"{name.upper()} in {self.filename}"
        if (values := self.get(name)) is not None:
            return _checks.finite(what, _checks.floats(what, values).ravel()[nodes])
        if default is None:
            raise InputError(f"{self.label} has no {name.upper()}. Add that array.")
        return np.broadcast_to(default, nodes.shape)


class ModflowModel(NamedTuple):
    """The grid, and the packages that stochfem uses. TDIS is one of them."""

    grid: Grid
    packages: list[Package]

    def packages_of(self, *kinds: str) -> list[Package]:
        """The packages of these types."""
        return [package for package in self.packages if package.kind in kinds]


def used_packages(model: MFModel) -> list[MFPackage]:
    """Those of FloPy's packages that a ``ModflowModel`` holds, in its order."""
    if getattr(model.simulation, "tdis", None) is None:
        raise InputError("The MODFLOW simulation has no TDIS package. Add one with flopy.mf6.ModflowTdis.")
    used = [package for package in model.packagelist if package.package_type in {*PACKAGES, "oc"}]
    return [model.simulation.tdis, *used]


def model_of(model: MFModel, origins: dict[str, Listed] | None = None) -> ModflowModel:
    """The data of FloPy's model. ``origins`` leads from the files of ``rewritten`` back to the user's."""
    used = used_packages(model)
    periods = len(used[0].perioddata.get_data())
    for package in used:
        if package.package_type in ("dis", "disv"):
            sizes = package.blocks["dimensions"].datasets
            shape = [int(size.get_data()) for name, size in sizes.items() if name != "nvert"]
            check_grid(package.filename, tuple(shape))
    packages = []
    for package in used:
        name = package.package_name
        filename = package.filename
        if origin := (origins or {}).get(filename):
            name = origin.name or name
            filename = origin.filename
        packages.append(Package(package.package_type, name, filename, _data(package, periods)))
    return ModflowModel(model.modelgrid, packages)


def _data(package: MFPackage, periods: int) -> dict[str, ByPeriod]:
    data = {}
    for block_name, block in package.blocks.items():
        for name, dataset in block.datasets.items():
            if block_name == "period" and name != "iper":
                values = {period: dataset.get_data(key=period, apply_mult=True) for period in range(periods)}
                if name in _LISTS:  # FloPy writes an emptied period as empty, yet still gives its old rows.
                    values |= {period: () for period, is_empty in dataset.empty_keys.items() if is_empty}
            elif block_name != "options" or name in APPLIED_OPTIONS:
                values = {0: dataset.get_data(apply_mult=True)} if dataset.has_data() else {}
            else:
                continue
            data[name] = {period: value for period, value in values.items() if value is not None}
    if "auxmultname" in data:
        data["multiplier"] = _multiplier(package, data.pop("auxiliary"), data.pop("auxmultname"))
        if not data["multiplier"]:
            data.pop("aux", None)
    if package.package_type == "oc":
        # Each block replaces the last one whole, even if it only prints.
        saved = {period: _saves_all_heads(rows) for period, rows in data["saverecord"].items()}
        return {"save head all": dict.fromkeys(data["printrecord"], False) | saved}
    return data


def _multiplier(package: MFPackage, auxiliary: ByPeriod, chosen: ByPeriod) -> ByPeriod:
    """The place of AUXMULTNAME among the auxiliary variables, if there is one."""
    if not chosen:
        return {}
    names = [str(name).lower() for name in auxiliary[0][0].tolist()[1:]] if auxiliary else []
    if chosen[0].lower() not in names:
        place = label(package.package_type, package.filename)
        raise InputError(f"{place} has AUXMULTNAME {chosen[0]}, which {NO_MULTIPLIER}")
    return {0: names.index(chosen[0].lower())}


def _saves_all_heads(rows: Array) -> bool:
    return any((str(row[0]).lower(), str(row[1]).lower()) == ("head", "all") for row in rows)


@contextmanager
def rewritten(files: SimulationFiles, packages: list[Listed]) -> Iterator[tuple[MFModel, dict[str, Listed]]]:
    """FloPy's model of a rewritten copy of these packages, and what each file of the copy stands for."""
    from flopy.mf6 import MFSimulation

    with TemporaryDirectory() as folder:
        origins = files.write(Path(folder), packages)
        with flopy_errors():
            yield MFSimulation.load(sim_ws=folder, verbosity_level=0).get_model(), origins


@contextmanager
def flopy_errors(remedy: str = "") -> Iterator[None]:
    """Turn what FloPy raises for missing or damaged data into an ``InputError``."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # FloPy's parser lets built-in errors of every kind escape.
        raise InputError(f"FloPy cannot read the MODFLOW model: {_cause(error)} {remedy}".strip()) from error


def _cause(error: BaseException) -> str:
    link: BaseException | None = error
    while link is not None:
        if isinstance(link, FileNotFoundError):
            return f"the file '{link.filename}' is missing."
        link = link.__context__
    return " ".join(str(error).split()) or type(error).__name__
