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


def test_the_streams_are_those_of_every_release():
    """Checkpoints resume from these numbers. They were drawn with version 0.1."""
    expected = [
        [-1.7554227481267206, -0.5275316992841396, -0.08880511638600219, -0.5077838431792967],
        [-0.772153918333846, 0.03151287753267363, 0.3766341622030245, -1.1185570665146984],
    ]
    assert _streams.normals(2024, 63, 2, 3000)[:, [0, 255, 256, 2999]].tolist() == expected
    assert _streams.stream(2024, 5).random() == 0.6881230663443241
    assert _streams.child_seed(2024, 1) == 5628761668783407678


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (sf.LU, [0.038833901861976335, -0.559844400707905]),
        (sf.Circulant, [-1.1389585824180746, -0.1983833299728494]),
        (lambda mesh, _: sf.Labtran(mesh, beta=0.5), [-0.38462786700003154, -1.8992632002521441]),
        (lambda *given: sf.KarhunenLoeve(*given, terms=5), [-0.26725274052164244, 0.0006651086030384796]),
    ],
)
def test_a_seed_gives_the_field_of_every_release(build, expected):
    field = build(sf.box_mesh((1, 1), (4, 3)), sf.Exponential(length=(0.7, 0.4), angles=0.3))
    assert field.sample(1, seed=2024, start=70)[0, [0, 11]] == pytest.approx(expected, abs=1e-10)


def test_the_compiled_generator_is_numpy_s_to_the_last_bit():
    from stochfem._streams import ziggurat

    seed = np.random.SeedSequence(2**70, spawn_key=(1, 5))
    ours = np.empty(1_000_000)
    ziggurat.fill(seed.generate_state(3, np.uint64), ours)
    assert np.array_equal(ours, np.random.Generator(np.random.SFC64(seed)).standard_normal(len(ours)))
    assert np.sum(np.abs(ours) > 3.66) > 100  # The tail, which has a method of its own.


def test_a_provider_s_masked_values_are_refused():
    class Gappy(sf.RandomField):
        mesh = sf.box_mesh(1.0, 3)
        dimension = 3

        def realize(self, xi):
            return np.ma.masked_greater(xi, -9)

    zoned = sf.Zoned, (Gappy.mesh.with_regions(all_of_it=[0, 1, 2]), {"all_of_it": Gappy()})
    for build, arguments in (
        (Gappy, ()),
        (sf.LogNormal, (Gappy(),)),
        zoned,
        (lambda: sf.Inputs(k=Gappy()), ()),
    ):
        with pytest.raises(sf.InputError, match="masked"):
            build(*arguments).sample(1)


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
