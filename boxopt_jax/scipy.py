"""SciPy's `minimize`, for code that uses its methods for bounds and constraints."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from boxopt_jax._scipy.constraints import as_list, translate
from boxopt_jax._scipy.functions import Function
from boxopt_jax._scipy.options import (
    Options,
    check_unused,
    flat_box,
    named_method,
    scipy_method,
    takes_constraints,
)
from boxopt_jax._scipy.outcome import as_from_trust_constr
from boxopt_jax._scipy.progress import Progress
from boxopt_jax._scipy.routes import solve

__all__ = ["minimize"]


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
    """Stands in for `scipy.optimize.minimize`, or serves as its `method=`.

    `fun` is first called as SciPy calls it, with a NumPy array. If it answers with a JAX array, it
    is compiled into the solver and differentiated. Any other code sees NumPy arrays alone. Unlike
    `bx.minimize`, this does not work under `jit`, `vmap` or `grad`.

    Args:
        fun: `fun(x, *args)` returns a real scalar, or `(value, gradient)` with `jac=True`.
        x0: The start, a vector. It is projected into the box.
        args: Further arguments for `fun` and `jac`.
        method: None, `"L-BFGS-B"`, `"TNC"`, `"SLSQP"` or `"trust-constr"` lets the library
            choose. Also a method of `bx.minimize`.
        jac: A function for the gradient, True, or None for JAX's gradient of JAX code and
            differences inside the box otherwise. `"2-point"` and `"3-point"` force differences.
        hess: Unused.
        hessp: Unused.
        bounds: A `scipy.optimize.Bounds`, a sequence of `(low, high)` pairs, or a `Box`.
        constraints: Dicts, `LinearConstraint`s and `NonlinearConstraint`s. A method that cannot
            handle them in SciPy warns and ignores them here too.
        tol: The default of `gtol`. With neither, the run goes on to the precision of `fun`.
        callback: `callback(xk)` or `callback(intermediate_result)`, called after each iteration.
            It stops the run by raising `StopIteration`.
        options: `gtol`, `ftol`, `maxiter`, `maxfun`, `maxcor`, `maxls`, `eps` and
            `finite_diff_rel_step`. An unknown one gets a warning.
        **more_options: Options as keywords, which is how SciPy passes them to a `method=`.

    Returns:
        An `OptimizeResult` of NumPy values, with `hess_inv`, and the `status` that SciPy's method
        would give.
    """
    constraints = as_list(constraints)
    name = scipy_method(method, bounds is not None, bool(constraints))
    check_unused(name, jac, hess, hessp)
    if constraints and not takes_constraints(method, name):
        constraints = []
    given = Options.of(name, {"tol": tol, **(options or {}), **more_options})
    function = Function(fun, jac, args if isinstance(args, tuple) else (args,))
    x = _vector(x0)
    box = flat_box(bounds, x)
    progress = Progress(np.clip(x, box.lower, box.upper), box, given, _reporter(callback, name))
    constraints = [translate(*entry) for entry in enumerate(constraints)]
    result = solve(function, constraints, named_method(method, given), progress)
    if name == "trust-constr":
        return as_from_trust_constr(result, None if bounds is None else box)
    return result


def _vector(x0: Any) -> np.ndarray:
    x = np.atleast_1d(np.asarray(x0))
    if x.ndim != 1 or np.iscomplexobj(x):
        raise ValueError(
            f"'x0' must only have one dimension, and be real, but is {x.dtype} of shape {x.shape}. "
            "Flatten it, or use bx.minimize, which takes any shape."
        )
    return x.astype(np.float64)


def _reporter(callback: Callable[..., Any] | None, method: str) -> Callable[[Progress], Any] | None:
    """Calls back in the style that the callback's signature and the method ask for."""
    if callback is None:
        return None

    def so_far(progress: Progress) -> OptimizeResult:
        return OptimizeResult(x=progress.x.copy(), fun=progress.fun, nit=progress.nit)

    def with_state(progress: Progress) -> None:
        if callback(progress.x.copy(), so_far(progress)):
            raise StopIteration

    with contextlib.suppress(ValueError):  # a built-in with no signature
        names = set(inspect.signature(callback).parameters)
        if names == {"intermediate_result"}:
            return lambda progress: callback(intermediate_result=so_far(progress))
        if method == "trust-constr" and len(names) > 1:
            return with_state
    return lambda progress: callback(progress.x.copy())
