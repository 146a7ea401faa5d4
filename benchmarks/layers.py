"""A quadratic program as a layer, beside qpax: `jit(grad(...))` through a `vmap` of 128.

Each has its own dense definite matrix and linear term, by which the derivative is taken, the box
[−1, 1], and shared rows. Float64, default options. Times are the process's CPU seconds; pin it to
one core with `taskset -c 0`, or qpax's LAPACK calls add the time that their threads wait.
"""

import argparse
import json
import statistics

import jax
import jax.numpy as jnp
import numpy as np
import qpax

import boxopt_jax as bx
from benchmarks.constrained_speed import cpu_seconds

CASES = {"small": (10, 10, 2), "medium": (40, 30, 2), "box": (40, 0, 0)}  # n, ≤ rows, = rows
_COUNT, _ROUNDS = 128, 15


def layers(n, m, p, rng):
    """Our solver and qpax's, as functions of the matrix and the linear term."""
    G, A, inside = rng.normal(size=(m, n)), rng.normal(size=(p, n)), rng.uniform(-0.3, 0.3, n)
    h, b = G @ inside + rng.uniform(0.1, 1, m), A @ inside
    rows = {"constraints": lambda x: h - G @ x, "equalities": lambda x: A @ x - b} if m else {}

    def ours(Q, q, method="auto"):
        return bx.minimize(
            lambda x: x @ Q @ x / 2 + q @ x, jnp.zeros(n), bounds=(-1, 1), method=method, **rows
        )

    def theirs(Q, q):
        sides = np.vstack([G, np.eye(n), -np.eye(n)]), np.append(h, np.ones(2 * n))
        return qpax.solve_qp_primal(Q, q, *map(jnp.asarray, (A, b, *sides)))

    return ours, theirs


def measure(n, m, p, seed=0, with_auglag=False):
    rng = np.random.default_rng(seed)
    ours, theirs = layers(n, m, p, rng)
    roots = rng.normal(size=(_COUNT, n, n))
    data = (
        jnp.asarray(roots @ roots.mT / n + 0.1 * np.eye(n)),
        jnp.asarray(rng.normal(size=(_COUNT, n))),
    )
    solvers = {"qpax": theirs, "ours": lambda *data: ours(*data).x}
    if with_auglag:
        solvers["auglag"] = lambda *data: ours(*data, "auglag").x
    programs, waits = {}, {}
    for name, solve in solvers.items():

        def loss(*data, solve=solve):
            x = jax.vmap(solve)(*data)
            return jnp.sum(jnp.sin(x)), x

        gradient = jax.jit(jax.grad(loss, (0, 1), has_aux=True))
        waits[name], programs[name] = cpu_seconds(lambda f=gradient: f.lower(*data).compile())
    times, x = {name: [] for name in programs}, {}
    for _ in range(_ROUNDS):
        for name, program in programs.items():
            seconds, (_, x[name]) = cpu_seconds(lambda program=program: program(*data))
            times[name].append(seconds / _COUNT)
    warm = {name: statistics.median(own) for name, own in times.items()}
    return {
        "µs each": {name: round(1e6 * seconds, 1) for name, seconds in warm.items()},
        "speed over qpax": round(warm["qpax"] / warm["ours"], 2),
        "seconds to trace and compile": {name: round(wait, 1) for name, wait in waits.items()},
        "solved": int(jax.jit(jax.vmap(ours))(*data).success.sum()),
        "largest gap in x": float(jnp.max(jnp.abs(x["ours"] - x["qpax"]))),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--auglag", action="store_true", help='also time method="auglag"')
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.cases:
        figures = measure(*CASES[name], options.seed, options.auglag)
        print(name, json.dumps(figures, ensure_ascii=False), flush=True)


if __name__ == "__main__":
    main()
