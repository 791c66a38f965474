"""The Karhunen-Loeve expansion, and its conditioned form."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.fields.arguments import PerCell, checked_covariance, warn_of_long_cells
from stochfem.fields.gaussian.base import GaussianField, conditioned
from stochfem.fields.gaussian.factor import Modes
from stochfem.fields.gaussian.kl.analytic import Analytic, CosineBasis
from stochfem.fields.gaussian.kl.conditioning import CellBasis, CellCovariance, KeptKernel, kriged_basis
from stochfem.fields.gaussian.kl.galerkin import Galerkin, NodalBasis, NodalFactor
from stochfem.fields.gaussian.kl.quadrature import quadrature
from stochfem.fields.gaussian.kriging import CellData, Kriging
from stochfem.kernels import Covariance, KernelLike
from stochfem.mesh import Mesh, cells_holding

_DRIFT = 1e-4  # Eigensolvers that each stop at a residual of 1e-6 give fields up to some 1e-5 apart.
_LEAST_ENERGY_SHARE = (
    0.6  # Of the prior's energy. With less, deviations are a quarter further from the kernel's.
)
_MOST_POINTS_A_CELL = 0.7  # Below it, as on triangles, modes at the points save more than they cost.

_FIRST_COUNT = 40  # Modes that cost little, and already show how the eigenvalues decay.
_GROWTH = 4  # Of the count between tries, so that earlier ones cost little beside the last.


class KarhunenLoeve(GaussianField):
    """The Gaussian field ``Y = mean + sum_n sqrt(lambda_n) f_n(x) xi_n``, read at each cell's centroid.

    ``lambda_n`` and ``f_n`` are the largest eigenpairs of the covariance over the mesh. No other expansion
    keeps more variance in so few inputs. What it drops is not made up for; ``LU`` keeps it all.

    Parameters
    ----------
    mesh : Mesh
    kernel : Kernel, function k(x, y), GSTools model or scikit-learn kernel
        The covariance of ``Y``.
    terms : int, optional
        The number of modes. Give this or ``energy``.
    energy : float, optional
        The share of the variance that the modes must keep, in (0, 1].
    mean : float, array of shape (cells,), mapping by region, or function of points
        The mean of ``Y``.
    method : {"galerkin", "analytic"}
        On the mesh's linear basis, or in closed form for a ``SeparableExponential`` on a box.

    Attributes
    ----------
    eigenvalues : array, shape (terms,)
        ``lambda_n`` in falling order. Those lost in round-off are zero.
    energy : float
        The share of the variance kept: the sum of the eigenvalues over the integral of ``k(x, x)``.

    Warns
    -----
    UserWarning
        If cells are longer than the correlation length, or the kernel has a nugget, which no mode carries.

    Raises
    ------
    InputError
        If the mesh has too few points for ``terms`` or ``energy``, or the kernel does not suit ``method``.

    Examples
    --------
    >>> field = sf.KarhunenLoeve(sf.box_mesh(10, 50), sf.Exponential(length=4), terms=3, method="analytic")
    >>> field.eigenvalues.round(3), round(field.energy, 2)
    (array([5.147, 2.084, 0.911]), 0.81)
    """

    eigenvalues: Array
    energy: float

    _basis: CosineBasis | NodalBasis | CellBasis
    _large = False

    def __init__(
        self,
        mesh: Mesh,
        kernel: KernelLike,
        *,
        terms: int | None = None,
        energy: float | None = None,
        mean: PerCell = 0.0,
        method: str = "galerkin",
    ) -> None:
        super().__init__(mesh, mean)
        terms, energy = _checked_truncation(terms, energy)
        self._method = _checks.choice("method", method, ("galerkin", "analytic"))
        covariance = checked_covariance(mesh, kernel)
        self._kernel = KeptKernel(covariance, mesh.centroids)
        total = _integrated_variance(mesh, covariance)
        problem = (Galerkin if method == "galerkin" else Analytic)(
            mesh, _expandable(mesh, covariance, total, energy)
        )
        if terms is None:
            self.eigenvalues = _enough_eigenvalues(
                problem.eigenvalues, problem.most_terms, energy, total, by_mesh=method == "galerkin"
            )
        else:
            self.eigenvalues = problem.eigenvalues(terms)[:terms]
        if problem.undersampling:
            warn(
                f"The kernel could be sampled only at {problem.undersampling}, so the eigenvalues may be off "
                "by several percent or more. Built-in kernels allow far finer sampling, and LU needs none."
            )
        warn_of_long_cells(mesh, covariance)
        self.energy = _share(self.eigenvalues.sum(), total)
        self._dropped = (1 - self.energy) * total / mesh.volumes.sum()
        self._large = problem.large
        self._basis = problem.basis(len(self.eigenvalues))
        has_few_points = len(mesh.points) < _MOST_POINTS_A_CELL * len(mesh.cells)
        if problem.large and has_few_points and isinstance(self._basis, NodalBasis):
            self._set_factor(NodalFactor(self._basis, np.sqrt(self.eigenvalues), mesh))
        else:
            self._set_factor(self._at_centroids())

    def _at_centroids(self) -> Modes:
        terms = len(self.eigenvalues)
        cells = len(self.mean)
        _checks.fits_in_memory(
            f"Keeping {terms:,} modes", 8 * terms * cells, "Ask for fewer terms, or use LU."
        )
        modes = self._basis.at(self.mesh.centroids, np.arange(cells))
        modes *= np.sqrt(self.eigenvalues)[:, None]
        return Modes(modes)

    def eigenfunctions(self, points: ArrayLike) -> Array:
        """The values of the modes ``f_n``, which are orthonormal over the mesh.

        Parameters
        ----------
        points : array, shape (n, dim)

        Returns
        -------
        array, shape (terms, n)

        Raises
        ------
        InputError
            If a point lies outside the mesh.

        Examples
        --------
        >>> field = sf.KarhunenLoeve(sf.box_mesh(1.0, 10), sf.Exponential(), terms=2, method="analytic")
        >>> field.eigenfunctions([0.0, 1.0]).round(2)
        array([[ 0.85,  0.85],
               [ 1.28, -1.28]])
        """
        where = _checks.points("points", points, self.mesh.dim)
        return self._basis.at(where, cells_holding(self.mesh, "points", where))

    def _conditioned(self, data: CellData) -> GaussianField:
        modes = self._factor if isinstance(self._factor, Modes) else self._at_centroids()
        return ConditionedKarhunenLoeve(self, CellCovariance(self.mesh, self._kernel.as_built()), modes, data)

    def _drift(self) -> float:
        return max(_DRIFT * self._large, super()._drift())

    def __repr__(self) -> str:
        return (
            f"KarhunenLoeve({self._kernel!r}, {self._method}, {self.dimension:,} terms keeping "
            f"{self.energy:.1%} of the variance, {len(self.mean):,} cells)"
        )


class ConditionedKarhunenLoeve(KarhunenLoeve):
    """An expansion whose modes are kriged with the full kernel, and then made orthogonal again.

    Data belong to cells, so these eigenfunctions are constant in each cell.
    """

    _has_data = True

    def __init__(self, prior: KarhunenLoeve, full: CellCovariance, modes: Modes, data: CellData) -> None:
        self._prior = prior
        self._data = data
        kriging = Kriging(data, prior.mean, full.rows, full.combine)
        GaussianField.__init__(self, prior.mesh, kriging.mean)
        self._basis = kriged_basis(self.mesh, modes.modes, kriging)
        self.eigenvalues = self._basis.eigenvalues
        self._set_factor(Modes(self._basis.modes))
        left = full.integrated_variance(kriging)
        self.energy = _share(self.eigenvalues.sum(), left)
        self._dropped = (1 - self.energy) * left / self.mesh.volumes.sum()
        count = len(kriging.data.cells)
        if count > prior.dimension or self.energy < _LEAST_ENERGY_SHARE * prior.energy:
            cause = (
                "There are more data than terms" if count > prior.dimension else "The data use up the terms"
            )
            warn(
                f"{cause}: {count:,} cells with data, and "
                f"{prior.dimension:,} terms, which keep {self.energy:.0%} of the variance they leave. "
                "The rest of the uncertainty between the data is lost. Give more terms, or use LU."
            )

    def _conditioned(self, data: CellData) -> GaussianField:
        return conditioned(self._prior, self._data.joined(data))

    def __repr__(self) -> str:
        return (
            f"{self._prior!r} conditioned on {len(self._data.cells):,} data, "
            f"keeping {self.energy:.1%} of the variance they leave"
        )


def nodal_modes(field: KarhunenLoeve) -> Array | None:
    """``sqrt(lambda) f`` at the mesh's points, ``(points, terms)``, unless the modes are analytic."""
    basis = field._basis
    if isinstance(basis, NodalBasis):
        return np.ascontiguousarray(basis.values.T * np.sqrt(field.eigenvalues))
    return basis.nodal_modes() if isinstance(basis, CellBasis) else None


