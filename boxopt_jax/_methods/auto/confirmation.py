"""The default test for a Newton stage that has no matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core import stopping
from boxopt_jax._core.problem import Problem
from boxopt_jax._core.run import Run
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import dot
from boxopt_jax._methods.auto import second_order
from boxopt_jax._numerics.steps.newton_step import judge


class Outcome(NamedTuple):
    """What an iteration of truncated Newton has shown."""

    moved: Array
    step: Array  # the Newton step, or infinite if a radius cut it short
    scale: Array  # evens out the Hessian's rows
    in_noise: Array  # whether it has set no record
    stalled: Array


def conclude(problem: Problem, run: Run, outcome: Outcome) -> Run:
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
    step_test, counts = judge(problem.paused(wanted & doubtful), run, in_noise, problem.curvature)
    step_test = step_test._replace(settled=settled & step_test.settled)
    tested = stopping.confirm(problem, run._replace(counts=counts), wanted, in_noise, step_test)

    passed = wanted & (tested.status == Status.CONVERGED)
    run = run._replace(counts=tested.counts)
    around = second_order.Neighbourhood.of(problem, run)
    finding = second_order.search(problem.paused(passed), run, around, outcome.scale)
    run = finding.resume(run, outcome.moved).end(Status.CONVERGED, passed & finding.is_final)
    return run.end(Status.STALLED, outcome.stalled & ~passed)
