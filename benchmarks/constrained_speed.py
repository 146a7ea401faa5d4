"""Two uses of equalities, with default options in float64: a batch of small fits, one large solve.

Times are the process's CPU seconds, of warm calls.
"""

import argparse
import json
import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

import boxopt_jax as bx
from benchmarks.jobs import mixtures
from benchmarks.tools.measure import optimality

_LOOPED = 64  # problems given to SLSQP
_WORSE = 1e-6  # the share by which a minimum must be higher to count as another


def cpu_seconds(call):
    """The CPU time of one call, and its output."""
    begin = time.process_time()
    output = jax.block_until_ready(call())
    return time.process_time() - begin, output


def simplex(count=4096, seed=0, rounds=5):
    """Twelve non-negative amounts that sum to one, of the spectra of the mixtures job."""
    rng, library = np.random.default_rng(seed), mixtures(count=1).points
    truths = rng.uniform(size=(count, 12)) * (rng.uniform(size=(count, 12)) < 0.5)
    truths[truths.sum(axis=1) == 0] = 1
    data = truths / truths.sum(axis=1, keepdims=True) @ library.T
    data += 0.01 * rng.normal(size=data.shape)
    start = np.full(12, 1 / 12)

    def ours(y):
        fun, total = lambda x: jnp.sum((library @ x - y) ** 2) / 2, lambda x: jnp.sum(x) - 1
        result = bx.minimize(fun, start, bounds=bx.Box(lower=0.0), equalities=total)
        return result.fun, result.success

    def misfit(x, y):
        residuals = library @ x - y
        return residuals @ residuals / 2, residuals @ library

    def slsqp(ftol):
        total = {"type": "eq", "fun": lambda x: x.sum() - 1, "jac": np.ones_like}
        options = {"jac": True, "bounds": scipy.optimize.Bounds(0), "constraints": total}
        with threadpool_limits(1):
            return [
                scipy.optimize.minimize(misfit, start, (y,), "SLSQP", tol=ftol, **options).fun
                for y in data[:_LOOPED]
            ]

    batch = jnp.asarray(data)
    setup, solve = cpu_seconds(lambda: jax.jit(jax.vmap(ours)).lower(batch).compile())
    calls = {"ours": lambda: solve(batch), "slsqp": lambda: slsqp(None)}
    calls["slsqp, tight"] = lambda: slsqp(1e-12)
    times = [{name: cpu_seconds(call)[0] for name, call in calls.items()} for _ in range(rounds)]
    values, success = map(np.asarray, solve(batch))
    figures = {"compile": setup, "solved": success.mean()}
    for name, call in calls.items():
        each = count if name == "ours" else _LOOPED
        figures[name] = statistics.median(row[name] for row in times) / each
        if name != "ours":
            figures[f"{name}: worse"] = np.mean(call() > values[:each] * (1 + _WORSE))
            figures[f"{name}: better"] = np.mean(values[:each] > np.array(call()) * (1 + _WORSE))
    return figures


# The rates of two states under one input; the first state, the time span and the input's limit.
PLANTS = {
    "cart": (lambda a, b, u: (b, u), (1.0, 0.0), 5.0, 0.5),
    "van der Pol": (lambda a, b, u: (b, (1 - a**2) * b - a + u), (1.0, 0.0), 10.0, 0.75),
    "pendulum": (lambda a, b, u: (b, u - jnp.sin(a) - 0.1 * b), (2.5, 0.0), 10.0, 0.5),
}


def steering(plant, steps):
    """Bring a plant to rest at least cost: the arguments of `minimize`, with Euler's rule."""
    rates, first, span, limit = PLANTS[plant]
    dt = span / steps

    def cost(plan):
        return dt * (jnp.sum(plan["states"] ** 2) + 0.1 * jnp.sum(plan["inputs"] ** 2))

    def defects(plan):
        before = jnp.vstack([jnp.array(first), plan["states"][:-1]])
        return plan["states"] - before - dt * jnp.column_stack(rates(*before.T, plan["inputs"]))

    start = {"states": np.zeros((steps, 2)), "inputs": np.zeros(steps)}
    box = bx.Box({"inputs": -limit}, {"inputs": limit})
    return {"fun": cost, "x0": start, "bounds": box, "equalities": defects}


def control(plant, steps=1000):
    """The answer is checked on the same problem with its states eliminated by simulation."""
    problem, (rates, first, span, limit) = steering(plant, steps), PLANTS[plant]
    start = problem.pop("x0")
    call = jax.jit(lambda start: bx.minimize(x0=start, **problem))
    setup, solve = cpu_seconds(lambda: call.lower(start).compile())
    seconds, result = cpu_seconds(lambda: solve(start))

    def simulated(inputs):
        step = lambda state, u: (state + span / steps * jnp.array(rates(*state, u)),) * 2
        states = jax.lax.scan(step, jnp.array(first), inputs)[1]
        return problem["fun"]({"states": states, "inputs": inputs})

    inputs = result.x["inputs"]
    value, gradient = jax.jit(jax.value_and_grad(simulated))(inputs)
    return {
        "status": bx.Status(int(result.status)).name,
        "iterations": int(result.nit),
        "products": int(result.nhev),
        "seconds": seconds,
        "compile": setup,
        "value": float(result.fun),
        "simulated value": float(value),
        "simulated optimality": float(optimality(inputs, gradient, -limit, limit)),
        "violation": float(jnp.abs(problem["equalities"](result.x)).max()),
        "inputs at a limit": int(np.sum(np.abs(inputs) == limit)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["simplex", *PLANTS], nargs="+")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(json.dumps({job: simplex() if job == "simplex" else control(job) for job in options.job}))


if __name__ == "__main__":
    main()
