"""One problem outside any transformation, driven from Python through the parts of its stages.

Each part is compiled when the run first reaches it. Those that never see the model serve every
model of that size, so an edit compiles only its own half. Ctrl-C takes effect between two calls.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from boxopt_jax._core.problem import Point, Problem
from boxopt_jax._core.result import Result
from boxopt_jax._core.run import Evaluation, Evaluator, Run, Stage
from boxopt_jax._core.status import Status
from boxopt_jax._engine import loop
from boxopt_jax._engine.job import Job
from boxopt_jax._engine.loop import Rules, settings
from boxopt_jax._engine.observers import Observer
from boxopt_jax._engine.outcome import to_result
from boxopt_jax._engine.table import Packed
from boxopt_jax._methods.auto.curvature import gauss_newton, gradient, hessian
from boxopt_jax._tracing import compiling
from boxopt_jax._tracing.compiling import Part
from boxopt_jax._tracing.leaves import PyTree, Sealed, split
from boxopt_jax._tracing.structure import LONG_LOOP

_STEPS = 8  # that a typical solve takes before it wants a Hessian
_PACKED = 1000  # elements; passing a larger array by itself costs less than copying it
# A routine's first call takes steps for about so many elements of the gradient. Later ones grow
# by at most this factor, until they take about these seconds, which is how long Ctrl-C waits.
_FIRST_WORK, _GROWTH, _SECONDS = 2**20, 8, 0.25
_TICK = 1e-6  # seconds: the least that a call counts as taking, since a coarse clock may say none


def solve(job: Job, inputs: PyTree) -> Result:
    """The result of one problem, by the way that suits the call."""
    if job.plan.starts > 1 or not is_eager(job, inputs):
        return job(inputs)
    observer = job.plan.observer
    try:
        return _driver(job, compiling.signature(inputs)).solve(inputs, observer).open()
    finally:
        if observer is not None:
            observer.end()


def is_eager(job: Job, inputs: PyTree) -> bool:
    """Whether Python may look between the programs of this call."""
    return job.placement.mesh.empty and compiling.is_eager(inputs)


class Surroundings:
    """A problem's objective, for the host to look at, by the code that an eager solve compiles."""

    def __init__(self, job: Job, inputs: PyTree) -> None:
        self._driver = _driver(job, compiling.signature(inputs))
        self.problem = self._driver.posing(inputs)(inputs)[0]

    def point(self, x: np.ndarray) -> Point:
        """The value and gradient at the projection of x."""
        part = self._driver.evaluator(gradient, self.problem)
        return jax.device_get(part(self.problem, np.stack([x, x])).point)

    def hessian(self, point: Point) -> np.ndarray:
        """In the units of `curvature`."""
        part = self._driver.evaluator(hessian, self.problem)
        return np.asarray(part(self.problem, np.stack([point.x, point.gradient])).curvature)


class _State(NamedTuple):
    """A run between two parts."""

    flags: Array  # whether it is running, its stage, the turn of that, and its iterations
    trial: Array | None  # of the next evaluation: its x and its gradient, as two rows
    run: Packed
    memory: Packed  # with the outline of the problem, if the stage is split

    @classmethod
    def of(cls, stage: Stage | None, outline: Any, run: Run, memory: Any) -> "_State":
        turn, trial = stage.turn(memory) if stage else 0, None
        if stage and _is_split(stage):
            at = loop.trial_point(stage, outline, run, memory)
            trial = jnp.stack([at.x, at.gradient])
        flags = jnp.stack([jnp.int32(n) for n in (run.running, run.stage, turn, run.nit)])
        return cls(flags, trial, Packed.of(run, _PACKED), Packed.of((outline, memory), _PACKED))


def _is_split(stage: Stage) -> bool:
    return bool(stage.evaluators) and not stage.has_cheap_steps


def _entered(stage: Stage | None, problem: Problem, run: Run) -> tuple[_State, Evaluation | None]:
    if stage is None or not _is_split(stage):
        return _State.of(stage, None, run, stage and stage.init(problem, run)), None
    state = _State.of(stage, problem.outline, run, stage.init(problem, run))
    return state, loop.no_evaluation(stage, run)


def _part(function: Callable[..., PyTree], *arguments: PyTree, **options: Any) -> Part:
    with settings():
        return Part(function, *arguments, **options)


@functools.lru_cache(maxsize=64)
def _second_half(stage: Stage, rules: Rules, types: Any) -> Part:
    """Neither traced nor compiled again for another model."""

    def step(packed: Packed, own: Packed, evaluation: Evaluation) -> _State:
        run, (outline, memory) = packed.unpack(), own.unpack()
        after, memory = loop.advance(stage, rules, outline, run, memory, evaluation, may_begin=True)
        return _State.of(stage, outline, after, memory)

    treedef, leaves, *_ = types
    return _part(step, *treedef.unflatten(leaves), times=1 if stage.forms_hessian else _STEPS)


