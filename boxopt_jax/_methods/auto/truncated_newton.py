"""The costly stage for large n: conjugate gradients on the free variables, with no matrix."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import Counts, FlatBox, Point, Problem
from boxopt_jax._core.run import Run, Stage
from boxopt_jax._core.trees import dot, largest
from boxopt_jax._linalg import conjugate_gradients as cg
from boxopt_jax._linalg.equilibration import PROBES, equilibrate
from boxopt_jax._methods.auto import confirmation
from boxopt_jax._methods.auto.obstacles import Obstacle
from boxopt_jax._numerics.searches.backtracking import Search, backtrack
from boxopt_jax._numerics.searches.progress import Records, retreat

_TRIALS = 40  # each at least halves the step, so that the last is below 10⁻¹² of the first
# The forcing term (Eisenstat and Walker, 1996): its first value, and its range while all goes well.
_FIRST_FORCING, _TIGHT, _LOOSE = 0.1, 1e-3, 0.3
_TIGHTENING = 0.1  # its factor after a step that did not
_GROWTH = 4  # of the radius over a whole step; over a shortened one it is half of that
_OVERSHOOT = 8  # rounding errors beyond a bound, so that no variable is left short of it
_SWEEPS = 5  # rounding delays conjugate gradients by several times n
_RESTARTS = 30  # restarts at a bound in one solve: more bounds than that are met by projection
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


class _Face(NamedTuple):
    """What conjugate gradients note."""

    free: Array
    restarts: Array  # times that a bound was met


class _Trials(NamedTuple):
    """What the line search notes."""

    obstacle: Obstacle
    blocked: Array  # whether one was unusable

    def note(self, problem: Problem, raw: Point, screened: Point) -> "_Trials":
        return _Trials(self.obstacle.note(problem, raw, screened), self.blocked | ~screened.usable)


@dataclasses.dataclass(frozen=True)
class TruncatedNewton(Stage[Region]):
    """A step solves for the Newton direction roughly, and searches along its projection."""

    lane_share: ClassVar[float] = 0.25

    def least_cost(self, problem: Problem) -> int:
        return 2

    def init(self, problem: Problem, run: Run) -> Region:
        x, forcing = run.point.x, jnp.asarray(_FIRST_FORCING, problem.dtype)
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
        direction, face, counts = inner.step, inner.notes, counts.add(products=inner.products)
        none = _Trials(Obstacle.none(here)._replace(meetings=region.meetings), jnp.asarray(False))
        search = line_search(problem, here, counts, direction, none)
        obstacle, blocked = search.notes
        run = run._replace(counts=search.counts).advance(search.point, search.accepted)

        whole = search.accepted & (search.trials == 1)
        taken = search.length * largest(direction / scale)
        radius = jnp.where(whole, jnp.maximum(region.radius, _GROWTH * taken), _GROWTH / 2 * taken)
        # Eisenstat and Walker: solve as well as the model turned out to predict the gradient.
        missed = scale * jnp.where(face.free, run.point.gradient - inner.residual, 0)
        forcing = jnp.sqrt(dot(missed, missed) / dot(scale**2 * gradient, gradient))
        forcing = jnp.clip(jnp.nan_to_num(forcing), _TIGHT, _LOOSE)
        # A rough direction may lead into a wall of NaN, or nowhere, where the true one does not.
        tighten = blocked | ~search.accepted | (region.records.idle > 1)
        forcing = jnp.where(
            tighten, jnp.clip(_TIGHTENING * region.forcing, _TIGHT**2, _TIGHT), forcing
        )
        # If the true one leads there too, the slope itself may not.
        forcing = jnp.where(blocked & (region.forcing <= _TIGHT**2), 1, forcing)
        size = largest(jnp.maximum(jnp.abs(here.x), jnp.abs(direction)) / scale)
        wider = _GROWTH * jnp.minimum(region.radius, size)
        radius = jnp.where(blocked | ~search.accepted, wider, radius)
        bent = jnp.any(problem.box.project(here.x + direction) != here.x + direction)
        confined = jnp.where(
            region.confined, (face.restarts > 0) & (face.restarts < _RESTARTS), bent & ~whole
        )
        stuck = ~search.accepted & (region.forcing <= _TIGHT)
        records = region.records.update(run.point.value, run.optimality(problem))
        outcome = confirmation.Outcome(
            moved=search.accepted,
            step=jnp.where(inner.ended, jnp.inf, direction),
            scale=scale,
            in_noise=records.idle > 0,
            stalled=stuck | records.is_idle,
        )
        run = confirmation.conclude(problem, run, outcome)
        run = obstacle.blame(problem, run)
        return run, region._replace(
            radius=radius,
            forcing=forcing,
            confined=confined,
            meetings=obstacle.meetings,
            records=records,
        )


def _direction(
    problem: Problem,
    product: Callable[[Array], Array],
    point: Point,
    counts: Counts,
    region: Region,
) -> cg.Iterate:
    """Steihaug's method, in a region that is a box.

    If confined, it holds each variable that meets a bound, and restarts (Conn, Gould and Toint,
    1988). The region's edge ends it, and so do too many bounds.
    """
    preconditioner, extent = region.scale**2, region.radius * region.scale
    free = ~problem.box.is_held(point.x, point.gradient)
    first = cg.start(jnp.where(free, point.gradient, 0), preconditioner, _Face(free, jnp.int32(0)))
    lower, upper = ((bound - point.x) * (1 + _OVERSHOOT * problem.eps) for bound in problem.box)
    # A long solve with a poor scaling is cut short, so that the scaling can improve.
    limit = jnp.minimum(_SWEEPS * problem.size, 2 * _RESCALE + 2 * counts.nhev)

    def goes_on(iterate: cg.Iterate) -> Array:
        unsolved = iterate.energy > region.forcing**2 * first.energy
        if problem.limits.tol is not None:
            unsolved &= largest(iterate.residual) > 0.5 * problem.limits.tol
        allowed = (iterate.products < limit) & problem.affords(counts, iterate.products + 2)
        return allowed & (unsolved | (iterate.products == 0))

    def rule(iterate: cg.Iterate, image: Array) -> tuple[cg.Iterate, Array, Array]:
        curvature = dot(iterate.direction, image)
        least = jnp.where(curvature > 0, iterate.energy / curvature, jnp.inf)
        room = extent - jnp.sign(iterate.direction) * iterate.step
        breakpoints = FlatBox(lower, upper).breakpoints(iterate.step, iterate.direction)
        edge = 1 / largest(iterate.direction / room)
        bound = jnp.where(region.confined, jnp.min(breakpoints), jnp.inf)
        length, met = jnp.minimum(jnp.minimum(least, edge), bound), bound < jnp.minimum(least, edge)
        free, restarts = iterate.notes
        face = _Face(free & ~(met & (breakpoints <= bound)), restarts + met)
        iterate = iterate._replace(
            residual=jnp.where(face.free, iterate.residual, 0),
            energy=jnp.where(met, jnp.inf, iterate.energy),  # which makes the next one the steepest
            ended=(length >= edge) | (face.restarts >= _RESTARTS),
            notes=face,
        )
        return iterate, jnp.where(face.free, image, 0), length

    return cg.solve(product, first, goes_on, rule, preconditioner)


def line_search(
    problem: Problem, point: Point, counts: Counts, direction: Array, notes: Any = None
) -> Search:
    """Backtrack along the projection of a Newton direction."""
    return backtrack(
        problem, point, counts, direction, shorten=retreat, most_trials=_TRIALS, notes=notes
    )
