"""The ways in which an inversion goes wrong. Each function gives its warning, or ``None`` if all is well."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from stochfem._protocols import RandomField
from stochfem._types import Array
from stochfem.uq.execution import named, realize
from stochfem.uq.inverse.data import Data
from stochfem.uq.inverse.mixing import LEAST_ESS, R_HAT_LIMIT, nearly_independent

_FAR = 5.0  # In standard deviations.
_LEAST_DRAWS = 8  # Fewer show no range.
_STRAY = 3.0  # Times the limit of the median misfit: no member of a sound ensemble reaches it.
_COLLAPSED = 0.7  # The share of its spread that an uninformed input must keep.
_DIVERGENT_SHARE = 0.05
_APART = 2.0  # An R-hat that chance does not reach, however few the draws.
_LISTED = 8


def outside_prior(data: Data, predictions: Array) -> str | None:
    """Data that no plausible draw of the prior comes near, judged from its ``predictions``."""
    if len(predictions) < _LEAST_DRAWS:
        return None
    low, high = _plausible(predictions)
    excess = np.maximum(low - data.values, data.values - high) / data.std
    count = int(np.sum(excess > _FAR))
    if not count:
        return None
    worst = int(np.argmax(excess))
    return (
        f"{count:,} of the {len(data):,} data lie far outside the prior's range: {data.label(worst)} is "
        f"{data.values[worst]:.6g}, but {len(predictions)} draws of the prior predict "
        f"{predictions[:, worst].min():.6g} to {predictions[:, worst].max():.6g}. "
        "Check the units, signs and conditions, or widen the prior."
    )


def strained_prior(mode: Array, count: int) -> str | None:
    """Data that are plausible one by one, but not together. ``|mode|^2`` is at most a chi-square."""
    distance = float(mode @ mode)
    if distance <= max(chi_square_limit(min(count, len(mode))), _FAR**2):
        return None
    return (
        f"The data lie far outside the prior's range: the best fit is {math.sqrt(distance):.3g} prior "
        "deviations from the prior's median. Check the data and their std, or widen the prior."
    )


def poor_fit(data: Data, residuals: Array, method: str) -> str | None:
    """A misfit far above the number of data, in most members or in a few."""
    misfit = np.sum(residuals**2, axis=1)
    limit = chi_square_limit(len(data))
    if np.median(misfit) > limit:
        worst = int(np.argmax(np.median(np.abs(data.simulated(residuals) - data.values), axis=0) / data.std))
        smoother = (
            " The smoother may also need more members, or another method." if method == "es-mda" else ""
        )
        square = " Check that each table has a row for each time." if data.has_square_table() else ""
        return (
            f"The median misfit is {np.median(misfit):,.4g}, far above the number of data, {len(data):,}. "
            f"The worst fit is {data.label(worst)}. Either std is too small, or the model and the prior "
            f"cannot reproduce the data, and the posterior is not to be trusted.{square}{smoother}"
        )
    strays = np.flatnonzero(misfit > _STRAY * limit)
    if not strays.size:
        return None
    return (
        f"{_some(strays, len(misfit))} have a misfit far above the number of data: "
        f"up to {misfit.max():,.4g}, against {len(data):,}. They are kept, and posterior.misfit shows them."
    )


def unconverged(members: Array, samples: int, failed: int) -> str | None:
    """Members whose minimisation stalled or ran out of iterations, in a run where ``failed`` solves did."""
    if not members.size:
        return None
    advice = "If their misfit is high too, check that std is realistic."
    if failed:
        advice = (
            f"{failed:,} solves failed on the way, so they may have stopped at the edge of the inputs that "
            "the model can solve, as where a well falls dry, and crowd there. monte_carlo on the prior "
            "shows why it fails. Check the rates, or narrow the prior."
        )
    return (
        f"{_some(members, samples)} did not converge. They are kept as they stand, and listed in "
        f"posterior.diagnostics['unconverged']. {advice}"
    )


def dropped(members: Array, samples: int, reason: str) -> str | None:
    """Members on which the model failed."""
    if not members.size:
        return None
    return (
        f"The model failed on {_some(members, samples)}, which are dropped, and listed in "
        f"posterior.diagnostics['dropped']. {reason}"
    )


def scaled_field(names: Sequence[str], method: str) -> str | None:
    """Inputs such as the variance of a field."""
    if not names:
        return None
    listed = " and ".join(map(repr, names))
    return (
        f"A random field is scaled by {listed}, as by an uncertain variance. method={method!r} misjudges "
        "such an input, and can double it. Use method='mcmc', which is exact but slow. Or give "
        f"{listed} a fixed value in Inputs, and compare a few plausible ones."
    )


def rough(datum: str, method: str) -> str:
    """Predictions that are no smooth function of the inputs."""
    if method == "es-mda":
        return (
            f"The prediction of {datum} jumps with a discrete or thresholded input, whose classes "
            "method='es-mda' weighs wrongly. Use method='mcmc', or fix that input and compare its values."
        )
    return (
        f"The prediction of {datum} jumps, or is rounded or noisy, as with a discrete input, a threshold, "
        "printed output or single precision. method='rml' follows derivatives, which do not show that, so it "
        "may return the prior. Use method='mcmc', or for a rounded or noisy output method='es-mda'."
    )


def flat(datum: str) -> str:
    """A prediction that is on a plateau at the mode."""
    return (
        f"The prediction of {datum} does not respond to the inputs near their most probable values, as the "
        "flow of a dry drain does not. method='rml' follows derivatives, so it misses that datum. "
        "Use method='mcmc'."
    )


def nonlinear(method: str, what: str, found: float, exact: float, error: float) -> str:
    """An ensemble that differs from the prior's draws, weighted by their likelihood."""
    return (
        f"The problem is too nonlinear for method={method!r}: the mean of {what} is {found:.4g} in its "
        f"members, but weighting the prior's draws by their fit gives {exact:.4g} +- {error:.2g}. "
        "Use method='mcmc'."
    )


