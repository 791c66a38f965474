"""What happens to a mesh after parsing, whatever its format."""

import meshio
import numpy as np
import pytest
import skfem
from scipy.spatial.transform import Rotation

import stochfem as sf
from stochfem.mesh import cell_shape, topology_of

BOX = sf.box_mesh((400.0, 30.0), (8, 3))
CUBES = sf.box_mesh((3.0, 1.0, 1.0), (3, 1, 1))


def convert(points, *blocks, plane=None, **parts):
    return sf.as_mesh(meshio.Mesh(np.asarray(points), list(blocks), **parts), plane=plane)


def outer_size(mesh):
    """The length or area of the facets with one cell, which a crack within the mesh would add to."""
    edges = np.diff(mesh.points[mesh.facets[topology_of(mesh).outer]], axis=1)
    return np.linalg.norm(edges[:, 0] if mesh.dim == 2 else np.cross(*edges.swapaxes(0, 1)) / 2, axis=1).sum()


def test_triangles_and_quads_keep_their_order_and_origin():
    points = [[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1], [9, 9], [3, 0]]
    blocks = ("triangle", [[2, 7, 5]]), ("quad", [[0, 3, 4, 1]]), ("triangle", [[1, 2, 5], [1, 4, 5]])
    mesh = convert(points, *blocks, cell_data={"K": [[1.0], [2.0], [3.0, 4.0]]})
    assert mesh.cell_data["original_cell"].tolist() == [0, 1, 1, 2, 3]
    assert mesh.cell_data["K"].tolist() == [1, 2, 2, 3, 4]
    assert mesh.volumes.tolist() == [0.5] * 5
    assert mesh.points.tolist() == points[:6] + points[7:]


def test_a_dart_is_cut_along_its_inner_diagonal():
    mesh = convert(
        [[0, 0], [2, 1], [4, 0], [2, 3], [4, 3]], ("quad", [[2, 1, 0, 3]]), ("triangle", [[2, 4, 3]])
    )
    assert mesh.volumes.tolist() == [2, 2, 3]


@pytest.mark.parametrize("seed", range(10))
def test_hexahedra_wedges_and_pyramids_conform_under_any_numbering(seed):
    brick, halved, starred = CUBES.cells
    points, centre = np.vstack([CUBES.points, [2.5, 0.5, 0.5]]), len(CUBES.points)
    faces = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
    blocks = {
        "hexahedron": [brick],
        "wedge": [halved[[0, 1, 2, 4, 5, 6]], halved[[0, 3, 2, 4, 7, 6]]],
        "pyramid": [[*starred[face], centre] for face in faces],
        "quad": [brick[faces[5]]],
    }
    new = np.random.default_rng(seed).permutation(len(points))
    tags = {"gmsh:physical": [[1], [2, 2], [3] * 6, [4]]}
    mesh = convert(
        points[np.argsort(new)], *((kind, new[np.array(c)]) for kind, c in blocks.items()), cell_data=tags
    )
    assert outer_size(mesh) == pytest.approx(14)
    assert [mesh.volumes[mesh.regions[name]].sum() for name in "123"] == pytest.approx([1, 1, 1])
    assert mesh.points[mesh.facets[mesh.boundaries["4"]], 0].tolist() == [[0] * 3] * 2


def test_a_layer_that_pinches_out():
    cells = np.where(np.isin(CUBES.cells, [11, 15]), CUBES.cells - 8, CUBES.cells)
    mesh = convert(CUBES.points, ("hexahedron", cells))
    assert (mesh.cell_type, mesh.volumes.sum()) == ("tetra", pytest.approx(2.5))


def placed(axes, origin):
    return np.asarray(origin) + BOX.points @ np.asarray(axes, float)


@pytest.mark.parametrize(
    ("axes", "origin", "corner"),
    [
        ([[1, 0, 0], [0, 1, 0]], [5e5, 7e6, 6700], [5e5, 7e6]),
        ([[1, 0, 0], [0, 0, 1]], [5e5, 7e6, -30], [5e5, -30]),
        ([[0, 1, 0], [0, 0, 1]], [5e5, 7e6, -30], [7e6, -30]),
        ([[0.6, -0.8, 0], [0, 0, 1]], [5e5, 7e6, -30], [0, -30]),
    ],
)
def test_plans_keep_map_coordinates_and_sections_their_elevation(axes, origin, corner):
    points = placed(axes, origin) * (
        1 + 2e-16 * np.random.default_rng(0).integers(-2, 3, (len(BOX.points), 3))
    )
    mesh = convert(points, ("quad", BOX.cells))
    np.testing.assert_allclose(mesh.points, BOX.points + corner, rtol=0, atol=1e-7)
    np.testing.assert_allclose(mesh.to_pyvista().points, points, rtol=0, atol=1e-7)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("scale", [1e-9, 1, 1e4])
