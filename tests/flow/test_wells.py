"""The head in a bore against Thiem's solution, on coarse and fine meshes alike."""

import numpy as np
import pytest

import stochfem as sf


def thiem(centre, transmissivity=2.0, rate=-1.0, angle=2 * np.pi):
    """The head that is zero at a distance of 1, as a function of points."""
    return lambda p: -rate / (angle * transmissivity) * np.log(np.hypot(*(p[:, :2] - centre).T))


def at_radius(function, centre, radius):
    return function(np.array([np.add(centre, (radius, 0))]))[0]


@pytest.mark.parametrize("kind", ["triangle", "quad"])
@pytest.mark.parametrize("cells", [6, 24])
@pytest.mark.parametrize(("centre", "amount"), [((0.5, 0.5), 0.0), ((0.5, 0.54), 0.0), ((0.47, 0.56), 0.2)])
def test_thiem(jittered, kind, element, cells, centre, amount):
    exact = thiem(centre)
    well = sf.Well(centre, -1.0, radius=1e-3)
    flow = sf.Darcy(
        jittered(kind, cells, amount=amount), head={"all": exact}, wells=[well], thickness=4, element=element
    )
    assert flow.solve(0.5).well_heads == pytest.approx(
        [at_radius(exact, centre, 1e-3)], rel=0.02 if cells < 10 else 0.002
    )


@pytest.mark.parametrize("kind", ["triangle", "quad"])
@pytest.mark.parametrize("turn", [0.0, 0.6, -0.6])
def test_thiem_in_an_anisotropic_aquifer(jittered, kind, element, turn):
    """Stretching the axes makes the aquifer isotropic, and the bore an ellipse (Muskat)."""
    axes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    principal = np.array([4.0, 0.25])

    def exact(points):
        return np.log(np.hypot(*((points - 0.5) @ axes / principal**0.5).T)) / (2 * np.pi)

    well = sf.Well((0.5, 0.5), -1.0, radius=1e-3)
    flow = sf.Darcy(jittered(kind, 16, amount=0), head={"all": exact}, wells=[well], element=element)
    bore = np.log(1e-3 * np.mean(principal**-0.5)) / (2 * np.pi)
    assert flow.solve(axes * principal @ axes.T).well_heads == pytest.approx([bore], rel=0.025)


@pytest.mark.parametrize(("centre", "sides", "angle"), [((0, 0), 2, np.pi / 2), ((0, 0.53), 3, np.pi)])
def test_a_well_on_a_closed_side(jittered, element, centre, sides, angle):
    exact = thiem(centre, angle=angle)
    heads = dict.fromkeys(["xmax", "ymax", "ymin"][:sides], exact)
    well = sf.Well(centre, -1.0, radius=1e-3)
    flow = sf.Darcy(jittered("triangle", 10), head=heads, wells=[well], element=element)
    assert flow.solve(2.0).well_heads == pytest.approx([at_radius(exact, centre, 1e-3)], rel=0.01)


def test_a_well_between_two_soils_feels_their_mean():
    mesh = sf.box_mesh((1, 1), (10, 10), simplex=True)
    exact = thiem((0.5, 0.5))
    flow = sf.Darcy(mesh, head={"all": exact}, wells=[sf.Well((0.5, 0.5), -1.0, radius=1e-3)])
    solution = flow.solve(np.where(mesh.centroids[:, 0] < 0.5, 3.5, 0.5))
    assert solution.well_heads == pytest.approx([at_radius(exact, (0.5, 0.5), 1e-3)], rel=5e-3)


@pytest.mark.parametrize("cells", [6, 24])
def test_thiem_under_a_water_table(jittered, element, cells):
    def exact(points):
        return 7 + np.sqrt(2 + 2 * thiem((0.47, 0.56))(points))

    well = sf.Well((0.47, 0.56), -1.0, radius=1e-3)
    flow = sf.Darcy(jittered("quad", cells), head={"all": exact}, wells=[well], bottom=7, element=element)
    for solution in (flow.solve(2.0), flow.solve_many([2.0])[0]):
        assert solution.well_heads == pytest.approx([at_radius(exact, (0.47, 0.56), 1e-3)], abs=0.02 / cells)


def test_without_a_radius_it_is_the_head_at_the_point(jittered, kind, element):
    mesh = jittered(kind, 3)
    points = np.full((2, mesh.dim), [[0.4], [0.7]])
    flow = sf.Darcy(mesh, head={"all": 1}, wells=[(points[0], -1), sf.Well(points[1], 2)], element=element)
    solution = flow.solve(1.0)
    assert solution.well_heads == pytest.approx(solution.head_at(points))


def test_a_mixed_well_on_a_node_is_symmetric():
    mesh = sf.box_mesh((2, 2), (4, 4), origin=-1)
    head = sf.Darcy(mesh, head={"all": 0}, wells=[((0, 0), 1)], element="mixed").solve(1.0).head
    assert head == pytest.approx(head[::-1])


def layered(simplex, element, centre, radius=1e-3, cells=6):
    mesh = sf.box_mesh((1, 1, 0.3), (cells, cells, 3), simplex=simplex)
    layers = np.array([1.0, 16.0, 3.0])
    exact = thiem(centre, transmissivity=2.0)
    well = sf.Well(centre, -1.0, radius=radius, screen=(0, 0.3))
    flow = sf.Darcy(
        mesh, head=dict.fromkeys(["xmin", "xmax", "ymin", "ymax"], exact), wells=[well], element=element
    )
    return flow, layers[(10 * mesh.centroids[:, 2]).astype(int)], exact


