"""What each method takes for granted, and the checks that notice when a study is outside it."""

import math
from collections.abc import Callable, Collection

import numpy as np
import scipy

from stochfem import _streams
from stochfem._protocols import RandomField
from stochfem._types import Array
from stochfem.fields.inputs import Inputs, derived_arguments, inputs_behind, random_inputs
from stochfem.uq.execution.evaluator import named, realize
from stochfem.uq.inverse import roughness
from stochfem.uq.inverse.gauss_newton import Mode, local_modes
from stochfem.uq.inverse.inversion import Inversion, Members
from stochfem.uq.inverse.residuals import Residuals, dot, is_solved
from stochfem.uq.inverse.roughness import FEW_INPUTS, input_values
from stochfem.uq.storage import State

_STARTS = 8  # Of the search for another mode.
_LIGHT = 2 * math.log(50)  # In chi-square. A mode whose density is lower by this hardly counts.
_BARRIER = 4.0  # In chi-square: how much less probable the way between two separate modes is.
_FLAT = 1e-7  # Of a prediction's range over the prior. A smaller slope is round-off.
_WAY = np.arange(1, 8) / 8

# Of the search for inputs that scale a field:
_STEP = 1e-3  # In prior deviations.
_ALIKE = 0.02  # Two rates that differ by less than this share are the same, but for the step's error.
_CELLS = 0.1  # The share of the cells that must be scaled. A kink spoils the differences in a few.
_SCALING_DRAWS = 4
_PARALLEL = 0.999  # A cosine.
_SHORT = 8  # A distribution with more entries is a field.

# Of the comparison with weighted draws of the prior:
_LEAST_EFFECTIVE = 20  # Weighted draws, below which their own error is unknown.
_CHANCE = 4.0  # In standard errors.
# Of a mean, in posterior deviations. A sound "rml" study at a log-variance of 1 reaches a quarter.
_BIAS = {"es-mda": 0.25, "rml": 0.4}
_DRAWS_A_MEMBER = 2  # Beside the ten or more solves that a member of "rml" takes.
_LEAST_SHARE = 0.1  # Of the surveyed draws. If fewer count, more of them would show nothing.
_LEAST_MEMBERS = 64  # The sampling error of fewer hides any bias.


def check_study(inversion: Inversion, method: str, steps: Collection[int]) -> None:
    """Warn of what the method cannot do. The prior jumps along the columns ``steps``."""
    if method != "mcmc":
        inversion.warn(_once(inversion, "scaled", lambda: _scaled(inversion, method)))
        inversion.warn(_once(inversion, "rough", lambda: _rough(inversion, method, steps)))


def check_members(inversion: Inversion, method: str, members: Members) -> None:
    """Warn of what a method that starts from the most probable inputs has not found."""
    if method == "rml" and not inversion.warnings:
        inversion.warn(_once(inversion, "flat", lambda: _flat(inversion)))
    if "mode" in inversion.progress and inversion.forward.dimension <= FEW_INPUTS and not inversion.warnings:
        inversion.warn(_once(inversion, "other mode", lambda: _missed_mode(inversion, members.xi)))
    if method == "rml" and not inversion.warnings:
        inversion.warn(_check_rml(inversion, members))


def _once(inversion: Inversion, name: str, check: Callable[[], str | None]) -> str:
    """A check costs solves, so a checkpoint keeps its verdict."""
    if name not in inversion.progress:
        with inversion.harmless_failures():
            verdict = check() or ""
        inversion.commit(**{name: verdict})
    return str(inversion.progress[name])


def _scaled(inversion: Inversion, method: str) -> str | None:
    """A best fit of an input that scales a field ignores the volume of the fields that fit as well."""
    forward = inversion.forward
    names = _scales_in_prior(forward.field, forward.read)
    fields, numbers = _fields_and_numbers(forward.field)
    # A model of ours may multiply a Parameter by another, but not by k.
    is_mixed = fields if forward.read is None else fields.keys() & forward.read - {"k"}
    if not names and numbers and is_mixed:
        (names,) = inversion.map(_scales_in_model, [None])
    if not names:
        return None
    listed = " and ".join(map(repr, sorted(names)))
    return (
        f"A random field is scaled by {listed}, as by an uncertain variance. method={method!r} misjudges "
        "such an input, and can double it. Use method='mcmc', which is exact but slow. Or give "
        f"{listed} a fixed value in Inputs, and compare a few plausible ones."
    )


