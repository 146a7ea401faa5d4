"""The one loop that drives every method, and the rules that hold for all of them."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Counts, Point, Problem
from boxopt_jax._core.result import History
from boxopt_jax._core.run import Dual, Method, Run, Stage, Travel
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import select
from boxopt_jax._engine.observers import Observer
from boxopt_jax._engine.supervision import Supervised


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that is fixed about how a problem is solved."""

    method: Method
    history: int = 0
    observer: Observer | None = None
    lanes: int | None = None
    starts: int = 1

    def stages(self, problem: Problem) -> tuple[Stage, ...]:
        """The method's stages, each with the default stopping test unless it brings its own."""
        if problem.size == 0:
            return ()
        stages = self.method._stages(problem)
        if self.method._applies_default_test(problem):
            return stages
        return tuple(map(Supervised, stages))


@contextlib.contextmanager
def settings() -> Iterator[None]:
    """The settings for tracing the solver's own algebra; the objective was traced with the user's.

    Accelerators would otherwise multiply float32 matrices at reduced precision.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


class _Attempt(NamedTuple):
    point: Point
    number: Array
    again: Array


def start(plan: Plan, problem: Problem, x0: Array) -> Run:
    """The run after its first evaluation."""
    box, objective = problem.box, problem.objective
    valid = jnp.all((box.lower <= box.upper) & (box.lower < jnp.inf) & (box.upper > -jnp.inf))
    defined = jnp.all(jnp.isfinite(box.project(x0)))

    def attempt(state: _Attempt) -> _Attempt:
        # A finite value with an infinite slope into the box, as x·ln x has at 0, is no fault of
        # the start. A second attempt moves off the bounds.
        x = state.point.x
        x = problem.feasible(box.nudge(x, state.number * problem.eps**0.5 * box.unit(x)))
        raw = Point(x, *objective.value_and_gradient(x, problem.parameters))
        on_bound = jnp.any(~box.is_interior(x) & (box.lower < box.upper))
        again = ~problem.screen(raw).usable & jnp.isfinite(raw.value) & on_bound
        allowed = (state.number == 0) & (problem.limits.max_evals > 1)
        return _Attempt(raw, state.number + 1, again & allowed)

    x = jnp.where(valid, box.project(x0), x0)
    shapes = jax.eval_shape(objective.value_and_gradient, x, problem.parameters)
    blank = Point(x, *jax.tree.map(_blank, shapes))
    raw, count, _ = lax.while_loop(lambda s: s.again, attempt, _Attempt(blank, jnp.int32(0), valid))
    point = problem.screen(raw)
    sound = valid & defined & point.usable
    point = select(sound, point, raw._replace(value=jnp.where(defined, raw.value, jnp.nan)))

    zero = jnp.int32(0)
    record = jnp.full(plan.history, jnp.nan, problem.dtype)
    run = Run(
        point=point,
        counts=Counts(count, count, zero),
        nit=zero,
        status=jnp.int32(Status.RUNNING),
        stage=zero,
        first_value=point.value,
        travel=Travel(point.x, jnp.zeros_like(point.x)) if problem.limits.tol is None else None,
        best=None if all(stage.monotone for stage in plan.stages(problem)) else point,
        dual=_first_dual(problem, point.x) if objective.is_constrained else None,
        history=History(record, record) if plan.history else None,
    )
    run = run.end(Status.INVALID_BOUNDS, ~valid).end(Status.NONFINITE, ~sound)
    if run.dual is not None:
        run = run.end(Status.NONFINITE, ~jnp.all(jnp.isfinite(run.dual.values)))
        run = run._replace(best=point, best_dual=run.dual)
    run = _record(problem, _judge(plan, problem, run))
    return run if problem.size else run.end(Status.INFEASIBLE, True)


def _blank(like: jax.ShapeDtypeStruct) -> Array:
    if jax.dtypes.issubdtype(like.dtype, jax.dtypes.prng_key):
        return jnp.zeros_like(like)
    return jnp.full(
        like.shape, jnp.nan if jnp.issubdtype(like.dtype, jnp.inexact) else 0, like.dtype
    )


def _first_dual(problem: Problem, x: Array) -> Dual:
    values = problem.objective.constraints(problem.feasible(x), problem.parameters)
    zeros, active = jnp.zeros_like(values), jnp.asarray(problem.objective.is_equality)
    return Dual(values, zeros, jnp.zeros_like(x), active, zeros)


def _judge(plan: Plan, problem: Problem, run: Run) -> Run:
    """Apply `tol`, the signs of an unbounded objective and the caps. Success comes first."""
    limits, point = problem.limits, run.point
    open_ = run.running | (run.status == Status.STALLED) | (run.status == Status.MAX_EVALS)
    solved = run.optimality(problem) <= (0 if limits.tol is None else limits.tol)
    if limits.tol is None and plan.method._tests_curvature:
        solved &= jnp.all(problem.box.lower == problem.box.upper)
    # A variable that has run this far, and still has no bound in its way, will not come back.
    far = problem.by_precision(1e50, 1e18)
    above = jnp.where((problem.box.upper == jnp.inf) & (point.gradient < 0), point.x, 0)
    below = jnp.where((problem.box.lower == -jnp.inf) & (point.gradient > 0), point.x, 0)
    escaped = jnp.max(jnp.maximum(above, -below), initial=0) > far
    cost: Any = 1
    for index, stage in enumerate(plan.stages(problem)):
        if stage.least_cost(problem) > 1:
            cost = jnp.where(is_due(run, index), stage.least_cost(problem), cost)
    status = run.status
    for holds, verdict in (  # a later line overrules an earlier one
        (~problem.affords(run.counts, cost), Status.MAX_EVALS),
        (run.running & (run.nit >= limits.max_iter), Status.MAX_ITER),
        (escaped & run.is_feasible(problem), Status.UNBOUNDED),
        (solved, Status.CONVERGED),
        (point.value == -jnp.inf, Status.UNBOUNDED),
    ):
        status = jnp.where(open_ & holds, int(verdict), status)
    return run._replace(status=status)


def _record(problem: Problem, run: Run) -> Run:
    if run.history is None:
        return run
    values, measures = run.history
    return run._replace(
        history=History(
            values.at[run.nit].set(run.point.value, mode="drop"),
            measures.at[run.nit].set(run.optimality(problem), mode="drop"),
        )
    )


def is_due(run: Run, index: int) -> Array:
    """Whether stage `index` takes the run's next step."""
    return run.running & (run.stage == index)


