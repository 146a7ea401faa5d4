"""Run solvers on CUTEst. Each result is saved as it arrives, so an interrupted run resumes.

Solved means feasible with optimality ≤ 1e-6, recomputed here, at a cost nfev + 2(njev + nhev) of
at most 20n + 10000, within the time limit. Compilation is timed apart.

The solver "default" is the call that users make: eager, with no `tol` and no caps. It has solved a
problem if it reports success, and SciPy finds no lower point nearby.
"""

import argparse
import functools
import json
import multiprocessing
import statistics
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import boxopt_jax as bx
from benchmarks.problems import cutest as cutest_problems
from benchmarks.tools import peers
from benchmarks.tools.measure import optimality, seconds
from boxopt_jax._methods import METHODS

RESULTS = Path(__file__).parent / "results"
TOL = 1e-6
PEERS = ("scipy", "jaxopt")
BOX_METHODS = [name for name in METHODS if name != "auglag"]  # which is "auto" on a box
_GRADIENTS_ONLY = ("spg", "lbfgsb", "noptiq")  # each evaluation costs 3, so fewer fit the budget
# A default success is false if a move by 0.1% of each variable lowers f by a millionth of its size,
# and by more than a hundred rounding errors of its fall.
_NEARBY, _GAIN, _ROUNDING = 1e-3, 1e-6, 2e-14
_SETUP_SECONDS = 180  # for importing, tracing and compiling


class _Task(NamedTuple):
    solver: str
    kind: str  # the set
    seed: int  # of the random box
    name: str

    def path(self, folder):
        seed = self.seed if self.kind == "boxed" else ""
        return Path(folder) / f"cutest-{self.kind}{seed}-{self.solver}.jsonl"


def _compile(solver, problem, value_and_grad, options):
    """(start, lower, upper) ↦ (x, claimed success, cost, status)."""

    def on_host(*box):
        limits = {"max_evals": problem.budget // 3, "until": time.perf_counter() + options.seconds}
        r = peers.scipy_lbfgsb(value_and_grad, *map(np.asarray, box), **limits)
        return r.x, r.success, 3 * r.nfev, r.status

    def solve(start, lower, upper):
        if solver == "jaxopt":
            x, state = peers.jaxopt_lbfgsb(
                problem.fun, start, lower, upper, max_iter=problem.budget // 3
            )
            cost = state.num_fun_eval + 2 * state.num_grad_eval
            return x, state.error <= TOL, cost, state.error > TOL
        cap = problem.budget // (3 if solver in _GRADIENTS_ONLY else 2)
        r = bx.minimize(
            problem.fun, start, bounds=bx.Box(lower, upper), method=solver, tol=TOL, max_evals=cap
        )
        return r.x, r.success, r.nfev + 2 * (r.njev + r.nhev), r.status

    def by_default(start, lower, upper, **caps):
        r = bx.minimize(problem.fun, start, bounds=bx.Box(lower, upper), **caps)
        return r.x, r.success, r.nfev + 2 * (r.njev + r.nhev), r.status

    if solver == "scipy":
        return on_host
    if solver == "default":
        by_default(*problem[1:], max_evals=1)
        return by_default
    fast = len(problem.start) <= options.fast_compile
    flags = {"xla_backend_optimization_level": 0 if fast else 2}
    return jax.jit(solve).lower(*problem[1:]).compile(flags if options.fast_compile else None)


def _has_lower_neighbour(problem, value_and_grad, x, first):
    x, values = np.asarray(x), []

    def recorded(x):
        values.append(float((both := value_and_grad(x))[0]))
        return both

    radius = _NEARBY * np.maximum(np.abs(x), _NEARBY)
    box = np.maximum(problem.lower, x - radius), np.minimum(problem.upper, x + radius)
    peers.scipy_lbfgsb(recorded, x, *box, tol=0, max_evals=200)
    allowed = _GAIN * abs(values[0]) + _ROUNDING * max(first - values[0], 1)
    return bool(values[0] - np.nanmin(values) > allowed)


def _attempt(pipe, options, task, kept):
    """`kept` holds what was compiled for this problem, which serves for all its boxes."""
    problem = cutest_problems.instance(task.kind, task.name, task.seed)
    pipe.send({"n": len(problem.start)})
    if not options.min_size <= len(problem.start) <= options.max_size:
        return {"skipped": True}
    value_and_grad = kept.setdefault("objective", jax.jit(jax.value_and_grad(problem.fun)))
    first, _ = value_and_grad(problem.start)
    if task.solver not in kept:
        kept[task.solver] = seconds(lambda: _compile(task.solver, problem, value_and_grad, options))
    setup, solve = kept[task.solver]
    call = functools.partial(solve, *jax.device_put(problem[1:]))
    pipe.send({"compile": setup, "first": float(first), "fast compile": options.fast_compile})
    elapsed, (x, claimed, cost, status) = seconds(call)
    if elapsed < 0.1:
        elapsed = statistics.median(seconds(call)[0] for _ in range(3))
    value, gradient = value_and_grad(np.asarray(x))
    measure = float(optimality(x, gradient, problem.lower, problem.upper))
    verdict = {"solved": bool(measure <= TOL and cost <= problem.budget)}
    if task.solver == "default":
        false = bool(claimed) and _has_lower_neighbour(problem, value_and_grad, x, first)
        verdict = {"solved": bool(claimed) and not false, "false": false}
    verdict["solved"] &= elapsed <= options.seconds
    return verdict | {
        "claimed": bool(claimed),
        "optimality": measure,
        "value": float(value),
        "cost": int(cost),
        "seconds": elapsed,
        "status": str(int(status)) if task.solver in PEERS else bx.Status(int(status)).name,
    }


def _serve(pipe, options):
    """The worker: a process of its own, so that a problem may crash or be stopped."""
    jax.config.update("jax_enable_x64", True)
    pipe.send(list(cutest_problems.catalogue(options.set[0])))
    current, kept = None, {}
    while True:
        task = _Task(*pipe.recv())
        if task.name != current:
            current, kept = task.name, {}
            jax.clear_caches()
        try:
            outcome = _attempt(pipe, options, task, kept)
        except Exception as error:
            outcome = {"status": f"{type(error).__name__}: {error}"[:120]}
        pipe.send({**outcome, "done": True})


class _Worker:
    def __init__(self, options):
        self.options = options
        self._start()

    def _start(self):
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, self.options), daemon=True)
        self.process.start()
        theirs.close()
        self.names = self.pipe.recv()

    def run(self, task):
        self.pipe.send(tuple(task))
        row = {"name": task.name, "solved": False, "claimed": False}
        try:
            while not row.pop("done", False):
                if not self.pipe.poll(
                    self.options.seconds + 2 if "compile" in row else _SETUP_SECONDS
                ):
                    raise TimeoutError
                row |= self.pipe.recv()
        except (TimeoutError, EOFError) as error:
            row["status"] = "out of time" if isinstance(error, TimeoutError) else "crashed"
            self.process.kill()
            self._start()
        return row