def cosine_modes(field: KarhunenLoeve) -> CosineBasis | None:
    """The modes in closed form, if they are analytic."""
    return field._basis if isinstance(field._basis, CosineBasis) else None


def _checked_truncation(terms: int | None, energy: float | None) -> tuple[int | None, float]:
    """``terms``, or ``None`` and the share to keep."""
    if (terms is None) == (energy is None):
        raise InputError(
            f"Give either terms, the number of modes, or energy, the share of variance to keep, such as 0.9. "
            f"Got terms={terms!r} and energy={energy!r}."
        )
    if energy is None:
        return _checks.integer("terms", terms), 0.0
    if not 0 < _checks.number("energy", energy) <= 1:
        raise InputError(f"energy is a share of the variance and must lie in (0, 1], got {energy:g}.")
    return None, float(energy)


def _integrated_variance(mesh: Mesh, kernel: Covariance) -> float:
    if kernel.stationary:
        return kernel.diagonal(mesh.points[:1])[0] * mesh.volumes.sum()
    parts = [kernel.diagonal(nodes.points + mesh.points[0]) @ nodes.weights for nodes in quadrature(mesh, 2)]
    return float(np.sum(parts))


def _expandable(mesh: Mesh, kernel: Covariance, total: float, energy: float) -> Covariance:
    """The kernel without its nugget. White noise has no modes, so it counts as variance not kept."""
    continuous = kernel.continuous()
    if continuous is None:
        raise InputError(f"{kernel!r} is white noise, which has no Karhunen-Loeve expansion. Use LU.")
    share = 1.0 if continuous is kernel else _share(_integrated_variance(mesh, continuous), total)
    if share < 1:
        nugget = f"The kernel's nugget holds {1 - share:.1%} of the variance, and no mode can carry it."
        remedy = "Use LU to keep it, or give a kernel without it."
        if energy >= share:
            raise InputError(f"{nugget} So energy={energy:g} is out of reach. {remedy}")
        warn(f"{nugget} Realisations leave it out. {remedy}")
    return continuous


