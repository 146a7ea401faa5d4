"""Tables 1 and 2 of Armand and Ségalat (2003), on the problems that sif2jax has at their size.

As in the paper: five pairs, optimality ≤ 1e-8, at most 10,000 iterations, and the ratio of the
evaluations on the problems where both codes reach the same minimum. An interrupted run resumes.
"""

import argparse
import functools
import json
import statistics
from pathlib import Path

import jax
import numpy as np
import scipy.optimize

import boxopt_jax as bx
from benchmarks.cutest import RESULTS, load
from benchmarks.problems import constrained as constrained_problems
from benchmarks.problems import cutest as cutest_problems

TOL, PAIRS, ITERATIONS = 1e-8, 5, 10_000
_SAME = 1e-6  # the share of max(1, |f|) by which two values of one minimum may differ

# name: n, and the paper's evaluations by NOPTIQ, L-BFGS-B (Table 1) and LANCELOT (Table 2)
PAPER = {
    "BDEXP": (5000, 6, 15, 27),
    "BQP1VAR": (1, 10, None, 2),
    "BQPGASIM": (50, 44, None, 1420),
    "CAMEL6": (2, 17, 14, 16),
    "CVXBQP1": (10000, 115, None, 2),
    "HART6": (6, 29, 19, 9),
    "HATFLDA": (4, 29, 39, 30),
    "HATFLDB": (4, 22, 34, 24),
    "HATFLDC": (25, 47, 23, 5),
    "HS1": (2, 49, 29, 29),
    "HS2": (2, 24, 20, None),
    "HS3": (2, 11, 4, 5),
    "HS3MOD": (2, 13, 9, 5),
    "HS4": (2, 14, None, 2),
    "HS5": (2, 15, 8, 5),
    "HS12": (2, 25, None, 52),
    "HS35": (3, 46, None, 68),
    "HS35I": (3, 43, None, 68),
    "HS36": (3, 16, None, 20),
    "HS38": (4, 70, 26, 1899),
    "HS45": (5, 15, 16, None),
    "HS100": (7, 106, None, 1547),
    "HS113": (10, 22, None, 103),
    "LOGROS": (2, 146, 115, None),
    "LUKVLI3": (10000, 161, None, 26),
    "NCVXBQP1": (10000, 136, None, 5),
    "OBSTCLAE": (10000, 341, 462, None),
    "OBSTCLBM": (10000, 189, 110, None),
    "PALMER1A": (6, 1484, 771, 190),
    "PALMER2": (4, 55, 43, None),
    "PALMER2A": (6, 1260, 851, 479),
    "PALMER2B": (4, 80, 62, 74),
    "PALMER3": (4, 430, None, 6134),
    "PALMER3A": (6, 1948, 633, None),
    "PALMER3B": (4, 83, 57, 43),
    "PALMER4": (4, 81, 25, None),
    "PALMER4B": (4, 120, None, 25),
    "PALMER6A": (6, 1142, 759, 606),
    "PALMER8A": (6, 307, 378, 466),
    "PFIT1LS": (3, 519, None, 949),
    "PFIT2LS": (3, 687, None, 214),
    "PFIT3LS": (3, 1458, None, 358),
    "PFIT4LS": (3, 1603, None, 639),
    "S368": (8, 24, 11, None),
    "TORSION1": (5476, 279, 168, None),
    "TORSION2": (5476, 279, 168, None),
    "TORSION3": (5476, 240, 182, None),
    "TORSION4": (5476, 240, 182, None),
    "TORSION5": (5476, 178, 119, None),
    "TORSION6": (5476, 178, 119, None),
    "TORSIONA": (5476, 294, 187, None),
    "TORSIONB": (5476, 294, 187, None),
    "TORSIONC": (5476, 234, 178, None),
    "TORSIOND": (5476, 234, 178, None),
    "TORSIONE": (5476, 163, 138, None),
    "TORSIONF": (5476, 163, 138, None),
}


