"""Tries a step of a model, and judges it by the share of the predicted reduction that it earns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import Point, Problem
from boxopt_jax._numerics.progress import newton_decrease
from boxopt_jax._numerics.quadratic_model import Step

# η and the two thresholds of Nocedal and Wright, Numerical Optimization, Algorithm 4.1.
SUFFICIENT, POOR, GOOD = 1e-4, 0.25, 0.75
_JUMP = -1e3  # a ratio below this is no error of the model, but a wall or a pole


class Trial(NamedTuple):
    """Where a step ended, and what it earned."""

    point: Point
    actual_reduction: Array  # −∞ if the point is unusable
    ratio: Array  # ρ: the actual reduction over the predicted one

    @classmethod
    def of(cls, problem: Problem, start: Point, step: Step, end: Point) -> "Trial":
        """A step that predicts no reduction earns nothing."""
        actual, predicted = newton_decrease(problem, start, end), step.predicted_reduction
        return cls(end, actual, jnp.where(predicted > 0, actual / predicted, 0))

    @property
    def accepted(self) -> Array:
        """Whether the method moves here."""
        return self.ratio >= SUFFICIENT

    @property
    def has_jumped(self) -> Array:
        """Whether f rose by far more than any curvature explains."""
        return self.ratio < _JUMP

    def is_walled(self, problem: Problem, start: Point) -> Array:
        """Whether f jumped at a bound that the step reached. An interior step may then succeed."""
        landed = ~problem.box.is_interior(self.point.x) & (self.point.x != start.x)
        return self.has_jumped & jnp.any(landed)
