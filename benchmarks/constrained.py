"""Run solvers on the small constrained CUTEst problems. An interrupted run resumes.

The set holds the problems on which Ipopt or SLSQP reaches a point that the judge accepts. Solved
means a reported success at such a point, within the time limit, with compilation.
"""

import argparse
import json
import statistics
import time
from pathlib import Path

import jax
import numpy as np

import boxopt_jax as bx
from benchmarks.cutest import RESULTS, load
from benchmarks.problems import constrained as constrained_problems
from benchmarks.problems.constrained import RESIDUAL, VIOLATION
from benchmarks.tools import constrained_peers

PEERS = {"ipopt": constrained_peers.ipopt, "slsqp": constrained_peers.slsqp}
SECONDS = 60
_KEPT = 20  # problems whose compiled code stays in memory together


def _ours(method, problem):
    result = bx.minimize(
        problem.fun,
        problem.start,
        bounds=bx.Box(problem.lower, problem.upper),
        constraints=problem.inequalities if problem.sizes[0] else None,
        equalities=problem.equalities if problem.sizes[1] else None,
        method=method,
    )
    more = {"status": bx.Status(int(result.status)).name, "nit": int(result.nit)}
    return np.asarray(result.x), result.success, more


def attempt(solver, problem, first_order, hessian):
    """One solve, and the judge's view of it."""
    begin = time.process_time()
    if solver in PEERS:
        (x, claimed), more = PEERS[solver](problem, first_order, hessian), {}
    else:
        x, claimed, more = _ours(solver, problem)
    seconds = time.process_time() - begin
    value, *derivatives = map(np.asarray, first_order(x))
    violation, residual = constrained_problems.judge(problem, x, *derivatives)
    reached = violation <= VIOLATION and residual <= RESIDUAL
    return more | {
        "solved": bool(claimed and reached and seconds <= SECONDS),
        "claimed": bool(claimed),
        "reached": reached,
        "violation": violation,
        "residual": residual,
        "value": float(value),
        "seconds": seconds,
        "equalities": problem.sizes[1],
    }


def members(folder):
    """The names of the set, from the peers' saved results."""
    rows = [row for peer in PEERS for row in load(folder, "constrained", peer).values()]
    return {row["name"] for row in rows if row["reached"]}


def summary(folder, solver):
    """One line on the set, and one on the problems outside it."""
    rows, inside = load(folder, "constrained", solver), members(folder)
    own = [row for name, row in rows.items() if name in inside]
    lost = [row["name"] for row in own if not row["solved"]]
    false = [name for name, row in rows.items() if row["claimed"] and not row["reached"]]
    others = [f"{name} {row.get('status', '')}" for name, row in rows.items() if name not in inside]
    return (
        f"{solver}: {len(own) - len(lost)} of {len(own)} solved, "
        f"{sum(row['reached'] for row in own)} reached, "
        f"median {statistics.median([row['seconds'] for row in own] or [0]):.2f} s. "
        f"Lost: {' '.join(lost)}. False successes, also outside the set: {' '.join(false)}."
        + ("" if solver in PEERS else f"\n  Outside the set: {', '.join(others)}")
    )


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="+", help="auto, auglag, noptiq, ipopt or slsqp")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run these problems, again")
    parser.add_argument("--every", type=int, default=1, help="take every k-th problem")
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder of saved results")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    options.results.mkdir(parents=True, exist_ok=True)
    problems = constrained_problems.instances()
    if unknown := set(options.only or ()) - set(problems):
        parser.error(f"the set has no {', '.join(sorted(unknown))}")
    solvers = list(dict.fromkeys([*PEERS, *options.solvers]))  # the peers define the set
    saved = {solver: load(options.results, "constrained", solver) for solver in solvers}
    for number, name in enumerate(options.only or list(problems)[:: options.every], 1):
        problem = problems[name]
        derivatives = jax.jit(problem.first_order), jax.jit(problem.hessian)
        for solver in solvers:
            if name in saved[solver] and not (options.only and solver in options.solvers):
                continue
            row = json.dumps({"name": name, **attempt(solver, problem, *derivatives)})
            with (options.results / f"cutest-constrained-{solver}.jsonl").open("a") as file:
                file.write(row + "\n")
            print(solver, row, flush=True)
        if number % _KEPT == 0:
            jax.clear_caches()
    print(*(summary(options.results, solver) for solver in solvers), sep="\n")


if __name__ == "__main__":
    main()
