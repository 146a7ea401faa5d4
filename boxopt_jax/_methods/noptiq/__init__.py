"""NOPTIQ: the limited-memory interior-point method of Armand and Ségalat (2003)."""

import dataclasses
import math
from typing import ClassVar

from boxopt_jax._core.options import require_between, require_count
from boxopt_jax._core.problem import Problem
from boxopt_jax._core.run import Method, Stage
from boxopt_jax._methods.noptiq.iteration import Iteration


@dataclasses.dataclass(frozen=True)
class NOPTIQ(Method):
    """A primal-dual barrier method with limited-memory BFGS, for bounds and inequalities.

    Attributes:
        memory: The number of pairs (s, y) that are kept, r.
        barrier: μ₀, as a share of the change in f over one unit of x at the start.
        reduction: What each outer iteration divides μ by.
        sufficient_decrease: ω of the Armijo test on the merit function.
        max_search: The most trial steps in one line search.
    """

    memory: int = 5
    barrier: float = 0.1
    reduction: float = 10.0
    sufficient_decrease: float = 1e-4
    max_search: int = 30

    takes_constraints: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_count(self, 1, "memory", "max_search")
        require_between(self, 0, math.inf, "barrier")
        require_between(self, 1, math.inf, "reduction")
        require_between(self, 0, 1, "sufficient_decrease")

    def _stages(self, problem: Problem) -> tuple[Stage, ...]:
        return (Iteration(self, constrained=self._applies_default_test(problem)),)

    def _applies_default_test(self, problem: Problem) -> bool:
        return problem.objective.is_constrained
