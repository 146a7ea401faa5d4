"""The experiments of the methods' papers, each by its paper's own rules.

"lmbopt" runs LMBOPT beside SciPy's L-BFGS-B, "newton" runs NOONTIME and TRDC beside Ipopt, and
"gencan" runs both kinds of products. Each result is saved as it arrives, so a run resumes.
"""

import argparse
import functools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import boxopt_jax as bx
from benchmarks.cutest import RESULTS
from benchmarks.problems import constrained as constrained_problems
from benchmarks.problems import cutest as cutest_problems
from benchmarks.problems import gencan as gencan_problems
from benchmarks.tools import comparisons, constrained_peers, peers
from benchmarks.tools.measure import optimality

KINDS = ("bounded", "unconstrained")
_LMBOPT_TOL, _GENCAN_TOL, _NEWTON_TOL = 1e-6, 1e-5, 1e-8
_NOONTIME_ITERATIONS, _TRDC_ITERATIONS = 5000, 1000


def _minimize(problem, method, **limits):
    box = bx.Box(problem.lower, problem.upper)
    result = bx.minimize(problem.fun, problem.start, bounds=box, method=method, **limits)
    counts = {name: int(getattr(result, name)) for name in ("nit", "nfev", "njev", "nhev")}
    row = {"solved": bool(result.success), "stalled": bool(result.status == bx.Status.STALLED)}
    return row | counts | {"value": float(result.fun)}


def shifted(problem):
    """The problem from the start (53) of the LMBOPT paper."""
    i = np.arange(1, len(problem.start) + 1)
    start = (-1.0) ** (i - 1) * 2 / (2 + i)
    return problem._replace(start=np.clip(start, problem.lower, problem.upper))


def _within_budget(problem, row):
    cost = row["nfev"] + 2 * row["njev"]
    return row | {"cost": cost, "solved": row["solved"] and cost <= problem.budget}


def lmbopt(problem):
    row = _minimize(shifted(problem), "lmbopt", tol=_LMBOPT_TOL, max_evals=problem.budget)
    return _within_budget(problem, row)


def lbfgsb(problem):
    evaluate, limits = jax.jit(jax.value_and_grad(problem.fun)), {"max_evals": problem.budget // 3}
    result = peers.scipy_lbfgsb(evaluate, *shifted(problem)[1:], tol=_LMBOPT_TOL, **limits)
    value, gradient = evaluate(result.x)
    solved = np.isfinite(value) and optimality(result.x, gradient, *problem[2:]) <= _LMBOPT_TOL
    row = {"solved": bool(solved), "nfev": result.nfev, "njev": result.nfev, "value": float(value)}
    return _within_budget(problem, row)


def noontime(problem):
    return _minimize(problem, "noontime", tol=_NEWTON_TOL, max_iter=_NOONTIME_ITERATIONS)


def trdc(problem, **options):
    """The paper scales f down until its first gradient is at most 100 long."""
    steepness = max(1, np.linalg.norm(jax.jit(jax.grad(problem.fun))(problem.start)) / 100)
    tol = _NEWTON_TOL * (steepness if np.isfinite(steepness) else 1)
    return _minimize(problem, bx.TRDC(**options), tol=tol, max_iter=_TRDC_ITERATIONS)


def ipopt(problem):
    """Judged by its own verdict, as in both papers. It takes one Hessian in each iteration."""
    none, points = lambda x: jnp.zeros(0), []
    general = constrained_problems.Instance(problem.fun, none, none, *problem[1:], (0, 0))
    first_order, hessian = jax.jit(general.first_order), jax.jit(general.hessian)

    def counted(x, *weights):
        points.append(None)
        return hessian(x, *weights)

    x, solved = constrained_peers.ipopt(general, first_order, counted)
    value = float(first_order(x)[0])
    return {"solved": bool(solved), "stalled": False, "nit": len(points), "value": value}


def gencan(problem, products):
    return _minimize(problem, bx.GENCAN(products=products), tol=_GENCAN_TOL)


SOLVERS = {
    "lmbopt": {"LMBOPT": lmbopt, "L-BFGS-B": lbfgsb},
    "newton": {
        "NOONTIME": noontime,
        "TRDC": trdc,
        "TRDC, one rho": functools.partial(trdc, dense_limit=0),
        "Ipopt": ipopt,
    },
    "gencan": {kind: functools.partial(gencan, products=kind) for kind in ("exact", "quotients")},
}


def problems(paper, max_size, every):
    """The set, the name and a builder of each problem."""
    if paper == "gencan":
        yield from (("bounded", *entry) for entry in gencan_problems.PROBLEMS.items())
        return
    for kind, stride in zip(KINDS, (every[0], every[-1]), strict=True):
        sizes = {
            name: sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(lambda p=p: p.y0)))
            for name, p in cutest_problems.catalogue(kind).items()
        }
        for name in [name for name, size in sizes.items() if size <= max_size][::stride]:
            yield kind, name, functools.partial(cutest_problems.instance, kind, name)