def load(folder, kind, solver, seed=0):
    """The saved rows by problem name. A later row replaces an earlier one."""
    path = _Task(solver, kind, seed, "").path(folder)
    lines = path.read_text().splitlines() if path.exists() else []
    return {row["name"]: row for row in (json.loads(line) for line in lines if line.endswith("}"))}


def is_false_success(row):
    """A claim that the recomputed optimality contradicts by more than rounding can."""
    return row["claimed"] and row.get("false", not row["optimality"] <= 1.01 * TOL)


def _describe(row):
    verdict = "solved" if row["solved"] else "FALSE SUCCESS" if is_false_success(row) else "failed"
    text = f"{row['name']:12} n={row.get('n', 0):<7}{verdict:7}{row['status']:12}"
    if "cost" in row:
        text += f" cost={row['cost']:<7} opt={row['optimality']:.1e} f={row['value']:<13.6g}"
        text += f" {row['seconds']:.3f}s (+{row['compile']:.1f}s)"
    return text


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="+", help="method names, default, scipy or jaxopt")
    parser.add_argument("--set", choices=cutest_problems.SETS, nargs="+", default=["bounded"])
    parser.add_argument("--seed", type=int, nargs="+", default=[0], help="of the random boxes")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run these problems, again")
    parser.add_argument("--failed", action="store_true", help="run the unsolved problems again")
    parser.add_argument("--every", type=int, default=1, help="take every k-th problem")
    parser.add_argument("--min-size", type=int, default=0, help="skip problems with a smaller n")
    parser.add_argument("--max-size", type=int, default=10**9, help="skip problems with a larger n")
    parser.add_argument("--seconds", type=float, default=60, help="the time limit of one solve")
    parser.add_argument("--results", default=RESULTS, help="the folder of saved results")
    parser.add_argument(
        "--fast-compile",
        type=int,
        default=0,
        metavar="N",
        help="do not optimise machine code for n ≤ N: the same counts, but longer times",
    )
    options = parser.parse_args(arguments)
    if "bounded" in options.set and len(options.set) > 1:
        parser.error("the bounded set has other problems than the rest: run it by itself")
    Path(options.results).mkdir(parents=True, exist_ok=True)
    worker = _Worker(options)
    if unknown := set(options.only or ()) - set(worker.names):
        parser.error(f"the {options.set[0]} set has no {', '.join(sorted(unknown))}")
    names = options.only or worker.names[:: options.every]
    series = {
        (solver, kind, seed): load(options.results, kind, solver, seed)
        for solver in options.solvers
        for kind in options.set
        for seed in (options.seed if kind == "boxed" else [0])
    }
    for number, name in enumerate(names, 1):
        for key, rows in series.items():
            if name in rows and not options.only and (rows[name]["solved"] or not options.failed):
                continue
            task = _Task(*key, name)
            row = worker.run(task)
            if not row.get("skipped"):
                rows[name] = row | {"limit": options.seconds}
                with task.path(options.results).open("a") as file:
                    file.write(json.dumps(rows[name]) + "\n")
                print(
                    f"{number:3}/{len(names)} {task.solver} {task.kind[:5]} {_describe(row)}",
                    flush=True,
                )
    for (solver, kind, _), rows in series.items():
        lost = [name for name, row in rows.items() if not row["solved"]]
        print(
            f"{solver}, {kind}: {len(rows) - len(lost)} of {len(rows)} solved, "
            f"{sum(map(is_false_success, rows.values()))} false successes. Lost: {' '.join(lost)}"
        )
    worker.process.kill()


if __name__ == "__main__":
    main()