@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize("centre", [(0.5, 0.5), (0.46, 0.57)])
def test_thiem_in_layers(simplex, element, centre):
    flow, k, exact = layered(simplex, element, centre)
    for solution in (flow.solve(k), flow.solve_many([k])[0]):
        assert solution.well_heads == pytest.approx([at_radius(exact, centre, 1e-3)], rel=0.01)
        assert sum(solution.outflow.values()) == pytest.approx(-1, rel=1e-9)


@pytest.mark.parametrize("radius", [None, 1e-3, 0.08])
def test_layers_share_the_rate_by_their_transmissivities(radius):
    """Then every layer has the same radial head, whatever the conductivity between them."""
    flow, k, exact = layered(False, "P1", (0.5, 0.5), radius)
    solution = flow.solve(k[:, None, None] * np.diag([1, 1, 1e-4]))
    line = solution.head_at([(0.5, 0.5, z) for z in (0, 0.1, 0.2, 0.3)])
    assert line == pytest.approx(line[0], rel=1e-9)
    bore = line[0] if radius is None else at_radius(exact, (0.5, 0.5), radius)
    assert solution.well_heads == pytest.approx([bore], rel=1e-4 if radius is None else 0.01)


def test_an_idle_screen_carries_water_between_two_aquifers():
    mesh = sf.box_mesh((1, 1, 0.3), (8, 8, 3))
    sides = lambda p: np.abs(p[:, :2] - 0.5).max(axis=1) > 0.499  # noqa: E731
    mesh = mesh.with_boundaries(
        upper=lambda p: sides(p) & (p[:, 2] > 0.2), lower=lambda p: sides(p) & (p[:, 2] < 0.1)
    )
    well = sf.Well((0.5, 0.5, 0), 0.0, radius=1e-3, screen=(0, 0.3))
    k = np.array([1.0, 1e-9, 3.0])[(10 * mesh.centroids[:, 2]).astype(int)]
    solution = sf.Darcy(mesh, head={"upper": 4, "lower": 0}, wells=[well]).solve(k)
    assert solution.well_heads == pytest.approx([3], rel=1e-5)
    # A square of side 1 around a well acts as a circle of radius 0.5394, its conformal radius.
    assert solution.outflow["lower"] == pytest.approx(2 * np.pi * 0.1 * 3 / np.log(539.4), rel=0.01)


def test_a_well_that_pumps_the_aquifer_dry_is_named():
    wells = [((0.2, 0.2), -0.1), sf.Well((0.5, 0.5), sf.Parameter("rate"), radius=1e-3, name="north")]
    flow = sf.Darcy(sf.box_mesh((1, 1), (8, 8)), head={"all": 1}, wells=wells, bottom=0)
    for kind in (sf.InputError, sf.SolverError):
        with pytest.raises(kind, match=r"pumped dry in sample 1 by the well 'north' at \(0.5, 0.5\)"):
            flow.solve_many([1.0, 1.0], rate=[-0.4, -0.6])


@pytest.mark.parametrize(
    ("dim", "well", "message"),
    [
        (3, lambda: sf.Well((0.5, 0.5), 1, screen=(0.5, 1.2)), "outside the mesh: only 0.5 of it"),
        (3, lambda: sf.Well((2, 0.5), 1, screen=(0, 1), name="far"), "well 'far'.*none of it"),
        (3, lambda: sf.Well((0.5, 0.5), 1, screen=(1, 0)), "lowest, highest"),
        (3, lambda: sf.Well((0.5, 0.5, 0.5), 1, radius=0.1), "needs a screen"),
        (2, lambda: sf.Well((0.5, 0.5), 1, screen=(0, 1)), "needs a 3D mesh"),
        (2, lambda: sf.Well((0.5, 0.5), 1, radius=0), "radius of a well must be positive"),
        (2, lambda: sf.Well((0.5, 0.5), np.nan), "rate of a well"),
        (2, lambda: sf.Well((0.5, 0.5), 1, radius=15), "wider than the mesh"),
        (1, lambda: sf.Well(0.5, 1, radius=0.1), "no radius"),
    ],
)
def test_bad_wells(dim, well, message):
    with pytest.raises(sf.InputError, match=message):
        sf.Darcy(sf.box_mesh((1,) * dim, (2,) * dim), head={"xmin": 0}, wells=[well()])


def test_a_bore_on_a_fixed_head_warns():
    wells = [((0, 0), 1), sf.Well((0.5, 0.5), 1, radius=0.01), sf.Well((0, 0.4), 1, radius=0.01)]
    with pytest.warns(UserWarning, match=r"head\['xmin'\] covers wells\[2\]") as caught:
        sf.Darcy(sf.box_mesh((1, 1), (2, 2)), head={"xmin": 0}, wells=wells)
    assert len(caught) == 1


def test_a_bore_is_warned_of_a_neighbour_that_the_cells_do_not_resolve():
    mesh = sf.box_mesh((200, 200), (10, 10), origin=-100)

    def pair(distance, rate):
        wells = [sf.Well((0, 0), -1.0, radius=0.1), sf.Well((distance, 0), rate)]
        return sf.Darcy(mesh, head={"all": 0}, wells=wells)

    with pytest.warns(UserWarning, match=r"wells\[0\] is within half a cell of wells\[1\]"):
        pair(1.0, -1.0)
    pair(1.0, 0.0)
    pair(20.0, -1.0)
