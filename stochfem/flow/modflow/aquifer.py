"""The aquifer of a MODFLOW model: its geometry, conductivity, storage and initial heads."""

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.fem.parameter import Parameter
from stochfem.flow.modflow.model import ModflowModel, flopy_errors
from stochfem.flow.modflow.support import check_active_cells
from stochfem.flow.wells.well import SpreadWell
from stochfem.io.readers.flopy_grid import grid_mesh
from stochfem.io.source import reading

# From a centre towards the centroids around it. On squares, the centre then has the head of the radial
# solution at a fifth of the width of MODFLOW's cell, as that cell has (Peaceman's radius).
_INTAKE_REACH = 2 / 3


class Aquifer:
    """A mesh that has a point at the centre of each active MODFLOW cell, and the properties of its cells.

    A node is MODFLOW's number for one of its cells, counted from zero over all layers.
    """

    def __init__(self, model: ModflowModel) -> None:
        self._model = model
        self._npf = model.packages_of("npf")[0]
        self.grid = model.grid
        check_active_cells(self.grid)
        dis = model.packages_of("dis", "disv")[0]
        for name in ("delr", "delc"):
            if (widths := dis.get(name)) is not None and np.min(widths) <= 0:
                raise InputError(
                    f"{name.upper()} in {dis.filename} must be positive, got {np.min(widths):g}."
                )
        with reading(dis.filename), flopy_errors():
            self.mesh, self.centres = grid_mesh(self.grid, split=True)
        """``centres`` is the mesh's point in each node, or -1 if the node is inactive."""
        self.nodes = self.mesh.cell_data["node"].astype(np.int64)
        """The node that each cell of the mesh lies in."""
        self.heights = self.mesh.cell_data["top"] - self.mesh.cell_data["bottom"]
        if self.heights.min() <= 0:
            cell = self.cell_text(self.nodes[self.heights.argmin()])
            raise InputError(
                f"BOTM in {dis.filename} is not below TOP in {cell}. Lower BOTM, or set IDOMAIN to 0 there."
            )
        self.is_convertible = self._is_convertible()

    def _is_convertible(self) -> bool:
        convertible = self._npf.grid_array("icelltype", self.nodes, 0) != 0
        if convertible.any() and self.mesh.dim == 3:
            raise InputError(
                f"{self._npf.label} has convertible cells (ICELLTYPE is not 0) in a model of "
                f"{self.grid.nlay} layers. stochfem reads one convertible layer, or only confined ones. "
                "Set ICELLTYPE and ICONVERT to 0 to read it as confined."
            )
        if convertible.any() and not convertible.all():
            raise InputError(
                f"{self._npf.label} mixes confined and convertible cells in ICELLTYPE. Make them all "
                "convertible, in ICONVERT too: a cell stays confined while its head is above its top."
            )
        return bool(convertible.any())

    def geometry(self) -> dict[str, Array]:
        """The arguments ``thickness`` and ``bottom`` of ``Darcy``, where they apply."""
        if self.mesh.dim == 3:
            return {}
        bottom = {"bottom": self.mesh.cell_data["bottom"]} if self.is_convertible else {}
        return {"thickness": self.heights, **bottom}

    def conductivity(self) -> Array:
        """``(cells,)`` if it is isotropic, or else tensors in map coordinates."""
        npf = self._npf
        k = npf.grid_array("k", self.nodes)
        principal = [k]
        for name in ("k22", "k33")[: self.mesh.dim - 1]:
            is_ratio = npf.get(f"{name}overk")
            principal.append(
                npf.grid_array(name, self.nodes, 1.0 if is_ratio else k) * (k if is_ratio else 1)
            )
        for name, values in zip(("K", "K22", "K33"), principal, strict=False):
            if values.min() <= 0:
                place = self.cell_text(self.nodes[values.argmin()])
                raise InputError(
                    f"{name} in {npf.filename} must be positive, but is {values.min():g} in {place}."
                )
        angles = np.column_stack([npf.grid_array(f"angle{i}", self.nodes, 0.0) for i in (1, 2, 3)])
        if self.mesh.dim == 2 and angles[:, 1:].any():
            raise InputError(f"{npf.label} has ANGLE2 or ANGLE3, which tilt K out of a model of one layer.")
        if all(np.array_equal(values, k) for values in principal):
            return k
        # ANGLE1 is anticlockwise from the grid's own x axis. The other two are clockwise.
        angles = angles * [1, -1, -1] + [self.grid.angrot or 0.0, 0, 0]
        rotations = Rotation.from_euler("ZYX", angles, degrees=True).as_matrix()
        axes = rotations[:, : self.mesh.dim, : self.mesh.dim]
        return np.einsum("cia,ac,cja->cij", axes, np.array(principal), axes)

    def storage(self) -> tuple[Array, Array | None]:
        """The specific storage, and the specific yield of a convertible layer."""
        sto = self._model.packages_of("sto")[0]
        if ((sto.grid_array("iconvert", self.nodes, 0) != 0) != self.is_convertible).any():
            raise InputError(
                f"{sto.label} has an ICONVERT that differs from ICELLTYPE in {self._npf.filename}. stochfem "
                "has a water table for both flow and storage, or for neither. "
                f"Set ICONVERT to {'1 and give SY' if self.is_convertible else '0'} in every cell."
            )
        storage = sto.grid_array("ss", self.nodes)
        if sto.get("storagecoefficient"):
            storage = storage / self.heights
        return storage, sto.grid_array("sy", self.nodes) if self.is_convertible else None

    def initial_heads(self) -> Array:
        """STRT at the mesh's points."""
        packages = self._model.packages_of("ic")
        if not packages:
            raise InputError(
                "The MODFLOW model starts with a transient period, but has no IC package. Add one."
            )
        heads = np.zeros(len(self.centres))
        heads[self.nodes] = packages[0].grid_array("strt", self.nodes)
        return self.interpolation() @ heads

    def interpolation(self) -> sparse.csr_array:
        """``(points, nodes)``: the mean over the nodes that meet at a point, weighted by their nearness."""
        mesh = self.mesh
        count = len(self.centres)
        points, nodes = np.divmod(np.unique(mesh.cells.astype(np.int64) * count + self.nodes[:, None]), count)
        distances = np.linalg.norm(mesh.points[points] - mesh.points[self.centres[nodes]], axis=1)
        weights = 1 / np.where(distances > 0, distances, 1)
        weights /= np.bincount(points, weights)[points]
        return sparse.csr_array((weights, (points, nodes)), shape=(len(mesh.points), count))

    def areas_per_volume(self) -> Array | float:
        """For each cell of the mesh, its node's area in plan over that node's measure in the mesh."""
        if self.mesh.dim == 2:
            return 1.0
        areas = np.empty(self.grid.ncpl)
        vertices = self.grid.verts
        for cell, outline in enumerate(self.grid.iverts):
            x, y = (vertices[outline] - vertices[outline[0]]).T
            areas[cell] = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
        return areas[self.nodes % len(areas)] / np.bincount(self.nodes, self.mesh.volumes)[self.nodes]

    def well(self, node: int, rate: Array | Parameter) -> SpreadWell:
        """A well that draws from all round a node's centre, so that the head there is MODFLOW's."""
        mesh = self.mesh
        own = np.flatnonzero(self.nodes == node)
        around = own[(mesh.cells[own] == self.centres[node]).any(axis=1)]
        centre = mesh.points[self.centres[node]]
        intakes = centre + _INTAKE_REACH * (mesh.centroids[around] - centre)
        shares = mesh.volumes[around] / mesh.volumes[around].sum()
        return SpreadWell(centre, rate if isinstance(rate, Parameter) else float(rate), intakes, shares)

    def cell_text(self, node: int) -> str:
        """A node for a message, as MODFLOW's files number it."""
        return f"cell ({', '.join(str(i + 1) for i in np.unravel_index(node, self.grid.shape))})"
