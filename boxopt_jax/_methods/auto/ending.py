"""How the Newton stages decide that a run is over.

With `tol`, the engine tests for success, and a stage says only when it has stalled. Without, the
Newton step must be tiny or its effect lost in rounding. Unless the run has shown the fast
convergence of a regular minimum, real steps along flat and concave directions must fail too.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core import stopping
from boxopt_jax._core.problem import Point, Problem
from boxopt_jax._core.run import Run
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import dot, largest, when
from boxopt_jax._numerics import box_quadratic, dense, escape
from boxopt_jax._numerics.newton_step import judge
from boxopt_jax._numerics.quadratic_model import Step

_NOISY = 0.3  # even a singular minimum shrinks the predicted reduction below this share
_DOMINANT = 0.1  # the least damping shapes a step if it is this share of the stiffness
_NEARBY = 1e-3  # a Hessian holds for the points within this share of each variable's size
_VANISHING = 0.01  # a tiny step that removes this share of f leaves only rounding errors
_HIDDEN = 16  # rounding errors that a sum of terms may hold
# Rounding errors of f that a point may leave once no real step helps. Small residuals of large data
# have lost digits, of which double precision can spare five, and single precision hardly one.
_LEFT = (1e5, _HIDDEN)


class Evidence(NamedTuple):
    """What an iteration of dense Newton has shown."""

    hessian: Array
    formed_at: Array  # the x of that Hessian
    moved: Array
    step: Step  # the last one proposed
    contraction: Array  # its predicted reduction over that of the accepted step before it
    regular: Array  # whether that is as fast as only a regular minimum allows
    rejected: Array  # whether the step was tried in vain
    stalled: Array


def has_ended(problem: Problem, point: Point) -> Array:
    """Whether the engine will end the run here."""
    tol = problem.limits.tol
    optimality = largest(problem.box.projected_gradient(point.x, point.gradient))
    return (point.value == -jnp.inf) | (False if tol is None else optimality <= tol)


def rounding(problem: Problem, run: Run, hessian: Array) -> tuple[Array, Array]:
    """One rounding error of f without its offset, and one of the terms that it is made of.

    An offset hides a fall of f, but not its slopes, so it must excuse nothing. The terms are at
    most what f has fallen by, and what its curvature amounts to over the size of a variable.
    """
    size = jnp.maximum(jnp.abs(run.point.x), run.reach)
    terms = run.fall + largest(jnp.diagonal(hessian) * size * size)
    return problem.eps * jnp.minimum(jnp.abs(run.point.value), terms), problem.eps * terms


def resolvable(problem: Problem, run: Run, step: Array, reduction: Array) -> Array:
    """A predicted reduction, less the part that needs moves finer than x can hold."""
    unresolved = jnp.minimum(jnp.abs(step), problem.eps * jnp.abs(run.point.x))
    return reduction - dot(jnp.abs(run.point.gradient), unresolved)


def conclude_dense(
    problem: Problem, run: Run, evidence: Evidence, refined: Array
) -> tuple[Run, Array]:
    """End the run, or move it off a point that only looks final.

    `refined` is what the last Newton step from true products predicted. Returns its new value.
    """
    if problem.limits.tol is not None:
        return run.end(Status.STALLED, evidence.stalled), refined
    step, errors = evidence.step, rounding(problem, run, evidence.hessian)
    undamped = step.is_undamped(problem.eps)
    hidden = resolvable(problem, run, step.move, step.predicted_reduction) <= errors[0]
    in_noise = undamped & hidden & (evidence.rejected | (evidence.contraction > _NOISY))
    stalled = evidence.stalled | in_noise
    settled = undamped & stopping.is_settled(
        problem, run, step.move, step.predicted_reduction, stalled
    )
    settled &= problem.objective.is_quadratic | _is_nearby(problem, run, evidence.formed_at)
    singular = undamped & (step.damping > _DOMINANT * step.stiffness)
    due = run.running & jnp.isfinite(run.point.value) & (stalled | settled | singular)
    examine = functools.partial(_examine, problem.paused(due), evidence, errors, settled, stalled)
    return when(due, examine, (run, refined))


def _examine(
    problem: Problem,
    evidence: Evidence,
    errors: tuple[Array, Array],
    settled: Array,
    stalled: Array,
    state: tuple[Run, Array],
) -> tuple[Run, Array]:
    (run, refined), step = state, evidence.step
    curvatures, value = jnp.abs(jnp.diagonal(evidence.hessian)), jnp.abs(run.point.value)
    site = escape.Site.of(problem, run, curvatures)
    # A Hessian from the wall of a steep valley hides the slope of its floor. So the run must have
    # converged to the last digit of f, or to f = 0.
    complete = stopping.is_futile(problem, run, step.predicted_reduction)
    complete |= step.predicted_reduction >= _VANISHING * value
    plain = (
        settled & evidence.regular & complete & is_definite(problem, run, evidence.hessian, site)
    )

    site = site._replace(free=site.free | (step.move != 0))
    finding = escape.search(problem.paused(~plain), run, site, to_beat=_NOISY * refined)
    refined = jnp.where(finding.is_lower, -0.5 * dot(run.point.gradient, finding.step), refined)
    left = resolvable(problem, run, finding.step, finding.reduction)
    exhausted = left <= _allowance(problem, value, *errors)
    settled &= stopping.is_settled(problem, run, finding.step, finding.reduction, stalled)
    run = _resumed(run, finding, evidence.moved)
    run = run.end(Status.CONVERGED, plain | (finding.is_final & (exhausted | settled)))
    return run.end(Status.STALLED, evidence.stalled & ~finding.is_lower), refined


def _allowance(problem: Problem, value: Array, own: Array, of_terms: Array) -> Array:
    """The fall of f that may be left, from the two errors of `rounding`.

    Where the terms of f cancel, it is their rounding that counts. Where they cancel before they are
    squared, it is the geometric mean of both errors, for which only double precision has room.
    """
    of_squares = problem.by_precision(_HIDDEN, 0) * jnp.sqrt(own) * jnp.sqrt(of_terms)
    usual = jnp.maximum(problem.by_precision(*_LEFT) * own, of_squares)
    return jnp.where(value <= _HIDDEN * of_terms, _HIDDEN * of_terms, usual)


def _is_nearby(problem: Problem, run: Run, x: Array) -> Array:
    near = _NEARBY * jnp.maximum(stopping.sizes(problem, run), run.reach)
    return jnp.all(jnp.abs(run.point.x - x) <= near + problem.eps * jnp.abs(x))


def is_definite(
    problem: Problem, run: Run, hessian: Array, site: escape.Site, hot: bool = False
) -> Array:
    """Whether the Hessian is safely so, on the variables that are free or weakly held."""
    curvatures = jnp.abs(jnp.diagonal(hessian))
    is_visible = curvatures * site.longest * site.longest > problem.noise(run.point.value)
    scale = jnp.where(is_visible, lax.rsqrt(curvatures), 0)
    matrix = dense.restrict(hessian, site.movable, scale, -box_quadratic.first_shift(problem.eps))
    return dense.solve_definite(matrix, jnp.ones_like(curvatures), hot)[1]


def _resumed(run: Run, finding: escape.Finding, moved: Array) -> Run:
    """The run at the lower point if one was found, as part of the same iteration."""
    lower = run._replace(counts=finding.counts).advance(finding.point)
    return lower._replace(nit=run.nit + (finding.is_lower & ~moved))


class Outcome(NamedTuple):
    """What an iteration of truncated Newton has shown."""

    moved: Array
    step: Array  # the Newton step, or infinite if a radius cut it short
    scale: Array  # evens out the Hessian's rows
    in_noise: Array  # whether it has set no record
    stalled: Array


def conclude_matrix_free(problem: Problem, run: Run, outcome: Outcome) -> Run:
    """Without a matrix the Newton step is rough, so the probes of `stopping` decide."""
    if problem.limits.tol is not None:
        return run.end(Status.STALLED, outcome.stalled)
    in_noise, reduction = (
        outcome.in_noise | outcome.stalled,
        -0.5 * dot(run.point.gradient, outcome.step),
    )
    settled = stopping.is_settled(problem, run, outcome.step, reduction, in_noise)
    wanted = run.running & jnp.isfinite(run.point.value) & (settled | outcome.stalled)
    # A rough solve can hide the floor of a steep valley. So the step is estimated afresh, unless
    # the run has converged smoothly to the last digit of f.
    doubtful = in_noise
    if not problem.objective.is_quadratic:
        doubtful |= 2 * reduction > problem.noise(run.point.value)
    outlook, counts = judge(problem.paused(wanted & doubtful), run, in_noise, problem.curvature)
    outlook = outlook._replace(settled=settled & outlook.settled)
    tested = stopping.confirm(problem, run._replace(counts=counts), wanted, in_noise, outlook)

    passed = wanted & (tested.status == Status.CONVERGED)
    run = run._replace(counts=tested.counts)
    site = escape.Site.of(problem, run, scale=outcome.scale)
    finding = escape.search(problem.paused(passed), run, site)
    run = _resumed(run, finding, outcome.moved).end(Status.CONVERGED, passed & finding.is_final)
    return run.end(Status.STALLED, outcome.stalled & ~passed)