def _share(part: float, total: float) -> float:
    return min(float(part / total), 1.0) if total > 0 else 1.0


def _enough_eigenvalues(
    solve: Callable[[int], Array], most_terms: int, energy: float, total: float, *, by_mesh: bool
) -> Array:
    """The fewest leading eigenvalues that add up to ``energy * total``.

    ``solve(count)`` gives at least ``count`` of them, at a steep cost, so each try predicts the next.
    ``by_mesh`` says that the mesh sets ``most_terms``.
    """
    count = min(_FIRST_COUNT, most_terms)
    target = energy * total * (1 - 1e-12)
    while True:
        values = solve(count)
        sums = np.cumsum(values)
        if sums[-1] >= target:
            return values[: np.searchsorted(sums, target) + 1]
        if len(values) == most_terms or values[-1] == 0:
            reason = f"all {most_terms:,} leave out {1 - sums[-1] / total:.2g} of the variance"
            break
        needed, reliable = _extrapolate(values, total - sums[-1], total - target)
        if reliable and needed > 1.5 * most_terms:
            reason = (
                f"{count:,} modes keep {sums[-1] / total:.4g}, and at the rate they decay it takes "
                f"about {needed:.2g}, where {most_terms:,} is the limit"
            )
            break
        count = min(_next_count(count, math.ceil(1.1 * needed) + 4, reliable), most_terms)
    refine = " refine the mesh," if by_mesh and energy < 1 else ""
    raise InputError(
        f"energy={energy:.15g} needs more terms than there are: {reason}. "
        f"Lower energy,{refine} or use LU, which keeps it all."
    )


def _next_count(count: int, goal: int, reliable: bool) -> int:
    """The goal if it is near enough to trust. Otherwise a step that costs little beside the last."""
    if goal <= count * (2 * _GROWTH if reliable else _GROWTH):
        return goal
    return min(max(goal // _GROWTH, 2 * count), _GROWTH * count)


def _extrapolate(values: Array, left: float, allowed: float) -> tuple[float, bool]:
    """The count at which the variance left falls to ``allowed``, if eigenvalues go on as ``n**-p``.

    ``p`` is such that they add up to what is left. It is reliable if their slope so far agrees.
    """
    count = len(values)
    excess = count * values[-1] / left  # p - 1
    slope = math.log(values[count // 3 - 1] / values[-1]) / math.log(count / (count // 3))
    needed = count * math.exp(min(math.log(left / allowed) / excess, 50))
    return needed, abs(slope - 1 - excess) < 0.2 * excess
