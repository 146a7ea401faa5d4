"""The default method against Ipopt on large sparse problems. Needs the ipyopt package."""

import argparse
import functools
import time

import jax
import numpy as np
import scipy.sparse

import boxopt_jax as bx
from benchmarks.problems import banded as banded_problems
from benchmarks.problems import grid as grid_problems

PROBLEMS = banded_problems.PROBLEMS | grid_problems.PROBLEMS


def _timed(call):
    """The CPU time of a call, over all threads, and its output."""
    begin = time.process_time()
    output = jax.block_until_ready(call())
    return time.process_time() - begin, output


def ours(problem):
    def solve(start, data, lower, upper):
        return bx.minimize(problem.fun, start, (data,), bounds=bx.Box(lower, upper))

    inputs = jax.device_put(problem[1:5])
    setup, call = _timed(lambda: jax.jit(solve).lower(*inputs).compile())
    seconds, result = min((_timed(lambda: call(*inputs)) for _ in range(2)), key=lambda r: r[0])
    return {
        "success": bool(result.success),
        "value": float(result.fun),
        "cost": int(result.nfev + result.nhev),
        "seconds": seconds,
        "compile": setup,
    }


def _sparsity(problem):
    """The rows and columns of the Hessian's lower triangle, and a colour for each column."""
    size, reach = problem.start.size, problem.width
    axes = [size] if problem.axes == 1 else [round(size**0.5)] * 2
    bands = [
        scipy.sparse.diags([1.0] * (2 * reach + 1), range(-reach, reach + 1), (n, n)) for n in axes
    ]
    lower = scipy.sparse.tril(functools.reduce(lambda a, b: scipy.sparse.kron(a, b, "coo"), bands))
    colour = np.ravel_multi_index(np.indices(axes), [2 * reach + 1] * len(axes), "wrap").ravel()
    return lower.row.astype(int), lower.col.astype(int), colour


def ipopt(problem, limit):
    """With the exact sparse Hessian from compiled products, and the bounds as given."""
    import ipyopt

    shape, size = problem.start.shape, problem.start.size
    rows, columns, colour = _sparsity(problem)

    def fun(x):
        return problem.fun(x.reshape(shape), problem.data)

    @jax.jit
    def hessian(x):
        probes = (colour == np.arange(colour.max() + 1)[:, None]).astype(float)
        return jax.vmap(jax.linearize(jax.grad(fun), x)[1])(probes)

    value, gradient = jax.jit(fun), jax.jit(jax.grad(fun))
    start, lower, upper = (
        np.broadcast_to(part, shape).astype(float).ravel()
        for part in (problem.start, problem.lower, problem.upper)
    )
    jax.block_until_ready([f(start) for f in (value, gradient, hessian)])
    places = colour[columns] * size + rows

    def fill_gradient(x, out):
        out[:] = gradient(x)
        return out

    def fill_hessian(x, multipliers, factor, out):
        out[:] = factor * np.asarray(hessian(x)).ravel()[places]
        return out

    def no_constraints(x, out):
        return out

    none, nowhere = np.zeros(0), (np.zeros(0, int),) * 2
    functions = lambda x: float(value(x)), fill_gradient, no_constraints, no_constraints
    solver = ipyopt.Problem(
        size, lower, upper, 0, none, none, nowhere, (rows, columns), *functions, fill_hessian
    )
    solver.set(print_level=0, sb="yes", bound_relax_factor=0.0, max_cpu_time=limit)
    seconds, (_, least, status) = _timed(lambda: solver.solve(start))
    return {
        "success": status in (0, 1, 3),  # solved, acceptable, or a step within rounding
        "value": least,
        "iterations": solver.stats["n_iter"],
        "seconds": seconds,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument(
        "--solvers", nargs="+", choices=("auto", "ipopt"), default=["auto", "ipopt"]
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=60.0, help="Ipopt's time limit")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.only:
        for size in options.sizes:
            problem = PROBLEMS[name](size, options.seed)
            for solver in options.solvers:
                row = ours(problem) if solver == "auto" else ipopt(problem, options.seconds)
                print(name, size, solver, row, flush=True)


if __name__ == "__main__":
    main()
