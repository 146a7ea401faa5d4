"""The curved line search (CLS) of LMBOPT, along the bent path π(x + αp).

It judges a trial by the Goldstein quotient μ = (f(x(α)) − f) / (α gᵀp), so it needs no gradient
unless rounding hides the change in f.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Counts, Point, Problem
from boxopt_jax._core.trees import dot

_LEAST_STEP = 5  # Δ_α, in rounding errors
_OVERSHOOT = 10  # Δ_b, in rounding errors
_LAST_RESORT = 20  # Δ_r: the multiple of the acceptable increase that beats a null step


class Rules(NamedTuple):
    """The settings of one search."""

    efficiency: float  # β
    factor: Array  # q
    trials: int  # lmax
    allowance: Array  # df, the increase in f that is acceptable
    least: Array  # α_min


def is_efficient(quotient: Array, threshold: float) -> Array:
    """The sufficient descent condition μ|μ − 1| ≥ β: the step is neither too long nor too short."""
    return quotient * jnp.abs(quotient - 1) >= threshold


def first_bend(problem: Problem, x: Array, direction: Array) -> Array:
    """α_break, at which the path first meets a bound that it was not on."""
    breaks = problem.box.breakpoints(x, direction)
    return jnp.min(jnp.where(breaks > 0, breaks, jnp.inf)) * (1 + _OVERSHOOT * problem.eps)


def good_step(
    problem: Problem, point: Point, direction: Array, allowance: Array, factor: float
) -> tuple[Array, Array]:
    """α_good, which aims at a change of `allowance` in f or at the first bound, and α_min."""
    bend = first_bend(problem, point.x, direction)
    slope = jnp.abs(dot(point.gradient, direction))
    alters_x = jnp.min(jnp.where(direction == 0, jnp.inf, jnp.abs(point.x / direction)))
    alters_both = jnp.maximum(jnp.abs(point.value) / slope, alters_x)
    least = jnp.minimum(1, _LEAST_STEP * problem.eps * alters_both)
    target = jnp.maximum(least, allowance / slope)
    good = jnp.where(factor * target <= bend, target, jnp.maximum(least, bend))
    return jnp.where(slope > 0, good, 1), jnp.where(slope > 0, least, 1)


class _State(NamedTuple):
    lengths: Array  # of the trials so far
    changes: Array  # in f; +∞ for a trial not yet made
    number: Array
    length: Array  # of the next trial
    low: Array  # α_lo
    high: Array  # α_hi
    tolerated: Array  # whether the latest acceptable increase was a true one
    finished: Array
    counts: Counts


def search(
    problem: Problem,
    change: Callable[[Array, Counts], tuple[Array, Counts]],
    counts: Counts,
    slope: Array,
    first: Array,
    rules: Rules,
) -> tuple[Array, Counts]:
    """CLS-new from α = `first`, where `change(α, counts)` gives f(x(α)) − f and `slope` is gᵀp.

    Returns the chosen α, which is zero for a null step. One evaluation is left over.
    """

    def unfinished(state: _State) -> Array:
        return ~state.finished & (state.number < rules.trials) & problem.affords(state.counts, 2)

    def attempt(state: _State) -> _State:
        length = state.length
        rise, counts = change(length, state.counts)
        quotient = rise / (length * slope)  # μ
        fell_before = jnp.any(state.changes < 0)
        tolerable = (rise >= 0) & (rise <= rules.allowance)

        # Until f falls, an acceptable increase counts as too short a step. The first fall drops
        # the bracket of that rule, and from then on it is that of Algorithm 2.
        first_fall = ~fell_before & (rise < 0)
        nearest_above = jnp.min(jnp.where(state.lengths > length, state.lengths, jnp.inf))
        too_short = jnp.where(fell_before | first_fall, quotient > 0.5, tolerable)
        low = jnp.where(too_short, length, jnp.where(first_fall, 0, state.low))
        high = jnp.where(too_short, jnp.where(first_fall, nearest_above, state.high), length)

        between = jnp.sqrt(jnp.maximum(low, rules.least)) * jnp.sqrt(high)
        later = jnp.where(low == 0, length / rules.factor, between)
        later = jnp.where(high == jnp.inf, length * rules.factor, later)
        parabola = jnp.maximum(0.5 * length / (1 - quotient), rules.least)
        interpolate = (state.number == 0) & (quotient < 1) & jnp.isfinite(rise)
        here = jnp.arange(rules.trials) == state.number
        return _State(
            jnp.where(here, length, state.lengths),
            jnp.where(here, rise, state.changes),
            state.number + 1,
            jnp.where(interpolate, parabola, later),
            low,
            high,
            tolerated=jnp.where(tolerable, rise > 0, state.tolerated),
            finished=is_efficient(quotient, rules.efficiency) | (~fell_before & state.tolerated),
            counts=counts,
        )

    lengths, zero, no = jnp.zeros(rules.trials, first.dtype), jnp.zeros_like(first), jnp.bool_(0)
    start = _State(
        lengths, lengths + jnp.inf, jnp.int32(0), first, zero, zero + jnp.inf, no, no, counts
    )
    final = lax.while_loop(unfinished, attempt, start)
    return robust_step(final.lengths, final.changes, rules.allowance), final.counts


def robust_step(lengths: Array, changes: Array, allowance: Array) -> Array:
    """The trial to take: the lowest if f fell, else one that raises f little, else none."""
    rises = jnp.where(changes > 0, changes, jnp.inf)
    least_rise, mildest = jnp.min(rises), lengths[jnp.argmin(rises)]
    highest = jnp.max(jnp.where(jnp.isfinite(changes), changes, -jnp.inf))
    return jnp.select(
        [
            jnp.any(changes < 0),
            least_rise <= allowance,
            jnp.any(changes == 0),
            least_rise <= _LAST_RESORT * allowance,
        ],
        [
            lengths[jnp.argmin(changes)],
            mildest,
            jnp.max(jnp.where(changes == highest, lengths, 0)),
            mildest,
        ],
        0,
    )
