"""A trial point that is judged by its value, and gets a gradient only if that will be of use."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import Counts, Point, Problem
from boxopt_jax._core.trees import dot, largest
from boxopt_jax._numerics.searches.progress import SHORT_POWER, newton_decrease

# The most that `newton_decrease` takes from the slopes, as a share of the linear fall.
_MOST_BY_SLOPES = 0.75


class Trial(NamedTuple):
    """A method may move to `point` only if it has its gradient."""

    point: Point
    gain: Array  # by how much f fell from the start; −∞ if the point is unusable
    has_gradient: Array


def try_point(
    problem: Problem, start: Point, x: Array, counts: Counts, wanted: Callable[[Array], Array]
) -> tuple[Trial, Counts]:
    """f at x, with the gradient if `wanted(gain)` holds, or if rounding may hide the gain."""

    def needs_gradient(x: Array, value: Array) -> Array:
        gain, step = start.value - value, x - start.x
        short = largest(step) <= problem.eps**SHORT_POWER * largest(start.x)
        poor = gain < -_MOST_BY_SLOPES * dot(start.gradient, step)
        return wanted(gain) | (jnp.abs(gain) <= problem.noise(start.value)) | (short & poor)

    point, has_gradient, counts = problem.evaluate_if(x, counts, needs_gradient)
    gain = jnp.where(
        has_gradient, newton_decrease(problem, start, point), start.value - point.value
    )
    return Trial(point, gain, has_gradient), counts
