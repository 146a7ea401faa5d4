"""The cheap stage for a sum of squares: the Newton iteration, on the Gauss-Newton matrix.

A step is one Jacobian, and the next trial is state rather than an inner loop, so under `vmap` no
lane waits for another. The stage never gives up. Large residuals, a loss of rank, rounding noise
and every other doubt go to Newton, which has the exact Hessian.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core import stopping
from boxopt_jax._core.problem import Problem
from boxopt_jax._core.run import Run, Stage
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import select, when
from boxopt_jax._methods.auto import ending
from boxopt_jax._numerics import damping, escape, gauss_newton, quadratic_model
from boxopt_jax._numerics.acceptance import Trial
from boxopt_jax._numerics.quadratic_model import Model, Step

_FIRST_DAMPING = 1e-3  # Marquardt's own; a rough start should not get the full step
_NEEDLESS = 1e-3  # a damping below this share of the stiffness only delays the end
_REJECTIONS = 12  # in a row, before the search has failed
# Pairs are for double and single precision. The step that may be left, in standard errors: the
# relative offset of Bates and Watts, Technometrics 23 (1981).
_OFFSET = (2e-6, 1e-4)
_SHORT = (1e-5, 3e-3)  # the same over a variable's size, since a constant residual inflates those
# Shares of f that a step predicts. Above the first, the model is too rough to put a variable on a
# bound, where others may lose their effect. Below the second, the run is near its end.
_ROUGH, _ENDGAME = 0.3, 1e-4
_SLOW = 0.25  # there, the residuals are large if a step predicts more than this share of the last
_PATIENCE = 3  # such steps; Newton would finish in about as many
_CREEPING = 0.03  # further out, steps that gain less than this share of f follow a curved valley,
_CREEPS = 25  # and after so many Newton's corrections do better


class Memory(NamedTuple):
    """The model at the run's point, and the step to try from there."""

    matrix: Array
    lengths: Array  # of the variables, for the model
    step: Step  # none at first, so that the first trial is the point itself
    is_last: Array  # whether the run has converged, and that step only refines a vanishing f
    interior: Array  # whether f has jumped at a bound
    rejections: Array  # in a row; −1 before the first trial
    slow: Array  # steps that converged slowly
    creeps: Array


@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt(Stage[Memory]):
    """Runs for at most `budget` evaluations. Only if it `concludes` may it end a run in success."""

    budget: int
    concludes: bool

    def init(self, problem: Problem, run: Run) -> Memory:
        zero, no, x = jnp.zeros((), problem.dtype), jnp.asarray(False), run.point.x
        return Memory(
            matrix=jnp.zeros((len(x), len(x)), x.dtype),
            lengths=quadratic_model.first_lengths(problem, x),
            step=Step(jnp.zeros_like(x), zero, zero, zero, damping=zero + _FIRST_DAMPING),
            is_last=no,
            interior=no,
            rejections=jnp.int32(-1),
            slow=jnp.int32(0),
            creeps=jnp.int32(0),
        )

    def step(self, problem: Problem, run: Run, memory: Memory) -> tuple[Run, Memory]:
        here, tried, is_first = run.point, memory.step, memory.rejections < 0
        target = problem.box.move(here.x, tried.move)
        end, matrix, counts = gauss_newton.evaluate(problem, target, run.counts)
        trial = Trial.of(problem, here, tried, end)
        run = run._replace(counts=counts).advance(end, trial.accepted)
        matrix = select(trial.accepted | is_first, matrix, memory.matrix)
        move = run.point.x - here.x
        lengths = quadratic_model.grown_lengths(problem, memory.lengths, run.point.x, move)
        rejections = jnp.where(trial.accepted, 0, memory.rejections + 1)
        interior = memory.interior | trial.is_walled(problem, here)

        wanted = jnp.where(is_first, tried.damping, damping.updated(tried, trial, rejections - 1))
        wanted = jnp.where(trial.accepted & (wanted < _NEEDLESS * tried.stiffness), 0, wanted)
        model = Model.at(problem, run.point, matrix, lengths)
        is_rough = is_first | (tried.predicted_reduction > _ROUGH * here.value)
        goes_on = problem.affords(counts) & ~ending.has_ended(problem, run.point)
        step = model.step(problem, run.point, wanted, interior | is_rough, goes_on)

        contracts = trial.accepted & (step.predicted_reduction <= _SLOW * tried.predicted_reduction)
        is_near = step.predicted_reduction <= _ENDGAME * run.point.value
        slow = memory.slow + (is_near & ~is_first & ~contracts)
        creeps = memory.creeps + (step.predicted_reduction <= _CREEPING * run.point.value)
        finished = (slow >= _PATIENCE) | (creeps >= _CREEPS) | (counts.nfev >= self.budget)
        finished |= rejections > _REJECTIONS
        finished |= ~(step.predicted_reduction > 0) | (is_first & ~end.usable) | memory.is_last
        is_last = memory.is_last
        if problem.limits.tol is None:
            is_final = step.is_undamped(problem.eps) & _is_negligible(problem, run, step)
            # The errors of a fit rest on f, which even a tiny step changes where it nears zero.
            is_last = is_final & contracts & ~interior & ~is_near
            finished |= is_final & ~is_last
            if self.concludes:
                converged = memory.is_last | (is_final & contracts & ~interior & is_near)
                run = run.end(Status.CONVERGED, _is_regular(problem, run, matrix, converged))
        elif not self.concludes:
            run = _with_own_gradient(problem, run, ending.has_ended(problem, run.point))
        memory = Memory(matrix, lengths, step, is_last, interior, rejections, slow, creeps)
        return run.hand_over(finished), memory


def _with_own_gradient(problem: Problem, run: Run, wanted: Array) -> Run:
    """`tol` speaks of the gradient of the user's function, which rounds otherwise than Jᵀr."""

    def evaluate(run: Run) -> Run:
        point, counts = problem.evaluate(run.point.x, run.counts)
        return run._replace(point=select(point.usable, point, run.point), counts=counts)

    return when(wanted & problem.affords(run.counts), evaluate, run)


def _is_negligible(problem: Problem, run: Run, step: Step) -> Array:
    """Whether a step is tiny, or far below the statistical error of the fit."""
    n, m = problem.size, problem.objective.residual_count
    share = problem.by_precision(*_OFFSET) ** 2 * n / max(m - n, n)
    is_offset = step.predicted_reduction <= share * jnp.minimum(run.point.value, run.fall)
    short = problem.by_precision(*_SHORT) * stopping.sizes(problem, run)
    is_offset &= jnp.all(jnp.abs(step.move) <= short)
    return is_offset | stopping.is_settled(problem, run, step.move, step.predicted_reduction)


def _is_regular(problem: Problem, run: Run, matrix: Array, wanted: Array) -> Array:
    """Whether a point to which the steps have contracted is a strict minimum.

    They are repelled by a saddle point, along every direction that they explore. Symmetry can keep
    them from one: then a variable has never moved, or the matrix is singular.
    """

    def examine(_: Array) -> Array:
        site = escape.Site.of(problem, run, jnp.diagonal(matrix))
        explored = jnp.all(~site.movable | (site.free & (run.reach > 0)))
        return explored & ending.is_definite(problem, run, matrix, site, hot=True)

    return when(wanted, examine, jnp.asarray(False))
