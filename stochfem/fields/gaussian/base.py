"""What all Gaussian providers share, and their conditioned and averaged forms."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._arrays import as_array, is_mask, selection
from stochfem._errors import InputError, warn
from stochfem._frozen import Frozen, read_only
from stochfem._protocols import input_rows
from stochfem._types import Array
from stochfem.fields.arguments import PerCell
from stochfem.fields.derivatives import Differentiable, Linearised
from stochfem.fields.gaussian.factor import CovarianceFactor
from stochfem.fields.gaussian.kriging import CellData, KrigedFactor, Kriging, located
from stochfem.fields.overlap import Overlap
from stochfem.mesh import Mesh, checked_mesh, scalar_per_cell


class GaussianField(Frozen, Differentiable):
    """A field ``Y = mean + A xi``, linear in its N(0, 1) inputs ``xi``.

    It is the base of ``KarhunenLoeve``, ``LU``, ``Circulant`` and ``Labtran``, and is not built directly.
    ``mean``, ``variance`` and ``covariance`` describe the realisations themselves: where a provider
    truncates or approximates its kernel, they show it.

    Attributes
    ----------
    mesh : Mesh
    dimension : int
        The number of inputs.
    mean : array, shape (cells,)

    Examples
    --------
    >>> field = sf.LU(sf.box_mesh(1.0, 3), sf.Exponential(), mean=2.0)
    >>> isinstance(field, sf.GaussianField), field.mean
    (True, array([2., 2., 2.]))
    """

    mean: Array
    _factor: CovarianceFactor
    _has_data = False
    _dropped = 0.0  # The variance of a point that a truncated expansion leaves out, on average.

    def __init__(self, mesh: Mesh, mean: PerCell) -> None:
        if type(self) is GaussianField:
            raise TypeError("GaussianField is a base class. Use KarhunenLoeve, LU, Circulant or Labtran.")
        self.mesh = checked_mesh(mesh)
        self.mean = scalar_per_cell(mesh, "mean", mean)

    def _set_factor(self, factor: CovarianceFactor) -> None:
        self._factor = factor
        self.dimension: int = factor.inputs

    @cached_property
    def variance(self) -> Array:
        """The variance in each cell, ``(cells,)``: the diagonal of ``A A^T``.

        Examples
        --------
        >>> sf.LU(sf.box_mesh(1.0, 2), sf.Exponential(variance=3.0)).variance.round(9)
        array([3., 3.])
        """
        return read_only(self._factor.variance())

    def covariance(self, cells: ArrayLike) -> Array:
        """The covariance of some cells with every cell: rows of ``A A^T``.

        Parameters
        ----------
        cells : int, list of int, or mask of shape (cells,)
            ``mesh.locate(points)`` gives the cells of points.

        Returns
        -------
        array, shape (chosen cells, all cells)

        Raises
        ------
        InputError
            If ``cells`` names no cells of the mesh.

        Examples
        --------
        >>> sf.LU(sf.box_mesh(3.0, 3), sf.Exponential()).covariance([0]).round(3)
        array([[1.   , 0.368, 0.135]])
        """
        count = len(self.mean)
        indices = _cell_indices(cells, count)
        _checks.fits_in_memory(
            f"The covariance of {len(indices):,} cells", 8 * len(indices) * count, "Ask for fewer at a time."
        )
        return self._factor.covariance(indices) if len(indices) else np.empty((0, count))

    def realize(self, xi: ArrayLike) -> Array:
        """The realisations ``mean + A xi``.

        Parameters
        ----------
        xi : array, shape (n, dimension)
            N(0, 1) inputs, one realisation a row.

        Returns
        -------
        array, shape (n, cells)

        Raises
        ------
        InputError
            If ``xi`` has another shape, or is not finite.

        Examples
        --------
        >>> field = sf.LU(sf.box_mesh(1.0, 2), sf.Exponential(), mean=5.0)
        >>> field.realize(np.zeros((1, field.dimension)))
        array([[5., 5.]])
        """
        return self._linearise(input_rows(xi, self.dimension)).values

    def _linearise(self, xi: Array) -> Linearised:
        values = self._factor.times(xi)
        if self.mean.any():
            values += self.mean
        return Linearised(values, self._factor.transposed)

    def condition(self, points: ArrayLike, values: ArrayLike, *, noise: ArrayLike = 0.0) -> GaussianField:
        """The field given measurements, by kriging each realisation onto them.

        A datum is the value of the cell that holds its point. Exact data that share a cell are averaged.

        Parameters
        ----------
        points : array, shape (n, dim)
        values : array, shape (n,)
            The measured values of this field: of ln K, if it is the base of a ``LogNormal``.
        noise : float or array of shape (n,)
            The variance of the measurement errors. Each cell with only noisy data adds one input.

        Returns
        -------
        GaussianField

        Raises
        ------
        InputError
            If a point lies outside the mesh, the lengths differ, or ``noise`` is negative.

        Examples
        --------
        >>> field = sf.LU(sf.box_mesh(3.0, 3), sf.Exponential()).condition([0.5], [1.0])
        >>> field.mean.round(3)
        array([1.   , 0.368, 0.135])
        """
        return conditioned(self, located(self.mesh, points, values, noise))

    def _conditioned(self, data: CellData) -> GaussianField:
        """This field given at least one checked datum."""
        return Conditioned(self, data)

    def _averaged(self, pieces: Overlap) -> GaussianField:
        return AveragedGaussian(self, pieces, self._factor.averaged(pieces.weights()))


def factor_of(field: GaussianField) -> CovarianceFactor:
    """The field's ``A``."""
    return field._factor