def lmbopt_table(rows):
    """Solved, and the efficiencies of the paper's Table 1."""
    for kinds in (KINDS[:1], KINDS[1:], KINDS):
        series = {s: {n: r for n, r in own.items() if n[0] in kinds} for s, own in rows.items()}
        names = comparisons.shared_names(series)
        by = {m: comparisons.efficiencies(series, m, names) for m in ("njev", "nfev", "cost")}
        for solver, own in series.items():
            solved = sum(own[name]["solved"] for name in names)
            scores = ", ".join(f"{measure} {by[measure][solver]:.0f}" for measure in by)
            yield f"{' and '.join(kinds)}, {solver}: {solved} of {len(names)}; efficiency {scores}"


def newton_table(rows):
    """Solved, and the classes (3.2) of the NOONTIME thesis. Both papers accept a stall."""
    names, theirs = comparisons.shared_names(rows), rows["Ipopt"]
    for solver, own in rows.items():
        ended = {n: own[n] | {"solved": own[n]["solved"] or own[n]["stalled"]} for n in names}
        strict, lenient = (sum(part[n]["solved"] for n in names) for part in (own, ended))
        yield f"{solver}: {strict} of {len(names)} reach the tolerance, {lenient} that or a stall"
        if own is not theirs:
            both = [n for n in names if ended[n]["solved"] and theirs[n]["solved"]]
            mine, other = (np.array([part[n]["nit"] for n in both]) for part in (own, theirs))
            error = (mine - other) / (np.minimum(mine, other) + 1)
            classes = [int(np.sum(part)) for part in (error < -1, abs(error) <= 1, error > 1)]
            yield f"  f lower, the same, higher: {comparisons.final_values(ended, theirs)}"
            yield f"  iterations fewer, similar, more: {classes}"


def gencan_table(rows):
    """The columns of the paper's Tables 4 and 5."""
    for products, own in rows.items():
        for (_, name), row in own.items():
            counts = ", ".join(f"{key} {row[key]}" for key in ("nit", "nfev", "njev", "nhev"))
            yield f"{name}, {products}: solved {row['solved']}, {counts}, f {row['value']:.3e}"


TABLES = {"lmbopt": lmbopt_table, "newton": newton_table, "gencan": gencan_table}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paper", choices=SOLVERS)
    parser.add_argument("--max-size", type=int, default=500, help="skip problems with a larger n")
    parser.add_argument(
        "--every",
        type=int,
        nargs="+",
        default=[1],
        help="take every k-th problem, or give a k for each set",
    )
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder of saved results")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    options.results.mkdir(parents=True, exist_ok=True)
    path = options.results / f"paper-{options.paper}.jsonl"
    path.touch()
    saved = {tuple(row["key"]): row for row in map(json.loads, path.read_text().splitlines())}
    rows = {solver: {} for solver in SOLVERS[options.paper]}
    for kind, name, build in problems(options.paper, options.max_size, options.every):
        problem = None
        for solver, solve in SOLVERS[options.paper].items():
            if (key := (solver, kind, name)) not in saved:
                problem = problem or build()
                saved[key] = {"key": key, "n": len(problem.start)} | solve(problem)
                with path.open("a") as file:
                    print(json.dumps(saved[key]), file=file)
                print(saved[key], flush=True)
            rows[solver][kind, name] = saved[key]
        jax.clear_caches()
    print(*TABLES[options.paper](rows), sep="\n")


if __name__ == "__main__":
    main()