def _rough(inversion: Inversion, method: str, steps: Collection[int]) -> str | None:
    forward = inversion.forward
    lines = [[column] for column in steps]
    if method == "rml" and forward.why_no_adjoint:
        lines += [line for line in _lines(inversion) if line not in lines]
    find = roughness.rough_data if method == "rml" else roughness.jumping_data
    data = np.concatenate([np.zeros(0, int), *inversion.map(find, lines)])
    if not data.size:
        return None
    datum = inversion.data.label(int(data[0]))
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


def _lines(inversion: Inversion) -> list[list[int]]:
    """Groups of columns, so that a strong smooth input does not hide a weak rough one."""
    prior = inversion.forward.field
    groups = prior.slices.values() if isinstance(prior, Inputs) else [slice(0, inversion.forward.dimension)]
    lines = []
    for own in groups:
        columns = list(range(own.start, own.stop))
        lines += [[column] for column in columns] if len(columns) <= FEW_INPUTS else [columns]
    return lines


def _flat(inversion: Inversion) -> str | None:
    """A datum that some draws of the prior fit better than the mode, where its slope is zero."""
    mode = inversion.mode()
    surveyed = inversion.progress["prior"]
    (slopes,) = inversion.map(_slopes, [(mode, inversion.seed)])
    spread = np.nanmax(surveyed, axis=0) - np.nanmin(surveyed, axis=0)
    gain = mode.residuals**2 - np.nanmin(surveyed**2, axis=0)
    flat = np.flatnonzero((np.abs(slopes) <= _FLAT * spread) & (gain > 1))
    if not flat.size:
        return None
    return (
        f"The prediction of {inversion.data.label(int(flat[0]))} does not respond to the inputs near their "
        "most probable values, as the flow of a dry drain does not. method='rml' follows derivatives, so it "
        "misses that datum. Use method='mcmc'."
    )


def _slopes(residuals: Residuals, task: tuple[Mode, int]) -> Array:
    mode, seed = task
    direction = _streams.normals(seed, 0, 1, residuals.dimension)
    return residuals.tangent(mode.xi[None], mode.residuals[None], direction)[0]


def _missed_mode(inversion: Inversion, members: Array) -> str | None:
    mode = inversion.mode()
    surveyed = inversion.progress["prior"]
    draws = _streams.normals(inversion.seed, 0, len(surveyed), inversion.forward.dimension)
    chi_square = dot(surveyed, surveyed) + dot(draws, draws)
    best = np.argsort(chi_square)[: min(_STARTS, np.isfinite(chi_square).sum())]
    (others,) = inversion.map(_separate_modes, [(mode, draws[best], surveyed[best])])
    for other in others:
        way = other - mode.xi
        if not np.any((members - mode.xi) @ way > way @ way / 2):
            return _missed_mode_warning(inversion.forward.field, mode.xi, other)
    return None


def _missed_mode_warning(prior: RandomField, mode: Array, other: Array) -> str:
    inputs = named(realize(prior, np.array([mode, other])))
    pairs = {name: values.ravel() for name, values in inputs.items() if values.size == 2}
    changes = "".join(
        f", {name} = {new:.4g} for {old:.4g}" for name, (old, new) in pairs.items() if new != old
    )
    return (
        f"Quite other inputs fit the data about as well{changes}, but no member lies there, so the "
        "uncertainty is understated. Narrow the prior to one of the two, or add data that tell them apart."
    )


def _separate_modes(residuals: Residuals, task: tuple[Mode, Array, Array]) -> list[Array]:
    """The minima from these starts that are about as probable as the mode, and behind a barrier."""
    mode, xi, values = task
    least = mode.residuals @ mode.residuals + mode.xi @ mode.xi
    found = local_modes(residuals, mode, xi, values)
    heights = dot(found.residuals, found.residuals) + dot(found.xi, found.xi)
    separate = []
    for other, height in zip(found.xi[found.converged], heights[found.converged], strict=True):
        if height < least + _LIGHT and np.linalg.norm(other - mode.xi) > 1:
            way = mode.xi + np.outer(_WAY, other - mode.xi)
            misfits = residuals(way)
            if np.any(dot(misfits, misfits) + dot(way, way) > max(least, height) + _BARRIER):
                separate.append(other)
    return separate


def _fields_and_numbers(prior: RandomField) -> tuple[dict[str, slice], dict[int, str]]:
    """The columns of each field; and each of the first few other columns, with the name of its input."""
    fields = {}
    numbers: dict[int, str] = {}
    for name, own in (prior.slices if isinstance(prior, Inputs) else {}).items():
        count = own.stop - own.start
        if count > _SHORT or (count > 1 and getattr(random_inputs(prior)[name], "mesh", None) is not None):
            fields[name] = own
        else:
            numbers |= dict.fromkeys(range(own.start, own.stop), name)
    return fields, dict(list(numbers.items())[: 4 * FEW_INPUTS])