class _Driver:
    """The parts of one job, for inputs of one type. It keeps nothing of a solve."""

    def __init__(self, job: Job) -> None:
        self._job, self._plan = job, dataclasses.replace(job.plan, observer=None, eager=True)
        self._parts: dict[Hashable, Part] = {}

    def _get(self, key: Hashable, function: Any, *arguments: PyTree, **options: Any) -> Part:
        if key not in self._parts:
            self._parts[key] = _part(function, *arguments, **options)
        return self._parts[key]

    def _pose(self, inputs: PyTree) -> tuple[Problem, PyTree, _State, Evaluation | None]:
        posed = self._job.pose(inputs)
        problem, self._takes_jacobian = posed.problem, posed.takes_jacobian
        if any(stage.takes_squares and stage.concludes for stage in self._plan.stages(problem)):
            self._plan = dataclasses.replace(self._plan, apart=True)  # most runs need no more
        self._stages, self._rules = self._plan.stages(problem), self._plan.rules(problem)
        run = loop.start(self._plan, problem, posed.x0)
        return problem, posed.choices, *_entered(next(iter(self._stages), None), problem, run)

    def posing(self, inputs: PyTree) -> Part:
        """The part that makes the problem and its first state."""
        return self._get("pose", self._pose, inputs)

    def evaluator(self, evaluator: Evaluator, problem: Problem) -> Part:
        """The model's half of a step."""

        def evaluate(problem: Problem, trial: Array) -> Evaluation:
            options = {"singly": False} if evaluator is gauss_newton else {}
            return evaluator(problem, Point(trial[0], None, trial[1], None), **options)  # type: ignore[arg-type]

        times = 1 if evaluator is hessian else _STEPS
        evaluate.__name__ = evaluator.__name__
        trial = jax.ShapeDtypeStruct((2, problem.size), problem.dtype)
        return self._get(evaluator, evaluate, problem, trial, times=times, trips=LONG_LOOP)

    def _step(self, index: int, state: _State, evaluation: Any) -> Part:
        if (key := ("step", index)) not in self._parts:
            types = compiling.signature(
                (state.run, state.memory, evaluation._replace(jacobian=None))
            )
            self._parts[key] = _second_half(self._stages[index], self._rules, types)
        return self._parts[key]

    def _enter(self, index: int, problem: Problem, run: Packed) -> Part:
        def enter(problem: Problem, run: Packed) -> tuple[_State, Evaluation | None]:
            return _entered(self._stages[index], problem, run.unpack())

        return self._get(("enter", index), enter, problem, run, consumes=(1,))

    def _routine(self, index: int, turn: int, *arguments: Any) -> Part:
        stage = self._stages[index]

        def routine(problem: Problem, run: Packed, own: Packed, limit: Array) -> _State:
            outline, memory = own.unpack()
            state = loop.drive(
                self._plan, stage, index, problem, (run.unpack(), memory), limit, turn
            )
            return _State.of(stage, outline, *state)

        trips = math.inf  # a stage that is whole may take any number of steps
        if stage.evaluators:
            trips = compiling.SHORT_LOOP if _is_split(stage) else _STEPS
        return self._get((index, turn), routine, *arguments, trips=trips, consumes=(1, 2))

    def _report(self, *arguments: Any) -> Part:
        def report(inputs: PyTree, choices: PyTree, run: Packed, factor: Any) -> Sealed:
            return self._job.report(inputs, choices, run.unpack(), factor)

        return self._get("report", report, *arguments, trips=LONG_LOOP)

    def _prepare(self, inputs: PyTree) -> Part:
        """Set out to compile all that every run needs, so that the parts compile side by side."""
        pose = self.posing(inputs)
        problem, choices, state, evaluation = pose.types
        run = state.run
        for index, stage in enumerate(self._stages):
            if index:
                state, evaluation = self._enter(index, problem, run).types
            if _is_split(stage):
                self._step(index, state, evaluation)
                first = stage.takes_squares and not index
                for evaluator in stage.evaluators[-1:] if first else stage.evaluators[:2]:
                    self.evaluator(evaluator, problem)
            else:
                self._routine(index, 0, problem, run, state.memory, np.int32(0))
            if stage.concludes or problem.limits.tol is not None:
                break
        factor = None
        if self._takes_jacobian:
            factor = jax.ShapeDtypeStruct(2 * (problem.size,), problem.dtype)
        self._report(inputs, choices, run, factor)
        return pose

    def solve(self, inputs: PyTree, observer: Observer | None) -> Sealed:
        """Take a run through its stages."""
        pose = self._parts["pose"] if "report" in self._parts else self._prepare(inputs)
        problem, choices, state, evaluation = pose(inputs)
        leaves, treedef = jax.tree.flatten(problem)
        problem = jax.tree.unflatten(treedef, compiling.on_device(leaves))
        watched, current, seen = observer is not None, 0, 0
        while True:
            running, index, turn, nit = np.asarray(state.flags).tolist()
            if observer is not None and nit > seen:
                seen, (state, stopped) = nit, self._notify(observer, problem, state)
                running &= not stopped
            if not running:
                break
            stage = self._stages[index]
            if index != current:
                enter, current = self._enter(index, problem, state.run), index
                state, evaluation = enter(problem, state.run)
            elif _is_split(stage) and turn < len(stage.evaluators):
                state, evaluation = self._in_halves(
                    index, turn, problem, state, evaluation, watched
                )
            else:
                state = self._whole(index, turn, problem, state, watched)
        factor = self._factor(problem, state.run, evaluation) if self._takes_jacobian else None
        return self._parts["report"](inputs, choices, state.run, factor)

    def _in_halves(
        self, index: int, turn: int, problem: Problem, state: _State, last: Evaluation, once: bool
    ) -> tuple[_State, Evaluation]:
        """Take steps for as long as it is this evaluator's turn. Flat lists halve their cost."""
        evaluate = self.evaluator(self._stages[index].evaluators[turn], problem)
        step, own, given = self._step(index, state, last), evaluate.types, jax.tree.leaves(problem)
        # What this evaluator does not give is as the last one left it.
        before = [] if own.point else jax.tree.leaves(last.point)
        after = [] if own.curvature is not None else jax.tree.leaves(last.curvature)
        seen = len(jax.tree.leaves((own.point, own.curvature)))
        leaves, treedef = jax.tree.flatten(state)
        while True:
            found = evaluate.flat([*given, leaves[1]])
            leaves = step.flat([*leaves[2:], *before, *found[:seen], *after])
            if once or np.asarray(leaves[0]).tolist()[:3] != [1, index, turn]:
                break
        newest = jax.tree.unflatten(jax.tree.structure(own), found)
        last = loop.merged(last, newest)._replace(jacobian=newest.jacobian)
        return jax.tree.unflatten(treedef, leaves), last

    def _whole(self, index: int, turn: int, problem: Problem, state: _State, once: bool) -> _State:
        """Take steps for as long as it is this routine's turn. The iterates ignore the breaks."""
        limit = 1 if once else max(1, _FIRST_WORK // (1 + problem.objective.work))
        while True:
            arguments = problem, state.run, state.memory, np.int32(limit)
            routine, begin = self._routine(index, turn, *arguments), time.perf_counter()
            state = routine(*arguments)
            if once or np.asarray(state.flags).tolist()[:3] != [1, index, turn]:
                return state
            growth = min(_GROWTH, _SECONDS / max(time.perf_counter() - begin, _TICK))
            limit = min(max(1, int(limit * growth)), _FIRST_WORK)

    def _factor(self, problem: Problem, run: Packed, last: Evaluation | None) -> np.ndarray:
        """R of the Jacobian's QR factors, with which the errors need no model and no data."""
        x = np.asarray(run.vectors[0])[: problem.size]  # the first thing that a run holds
        if last is None or last.jacobian is None or not np.array_equal(last.point.x, x):  # type: ignore[union-attr]
            last = self.evaluator(gauss_newton, problem)(problem, np.stack([x, x]))
        padded = np.vstack([np.asarray(last.jacobian).T, np.zeros(2 * x.shape)])
        return np.asarray(np.linalg.qr(padded, "r"), x.dtype)

    def _notify(self, observer: Observer, problem: Problem, state: _State) -> tuple[_State, bool]:
        """Show the run to the observer, who may stop it."""

        def show(problem: Problem, packed: Packed) -> tuple[Sealed, Packed]:
            run = packed.unpack()
            stopped = Packed.of(run.end(Status.STOPPED, True), _PACKED)
            return Sealed(*split(to_result(problem, run, None))), stopped

        part = self._get("show", show, problem, state.run)
        shown, stopped = part(problem, state.run)
        stops = observer.notify(jax.device_get(shown).open())
        return (state._replace(run=stopped) if stops else state), stops


@functools.lru_cache(maxsize=128)
def _driver(job: Job, types: Hashable) -> _Driver:
    return _Driver(job)
