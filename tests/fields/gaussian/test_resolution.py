"""Warnings about a kernel that does not suit the mesh, the data, or the field built from it."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import stochfem as sf
from stochfem.mesh import simplices

BOX = sf.box_mesh((100, 50), (20, 10))
LAYERS = sf.box_mesh((100, 100, 10), (4, 4, 5))


@pytest.mark.parametrize(
    "build",
    [
        lambda: sf.LU(BOX, sf.Exponential(length=4.5)),
        lambda: sf.LU(simplices(BOX)[0], sf.Matern(length=2.5) + sf.Nugget(0.1)),
        lambda: sf.LU(BOX, lambda x, y: np.exp(-cdist(x, y))),
        lambda: sf.Circulant(LAYERS, sf.Spherical(length=(90, 90, 1))),
        lambda: sf.KarhunenLoeve(BOX, sf.SeparableExponential(length=(50, 2)), terms=3, method="analytic"),
    ],
)
def test_cells_longer_than_the_correlation_length_warn(build):
    with pytest.warns(UserWarning, match=r"longer than the correlation length.*averaged"):
        build()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("mesh", "kernel"),
    [
        (BOX, sf.Exponential(length=5)),
        (simplices(BOX)[0], sf.Exponential(length=5)),
        (BOX, sf.Spherical(length=6)),
        (BOX, sf.Nugget()),
        (BOX, sf.Exponential(length=40) + sf.Exponential(0.1, length=1) + sf.Nugget(3)),
        (BOX, sf.PowerLaw(cutoff=1)),
        (LAYERS, sf.Exponential(length=(30, 30, 2.5))),
    ],
)
def test_cells_that_resolve_the_kernel_do_not(mesh, kernel):
    assert sf.LU(mesh, kernel).dimension == len(mesh.cells)


def test_more_data_than_terms_warn():
    field = sf.KarhunenLoeve(BOX, sf.Exponential(length=30), terms=3)
    points = BOX.centroids[[5, 50, 110, 190]]
    with pytest.warns(UserWarning, match="The data use up the terms: 3 cells with data"):
        three = field.condition(points[:3], [0.1, 0.2, 0.3])
    with pytest.warns(UserWarning, match="more data than terms: 4 cells with data, and 3 terms"):
        three.condition(points[3], 0.0)


def test_a_kernel_function_that_changes_is_noticed_and_its_copy_used():
    fields = []
    for length in (20, 60):
        fields.append(sf.KarhunenLoeve(BOX, lambda x, y: np.exp(-cdist(x, y) / length), terms=3))  # noqa: B023
    with pytest.warns(UserWarning, match="has changed since its field was built"):
        known = fields[0].condition(BOX.centroids[0], 1.0)
    np.testing.assert_allclose(known.mean, np.exp(-cdist(BOX.centroids[:1], BOX.centroids)[0] / 20))


def test_a_changed_function_that_could_not_be_copied_is_refused():
    state = {"length": 20, "handle": (step for step in range(3))}
    field = sf.KarhunenLoeve(BOX, lambda x, y: np.exp(-cdist(x, y) / state["length"]), terms=3)
    state["length"] = 21
    with pytest.raises(sf.InputError, match="has changed"):
        field.condition(BOX.centroids[0], 1.0)
