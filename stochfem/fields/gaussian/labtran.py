"""Fractal fields as a sum of shifted grids of independent values (Labtran-Geo, after Borges)."""

import math

import numpy as np
import scipy
from scipy.sparse import csr_array

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.fields.arguments import PerCell
from stochfem.fields.gaussian.base import GaussianField
from stochfem.fields.gaussian.factor import CovarianceFactor, blocks
from stochfem.mesh import Mesh


class Labtran(GaussianField):
    """A fractal Gaussian field ``Y``, whose covariance falls off as ``r**-beta``.

    Level ``n = 0, 1, ...`` has square cells ``s = round(base**n)`` units wide, and a variance proportional
    to ``base**(-n beta)``. It is the sum of ``s`` grids of independent values, each shifted one more unit
    along every axis. The infinite series is summed exactly, and read at the centroids.

    Parameters
    ----------
    mesh : Mesh
    beta : float
        The exponent, above zero. A smaller one correlates farther.
    variance : float
        The variance in each cell.
    base : float
        The ratio of the widths of two levels, above 1. Nearer 1, the covariance is a smoother curve, and
        there are more levels to draw.
    cutoff : float, optional
        The unit, as a length. By default it is the least spacing of the centroids.
    mean : float, array of shape (cells,), mapping by region, or function of points
        The mean of ``Y``.

    Raises
    ------
    InputError
        If a parameter is out of range.

    Examples
    --------
    >>> sf.Labtran(sf.box_mesh(1.0, 3), beta=0.5, variance=2.0).variance
    array([2., 2., 2.])
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        beta: float,
        variance: float = 1.0,
        base: float = 2.0,
        cutoff: float | None = None,
        mean: PerCell = 0.0,
    ) -> None:
        super().__init__(mesh, mean)
        self.beta = _checks.positive("beta", beta)
        self._total = _checks.positive("variance", variance, or_zero=True)
        self.base = _checks.number("base", base)
        if self.base < 1.001:
            raise InputError(f"base must be greater than 1 (at least 1.001), got {self.base:g}. Try 2.")
        self.cutoff = _finest_cell(mesh) if cutoff is None else _checks.positive("cutoff", cutoff)
        self._set_factor(_SumOfLevels(_sites(mesh, self.cutoff), self._total, self.base, self.beta))

    def __repr__(self) -> str:
        return (
            f"Labtran({len(self.mean):,} cells, beta={self.beta:g}, variance={self._total:g}, "
            f"base={self.base:g}, cutoff={self.cutoff:g})"
        )


class _SumOfLevels(CovarianceFactor):
    """The sum of all levels. The first input is a constant over the domain."""

    def __init__(self, sites: Array, variance: float, base: float, beta: float) -> None:
        shares, constant = _level_shares(base, beta, int(sites.max()) + 1)
        entries = 2 * (sites.shape[1] + 1)
        _checks.fits_in_memory(
            f"Labtran with {len(shares)} levels",
            len(sites) * entries * (8 * len(shares) + 60),
            "Give a larger base or cutoff.",
        )
        self._variance = variance
        self._constant = math.sqrt(variance * constant)
        self._levels = [_ShiftedGrids(sites, width, variance * share) for width, share in shares.items()]
        self._starts = np.cumsum([1] + [level.inputs for level in self._levels])
        self._signs = np.tile([-1.0, 1.0], len(sites) * entries // 2)
        self.inputs = int(self._starts[-1])
        self.cells = len(sites)

    def times(self, xi: Array) -> Array:
        values = np.empty((len(xi), self.cells))
        for part in blocks(len(xi), 16 * self.cells):
            constant, *inputs = np.vsplit(xi[part].T, self._starts[:-1])
            total = np.repeat(self._constant * constant, self.cells, axis=0)
            for level, own in zip(self._levels, inputs, strict=True):
                total += level.reader(self._signs) @ level.walk(own)
            values[part] = total.T
        return values

    def transposed(self, weights: Array) -> Array:
        result = np.empty((len(weights), self.inputs))
        for part in blocks(len(weights), 16 * self.cells):
            columns = np.ascontiguousarray(weights[part].T)
            constant = self._constant * np.cumsum(columns, axis=0)[-1:]  # Unlike sum, in one fixed order.
            levels = [level.walk_transposed(level.reader(self._signs).T @ columns) for level in self._levels]
            result[part] = np.vstack([constant, *levels]).T
        return result

    def variance(self) -> Array:
        return np.full(self.cells, self._variance)


class _ShiftedGrids:
    """The sum of ``width`` shifted grids, at a cost that does not grow with ``width``.

    Lay all values on one line, grid cell by grid cell, and within a cell shift by shift. As the shift runs,
    a site meets at most ``dim + 1`` cells, so it sums that many stretches of the line. Each is a difference
    of two prefix sums, and the values between two ends of stretches can be drawn as one.
    """

    def __init__(self, sites: Array, width: int, variance: float) -> None:
        ends, index = _ranked(_stretches(sites, width).ravel())
        self._index = index.astype(np.int32)
        self._shape = len(sites), len(ends)
        opened, closed = (np.bincount(self._index[side::2], minlength=len(ends)) for side in (0, 1))
        self._used = np.flatnonzero(np.cumsum(opened - closed) > 0).astype(np.int32) + 1
        self._scales = np.sqrt(variance / width * (ends[self._used] - ends[self._used - 1]))[:, None]
        self.inputs = len(self._used)

    def walk(self, xi: Array) -> Array:
        """The prefix sums at the ends, from inputs with one column a realisation."""
        sums = np.zeros((self._shape[1], xi.shape[1]))
        sums[self._used] = self._scales * xi
        return np.cumsum(sums, axis=0, out=sums)

    def walk_transposed(self, sums: Array) -> Array:
        """The transpose of :meth:`walk`."""
        return self._scales * np.cumsum(sums[::-1], axis=0)[::-1][self._used]

    def reader(self, signs: Array) -> csr_array:
        """The matrix from prefix sums to sites. All levels share its entries, ``signs``."""
        starts = np.arange(0, len(signs) + 1, len(signs) // self._shape[0], dtype=np.int32)
        return csr_array((signs, self._index, starts), shape=self._shape)


def _stretches(sites: Array, width: int) -> Array:
    """Where each site's stretches start and stop on a level's line, as ``(sites, dim + 1, 2)``."""
    cell, offset = np.divmod(sites, width)
    crossing = width - offset  # The first shift that puts the site in the next cell along each axis.
    shifts = np.pad(np.sort(crossing, axis=1), [(0, 0), (1, 1)], constant_values=[(0, 0), (0, width)])
    strides = np.cumprod([width, *(cell.max(axis=0)[:-1] + 2)])
    origin = (cell[:, None] + (crossing[:, None] <= shifts[:, :-1, None])) @ strides
    return np.stack([origin + shifts[:, :-1], origin + shifts[:, 1:]], axis=-1)


def _ranked(positions: Array) -> tuple[Array, Array]:
    """The distinct positions, and each one's rank among them. Where they lie densely, no sort is needed."""
    if positions.max() > 4 * len(positions):
        return np.unique(positions, return_inverse=True)
    taken = np.bincount(positions) > 0
    return np.flatnonzero(taken), (np.cumsum(taken) - 1)[positions]


