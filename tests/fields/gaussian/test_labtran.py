import numpy as np
import pytest

import stochfem as sf


def literal_covariance(sites, base, beta):
    """Borges's sum, level by level and shift by shift. Wide levels only need their share of cut shifts."""
    total = np.zeros((len(sites), len(sites)))
    for level in range(int(np.log(1e30) / np.log(base))):
        width = round(base**level)
        # Any other shift of a wide level puts all sites in one cell.
        shifts = range(width) if width < 200 else range(-150, 0)
        cells = [(sites + shift) // min(width, 10**6) for shift in shifts]
        cut = sum((cell[:, None] != cell).any(axis=-1) for cell in cells)
        total += base ** (-level * beta) * cut / float(width)
        if width > 1e12:
            break
    return 1 - total * (1 - base**-beta)


@pytest.mark.parametrize(("base", "beta"), [(2.0, 0.5), (1.4, 0.25), (3.7, 1.0)])
@pytest.mark.parametrize(
    ("mesh", "cutoff"),
    [
        (sf.box_mesh(13.0, 13), None),
        (sf.box_mesh((0.7, 0.4), (7, 4), origin=(5e5, 7e6)), None),
        (sf.box_mesh((4.0, 3.0, 3.0), (4, 3, 3)), None),
        (sf.box_mesh((1.0, 1.0), (4, 3), simplex=True), 0.0137),
        (sf.box_mesh((1.0, 1.0), (6, 5)), 0.31),
    ],
    ids=["1D", "2D", "3D", "fine cutoff", "coarse cutoff"],
)
def test_realisations_have_the_covariance_of_the_literal_sum(mesh, cutoff, base, beta):
    field = sf.Labtran(mesh, beta=beta, base=base, variance=3.0, cutoff=cutoff)
    sites = np.floor((mesh.centroids - mesh.points.min(axis=0)) / field.cutoff).astype(int)
    expected = 3 * literal_covariance(sites - sites.min(axis=0), base, beta)
    factor = field.realize(np.eye(field.dimension))
    np.testing.assert_allclose(factor.T @ factor, expected, rtol=0, atol=1e-10)
    np.testing.assert_allclose(field.covariance(range(len(sites))), expected, rtol=0, atol=1e-10)


def power_law_fit(**options):
    row = sf.Labtran(sf.box_mesh((64.0, 8.0), (64, 8)), **options).covariance(0)[0]
    lags = np.arange(2, 33)
    slope, intercept = np.polyfit(np.log(lags), np.log(row[lags]), 1)
    return slope, np.exp(intercept)


@pytest.mark.parametrize("options", [{}, {"base": 1.2}])
@pytest.mark.parametrize("beta", [0.25, 0.5, 1.0])
def test_slope(beta, options):
    assert power_law_fit(beta=beta, **options)[0] == pytest.approx(-beta, abs=0.02)


@pytest.mark.parametrize(("base", "constant"), [(2.0, 0.55), (1.2, 0.63)])
def test_constant_of_the_power_law(base, constant):
    assert power_law_fit(beta=0.5, base=base)[1] == pytest.approx(constant, abs=0.01)


def test_thin_cells_stay_distinct_without_a_huge_lattice():
    mesh = sf.box_mesh((1000.0, 1000.0, 0.1), (5, 5, 4))
    field = sf.Labtran(mesh, beta=0.5)
    assert field.cutoff == pytest.approx(0.025)
    assert len(np.unique(field.sample(1, seed=1))) == 100
    assert field.dimension < 100 * 4 * 17  # Four stretches a cell, on each of 17 levels.


def test_inputs_grow_no_faster_than_the_cells():
    assert sf.Labtran(sf.box_mesh((1.0, 1.0), (150, 150)), beta=0.5).dimension < 3 * 150**2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beta": 0.0}, "beta must be positive"),
        ({"base": 1.0}, "base must be greater than 1"),
        ({"variance": -1.0}, "variance must be"),
        ({"cutoff": 0.0}, "cutoff must be positive"),
        ({"cutoff": 1e-30}, "cutoff must be above"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(sf.InputError, match=message):
        sf.Labtran(sf.box_mesh((1.0, 1.0), (3, 3)), **{"beta": 0.5} | options)
