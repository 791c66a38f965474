"""Each row: the words of a message, arguments that give it, and the arguments that it asks for."""

import re

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import stochfem as sf

MESH = sf.box_mesh((2, 2), (2, 2), simplex=True)
VALUES = np.arange(8.0)
FIELD = sf.Ensemble(MESH, [VALUES, VALUES])
RESULT = sf.monte_carlo(lambda k: {"k": k}, FIELD, samples=2)
MANY = np.outer(np.arange(1, 9), VALUES)

ROWS = [
    ("For an array call plot(mesh, array)", (VALUES,), (MESH, VALUES)),
    ("for one quantity plot(result, name)", (RESULT["k"],), (RESULT, "k")),
    ("To draw an array, call plot(mesh, array)", (RESULT, VALUES), (MESH, VALUES)),
    ("Leave name out", (FIELD, "mean"), (FIELD,)),
    ("Of several realisations, pick one", (MESH, MANY[:3]), (MESH, MANY[0])),
    ("Give one array, as {'cells': array}", (MESH, {"k": VALUES}), (MESH, {"cells": VALUES})),
    ("Pick one, as array[0]", (MESH, MANY), (MESH, MANY[0])),
    ("one component, as array[:, 0]", (MESH, MANY.T), (MESH, MANY.T[:, 0])),
]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize(("words", "mistake", "remedy"), ROWS, ids=[row[0] for row in ROWS])
def test_the_remedy_draws_the_values(words, mistake, remedy):
    with pytest.raises((sf.InputError, UserWarning), match=re.escape(words)):
        sf.plot(*mistake)
    assert sf.plot(*remedy).axes[0].collections[0].get_array().tolist() == VALUES.tolist()


def test_a_file_name_goes_in_path(tmp_path):
    path = tmp_path / "mesh.png"
    with pytest.raises(sf.InputError, match="To save the picture, give path="):
        sf.plot(MESH, str(path))
    sf.plot(MESH, path=path)
    assert path.read_bytes().startswith(b"\x89PNG")


def test_inputs_without_a_mesh_give_numbers_for_a_histogram():
    inputs = sf.Inputs(rate=stats.uniform(2, 1))
    with pytest.raises(sf.InputError, match=r"Its sample\(n\) gives the numbers"):
        sf.plot(inputs)
    assert np.histogram(inputs.sample(9)["rate"], [1, 2, 3, 4])[0].tolist() == [0, 9, 0]
