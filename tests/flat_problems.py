"""Flat problems, for testing the parts of a method outside a solve."""

import jax
import jax.numpy as jnp
import numpy as np

import boxopt_jax as bx
from boxopt_jax._api.request import Request
from boxopt_jax._core.problem import Counts
from boxopt_jax._core.run import Run
from boxopt_jax._tracing.structure import equations


def flat_problem(fun, x, args=(), lower=None, upper=None, *, tol=None, max_evals=10_000):
    """The problem, its point at x, and counts of zero."""
    request = Request(fun, tol=tol, max_evals=max_evals)
    objective, inputs, _ = request.translate(np.array(x, float), args, bx.Box(lower, upper))
    return _start(objective, inputs)


@jax.jit(static_argnums=0)
def _start(objective, inputs):
    problem, x = inputs.flatten(objective)
    counts = Counts(*[jnp.int32(0)] * 3)
    return problem, problem.evaluate(x, counts)[0], counts


def run_at(point, counts, nit=0):
    """A run that stands at `point`, for one step of a stage."""
    status, stage = np.int32(bx.Status.RUNNING), np.int32(0)
    known = {"point": point, "counts": counts, "nit": np.int32(nit), "first_value": point.value}
    return Run(**dict.fromkeys(Run._fields) | known | {"status": status, "stage": stage})


def quadratic(x, matrix, vector):
    return 0.5 * x @ matrix @ x + vector @ x


def random_quadratic(size, seed, condition=30.0):
    """A matrix with eigenvalues from 1 to `condition`, and a vector."""
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return basis * np.geomspace(1, condition, size) @ basis.T, rng.normal(size=size)


def box_minimum(matrix, vector, lower, upper):
    """The minimum of a convex quadratic on a box, by exact minimisation along each axis in turn."""
    x = np.clip(np.zeros(len(vector)), lower, upper)
    lower, upper = np.broadcast_arrays(lower, upper, x)[:2]
    for i in np.tile(np.arange(len(x)), 1500):
        x[i] = np.clip(x[i] - (matrix[i] @ x + vector[i]) / matrix[i, i], lower[i], upper[i])
    return x


def largest_array(method, size):
    """The elements of the largest array in a solve with this many variables."""

    def solve(x):
        fun = lambda x: jnp.sum(jnp.cosh(x[1:] - x[:-1])) + x[0]
        return bx.minimize(fun, x, bounds=bx.Box(0, 1), method=method).x

    jaxpr = jax.make_jaxpr(solve)(jax.ShapeDtypeStruct((size,), float)).jaxpr
    return max(var.aval.size for equation in equations(jaxpr) for var in equation.outvars)