def _level_shares(base: float, beta: float, span: int) -> tuple[dict[int, float], float]:
    """The share of the variance for each cell width up to ``span``, and that of a random constant.

    A level wider than ``span`` cuts the domain in the same ways as one of exactly that width.
    Its other shifts cover the domain with one cell, and so add a constant.
    """
    numbers = np.arange(math.ceil(math.log(1e17 * span, base)))
    widths = np.rint(base**numbers)
    shares = -math.expm1(-beta * math.log(base)) * base ** (-beta * numbers)
    kept = np.minimum(widths, span).astype(np.int64)
    distinct, which = np.unique(kept, return_inverse=True)
    totals = np.bincount(which, shares * kept / widths)
    return dict(zip(distinct.tolist(), totals.tolist(), strict=True)), max(1 - totals.sum(), 0.0)


def _finest_cell(mesh: Mesh) -> float:
    """The largest unit at which no two centroids can share a site, within what ``_sites`` can number."""
    points = mesh.centroids - mesh.centroids[0]
    extent = np.ptp(mesh.points, axis=0).max()
    spacing = scipy.spatial.KDTree(points, balanced_tree=False).query(points, k=[2], p=np.inf)[0].min()
    return float(np.clip(spacing, 2 * extent / _widest(mesh.dim), extent))


def _widest(dim: int) -> int:
    """The most units along an axis for which positions on a level's line fit in 64 bits."""
    return 2 ** min(58 // dim, 40)


def _sites(mesh: Mesh, cutoff: float) -> Array:
    """The integer coordinates of the unit cells that hold the centroids."""
    units = (mesh.centroids - mesh.points.min(axis=0)) / cutoff
    if units.max() > _widest(mesh.dim):
        least = cutoff * units.max() / _widest(mesh.dim)
        raise InputError(f"cutoff must be above {least:.3g} on this mesh, got {cutoff:g}.")
    # A centroid on the edge of a unit cell falls on the same side whatever its round-off.
    sites = np.floor(units + 1e-6).astype(np.int64)
    return sites - sites.min(axis=0)
