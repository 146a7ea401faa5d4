"""AUGLAG: an augmented Lagrangian method that ends as Newton's method on the KKT conditions."""

import dataclasses
import math
from typing import ClassVar

from boxopt_jax._core.options import require_between, require_count
from boxopt_jax._core.problem import Problem
from boxopt_jax._core.run import Method, Stage
from boxopt_jax._methods.auglag.iteration import DenseIteration, Iteration

_STEPS, _MOST_WORK = 1000, 2_000_000  # that the default `max_evals` allows for, at n products each


@dataclasses.dataclass(frozen=True)
class AUGLAG(Method):
    """Newton steps inside the box on an augmented Lagrangian, for `constraints` and `equalities`.

    With bounds alone it is the default method.

    Attributes:
        penalty: The first ρ, for an objective and constraints that are scaled to one. Raise it to
            stay nearer to the constraints on the way.
        growth: What ρ is multiplied by when the violation falls too slowly.
        dense_limit: The most variables for which matrices are formed and factored.
    """

    penalty: float = 10.0
    growth: float = 10.0
    dense_limit: int = 400

    takes_constraints: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_between(self, 0, math.inf, "penalty")
        require_between(self, 1, math.inf, "growth")
        require_count(self, 0, "dense_limit")

    def _stages(self, problem: Problem) -> tuple[Stage, ...]:
        return (DenseIteration(self) if problem.size <= self.dense_limit else Iteration(self),)

    def _planned_work(self, size: int) -> int:
        return min(_STEPS * size, _MOST_WORK)

    def _applies_default_test(self, problem: Problem) -> bool:
        return True
