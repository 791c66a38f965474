"""Signs that an inversion went wrong. A check returns its warning, or ``None`` if all is well."""

import math

import numpy as np
import scipy

from stochfem._types import Array
from stochfem.uq.inverse.data import Data

_FAR = 5.0  # In standard deviations.
_LEAST_DRAWS = 8  # Fewer show no range.
_OUTLYING = 3.0  # Times the limit of the median misfit: no member of a sound ensemble reaches it.
_COLLAPSED = 0.7  # The share of its spread that an uninformed input must keep.
_DIVERGENT_SHARE = 0.05
_APART = 2.0  # An R-hat that chance does not reach, however few the draws.
_LISTED = 8

R_HAT_LIMIT = 1.01
LEAST_ESS = 400
"""With fewer effective samples, R-hat and the effective size are themselves unreliable."""

_SHORTEST_CHAIN = 4  # Each half of a chain needs a variance.
_VALUES_AT_ONCE = 2**21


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
    outliers = np.flatnonzero(misfit > _OUTLYING * limit)
    if not outliers.size:
        return None
    return (
        f"{_some(outliers, len(misfit))} have a misfit far above the number of data: "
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


def collapsed(spread: float, samples: int) -> str | None:
    """An ensemble that chance correlations have narrowed."""
    if spread >= _COLLAPSED:
        return None
    return (
        f"The ensemble has collapsed: an input that the data say nothing about keeps only {spread:.0%} of "
        f"its spread, so the uncertainty is understated. Use several times these {samples:,} members."
    )


def unmixed(r_hat: float, ess: float, samples: int, why_no_adjoint: str | None) -> str | None:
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
    slow = "" if why_no_adjoint is None else f" They have no gradients to follow, since {why_no_adjoint}."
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
    widening = _FAR / scipy.special.ndtri(len(predictions) / (len(predictions) + 1))

    def widened(points: Array) -> tuple[Array, Array]:
        """From the least, median and greatest: a range about the median, and how symmetric they are."""
        sides = np.diff(points, axis=0)
        longer = sides.max(axis=0)
        return points[1] + np.outer([-1, 1], widening * longer), sides.min(axis=0) / longer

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


def nearly_independent(samples: int) -> float:
    """The least effective size to expect of such draws: two thirds of them, less five sampling errors."""
    return max(2 * samples / 3 - 5 * math.sqrt(samples), samples / 4)


def worst_mixing(draws: Array) -> tuple[float, float]:
    """The largest R-hat and the least effective size among the values that vary; NaN if none can be had."""
    varying = np.flatnonzero(np.ptp(draws, axis=(0, 1)) > 0)
    if draws.shape[1] < _SHORTEST_CHAIN or not varying.size:
        return math.nan, math.nan
    # A field that is constant on zones repeats its values.
    _, distinct = np.unique(
        draws[:, [0, -1]].reshape(-1, draws.shape[2])[:, varying], axis=1, return_index=True
    )
    parts = np.array_split(varying[distinct], math.ceil(draws[..., 0].size * len(distinct) / _VALUES_AT_ONCE))
    r_hat, ess = np.hstack([mixing(draws[..., part]) for part in parts if part.size])
    return float(r_hat.max()), float(ess.min())


def mixing(draws: Array) -> Array:
    """The rank-normalised split R-hat and the bulk effective size, of draws ``(chains, draws, values)``."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]]).transpose(2, 0, 1)
    bulk = _normal_scores(halves)
    tails = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.array([np.fmax(_r_hat(bulk), _r_hat(tails)), _effective_size(bulk)])


def _normal_scores(halves: Array) -> Array:
    ranks = scipy.stats.rankdata(halves.reshape(len(halves), -1), axis=1)
    return scipy.special.ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(halves.shape)


def _variances(halves: Array) -> tuple[Array, Array]:
    """Within the chains, and over all of them."""
    length = halves.shape[2]
    within = halves.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (length - 1) / length + halves.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(halves: Array) -> Array:
    within, overall = _variances(halves)
    return np.sqrt(overall / within)


def _effective_size(halves: Array) -> Array:
    """Autocorrelations are summed in pairs while those are positive and falling, after Geyer."""
    values, chains, length = halves.shape
    spectrum = np.fft.rfft(halves - halves.mean(axis=2, keepdims=True), 2 * length)
    covariance = np.fft.irfft(np.mean(np.abs(spectrum) ** 2, axis=1))[:, :length] / length
    within, overall = _variances(halves)
    correlation = 1 - (within[:, None] - covariance) / overall[:, None]
    correlation[:, 0] = 1.0
    count = max((length - 1) // 2, 1)
    pairs = correlation[:, : 2 * count].reshape(values, count, 2).sum(axis=2)
    pairs[:, -1] = 0.0
    pairs = np.minimum.accumulate(np.maximum(pairs, 0.0), axis=1)
    following = correlation[np.arange(values), 2 * np.argmin(pairs, axis=1)]
    time = 2 * pairs.sum(axis=1) - 1 + np.maximum(following, 0.0)
    return chains * length / np.maximum(time, 1 / math.log10(chains * length))
