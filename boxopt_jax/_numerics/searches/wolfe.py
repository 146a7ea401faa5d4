"""A step that meets the strong Wolfe conditions, by the search of Moré and Thuente (1994).

The search sees φ(α) = (f(x + αd) − f(x)) / |gᵀd|, so neither the scale nor the offset of f reaches
it. Where rounding hides the change in f, φ comes from the slopes at both ends of the step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Counts, Point, Problem
from boxopt_jax._core.trees import dot, select
from boxopt_jax._numerics.searches.progress import newton_decrease

_SHRINK = 0.66  # δ: two trials must shrink the interval to this share, or it is bisected
_EXTRAPOLATION = (1.1, 4.0)  # the least and the greatest growth of the step's last increase
_SHORTEST = 1e-3  # share of a step that overshot; after a huge value interpolation gives far less
# Nothing can be interpolated from an unusable point: halve the step, or after a second one this.
_RETREAT = 0.1


class Conditions(NamedTuple):
    """φ(α) ≤ −decrease·α and |φ′(α)| ≤ flatness, to be met within so many trials."""

    decrease: float  # c₁
    flatness: float  # c₂
    trials: int
    width: float = 0.0  # an interval of this relative width is not worth another trial


class Outcome(NamedTuple):
    """The point that a search ends at: the lowest that it met, if none meets the conditions."""

    point: Point
    counts: Counts
    length: Array  # α, which is zero if no trial was lower than the start
    exhausted: Array  # whether it ran out of trials


class _Sample(NamedTuple):
    length: Array  # α
    value: Array  # φ(α)
    slope: Array  # φ′(α)

    def tilted(self, rate: Array) -> "_Sample":
        return _Sample(self.length, self.value + rate * self.length, self.slope + rate)


class _Search(NamedTuple):
    point: Point  # at `best`
    counts: Counts
    best: _Sample  # α_l
    other: _Sample  # α_u, which is infinite until a minimiser is bracketed
    length: Array  # α_t, the next trial
    widths: tuple[Array, Array]  # of the last two intervals
    number: Array
    unfinished: Array


def search(
    problem: Problem, start: Point, counts: Counts, direction: Array, conditions: Conditions
) -> Outcome:
    """Search from step 1 and no further than the box, which must hold `start.x + direction`.

    A step that ends on a bound while f still falls needs only the sufficient decrease.
    """
    rate = -dot(start.gradient, direction)
    longest = jnp.clip(problem.box.max_step(start.x, direction), 1, jnp.finfo(rate.dtype).max)

    def unfinished(state: _Search) -> Array:
        return state.unfinished & (state.number < conditions.trials) & problem.affords(state.counts)

    def try_step(state: _Search) -> _Search:
        length, best, other = state.length, state.best, state.other
        point, counts = problem.evaluate(problem.box.move(start.x, direction, length), state.counts)
        value = -newton_decrease(problem, start, point) / rate
        trial = _Sample(length, value, dot(point.gradient, direction) / rate)
        sufficient = value <= -conditions.decrease * length
        blocked = (length >= longest) & (trial.slope < 0) & (value <= best.value)
        found = sufficient & ((jnp.abs(trial.slope) <= conditions.flatness) | blocked)
        found |= point.value == -jnp.inf
        # A step too short to change x says nothing: lengthen it, or end if a longer one failed.
        null = jnp.all(point.x == state.point.x)

        # A lower value without sufficient decrease is judged by the auxiliary function ψ.
        tilt = jnp.where(~sufficient & (value <= best.value), conditions.decrease, 0)
        low, tried, high = (sample.tilted(tilt) for sample in (best, trial, other))
        higher = ~(tried.value <= low.value) & ~null
        turned = (tried.slope * (length - best.length) > 0) & ~null
        proposal = _next_length(low, tried, high, higher, turned)
        proposal = jnp.where(null, length / _SHORTEST**0.5, proposal)
        other = select(higher, trial, select(turned, best, other))
        improved = found | ~(higher | null)
        best = select(improved, trial, best)

        width, middle = jnp.abs(other.length - best.length), (other.length + best.length) / 2
        bracketed = width < jnp.inf
        useful = (jnp.abs(proposal - middle) <= width / 2) & (width < _SHRINK * state.widths[0])
        proposal = jnp.where(bracketed & ~useful, middle, jnp.minimum(proposal, longest))
        narrow = width <= conditions.width * jnp.maximum(best.length, other.length)
        exhausted = jnp.where(bracketed, narrow | null, length >= longest)
        point = select(improved, point, state.point)
        widths = (state.widths[1], width)
        return _Search(
            point, counts, best, other, proposal, widths, state.number + 1, ~(found | exhausted)
        )

    zero, one, far = (jnp.full_like(rate, value) for value in (0, 1, jnp.inf))
    origin, unknown = _Sample(zero, zero, -one), _Sample(far, zero, zero)
    first = _Search(start, counts, origin, unknown, one, (far, far), jnp.int32(0), jnp.bool_(True))
    last = lax.while_loop(unfinished, try_step, first._replace(unfinished=rate > 0))
    return Outcome(last.point, last.counts, last.best.length, last.unfinished)


def _next_length(
    best: _Sample, trial: _Sample, other: _Sample, higher: Array, turned: Array
) -> Array:
    """The four cases of the paper's section 4, in shares of the way from `best` to `trial`."""
    span, bracketed = trial.length - best.length, other.length < jnp.inf
    cubic = _cubic_minimum(best, trial)
    quadratic = 0.5 * best.slope / (best.slope - (trial.value - best.value) / span)
    secant = best.slope / (best.slope - trial.slope)
    least, most = (1 + growth for growth in _EXTRAPOLATION)
    end = jnp.where(bracketed, (other.length - best.length) / span, most)

    overshot = jnp.where(cubic < quadratic, cubic, (cubic + quadratic) / 2)
    retreat = jnp.where((other.value == jnp.inf) & (best.length == 0), _RETREAT, 0.5)
    overshot = jnp.where(jnp.isfinite(overshot), jnp.maximum(overshot, _SHORTEST), retreat)
    passed = jnp.fmin(cubic, secant)
    beyond = jnp.where(cubic > 1, cubic, end)
    flatter = jnp.where(
        bracketed,
        jnp.minimum(jnp.minimum(beyond, secant), 1 + _SHRINK * (end - 1)),
        jnp.clip(jnp.maximum(beyond, secant), least, most),
    )
    steeper = jnp.where(bracketed, 1 + _cubic_minimum(trial, other) * (end - 1), most)
    onwards = jnp.where(jnp.abs(trial.slope) < jnp.abs(best.slope), flatter, steeper)
    return best.length + span * jnp.where(higher, overshot, jnp.where(turned, passed, onwards))


def _cubic_minimum(a: _Sample, b: _Sample) -> Array:
    """The share of the way from a to b at which their Hermite cubic has its minimum, or NaN."""
    span = b.length - a.length
    first, last = a.slope * span, b.slope * span
    bend = first + last - 3 * (b.value - a.value)
    size = jnp.maximum(jnp.abs(bend), jnp.maximum(jnp.abs(first), jnp.abs(last)))
    first, last, bend = first / size, last / size, bend / size
    root = jnp.sqrt(bend**2 - first * last)
    return (root + bend - first) / (2 * root + last - first)
