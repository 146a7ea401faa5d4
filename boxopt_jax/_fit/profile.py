"""Profile-likelihood limits: where the cost has risen by a given amount, with the rest refitted.

The root of the rise is nearly linear in the parameter, and each refit gives its slope. So Newton's
method needs two or three, and only one where a few gradients have foretold the limit.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.box import Box
from boxopt_jax._core.problem import FlatBox, Problem
from boxopt_jax._core.run import Run
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import dot, select
from boxopt_jax._engine.loop import Plan
from boxopt_jax._engine.scheduler import scheduled
from boxopt_jax._fit.uncertainty import Errors
from boxopt_jax._methods.auto import Auto
from boxopt_jax._tracing import blocks, kernel

_CLOSE = 1e-3  # a relative miss from which one more Newton step leaves about its square
_GROWTH = 4  # of the distance in one step, until the limit has been passed
_FAR = 4**12  # a profile that is still low at this many first steps is taken to stay low
_FAR_SINGLE = 4**6  # in float32, where rounding alone would raise it further out
_MOST_REFITS = 40  # twelve to go that far, and bisections for the rest
_MOST_FORECASTS = 8  # steps, which then cost about as much as the refit that they may save

Solve = Callable[[Problem, Array], Run]


class _Valley(NamedTuple):
    """The rise that is sought, and what the errors of the fit say about the way there."""

    rise: Array
    guess: Array  # the distance of each variable's limits
    inverse: Array  # of the Hessian


class _Refit(NamedTuple):
    """The best point for one value of the parameter."""

    x: Array
    slope: Array  # the gradient of the Lagrangian
    multipliers: Array  # of any constraints


class _Search(NamedTuple):
    """Distances are measured from the fitted value."""

    distance: Array  # the next to try, and in the end the answer
    inside: Array  # the largest that is known to lie within the interval
    outside: Array  # the least that is known to lie beyond it
    start: Array  # of the next refit
    last: _Refit
    is_root: Array  # whether the cost crosses its level smoothly at the distance
    at_edge: Array  # whether the cost is undefined at `outside`, or the constraints cannot be met
    refits_left: Array


def interval(
    plan: Plan,
    problem: Problem,
    run: Run,
    quantile: Array,
    dispersion: Any,
    errors: Errors,
    unit: Any,
) -> Box:
    """The limits of `unit` times x, where the cost has risen by ½ `dispersion` `quantile`²."""
    quantile, layout = quantile.astype(problem.dtype), problem.objective.layout
    method = Auto(starts_near=True) if isinstance(plan.method, Auto) else plan.method
    refit, unit = scheduled(Plan(method, lanes=plan.lanes)), unit * jnp.ones_like(run.point.x)
    inverse = errors.covariance / unit / unit[:, None] / dispersion
    valley = _Valley(0.5 * quantile**2 * dispersion, quantile * errors.stderr / unit, inverse)
    ends = (layout.round(end * unit) for end in _limits(refit, problem, run, valley))
    return Box(*(layout.float_tree(layout.unflatten(end)) for end in ends))


def _limits(solve: Solve, problem: Problem, run: Run, valley: _Valley) -> FlatBox:
    """The values of each variable whose least cost is within the rise. One not found is NaN."""
    n, solved = problem.size, run.status == Status.CONVERGED
    chosen, signs = jnp.tile(jnp.eye(n, dtype=bool), (2, 1)), jnp.repeat(jnp.array([-1, 1]), n)
    frozen = lax.stop_gradient((problem, run, valley))
    found = lax.map(lambda side: _search(solve, *frozen, *side), (chosen, signs))

    def limit(chosen: Array, sign: Array, search: _Search) -> Array:
        bound = _entry(chosen, jnp.where(sign < 0, *problem.box))
        value = _entry(chosen, frozen[1].point.x) + sign * search.distance
        # The implicit function theorem. This term is zero, and has the derivative of the root.
        excess = _lagrangian(problem, search.last) - run.point.value - valley.rise
        slope = jnp.where(search.is_root, _entry(chosen, search.last.slope), 1)
        value -= jnp.where(search.is_root, excess - lax.stop_gradient(excess), 0) / slope
        return jnp.where(sign * value >= sign * bound, bound, value)

    ends = blocks.call(lambda: jax.vmap(limit)(chosen, signs, found), solved)
    ends = jnp.where(solved, ends, jnp.nan)
    return FlatBox(ends[:n], ends[n:])


def _entry(chosen: Array, vector: Array) -> Array:
    return jnp.sum(jnp.where(chosen, vector, 0))


def _lagrangian(problem: Problem, refit: _Refit) -> Array:
    """Its derivative by the data and the bounds is that of the refit's cost (envelope theorem)."""
    (lower, upper), objective = problem.box, problem.objective
    x = jnp.where((refit.x <= lower) & (refit.slope >= 0), lower, refit.x)
    x = jnp.where((refit.x >= upper) & (refit.slope < 0), upper, x)
    value, _ = objective.value(x, problem.parameters)
    if not refit.multipliers.size:
        return value
    return value - dot(refit.multipliers, objective.constraints(x, problem.parameters))


def _refit(run: Run) -> _Refit:
    return _Refit(
        run.point.x, run.slope, run.slope[:0] if run.dual is None else run.dual.multipliers
    )


def _newton(distance: Array, excess: Array, slope: Array, rise: Array) -> tuple[Array, Array]:
    """The root of the profile's `excess` over that of the rise, and the distance where it is 1."""
    height = jnp.sqrt(jnp.maximum(excess, 0) / rise)
    return height, distance + (1 - height) * 2 * rise * height / slope


