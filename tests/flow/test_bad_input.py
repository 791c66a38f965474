import numpy as np
import pytest

import stochfem as sf


@pytest.fixture
def mesh():
    return sf.box_mesh((3, 2), (3, 2)).with_boundaries(river=lambda x: x[:, 0] == 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"head": {"Rivre": 1}}, "'Rivre'.*Did you mean 'river'"),
        ({"head": 3.0}, "must map boundary names"),
        ({"head": {"river": np.nan}}, r"head\['river'\] must be a finite number"),
        ({"head": {"river": lambda x, y: x}}, "function of one array of points"),
        ({"head": {"river": lambda x: x}}, "one value for each row"),
        ({"head": {"river": lambda x: np.where(x[:, 1] > 1, np.inf, 0)}}, r"inf at \(0, 2\)"),
        ({"head": {"river": 1, "xmin": 2}}, "both apply to 2 facets"),
        ({"head": {"river": 1}, "inflow": {"river": 2}}, "both apply"),
        ({"head": {"all": 1}, "inflow": {"all": 2}}, "both apply"),
        ({"leakage": {"river": 1}}, "pair"),
        ({"leakage": {"river": (-1, 0)}}, "zero or positive"),
        ({"leakage": {"river": (0, 0)}, "source": 1}, "must balance"),
        ({"source": 1}, "must balance.*sum to 6"),
        ({"source": np.ones(5)}, "source"),
        ({"head": {"river": 1}, "wells": [((9, 9), 1)]}, r"outside.*\(9, 9\)"),
        ({"wells": ((1, 1), 1)}, r"\(point, rate\) pairs"),
        ({"wells": [((1, 1, 1), 1)]}, "2 coordinates"),
        ({"viscosity": 0}, "viscosity must be positive"),
        ({"element": "p2"}, "Did you mean 'P2'"),
    ],
)
def test_problems(mesh, arguments, message):
    with pytest.raises(sf.InputError, match=message):
        sf.Darcy(mesh, **arguments)


@pytest.mark.parametrize(
    ("value", "need"),
    [
        (0.0, "positive"),
        (-1.0, "positive"),
        (np.nan, "finite"),
        (np.inf, "finite"),
        ([[1, np.nan], [np.nan, 1]], "finite"),
        ([[np.inf, 0], [0, 1]], "finite"),
        ([[1e-18, 1e-19], [0, 1e-18]], "symmetric"),
        ([[1, 2], [2, 1]], "positive definite"),
        ([[-1, 0], [0, -1]], "positive definite"),
        ([[0, 0], [0, 1]], "positive definite"),
    ],
)
def test_values_are_named_by_sample_and_cell(mesh, element, value, need):
    flow = sf.Darcy(mesh, head={"river": 1}, element=element)
    ks = np.ones((12, 6)) if np.ndim(value) == 0 else np.tile(np.eye(2), (12, 6, 1, 1))
    ks[10, 4] = value
    with pytest.raises(sf.InputError, match=f"must be {need}, .* in sample 10, cell 4"):
        flow.solve_many(ks)
    with pytest.raises(sf.InputError, match=f"must be {need}, .* in cell 4"):
        flow.solve(ks[10])


def test_a_3d_tensor_with_positive_leading_minors_is_still_checked():
    flow = sf.Darcy(sf.box_mesh((1, 1, 1), (1, 1, 1)), head={"xmin": 0})
    k = np.array([[1, 0, 0.8], [0, 1, 0.8], [0.8, 0.8, 1]])
    for solve in (flow.solve, lambda k: flow.solve_many([k])):
        with pytest.raises(sf.InputError, match="positive definite"):
            solve(k)


@pytest.mark.parametrize(
    ("method", "k", "message"),
    [
        ("solve", np.ones(5), r"got shape \(5,\)"),
        ("solve", np.ones(12), "one value a point"),
        ("solve", np.ones((3, 6)), "use solve_many"),
        ("solve", "sand", "real numbers"),
        ("solve", {"sand": 1}, "sand"),
        ("solve_many", np.ones(6), "one coefficient"),
        ("solve_many", np.ones((2, 5)), r"got shape \(5,\)"),
        ("solve_many", 1.0, "use solve"),
    ],
)
def test_shapes(mesh, method, k, message):
    with pytest.raises(sf.InputError, match=message):
        getattr(sf.Darcy(mesh, head={"river": 1}), method)(k)


def test_a_contrast_beyond_double_precision_is_an_error_not_a_number():
    flow = sf.Darcy(sf.box_mesh(1.0, 9), head={"xmin": 1, "xmax": 0.1})
    k = np.array([1, 2, 1e30, 3e30, 7e30, 1e30, 1, 1, 1])
    with pytest.raises(sf.SolverError, match="singular"):
        flow.solve(k)
    with pytest.raises(sf.SolverError, match="sample 1 are singular"):
        flow.solve_many([np.ones(9), k])
