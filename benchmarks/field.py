"""Time the jobs of `jobs.py` beside their peers: warm, in float64, with default options.

Ours is `jit(vmap(...))` of the call that each job names. Times are seconds for
each problem. "worse" is the share of the peer's sample on which our minimum is the higher one.
"""

import argparse
import importlib.util
import json
import os

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from threadpoolctl import ThreadpoolController

from benchmarks import jobs
from benchmarks.problems.respelled import RESPELLED
from benchmarks.speed import compiled, theirs
from benchmarks.tools import limit, peers
from benchmarks.tools.measure import alternating, seconds
from boxopt_jax._engine.scheduler import default_lanes
from boxopt_jax._tracing.structure import footprint

JOBS = jobs.JOBS | RESPELLED
PARTS = ("peers", "others", "minimize", "limit", "lanes", "stderr", "gradient", "batch")
_LOOPED, _MAPPED = 24, 32  # problems given to a peer in a loop, and under vmap
_WORSE = 1e-6  # the share by which a minimum must be higher to count as another


def looped(solve, job):
    data, pools = job.work.data[:_LOOPED], ThreadpoolController()

    def call():
        with pools.limit(limits=1):
            return np.array([solve(datum) for datum in data])

    return call, None


def lbfgsb(job):
    (_, start, _, lower, upper), jitted = job.work, jax.jit(jax.value_and_grad(job.work.fun))

    def on_host(x, datum):
        value, gradient = jitted(x, datum)
        return float(value), np.asarray(gradient)

    options = {"jac": True, "method": "L-BFGS-B", "bounds": scipy.optimize.Bounds(lower, upper)}
    return looped(
        lambda y: scipy.optimize.minimize(on_host, start, (jnp.asarray(y),), **options).x, job
    )


def trf(job):
    predict = lambda p: job.model(job.points, p)
    model, jacobian, work = jax.jit(predict), jax.jit(jax.jacfwd(predict)), job.work

    def solve(y):
        functions = lambda p: np.asarray(model(p)) - y, work.starts, lambda p: np.array(jacobian(p))
        return scipy.optimize.least_squares(*functions, (work.lower, work.upper), x_scale="jac").x

    return looped(solve, job)


def nnls(job):
    return looped(lambda y: scipy.optimize.nnls(job.points, y)[0], job)


def mapped(solve, job):
    return compiled(jax.vmap(solve), job.work.data[:_MAPPED])


def jaxopt(job):
    peers.import_jaxopt()
    return mapped(lambda datum: theirs(job.work)(job.work.starts, datum), job)


def optimistix(job):
    """It has no bounds, so it solves another problem and never counts as the fastest."""
    import optimistix

    method, start = optimistix.LevenbergMarquardt(1e-8, 1e-8), jnp.asarray(job.work.starts)
    residuals = lambda p, y: job.model(job.points, p) - y
    return mapped(
        lambda y: optimistix.least_squares(residuals, method, start, y, throw=False).value, job
    )


def nlsq(job):
    """The seconds of its first fit, and of each later one. It has no batches, so it is looped."""
    os.environ["NLSQ_DISABLE_PERSISTENT_CACHE"] = "1"
    from nlsq import CurveFit

    jax.config.update("jax_enable_compilation_cache", False)
    fitter, (_, start, data, *box) = CurveFit(), job.work
    model = lambda points, *p: job.model(points, jnp.stack(p))
    fit = lambda y: fitter.curve_fit(model, job.points, y, start, bounds=box).x
    first, *later = (seconds(lambda y=y: fit(y))[0] for y in data[:_LOOPED])
    return first, float(np.median(later))


PEERS = {peer.__name__: peer for peer in (lbfgsb, trf, nnls, jaxopt, optimistix)}


def outcome(result):
    """What is returned, so that the compiler drops the covariance."""
    return result.x, result.success, result.nfev, result.nhev


def _lanes(job):
    """The default width. Giving it switches the single kernel off."""
    gradient = jax.make_jaxpr(jax.grad(job.work.fun))(job.work.starts, job.work.data[0])
    return default_lanes("cpu", footprint(gradient))


