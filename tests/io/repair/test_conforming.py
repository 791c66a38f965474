"""A joint that does not conform shows as a crack, which adds to the size of the outer boundary."""

import itertools

import meshio
import numpy as np
import pytest
import pyvista as pv
from scipy.spatial import ConvexHull

import stochfem as sf
from stochfem.mesh import cell_shape, topology_of


def outer_size(mesh):
    corners = mesh.points[mesh.facets[topology_of(mesh).outer]]
    if mesh.dim == 2:
        return np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1).sum()
    diagonals = corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1]
    return np.linalg.norm(np.cross(*diagonals), axis=1).sum() / 2


def assert_is_unit_box(mesh):
    assert (mesh.volumes.sum(), outer_size(mesh)) == pytest.approx((1, 2 * mesh.dim), rel=1e-5)


def tree(dim, seed, halved=None):
    """The unit box, halved at random up to three times along the first axes. No node is shared."""
    rng = np.random.default_rng(seed)
    steps = (np.arange(dim) < (halved or dim)) / 2
    boxes = [(np.zeros(dim), np.ones(dim))]
    for chance in (1, 0.4, 0.2):
        parents, boxes = boxes, []
        for low, size in parents:
            shifts = sorted(set(itertools.product(*((0, step) for step in steps))))
            children = [(low + size * shift, size * (1 - steps)) for shift in shifts]
            boxes += children if rng.random() < chance else [(low, size)]
    unit = sf.box_mesh(1, (1,) * dim)
    points = np.vstack([low + size * cell_shape(unit).corners for low, size in boxes])
    return meshio.Mesh(points, [(unit.cell_type, np.arange(len(points)).reshape(len(boxes), -1))])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("dim", "halved"), [(2, 2), (3, 2), (3, 3)])
def test_quadtrees_and_octrees_conform(dim, halved, seed):
    source = tree(dim, seed, halved)
    mesh = sf.as_mesh(source)
    assert_is_unit_box(mesh)
    sizes = np.ptp(source.points[source.cells[0].data], axis=1).prod(axis=1)
    origin = mesh.cell_data.get("original_cell", np.arange(len(sizes)))
    np.testing.assert_allclose(np.bincount(origin, mesh.volumes), sizes)
    assert sf.Darcy(mesh, head={"xmin": 1, "xmax": 0}).solve(1.0).outflow["xmax"] == pytest.approx(1)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_turned_tree_in_rounded_map_coordinates_conforms(dim):
    source = tree(dim, 2)
    source.points[:, :2] = np.round(800 * source.points[:, :2] @ [[0.6, 0.8], [-0.8, 0.6]] / 7 + 5e6, 2)
    source.points[:, 2:] *= 800 / 7
    mesh = sf.as_mesh(source)
    assert outer_size(mesh) == pytest.approx(2 * dim * (800 / 7) ** (dim - 1), rel=1e-3)


@pytest.mark.parametrize("dim", [2, 3])
def test_names_follow_the_pieces(dim):
    source = tree(dim, 2)
    cells = source.cells[0].data
    sides = cells[:, cell_shape(sf.box_mesh(1, (1,) * dim)).facets].reshape(-1, 2 ** (dim - 1))
    sides = sides[(source.points[sides, 0] == 0).all(axis=1)]
    west = np.flatnonzero(source.points[cells, 0].max(axis=1) <= 0.5)
    sets = {"inlet": [[], np.arange(len(sides))], "west": [west, []]}
    nodes = {"south": np.flatnonzero(source.points[:, 1] == 0)}
    blocks = [source.cells[0], ("line" if dim == 2 else "quad", sides)]
    mesh = sf.as_mesh(meshio.Mesh(source.points, blocks, cell_sets=sets, point_sets=nodes))
    assert mesh.volumes[mesh.regions["west"]].sum() == pytest.approx(0.5)
    for name, axis in (("inlet", 0), ("south", 1)):
        expected = np.flatnonzero((mesh.points[mesh.facets, axis] == 0).all(axis=1))
        np.testing.assert_array_equal(mesh.boundaries[name], expected)


def test_merge_is_by_default_only_for_cells_that_share_no_node(box_of_any_dimension):
    box = box_of_any_dimension
    cut = box.with_boundaries(wall=lambda p: p[:, 0] == 0.5).cut("wall")
    with pytest.warns(UserWarning, match="merge=True"):
        assert len(sf.as_mesh(cut.to_pyvista()).points) == len(cut.points)
    assert len(sf.as_mesh(cut, merge=True).points) == len(box.points)
    loose = meshio.Mesh(
        box.points[box.cells.ravel()], [(box.cell_type, np.arange(box.cells.size).reshape(box.cells.shape))]
    )
    mesh = sf.as_mesh(loose)
    assert (mesh.cell_type, len(mesh.points)) == (box.cell_type, len(box.points))
    with pytest.warns(UserWarning, match="unconnected"):
        assert len(sf.as_mesh(loose, merge=False).points) == box.cells.size
    with pytest.raises(sf.InputError, match="no tolerance"):
        sf.as_mesh(loose, merge=1e-6)


@pytest.fixture(params=[1, 2, 3])
def box_of_any_dimension(request):
    return sf.box_mesh(1, (4,) * request.param)


