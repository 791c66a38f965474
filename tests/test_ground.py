"""Random streams, the provider base class and safe file writing."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import stochfem as sf
from stochfem import _files, _streams


@given(st.integers(0, 2**70), st.integers(0, 200), st.integers(0, 70), st.sampled_from([1, 255, 256, 300]))
def test_a_row_depends_on_its_seed_and_number_alone(seed, start, count, dimension):
    whole = _streams.normals(seed, 0, start + count, 301)
    assert np.array_equal(_streams.normals(seed, start, count, dimension), whole[start:, :dimension])


def test_inputs_are_independent_standard_normals():
    xi = _streams.normals(1, 0, 4096, 300)
    assert stats.kstest(xi.ravel(), "norm").pvalue > 0.01
    for rows in (xi.T, xi[:300]):  # The largest of 45,000 correlations exceeds 5 errors once in 40 seeds.
        assert np.abs(np.corrcoef(rows) - np.eye(300)).max() < 5 / np.sqrt(rows.shape[1])


def test_an_unfinished_provider_is_told_what_it_lacks():
    class Unfinished(sf.RandomField):
        mesh = sf.box_mesh(1.0, 3)

    with pytest.raises(sf.InputError, match="no dimension"):
        Unfinished().sample(1)
    Unfinished.dimension = 2
    with pytest.raises(sf.InputError, match="no realize"):
        Unfinished().sample(1)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    target = tmp_path / "old.txt"
    target.write_text("whole")
    with pytest.raises(OSError, match="full"), _files.replacing(target) as temporary:
        temporary.write_text("ha")
        raise OSError("The disk is full.")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("old.txt", "whole")]
