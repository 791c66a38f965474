"""The name files of a simulation, which lead to all its other files."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from stochfem import _checks
from stochfem._errors import InputError
from stochfem.flow.modflow.text.lines import Folder, Line, lines_of
from stochfem.flow.modflow.text.package_file import PackageFile, Scope
from stochfem.flow.modflow.text.records import definition

_GRIDS = ("dis", "disv", "disu")
_SINGLE = {*_GRIDS, "npf", "ic", "sto", "oc"}
_SIMULATION = """\
BEGIN timing\ntdis6 tdis\nEND timing\n
BEGIN models\ngwf6 model.nam model\nEND models\n
BEGIN solutiongroup 1\nims6 ims model\nEND solutiongroup
"""


class Listed(NamedTuple):
    """A package, as the model's name file lists it."""

    kind: str
    filename: str
    name: str
    """In lower case, or empty."""
    line: Line


class SimulationFiles:
    """The one groundwater flow model of a simulation. The files of other models are not opened."""

    def __init__(self, name_file: Path) -> None:
        self._scope = Scope(Folder(name_file.parent))
        simulation = PackageFile("nam", name_file.name, lines_of(name_file, name_file.name), self._scope)
        models = simulation.lines["models"]
        exchanges = [line.key for line in simulation.lines.get("exchanges", [])]
        check_one_model([(line.words[2], line.key) for line in models], exchanges)
        if not simulation.lines["timing"]:
            raise InputError(f"Cannot read '{name_file}': its TIMING block has no TDIS6 file. Add that line.")
        timing = simulation.lines["timing"][-1]
        self._timing = Listed("tdis", timing.words[1], "", timing)
        self._tdis = self._opened("tdis", timing)
        for line in simulation.lines.get("solutiongroup", []):
            if line.key == "ims6":
                self._opened("ims", line)
        self._model = self._opened("gwfnam", next(line for line in models if line.key.startswith("gwf")))
        self.packages: list[Listed] = []
        for line in self._model.lines["packages"]:
            self._add(line)

    def _opened(self, kind: str, line: Line) -> PackageFile:
        return PackageFile(kind, line.words[1], self._scope.folder.lines_named_by(line, 1), self._scope)

    def _add(self, line: Line) -> None:
        package = Listed(line.key.removesuffix("6"), line.words[1], line.word(2), line)
        if not line.key.endswith("6") or not (package.kind == "obs" or definition(f"gwf{package.kind}")):
            hint = _checks.suggestion(
                line.key, [f"{kind.upper()}6" for kind in (*_SINGLE, "wel", "chd", "rch")]
            )
            raise line.error(f"MODFLOW 6 has no package of type {line.key.upper()!r}.{hint}")
        for other in self.packages:
            if {package.kind, other.kind} <= set(_GRIDS) or package.kind == other.kind in _SINGLE:
                raise line.error(
                    f"the model has its {other.kind.upper()} in line {other.line.number}. Keep one."
                )
            if package.name == other.name != "" and not _SINGLE & {package.kind, other.kind}:
                raise line.error(f"line {other.line.number} has the name {package.name!r} too. Change one.")
        self.packages.append(package)

    def write(self, folder: Path, packages: Iterable[Listed]) -> dict[str, Listed]:
        """Write the simulation for FloPy, with its grid and these packages. Gives them by their new files."""
        grids = [package for package in self.packages if package.kind in _GRIDS]
        if not grids:
            raise InputError("The MODFLOW model has no DIS or DISV package. Add one to its name file.")
        written = {}
        for number, package in enumerate([*grids, *(each for each in packages if each not in grids)]):
            if package.kind == "obs":
                self._opened("utlobs", package.line)
                continue
            filename = f"{number}.{package.kind}"
            self._opened(f"gwf{package.kind}", package.line).write(folder / filename)
            written[filename] = package
        rows = [f"{package.kind}6 {filename}" for filename, package in written.items()]
        self._model.replace("packages", rows)
        self._model.write(folder / "model.nam")
        self._tdis.write(folder / "tdis")
        (folder / "ims").touch()
        (folder / "mfsim.nam").write_text(_SIMULATION, encoding="ascii")
        return written | {"tdis": self._timing}


def check_one_model(models: list[tuple[str, str]], exchanges: Iterable[str]) -> None:
    """Refuse all but one flow model by itself. ``models`` has the name and type of each."""
    flows = [name for name, kind in models if kind.lower().startswith("gwf")]
    if len(flows) != 1 or any(kind.lower() == "gwf6-gwf6" for kind in exchanges):
        names = ", ".join(f"{name} ({kind.upper()})" for name, kind in models) or "none"
        raise InputError(
            f"The simulation must hold one GWF model, with no GWF-GWF exchange. Its models are: {names}."
        )
