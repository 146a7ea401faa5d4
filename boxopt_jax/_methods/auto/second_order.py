"""Real steps from a point that looks final, along the directions that a Hessian cannot settle.

They are the Newton step from the objective's own products, and the flattest or most concave
direction that stays inside the box.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core import stopping
from boxopt_jax._core.problem import Counts, Point, Problem, Setting
from boxopt_jax._core.run import Run
from boxopt_jax._core.trees import dot, largest, scrambled, select, sums, uneven
from boxopt_jax._numerics.steps import flat_directions

_ROUNDS = 4  # each holds the variables that the last direction would push furthest out of the box
_SHORTER = 8.0  # from one trial to the next; a dip that ends at t is deepest near 0.7 t
_SHORTEST = 1e-18  # of a direction's length, for a variable at zero whose unit nothing shows
_AGREEMENT = 3.0  # the slopes must show a fall to within this factor, as they do for up to t⁶
_JUMP = 1e-3  # a fall by this share of f, as off a plateau, needs no such witness
_SHORT = 1e-3  # nor does one over this share of a length, which is too little to drift by
_LOCAL = 0.1  # the longest step, as such a share, to take on the model's word
# Of a longer one this share is tried, and must leave the rest of the slope, give or take that much.
# A slope that is a few rounding errors may vanish by chance, but hardly ever falls to a quarter.
_PART, _LEEWAY = 0.75, 0.08
_QUADRATIC = 0.05  # f is a parabola along a step if the slopes give its change to within this
_SWEEPS = 8  # rounding delays conjugate gradients on an ill-conditioned matrix by several times n
_PRODUCTS = 50  # for one direction without a matrix, so that a large problem pays a fixed price


class Neighbourhood(NamedTuple):
    """The moves to try around the point, with one entry for each variable."""

    longest: Array  # move to try; it errs on the long side, since trials shrink
    near: Array  # the tiny move
    free: Array
    movable: Array  # free, or held by a slope too small for f to show

    @classmethod
    def of(cls, problem: Setting, run: Run, norms: Array | None = None) -> "Neighbourhood":
        """With the roots of the Hessian's diagonal, if they are known."""
        point, box = run.point, problem.box
        longest = jnp.minimum(jnp.maximum(box.unit(point.x), run.reach), box.upper - box.lower)
        level, slopes = problem.noise(point.value), jnp.abs(point.gradient)
        weak = slopes * longest <= level
        if norms is not None:
            weak |= slopes <= jnp.sqrt(level) * norms
        near = stopping.resolution(problem, run)
        free = ~stopping.is_pinned(problem, run, near)
        return cls(longest, near, free, (free | weak) & (box.lower < box.upper))


def jacobi(problem: Setting, run: Run, norms: Array, longest: Array) -> Array:
    """The scale that evens out the Hessian's diagonal.

    A variable without curvature gets a slight one, or its direction would hide all others.
    """
    size = jnp.maximum(stopping.sizes(problem, run), run.reach)
    energy = jnp.maximum(jnp.abs(run.point.value), largest(norms * size) ** 2)
    slight = problem.eps**0.5 * jnp.where(energy > 0, energy, 1)
    return jnp.minimum(1 / norms, longest * lax.rsqrt(slight))


class Finding(NamedTuple):
    """The outcome of a search."""

    point: Point  # the lower one, if there is any
    is_lower: Array
    is_final: Array  # whether every direction was tried in vain
    step: Array  # the Newton step
    reduction: Array  # what that predicts
    counts: Counts

    def resume(self, run: Run, has_moved: Array | bool = False) -> Run:
        """The run at the lower point, if any. It is the same iteration if that `has_moved`."""
        lower = run._replace(counts=self.counts).advance(self.point)
        return lower._replace(nit=run.nit + (self.is_lower & ~jnp.asarray(has_moved)))


class _Round(NamedTuple):
    finding: Finding
    variables: Array  # those that move
    number: Array  # zero for the Newton step
    unfinished: Array


