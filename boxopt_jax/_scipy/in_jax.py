"""Solves with an objective that is compiled into the solver."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from boxopt_jax._core.functions import NO_LIMIT
from boxopt_jax._core.result import Result
from boxopt_jax._core.run import Method
from boxopt_jax._scipy.compiled import Compiled
from boxopt_jax._scipy.driver import Stepper, Task
from boxopt_jax._scipy.progress import Ending, Progress
from boxopt_jax._tracing.program import Program

_SLOW_STEPS = 100  # in a row that gain next to nothing, after which SciPy's verdict stands


@functools.lru_cache(maxsize=32)
def _stepper(program: Program, method: Method) -> Stepper:
    def fun(x: Array, parameters: list[Array]) -> tuple[Array, Array]:
        values, jacobian = program([x], parameters)
        return values[0], jacobian[0]

    return Stepper(fun, method)


def solve(compiled: Compiled, method: Method, progress: Progress) -> tuple[Ending, dict[str, int]]:
    """Run to the end. Also gives the solver's counts."""
    options, counts = progress.options, {}
    tol = None if options.gtol is None else float(options.gtol)
    max_evals = int(min(NO_LIMIT if options.maxfun is None else options.maxfun, NO_LIMIT))
    x0 = progress.x.astype(np.float64 if compiled.x64 else np.float32)
    task = Task(x0, progress.box, tol, compiled.parameters, max_evals)

    def run(work: Callable[[], Any]) -> Any:
        with jax.enable_x64(compiled.x64):
            return work()

    def results() -> Iterator[Result]:
        for _, result in _stepper(compiled.program, method).iterate(task, run):
            counts.update({name: int(getattr(result, name)) for name in ("nfev", "njev", "nhev")})
            yield result

    def verdict() -> Ending | None:
        return Ending.LEVEL if progress.passed and progress.slow_steps >= _SLOW_STEPS else None

    return progress.follow(results(), verdict), counts
