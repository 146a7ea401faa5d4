"""`minimize`, the one call."""

from collections.abc import Callable
from typing import Any

import numpy as np

from boxopt_jax._api import precision
from boxopt_jax._api.request import Request
from boxopt_jax._core.result import Result
from boxopt_jax._core.run import Method
from boxopt_jax._engine import eager
from boxopt_jax._engine.loop import Plan
from boxopt_jax._engine.minimization import Minimization
from boxopt_jax._methods.auto import Auto
from boxopt_jax._tracing import structure
from boxopt_jax._tracing.leaves import PyTree


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    bounds: Any = None,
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
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    lanes: int | None = None,
    starts: int = 1,
) -> Result:
    """Find a local minimum of `fun` inside a box.

    It works under `jax.jit`, `jax.vmap` (the fast way to solve many problems) and `jax.grad`.
    `fun` is never evaluated outside the box.

    Args:
        fun: `fun(x, *args)` returns a real scalar. It must be a pure JAX function, and may close
            over traced values.
        x0: The start: an array, a number, a list of numbers or a pytree, such as a dict or a
            model. It is projected into the box. Whole numbers become floats, unless there are
            float leaves too; then only those are optimised and the rest pass through.
        args: A tuple of further arguments for `fun`, `constraints` and `equalities`.
        bounds: A `Box`, a tuple `(lower, upper)`, a `scipy.optimize.Bounds`, a list of
            `(low, high)` pairs, or a dict of them by name, with None for an open side.
        constraints: `constraints(x, *args)` returns values that must be ≥ 0.
        equalities: `equalities(x, *args)` returns values that must be 0. With either kind, the
            method must be `"auto"`, AUGLAG or NOPTIQ.
        method: A name in any letter case, or a method's options, such as `LMBOPT(memory=20)`.
        tol: With a number, success means exactly `optimality <= tol`. None selects a test that
            does not depend on the scale or offset of f, the units of x or the dtype.
        max_iter: A cap on `nit`.
        max_evals: A cap on `nfev + nhev`. The start is always evaluated. If neither cap is given,
            they are 15,000 + 10n and 50,000 + 100n, the second more for AUGLAG, NOONTIME and TRDC.
            If one is given, the other is off. The caps and `tol` may be traced.
        has_aux: Whether `fun` returns `(value, aux)`.
        value_and_grad: Whether `fun` returns its usual output and the gradient, as a pair.
        ad_mode: `"forward"` for an objective that allows only forward-mode differentiation.
        history: Keep this many values and optimalities, the start's first, in `result.history`.
        callback: Called on the host after each iteration with a `Result` of NumPy arrays. It
            stops the run by returning True or raising `StopIteration`.
        progress: Show a tqdm bar. Needs the `progress` extra.
        lanes: How many problems of a `vmap` advance together. None chooses by device and size,
            and on a CPU takes small problems one after another in a single kernel.
        starts: Solve from `x0` and from `starts − 1` more points, which are spread over the box,
            and return the best success. The counts add up; the caps hold for each start.

    Returns:
        A `Result`. A failure is reported in its `status`, not raised.

    Raises:
        TypeError: For an argument of the wrong kind, or a `fun` with the wrong output.
        ValueError: For a mistake in shapes, bounds or options that is visible in Python.
    """
    request = Request.of(fun, locals())
    plan = request.plan(progress)
    objective, inputs, others = request.translate(x0, args, bounds)
    job = Minimization(plan, objective)
    result = eager.solve(job, (inputs, others))
    check_precision(request, job, (inputs, others), result, args, bounds)
    return result


def check_precision(
    request: Request, job: Minimization, inputs: Any, result: Result, args: Any, bounds: Any
) -> None:
    """Warn if float32 has spoilt a success of the default method and test."""

    def in_float64(x: PyTree) -> Result:
        objective, *inputs = request.translate(x, args, bounds)
        job = Minimization(Plan(Auto(), history=1), objective)
        return eager.solve(job, tuple(inputs))

    is_default = isinstance(job.plan.method, Auto) and request.tol is None
    if not (is_default and job.objective.dtype == np.float32 and eager.is_eager(job, inputs)):
        return
    if not structure.calls_python(job.objective.program.jaxpr):  # which would see more calls
        precision.check_minimum(job, inputs, result, in_float64)
