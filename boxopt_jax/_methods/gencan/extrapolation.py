"""Step 3 of Algorithm 2.1: extend a step along the projected path, to meet many bounds at once."""

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Problem
from boxopt_jax._core.trees import select
from boxopt_jax._numerics.backtracking import Search, is_negligible, resolution
from boxopt_jax._numerics.progress import decrease

_MOST_EXTENSIONS = 100


def step_to_boundary(problem: Problem, x: Array, direction: Array) -> Array:
    """α_max, stretched so that a variable which all but meets its bound is put on it."""
    return problem.box.max_step(x, direction) * (1 + resolution(problem))


def extrapolate(
    problem: Problem, x: Array, direction: Array, search: Search, boundary: Array, factor: float
) -> Search:
    """Multiply the accepted step from `x` by `factor` for as long as f falls."""

    def next_trial(search: Search) -> tuple[Array, Array]:
        longer = factor * search.length
        length = jnp.where(search.length < boundary, jnp.minimum(longer, boundary), longer)  # 3.1
        return length, problem.box.move(x, direction, length)

    def unfinished(state: tuple[Search, Array]) -> Array:
        search, falling = state
        shift = next_trial(search)[1] - search.point.x
        spent = (search.length >= boundary) & is_negligible(problem, shift, search.point.x)  # 3.2
        allowed = (search.trials <= _MOST_EXTENSIONS) & problem.affords(search.counts)
        return falling & ~spent & allowed

    def extend(state: tuple[Search, Array]) -> tuple[Search, Array]:
        search, _ = state
        length, target = next_trial(search)
        trial, counts = problem.evaluate(target, search.counts)
        gain = decrease(problem, search.point, trial)
        further = search._replace(point=trial, length=length, gain=search.gain + gain)
        search = select(gain > 0, further, search)  # 3.3
        return search._replace(counts=counts, trials=search.trials + 1), gain > 0

    return lax.while_loop(unfinished, extend, (search, jnp.asarray(True)))[0]
