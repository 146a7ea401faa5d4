"""Extend a step along the projected path, to meet many bounds at once.

This is step 3 of Algorithm 2.1 of Birgin and Martínez (2002).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Counts, Point, Problem
from boxopt_jax._core.trees import select, when
from boxopt_jax._numerics.searches.backtracking import Search, is_negligible, resolution
from boxopt_jax._numerics.searches.trials import Trial, try_point

_MOST_EXTENSIONS = 100  # as in the authors' implementation


class _Extension(NamedTuple):
    lowest: Trial
    length: Array  # α of `lowest`
    counts: Counts
    number: Array
    falling: Array


def step_to_boundary(problem: Problem, x: Array, direction: Array) -> Array:
    """α_max, stretched so that a variable which all but meets its bound is put on it."""
    return problem.box.max_step(x, direction) * (1 + resolution(problem))


def extrapolate(
    problem: Problem, start: Point, direction: Array, search: Search, factor: float
) -> tuple[Point, Counts]:
    """Multiply the accepted step by `factor` for as long as f falls.

    Only the last point gets a gradient. If that is unusable, the accepted step stands, provided
    that it has one.
    """
    boundary = step_to_boundary(problem, start.x, direction)

    def next_trial(state: _Extension) -> tuple[Array, Array]:
        longer = factor * state.length
        length = jnp.where(state.length < boundary, jnp.minimum(longer, boundary), longer)  # 3.1
        return length, problem.box.move(start.x, direction, length)

    def unfinished(state: _Extension) -> Array:
        x = state.lowest.point.x
        shift = next_trial(state)[1] - x
        spent = (state.length >= boundary) & is_negligible(problem, shift, x)  # 3.2
        allowed = (state.number < _MOST_EXTENSIONS) & problem.affords(state.counts, 2)
        return state.falling & ~spent & allowed

    def extend(state: _Extension) -> _Extension:
        length, x = next_trial(state)
        trial, counts = try_point(problem, start, x, state.counts, lambda _: jnp.asarray(False))
        falling = trial.gain > state.lowest.gain  # 3.3
        lowest, length = select(falling, (trial, length), (state.lowest, state.length))
        return _Extension(lowest, length, counts, state.number + 1, falling)

    accepted = Trial(search.point, search.gain, search.has_gradient)
    first = _Extension(accepted, search.length, search.counts, jnp.int32(0), jnp.asarray(True))
    last = lax.while_loop(unfinished, extend, first)
    point, counts = when(
        ~last.lowest.has_gradient,
        lambda state: problem.evaluate(state[0].x, state[1]),
        (last.lowest.point, last.counts),
    )
    return select(point.usable | ~search.has_gradient, point, search.point), counts