def search(
    problem: Problem,
    run: Run,
    around: Neighbourhood,
    scale: Array,
    to_beat: Array | None = None,
    record: Any = jnp.inf,
) -> Finding:
    """Look for a point where f is truly lower, and below the `record`. `scale` preconditions.

    With `to_beat`, the Newton step comes first. If it predicts less than that, it is converging,
    and is taken even where rounding hides its effect on f.
    """
    point, n, with_newton = run.point, problem.size, to_beat is not None
    near = around.near
    inward = 1 * (point.x - problem.box.lower <= near) - 1 * (problem.box.upper - point.x <= near)
    signs = jnp.where(inward == 0, jnp.where(scrambled(n), 1, -1), inward)
    arbitrary = signs * (1 - 0.5 * uneven(n, problem.dtype))
    tiny, coarse = (stopping.tiny_step(problem, run, stalled) for stalled in (False, True))
    limit = min(_SWEEPS * n, 2 * n + 2 * _PRODUCTS) if with_newton else _PRODUCTS

    def one_round(state: _Round) -> _Round:
        newton, finding = with_newton & (state.number == 0), state.finding
        own, product = jnp.where(state.variables, scale, 0), problem.curvature(point)
        rhs = jnp.where(state.variables, jnp.where(newton, own * point.gradient, -arbitrary), 0)
        system = flat_directions.System(lambda v: own * product(own * v), rhs, around.longest / own)
        solution = flat_directions.solve(problem, system, ~newton, limit, finding.counts)

        step = own * solution.step
        predicted = -0.5 * dot(point.gradient, step)
        is_step = newton & (~solution.is_concave | (predicted > problem.noise(point.value)))
        direction = jnp.where(solution.is_concave & ~is_step, own * solution.direction, step)
        extent = _extent(direction, around.longest)
        # The model speaks only for moves as long as the variables themselves.
        promised = jnp.fmin(solution.reduction, 2 * predicted / _extent(step, around.longest))
        promised = jnp.where(is_step & (extent > 1), promised, solution.reduction)
        trusted = is_step & (predicted < (0 if to_beat is None else to_beat))
        is_part = trusted & (extent > _LOCAL)
        share = jnp.where(is_step | (extent == 0), jnp.where(is_part, _PART, 1), 1 / extent)
        line = _Line(
            direction=share * direction,
            ways=jnp.where(extent == 0, 0, jnp.where(newton, 1, 2)).astype(jnp.int32),
            trusted=trusted & jnp.any(jnp.abs(step) > coarse),
            is_part=is_part,
            record=record,
        )
        lower, is_lower, counts = _descend(
            problem, run, line, around.longest, tiny, solution.counts
        )

        leaning = jnp.where(state.variables & ~newton, inward * direction / own, 0)
        leaning *= jnp.where(jnp.sum(leaning) < 0, -1, 1)
        worst = jnp.min(leaning)
        again = ~is_lower & (newton | ((worst < 0) & (state.number < _ROUNDS)))
        finding = Finding(
            point=lower,
            is_lower=is_lower,
            is_final=~is_lower & ~again & problem.affords(counts),
            step=jnp.where(newton, step, finding.step),
            reduction=jnp.where(newton, promised, finding.reduction),
            counts=counts,
        )
        variables = jnp.where(newton, around.movable, state.variables & (leaning > 0.5 * worst))
        return _Round(finding, variables, state.number + 1, again & problem.affords(counts))

    no, zero = jnp.asarray(False), jnp.zeros_like(point.x)
    first = _Round(
        finding=Finding(point, no, no, zero, jnp.zeros_like(point.value), run.counts),
        variables=around.free if with_newton else around.movable,
        number=jnp.int32(not with_newton),
        unfinished=problem.affords(run.counts),
    )
    return lax.while_loop(lambda state: state.unfinished, one_round, first).finding


def _extent(move: Array, longest: Array) -> Array:
    return largest(jnp.where(move == 0, 0, move / longest))


class _Line(NamedTuple):
    direction: Array  # the longest step
    ways: Array  # two to go backwards as well
    trusted: Array  # whether that step need only not raise f
    is_part: Array  # of a Newton step, so that the slopes must confirm it
    record: Array  # only a lower value counts


class _Descent(NamedTuple):
    point: Point  # the last trial
    is_lower: Array
    length: Array  # negative for the way back
    ways_left: Array
    counts: Counts


def _descend(
    problem: Problem, run: Run, line: _Line, longest: Array, tiny: Array, counts: Counts
) -> tuple[Point, Array, Counts]:
    """Try ever shorter steps, until f falls or shows that it cannot."""
    start, extent = run.point, _extent(line.direction, longest)
    ceiling = jnp.minimum(start.value + problem.noise(start.value), run.first_value)
    shortest = jnp.maximum(1 / _extent(line.direction, tiny), _SHORTEST)

    def unfinished(state: _Descent) -> Array:
        return ~state.is_lower & (state.ways_left > 0) & problem.affords(state.counts)

    def attempt(state: _Descent) -> _Descent:
        trial, counts = problem.evaluate(start.x + state.length * line.direction, state.counts)
        is_lower, is_level = _compare(problem, run, trial, jnp.abs(state.length) * extent)
        before, after = sums(*(point.gradient * (trial.x - start.x) for point in (start, trial)))
        confirmed = ~line.is_part | (jnp.abs(after - (1 - _PART) * before) < -_LEEWAY * before)
        is_lower |= line.trusted & confirmed & (state.length == 1) & (trial.value <= ceiling)
        is_lower &= trial.value < line.record
        is_over = is_level | (jnp.abs(state.length) <= _SHORTER * shortest)
        length = jnp.where(is_over, -1, state.length / _SHORTER)
        return _Descent(trial, is_lower, length, state.ways_left - is_over, counts)

    ways = jnp.where(shortest < 1, line.ways, 0)
    first = _Descent(start, jnp.asarray(False), jnp.ones_like(start.value), ways, counts)
    last = lax.while_loop(unfinished, attempt, first)
    return select(last.is_lower, last.point, start), last.is_lower, last.counts


def _compare(problem: Problem, run: Run, trial: Point, extent: Array) -> tuple[Array, Array]:
    """Whether f has truly fallen, and whether it is clear that no shorter step lowers it."""
    start = run.point
    move, fall = trial.x - start.x, start.value - trial.value
    before, after = sums(start.gradient * move, trial.gradient * move)
    by_slopes = -0.5 * (before + after)
    # The terms of f grow with the distance, and so do their rounding errors.
    level = problem.noise(start.value) * jnp.maximum(1, extent)
    agreed = (by_slopes < _AGREEMENT * fall) & (fall < _AGREEMENT * by_slopes)
    unexplained = fall - _AGREEMENT * jnp.abs(by_slopes)
    is_jump = unexplained > _JUMP * jnp.maximum(jnp.abs(start.value), run.fall)
    # A gradient of the wrong sign says the opposite of f, and must not be helped downhill.
    is_short = (extent <= _SHORT) & (jnp.abs(by_slopes + fall) > 0.5 * fall)
    is_lower = jnp.isfinite(fall) & (fall > level) & (agreed | is_jump | is_short)

    is_parabola = jnp.abs(fall - by_slopes) <= _QUADRATIC * jnp.abs(fall) + level
    deepest = jnp.where(after > 0, 0.5 * before * (before / (after - before)), by_slopes)
    return is_lower, trial.usable & is_parabola & (jnp.where(before < 0, deepest, 0) <= level)
