"""``infer``: choosing a method, running it, and checking what it found."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._protocols import RandomField
from stochfem._types import Array, PathLike
from stochfem.fields.ensemble import Ensemble
from stochfem.fields.inputs import derived_arguments
from stochfem.mesh import Mesh
from stochfem.uq.execution.evaluator import Model, Quantities, Realisations, draw, named, realize
from stochfem.uq.execution.pools import ExecutorLike
from stochfem.uq.execution.study import Study
from stochfem.uq.forward import ForwardMap
from stochfem.uq.inverse import assumptions, diagnostics, es_mda, mcmc, rml
from stochfem.uq.inverse.data import Data, in_order_of
from stochfem.uq.inverse.inversion import Inversion
from stochfem.uq.inverse.observed import Observed
from stochfem.uq.inverse.posterior import Posterior, Record
from stochfem.uq.inverse.roughness import FEW_INPUTS, stepping_inputs

_METHODS = {"rml": rml.sample, "mcmc": mcmc.sample, "es-mda": es_mda.sample}
_COPIES_OF_XI = {"rml": 1, "mcmc": 5, "es-mda": 4}  # That a method holds at once.
_COPIES_OF_DATA = 6
_REALISED_AT_ONCE = 32


def infer(
    model: Model,
    prior: RandomField,
    data: Observed | Sequence[Observed],
    *,
    samples: int,
    method: str | None = None,
    seed: int | None = None,
    quantities: Quantities | None = None,
    workers: int | None = None,
    executor: ExecutorLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Condition uncertain inputs on measurements of what a model reports.

    With ``xi`` the prior's N(0, 1) inputs, the posterior density is proportional to
    ``exp(-(misfit(xi) + |xi|^2) / 2)``, where ``misfit`` is the chi-square of the data.

    Parameters
    ----------
    model : Darcy, Transient, LinearProblem or function
        As for :func:`monte_carlo`. A function receives one realisation, and may run any simulator.
    prior : RandomField or Inputs
        What is known without the data. It needs a ``dimension``.
    data : Observed or list of Observed
        The measurements. The errors of different ``Observed`` are independent.
    samples : int
        The number of members.
    method : {"rml", "mcmc", "es-mda"}, optional
        "rml", randomised maximum likelihood, fits each member to perturbed data. It is exact for linear
        problems, and the default where model and prior have derivatives. "mcmc" is exact, and much slower;
        it is the default for at most 16 inputs of which one is discrete or thresholded.
        "es-mda", an ensemble smoother, needs no derivatives and is the default otherwise.
    seed : int, optional
        The same seed gives the same members on any workers. By default, a fresh one.
    quantities : mapping of name -> function, optional
        Further quantities that ``data`` may name, as functions of the model's output.
    workers, executor, checkpoint, progress : optional
        As for :func:`monte_carlo`.

    Returns
    -------
    Posterior

    Raises
    ------
    InputError
        If the prior has no ``dimension``, or the model cannot report a datum: its quantity is unknown, its
        point is outside the mesh, or its time is outside the run.
    SolverError
        If the model fails on most inputs.

    Warns
    -----
    UserWarning
        Of data far outside the prior's range, a misfit far above the number of data, members that failed
        or did not converge, a collapsed ensemble, chains that have not mixed, and a mode that no member
        has found. Also of a study outside the method's ground: an uncertain variance, predictions that jump
        or are noisy, and a strong nonlinearity, if the data are weak enough to show it.

    Examples
    --------
    A measured outflow of 2 under a unit gradient tells that K is near 2.

    >>> import scipy.stats
    >>> flow = sf.Darcy(sf.box_mesh(1.0, 4), head={"xmin": 1.0, "xmax": 0.0})
    >>> prior = sf.Inputs(k=scipy.stats.lognorm(1.0))
    >>> posterior = sf.infer(flow, prior, sf.Observed("outflow:xmax", 2.0, std=0.02), samples=40, seed=1)
    >>> round(float(posterior.sample(40)["k"].mean()), 1)
    2.0
    """
    if method is not None:
        _checks.choice("method", method, _METHODS)
    samples = _checks.integer("samples", samples)
    measurements = Data(data)
    if isinstance(prior, RandomField) and getattr(prior, "dimension", None) is None:
        raise InputError(
            f"infer needs a prior that is a function of a fixed number of N(0, 1) inputs, but this "
            f"{type(prior).__name__} has no dimension. To add to a posterior, give its prior all the data."
        )
    model, quantities = in_order_of(measurements.labelled(), model, quantities)
    study = Study(model, prior, seed, quantities, workers, executor, checkpoint, progress)
    forward = ForwardMap(study, measurements.requests(study))
    steps = stepping_inputs(prior, forward.read)
    method = method or _default_method(study, forward, steps)
    _check_method(method, forward, samples)
    typical = draw(prior, range(1), study.seed)
    mesh = _mesh_of_members(study.mesh, typical)
    values = _COPIES_OF_XI[method] * forward.dimension + 2 * sum(one.size for one in named(typical).values())
    values += _COPIES_OF_DATA * len(measurements) + (es_mda.OWN_VALUES if method == "es-mda" else 0)
    _checks.fits_in_memory(
        f"A posterior of {samples:,} members", 8 * samples * values, "Ask for fewer samples."
    )

    # Members of "rml" do not depend on each other, so its checkpoint serves any number of them.
    settings = {"driver": "infer", "method": method} | ({} if method == "rml" else {"samples": samples})
    with Inversion(study, settings, forward, measurements) as inversion:
        assumptions.check_study(inversion, method, steps)
        members = _METHODS[method](inversion, samples)
        inversion.warn(diagnostics.poor_fit(measurements, members.residuals, method))
        assumptions.check_members(inversion, method, members)
        record = Record(
            method=method,
            seed=study.seed,
            solves=inversion.counted.solves,
            xi=members.xi,
            simulated=measurements.simulated(members.residuals),
            prior_simulated=inversion.prior_predictions(),
            data=measurements,
            diagnostics=members.diagnostics,
            warnings=tuple(inversion.warnings),
            derivations=derived_arguments(prior),
        )
        return Posterior(mesh, _realised(prior, members.xi), record)


