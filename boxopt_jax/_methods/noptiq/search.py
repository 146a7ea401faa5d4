"""Step 6: backtracking on the primal-dual merit function.

A straight step along a curved constraint uses up its slack, and is cut to a crawl once that is
small. So a rejected trial also bends the path, to x + α·dx + α²·bend, by the second-order
correction that undoes the curvature which it met. The paper's search moves the multipliers too,
and does not judge by f, so it is not that of `backtracking`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Counts, Problem
from boxopt_jax._core.trees import dot, largest, select
from boxopt_jax._methods.noptiq import inequalities
from boxopt_jax._methods.noptiq.barrier import Barrier, Direction, Iterate
from boxopt_jax._methods.noptiq.inequalities import Normals, Sample
from boxopt_jax._numerics.searches import progress

_SHORTER = (0.01, 0.95)  # ξ and ξ′
_OUTSIDE = 0.5  # shortens a step at which the merit function is not defined
_TO_BOUNDARY = 0.99  # the most that the first trial takes from a slack or a multiplier
_LEFT = 0.1  # of the slack that this spares, which a curved constraint must still leave
_VISIBLE_POWER = 0.75  # of eps: a correction below that share of the step is mostly rounding
_BEND = 0.5  # the largest correction, as a share of the step
_ROUNDING = 8  # rounding errors, within which a change is taken from the slopes


class Outcome(NamedTuple):
    """The accepted iterate, which is the start if there is none."""

    iterate: Iterate
    counts: Counts
    length: Array  # α
    accepted: Array


class _Search(NamedTuple):
    outcome: Outcome
    bend: Array
    number: Array


def backtrack(
    problem: Problem,
    barrier: Barrier,
    z: Iterate,
    direction: Direction,
    counts: Counts,
    *,
    size: Array,
    armijo: float,
    trials: int,
) -> Outcome:
    """Shorten the step until ψ falls enough. `size` is that of x, for judging rounding errors."""
    normals, p = Normals(z.sample.jacobian, problem.box), len(z.sample.values)
    rates = normals.rates(direction.primal)
    slope, hard = barrier.merit_slope(z, direction, rates), barrier.softness == 0
    shrinking = jnp.maximum(jnp.where(hard, -rates / z.values, 0), -direction.dual / z.multipliers)
    first = _TO_BOUNDARY / jnp.max(shrinking, initial=_TO_BOUNDARY)

    def unfinished(state: _Search) -> Array:
        outcome, _, number = state
        visible = jnp.any(jnp.abs(outcome.length * direction.primal) > problem.eps * size)
        worthwhile = (number == 0) | (visible & (slope < 0) & (number < trials))
        return ~outcome.accepted & worthwhile & problem.affords(outcome.counts)

    def attempt(state: _Search) -> _Search:
        (_, counts, length, _), bend, number = state
        step = length * (direction.primal + length * bend)
        linear = normals.rates(step)
        expected = z.values + linear
        x = inequalities.place(problem, z.sample.point.x + step, expected)
        sample, counts = inequalities.evaluate(problem, x, counts)
        values = inequalities.values_at(problem, sample, expected)
        trial = Iterate(sample, values, z.multipliers + length * direction.dual)

        of_objective, of_general = _changes(problem, z.sample, sample, step, size)
        of_values = jnp.concatenate([of_general, linear[p:]])
        change = of_objective + barrier.merit_change(z, of_values, length * direction.dual)
        inside = jnp.all(~hard | (values > _LEFT * (1 - _TO_BOUNDARY) * z.values))
        defined = sample.usable & inside & ~jnp.isnan(change)
        accepted = defined & (slope < 0) & (change <= armijo * length * slope)
        shorter = progress.parabola_minimum(length * slope, -change, *_SHORTER)
        shorter = jnp.where(defined, shorter, _OUTSIDE)
        if p:
            bend += (of_general - length * rates[:p]) @ direction.response / length**2
            reach = _BEND * largest(direction.primal) / largest(length * bend)
            bend = jnp.where(reach >= shorter, bend, 0)
            # The first correction is tried at the same length, if it changes the step at all.
            retry = (number == 0) & (reach >= 1) & (reach < problem.eps**-_VISIBLE_POWER)
            shorter = jnp.where(retry, 1, shorter)
        length *= jnp.where(accepted, 1, shorter)
        outcome = Outcome(select(accepted, trial, z), counts, length, accepted)
        return _Search(outcome, bend, number + 1)

    start = Outcome(z, counts, first, jnp.bool_(False))
    straight = _Search(start, jnp.zeros_like(direction.primal), jnp.int32(0))
    return lax.while_loop(unfinished, attempt, straight).outcome


def _changes(
    problem: Problem, start: Sample, end: Sample, step: Array, size: Array
) -> tuple[Array, Array]:
    """The changes in f and in the general constraints.

    Near a solution these cancel in ψ to first order, and what is left is below their rounding
    errors. So the trapezoid rule, which has no such error, is used wherever the values allow it.
    """
    before, after = start.point, end.point
    by_value = after.value - before.value
    by_slope = 0.5 * dot(before.gradient + after.gradient, step)
    error = _ROUNDING * problem.eps * dot(jnp.abs(before.gradient), size)
    agree = jnp.abs(by_value - by_slope) <= problem.noise(before.value) + error
    # The terms of f may cancel, and then its size understates its noise.
    short = jnp.all(jnp.abs(step) <= problem.eps**0.5 * size) & jnp.isfinite(by_value)
    of_objective = jnp.where(agree | short, by_slope, by_value)

    by_value = end.values - start.values
    by_slope = 0.5 * jnp.sum((start.jacobian + end.jacobian) * step, axis=1)
    agree = jnp.abs(by_value - by_slope) <= _ROUNDING * inequalities.noise(problem, start, size)
    return of_objective, jnp.where(agree | short, by_slope, by_value)