@functools.cache
def _of_size(size):
    """The bounded problems of one size, and one objective for all, which is compiled once."""
    bounded = cutest_problems.catalogue("bounded")
    names = [name for name in PAPER if PAPER[name][0] == size and name in bounded]
    problems = {name: cutest_problems.instance("bounded", name) for name in names}
    problems = {name: found for name, found in problems.items() if len(found.start) == size}
    branches = [problem.fun for problem in problems.values()]
    fun = jax.jit(lambda x, which: jax.lax.switch(which, branches, x))
    return problems, fun, jax.jit(jax.value_and_grad(fun))


def attempt(name):
    if name in cutest_problems.catalogue("bounded"):
        problems, fun, evaluate = _of_size(PAPER[name][0])
        if name not in problems:
            return {"other size": True}
        problem, args, inequalities = problems[name], (np.int32(list(problems).index(name)),), None
    else:
        problem = constrained_problems.instance(constrained_problems.catalogue()[name])
        fun, args, inequalities = problem.fun, (), problem.inequalities
    ours = bx.minimize(
        fun,
        problem.start,
        args,
        bounds=bx.Box(problem.lower, problem.upper),
        constraints=inequalities,
        method=bx.NOPTIQ(memory=PAIRS),
        tol=TOL,
        max_iter=ITERATIONS,
    )
    row = {
        "status": bx.Status(int(ours.status)).name,
        "evaluations": int(ours.nfev),
        "value": float(ours.fun),
        "optimality": float(ours.optimality),
    }
    if PAPER[name][2] is None:
        return row
    peer = scipy.optimize.minimize(
        lambda x: tuple(map(np.array, evaluate(x, *args))),
        problem.start,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
        options={"maxcor": PAIRS, "ftol": 0, "gtol": TOL, "maxiter": ITERATIONS},
    )
    return row | {"peer evaluations": peer.nfev, "peer value": float(peer.fun)}


def _ratio(pairs):
    ratios = [ours / theirs for ours, theirs in pairs] or [np.nan]
    fewer = sum(ratio < 1 for ratio in ratios)
    return (
        f"geometric mean {statistics.geometric_mean(ratios):.2f}, fewer on {fewer} of {len(ratios)}"
    )


def summary(rows):
    """For each table: ours against the paper's NOPTIQ, and both against the other code."""
    rows = {name: row for name, row in rows.items() if "status" in row}
    for number, column, peer in ((1, 2, "L-BFGS-B"), (2, 3, "LANCELOT")):
        table = [(row, PAPER[name]) for name, row in rows.items() if PAPER[name][column]]
        lost = [row["name"] for row, _ in table if row["status"] != "CONVERGED"]
        yield f"Table {number}: {len(table) - len(lost)} of {len(table)} solved. Lost: {lost}"
        table = [(row, paper) for row, paper in table if row["name"] not in lost]
        yield f"  ours / the paper's NOPTIQ: {_ratio((r['evaluations'], p[1]) for r, p in table)}"
        if number == 1:
            table = [
                (row, paper)
                for row, paper in table
                if abs(row["value"] - row["peer value"]) <= _SAME * max(1, abs(row["value"]))
            ]
        pairs = [
            (row["evaluations"], row["peer evaluations"] if number == 1 else paper[column])
            for row, paper in table
        ]
        yield f"  NOPTIQ / {peer}, the paper: {_ratio((p[1], p[column]) for _, p in table)}"
        yield f"  NOPTIQ / {peer}, here: {_ratio(pairs)}"


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PAPER, metavar="NAME", help="run these, again")
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder of saved results")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    options.results.mkdir(parents=True, exist_ok=True)
    saved = load(options.results, "paper", "noptiq")
    for name in options.only or sorted(
        set(PAPER) - set(saved), key=lambda name: (PAPER[name][0], name)
    ):
        saved[name] = {"name": name, **attempt(name)}
        with (options.results / "cutest-paper-noptiq.jsonl").open("a") as file:
            file.write(json.dumps(saved[name]) + "\n")
        print(saved[name], "the paper:", PAPER[name][1:], flush=True)
    print(*summary(saved), sep="\n")


if __name__ == "__main__":
    main()
