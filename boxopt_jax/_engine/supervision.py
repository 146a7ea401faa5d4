"""Gives a method that knows nothing of it the default stopping test, and a way out of noise."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core import stopping
from boxopt_jax._core.problem import Problem
from boxopt_jax._core.run import Run, Stage
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import largest, select, when
from boxopt_jax._numerics.searches.progress import Records
from boxopt_jax._numerics.steps import newton_step
from boxopt_jax._tracing.leaves import PyTree

_FIRST_THRESHOLD = 0.25  # of a slope over its change in a tiny move; a failed test is wasted
_FADING = 0.5  # of a sensitivity in each step, so that one that is out of date is soon forgotten
_RETRY = 0.1  # after a failed test, the predicted ratio must shrink by this before the next


class _Forecast(NamedTuple):
    """Predicts from the last steps, at no cost, when the default test is worth its evaluations."""

    sensitivity: Array  # how much a tiny move changed each slope
    threshold: Array


class Supervision(NamedTuple):
    """The memory of a supervised stage."""

    inner: PyTree  # the stage's own
    records: Records
    forecast: _Forecast | None


@dataclasses.dataclass(frozen=True)
class Supervised(Stage):
    """`stage`, with each step followed by the checks of this module."""

    stage: Stage

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return self.stage.monotone

    @property
    def lane_share(self) -> float:  # type: ignore[override]
        return self.stage.lane_share

    def least_cost(self, problem: Problem) -> int:
        return self.stage.least_cost(problem)

    def init(self, problem: Problem, run: Run) -> Supervision:
        forecast = _Forecast(
            jnp.zeros_like(run.point.x), jnp.asarray(_FIRST_THRESHOLD, problem.dtype)
        )
        return Supervision(
            self.stage.init(problem, run),
            Records.start(run.point.value),
            forecast if problem.limits.tol is None else None,
        )

    def resume(
        self, problem: Problem, run: Run, memory: Supervision, earlier: Supervision
    ) -> Supervision:
        return memory._replace(inner=self.stage.resume(problem, run, memory.inner, earlier.inner))

    def step(self, problem: Problem, run: Run, memory: Supervision) -> tuple[Run, Supervision]:
        after, inner = self.stage.step(problem, run, memory.inner)
        records = memory.records.update(after.point.value, after.optimality(problem))
        after = after.end(Status.STALLED, records.has_stalled(after.nit))
        if memory.forecast is None:
            return after, Supervision(inner, records, None)

        move, gradient = stopping.resolution(problem, after), after.point.gradient
        length = largest(jnp.where(move > 0, (after.point.x - run.point.x) / move, 0))
        latest = jnp.abs(gradient - run.point.gradient) / jnp.where(length > 0, length, jnp.inf)
        sensitivity = jnp.maximum(latest, _FADING * memory.forecast.sensitivity)
        ignored = _is_near_bound(problem, after) | (gradient == 0)
        ratio = largest(jnp.where(ignored, 0, gradient / sensitivity))
        promising = after.running & (ratio <= memory.forecast.threshold)
        wanted = (promising | (after.status == Status.STALLED)) & problem.affords(after.counts)
        after = when(wanted, lambda run: _examine(problem.paused(wanted), run), after)
        threshold = jnp.where(wanted, _RETRY * ratio, memory.forecast.threshold)
        return after, Supervision(inner, records, _Forecast(sensitivity, threshold))


def _is_near_bound(problem: Problem, run: Run) -> Array:
    return stopping.is_pinned(problem, run, stopping.resolution(problem, run, stalled=True))


def _examine(problem: Problem, run: Run) -> Run:
    """Apply the default test. The run is unchanged, but for its counts, unless it passes."""
    stalled = run.status == Status.STALLED
    # An interior-point method ends beside its bounds. What is tested, and returned, is on them.
    x, box = run.point.x, problem.box
    wall = jnp.where(run.point.gradient > 0, box.lower, box.upper)
    target = jnp.where(_is_near_bound(problem, run) & box.is_interior(x), wall, x)

    def snap(run: Run) -> Run:
        point, counts = problem.evaluate(target, run.counts)
        lower = point.value <= run.point.value + problem.noise(run.point.value)
        return run._replace(point=select(lower, point, run.point), counts=counts)

    candidate = when(jnp.any(target != x) & problem.affords(run.counts), snap, run)
    step_test, counts = newton_step.judge(problem, candidate, stalled, problem.curvature)
    candidate = candidate._replace(counts=counts)
    candidate = stopping.confirm(problem, candidate, jnp.asarray(True), stalled, step_test)
    passed = candidate.status == Status.CONVERGED
    return candidate._replace(point=select(passed, candidate.point, run.point))
