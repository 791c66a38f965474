"""Realisations that exist already."""

import pickle

import numpy as np
import pytest

import stochfem as sf

MESH = sf.box_mesh(1.0, 50)
VALUES = np.random.default_rng(0).lognormal(size=(400, 50)).astype(np.float32)


def test_members_come_in_order_and_belong_to_the_ensemble():
    values = VALUES.copy()
    ensemble = sf.Ensemble(MESH, values)
    values[:] = 0
    ensemble.sample(5)[:] = 0
    drawn = ensemble.sample(3, seed=9, start=2)
    assert drawn.dtype == np.float64
    np.testing.assert_array_equal(drawn, VALUES[2:5])
    with pytest.raises(sf.InputError, match="holds 400 realisations, but 401"):
        ensemble.sample(2, start=399)


@pytest.mark.parametrize("rows", [slice(None), slice(10, None, 3), slice(None, None, -1)])
def test_a_memory_map_travels_as_its_place_in_the_file(tmp_path, rows):
    np.save(tmp_path / "k.npy", VALUES)
    packed = pickle.dumps(sf.Ensemble(MESH, np.load(tmp_path / "k.npy", mmap_mode="r")[rows]))
    assert len(packed) < VALUES.nbytes / 10
    np.testing.assert_array_equal(pickle.loads(packed).sample(4, start=7), VALUES[rows][7:11])
    (tmp_path / "k.npy").unlink()
    with pytest.raises(sf.InputError, match="every worker sees it"):
        pickle.loads(packed).sample(1)


def test_a_mapped_member_is_checked_when_it_is_read(tmp_path):
    mapped = np.lib.format.open_memmap(tmp_path / "k.npy", "w+", float, (4, 50))
    mapped[2, 7] = np.nan
    ensemble = sf.Ensemble(MESH, {"k": mapped})
    with pytest.raises(sf.InputError, match="not finite in member 2"):
        ensemble.sample(3, start=1)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (VALUES.T, "Transpose it"),
        (VALUES[0], "one realisation a row"),
        (VALUES[:0], "one or more"),
        ({}, "one or more names"),
        ({"k": VALUES, "stage": [1.0, 2.0]}, "as many members"),
        (np.where(VALUES > 9, np.inf, VALUES), "must be finite"),
        (list(np.ma.masked_greater(VALUES, 9)), "masked"),
    ],
)
def test_bad_values_are_refused(values, message):
    with pytest.raises(sf.InputError, match=message):
        sf.Ensemble(MESH, values)
