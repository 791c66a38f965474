"""The outcome of an inversion: its members, their fit, and their files."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from stochfem._errors import InputError
from stochfem._frozen import read_only
from stochfem._types import Array, PathLike
from stochfem.fields.ensemble import Derivations, Ensemble, ensemble_values
from stochfem.io.vtk.writing import write_vtk
from stochfem.mesh import Mesh, mesh_from_state, mesh_state, pyvista_grid
from stochfem.mesh.vtk_arrays import Componentwise
from stochfem.uq import storage
from stochfem.uq.execution.evaluator import Realisations, named
from stochfem.uq.inverse.data import Data
from stochfem.uq.inverse.mcmc import by_chain
from stochfem.uq.inverse.observed import Observed
from stochfem.uq.layout import is_by_cell
from stochfem.uq.storage import State

_LONGEST_LISTED = 4  # Values of an input that the summary shows one by one.


class Record(NamedTuple):
    """What a posterior knows beside its members."""

    method: str
    seed: int
    solves: int
    xi: Array
    simulated: Array
    prior_simulated: Array
    data: Data
    diagnostics: State
    warnings: tuple[str, ...]
    derivations: Derivations


class Posterior(Ensemble):
    """Equally likely realisations given the data. :func:`infer` and :func:`load` return one.

    It is an :class:`Ensemble`, so ``monte_carlo(model, posterior)`` gives a forecast.

    Attributes
    ----------
    mesh : Mesh or None
    xi : array, shape (samples, dimension)
        The prior's N(0, 1) inputs of each member.
    simulated : array, shape (samples, data)
        What each member predicts for the data, in the order in which they were given.
    misfit : array, shape (samples,)
        Each member's chi-square: the sum of ``((simulated - values) / std) ** 2`` for independent errors.
        It should be near the number of data.
    method : str
    seed : int
        The seed that repeats the inversion.
    solves : int
        How often the model was solved, with or without adjoints.
    diagnostics : mapping
        For "rml", ``"unconverged"`` lists members. For "mcmc", ``"r_hat"`` is the worst and ``"ess"`` the
        least over :meth:`chains`, beside ``"acceptance"`` and ``"divergences"``. For "es-mda", ``"steps"``
        counts the updates, ``"spread"`` is the share of its deviation that an uninformed input kept, and
        ``"dropped"`` lists the draws on which the model failed.

    Examples
    --------
    >>> import scipy.stats
    >>> prior = sf.Inputs(x=scipy.stats.norm())
    >>> data = sf.Observed("value", 1.0, std=1.0)
    >>> posterior = sf.infer(lambda inputs: inputs["x"], prior, data, samples=200, seed=1)
    >>> len(posterior), posterior.xi.shape, posterior.simulated.shape
    (200, (200, 1), (200, 1))
    """

    def __init__(self, mesh: Mesh | None, values: Realisations, record: Record) -> None:
        self._hold(mesh, values, record.derivations)
        self._record = record
        self.method = record.method
        self.seed = record.seed
        self.solves = record.solves
        self.xi = record.xi
        self.simulated = record.simulated
        self.misfit = np.sum(record.data.residuals(record.simulated) ** 2, axis=1)

    @property
    def diagnostics(self) -> Mapping[str, Any]:
        """The method's own measures of how it went. See :class:`Posterior`."""
        found = self._record.diagnostics
        return MappingProxyType(
            {name: read_only(one) if isinstance(one, np.ndarray) else one for name, one in found.items()}
        )

    def chains(self) -> dict[str, Array]:
        """The members as ArviZ takes them.

        Returns
        -------
        dict of name -> array, shape (chain, draw, ...)
            Each input, and ``"misfit"``. "mcmc" has eight chains, and up to seven last members are left out
            to make them equally long. The members of the other methods form one chain.

        Examples
        --------
        >>> import scipy.stats
        >>> prior = sf.Inputs(x=scipy.stats.norm())
        >>> data = sf.Observed("value", 1.0, std=1.0)
        >>> sf.infer(lambda inputs: inputs["x"], prior, data, samples=50, seed=1).chains()["x"].shape
        (1, 50)
        """
        arrays = dict(named(ensemble_values(self)))
        arrays.setdefault("misfit", self.misfit)
        return {name: by_chain(one) if self.method == "mcmc" else one[None] for name, one in arrays.items()}

    def write(self, path: PathLike) -> None:
        """Write the mean and the deviation of each input that has a value in every cell, for ParaView.

        The arrays are ``<name>_mean`` and ``<name>_std``, and for a positive ``k`` also ``ln_k_mean`` and
        ``ln_k_std``.

        Parameters
        ----------
        path : str or Path
            Its suffix chooses the format, as in :func:`write_vtk`.

        Raises
        ------
        InputError
            If no input lives on a mesh.

        Examples
        --------
        >>> prior = sf.LU(sf.box_mesh(1.0, 4), sf.Exponential())
        >>> sf.infer(np.mean, prior, sf.Observed("value", 0.5, std=0.1), samples=50, seed=1).write("k.vtu")
        """
        maps = self._maps()
        assert self.mesh is not None
        write_vtk(path, self.mesh, cell_data=maps)

    def to_pyvista(self) -> Any:
        """The arrays of :meth:`write`, as a ``pyvista.UnstructuredGrid``.

        Examples
        --------
        >>> prior = sf.LU(sf.box_mesh(1.0, 4), sf.Exponential())
        >>> posterior = sf.infer(np.mean, prior, sf.Observed("value", 0.5, std=0.1), samples=50, seed=1)
        >>> posterior.to_pyvista()["k_std"].shape
        (4,)
        """
        maps = self._maps()
        assert self.mesh is not None
        return pyvista_grid(self.mesh, cell_data=maps)

    def save(self, path: PathLike) -> None:
        """Store the posterior as HDF5. :func:`load` needs neither the model nor the prior.

        Parameters
        ----------
        path : str or Path

        Examples
        --------
        >>> prior = sf.LU(sf.box_mesh(1.0, 4), sf.Exponential())
        >>> sf.infer(np.mean, prior, sf.Observed("value", 0.5, std=0.1), samples=50, seed=1).save("k.h5")
        >>> len(sf.load("k.h5"))
        50
        """
        record = self._record
        values = ensemble_values(self)
        state = {
            "solves": self.solves,
            "seed": str(self.seed),  # It may not fit in 64 bits.
            "settings": {"driver": "infer", "method": self.method},
            "mesh": None if self.mesh is None else mesh_state(self.mesh),
            "members": values,
            "xi": self.xi,
            "simulated": self.simulated,
            "misfit": self.misfit,
            "prior_simulated": record.prior_simulated,
            "data": record.data.state(),
            "diagnostics": record.diagnostics,
            "warnings": {str(number): text for number, text in enumerate(record.warnings)},
            "derived": _stored_derivations(record.derivations),
        }
        storage.write(path, "result", state)

    def _maps(self) -> dict[str, Any]:
        inputs = named(ensemble_values(self))
        fields = {name: array for name, array in inputs.items() if is_by_cell(self.mesh, array)}
        if (logs := log_conductivity(self)) is not None:
            fields = {"ln_k": logs} | fields
        if not fields:
            raise InputError(
                f"None of the inputs ({', '.join(inputs)}) has a value for each cell of a mesh, so there is "
                "nothing to show on it. Use save to store the posterior."
            )
        maps: dict[str, Any] = {}
        for name, array in fields.items():
            maps[f"{name}_mean"] = array.mean(axis=0)
            maps[f"{name}_std"] = Componentwise(_deviation(array))
        return maps

    def __repr__(self) -> str:
        record = self._record
        lines = [
            f"Posterior ({self.method}): {len(self):,} members, {self.solves:,} solves, seed {self.seed}",
            f"misfit: median {np.median(self.misfit):.4g}, largest {self.misfit.max():.4g}, "
            f"for {len(record.data):,} data",
        ]
        if self.method == "mcmc":
            lines.append("R-hat {r_hat:.3f}, effective samples {ess:,.0f}".format(**record.diagnostics))
        lines += [_summary(name, array) for name, array in named(ensemble_values(self)).items()]
        return "\n".join(lines + [f"warning: {text}" for text in record.warnings])


