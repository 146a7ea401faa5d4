"""SciPy's `minimize`, for code that uses L-BFGS-B."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult

from boxopt_jax._core.box import Box
from boxopt_jax._core.run import Method
from boxopt_jax._methods import METHODS
from boxopt_jax._scipy import driver
from boxopt_jax._scipy.differences import Differences
from boxopt_jax._scipy.functions import Functions, traced
from boxopt_jax._scipy.host import Host
from boxopt_jax._scipy.options import Options, check_unused, flat_bounds, named_method
from boxopt_jax._scipy.outcome import to_optimize_result
from boxopt_jax._tracing.program import Program

__all__ = ["minimize"]

_MAXITER, _MAXCOR = 15_000, 10  # SciPy's defaults
_NO_LIMIT = 2**30
_HOST_NEWTON = 20  # the largest n at which a Hessian is worth n gradients of a host objective


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
    **more_options: Any,
) -> OptimizeResult:
    """Stands in for `scipy.optimize.minimize` with L-BFGS-B, or serves as its `method=`.

    It computes in float64 whatever JAX's setting is. An objective that JAX can trace is compiled
    and differentiated. Any other runs on the host, where its exceptions reach the caller as
    raised. Unlike `bx.minimize`, this does not work under `jit`, `vmap` or `grad`.

    Args:
        fun: `fun(x, *args)` returns a real scalar, or `(value, gradient)` with `jac=True`.
        x0: The start, a vector. It is projected into the box.
        args: Further arguments for `fun` and `jac`.
        method: None or `"L-BFGS-B"` lets the library choose. Also a method of `bx.minimize`.
        jac: A function for the gradient, True, or None for JAX's gradient if `fun` can be traced
            and differences inside the box if not. `"2-point"` and `"3-point"` force differences.
        hess: Unused, with a warning.
        hessp: Unused, with a warning.
        bounds: A `scipy.optimize.Bounds`, a sequence of `(low, high)` pairs, or a `Box`.
        constraints: Not supported here; `bx.minimize` takes them.
        tol: The default of `gtol`. With neither, the scale-free test of `bx.minimize` applies.
        callback: `callback(xk)` or `callback(intermediate_result)`, called after each iteration.
            It stops the run by raising `StopIteration`.
        options: `gtol`, `ftol`, `maxiter`, `maxfun`, `maxcor`, `maxls`, `eps` and
            `finite_diff_rel_step`. Any other gets a warning.
        **more_options: Options as keywords, which is how SciPy passes them to a `method=`.

    Returns:
        An `OptimizeResult` of NumPy values, with `hess_inv`. Its `status` is 0 for success, 1
        at a limit, 2 for any other failure and 99 if the callback stopped the run.
    """
    check_unused(method, jac, hess, hessp, constraints)
    given = Options.of({"tol": tol, **(options or {}), **more_options})
    functions = Functions(fun, jac, args if isinstance(args, tuple) else (args,))
    with jax.enable_x64(True):
        x = _vector(x0)
        box = Box(*flat_bounds(bounds, x))
        x = np.clip(x, box.lower, box.upper)
        call = _Call(x, box, given, named_method(method, given), _reporter(callback))
        if not isinstance(jac, str) and (found := traced(functions, x)):
            result = call.solve(*found)
            # A NaN from JAX's chain rule, as for a norm at zero, need not trouble differences.
            lost = result.nit == 0 and np.isfinite(result.fun) and np.isnan(result.jac).any()
            if functions.has_gradient or not lost:
                return result
        return call.solve_on_host(functions)


def _vector(x0: Any) -> np.ndarray:
    x = np.atleast_1d(np.asarray(x0))
    if x.ndim != 1 or np.iscomplexobj(x):
        raise ValueError(
            f"x0 must be real and only have one dimension, but is {x.dtype} of shape {x.shape}. "
            "Flatten it, or use bx.minimize, which takes any shape."
        )
    return x.astype(np.float64)


def _reporter(callback: Callable[..., Any] | None) -> Callable[[np.ndarray, float], Any] | None:
    """A function of (x, f) that calls back in the style that the callback's signature asks for."""
    if callback is None:
        return None
    with contextlib.suppress(ValueError):  # a built-in with no signature
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            return lambda x, value: callback(intermediate_result=OptimizeResult(x=x, fun=value))
    return lambda x, value: callback(x)


@dataclasses.dataclass(frozen=True)
class _Call:
    """All that was asked for, apart from the objective."""

    x0: np.ndarray
    box: Box
    options: Options
    method: Method | None
    report: Callable[[np.ndarray, float], Any] | None

    def solve(
        self, program: Program, parameters: list[Any], host: Host | None = None, cost: int = 1
    ) -> OptimizeResult:
        """Solve with an objective that calls `fun` `cost` times for each gradient."""
        method, memory = self.method or METHODS["auto"](), self.options.maxcor or _MAXCOR
        pause = host is not None or self.report is not None
        steps = driver.iterate(program, parameters, method, memory, self._task(cost), pause)
        reported, stopped = 0, False
        for result, progress in steps:  # noqa: B007
            nit = int(result.nit)
            if host is not None:
                host.raise_error()
            if self.report is not None and nit > reported:
                reported = nit
                try:
                    self.report(np.array(result.x), float(result.fun))
                except StopIteration:
                    stopped = True
                    break
        return to_optimize_result(result, progress, self.options, cost == 1, stopped)

    def solve_on_host(self, functions: Functions) -> OptimizeResult:
        """Solve with an objective that runs as plain Python."""
        given = (self.options.eps, self.options.finite_diff_rel_step)
        steps = [step if step is None else np.broadcast_to(step, self.x0.shape) for step in given]
        differences = Differences(self.box.lower, self.box.upper, *steps)
        cost = 1 if functions.has_gradient else 1 + 2 * int(np.sum(self.box.lower < self.box.upper))
        # Differences of differences are too noisy for Newton's method unless the step is ours.
        noisy = differences.has_given_step and not functions.has_gradient
        call = self
        if self.method is None and (noisy or len(self.x0) > _HOST_NEWTON):
            call = dataclasses.replace(self, method=METHODS["lbfgsb"]())
        host = Host(functions, differences)
        with host.serving(len(self.x0)) as (program, parameters):
            result = call.solve(program, parameters, host, cost)
        result.update(nfev=functions.calls, njev=host.gradients, nhev=0)
        return result

    def _task(self, cost: int) -> driver.Task:
        options = self.options
        gtol = options.tol if options.gtol is None else options.gtol
        maxiter = _MAXITER if options.maxiter is None else options.maxiter
        return driver.Task(
            self.x0,
            self.box,
            gtol=None if gtol is None else float(gtol),
            ftol=float(options.ftol or np.nan),
            max_iter=int(min(maxiter, _NO_LIMIT)),
            max_evals=int(
                min(np.inf if options.maxfun is None else options.maxfun / cost, _NO_LIMIT)
            ),
        )
