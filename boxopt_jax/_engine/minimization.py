"""The plainest job: one objective, and its `Result`."""

import dataclasses
from typing import Any

from jax import Array

from boxopt_jax._compat import meshes
from boxopt_jax._core.functions import Inputs
from boxopt_jax._core.objective import Objective
from boxopt_jax._core.result import Result
from boxopt_jax._core.run import Run
from boxopt_jax._engine.job import Job, Posed
from boxopt_jax._engine.loop import Plan
from boxopt_jax._engine.outcome import to_result


@dataclasses.dataclass(frozen=True)
class Minimization(Job):
    """Its inputs are `Inputs`, and the arrays of `x0` that pass through."""

    plan: Plan
    objective: Objective

    @property
    def placement(self) -> meshes.Placement:
        return self.objective.program.placement

    def pose(self, inputs: tuple[Any, ...], choices: None = None) -> "Minimum":
        return Minimum(self.objective, *inputs)


class Minimum(Posed):
    """One such problem."""

    def __init__(self, objective: Objective, inputs: Inputs, others: list[Any]) -> None:
        self.problem, self.x0 = inputs.plain(objective).flatten(objective)
        self._others = others

    def report(self, run: Run, factor: Array | None = None) -> Result:
        return to_result(self.problem, run, self._others)
