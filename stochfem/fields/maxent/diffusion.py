"""Non-Gaussian vector fields as the stationary state of an Ito equation (Guilleminot and Soize 2013)."""

import inspect
import reprlib
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks, _streams
from stochfem._errors import InputError
from stochfem._frozen import Frozen
from stochfem._portable import Portable
from stochfem._protocols import RandomField, drift, sample_arguments
from stochfem._types import Array
from stochfem.fields.maxent.germs import Germ, Germs
from stochfem.fields.maxent.langevin import LangevinChains, run_pilot

_VALUES_AT_ONCE = 2**14  # Few enough for a step to stay in cache.
_INPUTS_AT_ONCE = 2**19  # Enough to pay for a call to a generator.


class MaxEntDiffusion(Frozen, RandomField):
    """Vectors with density proportional to ``exp(-Phi(u))`` in each cell, as ``(n, cells, size)``.

    Each cell runs ``dU = V dr``, ``dV = (-grad Phi(U) - damping V / 2) dr + sqrt(damping) dW`` by
    Stormer-Verlet steps (Guilleminot and Soize 2013). It has no ``dimension``, so it is drawn by ``sample``.

    Parameters
    ----------
    germ : GaussianField, or a list with one for each component
        Its realisations are the increments of ``W``, and so correlate the cells.
    gradient : function
        ``grad Phi``, from ``(n, cells, size)`` to the same shape. If it requires a second argument, that is
        the centroids ``(cells, dim)``, so that the potential can vary in space.
    size : int
        The number of components.
    damping, step : float or None
    steps : int or None
        The friction, and the length and number of the steps. A pilot run chooses those that are ``None``,
        and verifies the others.
    initial : float, or array of shape (size,) or (cells, size)
        ``U`` at the start.

    Raises
    ------
    SolverError
        If ``step`` is unstable, or the run does not settle. Too few ``steps`` only warn.

    Examples
    --------
    >>> germ = sf.LU(sf.box_mesh(1.0, 4), sf.Exponential())
    >>> normal = sf.MaxEntDiffusion(germ, gradient=lambda u: u, size=2, damping=None)
    >>> normal.sample(3, seed=1).shape
    (3, 4, 2)
    """

    def __init__(
        self,
        germ: Germ,
        *,
        gradient: Callable[..., ArrayLike],
        size: int,
        damping: float | None = 9.5,
        step: float | None = None,
        steps: int | None = None,
        initial: ArrayLike = 0.0,
    ) -> None:
        self.size = _checks.integer("size", size)
        self._germs = Germs(
            germ, self.size, each="component", if_silent="the field sinks to a minimum of its potential there"
        )
        self.mesh = self._germs.mesh
        self.dimension = None
        if not callable(gradient):
            raise InputError(f"gradient must be a function of the state, got {reprlib.repr(gradient)}.")
        self._function = Portable(gradient)
        self._takes_points = _takes_points(gradient)
        self._initial = _initial_state(initial, len(self.mesh.cells), self.size)
        _check_runs_are_apart(self._gradient, self._initial)
        self._settings = run_pilot(
            self._gradient,
            self._initial,
            None if step is None else _checks.positive("step", step),
            None if damping is None else _checks.positive("damping", damping),
            None if steps is None else _checks.integer("steps", steps),
        )
        self.step, self.damping = map(float, self._settings.scheme)
        self.steps = self._settings.steps

    def sample(self, n: int, *, seed: int | None = None, start: int = 0) -> Array:
        n, seed, start = sample_arguments(n, seed, start)
        _checks.fits_in_memory(
            f"Drawing {n:,} vector fields", n * self._initial.nbytes, "Draw them in parts with start=."
        )
        result = np.empty((n, *self._initial.T.shape))
        batch = max(_VALUES_AT_ONCE // max(self._initial.size, self._germs.dimension), 1)
        for first in range(0, n, batch):
            numbers = range(start + first, start + min(first + batch, n))
            chains = LangevinChains(self._gradient, self._initial, len(numbers))
            for noise in self._noise(seed, numbers):
                chains.advance(self._settings.scheme, noise)
                chains.checked_speed(self.step, self._settings.speed_limit)
            result[first : first + batch] = chains.position.swapaxes(1, 2)
        return result

    def convergence(self, steps: int, *, cell: int = 0, seed: int | None = None) -> Array:
        """The paper's measure: the mean of ``|U|^2`` in one cell over the first 1, 2, ... steps of one run.

        It tends to ``E |U|^2``, slowly, since it averages one run. Samples need only ``self.steps`` steps.

        Parameters
        ----------
        steps : int
            The length of the run.
        cell : int
        seed : int, optional

        Returns
        -------
        array, shape (steps,)

        Raises
        ------
        InputError
            If the mesh has no such cell.

        Examples
        --------
        >>> germ = sf.LU(sf.box_mesh(1.0, 4), sf.Exponential())
        >>> normal = sf.MaxEntDiffusion(germ, gradient=lambda u: u, size=1, damping=None)
        >>> normal.convergence(50, seed=1).shape
        (50,)
        """
        steps = _checks.integer("steps", steps)
        cells = len(self.mesh.cells)
        if _checks.integer("cell", cell, least=0) >= cells:
            raise InputError(f"cell must lie between 0 and {cells - 1}, got {cell}.")
        _checks.fits_in_memory(f"A run of {steps:,} steps", 24 * steps, "Take fewer steps.")
        random = _streams.stream(_streams.resolve_seed(seed))
        chains = LangevinChains(self._gradient, self._initial, 1)
        squares = np.empty(steps)
        for index in range(steps):
            chains.advance(self._settings.scheme, random.standard_normal((self.size, 1)))
            chains.checked_speed(self.step, self._settings.speed_limit)
            squares[index] = np.sum(chains.position[0, :, cell] ** 2)
        return np.cumsum(squares) / np.arange(1, steps + 1)

    def _gradient(self, u: Array) -> Array:
        return self._function(u, self.mesh.centroids) if self._takes_points else self._function(u)

    def _noise(self, seed: int, numbers: range) -> Iterator[Array]:
        """For each step, fresh germs ``(realisations, size, cells)``."""
        streams = [_streams.stream(seed, number) for number in numbers]
        dimension = self._germs.dimension
        block = max(_INPUTS_AT_ONCE // (len(numbers) * max(self._initial.size, dimension)), 1)
        for done in range(0, self.steps, block):
            count = min(block, self.steps - done)
            xi = np.empty((len(numbers), count, dimension))
            for stream, rows in zip(streams, xi, strict=True):
                stream.standard_normal(out=rows)
            germs = self._germs.realize(xi.reshape(-1, dimension))
            yield from germs.reshape(len(numbers), count, *self._initial.shape).swapaxes(0, 1)

    def _drift(self) -> float:
        return drift(*self._germs.fields)

    def __repr__(self) -> str:
        return (
            f"MaxEntDiffusion(size={self.size}, damping={self.damping:.3g}, step={self.step:.3g}, "
            f"steps={self.steps}, cells={len(self.mesh.cells):,})"
        )


def _check_runs_are_apart(gradient: Callable[[Array], Array], initial: Array) -> None:
    """Refuse a function in which one realisation feels another, as through a norm without an axis."""
    chains = LangevinChains(gradient, initial, 3)
    near = chains.position + np.random.default_rng(0).uniform(0, 1e-3, chains.position.shape)
    moved = near.copy()
    moved[[0, 2]] += near[1] - initial
    with np.errstate(all="ignore"):
        before = chains.gradient(near)[1].copy()
        change = np.abs(chains.gradient(moved)[1] - before)
    if change.max() > 1e-10 * np.abs(before).max():
        raise InputError(
            "gradient mixes the realisations along the first axis of its (n, cells, size) argument. "
            "Take sums and norms over the components alone, with axis=-1 and keepdims=True."
        )


def _takes_points(function: Callable[..., ArrayLike]) -> bool:
    """Whether the function cannot be called with the state alone."""
    with suppress(ValueError, TypeError):  # Some built-in functions have no signature.
        signature = inspect.signature(function)
        try:
            signature.bind(None)
        except TypeError:
            return True
    return False


def _initial_state(initial: ArrayLike, cells: int, size: int) -> Array:
    """The checked argument, as ``(size, cells)``."""
    values = _checks.finite("initial", initial)
    if values.shape not in ((), (size,), (cells, size)):
        raise InputError(
            f"initial must be a number or have shape {(size,)} or {(cells, size)}, got {values.shape}."
        )
    return np.broadcast_to(values, (cells, size)).T.copy()
