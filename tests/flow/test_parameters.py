"""A problem with parameters against the same problem built anew with their values."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stochfem as sf

P = sf.Parameter


@pytest.fixture
def mesh():
    return sf.box_mesh((2, 1), (4, 3)).with_regions(west=lambda p: p[:, 0] < 1, east=lambda p: p[:, 0] > 1)


def arguments(value):
    """``value(name)`` gives a parameter, or what it stands for."""
    return {
        "head": {"xmin": 1000 + value("stage")},
        "inflow": {"ymax": value("inflow") / 2},
        "leakage": {"xmax": (value("c"), 1001 - value("stage")), "east": (value("field"), 999.0)},
        "source": np.arange(12) * value("field") * value("wet"),
        "wells": [sf.Well((0.7, 0.4), -value("rate"), radius=0.01)],
        "viscosity": value("viscosity"),
        "thickness": value("field") + 1,
    }


@pytest.mark.parametrize("bottom", [None, 998.0])
def test_every_parameter(mesh, element, bottom):
    rng = np.random.default_rng(0)
    inputs = {name: rng.uniform(0.5, 1, 9) for name in ("stage", "inflow", "c", "wet", "rate", "viscosity")}
    inputs["field"] = rng.uniform(0.5, 1, (9, 12))
    ks = rng.lognormal(1, size=(9, 12))
    flow = sf.Darcy(mesh, **arguments(P), bottom=bottom, element=element)
    own = {name: values[8] for name, values in inputs.items()}
    plain = sf.Darcy(mesh, **arguments(own.get), bottom=bottom, element=element).solve(ks[8])
    for solution in (flow.solve_many(ks, **inputs)[8], flow.solve(ks[8], **own)):
        assert solution.head == pytest.approx(plain.head, abs=1e-8)
        assert solution.flux == pytest.approx(plain.flux, abs=1e-7)
        assert solution.well_heads == pytest.approx(plain.well_heads, abs=1e-8)
        assert dict(solution.budget) == {name: pytest.approx(both) for name, both in plain.budget.items()}
        assert solution.inputs["stage"] == own["stage"]
        assert np.array_equal(solution.inputs["k"], ks[8])


@pytest.mark.parametrize(
    ("source", "total"),
    [
        (2.0, 4),
        (np.arange(12.0), 11),
        (pd.Series(np.arange(12.0)), 11),
        (list(range(12)), 11),
        ({"west": 2}, 2),
        (lambda p: 3 * p[:, 0] ** 2, 8),
        (P("rain") + 1, 12),
        ({"west": P("rain"), "east": 1}, 6),
    ],
)
def test_a_parameter_scales_whatever_the_source_holds(mesh, element, source, total):
    flow = sf.Darcy(mesh, head={"xmin": 0}, source=source, element=element)
    inputs = {"rain": 5.0} if "rain" in repr(flow) else {}
    for scaled in (P("wet") * flow.source, flow.source * P("wet")):
        assert flow.replace(source=scaled).solve(1, wet=3, **inputs).outflow["xmin"] == pytest.approx(
            3 * total
        )


def test_still_water_is_exactly_still_at_any_stage(mesh, element):
    flow = sf.Darcy(mesh, head={"xmin": P("h")}, leakage={"xmax": (1, P("h"))}, element=element)
    for solution in flow.solve_many([1.0, 2.0], h=[0.1, 7e5 + 0.3]):
        assert not solution.flux.any()


def test_a_study_of_stage_and_recharge_has_the_moments_of_the_closed_form():
    flow = sf.Darcy(sf.box_mesh(10.0, 4), head={"xmin": P("stage")}, source=P("rain"))
    inputs = sf.Inputs(k=2.0, stage=stats.norm(5, 0.3), rain=stats.norm(0.1, 0.016))
    result = sf.collocation(flow, inputs, degree=1, quantities={"stage": lambda s: s.inputs["stage"]})
    assert (result["head"].mean[-1], result["head"].std[-1]) == pytest.approx((7.5, 0.5))
    assert result["stage"].std == pytest.approx(0.3)


def test_arguments_are_read_back_and_safe_from_later_changes(mesh):
    source = np.ones(12)
    heads = {"xmin": 1.0}
    flow = sf.Darcy(mesh, head=heads, source=source, wells=iter([((1, 0.5), -1)]))
    k = np.ones(12)
    solution = flow.solve(k)
    source[:] = k[:] = heads["xmin"] = 9
    assert (flow.head, flow.leakage, flow.wells, flow.bottom) == ({"xmin": 1}, {}, (((1, 0.5), -1),), None)
    assert flow.replace(element="P2").solve(1).outflow["xmin"] == pytest.approx(1)
    assert (solution.inputs["k"] == 1).all()
    assert len(flow.replace(mesh=mesh.refined(), source=0).solve(1).flux) == 48
    with pytest.raises(sf.InputError, match="Did you mean 'source'"):
        flow.replace(sources=1)


def test_a_lambda_does_not_stop_a_problem_from_pickling(mesh):
    flow = pickle.loads(pickle.dumps(sf.Darcy(mesh, head={"xmin": 0}, source=P("wet") * (lambda p: p[:, 0]))))
    assert flow.solve(1, wet=2).outflow["xmin"] == pytest.approx(4)
    assert flow.replace(source=3).solve(1).outflow["xmin"] == pytest.approx(6)
    with pytest.raises(sf.InputError, match="source held a function"):
        flow.replace(element="P2")


def test_tables_are_their_rows(mesh):
    table = pd.DataFrame(np.outer([1.0, 2.0, 3.0], np.ones(12)), columns=np.arange(1, 13))
    flow = sf.Darcy(mesh, head={"xmin": P("h"), "xmax": 0})
    solutions = flow.solve_many(table, h=pd.Series([2, 4, 6]))
    assert [solution.outflow["xmax"] for solution in solutions] == pytest.approx([1, 4, 9])
    wells = pd.DataFrame({"point": [(0.5, 0.5), (1, 0.2)], "rate": [1.0, 2.0]})
    assert sf.Darcy(mesh, head={"xmin": 0}, wells=wells).solve(1).outflow["xmin"] == pytest.approx(3)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_tensor_that_was_written_can_be_solved(tmp_path, random_tensors, dim):
    box = sf.box_mesh((1,) * dim, (2,) * dim)
    k = random_tensors(np.random.default_rng(0), (len(box.cells),), dim)
    sf.write_vtk(tmp_path / "k.vtu", box, cell_data={"k": k})
    mesh = sf.read_mesh(tmp_path / "k.vtu")
    assert sf.Darcy(mesh, head={"xmin": 0}).solve(mesh.cell_data["k"]).inputs["k"] == pytest.approx(k)


def test_points_are_located_once(mesh, monkeypatch):
    solutions = sf.Darcy(mesh, head={"xmin": 0, "xmax": P("h")}).solve_many([1.0, 1.0], h=[2, 4])
    points = np.array([[0.5, 0.5]])
    assert solutions[0].head_at(points) == pytest.approx(0.5)
    with monkeypatch.context() as patch:
        patch.setattr("stochfem.flow.discretisation.cells_holding", None)
        assert solutions[1].head_at([(0.5, 0.5)]) == pytest.approx(1)
    points[0, 0] = 1.5
    assert solutions[0].head_at(points) == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"C": 1}, r"Parameter\('c'\), but no input.*Did you mean 'C'"),
        (
            {"c": [1, 1, -2]},
            r"conductance of leakage\['xmax'\] must be zero or positive, but is -2 in sample 2",
        ),
        ({"c": [1, np.nan, 1]}, "'c' must be finite, but is nan in sample 1"),
        ({"c": np.ma.array([1, 1, 1], mask=[0, 1, 0])}, "masked"),
        ({"c": [1, 1]}, "each of the 3 samples"),
        ({"c": np.ones((3, 5))}, r"each of the 12 cells in every sample, but has shape \(5,\)"),
    ],
)
def test_bad_inputs(mesh, inputs, message):
    with pytest.raises(sf.InputError, match=message):
        sf.Darcy(mesh, head={"xmin": 0}, leakage={"xmax": (P("c"), 1)}).solve_many([1, 1, 1], **inputs)


def test_bad_parameters(mesh):
    with pytest.warns(UserWarning, match="'stage' changes nothing"):
        sf.Darcy(mesh, head={"xmin": 0}).solve(1, stage=2)
    with pytest.raises(sf.InputError, match="sum to 2 in sample 1"):
        sf.Darcy(mesh, source=P("rain")).solve_many([1, 1], rain=[0, 1])
    with pytest.raises(sf.InputError, match="is random"):
        sf.Darcy(mesh, head={"xmin": stats.norm()})
    with pytest.raises(sf.InputError, match="derive an input"):
        1 / P("resistance")
    with pytest.raises(sf.InputError, match="share cells"):
        sf.Darcy(mesh.with_regions(one=[0]), head={"xmin": 0}, source={"west": P("a"), "one": P("b")})