class Comparison(NamedTuple):
    """Measurements of one quantity, and the predictions of them."""

    observed: Observed
    prior: Array
    """``(draws, values)``"""
    posterior: Array
    """``(members, values)``"""


def comparisons(posterior: Posterior) -> list[Comparison]:
    """One for each ``Observed``, in the order given."""
    record = posterior._record
    return [
        Comparison(part, record.prior_simulated[:, columns], record.simulated[:, columns])
        for part, columns in zip(record.data.parts, record.data.columns, strict=True)
    ]


def log_conductivity(posterior: Posterior) -> Array | None:
    """``ln k`` as ``(members, cells)``, or ``None`` if ``k`` is no positive field on a mesh.

    For a tensor it is the mean logarithm of the principal values.
    """
    k = named(ensemble_values(posterior)).get("k")
    if k is None or not is_by_cell(posterior.mesh, k):
        return None
    if k.ndim == 4 and k.shape[2] == k.shape[3]:
        signs, logs = np.linalg.slogdet(k)
        return logs / k.shape[2] if signs.min() > 0 else None
    return np.log(k) if k.ndim == 2 and k.min() > 0 else None


def restore(state: State) -> Posterior:
    """The posterior that :meth:`Posterior.save` stored."""
    derived = state.get("derived")
    record = Record(
        method=state["settings"]["method"],
        seed=int(state["seed"]),
        solves=state["solves"],
        xi=state["xi"],
        simulated=state["simulated"],
        prior_simulated=state["prior_simulated"],
        data=Data.restored(state["data"]),
        diagnostics=state["diagnostics"],
        warnings=tuple(state["warnings"][str(number)] for number in range(len(state["warnings"]))),
        derivations=None if derived is None else {name: tuple(own) for name, own in derived.items()},
    )
    return Posterior(mesh_from_state(state["mesh"]) if "mesh" in state else None, state["members"], record)


def _stored_derivations(derivations: Derivations) -> State | None:
    return None if derivations is None else {name: dict.fromkeys(own, 1) for name, own in derivations.items()}


def _deviation(members: Array) -> Array:
    return members.std(axis=0, ddof=1) if len(members) > 1 else np.full(members.shape[1:], np.nan)


def _summary(name: str, members: Array) -> str:
    means = members.mean(axis=0).ravel()
    deviations = _deviation(members).ravel()
    if len(means) > _LONGEST_LISTED:
        return (
            f"{name}: mean {means.min():.4g} to {means.max():.4g}, "
            f"std {deviations.min():.3g} to {deviations.max():.3g}"
        )
    return f"{name}: " + ", ".join(
        f"{mean:.4g} +- {std:.2g}" for mean, std in zip(means, deviations, strict=True)
    )
