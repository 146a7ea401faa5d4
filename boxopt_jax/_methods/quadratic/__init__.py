"""The default method with constraints: pivots for a quadratic program, and else AUGLAG."""

import dataclasses

from boxopt_jax._core.problem import Problem
from boxopt_jax._core.run import Stage
from boxopt_jax._methods.auglag import AUGLAG
from boxopt_jax._methods.quadratic.iteration import Pivoting

_LARGEST = 100  # variables: the most at which the pivots were timed, and beat AUGLAG


@dataclasses.dataclass(frozen=True)
class AutoConstrained(AUGLAG):
    """What `"auto"` means with `constraints` or `equalities`."""

    def _stages(self, problem: Problem) -> tuple[Stage, ...]:
        objective = problem.objective
        suits = problem.size <= _LARGEST and len(objective.is_equality) and problem.eps < 1e-6
        if suits and objective.is_quadratic and objective.has_linear_constraints:
            return (Pivoting(),)
        return super()._stages(problem)
