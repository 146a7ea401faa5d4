"""The solvers that we are compared with."""

import time
import warnings

import numpy as np
import scipy.optimize


def scipy_lbfgsb(
    value_and_grad, start, lower, upper, *args, tol=1e-6, max_evals=15_000, until=None
):
    """SciPy's L-BFGS-B with `ftol=0`, on a jitted value and gradient.

    It stops when `time.perf_counter` passes `until`.
    """

    def watch(_):
        if time.perf_counter() > until:
            raise StopIteration

    def on_host(x):
        value, gradient = value_and_grad(x, *args)
        return float(value), np.asarray(gradient)

    return scipy.optimize.minimize(
        on_host,
        start,
        jac=True,
        method="L-BFGS-B",
        callback=until and watch,
        bounds=scipy.optimize.Bounds(lower, upper),
        options={"ftol": 0, "gtol": tol, "maxfun": max_evals, "maxiter": max_evals},
    )


def import_jaxopt():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # it is no longer maintained
        import jaxopt

    return jaxopt


def jaxopt_lbfgsb(fun, start, lower, upper, *args, tol=1e-6, max_iter=1000):
    """jaxopt's L-BFGS-B, as a function fit for jit and vmap."""
    solver = import_jaxopt().LBFGSB(fun, tol=tol, maxiter=max_iter)
    return solver.run(start, (lower, upper), *args)
