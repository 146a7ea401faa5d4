"""Steps `bx.solver` from Python, one iteration at a time."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from boxopt_jax._api.solver import State, solver
from boxopt_jax._core.box import Box
from boxopt_jax._core.functions import NO_LIMIT
from boxopt_jax._core.result import Result
from boxopt_jax._core.run import Method
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import select


class Task(NamedTuple):
    """The numbers of a solve, none of which needs a new compilation."""

    x0: np.ndarray
    box: Box
    tol: float | None
    parameters: Any  # the one argument of the functions
    max_evals: int = NO_LIMIT
    warm_start: State | None = None


class Stepper:
    """A compiled solver for `fun(x, parameters)`, which gives a value and its gradient."""

    def __init__(self, fun: Callable[..., Any], method: Method, **constraints: Any) -> None:
        make = functools.partial(solver, fun, method=method, value_and_grad=True, **constraints)
        stepper = make()  # a state carries its own limits

        def report(state: State) -> Result:
            """While it runs, the iterate itself, and not the best one so far."""
            present = dataclasses.replace(state, _run=state._run._replace(best=None))
            return select(state.done, stepper.result(state), stepper.result(present))

        def begin(task: Task) -> tuple[State, Result]:
            state = make(tol=task.tol, max_iter=NO_LIMIT, max_evals=task.max_evals).init(
                task.x0, (task.parameters,), bounds=task.box, warm_start=task.warm_start
            )
            return state, report(state)

        def step(state: State, parameters: Any) -> tuple[State, Result]:
            state = stepper.step(state, (parameters,))
            return state, report(state)

        self._begin, self._step = jax.jit(begin), jax.jit(step)

    def iterate(self, task: Task, run: Callable[[Any], Any]) -> Iterator[tuple[State, Result]]:
        """The start, each iteration and the end. `run(work)` calls `work` in the right setting."""
        state, result = run(functools.partial(self._begin, task))
        yield state, result
        while int(result.status) == Status.RUNNING:
            nit = int(result.nit)
            state, result = run(functools.partial(self._step, state, task.parameters))
            if int(result.nit) > nit or int(result.status) != Status.RUNNING:
                yield state, result
