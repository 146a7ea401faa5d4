"""SPG: Birgin, Martínez and Raydan, SIAM J. Optim. 10 (2000), the variant SPG2."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.options import require_between, require_count
from boxopt_jax._core.problem import Problem
from boxopt_jax._core.run import LearningStage, Method, Run, Stage
from boxopt_jax._core.status import Status
from boxopt_jax._numerics.searches.backtracking import backtrack, clipped
from boxopt_jax._numerics.steps import spectral


@dataclasses.dataclass(frozen=True)
class SPG(Method):
    """Projected gradient steps of spectral length, with a non-monotone line search.

    Attributes:
        memory: A trial is compared with the largest of this many latest values (M). With 1 the
            method is monotone.
        armijo: The share of the predicted decrease that a trial must achieve (γ).
    """

    memory: int = 10
    armijo: float = 1e-4

    def __post_init__(self) -> None:
        require_count(self, 1, "memory")
        require_between(self, 0, 1, "armijo")

    def _stages(self, problem: Problem) -> tuple[Stage, ...]:
        return (_Iteration(self),)


class _Memory(NamedTuple):
    curvature: Array  # λ from the last step, or zero if there is none
    heights: Array  # the latest values less the present one, which rounding in f cannot blur


@dataclasses.dataclass(frozen=True)
class _Iteration(LearningStage):
    options: SPG
    monotone: ClassVar[bool] = False

    def init(self, problem: Problem, run: Run) -> _Memory:
        return _Memory(jnp.zeros((), problem.dtype), jnp.zeros(self.options.memory, problem.dtype))

    def step(self, problem: Problem, run: Run, memory: _Memory) -> tuple[Run, _Memory]:
        here, slack = run.point, jnp.max(memory.heights)
        direction = spectral.direction(problem.box, here, memory.curvature)
        search = backtrack(
            problem,
            here,
            run.counts,
            direction,
            armijo=self.options.armijo,
            slack=slack,
            shorten=clipped,
        )
        run = run._replace(counts=search.counts).advance(search.point, search.accepted)
        heights = jnp.append(memory.heights[1:] + search.gain, 0)
        memory = _Memory(spectral.coefficient(here, search.point), heights)
        return run.end(Status.STALLED, ~search.accepted), memory
