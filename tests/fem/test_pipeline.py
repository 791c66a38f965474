"""The shortest model on the shared pipeline. It feeds on another model's solutions."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

import stochfem as sf
from stochfem._model import BatchModel, Description, batch_solver
from stochfem.fem.pipeline import Pipeline


class Turnover(NamedTuple):
    time: np.ndarray


class TurnoverPipeline(Pipeline):
    """The pore volume over the outflow."""

    def __init__(self, flow, typical):
        self.mesh = flow.mesh
        self.flow = batch_solver(flow, typical)
        self.make_solution = lambda stored, inputs: stored

    def working(self, inputs):
        return {**self.flow.working(inputs), "porosity": np.asarray(inputs["porosity"], float)}

    def check(self, working, first):
        self.flow.check(working, first)

    def back_end(self):
        return self.flow.back_end()

    def empty(self, samples):
        return Turnover(np.empty(samples))

    def solve_block(self, block, out):
        outflows = [solution.outflow["xmax"] for solution in self.flow.feed(block)]
        out.time[:] = block.inputs["porosity"] * self.mesh.volumes.sum() / outflows

    def reported(self, stored):
        return stored._asdict()

    def observer(self, probes):
        raise NotImplementedError


class TurnoverModel(BatchModel):
    def __init__(self, flow):
        self.flow = flow
        self.mesh = flow.mesh

    def _describe(self):
        return Description(frozenset({"k", "porosity"}), {})

    def _batch_solver(self, typical):
        return TurnoverPipeline(self.flow, typical)


MODEL = TurnoverModel(sf.Darcy(sf.box_mesh(2.0, 4), head={"xmin": 1, "xmax": 0}))


def test_a_model_on_another_runs_under_a_driver():
    """The outflow is K / 2, so the turnover takes 4 n / K."""
    inputs = sf.Inputs(k=stats.lognorm(0.5), porosity=stats.uniform(0.1, 0.2))
    drawn = inputs.sample(101, seed=1)
    result = sf.monte_carlo(MODEL, inputs, samples=101, seed=1, quantities={"twice": lambda s: 2 * s.time})
    assert result["time"].samples == pytest.approx(4 * drawn["porosity"] / drawn["k"], rel=1e-12)
    assert result["twice"].mean == pytest.approx(2 * result["time"].mean)


def test_a_fault_of_the_other_model_names_the_sample():
    flow = MODEL.flow.replace(thickness=sf.Parameter("b"))
    inputs = {"k": np.ones(300), "porosity": np.ones(300), "b": np.where(np.arange(300) == 290, -1.0, 1.0)}
    with pytest.raises(sf.InputError, match="thickness must be positive, but is -1 in sample 1290"):
        batch_solver(TurnoverModel(flow), inputs)(inputs, 1000)
