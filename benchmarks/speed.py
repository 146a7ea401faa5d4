"""Speed beside the peers, each ratio measured in one process: warm, in float64, as a median."""

import argparse
import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import ThreadpoolController, threadpool_limits

import boxopt_jax as bx
from benchmarks.problems import workloads
from benchmarks.tools import peers
from benchmarks.tools.measure import alternating, median_seconds, optimality, seconds

TOL = 1e-6


def ours(work, **options):
    """(start, datum) ↦ result, for one problem of a workload."""
    options, box = {"tol": TOL, **options}, bx.Box(work.lower, work.upper)
    return lambda start, datum: bx.minimize(work.fun, start, (datum,), bounds=box, **options)


def theirs(work):
    return lambda start, datum: (
        peers.jaxopt_lbfgsb(work.fun, start, work.lower, work.upper, datum).params
    )


def compiled(function, *inputs):
    """A call of `function` on these inputs, and the seconds spent on tracing and compiling it."""
    inputs = jax.device_put(inputs)
    elapsed, executable = seconds(lambda: jax.jit(function).lower(*inputs).compile())
    return (lambda: executable(*inputs)), elapsed


def batched(function, work):
    return compiled(jax.vmap(function, (work.start_axis, 0)), work.starts, work.data)


def share_solved(work, x, tol=TOL):
    gradient = jax.jit(jax.vmap(jax.grad(work.fun)))(x, work.data)
    return float(np.mean(optimality(x, gradient, work.lower, work.upper) <= 1.01 * tol))


def scipy_loop(work):
    """A call that solves each problem, at the better of one BLAS thread and all."""
    value_and_grad, data = jax.jit(jax.value_and_grad(work.fun)), list(jnp.asarray(work.data))
    pools = ThreadpoolController()

    def loop(threads):
        with pools.limit(limits=threads):
            for index, datum in enumerate(data):
                peers.scipy_lbfgsb(value_and_grad, work.start(index), work.lower, work.upper, datum)

    return min((functools.partial(loop, threads) for threads in (1, None)), key=median_seconds)


def objective_seconds(work, lanes=64, rounds=200):
    """For each value and gradient, when a window of lanes does nothing else."""
    work = work.head(lanes)
    evaluate = jax.vmap(jax.value_and_grad(work.fun))

    def repeat(x, data):
        def once(_, state):
            value, gradient = evaluate(state[0], data)
            return state[0] - 1e-9 * gradient, value

        return jax.lax.fori_loop(0, rounds, once, (x, jnp.zeros(lanes)))

    call, _ = compiled(repeat, np.broadcast_to(work.starts, (lanes, len(work.lower))), work.data)
    return median_seconds(call) / (lanes * rounds)


def batch(name, quick):
    """Seconds for each problem: ours and the peers', jaxopt at the best of its batch sizes."""
    work = workloads.BATCHES[name]()
    count = len(work.data)
    call, compile_seconds = batched(ours(work), work)
    results = call()
    sizes = (32,) if quick else (8, 128)
    calls = {size: batched(theirs(work), work.head(size))[0] for size in sizes}
    times = alternating({"ours": call, "scipy": scipy_loop(work.head(16)), **calls})
    return {
        "ours": times["ours"] / count,
        "scipy": times["scipy"] / 16,
        "jaxopt": min(times[size] / size for size in sizes),
        "solved": share_solved(work, results.x),
        "compile": compile_seconds,
        "objective": objective_seconds(work) * float(results.nfev.mean()),
        "evaluations": float((results.nfev + results.nhev).mean()),
    }


def variants(name, quick):
    """The default stopping test in both precisions, a gradient, and our own L-BFGS-B."""
    work = workloads.BATCHES[name]()
    count, solve = len(work.data), ours(work)
    default, _ = batched(ours(work, tol=None), work)
    results = default()
    gradient, _ = batched(
        jax.grad(lambda start, datum: jnp.sum(solve(start, datum).x ** 2), 1), work
    )
    plain, _ = batched(lambda *a: solve(*a).x, work)
    times = alternating({"default": default, "gradient": gradient, "solve": plain})
    figures = {name: time / count for name, time in times.items()} | {
        "default evaluations": float((results.nfev + results.nhev).mean()),
        "default solved": float(results.success.mean()),
        "lbfgsb": median_seconds(batched(ours(work, method="lbfgsb"), work.head(256))[0], 3) / 256,
    }
    with jax.enable_x64(False):
        work = workloads.BATCHES[name]()  # JAX has cached the first one's constants in float64
        figures["float32 solved"] = float(batched(ours(work, tol=None), work)[0]().success.mean())
    return figures


def single(dispatch, quick):
    """The latency of one peaks fit, and the time to trace and compile it.

    With `dispatch` "inline", JAX runs a call in the caller's thread, for the peers too.
    """
    jax.config.update("jax_cpu_enable_async_dispatch", dispatch != "inline")
    work = workloads.peaks(1)
    inputs = (work.starts, work.data[0])
    compiled(jax.grad(work.fun), *inputs)  # so that neither side pays for starting the compiler
    solve = ours(work)
    (call, own), (peer, other) = (
        compiled(lambda *a: solve(*a).x, *inputs),
        compiled(theirs(work), *inputs),
    )
    times = alternating({"ours": call, "scipy": scipy_loop(work), "jaxopt": peer}, 15, 21)
    return times | {"compile": own, "jaxopt compile": other}


def torsion(_, quick):
    work, tol = workloads.torsion(100 if quick else 316), 1e-8
    inputs = (work.starts, work.data[0])
    call, compile_seconds = compiled(ours(work, tol=tol), *inputs)
    result = call()
    value_and_grad = jax.jit(jax.value_and_grad(work.fun))
    value_and_grad(*inputs)
    with threadpool_limits(1):  # more threads slow its small triangular solves down
        peer, answer = seconds(
            lambda: peers.scipy_lbfgsb(
                value_and_grad, work.starts, work.lower, work.upper, inputs[1], tol=tol
            )
        )
    return {
        "n": len(work.starts),
        "ours": median_seconds(call, 3),
        "scipy": peer,
        "solved": share_solved(work, result.x[None], tol),
        "scipy solved": share_solved(work, answer.x[None], tol),
        "compile": compile_seconds,
        "objective": objective_seconds(work, 1, 50) * float(result.nfev + result.nhev),
        "lbfgsb": seconds(compiled(ours(work, tol=tol, method="lbfgsb"), *inputs)[0])[0],
    }


def devices(_, quick):
    """Seconds for a batch on one device and on two."""
    work = workloads.valleys()
    options = {"bounds": bx.Box(work.lower, work.upper), "in_axes": (0, 0, None), "tol": TOL}

    def on(count):
        mesh = jax.sharding.Mesh(np.array(jax.devices()[:count]), ("batch",))
        return lambda: bx.minimize_batch(work.fun, work.starts, (work.data,), mesh=mesh, **options)

    return alternating({"one": on(1), "two": on(2)})


MEASURES = {f.__name__: f for f in (batch, variants, single, torsion, devices)}


def main(measures):
    parser = argparse.ArgumentParser(description="Take one measurement, and print it as JSON.")
    parser.add_argument("measure", choices=measures)
    parser.add_argument("subject", nargs="?", help="a workload or a size, where one is needed")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.measure == "devices":
        jax.config.update("jax_num_cpu_devices", 2)
    print(json.dumps(measures[options.measure](options.subject, options.quick)))


if __name__ == "__main__":
    main(MEASURES)