def _scales_in_prior(prior: RandomField, needed: Collection[str] | None) -> set[str]:
    """The inputs that scale a field within one of the ``needed`` derived inputs."""
    fields, numbers = _fields_and_numbers(prior)
    found = set()
    for target in derived_arguments(prior):
        behind = inputs_behind(prior, [target])
        own = [columns for name, columns in fields.items() if name in behind]
        if own and (needed is None or target in needed):
            found |= {
                name for i, name in numbers.items() if name in behind and _scales(prior, target, own, i)
            }
    return found


def _scales_in_model(residuals: Residuals, _: object = None) -> set[str]:
    """The inputs that act on the data as stretching a field does, whichever its realisation."""
    fields, numbers = _fields_and_numbers(residuals.forward.field)
    xi = _draws(residuals.dimension, _SCALING_DRAWS, fields.values())
    values = residuals(xi)

    def slopes(columns: slice | int, weights: Array | float) -> Array:
        directions = np.zeros_like(xi)
        directions[:, columns] = weights
        rates = np.nan_to_num(residuals.tangent(xi, values, directions)).ravel()
        return rates / (np.linalg.norm(rates) or 1.0)

    stretches = np.array([slopes(own, xi[:, own]) for own in fields.values()])
    return {name for i, name in numbers.items() if np.abs(stretches @ slopes(i, 1.0)).max() > _PARALLEL}


def _draws(dimension: int, count: int, fields: Collection[slice]) -> Array:
    """Draws of the fields, with every other input at its median."""
    xi = np.zeros((count, dimension))
    normals = _streams.normals(0, 0, count, dimension)
    for own in fields:
        xi[:, own] = normals[:, own]
    return xi


def _scales(prior: RandomField, target: str, fields: list[slice], column: int) -> bool:
    """Whether the effect of one column depends on the fields' realisation, other than as a shift does.

    A shift adds a constant to the target, to its logarithm, or to one of the fields behind it.
    """
    assert prior.dimension is not None
    *pair, other = _draws(prior.dimension, 3, fields)
    xi = np.array(pair)

    def change(columns: slice | int, step: Array | float) -> Array:
        move = np.zeros_like(other)
        move[columns] = step
        return input_values(prior, [target], xi + move) - input_values(prior, [target], xi - move)

    effect = change(column, _STEP)
    by_field = [change(own, _STEP * other[own]) for own in fields]
    felt = (effect != 0).all(axis=0) & (np.array(by_field) != 0).all(axis=1).any(axis=0)
    with np.errstate(all="ignore"):
        rates = np.array([effect / unit for unit in (1.0, input_values(prior, [target], xi), *by_field)])
        is_shift = (np.abs(rates[:, 0] - rates[:, 1]) < _ALIKE * np.abs(rates).min(axis=1)).any(axis=0)
    felt &= np.isfinite(effect).all(axis=0)
    return bool(np.sum(felt & ~is_shift) > _CELLS * np.sum(felt))


def weighted_means(xi: Array, residuals: Array) -> State | None:
    """Posterior means from draws of the prior, weighted by their likelihood, if enough of them count.

    That is exact however nonlinear the problem, but it needs data so weak that many draws fit.
    """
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
    data = inversion.data
    names = ["the misfit", *(f"the residual of {data.label(i)}" for i in range(len(data)))]
    what = names[column] if column < len(names) else f"xi[:, {column - len(names)}]"
    return (
        f"The problem is too nonlinear for method={method!r}: the mean of {what} is {found[column]:.4g} in "
        f"its members, but weighting the prior's draws by their fit gives {weighted['mean'][column]:.4g} +- "
        f"{errors[column]:.2g}. Use method='mcmc'."
    )


def _check_rml(inversion: Inversion, members: Members) -> str | None:
    """Draw more of the prior, if its survey shows that the data are weak enough, and compare."""
    surveyed = inversion.progress["prior"]
    weights = _weights(surveyed[is_solved(surveyed)])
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
    solved = is_solved(residuals)
    weighted = weighted_means(xi[solved], residuals[solved])
    return disagreement(inversion, "rml", weighted, members.xi, members.residuals) if weighted else None


def _weights(residuals: Array) -> Array:
    return scipy.special.softmax(-np.sum(residuals**2, axis=1) / 2)


def _watched(xi: Array, residuals: Array) -> Array:
    """The misfit, the residuals, and the inputs if they are few."""
    few = xi if xi.shape[1] <= FEW_INPUTS else xi[:, :0]
    return np.column_stack([np.sum(residuals**2, axis=1), residuals, few])