def _forecast(
    problem: Problem, run: Run, valley: _Valley, chosen: Array, sign: Array, first: Array
) -> tuple[Array, Array]:
    """The distance and the start of the first refit: near the limit, or else `first` and the fit.

    It solves for the limit and the other variables at once (Venzon and Moolgavkar, Applied
    Statistics 37, 1988), with the fit's own Hessian throughout.
    """
    x, column = run.point.x, jnp.sum(jnp.where(chosen, valley.inverse, 0), axis=1)
    along = column / _entry(chosen, column)  # the floor of the valley

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point = problem.screen(problem.uncounted(problem.feasible(state[0])))
        distance, slope = sign * _entry(chosen, point.x - x), dot(along, point.gradient)
        down = column * slope - valley.inverse @ point.gradient
        excess = point.value - run.point.value + 0.5 * dot(point.gradient, down)
        _, further = _newton(distance, excess, sign * slope, valley.rise)
        miss = jnp.abs(further / distance - 1) + jnp.abs(dot(point.gradient, down)) / valley.rise
        is_sound = (_GROWTH * further > first) & (further < _GROWTH * first) & (miss < state[1])
        target = point.x + down + sign * (further - distance) * along
        return target, jnp.where(is_sound, miss, jnp.nan), state[2] + 1

    start = x + sign * first * along
    target, miss, _ = lax.while_loop(
        lambda state: (state[1] > _CLOSE) & (state[2] < _MOST_FORECASTS),
        step,
        (start, jnp.where(jnp.isfinite(start).all(), jnp.inf, jnp.nan * first), jnp.int32(0)),
    )
    return select(miss <= _CLOSE**0.5, (sign * _entry(chosen, target - x), target), (first, x))


def _search(
    solve: Solve, problem: Problem, run: Run, valley: _Valley, chosen: Array, sign: Array
) -> _Search:
    """The limit of the chosen variable on one side. Its distance is infinite if the box ends it."""
    x, box, (rise, guess, _) = run.point.x, problem.box, valley
    centre, room = _entry(chosen, x), _entry(chosen, jnp.abs(jnp.where(sign < 0, *box) - x))
    first = _entry(chosen, jnp.where(guess < jnp.inf, guess, box.unit(x)))
    first = jnp.minimum(first, _entry(chosen, _FAR * box.unit(x)))

    def step(search: _Search) -> _Search:
        distance = jnp.minimum(search.distance, room)
        held = problem.feasible(jnp.where(chosen, centre + sign * distance, search.start))
        fixed = FlatBox(*(jnp.where(chosen, held, side) for side in box))
        trial = solve(dataclasses.replace(problem, box=fixed).paused(search.refits_left > 0), held)
        usable = (trial.status != Status.NONFINITE) & trial.is_feasible(problem)
        slope = sign * _entry(chosen, trial.slope)
        height, newton = _newton(distance, trial.point.value - run.point.value, slope, rise)
        within = usable & (height < 1)
        inside = jnp.where(within, distance, search.inside)
        outside = jnp.where(within, search.outside, distance)

        ceiling = jnp.minimum(outside, _GROWTH * distance)
        # Far below its level the profile may be flat, with a height and a slope that are rounding.
        is_sound = usable & (_GROWTH * height > 1) & (inside <= newton) & (newton <= ceiling)
        fallback = jnp.where(outside < jnp.inf, (inside + outside) / 2, ceiling)
        is_root = (
            is_sound
            & (trial.status == Status.CONVERGED)
            & (jnp.abs(newton - distance) <= _CLOSE * distance)
        )
        is_open = (inside >= room) | (inside >= problem.by_precision(_FAR, _FAR_SINGLE) * first)
        at_edge = jnp.where(within, search.at_edge, ~usable)
        is_closed = inside >= (1 - _CLOSE**2) * outside
        ended = is_root | is_open | is_closed | (search.refits_left == 1)
        # A cost that jumps over its level is that of refits which failed, or found other minima.
        is_lost = ended & ~is_root & ~(is_closed & (at_edge | (jnp.abs(height - 1) <= _CLOSE**0.5)))
        following = jnp.where(is_lost, jnp.nan, jnp.where(is_sound, newton, fallback))
        return _Search(
            distance=jnp.where(is_open, jnp.inf, following),
            inside=inside,
            outside=outside,
            start=jnp.where(within | (usable & (height < 2)), trial.point.x, search.start),
            last=select(usable, _refit(trial), search.last),
            is_root=is_root & ~is_open,
            at_edge=at_edge,
            refits_left=jnp.where(ended, 0, search.refits_left - 1),
        )

    wanted = (run.status == Status.CONVERGED) & (room > 0) & (first > 0) & (rise < jnp.inf)
    distance, x0 = kernel.call(_forecast, problem, run, valley, chosen, sign, first)
    start = _Search(
        distance=jnp.where(rise < jnp.inf, distance, jnp.inf),
        inside=jnp.zeros_like(first),
        outside=jnp.full_like(first, jnp.inf),
        start=x0,
        last=_refit(run),
        is_root=jnp.asarray(False),
        at_edge=jnp.asarray(False),
        refits_left=jnp.where(wanted, jnp.int32(_MOST_REFITS), 0),
    )
    return lax.while_loop(lambda search: search.refits_left > 0, step, start)