def test_any_plane_in_any_unit(seed, scale):
    points = scale * placed(Rotation.random(random_state=seed).as_matrix()[:2], [100, -200, 50])
    mesh = convert(points, ("quad", BOX.cells))
    np.testing.assert_allclose(mesh.volumes, BOX.volumes * scale**2, rtol=1e-10)
    np.testing.assert_allclose(mesh.to_pyvista().points, points, rtol=0, atol=1e-10 * scale)


def test_single_precision_at_map_coordinates_is_still_flat():
    points = placed([[0.28, 0.96, 0], [0, 0, 1]], [5e5 + 0.1, 7e6 + 0.1, 0]).astype(np.float32)
    mesh = convert(points, ("quad", BOX.cells))
    np.testing.assert_allclose(mesh.points, BOX.points, rtol=0, atol=0.5)  # The spacing of float32 there.


def test_a_very_thin_oblique_section_is_not_mistaken_for_a_plan():
    mesh = convert(placed([[600, 800, 0], [0, 0, 0.01]], 0), ("quad", BOX.cells))
    np.testing.assert_allclose(mesh.points, BOX.points * [1000, 0.01], atol=1e-8)


def test_an_oblique_line_is_measured_along_itself():
    mesh = convert([[1, 1, 1], [2, 3, 3], [4, 7, 7]], ("line", [[0, 1], [2, 1]]))
    np.testing.assert_allclose(mesh.points.ravel(), [0, 3, 9], atol=1e-12)


def test_terrain_is_refused_unless_projected():
    points = np.column_stack([BOX.points, np.sin(BOX.points[:, 0] / 50)])
    with pytest.raises(sf.InputError, match=r"curved surface.*plane='xy'"):
        convert(points, ("quad", BOX.cells))
    np.testing.assert_array_equal(convert(points, ("quad", BOX.cells), plane="xy").points, BOX.points)
    with pytest.raises(sf.InputError, match="the cells are 3D"):
        convert(CUBES.points, ("hexahedron", CUBES.cells), plane="xy")


def test_the_skin_of_a_volume_is_refused():
    with pytest.raises(sf.InputError, match=r"only the boundary of a volume.*Physical Volume"):
        convert(CUBES.points, ("quad", CUBES.facets[topology_of(CUBES).outer]))


def test_a_flat_cell_that_has_not_pinched_out_is_refused():
    with pytest.raises(sf.InputError, match=r"zero volume.* at \(50, 0\)"):
        convert(BOX.points, ("quad", BOX.cells), ("triangle", [[0, 1, 2]]))


@pytest.mark.parametrize("cells", [(4,), (4, 4), (4, 4, 4)])
@pytest.mark.parametrize("simplex", [True, False])
def test_a_fold_is_found_and_a_mirrored_cell_is_not_one(cells, simplex):
    box, rng = sf.box_mesh(4.0, cells, simplex=simplex), np.random.default_rng(1)
    mirrored = np.where(
        rng.random((len(box.cells), 1)) < 0.5, box.cells[:, cell_shape(box).mirror], box.cells
    )
    new = rng.permutation(len(box.points))
    points, block = box.points[np.argsort(new)], (box.cell_type, new[mirrored])
    np.testing.assert_allclose(convert(points, block).volumes, box.volumes)
    points[points[:, 0] == 2, 0] = 3.5
    with pytest.warns(UserWarning, match=r"fold over their neighbours.* at \(3"):
        convert(points, block)


def test_a_quad_that_is_not_convex_is_reported():
    with pytest.warns(UserWarning, match="not convex"):
        convert([[0, 0], [2, 1], [4, 0], [2, 3]], ("quad", [[0, 1, 2, 3]]))


def side_by_side(left, right):
    cells = np.vstack([left.cells, right.cells + len(left.points)])
    return convert(np.vstack([left.points, right.points]), (left.cell_type, cells))


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("size", [1e-9, 1e6])
def test_coincident_nodes_between_parts(dim, size):
    def box(start):
        return sf.box_mesh(size, (2,) * dim, origin=size * start * np.eye(dim)[0], simplex=True)

    with pytest.warns(
        UserWarning, match=rf"coincident.* at \({size:.10g}".replace("+", r"\+") + ".*2 parts unconnected"
    ):
        side_by_side(box(0), box(1 + 1e-9))
    assert len(side_by_side(box(0), box(1.001)).points) == 2 * 3**dim


