"""What every driver runs on: the checked study, its evaluator, pools of workers and checkpoints."""

from stochfem.uq.execution.evaluator import (
    Evaluator,
    Model,
    Quantities,
    Realisations,
    draw,
    input_count,
    named,
    realize,
)
from stochfem.uq.execution.outputs import Answer, Failure
from stochfem.uq.execution.pools import ExecutorLike, Pool
from stochfem.uq.execution.run import Run
from stochfem.uq.execution.study import Study

__all__ = [
    "Answer",
    "Evaluator",
    "ExecutorLike",
    "Failure",
    "Model",
    "Pool",
    "Quantities",
    "Realisations",
    "Run",
    "Study",
    "draw",
    "input_count",
    "named",
    "realize",
]
