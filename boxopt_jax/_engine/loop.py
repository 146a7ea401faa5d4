"""The one loop that drives every method, and the rules that hold for all of them."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core import stopping
from boxopt_jax._core.problem import Outline, Point, Problem, Setting
from boxopt_jax._core.result import History
from boxopt_jax._core.run import Evaluation, Method, Run, Stage
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import select
from boxopt_jax._engine.observers import Observer
from boxopt_jax._engine.start import begin, evaluated, unevaluated
from boxopt_jax._engine.supervision import Supervised
from boxopt_jax._tracing import kernel

# For double and single precision: a variable that has run this far will not come back. Beyond the
# second, squares overflow, but a fit takes its curvatures in units in which they do not.
_FAR, FAR_IN_FITS = (1e50, 1e18), (1e50, 1e32)


class Rules(NamedTuple):
    """What the engine must know of a method to end its runs. Hashable."""

    least_costs: tuple[int, ...]  # of each stage
    tests_curvature: bool
    far: float


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that is fixed about how a problem is solved."""

    method: Method
    history: int = 0
    observer: Observer | None = None
    lanes: int | None = None
    starts: int = 1
    eager: bool = False  # whether any stage in halves makes the first evaluation itself
    apart: bool = False  # whether stages that could share their code each have their own
    step_kernel: bool = False  # whether the half of a step that never sees the model is a kernel
    only: int | None = None  # the one stage to take, for a caller that compiles each as needed

    def stages(self, problem: Problem) -> tuple[Stage, ...]:
        """The method's stages, each with the default stopping test unless it brings its own."""
        if problem.size == 0:
            return ()
        method, is_lazy = self.method, self.only is not None
        stages = method._stages(problem)
        stages = method._separated(stages, is_lazy) if self.apart or is_lazy else stages
        return stages if method._applies_default_test(problem) else tuple(map(Supervised, stages))

    def passes(self, problem: Problem) -> list[tuple[Stage, range]]:
        """The stages to take, each once, with the indices under which it runs."""
        chosen = [(i, s) for i, s in enumerate(self.stages(problem)) if self.only in (None, i)]
        groups = [list(group) for _, group in itertools.groupby(chosen, lambda pair: pair[1])]
        return [(group[0][1], range(group[0][0], group[-1][0] + 1)) for group in groups]

    def rules(self, problem: Problem) -> Rules:
        """Those for this problem."""
        stages = self.stages(problem)
        far = FAR_IN_FITS if stages and stages[0].takes_squares else _FAR
        costs = tuple(stage.least_cost(problem) for stage in stages)
        curved = self.method._tests_curvature or any(stage.tests_curvature for stage in stages)
        return Rules(costs, curved, problem.by_precision(*far))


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


def start(plan: Plan, problem: Problem, x0: Array) -> Run:
    """The run after its first evaluation, unless the first stage makes that."""
    stages, run = plan.stages(problem), unevaluated(problem, x0, plan.history)
    if stages and (stages[0].takes_squares or (plan.eager and stages[0].evaluators)):
        return run
    run = evaluated(problem, run, not all(stage.monotone for stage in stages))
    run = _record(problem, _judge(plan.rules(problem), problem, run))
    return run if problem.size else run.end(Status.INFEASIBLE, True)


def _judge(rules: Rules, setting: Setting, run: Run) -> Run:
    """Apply `tol`, the signs of an unbounded objective and the caps. Success comes first."""
    limits, box, point = setting.limits, setting.box, run.point
    open_ = run.running | (run.status == Status.STALLED) | (run.status == Status.MAX_EVALS)
    open_ &= point.usable
    solved = run.optimality(setting) <= (0 if limits.tol is None else limits.tol)
    if limits.tol is None and rules.tests_curvature:
        solved &= jnp.all(box.lower == box.upper)
    above = jnp.where((box.upper == jnp.inf) & (point.gradient < 0), point.x, 0)
    below = jnp.where((box.lower == -jnp.inf) & (point.gradient > 0), point.x, 0)
    escaped = jnp.max(jnp.maximum(above, -below), initial=0) > rules.far
    cost: Any = 1
    for index, least in enumerate(rules.least_costs):
        if least > 1:
            cost = jnp.where(is_due(run, index), least, cost)
    status = run.status
    for holds, verdict in (  # a later line overrules an earlier one
        (~setting.affords(run.counts, cost), Status.MAX_EVALS),
        (run.running & (run.nit >= limits.max_iter), Status.MAX_ITER),
        (escaped & run.is_feasible(setting), Status.UNBOUNDED),
        (solved, Status.CONVERGED),
        (point.value == -jnp.inf, Status.UNBOUNDED),
    ):
        status = jnp.where(open_ & holds, int(verdict), status)
    return run._replace(status=status)