def _default_method(study: Study, forward: ForwardMap, steps: Collection[int]) -> str:
    """Only the chains weigh the classes of a discrete input rightly, and they need few inputs for that."""
    stored = study.checkpoint.stored.get("settings", {}).get("method")
    if steps and stored in _METHODS:  # An earlier release may have chosen otherwise.
        return str(stored)
    if steps and forward.dimension <= FEW_INPUTS:
        return "mcmc"
    return "es-mda" if steps or forward.why_no_adjoint else "rml"


def _check_method(method: str, forward: ForwardMap, samples: int) -> None:
    if method == "rml" and forward.why_no_adjoint and forward.dimension > mcmc.MOST_DIFFERENCES:
        raise InputError(
            f"method='rml' needs derivatives, but {forward.why_no_adjoint}, and {forward.dimension:,} inputs "
            "are too many for finite differences. Use method='es-mda'."
        )
    if method == "es-mda" and samples < 2:
        raise InputError("method='es-mda' needs at least 2 samples, and works well with hundreds.")


def _mesh_of_members(mesh: Mesh | None, realisation: Realisations) -> Mesh | None:
    """The mesh, unless a user's provider gives values that do not belong to its cells."""
    try:
        return Ensemble(mesh, realisation).mesh
    except InputError:
        return None


def _realised(prior: RandomField, xi: Array) -> Realisations:
    """The members, realised in parts so that a provider's own arrays stay small."""
    arrays: dict[str, Array] = {}
    for start in range(0, len(xi), _REALISED_AT_ONCE):
        part = realize(prior, xi[start : start + _REALISED_AT_ONCE])
        for name, array in named(part).items():
            if not start:
                arrays[name] = np.empty((len(xi), *array.shape[1:]), array.dtype)
            arrays[name][start : start + len(array)] = array
    return arrays["k"] if isinstance(part, np.ndarray) else arrays
