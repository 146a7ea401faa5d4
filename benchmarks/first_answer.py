"""The wait for a first answer: in a new process, after the imports, with no cache on disk.

The floor is the time to compile the model's Jacobian alone, or the likelihood's gradient, which
any JAX library pays. Each figure is a median over processes, which take turns with the peers'.
"""

import argparse
import functools
import importlib.util
import json
import os
import statistics
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

import boxopt_jax as bx
from benchmarks.problems import cutest as cutest_problems
from benchmarks.problems.first_answer import FITS, TASKS
from benchmarks.tools.measure import alternating, seconds

_BATCH, _LOOPED = 10_000, 100  # problems in a batch, and those of them on which SciPy is timed
_SMALL_BATCHES = {"logistic": 1000}
LARGE = dict.fromkeys(["BDEXP", "EXPLIN", "TORSION1", "NCVXBQP1"], "bounded")
LARGE |= dict.fromkeys(["DIXMAANE1", "ENGVAL1", "LIARWHD", "FLETCHCR"], "unconstrained")


def _data(task, count=None, x=None):
    rng, x = np.random.default_rng(0), task.x if x is None else x
    return np.array([task.draw(rng, x) for _ in range(count)]) if count else task.draw(rng, x)


def _arrays(task):
    return (np.array(part, float) for part in (task.start, task.lower, task.upper))


def ours(name, model, x, y):
    """One problem or a batch. It raises unless they succeed."""
    (start, *box), model = _arrays(TASKS[name]), functools.partial(model, jnp)
    if name in FITS:
        result = bx.curve_fit(model, x, y, start, bounds=bx.Box(*box))
    else:
        batch = functools.partial(bx.minimize_batch, in_axes=(None, 0, None))
        solve = bx.minimize if y.ndim == 1 else batch
        result = solve(lambda p, y: model(y, p), start, (y,), bounds=bx.Box(*box))
    if np.mean(np.asarray(result.success)) < 0.999:
        raise RuntimeError(result.message)
    return result


def with_scipy(name, y):
    """On the NumPy model, so with derivatives from differences."""
    task = TASKS[name]
    (start, *box), model = _arrays(task), functools.partial(task.model, np)
    if name in FITS:
        return scipy.optimize.curve_fit(lambda x, *p: model(x, p), task.x, y, start, bounds=box)
    bounds = scipy.optimize.Bounds(*box)
    return scipy.optimize.minimize(lambda p: model(y, p), start, bounds=bounds).x


def floor(name):
    task, (start, *_) = TASKS[name], _arrays(TASKS[name])
    differentiate, data = (jax.jacfwd, task.x) if name in FITS else (jax.grad, _data(task))
    derivative = jax.jit(differentiate(functools.partial(task.model, jnp), 1))
    return {"floor": seconds(lambda: derivative(data, start))[0]}


def single(name):
    task = TASKS[name]
    y, fewer = _data(task), task.x[3:]
    times = {
        "first": seconds(lambda: ours(name, task.model, task.x, y))[0],
        "edit": seconds(lambda: ours(name, task.edited, task.x, y))[0],
        "points": seconds(lambda: ours(name, task.model, fewer, y[3:]))[0],
    }
    calls = {
        "warm": lambda: ours(name, task.model, task.x, y),
        "scipy": lambda: with_scipy(name, y),
    }
    return times | alternating(calls, rounds=9, repeats=3)


def batch(name):
    task, count = TASKS[name], _SMALL_BATCHES.get(name, _BATCH)
    data = _data(task, count + 1)
    solve = functools.partial(ours, name, task.model, task.x)
    times = {
        "batch": seconds(lambda: solve(data[:count]))[0],
        "other size": seconds(lambda: solve(data[count // 3 :]))[0],
        "warm batch": statistics.median(seconds(lambda: solve(data[:count]))[0] for _ in range(3)),
    }
    with threadpool_limits(1):
        looped = seconds(lambda: [with_scipy(name, y) for y in data[:_LOOPED]])[0]
    return times | {"looped": looped * count / _LOOPED}


def nlsq(name):
    if name not in FITS or not importlib.util.find_spec("nlsq"):
        return {}
    os.environ["NLSQ_DISABLE_PERSISTENT_CACHE"] = "1"
    from nlsq import curve_fit

    jax.config.update("jax_enable_compilation_cache", False)
    task, (start, *box) = TASKS[name], _arrays(TASKS[name])

    def fit(model):
        return curve_fit(lambda x, *p: model(jnp, x, p), task.x, _data(task), start, bounds=box)

    first, edit = (seconds(functools.partial(fit, m))[0] for m in (task.model, task.edited))
    return {"nlsq first": first, "nlsq edit": edit}


def large(name):
    """The first call on a CUTEst problem, less a later one."""
    problem = cutest_problems.instance(LARGE[name], name)
    solve = lambda: bx.minimize(problem.fun, problem.start, bounds=bx.Box(*problem[2:]))
    (first, _), (warm, result) = seconds(solve), seconds(solve)
    if not result.success:
        raise RuntimeError(result.message)
    return {"wait": first - warm, "warm": warm}


PARTS = {part.__name__: part for part in (floor, single, batch, nlsq, large)}
RATIOS = {
    "first answer, in floors": ("first", "floor"),
    "after an edit, in floors": ("edit", "floor"),
    "other points, over an edit": ("points", "edit"),
    "first answer, over NLSQ's": ("first", "nlsq first"),
    "after an edit, over NLSQ's": ("edit", "nlsq edit"),
    "a later call, over SciPy's": ("warm", "scipy"),
    "looped SciPy, over a first batch": ("looped", "batch"),
    "another size, over a warm batch": ("other size", "warm batch"),
}


def _in_new_process(part, name):
    command = [sys.executable, "-m", "benchmarks.first_answer", name, "--here", part]
    environment = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def measure(name, parts, repeats):
    """Seconds, by what was timed."""
    parts = [part for part in parts if (part == "large") == (name in LARGE)]
    rows = [_in_new_process(part, name) for _ in range(repeats) for part in parts]
    keys = dict.fromkeys(key for row in rows for key in row)
    return {key: statistics.median(row[key] for row in rows if key in row) for key in keys}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*TASKS, *LARGE]
    parser.add_argument("names", nargs="*", default=names, help=f"of {', '.join(names)}")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--here", choices=PARTS, help="take one part in this process")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.here:
        print(json.dumps(PARTS[options.here](*options.names)))
        return
    table = {}
    for name in options.names:
        table[name] = times = measure(name, options.parts, options.repeats)
        print(f"{name}:", ", ".join(f"{key} {time:.3g} s" for key, time in times.items()))
    for label, (above, below) in RATIOS.items():
        rows = {n: t[above] / t[below] for n, t in table.items() if {above, below} <= set(t)}
        if rows:
            each = ", ".join(f"{name} {ratio:.2g}" for name, ratio in rows.items())
            print(f"{label:34}{statistics.geometric_mean(rows.values()):6.2f}  ({each})")


if __name__ == "__main__":
    main()
