"""Checking a method's means against draws of the prior, weighted by their likelihood.

Weighting is exact however nonlinear the problem, but it needs data so weak that many draws fit.
"""

import numpy as np

from stochfem import _streams
from stochfem._types import Array
from stochfem.uq.inverse import complaints
from stochfem.uq.inverse.inversion import Inversion, Members
from stochfem.uq.inverse.roughness import FEW_INPUTS
from stochfem.uq.storage import State

_LEAST_EFFECTIVE = 20  # Weighted draws, below which their own error is unknown.
_CHANCE = 4.0  # In standard errors.
# Of a mean, in posterior deviations. A sound "rml" study at a log-variance of 1 reaches a quarter.
_BIAS = {"es-mda": 0.25, "rml": 0.4}
_DRAWS_A_MEMBER = 2  # Beside the ten or more solves that a member of "rml" takes.
_LEAST_SHARE = 0.1  # Of the surveyed draws. If fewer count, more of them would show nothing.
_LEAST_MEMBERS = 64  # The sampling error of fewer hides any bias.


def weighted_means(xi: Array, residuals: Array) -> State | None:
    """Posterior means from these draws of the prior, if enough of them count."""
    weights = _weights(residuals)
    effective = 1 / (weights @ weights)
    if effective < _LEAST_EFFECTIVE:
        return None
    watched = _watched(xi, residuals)
    mean = weights @ watched
    return {"mean": mean, "variance": weights @ (watched - mean) ** 2, "effective": effective}


def disagreement(
    inversion: Inversion, method: str, weighted: State, xi: Array, residuals: Array
) -> str | None:
    """The warning if a mean of the members is far from its weighted one."""
    watched = _watched(xi, residuals)
    found = watched.mean(axis=0)
    variance = watched.var(axis=0)
    errors = np.sqrt(
        np.maximum(weighted["variance"], variance) / weighted["effective"] + variance / len(watched)
    )
    allowed = np.maximum(_CHANCE * errors, _BIAS[method] * np.sqrt(variance))
    wrong = np.flatnonzero(np.abs(found - weighted["mean"]) > allowed)
    if not wrong.size:
        return None
    column = int(wrong[0])
    count = len(inversion.data)
    what = f"xi[:, {column - count - 1}]" if column > count else "the misfit"
    if 0 < column <= count:
        what = f"the residual of {inversion.data.label(column - 1)}"
    return complaints.nonlinear(method, what, found[column], weighted["mean"][column], errors[column])


def check_rml(inversion: Inversion, members: Members) -> str | None:
    """Draw more of the prior, if its survey shows that the data are weak enough, and compare."""
    surveyed = inversion.progress["prior"]
    weights = _weights(surveyed[~np.isnan(surveyed[:, 0])])
    if len(members.xi) < _LEAST_MEMBERS or 1 / (weights @ weights) < _LEAST_SHARE * len(surveyed):
        return None
    dimension = inversion.forward.dimension
    count = _DRAWS_A_MEMBER * len(members.xi)
    residuals = np.asarray(inversion.progress.get("more of the prior", surveyed))[:count]
    with inversion.harmless_failures():
        while (done := len(residuals)) < count:
            xi = _streams.normals(inversion.seed, done, min(count - done, len(members.xi)), dimension)
            residuals = np.concatenate([residuals, *inversion.evaluate(xi)])
    inversion.commit(**{"more of the prior": residuals})
    xi = (
        _streams.normals(inversion.seed, 0, count, dimension) if dimension <= FEW_INPUTS else residuals[:, :0]
    )
    solved = ~np.isnan(residuals[:, 0])
    weighted = weighted_means(xi[solved], residuals[solved])
    return disagreement(inversion, "rml", weighted, members.xi, members.residuals) if weighted else None


def _weights(residuals: Array) -> Array:
    from scipy.special import softmax

    return softmax(-np.sum(residuals**2, axis=1) / 2)


def _watched(xi: Array, residuals: Array) -> Array:
    """The misfit, the residuals, and the inputs if they are few."""
    few = xi if xi.shape[1] <= FEW_INPUTS else xi[:, :0]
    return np.column_stack([np.sum(residuals**2, axis=1), residuals, few])
