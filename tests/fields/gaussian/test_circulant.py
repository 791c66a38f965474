import numpy as np
import pytest
from scipy.spatial.distance import cdist

import stochfem as sf
from stochfem.fields.gaussian import circulant

PLANE = sf.box_mesh((1.0, 0.6), (8, 5), origin=(5e5, 7e6))
SHUFFLED = sf.Mesh(PLANE.points, np.random.default_rng(0).permutation(PLANE.cells))


@pytest.mark.parametrize(
    ("mesh", "kernel"),
    [
        (sf.box_mesh(1.0, 1), sf.Exponential()),
        (sf.box_mesh(1.0, 14), sf.SquaredExponential(length=0.7)),
        (PLANE, sf.Exponential(variance=2.0, length=(0.5, 0.1), angles=0.6)),
        (PLANE, sf.Exponential(length=30.0)),
        (PLANE, sf.Matern(nu=2.5, length=0.4)),
        (PLANE, sf.PowerLaw(cutoff=0.1) + sf.Nugget(0.5)),
        (PLANE, sf.Exponential(variance=0.0)),
        (SHUFFLED, lambda x, y: np.exp(-cdist(x, y) / 0.2)),
        (
            sf.box_mesh((1.0, 2.0, 0.5), (3, 4, 2)),
            sf.Exponential(length=(0.4, 0.5, 0.1), angles=(0.3, 0.1, 0)),
        ),
        (sf.box_mesh((1.0, 1.0, 1.0), (4, 1, 3)), sf.Spherical(length=1.5)),
    ],
)
@pytest.mark.filterwarnings("ignore:Cells are longer")
def test_realisations_have_exactly_the_covariance_of_the_kernel(mesh, kernel):
    field, expected = sf.Circulant(mesh, kernel), kernel(mesh.centroids, mesh.centroids)
    factor = field.realize(np.eye(field.dimension))
    # Map coordinates fix a centroid to 1e-9.
    np.testing.assert_allclose(factor.T @ factor, expected, rtol=0, atol=3e-8)
    np.testing.assert_allclose(field.covariance(range(len(expected))), expected, rtol=0, atol=3e-8)


def test_a_short_kernel_needs_no_extra_padding():
    assert "embedded in 128 x 128" in repr(
        sf.Circulant(sf.box_mesh((1, 1), (64, 64)), sf.Exponential(length=0.05))
    )


@pytest.mark.parametrize("cells", [(5000,), (150, 131)])
def test_large_grids_do_not_depend_on_the_batch(cells):
    field = sf.Circulant(sf.box_mesh((1.0,) * len(cells), cells), sf.Exponential(length=0.05))
    np.testing.assert_array_equal(field.sample(1, seed=1, start=3)[0], field.sample(9, seed=1)[3])


def test_clipping_is_never_silent(monkeypatch):
    monkeypatch.setattr(circulant, "_POINTS_ALLOWED", 2**13)
    mesh, kernel = sf.box_mesh((1.0, 1.0), (12, 12)), sf.SincSquared(length=0.15)
    with pytest.warns(UserWarning, match="Clipping the negative eigenvalues") as caught:
        field = sf.Circulant(mesh, kernel)
    stated = float(str(caught[0].message).split("covariance by ")[1].split()[0])
    error = np.abs(field.covariance(range(144)) - kernel(mesh.centroids, mesh.centroids)).max()
    assert error == pytest.approx(stated, rel=0.4)  # The message has one digit.
    assert field.variance[0] == pytest.approx(1 + error, abs=1e-12)
    long = sf.Exponential(length=(30, 0.5), angles=0.7)
    with pytest.raises(sf.InputError, match=r"no valid circulant embedding.*Use LU or KarhunenLoeve"):
        sf.Circulant(mesh, long)
    for refused in (kernel, long):
        exact = refused(mesh.centroids, mesh.centroids)
        np.testing.assert_allclose(sf.LU(mesh, refused).covariance(range(144)), exact, atol=1e-9)
        modes = sf.KarhunenLoeve(mesh, refused, terms=20)
        assert modes.eigenvalues[0] == pytest.approx(np.linalg.eigvalsh(exact)[-1] / 144, rel=0.01)


@pytest.mark.parametrize(
    ("mesh", "kernel", "message"),
    [
        (sf.box_mesh((1, 1), (3, 3), simplex=True), sf.Exponential(), r"needs a box mesh.*Use LU"),
        (sf.box_mesh(1.0, 9), lambda x, y: np.minimum(x, y.T), "needs a stationary kernel"),
        (PLANE, lambda x, y: 1.0 * (cdist(x, y) < 0.3), "not a valid covariance"),
    ],
)
def test_refusals(mesh, kernel, message):
    with pytest.raises(sf.InputError, match=message):
        sf.Circulant(mesh, kernel)
