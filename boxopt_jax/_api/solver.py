"""`solver`: a solve in pieces, for loops of your own and for warm starts."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

from boxopt_jax._api.request import Request
from boxopt_jax._core.functions import Inputs
from boxopt_jax._core.objective import Objective, Parameters
from boxopt_jax._core.problem import FlatBox, Limits, Problem
from boxopt_jax._core.result import Result
from boxopt_jax._core.run import Method, Run
from boxopt_jax._core.trees import select
from boxopt_jax._engine import loop
from boxopt_jax._engine.loop import Plan
from boxopt_jax._engine.outcome import to_result
from boxopt_jax._methods.auto import Auto
from boxopt_jax._tracing.leaves import PyTree

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class _Shape:
    """What a state must know of its objective: the layout of x and of the outputs.

    Two are equal if those are, so that states made by different traces have one pytree structure.
    """

    objective: Objective = dataclasses.field(compare=False)
    key: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class State:
    """A solve in progress. A pytree whose fields are private; it is no format for storage."""

    _shape: _Shape = dataclasses.field(metadata={"static": True})
    _run: Run
    _memories: tuple[Any, ...]  # one for each stage
    _box: FlatBox
    _limits: Limits
    _others: list[Array]

    @property
    def done(self) -> Array:
        """Whether the run has ended, in success or not."""
        return ~self._run.running

    def _problem(self, objective: Objective, parameters: Parameters) -> Problem:
        return Problem(objective, parameters, self._box, self._limits)


@dataclasses.dataclass(frozen=True, eq=False)
class Solver:
    """Four pure functions, each fit for `jit`, `vmap` and `scan`. Made by `solver`."""

    _request: Request
    _plan: Plan

    def init(
        self, x0: PyTree, args: Any = (), *, bounds: Any = None, warm_start: State | None = None
    ) -> State:
        """Evaluate the start. `warm_start`, an earlier solve's state, lends its curvature."""
        objective, inputs, others = self._request.translate(x0, args, bounds)
        if warm_start is not None and not isinstance(warm_start, State):
            raise TypeError(
                "warm_start must be a state from `init`, `step` or `run`, not a "
                f"{type(warm_start).__name__}. To start from a point, pass it as x0."
            )
        earlier = None if warm_start is None else warm_start._memories
        return _init(self._plan, objective, inputs, others, earlier)

    def step(self, state: State, args: Any = ()) -> State:
        """Do a bounded piece of work: one iteration at most. Changes nothing once `state.done`.

        `args` must be those given to `init`. For new ones, call `init` with `warm_start=state`.
        """
        return _step(self._plan, *self._trace(state, args), state)

    def run(self, state: State, args: Any = ()) -> State:
        """Step until done."""
        return _run(self._plan, *self._trace(state, args), state)

    def result(self, state: State) -> Result:
        """The result so far, with the status `RUNNING` until the run ends."""
        if state.done.ndim:  # a batch of states, made by vmap
            return jax.vmap(self.result)(state)
        problem = state._problem(state._shape.objective, Parameters([], [], []))
        return to_result(problem, loop.finish(problem, state._run), state._others)

    def _trace(self, state: State, args: Any) -> tuple[Objective, Parameters]:
        if state.done.ndim:
            raise ValueError("state holds a batch of solves. Map this call over it with jax.vmap.")
        return self._request.trace(state._shape.objective.layout, state._others, args)


def solver(
    fun: Callable[..., Any],
    *,
    constraints: Callable[..., Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    method: str | Method = "auto",
    tol: Any = None,
    max_iter: Any = None,
    max_evals: Any = None,
    has_aux: bool = False,
    value_and_grad: bool = False,
    ad_mode: str = "reverse",
    history: int = 0,
) -> Solver:
    """A solver that you step yourself, with the arguments of `minimize`.

    Use it to watch or interleave a solve, or to warm-start a sequence of similar problems. For a
    named method, stepping to the end gives the iterates of `minimize`. It has neither the
    derivative of the solution nor the fast path under `vmap`.

    Returns:
        An object with `init`, `step`, `run` and `result`.
    """
    request = Request.of(fun, locals())
    plan = request.plan()
    if isinstance(plan.method, Auto):
        plan = dataclasses.replace(plan, method=Auto(learns_curvature=True))
    return Solver(request, plan)


def _compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`jit`, with the plan and the objective static. No derivative passes through."""

    @functools.wraps(function)
    def traced(plan: Plan, objective: Objective, *arrays: Any) -> T:
        with loop.settings():
            return function(plan, objective, *lax.stop_gradient(arrays))

    return jax.jit(traced, static_argnums=(0, 1))


@_compiled
def _init(plan: Plan, objective: Objective, inputs: Inputs, others: Any, earlier: Any) -> State:
    problem, x0 = inputs.flatten(objective)
    run, stages = loop.start(plan, problem, x0), plan.stages(problem)
    memories = tuple(stage.init(problem, run) for stage in stages)
    if earlier is not None:
        if _types(earlier) != _types(memories):
            raise ValueError(
                "warm_start comes from another method, or from a problem of another size or dtype. "
                "Use a state of this solver for parameters shaped like x0, or leave it out."
            )
        memories = tuple(
            stage.resume(problem, run, *pair)
            for stage, *pair in zip(stages, memories, earlier, strict=True)
        )
    shape = _Shape(objective, (objective.layout, objective.aux_skeleton))
    return State(shape, run, memories, problem.box, problem.limits, others)


def _types(tree: PyTree) -> Any:
    leaves, treedef = jax.tree.flatten(tree)
    return treedef, [(leaf.shape, leaf.dtype) for leaf in leaves]


def _through_stages(plan: Plan, problem: Problem, state: State, once: bool) -> State:
    run, memories, stages = state._run, list(state._memories), plan.stages(problem)
    for index, stage in enumerate(stages):
        if index:  # a stage that is entered now starts from where the run is now
            entered = state._run.stage < index
            memories[index] = select(
                entered & (run.stage == index), stage.init(problem, run), memories[index]
            )
        limit = (state._run.stage == index).astype(int) if once else None
        run, memories[index] = loop.drive(
            plan, stage, index, problem, (run, memories[index]), limit
        )
    return dataclasses.replace(state, _run=run, _memories=tuple(memories))


@_compiled
def _step(plan: Plan, objective: Objective, parameters: Parameters, state: State) -> State:
    return _through_stages(plan, state._problem(objective, parameters), state, once=True)


@_compiled
def _run(plan: Plan, objective: Objective, parameters: Parameters, state: State) -> State:
    return _through_stages(plan, state._problem(objective, parameters), state, once=False)