def _record(setting: Setting, run: Run) -> Run:
    if run.history is None:
        return run
    values, measures = run.history
    return run._replace(
        history=History(
            values.at[run.nit].set(run.point.value, mode="drop"),
            measures.at[run.nit].set(run.optimality(setting), mode="drop"),
        )
    )


def is_due(run: Run, index: Any) -> Array:
    """Whether stage `index` takes the run's next step."""
    return run.running & (run.stage == index)


def trial_point(stage: Stage, setting: Setting, run: Run, memory: Any) -> Point:
    """What an evaluator is given: the stage's target, and the gradient at the run's own point."""
    return Point(stage.target(setting, run, memory), None, run.point.gradient, None)  # type: ignore[arg-type]


def no_evaluation(stage: Stage, run: Run) -> Evaluation:
    """Stands in for what an evaluator of this stage does not give."""
    x, has_curvature = run.point.x, stage.takes_squares or stage.forms_hessian
    return Evaluation(run.point, jnp.zeros(2 * x.shape, x.dtype) if has_curvature else None)


def merged(old: Evaluation, new: Evaluation) -> Evaluation:
    """What a step sees of `new`, with its gaps filled from `old`."""
    return Evaluation(
        new.point or old.point, old.curvature if new.curvature is None else new.curvature
    )


def advance(
    stage: Stage,
    rules: Rules,
    setting: Outline,
    run: Run,
    memory: Any,
    evaluation: Evaluation,
    may_begin: bool = False,
) -> tuple[Run, Any]:
    """The half of a step that never sees the model.

    It also takes a run's first evaluation, if it `may_begin` or the stage takes squares.
    """
    begun, proceeds, raw = run, run.point.usable, evaluation.point
    if may_begin := may_begin or stage.takes_squares:
        assert raw is not None
        begun = lax.cond(proceeds, lambda: run, lambda: begin(setting, run, raw))
        proceeds |= stage.takes_squares & begun.running & begun.point.usable
    setting = dataclasses.replace(setting, first_value=begun.first_value)
    go_on = functools.partial(stage.advance, setting, begun, memory, evaluation)
    start_over = lambda: (begun, stage.init(setting, begun))  # type: ignore[arg-type]  # noqa: E731
    after, memory = lax.cond(proceeds, go_on, start_over) if may_begin else go_on()
    return _conclude(rules, setting, run, after, has_turned=False), memory


def _conclude(rules: Rules, setting: Setting, run: Run, after: Run, has_turned: Any) -> Run:
    """All that the engine adds to a step from `run`. One that does nothing has stalled."""
    after = _record(setting, _judge(rules, setting, after.ranked(setting)))
    worked = after.counts.nfev + after.counts.nhev > run.counts.nfev + run.counts.nhev
    changed = worked | (after.nit > run.nit) | (after.stage > run.stage) | has_turned
    return after.end(Status.STALLED, ~changed)


def parts(stage: Stage) -> list[int]:
    """The first turn of each kind of step. All evaluators are followed by the same one."""
    count = len(stage.evaluators)
    return [0] * bool(count) + list(range(count, count + len(stage.routines)))


def is_turn(stage: Stage, part: int, memory: Any) -> Any:
    """Whether the next step is of this kind."""
    turn, count = stage.turn(memory), len(stage.evaluators)
    return len(parts(stage)) == 1 or (turn < count if part < count else turn == part)


def evaluate(stage: Stage, problem: Problem, run: Run, memory: Any, turn: Array) -> Evaluation:
    """The model's half of a step."""
    at, blank = trial_point(stage, problem, run, memory), no_evaluation(stage, run)
    return _chosen(turn, [lambda f=f: merged(blank, f(problem, at)) for f in stage.evaluators])