def measure(name, parts, rounds=5, **options):
    """The figures of one job. `options` are `count` and `seed`."""
    job = JOBS[name](**options)
    data, is_fit = job.work.data, job.model is not None
    compiled(jax.grad(job.work.fun), job.work.starts, data[0])  # starts the compiler
    wanted = {"ours": lambda y: outcome(job.solve(y))}
    if is_fit and "minimize" in parts:
        wanted["minimize"] = lambda y: outcome(job.minimize(y))
    if "lanes" in parts:
        wanted["lanes"] = lambda y: outcome(job.solve(y, lanes=_lanes(job)))
    if is_fit and "stderr" in parts:
        wanted["stderr"] = lambda y: (outcome(fit := job.solve(y)), fit.stderr)
    if "gradient" in parts:
        wanted["gradient"] = jax.grad(lambda y: jnp.sum(job.solve(y).x ** 2))
    built = {label: compiled(jax.vmap(function), data) for label, function in wanted.items()}
    if is_fit and "batch" in parts:
        built["batch"] = (lambda: job.curve_fit(data).x), None
    names = job.peers if "others" in parts else dict.fromkeys([job.peers[0], "jaxopt"])
    names = [peer for peer in names if peer in job.peers and {"peers", "others"} & set(parts)]
    built |= {peer: PEERS[peer](job) for peer in names}

    answers = {label: call() for label, (call, _) in built.items()}
    times = alternating({label: call for label, (call, _) in built.items()}, rounds)
    sizes = {label: len(jax.tree.leaves(answer)[0]) for label, answer in answers.items()}
    figures = {
        "seconds": {label: time / sizes[label] for label, time in times.items()},
        "compile": {label: time for label, (_, time) in built.items() if time},
    }
    values = jax.jit(jax.vmap(job.work.fun))
    value = lambda x: np.asarray(values(x[:_LOOPED], data[:_LOOPED]))
    for label in ("ours", "minimize")[: 1 + ("minimize" in built)]:
        x, success, *counts = answers[label]
        figures[label] = {"solved": float(success.mean()), "evaluations": float(sum(counts).mean())}
        if names:
            best = np.fmin.reduce([value(answers[peer]) for peer in names if peer != "optimistix"])
            figures[label]["worse"] = float(np.mean(~(value(x) <= best + _WORSE * abs(best))))
    if "limit" in parts:
        figures["limit"] = limit.multiple(job, built["ours"][0])
    if "others" in parts and "trf" in job.peers and importlib.util.find_spec("nlsq"):
        figures["nlsq"] = nlsq(job)
    return figures


def fastest_peer(times):
    rivals = [peer for peer in PEERS if peer in times and peer != "optimistix"]
    return min(rivals, key=times.get, default=None)


def describe(name, figures):
    times, compiles = figures["seconds"], figures["compile"]
    fastest = fastest_peer(times)
    for label in filter(figures.__contains__, ("ours", "minimize")):
        own = figures[label]
        line = f"{name:22}{label:10}{1e6 * times[label]:9.2f} µs"
        line += f"  {times[fastest] / times[label]:6.1f}× {fastest}" if fastest else ""
        line += f"  solved {own['solved']:.2%}  evaluations {own['evaluations']:.1f}"
        line += f"  worse {own['worse']:.0%}" if fastest else ""
        line += f"  compile {compiles[label]:.1f} s"
        line += f" = {compiles[label] / compiles['jaxopt']:.2f} jaxopt" if "jaxopt" in times else ""
        yield line
    for label in filter(times.__contains__, ("lanes", "stderr", "gradient", "batch", *PEERS)):
        line = f"{name:22}{label:10}{1e6 * times[label]:9.2f} µs"
        line += f"  {times[label] / times['ours']:6.2f} times ours"
        yield line + (f"  compile {compiles[label]:.1f} s" if label in compiles else "")
    if "limit" in figures:
        yield f"{name:22}{figures['limit']:.2f} times the limit of ten evaluations with curvature"
    if "nlsq" in figures:
        first, later = figures["nlsq"]
        yield f"{name:22}nlsq      {later / times['ours']:.0f} times ours  first fit {first:.1f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"of {', '.join(JOBS)}; all by default")
    parser.add_argument(
        "--with",
        dest="parts",
        nargs="*",
        choices=[*PARTS, "all"],
        default=["peers"],
        help="the fastest peer and jaxopt (the default); the other peers too; a fit given to "
        "minimize; the limit; lanes in place of one kernel; the cost of stderr, or of "
        "a gradient; curve_fit on the whole batch, with stderr, on every core",
    )
    parser.add_argument("--count", type=int, help="problems in the batch")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--json", action="store_true", help="print the figures as one line")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"no such job: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    parts = PARTS if "all" in options.parts else options.parts
    sizes = {"seed": options.seed} | ({"count": options.count} if options.count else {})
    found = {}
    for name in options.jobs or JOBS:
        found[name] = measure(name, parts, **sizes)
        print(*describe(name, found[name]), sep="\n", flush=True)
    if options.json:
        print(json.dumps(found))


if __name__ == "__main__":
    main()