def test_faces_that_only_overlap_are_reported():
    cube = sf.box_mesh(1, (1, 1, 1))
    points = np.vstack([cube.points, cube.points + np.array([1, 0, 0.3])])
    with pytest.warns(UserWarning) as caught:
        sf.as_mesh(meshio.Mesh(points, [("hexahedron", np.vstack([cube.cells, cube.cells + 8]))]))
    assert "only a part of 2 faces" in str(caught[0].message)


def polyhedra(points, cells):
    streams = [[len(faces), *(n for face in faces for n in (len(face), *face))] for faces in cells]
    stream = [n for cell in streams for n in (len(cell), *cell)]
    return pv.UnstructuredGrid(stream, [pv.CellType.POLYHEDRON] * len(cells), np.array(points, float))


@pytest.mark.parametrize("suffix", [None, ".vtu", ".vtk"])
@pytest.mark.parametrize("simplex", [False, True])
def test_polyhedra_that_are_ordinary_cells_stay_so(simplex, suffix, tmp_path):
    box = sf.box_mesh(1, (2, 1, 2), simplex=simplex)
    rng = np.random.default_rng(0)
    cells = [
        [np.roll(face, rng.integers(3))[:: rng.choice([-1, 1])] for face in rng.permutation(cell)]
        for cell in box.cells[:, cell_shape(box).facets]
    ]
    grid = polyhedra(box.points, cells)
    if suffix:
        grid.save(tmp_path / f"a{suffix}")
    mesh = sf.read_mesh(tmp_path / f"a{suffix}") if suffix else sf.as_mesh(grid)
    assert mesh.cell_type == box.cell_type
    np.testing.assert_allclose(mesh.centroids, box.centroids)
    assert_is_unit_box(mesh)


def test_prisms_on_any_polygon_conform():
    plan = [[0, 0], [1, 0], [1, 0.5], [0.5, 1], [0, 1], [1, 1]]
    cells = []
    for ring in map(np.array, ([0, 1, 2, 3, 4], [2, 5, 3])):
        sides = [[a, b, b + 6, a + 6] for a, b in zip(ring, np.roll(ring, 1), strict=True)]
        cells.append([ring, ring + 6, *sides])
    points = np.array([[x, y, z] for z in (0, 1) for x, y in plan])
    assert_is_unit_box(sf.as_mesh(polyhedra(points, cells)))
    assert_is_unit_box(
        sf.as_mesh(meshio.Mesh(points, [("polyhedron10", cells[:1]), ("polyhedron6", cells[1:])]))
    )
    assert_is_unit_box(sf.as_mesh(pv.PolyData(points[:6], [5, 0, 1, 2, 3, 4, 3, 2, 5, 3])))


def test_a_convex_hull_keeps_its_volume_and_a_comb_is_refused():
    hull = ConvexHull(np.random.default_rng(0).normal(size=(30, 3)))
    assert sf.as_mesh(polyhedra(hull.points, [hull.simplices])).volumes.sum() == pytest.approx(hull.volume)
    comb = np.array([[0, 0], [3, 0], [3, 3], [2, 3], [2, 1], [1, 1], [1, 3], [0, 3]], float)
    with pytest.raises(sf.InputError, match=r"polygon.*far from convex"):
        sf.as_mesh(meshio.Mesh(comb, [("polygon", [range(8)])]))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("dim", [2, 3])
def test_layers_that_pinch_out_at_random_stay_joined(dim, seed):
    rng = np.random.default_rng(seed)
    box = sf.box_mesh(1, (5,) * dim)
    thickness = rng.random((5, 6 ** (dim - 1))) * (rng.random((5, 6 ** (dim - 1))) < 0.4)
    thickness[0] += 0.1
    thickness[2] = 0
    points = box.points.copy()
    points[:, -1] = np.append(0 * thickness[0], np.cumsum(thickness, axis=0) / thickness.sum(axis=0))
    source = meshio.Mesh(points, [(box.cell_type, box.cells)], cell_data={"id": [np.arange(len(box.cells))]})
    with pytest.warns(UserWarning, match="pinches out"):
        mesh = sf.as_mesh(source)
    assert_is_unit_box(mesh)
    np.testing.assert_array_equal(mesh.cell_data["original_cell"], mesh.cell_data["id"])


def test_a_layer_that_is_flat_throughout_leaves_the_others_whole():
    grid = pv.RectilinearGrid([0, 0.5, 1], [0.0, 1], [0, 0.3, 0.3, 1])
    with pytest.warns(UserWarning, match="2 cells of zero volume"):
        mesh = sf.as_mesh(grid)
    assert (mesh.cell_type, mesh.cell_data["original_cell"].tolist()) == ("hexahedron", [0, 1, 4, 5])
    assert_is_unit_box(mesh)


def test_cells_that_an_export_leaves_blank_are_reported():
    source = tree(2, 0)
    source.cell_data = {"k": [np.where(np.arange(len(source.cells[0])) < 2, np.nan, 1)]}
    with pytest.warns(UserWarning, match="NaN in 2 cells, which may be inactive"):
        sf.as_mesh(source)


def test_a_polygon_is_cut_about_its_centroid():
    """A square of side 2 under a roof of height 3: areas 4 and 3, with centroids at heights 1 and 3."""
    house = np.array([[0, 0], [2, 0], [2, 2], [1, 5], [0, 2]], float)
    mesh = sf.as_mesh(meshio.Mesh(house, [("polygon", [range(5)])]))
    np.testing.assert_allclose(mesh.points[-1], [1, 13 / 7])