def test_a_slit_is_reported_and_kept():
    box = sf.box_mesh(2.0, (2, 2))
    cells = box.cells.copy()
    cells[1, 0] = 9
    with pytest.warns(UserWarning, match=r"as at \(1, 0\), and form a slit"):
        assert len(convert(np.vstack([box.points, [1, 0]]), ("quad", cells)).points) == 10


def test_hanging_nodes():
    points = [[0, 0], [3, 0], [3, 3], [0, 3], [3, 1], [4, 0], [4, 1], [4, 3]]
    with pytest.warns(UserWarning, match=r"1 hanging node, the first at \(3, 1\)"):
        convert(points, ("quad", [[0, 1, 2, 3], [1, 5, 6, 4], [4, 6, 7, 2]]))


def test_three_cells_on_a_facet_are_refused():
    with pytest.raises(sf.InputError, match="More than two cells"):
        convert([[0, 0], [1, 0], [0, 1], [0, -1], [1, 1]], ("triangle", [[0, 1, 2], [0, 1, 3], [0, 1, 4]]))


def test_fractures_and_wells_are_reported():
    with pytest.warns(UserWarning, match=r"lines of '5'.*not solved on"):
        tags = {"MaterialIDs": [[0] * 24, [5]]}
        assert list(
            convert(BOX.points, ("quad", BOX.cells), ("line", [[10, 11]]), cell_data=tags).boundaries
        ) == ["5"]
    box = sf.box_mesh(2.0, (2, 2, 2))
    with pytest.warns(UserWarning, match=r"lines; the first at \(1, 1, 0\)\) embedded"):
        convert(box.points, ("hexahedron", box.cells), ("line", [[4, 13]]))


def test_node_sets_become_what_they_span(middles):
    box = sf.box_mesh(3.0, (3, 3), simplex=True)
    x, y = box.points.T
    sets = {"corner": (x == 3) | (y == 0), "drain": x == 1, "zone": x <= 1, "well": (x == 1) & (y == 1)}
    with pytest.warns(UserWarning, match="span no side of a cell are left out: 'well'"):
        mesh = convert(
            box.points, ("triangle", box.cells), point_sets={k: np.flatnonzero(v) for k, v in sets.items()}
        )
    assert middles(mesh, "corner") == [[0.5, 0], [1.5, 0], [2.5, 0], [3, 0.5], [3, 1.5], [3, 2.5]]
    assert middles(mesh, "drain") == [[1, 0.5], [1, 1.5], [1, 2.5]]
    assert (list(mesh.boundaries), mesh.volumes[mesh.regions["zone"]].sum()) == (["corner", "drain"], 3)


@pytest.mark.parametrize("version", ["22", "41"])
def test_meshio_objects_keep_gmsh_names(version, data, assert_same):
    path = data / f"strip_{version}.msh"
    assert_same(sf.as_mesh(meshio.gmsh.read(path)), sf.read_mesh(path))


@pytest.mark.parametrize("kind", ["Line", "Tri", "Quad", "Tet", "Hex"])
def test_scikit_fem_meshes_keep_their_numbers_and_names(kind):
    source = getattr(skfem, f"Mesh{kind}")().refined(1)
    source = source.with_boundaries({"left": lambda x: x[0] == 0}).with_subdomains(
        {"half": lambda x: x[0] < 0.5}
    )
    mesh = sf.as_mesh(source)
    np.testing.assert_allclose(mesh.centroids, source.p[:, source.t].mean(axis=1).T)
    assert mesh.volumes.sum() == pytest.approx(1)
    assert mesh.boundaries["left"].tolist() == sorted(source.boundaries["left"])
    assert mesh.regions["half"].tolist() == sorted(source.subdomains["half"])


def test_a_curved_scikit_fem_mesh_is_reduced():
    with pytest.warns(UserWarning, match="higher order"):
        assert sf.as_mesh(skfem.MeshTri2.init_circle(0)).volumes.sum() == pytest.approx(2)


@pytest.mark.parametrize("thing", ["aquifer.msh", None, np.zeros((3, 2))])
def test_as_mesh_refuses_other_things(thing):
    assert sf.as_mesh(BOX) is BOX
    with pytest.raises(sf.InputError, match="For a file use read_mesh"):
        sf.as_mesh(thing)
