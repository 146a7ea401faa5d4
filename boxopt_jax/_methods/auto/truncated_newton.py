"""The costly stage for large n: conjugate gradients on the free variables, with no matrix."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Counts, FlatBox, Point, Problem
from boxopt_jax._core.run import Run, Stage
from boxopt_jax._core.trees import dot, largest, select
from boxopt_jax._methods.auto import confirmation
from boxopt_jax._methods.auto.obstacles import Obstacle
from boxopt_jax._numerics import conjugate_gradients as cg
from boxopt_jax._numerics.equilibration import PROBES, equilibrate
from boxopt_jax._numerics.progress import Records, newton_decrease, retreat

_ARMIJO = 1e-4
_TRIALS = 40
_TIGHT = 1e-3  # the least forcing term while all goes well
_WALLS = 30  # restarts at a bound in one solve: more bounds than that are met by projection
_RESCALE = 4 * PROBES  # products between two estimates of the scaling


class Region(NamedTuple):
    """What one Newton iteration leaves for the next."""

    scale: Array  # of each variable, at most one; its square preconditions
    scaled_at: Array  # `nhev` when it was last estimated
    radius: Array  # bounds max |d_i| / scale_i
    forcing: Array  # the share of the gradient that conjugate gradients may leave
    confined: Array  # whether they keep inside the box, since projecting their step has spoilt it
    meetings: Array  # with obstacles, so far
    records: Records


class _Inner(NamedTuple):
    iterate: cg.Iterate
    free: Array
    walls: Array  # times that a bound was met
    counts: Counts
    cut: Array  # whether the region's edge ended it, or too many bounds did
    unfinished: Array


class Search(NamedTuple):
    point: Point
    counts: Counts
    length: Array
    number: Array
    accepted: Array
    blocked: Array  # whether a trial was unusable
    obstacle: Obstacle


@dataclasses.dataclass(frozen=True)
class TruncatedNewton(Stage[Region]):
    """A step solves for the Newton direction roughly, and searches along its projection."""

    lane_share: ClassVar[float] = 0.25

    def least_cost(self, problem: Problem) -> int:
        return 2

    def init(self, problem: Problem, run: Run) -> Region:
        x, forcing = run.point.x, jnp.asarray(0.1, problem.dtype)
        radius = jnp.maximum(1, largest(x))
        return Region(
            scale=jnp.ones_like(x),
            scaled_at=run.counts.nhev,
            radius=radius,
            forcing=forcing,
            confined=jnp.asarray(False),
            meetings=jnp.int32(0),
            records=Records.start(run.point.value),
        )

    def step(self, problem: Problem, run: Run, memory: Region) -> tuple[Run, Region]:
        here, counts = run.point, run.counts
        free = ~problem.box.is_held(here.x, here.gradient)
        product = cg.restrict(problem.curvature(here), free)
        due = (counts.nhev - memory.scaled_at >= _RESCALE) | (memory.records.idle > 0)
        due &= problem.affords(counts, PROBES + 2)
        scale = equilibrate(product, memory.scale, free, due)
        counts = counts.add(products=jnp.where(due, PROBES, 0))
        region = memory._replace(
            scale=scale, scaled_at=jnp.where(due, counts.nhev, memory.scaled_at)
        )

        gradient = jnp.where(free, here.gradient, 0)
        inner = _direction(problem, product, here, counts, region)
        direction = inner.iterate.step
        search = backtrack(problem, here, inner.counts, direction, region.meetings)
        run = run._replace(counts=search.counts).advance(search.point, search.accepted)

        whole = search.accepted & (search.number == 1)
        taken = search.length * largest(direction / scale)
        radius = jnp.where(whole, jnp.maximum(region.radius, 4 * taken), 2 * taken)
        # Eisenstat and Walker: solve as well as the model turned out to predict the gradient.
        missed = scale * jnp.where(inner.free, run.point.gradient - inner.iterate.residual, 0)
        forcing = jnp.sqrt(dot(missed, missed) / dot(scale**2 * gradient, gradient))
        forcing = jnp.clip(jnp.nan_to_num(forcing), _TIGHT, 0.3)
        # A rough direction may lead into a wall of NaN, or nowhere, where the true one does not.
        troubled = search.blocked | ~search.accepted | (region.records.idle > 1)
        forcing = jnp.where(troubled, jnp.clip(0.1 * region.forcing, _TIGHT**2, _TIGHT), forcing)
        # If the true one leads there too, the slope itself may not.
        forcing = jnp.where(search.blocked & (region.forcing <= _TIGHT**2), 1, forcing)
        wider = jnp.minimum(
            4 * region.radius, 4 * largest(jnp.maximum(jnp.abs(here.x), jnp.abs(direction)) / scale)
        )
        radius = jnp.where(search.blocked | ~search.accepted, wider, radius)
        bent = jnp.any(problem.box.project(here.x + direction) != here.x + direction)
        confined = jnp.where(
            region.confined, (inner.walls > 0) & (inner.walls < _WALLS), bent & ~whole
        )
        stuck = ~search.accepted & (region.forcing <= _TIGHT)
        records = region.records.update(run.point.value, run.optimality(problem))
        outcome = confirmation.Outcome(
            moved=search.accepted,
            step=jnp.where(inner.cut, jnp.inf, direction),
            scale=scale,
            in_noise=records.idle > 0,
            stalled=stuck | records.is_idle,
        )
        run = confirmation.conclude(problem, run, outcome)
        run = search.obstacle.blame(problem, run)
        return run, region._replace(
            radius=radius,
            forcing=forcing,
            confined=confined,
            meetings=search.obstacle.meetings,
            records=records,
        )


def _direction(
    problem: Problem,
    product: Callable[[Array], Array],
    point: Point,
    counts: Counts,
    region: Region,
) -> _Inner:
    """Steihaug's method, in a region that is a box.

    If confined, it holds each variable that meets a bound, and restarts (Conn, Gould and Toint,
    1988).
    """
    preconditioner, extent = region.scale**2, region.radius * region.scale
    free = ~problem.box.is_held(point.x, point.gradient)
    first = cg.start(jnp.where(free, point.gradient, 0), preconditioner)
    # A little further, so that rounding cannot leave a variable short of its bound.
    lower, upper = ((bound - point.x) * (1 + 8 * problem.eps) for bound in problem.box)
    # A long solve with a poor scaling is cut short, so that the scaling can improve.
    limit = counts.nhev + jnp.minimum(5 * problem.size, 2 * _RESCALE + 2 * counts.nhev)

    def advance(state: _Inner) -> _Inner:
        iterate, counts = state.iterate, state.counts.add(products=1)
        image = product(iterate.direction)
        curvature = dot(iterate.direction, image)
        least = jnp.where(curvature > 0, iterate.energy / curvature, jnp.inf)
        room = extent - jnp.sign(iterate.direction) * iterate.step
        walls = FlatBox(lower, upper).breakpoints(iterate.step, iterate.direction)
        edge = 1 / largest(iterate.direction / room)
        wall = jnp.where(region.confined, jnp.min(walls), jnp.inf)
        length, met = jnp.minimum(jnp.minimum(least, edge), wall), wall < jnp.minimum(least, edge)
        free = state.free & ~(met & (walls <= wall))
        # An infinite energy before the step makes the new direction the steepest.
        iterate = iterate._replace(
            residual=jnp.where(free, iterate.residual, 0),
            energy=jnp.where(met, jnp.inf, iterate.energy),
        )
        iterate = cg.advance(iterate, jnp.where(free, image, 0), length, preconditioner)
        cut = (length >= edge) | (state.walls + met >= _WALLS)
        unfinished = ~cut & (iterate.energy > region.forcing**2 * first.energy)
        if problem.limits.tol is not None:
            unfinished &= largest(iterate.residual) > 0.5 * problem.limits.tol
        unfinished &= (counts.nhev < limit) & problem.affords(counts, 2)
        return _Inner(iterate, free, state.walls + met, counts, cut, unfinished)

    state = _Inner(
        first, free, jnp.int32(0), counts, jnp.asarray(False), problem.affords(counts, 2)
    )
    return lax.while_loop(lambda state: state.unfinished, advance, state)


def backtrack(
    problem: Problem, point: Point, counts: Counts, direction: Array, meetings: Array
) -> Search:
    """Backtrack along the projected path."""

    def unfinished(state: Search) -> Array:
        return ~state.accepted & (state.number < _TRIALS) & problem.affords(state.counts)

    def attempt(state: Search) -> Search:
        raw, counts = problem.evaluate_raw(point.x + state.length * direction, state.counts)
        trial = problem.screen(raw)
        slope = dot(point.gradient, trial.x - point.x)
        gain = newton_decrease(problem, point, trial)
        accepted = (slope < 0) & (gain >= -_ARMIJO * slope)
        length = state.length * jnp.where(accepted, 1, retreat(slope, gain, state.number))
        number = jnp.where(jnp.all(trial.x == point.x), _TRIALS, state.number + 1)
        blocked = state.blocked | ~trial.usable
        end, obstacle = select(accepted, trial, point), state.obstacle.note(problem, raw, trial)
        return Search(end, counts, length, number, accepted, blocked, obstacle)

    no = jnp.asarray(False)
    first = Search(
        point,
        counts,
        jnp.ones((), problem.dtype),
        jnp.int32(0),
        no,
        no,
        Obstacle.none(point)._replace(meetings=meetings),
    )
    return lax.while_loop(unfinished, attempt, first)
