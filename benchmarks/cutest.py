"""Run solvers on CUTEst. Each result is saved as it arrives, so an interrupted run resumes.

Solved means feasible with optimality ≤ 1e-6, recomputed here, at a cost nfev + 2(njev + nhev) of
at most 20n + 10000, within the time limit. Compilation is timed apart.
"""

import argparse
import json
import multiprocessing
import statistics
from pathlib import Path

import jax
import numpy as np

import boxopt_jax as bx
from benchmarks import cutest_problems, peers
from benchmarks.measure import optimality, seconds

RESULTS = Path(__file__).parent / "results"
TOL = 1e-6
_GRADIENTS_ONLY = ("spg", "lbfgsb", "noptiq")  # each evaluation costs 3, so fewer fit the budget
_SETUP_SECONDS = 180  # for importing, tracing and compiling
_SMALL = 300


def _prepare(solver, problem, value_and_grad, fast_compile):
    """A call that solves the problem and returns (x, claimed success, cost, status)."""
    fun, start, lower, upper = problem
    if solver == "scipy":

        def call():
            r = peers.scipy_lbfgsb(
                value_and_grad, start, lower, upper, max_evals=problem.budget // 3
            )
            return r.x, r.success, 3 * r.nfev, r.status

        return call

    def solve(start, lower, upper):
        if solver == "jaxopt":
            x, state = peers.jaxopt_lbfgsb(fun, start, lower, upper, max_iter=problem.budget // 3)
            cost = state.num_fun_eval + 2 * state.num_grad_eval
            return x, state.error <= TOL, cost, state.error > TOL
        cap = problem.budget // (3 if solver in _GRADIENTS_ONLY else 2)
        r = bx.minimize(
            fun, start, bounds=bx.Box(lower, upper), method=solver, tol=TOL, max_evals=cap
        )
        return r.x, r.success, r.nfev + 2 * (r.njev + r.nhev), r.status

    inputs = jax.device_put((start, lower, upper))
    level = 0 if len(start) <= _SMALL else 2
    options = {"xla_backend_optimization_level": level} if fast_compile else None
    compiled = jax.jit(solve).lower(*inputs).compile(options)
    return lambda: compiled(*inputs)


def _attempt(pipe, options, solver, name):
    problem = cutest_problems.instance(options.set, name, options.seed)
    pipe.send({"n": len(problem.start)})
    if len(problem.start) > options.max_size:
        return {"skipped": True}
    value_and_grad = jax.jit(jax.value_and_grad(problem.fun))
    first, _ = value_and_grad(problem.start)
    setup, call = seconds(lambda: _prepare(solver, problem, value_and_grad, options.fast_compile))
    pipe.send({"compile": setup, "first": float(first)})
    elapsed, (x, claimed, cost, status) = seconds(call)
    if elapsed < 0.2:
        elapsed = statistics.median(seconds(call)[0] for _ in range(3))
    value, gradient = value_and_grad(np.asarray(x))
    measure = float(optimality(x, gradient, problem.lower, problem.upper))
    return {
        "solved": bool(measure <= TOL and cost <= problem.budget and elapsed <= options.seconds),
        "claimed": bool(claimed),
        "optimality": measure,
        "value": float(value),
        "cost": int(cost),
        "seconds": elapsed,
        "status": str(int(status))
        if solver in ("scipy", "jaxopt")
        else bx.Status(int(status)).name,
    }


def _serve(pipe, options):
    """The worker: a process of its own, so that a problem may crash or be stopped."""
    jax.config.update("jax_enable_x64", True)
    pipe.send(list(cutest_problems.catalogue(options.set)))
    while True:
        solver, name = pipe.recv()
        try:
            outcome = _attempt(pipe, options, solver, name)
        except Exception as error:
            outcome = {"status": f"{type(error).__name__}: {error}"[:120]}
        pipe.send({**outcome, "done": True})
        jax.clear_caches()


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

    def run(self, solver, name):
        self.pipe.send((solver, name))
        row = {"name": name, "solved": False, "claimed": False}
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


def _path(folder, kind, seed, solver):
    return Path(folder) / f"cutest-{kind}{seed if kind == 'boxed' else ''}-{solver}.jsonl"


def load(folder, kind, solver, seed=0):
    """The saved rows by problem name. A later row replaces an earlier one."""
    path = _path(folder, kind, seed, solver)
    lines = path.read_text().splitlines() if path.exists() else []
    return {row["name"]: row for row in (json.loads(line) for line in lines if line.endswith("}"))}


def is_false_success(row):
    """A claim that the recomputed optimality contradicts by more than rounding can."""
    return row["claimed"] and not row["optimality"] <= 1.01 * TOL


def _describe(row):
    verdict = "solved" if row["solved"] else "FALSE SUCCESS" if is_false_success(row) else "failed"
    text = f"{row['name']:12} n={row.get('n', 0):<7}{verdict:7}{row['status']:12}"
    if "cost" in row:
        text += f" cost={row['cost']:<7} opt={row['optimality']:.1e} f={row['value']:<13.6g}"
        text += f" {row['seconds']:.3f}s (+{row['compile']:.1f}s)"
    return text


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="+", help="method names, scipy or jaxopt")
    parser.add_argument("--set", choices=cutest_problems.SETS, default="bounded")
    parser.add_argument("--seed", type=int, default=0, help="of the random boxes")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run these problems, again")
    parser.add_argument("--failed", action="store_true", help="run the unsolved problems again")
    parser.add_argument("--every", type=int, default=1, help="take every k-th problem")
    parser.add_argument("--max-size", type=int, default=10**9, help="skip problems with a larger n")
    parser.add_argument("--seconds", type=float, default=60, help="the time limit of one solve")
    parser.add_argument("--results", default=RESULTS, help="the folder of saved results")
    parser.add_argument(
        "--fast-compile",
        action="store_true",
        help=f"do not optimise machine code for n ≤ {_SMALL}: the same counts, but longer times",
    )
    options = parser.parse_args(arguments)
    Path(options.results).mkdir(parents=True, exist_ok=True)
    worker = _Worker(options)
    if unknown := set(options.only or ()) - set(worker.names):
        parser.error(f"the {options.set} set has no {', '.join(sorted(unknown))}")
    names = options.only or worker.names[:: options.every]
    for solver in options.solvers:
        rows = load(options.results, options.set, solver, options.seed)
        for number, name in enumerate(names, 1):
            if name in rows and not options.only and (rows[name]["solved"] or not options.failed):
                continue
            row = worker.run(solver, name)
            if not row.get("skipped"):
                rows[name] = row
                with _path(options.results, options.set, options.seed, solver).open("a") as file:
                    file.write(json.dumps(row) + "\n")
                print(f"{solver} {number:3}/{len(names)} {_describe(row)}", flush=True)
        lost = [name for name, row in rows.items() if not row["solved"]]
        print(
            f"{solver}, {options.set}: {len(rows) - len(lost)} of {len(rows)} solved, "
            f"{sum(map(is_false_success, rows.values()))} false successes. Lost: {' '.join(lost)}"
        )
    worker.process.kill()


if __name__ == "__main__":
    main()
