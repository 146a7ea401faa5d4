"""Steps a solver as SciPy does: with a test on the fall of f, and a record for `hess_inv`."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from boxopt_jax._api.solver import Solver, State, solver
from boxopt_jax._core.box import Box
from boxopt_jax._core.result import Result
from boxopt_jax._core.run import Method
from boxopt_jax._core.trees import dot, largest
from boxopt_jax._numerics.limited_memory import Pairs
from boxopt_jax._tracing.program import Program

# The default method has no Wolfe search, so one short step says less than it does in SciPy.
_SMALL_FALLS = 2
_SHORTEST_PAIR = 1e-7  # relative to x; over a shorter step the change of gradient is mostly noise


class Task(NamedTuple):
    """The numbers of a solve, none of which needs a new compilation."""

    x0: np.ndarray
    box: Box
    gtol: float | None
    ftol: float  # NaN for no test
    max_iter: int
    max_evals: int


class Progress(NamedTuple):
    """A solve in progress."""

    state: State
    pairs: Pairs
    unit: Array  # the largest |x_i| so far, up to 1: the scale of a solution near zero
    small_falls: Array  # iterations in a row that lowered f by no more than `ftol`

    @property
    def has_levelled(self) -> Array:
        """Whether the test of `ftol` is met."""
        return self.small_falls >= _SMALL_FALLS

    @property
    def done(self) -> Array:
        """Whether the solve has ended."""
        return self.state.done | self.has_levelled


def iterate(
    program: Program, parameters: list[Any], method: Method, memory: int, task: Task, pause: bool
) -> Iterator[tuple[Result, Progress]]:
    """The start and the end of a solve, and with `pause` each iteration between them."""
    begin, advance = _compiled(program, method, memory)
    parameters, task = jax.device_put((parameters, task))
    progress, result, done = begin(task, parameters)
    yield result, progress
    while not done:
        progress, result, done = advance(progress, task.ftol, pause, parameters)
        yield result, progress


@functools.lru_cache(maxsize=32)
def _compiled(program: Program, method: Method, memory: int) -> tuple[Any, Any]:
    def fun(x: Array, *parameters: Array) -> tuple[Array, Array]:
        return program([x], parameters)

    def make_solver(**limits: Any) -> Solver:
        return solver(fun, method=method, value_and_grad=True, **limits)

    stepper = make_solver()  # a state carries its own limits

    @jax.jit
    def begin(task: Task, parameters: list[Any]) -> tuple[Progress, Result, Array]:
        starter = make_solver(tol=task.gtol, max_iter=task.max_iter, max_evals=task.max_evals)
        state = starter.init(task.x0, tuple(parameters), bounds=task.box)
        pairs = Pairs.empty(memory, len(task.x0), task.x0.dtype)
        progress = Progress(state, pairs, jnp.zeros((), task.x0.dtype), jnp.int32(0))
        return progress, stepper.result(state), state.done

    @jax.jit
    def advance(
        progress: Progress, ftol: Array, pause: Array, parameters: list[Any]
    ) -> tuple[Progress, Result, Array]:
        def step(progress: Progress) -> Progress:
            state = stepper.step(progress.state, tuple(parameters))
            return _note(
                progress, state, stepper.result(progress.state), stepper.result(state), ftol
            )

        def unfinished(current: Progress) -> Array:
            moved = stepper.result(current.state).nit > stepper.result(progress.state).nit
            return ~current.done & ~(pause & moved)

        last = lax.while_loop(unfinished, step, progress)
        return last, stepper.result(last.state), last.done

    return begin, advance


def _note(progress: Progress, state: State, old: Result, new: Result, ftol: Array) -> Progress:
    step = new.x - old.x
    change = jnp.nan_to_num(new.jac - old.jac, nan=0, posinf=0, neginf=0)
    unit = jnp.clip(largest(old.x), progress.unit, 1)
    shortest = _SHORTEST_PAIR * jnp.maximum(largest(new.x), unit)
    useful = (dot(step, change) > 0) & (largest(step) > shortest)
    size = jnp.maximum(jnp.maximum(jnp.abs(old.fun), jnp.abs(new.fun)), 1)
    small = (old.fun - new.fun <= ftol * size) & jnp.isfinite(new.fun)
    falls = jnp.where(small, progress.small_falls + 1, 0)
    falls = jnp.where(largest(step) > 0, falls, progress.small_falls)
    return Progress(state, progress.pairs.push(step, change, useful), unit, falls)