def step(plan: Plan, stage: Stage, problem: Problem, run: Run, memory: Any) -> tuple[Run, Any]:
    """One step of a stage, with all that the engine adds to it."""
    problem = dataclasses.replace(problem, first_value=run.first_value)
    after, memory = stage.step(problem, run, memory)
    after = _record(problem, _judge(plan, problem, after.ranked(problem)))
    worked = after.counts.nfev + after.counts.nhev > run.counts.nfev + run.counts.nhev
    moved = after.nit > run.nit
    after = after.end(Status.STALLED, ~(worked | moved | (after.stage > run.stage)))
    if plan.observer is not None:
        after = plan.observer.report(problem, after, moved & problem.affords(run.counts))
    return after, memory


def drive(
    plan: Plan, index: int, problem: Problem, run: Run, memory: Any, limit: Array | None = None
) -> tuple[Run, Any]:
    """Step until the run ends or leaves stage `index`, or at most `limit` times."""
    stage = plan.stages(problem)[index]

    def unfinished(state: tuple[Run, Any, Any]) -> Array:
        return is_due(state[0], index) & (True if limit is None else state[2] > 0)

    def advance(state: tuple[Run, Any, Any]) -> tuple[Run, Any, Any]:
        run, memory = step(plan, stage, problem.paused(unfinished(state)), *state[:2])
        return run, memory, None if limit is None else state[2] - 1

    return lax.while_loop(unfinished, advance, (run, memory, limit))[:2]


def finish(run: Run) -> Run:
    """The run as it is reported: at its best point if it failed."""
    if run.best is None:
        return run
    keep = run.status == Status.CONVERGED
    if run.dual is not None:  # these two verdicts are about the last point
        keep |= (run.status == Status.INFEASIBLE) | (run.status == Status.UNBOUNDED)
    point, dual = select(keep, (run.point, run.dual), (run.best, run.best_dual))
    return run._replace(point=point, dual=dual, best=None, best_dual=None)


def solve(plan: Plan, problem: Problem, x0: Array) -> Run:
    """Solve one problem."""
    run = start(plan, problem, x0)
    for index, stage in enumerate(plan.stages(problem)):
        run, _ = drive(plan, index, problem, run, stage.init(problem, run))
    return finish(run)
