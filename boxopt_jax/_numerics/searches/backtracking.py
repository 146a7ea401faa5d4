"""Armijo backtracking on f along the projected path, monotone or not."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Counts, Point, Problem
from boxopt_jax._core.trees import dot, select
from boxopt_jax._numerics.searches.progress import ARMIJO, newton_decrease, parabola_minimum
from boxopt_jax._numerics.searches.trials import try_point

_SAFEGUARDS = (0.1, 0.9)  # σ₁ and σ₂ of Birgin, Martínez and Raydan (2000)
_NEGLIGIBLE, _ROUNDINGS = 1e-10, 4  # ε_rel; float32 would lose it, and takes so many of its eps
_FEWEST_REDUCTIONS = 4  # before a negligible step counts as a failure
_MOST_TRIALS = 200  # beside a variable that is zero, no step is negligible


class Search(NamedTuple):
    """Where a search along P(x + αd) stands. Until a trial is accepted, `point` is the start."""

    point: Point
    counts: Counts
    length: Array  # α
    gain: Array  # by how much f fell from the start to `point`
    trials: Array
    accepted: Array
    has_gradient: Array  # whether `point` has
    notes: Any = None  # what the caller has gathered from the trials


def resolution(problem: Problem) -> float:
    """ε_rel: the share of a variable below which a change in it is negligible."""
    return problem.by_precision(_NEGLIGIBLE, _ROUNDINGS * problem.eps)


def is_negligible(problem: Problem, step: Array, x: Array) -> Array:
    """Whether `step` is negligible beside `x` in every variable."""
    return jnp.all(jnp.abs(step) <= resolution(problem) * jnp.abs(x))


def interpolated(slope: Array, gain: Array, rejections: Array) -> Array:
    """The share of a rejected step at which its parabola is least, or ½ beyond the safeguards."""
    share = 0.5 * slope / (slope + gain)
    return jnp.where((_SAFEGUARDS[0] <= share) & (share <= _SAFEGUARDS[1]), share, 0.5)


def clipped(slope: Array, gain: Array, rejections: Array) -> Array:
    """The same, but clipped to the safeguards if the trial was usable."""
    return jnp.where(jnp.isfinite(gain), parabola_minimum(slope, gain, *_SAFEGUARDS), 0.5)


def backtrack(
    problem: Problem,
    start: Point,
    counts: Counts,
    direction: Array,
    *,
    armijo: float = ARMIJO,
    length: Array | float = 1.0,
    slack: Array | float = 0.0,
    lenient: Array | bool = False,
    shorten: Callable[[Array, Array, Array], Array] = interpolated,
    most_trials: int = _MOST_TRIALS,
    defer: Array | None = None,
    notes: Any = None,
) -> Search:
    """Shorten α from `length` until f(x + αd) ≤ f(x) + slack + armijo·α·gᵀd.

    If `lenient`, the first trial needs only to lower f. Without `defer`, every trial gets its
    gradient, and is shown to `notes.note(problem, raw, screened)`. With it, only the accepted one
    gets its gradient, and where `defer` holds, an accepted first trial leaves that, and an
    evaluation for it, to the caller.
    """

    def unfinished(state: tuple[Search, Array]) -> Array:
        search, failed = state
        return ~search.accepted & ~failed & problem.affords(search.counts)

    def attempt(state: tuple[Search, Array]) -> tuple[Search, Array]:
        search, notes = state[0], state[0].notes
        x = problem.box.move(start.x, direction, search.length)
        step = problem.feasible(x) - start.x
        slope, moved = dot(start.gradient, step), jnp.any(step != 0)

        def passes(gain: Array) -> Array:
            enough = (gain + slack >= -armijo * slope) & (gain + slack > 0)
            enough &= (slope < 0) | (slack > 0)  # projection can turn a direction uphill
            return moved & (enough | (lenient & (search.trials == 0) & (gain > 0)))

        if defer is None:
            raw, counts = problem.evaluate_raw(x, search.counts)
            trial = problem.screen(raw)
            notes = notes and notes.note(problem, raw, trial)
            gain, has_gradient = newton_decrease(problem, start, trial), jnp.asarray(True)
        else:
            later = defer & (search.trials == 0) & problem.affords(search.counts, 2)
            (trial, gain, has_gradient), counts = try_point(
                problem, start, x, search.counts, lambda gain: passes(gain) & ~later
            )
        accepted = passes(gain)
        failed = (search.trials >= _FEWEST_REDUCTIONS) & is_negligible(problem, step, start.x)
        search = Search(
            select(accepted, trial, start),
            counts,
            search.length * jnp.where(accepted, 1, shorten(slope, gain, search.trials)),
            jnp.where(accepted, gain, 0),
            search.trials + 1,
            accepted,
            has_gradient | ~accepted,
            notes,
        )
        return search, failed | ~moved | (search.trials >= most_trials)

    no, first = jnp.asarray(False), jnp.asarray(length, problem.dtype)
    search = Search(start, counts, first, jnp.zeros_like(first), jnp.int32(0), no, ~no, notes)
    return lax.while_loop(unfinished, attempt, (search, no))[0]