def has_data(field: GaussianField) -> bool:
    """Whether the field, or the one that it averages, is conditioned."""
    return field._has_data


def conditioned(field: GaussianField, data: CellData) -> GaussianField:
    """The field given checked data, of which there may be none."""
    return field._conditioned(data) if len(data.cells) else field


class Conditioned(GaussianField):
    """``Y + W (data - Y[obs] - e)``: a prior field ``Y``, kriged onto data with errors ``e``."""

    _has_data = True

    def __init__(self, prior: GaussianField, data: CellData) -> None:
        self._prior = prior
        self._data = data
        factor = factor_of(prior)
        kriging = Kriging(data, prior.mean, factor.covariance, factor.combine)
        super().__init__(prior.mesh, kriging.mean)
        self._set_factor(KrigedFactor(factor, kriging))
        # An averaged expansion has no kernel to krige with, so the data use up its modes.
        count = len(kriging.data.cells)
        if prior._dropped and 2 * count >= prior.dimension and self.variance.mean() < prior._dropped:
            warn(
                f"{count:,} cells with data pin down the {prior.dimension:,} terms of this averaged "
                "expansion, so the variance between the data is far too small. Give more terms, or use LU."
            )

    def _conditioned(self, data: CellData) -> GaussianField:
        return Conditioned(self._prior, self._data.joined(data))

    def __repr__(self) -> str:
        return f"{self._prior!r} conditioned on {len(self._data.cells):,} data"


class AveragedGaussian(GaussianField):
    """The means of a Gaussian field over the cells of another mesh, with ``factor`` for their ``A``."""

    def __init__(self, fine: GaussianField, pieces: Overlap, factor: CovarianceFactor) -> None:
        super().__init__(pieces.coarse, pieces.weights() @ fine.mean)
        self._set_factor(factor)
        self._has_data = fine._has_data
        self._dropped = fine._dropped
        self._fine_text = repr(fine)  # The fine field itself may be far larger than this one.

    def __repr__(self) -> str:
        return f"{self._fine_text} averaged over {len(self.mean):,} cells"


def _cell_indices(cells: ArrayLike, count: int) -> Array:
    indices = np.atleast_1d(as_array("cells", cells))
    is_list = indices.ndim == 1 and (not indices.size or indices.dtype.kind in "iu")
    if not is_list and not is_mask(indices, count):
        raise InputError(
            f"cells must be a list of cell numbers, got {indices.dtype} of shape {indices.shape}. "
            "mesh.locate(points) gives the cells of points."
        )
    return selection("cells", indices, count)
