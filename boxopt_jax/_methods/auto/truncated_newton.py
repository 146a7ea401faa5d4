"""The costly stage for large n: conjugate gradients on the free variables, with no matrix."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Counts, Point, Problem
from boxopt_jax._core.run import Run, Stage
from boxopt_jax._core.trees import dot, largest, select
from boxopt_jax._methods.auto.ending import conclude
from boxopt_jax._numerics import conjugate_gradients as cg
from boxopt_jax._numerics.progress import Records, newton_decrease, retreat

_ARMIJO = 1e-4
_TRIALS = 40


class Region(NamedTuple):
    """What one Newton iteration leaves for the next."""

    radius: Array  # in the sup norm
    forcing: Array  # the share of the gradient that conjugate gradients may leave
    records: Records


class _Inner(NamedTuple):
    iterate: cg.Iterate
    counts: Counts
    cut: Array  # whether the region's edge ended it
    unfinished: Array


class _Search(NamedTuple):
    point: Point
    counts: Counts
    length: Array
    number: Array
    accepted: Array


@dataclasses.dataclass(frozen=True)
class TruncatedNewton(Stage):
    """A step solves for the Newton direction roughly, and searches along its projection."""

    lane_share: ClassVar[float] = 0.25

    def least_cost(self, problem: Problem) -> int:
        return 2

    def init(self, problem: Problem, run: Run) -> Region:
        radius = jnp.maximum(1, largest(run.point.x))
        return Region(radius, jnp.asarray(0.1, problem.dtype), Records.start(run.point.value))

    def step(self, problem: Problem, run: Run, memory: Region) -> tuple[Run, Region]:
        here = run.point
        inner = _direction(problem, here, run.counts, memory)
        direction = inner.iterate.step
        search = _search(problem, here, inner.counts, direction)
        run = run._replace(counts=search.counts).advance(search.point, search.accepted)

        whole = search.accepted & (search.number == 1)
        taken = search.length * largest(direction)
        radius = jnp.where(whole, jnp.maximum(memory.radius, 4 * taken), 2 * taken)
        # Eisenstat and Walker: solve as well as the model turned out to predict the gradient.
        free = inner.iterate.residual != 0
        missed = jnp.linalg.norm(jnp.where(free, run.point.gradient - inner.iterate.residual, 0))
        before = jnp.linalg.norm(jnp.where(free, here.gradient, 0))
        forcing = jnp.clip(jnp.nan_to_num(missed / before), 1e-3, 0.3)
        newton_step = jnp.where(inner.cut, jnp.inf, direction)
        run, records = conclude(problem, run, memory.records, newton_step, ~search.accepted)
        return run, Region(radius, forcing, records)


def _direction(problem: Problem, point: Point, counts: Counts, region: Region) -> _Inner:
    free = ~problem.box.is_held(point.x, point.gradient)
    product = cg.restrict(problem.curvature(point), free)
    first = cg.start(jnp.where(free, point.gradient, 0))
    limit, tol = counts.nhev + 5 * problem.size, problem.limits.tol

    def advance(state: _Inner) -> _Inner:
        iterate, counts = state.iterate, state.counts.add(products=1)
        image = product(iterate.direction)
        curvature = dot(iterate.direction, image)
        length = jnp.where(curvature > 0, iterate.energy / curvature, jnp.inf)
        room = region.radius - jnp.sign(iterate.direction) * iterate.step
        edge = jnp.min(
            jnp.where(iterate.direction == 0, jnp.inf, room / jnp.abs(iterate.direction))
        )
        iterate = cg.advance(iterate, image, jnp.minimum(length, edge))
        unfinished = (length < edge) & (iterate.energy > region.forcing**2 * first.energy)
        if tol is not None:
            unfinished &= largest(iterate.residual) > 0.5 * tol
        unfinished &= (counts.nhev < limit) & problem.affords(counts, 2)
        return _Inner(iterate, counts, length >= edge, unfinished)

    state = _Inner(first, counts, jnp.asarray(False), problem.affords(counts, 2))
    return lax.while_loop(lambda state: state.unfinished, advance, state)


def _search(problem: Problem, point: Point, counts: Counts, direction: Array) -> _Search:
    def unfinished(state: _Search) -> Array:
        return ~state.accepted & (state.number < _TRIALS) & problem.affords(state.counts)

    def attempt(state: _Search) -> _Search:
        trial, counts = problem.evaluate(point.x + state.length * direction, state.counts)
        slope = dot(point.gradient, trial.x - point.x)
        gain = newton_decrease(problem, point, trial)
        accepted = (slope < 0) & (gain >= -_ARMIJO * slope)
        length = state.length * jnp.where(accepted, 1, retreat(slope, gain, state.number))
        number = jnp.where(jnp.all(trial.x == point.x), _TRIALS, state.number + 1)
        return _Search(select(accepted, trial, point), counts, length, number, accepted)

    one = jnp.ones((), problem.dtype)
    return lax.while_loop(
        unfinished, attempt, _Search(point, counts, one, jnp.int32(0), jnp.asarray(False))
    )
