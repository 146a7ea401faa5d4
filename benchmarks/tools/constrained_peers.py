"""Ipopt and SLSQP on a constrained problem, from its derivatives. Each returns (x, success)."""

import functools

import numpy as np
import scipy.optimize

_ITERATIONS = 3000  # Ipopt's default


def _remembered(first_order):
    """x ↦ (f, gradient, constraints, Jacobian), computed once for each point."""

    @functools.lru_cache(maxsize=1)
    def at(point):
        return [np.array(part) for part in first_order(np.frombuffer(point))]

    return lambda x: at(np.asarray(x, float).tobytes())


def slsqp(problem, first_order, hessian=None):
    at, p = _remembered(first_order), problem.sizes[0]
    parts = zip(("ineq", "eq"), (slice(p), slice(p, None)), problem.sizes, strict=True)
    result = scipy.optimize.minimize(
        lambda x: at(x)[0],
        problem.start,
        jac=lambda x: at(x)[1].copy(),
        method="SLSQP",
        bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
        constraints=[
            {
                "type": kind,
                "fun": lambda x, r=rows: at(x)[2][r],
                "jac": lambda x, r=rows: at(x)[3][r],
            }
            for kind, rows, size in parts
            if size
        ],
        options={"maxiter": _ITERATIONS, "ftol": 1e-12},
    )
    return result.x, result.success


def ipopt(problem, first_order, hessian):
    """With the exact Hessian, and with the bounds as they are given."""
    import ipyopt

    at, n, m = _remembered(first_order), len(problem.start), sum(problem.sizes)
    triangle = np.tril_indices(n)

    def filling(compute):
        def fill(*arguments):
            arguments[-1][:] = compute(*arguments[:-1])
            return arguments[-1]

        return fill

    solver = ipyopt.Problem(
        n,
        problem.lower,
        problem.upper,
        m,
        np.zeros(m),
        np.repeat([np.inf, 0], problem.sizes),
        tuple(index.ravel() for index in np.indices((m, n))),
        triangle,
        lambda x: float(at(x)[0]),
        filling(lambda x: at(x)[1]),
        filling(lambda x: at(x)[2]),
        filling(lambda x: at(x)[3].ravel()),
        filling(lambda x, y, factor: np.asarray(hessian(x, np.float64(factor), y))[triangle]),
    )
    solver.set(print_level=0, sb="yes", bound_relax_factor=0.0, max_cpu_time=60.0)
    x, _, status = solver.solve(problem.start.copy())
    return x, status in (0, 1)  # solved, or solved to its "acceptable" level
