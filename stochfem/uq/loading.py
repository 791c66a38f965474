"""Opening a stored file, whichever driver wrote it."""

from __future__ import annotations

import os
from typing import Any

from stochfem._errors import InputError
from stochfem._types import PathLike
from stochfem.uq import inverse, multilevel, rare, storage
from stochfem.uq.chaos import expansion
from stochfem.uq.sampling import monte_carlo, sensitivity

_RESTORERS = {
    "monte_carlo": monte_carlo.restore,
    "sensitivity": sensitivity.restore,
    "collocation": expansion.restore,
    "infer": inverse.restore,
    "multilevel": multilevel.restore,
    "rare_event": rare.restore,
}


def load(path: PathLike) -> Any:
    """Open a saved result with all that it could do before, or a Monte Carlo checkpoint as the result so far.

    Parameters
    ----------
    path : path
        A file from ``save``, or the ``checkpoint`` of ``monte_carlo``, which may still be running.

    Returns
    -------
    Result, or whatever else the driver returned
        It needs neither the model nor the field.

    Raises
    ------
    InputError
        If the file is missing, damaged, of a later format, or another driver's checkpoint.

    Examples
    --------
    >>> result = sf.monte_carlo(float, sf.Ensemble(None, [1.0, 2.0, 3.0]), checkpoint="run.h5")
    >>> sf.load("run.h5")["value"].samples
    array([1., 2., 3.])
    """
    with storage.reading(path, "result", "checkpoint") as state:
        driver = state["settings"]["driver"]
        if state["format"] == "stochfem checkpoint" and driver != "monte_carlo":
            raise InputError(
                f"{os.fspath(path)!r} is a stochfem checkpoint, not a result, and only that of monte_carlo "
                f"has a result so far. Resume it by repeating the call of {driver} that wrote it."
            )
        return _RESTORERS[driver](state)
