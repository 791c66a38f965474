"""Means over the cells of another mesh."""

import numpy as np
import pytest
from scipy import stats

import stochfem as sf
from stochfem.fields.overlap import overlap
from stochfem.mesh import simplices


def jittered(dim, cells, seed, *, split=True):
    """A mesh of the unit cube whose inner points are moved."""
    box = sf.box_mesh((1.0,) * dim, (cells,) * dim)
    inner = (box.points > 1e-9) & (box.points < 1 - 1e-9)
    shifts = np.random.default_rng(seed).uniform(-0.2, 0.2, box.points.shape) / cells
    mesh = sf.Mesh(box.points + inner * shifts, box.cells)
    return simplices(mesh)[0] if split else mesh


@pytest.mark.parametrize(("dim", "split"), [(1, True), (2, True), (2, False), (3, True)])
def test_pieces_fill_both_meshes(dim, split):
    fine = jittered(dim, 5, 0, split=split)
    coarse = jittered(dim, 3, 1, split=split)
    pieces = overlap(fine, coarse)
    volumes = pieces.shares * coarse.volumes[pieces.coarse_cells]
    for mesh, cells in ((fine, pieces.fine_cells), (coarse, pieces.coarse_cells)):
        np.testing.assert_allclose(np.bincount(cells, volumes), mesh.volumes, rtol=1e-6)


def test_the_variance_of_a_mean_is_the_kernel_s_double_integral():
    field = sf.Circulant(sf.box_mesh(6.0, 601), sf.Exponential(length=0.5)).averaged(sf.box_mesh(6.0, 3))
    ratio = 2.0 / 0.5
    np.testing.assert_allclose(field.variance, 2 * (ratio - 1 + np.exp(-ratio)) / ratio**2, rtol=1e-3)


@pytest.mark.parametrize("method", ["analytic", "galerkin"])
def test_an_averaged_expansion_holds_the_block_means_of_its_cells(method):
    mesh = sf.box_mesh((1.0, 1.0), (8, 8))
    field = sf.KarhunenLoeve(mesh, sf.SeparableExponential(length=0.5), terms=12, method=method)
    fine = field.sample(3, seed=1)
    coarse = field.averaged(sf.box_mesh((1.0, 1.0), (4, 2))).sample(3, seed=1)
    np.testing.assert_allclose(
        coarse, fine.reshape(3, 2, 4, 4, 2).mean(axis=(2, 4)).reshape(3, 8), atol=1e-12
    )
    np.testing.assert_allclose(field.averaged(mesh).sample(3, seed=1), fine, atol=1e-12)


def test_a_coarse_polygon_of_a_curved_boundary_is_accepted():
    def ring(count):
        box = sf.box_mesh((1.0, 2.0), (count, 2 * count), origin=(1.0, 0.0))
        radius, angle = box.points.T
        return sf.Mesh(np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]), box.cells)

    field = sf.LU(ring(9), sf.Exponential(), mean=7.0).averaged(ring(2))
    np.testing.assert_allclose(field.mean, 7.0)


@pytest.mark.parametrize(
    ("mesh", "message"),
    [
        (sf.box_mesh((1.0, 1.0), (2, 2), origin=(0.5, 0.0)), "50% of the coarse mesh lies outside"),
        (sf.box_mesh((1.0, 1.0), (2, 2), origin=5.0), "100% of the coarse mesh"),
        (sf.box_mesh(1.0, 2), "on a 1D one"),
        (4, "must be a stochfem Mesh"),
    ],
)
def test_another_domain_is_refused(mesh, message):
    with pytest.raises(sf.InputError, match=message):
        sf.LU(sf.box_mesh((1.0, 1.0), (4, 4)), sf.Exponential()).averaged(mesh)


FINE = sf.box_mesh(4.0, 4)
COARSE = sf.box_mesh(4.0, 2)


def pairs(values):
    return values.reshape(len(values), 2, 2).mean(axis=2)


def test_inputs_keep_their_columns_and_derive_from_the_means():
    base = np.array([1.0, 3.0, 5.0, 9.0])
    inputs = sf.Inputs(
        wet=stats.norm(),
        y=sf.LU(FINE, sf.Exponential(length=3)),
        k=lambda y, wet: np.exp(y + wet),
        recharge=lambda wet: wet * base,
        base=base,
        zone=np.array([1, 1, 2, 2]),
        noise=stats.norm(base),
    )
    fine = inputs.sample(3, seed=1)
    averaged = inputs.averaged(COARSE)
    coarse = averaged.sample(3, seed=1)
    assert averaged.slices == inputs.slices
    np.testing.assert_array_equal(coarse["wet"], fine["wet"])
    np.testing.assert_array_equal(coarse["zone"], [[1, 2]] * 3)
    np.testing.assert_allclose(np.log(coarse["k"]), pairs(np.log(fine["k"])))
    for name in ("y", "recharge", "base", "noise"):
        np.testing.assert_allclose(coarse[name], pairs(fine[name]))
    with pytest.raises(sf.InputError, match="make that array an input"):
        sf.Inputs(y=sf.LU(FINE, sf.Exponential(length=3)), k=lambda y: y * base).averaged(COARSE)


def test_an_ensemble_s_positive_coefficient_has_the_geometric_mean():
    values = np.array([[1.0, 4.0, 2.0, 8.0]])
    coarse = sf.Ensemble(FINE, {"k": values, "recharge": values, "stage": [3.0]}).averaged(COARSE)
    assert len(coarse) == 1
    np.testing.assert_allclose(np.hstack([*coarse.sample(1).values()][:2]), [[2, 4, 2.5, 5]])
    np.testing.assert_allclose(sf.Ensemble(FINE, values - 2).averaged(COARSE).sample(1), [[0.5, 3]])
    of_logs = sf.LogNormal(sf.Ensemble(FINE, values)).averaged(COARSE)
    np.testing.assert_allclose(of_logs.sample(1), np.exp([[2.5, 5]]))


def test_inputs_without_a_mesh_are_the_same_on_every_mesh():
    inputs = sf.Inputs(k=stats.lognorm(0.5))
    np.testing.assert_array_equal(
        inputs.averaged(COARSE).sample(2, seed=1)["k"], inputs.sample(2, seed=1)["k"]
    )
