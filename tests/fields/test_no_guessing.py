"""What a few trials, a length or a position could hide, and data that a provider cannot take as meant."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import stochfem as sf

LINE = sf.box_mesh(12.0, 12)
KERNEL = sf.Exponential(length=4)
FIELD = sf.LU(LINE, KERNEL)


@pytest.mark.parametrize(
    "function",
    [
        lambda a: np.where(a > 3.5, 100, 1) * np.exp(a),
        lambda a: np.where(a < -3.5, 100, 1) * np.exp(a),
        lambda a: np.exp(a) + 0.1 * (a > 0.2),
        lambda a: np.round(a, 4),
    ],
    ids=["upper tail", "lower tail", "small", "rounded"],
)
def test_a_jump_that_few_samples_show_has_no_pullback(function):
    with pytest.raises(sf.InputError, match="'k' has jumps"):
        sf.Inputs(a=stats.norm(), k=function).pullback([[0.0]], [1.0])


@pytest.mark.parametrize(
    ("law", "function", "xi", "slope"),
    [
        (stats.norm(5.8e6, 10), lambda a: np.sin((a - 5.8e6) / 20), 0.0, 0.5),
        (stats.norm(3, 1), np.exp, -3 + 1e-13, 1.0),
        (stats.norm(1, 1), lambda a: np.sqrt(np.maximum(a, 0)), 3.0, 0.25),
        (stats.norm(), lambda a: np.tanh(1e3 * a) + abs(a - 1), 2.0, 1.0),
        (stats.norm(4, 1.1), np.log, 0.0, 1.1 / 4),
    ],
    ids=["map coordinate", "near zero", "root", "steep", "undefined far out"],
)
def test_the_slope_of_a_continuous_function(law, function, xi, slope):
    inputs = sf.Inputs(a=law, k=lambda a: function(a))
    assert inputs.pullback([[xi]], [1.0])[0, 0] == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("other", [3, 4, 5, 6])
def test_one_cell_in_thousands_that_reads_another(other):
    read = np.r_[other, 1:1500]
    inputs = sf.Inputs(y=stats.norm(np.zeros(1500)), k=lambda y: y[read])
    weights = np.eye(1, 1500)
    assert inputs.pullback(0.5 + 0 * weights, weights) == pytest.approx(np.eye(1, 1500, other))


def test_averaging_onto_as_many_cells():
    columns = sf.box_mesh((1, 1), (4, 1))
    rows = sf.box_mesh((1, 1), (1, 4))
    seam = np.array([1.0, 1, 1, 5])
    y = sf.LU(columns, sf.Nugget())
    drawn = (
        sf.Inputs(y=y, a=2.0, k=lambda a: a * seam, both=lambda k, y: k + y).averaged(rows).sample(1, seed=1)
    )
    assert drawn["k"] == pytest.approx(4)
    assert drawn["both"] == pytest.approx(4 + drawn["y"])
    with pytest.raises(sf.InputError, match="make that array an input"):
        sf.Inputs(y=y, k=lambda y: y * seam).averaged(rows)
    drawn = sf.Inputs(y=y, seam=seam, k=lambda y, seam: y * seam).averaged(rows).sample(1, seed=1)
    assert drawn["k"] == pytest.approx(2 * drawn["y"])


def test_an_input_as_long_as_a_middle_mesh_is_not_averaged():
    rates = [1.0, 2, 3, 4]
    months = np.arange(12.0)[None]
    inputs = sf.Inputs(
        y=FIELD, rates=rates, z=stats.norm(rates), twice=lambda rates: 2 * rates, months=months
    )
    drawn = inputs.averaged(sf.box_mesh(12.0, 4)).averaged(sf.box_mesh(12.0, 2)).sample(1, seed=1)
    for name in ("rates", "z", "twice", "months"):
        assert np.array_equal(drawn[name], inputs.sample(1, seed=1)[name])


def test_a_list_as_long_as_the_fine_mesh():
    months = np.arange(12.0)
    coarse = sf.box_mesh(12.0, 4)
    with pytest.warns(UserWarning, match=r"'months' is averaged.*\(1, 12\)"):
        sf.Inputs(y=FIELD, months=months, year=lambda months: months.sum()).averaged(coarse)
    whole = sf.Inputs(y=FIELD, months=months[None], year=lambda months: months.sum()).averaged(coarse)
    assert whole.sample(1)["year"] == 66


def test_as_many_members_as_cells():
    k = np.arange(1.0, 13)
    with pytest.warns(UserWarning, match=r"12 members.*k\[None\]"):
        sf.Ensemble(LINE, {"k": k})
    assert len(sf.Ensemble(LINE, {"k": k[None]})) == 1
    assert len(sf.Ensemble(LINE, {"k": np.outer(k, k), "stage": k})) == 12
    assert len(sf.Ensemble(LINE, {"k": k[:4]}).averaged(sf.box_mesh(12.0, 4))) == 4


def test_as_many_cells_as_axes():
    mesh = sf.box_mesh((2, 1), (2, 1))
    y = sf.LU(mesh, KERNEL)
    tensor = np.array([[2.0, 1], [1, 2]])
    with pytest.warns(UserWarning, match=r"one tensor.*\(2, 2, 2\)"):
        field = sf.LogNormal(y, anisotropy=tensor)
    assert field.condition([(0.5, 0.5)], [1.0]).sample(1)[0, 0] == pytest.approx(tensor)
    assert sf.LogNormal(y, anisotropy=[tensor, tensor]).anisotropy[1] == pytest.approx(tensor)
    with pytest.warns(UserWarning, match=r"each eigenvalue.*\(2, 2\)"):
        sf.MaxEntTensor(y, mean=1.0, alpha=5, tau=[0, 9])
    assert sf.MaxEntTensor(y, mean=1.0, alpha=5, tau=[[0, 0], [9, 9]]).tau.tolist() == [[0, 0], [9, 9]]
    with pytest.raises(sf.InputError, match="anisotropy must have shape"):
        sf.LogNormal(y, anisotropy=lambda p: p[:, 0])
    with pytest.raises(sf.InputError, match="mean must be"):
        sf.MaxEntTensor(y, mean=lambda p: tensor + 0 * p, alpha=5)


@pytest.mark.parametrize("kind", ["gaussian", "lognormal", "zoned"])
def test_labelled_data_pair_by_label(kind):
    mesh = LINE.with_regions(all=lambda p: p[:, 0] > 0)
    field = FIELD if kind == "gaussian" else sf.LogNormal(FIELD)
    field = sf.Zoned(mesh, {"all": field}) if kind == "zoned" else field
    table = pd.DataFrame({"x": [1.5, 5.5, 9.5], "k": [1.0, 2, 3], "noise": [0, 0, 1.0]}, ["P1", "P2", "P10"])
    for points in (table[["x"]], table["x"]):
        known = field.condition(points, table["k"].sort_index(), noise=table["noise"][::-1])
        assert known.sample(1)[0, [1, 5]] == pytest.approx([1, 2])
    known = field.condition(table["x"].to_numpy(), table["k"], noise=table["noise"][::-1])
    assert known.sample(1)[0, [1, 5]] == pytest.approx([1, 2])


def test_labelled_inputs():
    rates = pd.Series({"north": 1.0, "south": 2.0})
    assert sf.Inputs(q=stats.norm(rates, scale=rates[::-1])).realize([[1, 1]])["q"].tolist() == [[2, 4]]
    assert sf.Ensemble(None, {"a": rates, "b": rates[::-1]}).sample(2)["b"].tolist() == [1, 2]
    with pytest.warns(UserWarning, match=r"b.loc\[a.index\]"):
        sf.Inputs(a=rates, b=rates[::-1])
    sf.Inputs(a=rates, b=rates[::-1].loc[rates.index], c=rates[::-1].to_numpy())


def test_data_far_from_the_mean():
    measured = [1e-4, 3e-4]
    with pytest.warns(UserWarning, match="2 of 2 data lie about 8.7 deviations"):
        sf.LogNormal(FIELD).condition([1.5, 9.5], measured)
    with pytest.warns(UserWarning, match="takes ln K"):
        sf.KarhunenLoeve(LINE, KERNEL, terms=8, mean=-9).condition([1.5, 9.5], measured)
    sf.LogNormal(FIELD, median=2e-4).condition([1.5, 9.5], measured)
    FIELD.condition([1.5, 5.5, 9.5], [0.0, 7.0, 1.0])


def test_data_that_use_up_an_averaged_expansion():
    mesh = sf.box_mesh(12.0, 48)
    data = (LINE.centroids[::2], np.zeros(6))
    with pytest.warns(UserWarning, match="pin down the 4 terms.*more terms, or use LU"):
        few = sf.KarhunenLoeve(mesh, KERNEL, terms=4).averaged(LINE).condition(*data, noise=0.01)
    many = sf.KarhunenLoeve(mesh, KERNEL, terms=40).averaged(LINE).condition(*data, noise=0.01)
    exact = sf.LU(mesh, KERNEL).averaged(LINE).condition(*data, noise=0.01).variance.mean()
    assert few.variance.mean() < exact / 10
    assert many.variance.mean() > exact * 0.9


def test_standardising_a_field_undoes_its_data():
    known = sf.LU(sf.box_mesh((2, 2), (2, 2)), KERNEL).condition([(0.5, 0.5)], [2.0], noise=0.1)
    with pytest.warns(UserWarning, match="undoes the data"):
        sf.LogNormal.from_moments(known, mean=1, std=1)
    with pytest.warns(UserWarning, match="germ is conditioned"):
        sf.MaxEntTensor(known, mean=1.0, alpha=5)


def test_a_gradient_whose_norm_lacks_an_axis():
    with pytest.raises(sf.InputError, match=r"mixes the realisations.*axis=-1 and keepdims=True"):
        sf.MaxEntDiffusion(FIELD, gradient=lambda u: u * (1 + np.linalg.norm(u)), size=2)
    sf.MaxEntDiffusion(FIELD, gradient=lambda u: u * (1 + np.linalg.norm(u, axis=-1, keepdims=True)), size=2)


def test_a_kernel_that_is_stationary_but_for_one_cell():
    mesh = sf.box_mesh((60, 60), (60, 60))
    for cell in (1000, 2222, 3333):

        def kernel(x, y, lens=mesh.centroids[[cell]]):
            deviations = [1.0 + (cdist(p, lens)[:, 0] < 0.1) for p in (x, y)]
            return np.outer(*deviations) * np.exp(-cdist(x, y) / 5)

        with pytest.raises(sf.InputError, match="needs a stationary kernel"):
            sf.Circulant(mesh, kernel)


def test_a_kernel_whose_nugget_is_an_identity_matrix():
    with pytest.warns(UserWarning, match=r"depends on the other points.*sf.Nugget\(variance\) \+ kernel"):
        sf.LU(LINE, lambda x, y: KERNEL(x, y) + 0.5 * np.eye(len(x), len(y)))
    assert sf.LU(LINE, sf.Nugget(0.5) + (lambda x, y: KERNEL(x, y))).variance == pytest.approx(1.5)
