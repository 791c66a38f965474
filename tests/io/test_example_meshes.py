import numpy as np
import pytest

import stochfem as sf


def test_every_mesh_of_the_project_is_an_example(meshes):
    paths = list(meshes.glob("*.msh"))
    assert len(paths) == 3
    for path in paths:
        np.testing.assert_array_equal(sf.example_mesh(path.stem).points, sf.read_mesh(path).points)


def test_an_unknown_name_lists_the_known():
    with pytest.raises(sf.InputError, match=r"'layered_block'.*Did you mean 'aquifer'"):
        sf.example_mesh("aquifer.msh")
