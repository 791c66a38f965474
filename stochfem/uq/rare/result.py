"""What ``rare_event`` returns."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from stochfem._errors import InputError
from stochfem._frozen import Frozen
from stochfem._types import Array, PathLike
from stochfem.fields.ensemble import Ensemble, ensemble_of, ensemble_values
from stochfem.io.vtk.writing import write_vtk
from stochfem.mesh import mesh_from_state, mesh_state
from stochfem.uq import storage
from stochfem.uq.execution.evaluator import named
from stochfem.uq.layout import is_by_cell
from stochfem.uq.storage import State

_METHODS = {"importance": "importance sampling", "subset": "subset simulation"}


class RareEvent(Frozen):
    """The probability of a rare failure, as made by ``rare_event`` and ``load``.

    Attributes
    ----------
    probability : float
        The estimate.
    error : float
        Its standard error, as a probability.
    solves : int
        How often the model was solved, the search for design points included.
    examples : Ensemble
        Up to 100 realisations that fail, drawn as they are likely given a failure.
    method : str
        ``"importance"`` or ``"subset"``: the one that gave the estimate.
    seed : int
        The seed that repeats the study.
    mesh : Mesh or None
        The mesh of the study.

    Examples
    --------
    >>> import scipy.stats
    >>> inputs = sf.Inputs(load=scipy.stats.norm(10, 1))
    >>> event = sf.rare_event(lambda x: x["load"], inputs, "value", above=14, method="importance", seed=1)
    >>> bool(abs(event.probability - scipy.stats.norm.sf(4)) < 3 * event.error)
    True
    >>> bool(event.examples.sample(5)["load"].min() > 14)
    True
    """

    def __init__(self, settings: State, history: Array, examples: Ensemble, seed: int) -> None:
        solves, probability, error = history[-1]
        self.probability = float(probability)
        self.error = float(error)
        self.solves = int(solves)
        self.examples = examples
        self.method = str(settings["method"])
        self.seed = seed
        self.mesh = examples.mesh
        self._settings = settings
        self._history = history

    def write(self, path: PathLike) -> None:
        """Write the failures for ParaView: ``<name>_mean`` and ``<name>_example`` of each input by cell.

        Parameters
        ----------
        path : str or path
            A ``.vtu``, ``.vtk`` or ``.vtkhdf`` file.

        Raises
        ------
        InputError
            If no input has a value for each cell.

        Examples
        --------
        >>> field = sf.KarhunenLoeve(sf.box_mesh(1.0, 8), sf.Exponential(), terms=2)
        >>> event = sf.rare_event(np.mean, field, "value", above=3, method="importance", seed=1)
        >>> event.write("failures.vtu")
        """
        fields = failing_fields(self)
        if self.mesh is None or not fields:
            raise InputError("No input has a value for each cell, so there is nothing to show. Use save.")
        data = {}
        for name, values in fields.items():
            data[f"{name}_mean"] = values.mean(axis=0)
            data[f"{name}_example"] = values[0]
        write_vtk(path, self.mesh, cell_data=data)

    def save(self, path: PathLike) -> None:
        """Store the estimate and its examples as HDF5, for ``load``.

        Parameters
        ----------
        path : str or path
            The file to write.

        Examples
        --------
        >>> field = sf.KarhunenLoeve(sf.box_mesh(1.0, 8), sf.Exponential(), terms=2)
        >>> event = sf.rare_event(np.mean, field, "value", above=3, method="importance", seed=1)
        >>> event.save("event.h5")
        >>> sf.load("event.h5").probability == event.probability
        True
        """
        examples = ensemble_values(self.examples)
        state = {
            "settings": self._settings,
            "seed": str(self.seed),
            "solves": self.solves,
            "probability": self.probability,
            "error": self.error,
            "history": self._history,
            "mesh": None if self.mesh is None else mesh_state(self.mesh),
            "examples": examples,
        }
        storage.write(path, "result", state)

    def __repr__(self) -> str:
        return (
            f"P({_event_text(self._settings)}) = {self.probability:.3g} +- {self.error:.2g}, "
            f"by {_METHODS[self.method]} in {self.solves:,} solves, seed {self.seed}"
        )


def restore(state: State) -> RareEvent:
    """The event in a stored file."""
    mesh = mesh_from_state(state["mesh"]) if "mesh" in state else None
    return RareEvent(
        state["settings"], state["history"], ensemble_of(mesh, state["examples"]), int(state["seed"])
    )


def _event_text(settings: State) -> str:
    """Such as ``head > 12``."""
    text = f"{settings['quantity']} {'>' if settings['side'] == 'above' else '<'} {settings['threshold']:g}"
    if settings.get("time") is not None:
        text += f" at time {settings['time']:g}"
    return text + (", or no solution" if settings.get("on_failure") == "fails" else "")


def convergence_of(event: RareEvent) -> tuple[str, Array]:
    """What failure means, and rows of solves, probability and error as the estimate grew."""
    return _event_text(event._settings), event._history


def failing_fields(event: RareEvent) -> Mapping[str, Array]:
    """The examples of each input that has a value for each cell."""
    inputs = named(ensemble_values(event.examples))
    return {name: np.asarray(rows, float) for name, rows in inputs.items() if is_by_cell(event.mesh, rows)}