def missed_mode(prior: RandomField, mode: Array, other: Array) -> str:
    """A separate maximum of the posterior density, with no member near it."""
    inputs = named(realize(prior, np.array([mode, other])))
    numbers = {name: pair.ravel() for name, pair in inputs.items() if pair.size == 2 and np.ptp(1.0 * pair)}
    changes = "".join(f", {name} = {new:.4g} for {old:.4g}" for name, (old, new) in numbers.items())
    return (
        f"Quite other inputs fit the data about as well{changes}, but no member lies there, so the "
        "uncertainty is understated. Narrow the prior to one of the two, or add data that tell them apart."
    )


def collapsed(spread: float, samples: int) -> str | None:
    """An ensemble that chance correlations have narrowed."""
    if spread >= _COLLAPSED:
        return None
    return (
        f"The ensemble has collapsed: an input that the data say nothing about keeps only {spread:.0%} of "
        f"its spread, so the uncertainty is understated. Use several times these {samples:,} members."
    )


def unmixed(r_hat: float, ess: float, samples: int, obstacle: str | None) -> str | None:
    """Chains that disagree, or hold little information."""
    if r_hat <= R_HAT_LIMIT and ess >= LEAST_ESS:
        return None
    if math.isnan(ess):
        return f"{samples} draws are too few effective samples to compute R-hat. Ask for 2,000 or more."
    found = (
        f"The worst R-hat is {r_hat:.3f} (it should be at most {R_HAT_LIMIT}), and the least effective "
        f"sample size is {ess:,.0f} (it should be at least {LEAST_ESS})."
    )
    if ess >= nearly_independent(samples) and r_hat < _APART:
        return f"{found} The draws are nearly independent, but too few to judge. Ask for more samples."
    slow = "" if obstacle is None else f" They have no gradients to follow, since {obstacle}."
    return f"{found} The chains have not converged.{slow} Ask for more samples, or use another method."


def divergent(count: int, proposals: int) -> str | None:
    """Paths that blew up. They are rejected, so the chains seldom enter the regions where they do."""
    if count <= _DIVERGENT_SHARE * proposals:
        return None
    return (
        f"{count:,} of {proposals:,} Hamiltonian paths diverged or could not be solved, so the chains may "
        "miss a part of the posterior. Compare with another seed."
    )


def rejected(failed: int, solves: int, reason: str) -> str | None:
    """Proposals on which the model failed."""
    if not failed:
        return None
    return f"{failed:,} of {solves:,} solves failed, and the posterior excludes such inputs. {reason}"


def chi_square_limit(count: int) -> float:
    """Far above a chi-square of ``count`` degrees of freedom, both by chance and in proportion."""
    return count + max(_FAR * math.sqrt(2 * count), count / 2) + _FAR


def _plausible(predictions: Array) -> tuple[Array, Array]:
    """The range of each column, widened to ``_FAR`` deviations; in logarithms if those are less skewed."""
    from scipy.special import ndtri

    widening = _FAR / ndtri(len(predictions) / (len(predictions) + 1))

    def widened(points: Array) -> tuple[Array, Array]:
        sides = np.diff(points, axis=0)
        return points[1] + np.outer([-1, 1], widening * sides.max(axis=0)), sides.min(axis=0) / sides.max(
            axis=0
        )

    points = np.quantile(predictions, [0, 0.5, 1], axis=0)
    signs = np.sign(points[1])
    with np.errstate(all="ignore"):
        plain, plain_symmetry = widened(points)
        logs, log_symmetry = widened(np.sort(np.log(signs * points), axis=0))
        low, high = np.where(log_symmetry > plain_symmetry, np.sort(signs * np.exp(logs), axis=0), plain)
    return low, high


def _some(members: Array, samples: int) -> str:
    listed = ", ".join(map(str, members[:_LISTED])) + (", ..." if len(members) > _LISTED else "")
    return f"{len(members):,} of {samples:,} members ({listed})"