def _chosen(index: Array, branches: list[Any]) -> Any:
    """`lax.switch`, in operations that a kernel holds."""
    if len(branches) == 1:
        return branches[0]()
    return lax.cond(index <= 0, branches[0], lambda: _chosen(index - 1, branches[1:]))


def step(
    plan: Plan, stage: Stage, part: int, problem: Problem, run: Run, memory: Any
) -> tuple[Run, Any]:
    """One step of a stage, with all that the engine adds to it."""
    turn, rules = stage.turn(memory), plan.rules(problem)
    if part < len(stage.evaluators):
        evaluation = evaluate(stage, problem, run, memory, turn)
        half = functools.partial(advance, stage, rules, may_begin=plan.eager)
        half = functools.partial(kernel.call, half) if plan.step_kernel else half
        after, memory = half(problem.outline, run, memory, evaluation)
    else:
        problem = dataclasses.replace(problem, first_value=run.first_value)
        after, memory = stage.routines[part - len(stage.evaluators)](problem, run, memory)
        after = _conclude(rules, problem, run, after, stage.turn(memory) != turn)
    return observed(plan, problem, run, after), memory


def observed(plan: Plan, problem: Problem, run: Run, after: Run) -> Run:
    """`after`, once any observer has seen the step to it."""
    if plan.observer is None:
        return after
    return plan.observer.report(problem, after, (after.nit > run.nit) & problem.affords(run.counts))


def drive(
    plan: Plan,
    stage: Stage,
    index: Any,
    problem: Problem,
    state: tuple[Run, Any],
    limit: Array | None = None,
    only: int | None = None,
) -> tuple[Run, Any]:
    """Step until the run ends or leaves stage `index`.

    It also stops after `limit` steps, and when it is no longer the turn of the `only` part.
    """

    def unfinished(state: tuple[Run, Any, Any], part: int | None = None) -> Array:
        due = is_due(state[0], index) & (True if limit is None else state[2] > 0)
        return due if part is None else due & is_turn(stage, part, state[1])

    def once(state: tuple[Run, Any, Any], part: int) -> tuple[Run, Any, Any]:
        run, memory = step(plan, stage, part, problem.paused(unfinished(state, part)), *state[:2])
        return run, memory, None if limit is None else state[2] - 1

    def in_turn(state: tuple[Run, Any, Any]) -> tuple[Run, Any, Any]:
        for part in chosen:
            bound = (functools.partial(function, part=part) for function in (unfinished, once))
            state = lax.while_loop(*bound, state)  # type: ignore[call-arg]
        return state

    chosen, first = parts(stage) if only is None else [only], (*state, limit)
    return (in_turn(first) if len(chosen) == 1 else lax.while_loop(unfinished, in_turn, first))[:2]


def for_each(indices: range, change: Any, state: Any) -> Any:
    """`change(index, state)` for each index, compiled once."""
    if len(indices) == 1:
        return change(indices[0], state)
    return lax.fori_loop(jnp.int32(indices.start), jnp.int32(indices.stop), change, state)


def finish(setting: Setting, run: Run) -> Run:
    """The run as it is reported: at its best point if it failed, and no success at a pole."""
    if run.travel is not None:
        falls = (run.status == Status.CONVERGED) & stopping.is_beside_pole(setting, run)
        run = run._replace(status=jnp.where(falls, int(Status.UNBOUNDED), run.status))
    if run.best is None:
        return run
    keep = run.status == Status.CONVERGED
    if run.dual is not None:  # these two verdicts are about the last point
        keep |= (run.status == Status.INFEASIBLE) | (run.status == Status.UNBOUNDED)
    point, dual = select(keep, (run.point, run.dual), (run.best, run.best_dual))
    return run._replace(point=point, dual=dual, best=None, best_dual=None)


def solve(plan: Plan, problem: Problem, x0: Array | Run) -> Run:
    """Solve one problem, or take it through the plan's `only` stage. A later one takes a run."""
    run = x0 if isinstance(x0, Run) else start(plan, problem, x0)
    for stage, indices in plan.passes(problem):

        def through(index: Any, run: Run, stage: Stage = stage) -> Run:
            return drive(plan, stage, index, problem, (run, stage.init(problem, run)))[0]

        run = for_each(indices, through, run)
    return run
