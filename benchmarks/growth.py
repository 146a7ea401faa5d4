"""How time and memory grow with the batch, with the data and with n."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

import boxopt_jax as bx
from benchmarks import speed
from benchmarks.problems import banded, workloads
from benchmarks.tools.measure import alternating, median_seconds, optimality, seconds


def _build(function, *inputs):
    """A call, and the bytes of working memory that the compiler plans for it."""
    inputs = jax.device_put(inputs)
    executable = jax.jit(function).lower(*inputs).compile()
    return (lambda: executable(*inputs)), executable.memory_analysis().temp_size_in_bytes


def batch(_, quick):
    """Seconds and bytes, by the number of peaks."""
    calls, memory = {}, {}
    for count in (16, 256, 16_384, 163_840):
        work = workloads.peaks(count)
        solve = jax.vmap(speed.ours(work), (None, 0))
        calls[count], memory[count] = _build(solve, work.starts, work.data)
    return {k: {"seconds": time, "bytes": memory[k]} for k, time in alternating(calls).items()}


def size(n, quick, method="auto"):
    """Seconds for each evaluation, and vectors of memory beyond the objective's, on one valley."""
    work = workloads.valleys(1, size=int(n))
    inputs = (work.starts[0], work.data[0], work.lower, work.upper)

    def solve(start, datum, lower, upper):
        box = bx.Box(lower, upper)
        return bx.minimize(work.fun, start, (datum,), bounds=box, method=method, max_iter=20)

    call, memory = _build(solve, *inputs)
    _, own = _build(jax.value_and_grad(work.fun), *inputs[:2])
    elapsed, result = seconds(call)
    if elapsed < 2:
        elapsed = median_seconds(call, 3)
    evaluations = int(result.nfev + result.nhev)
    return {"seconds": elapsed / evaluations, "vectors": (memory - own) / (8 * int(n))}


def traffic(n, quick):
    """Seconds that NumPy takes for the three passes of L-BFGS over its ten pairs, and no more."""
    rows, vector = np.ones((20, int(n))), np.ones(int(n))
    return {"seconds": median_seconds(lambda: (rows @ vector, (rows @ vector) @ rows), 15)}


def method(name, quick):
    """The same for a named method, at n = 10⁶."""
    return size(10**6, quick, name)


def fit(points, quick):
    """Seconds for one fit of six lines on a slope, with 20 parameters: ours and SciPy's trf."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, int(points))
    start = np.r_[np.ones(6), np.linspace(0.1, 0.9, 6), np.full(6, 0.03), 0, 0]
    lower = np.r_[np.zeros(12), np.full(6, 1e-3), -np.inf, -np.inf]

    def model(t, p):
        height, centre, width = p[:18].reshape(3, 6, 1)
        return jnp.sum(height / (1 + ((t - centre) / width) ** 2), axis=0) + p[18] + p[19] * t

    spread = np.repeat([0.5, 0.01, 0.01, 0.3], [6, 6, 6, 2])
    y = np.asarray(model(t, start + spread * rng.uniform(-1, 1, 20)))
    y = y + 0.05 * rng.normal(size=len(t))
    call, _ = _build(lambda t, y: bx.curve_fit(model, t, y, start, bounds=bx.Box(lower)).x, t, y)
    predict, jacobian, on_device = jax.jit(model), jax.jit(jax.jacfwd(model, 1)), jnp.asarray(t)

    def trf():
        residuals = lambda p: np.asarray(predict(on_device, p)) - y
        options = {"jac": lambda p: np.array(jacobian(on_device, p)), "x_scale": "jac"}
        return scipy.optimize.least_squares(residuals, start, bounds=(lower, np.inf), **options).x

    apart = float(np.abs(call() - trf()).max())
    return alternating({"ours": call, "trf": trf}, 1) | {"largest difference": apart}


def lines(spelling, quick):
    """Seconds for one fit of 334 Gaussians, and the lines lost: ours, and trf with its sparsity.

    The `spelling` is "summed" or "apart". Only ours finds the errors too.
    """
    summed = spelling == "summed"
    model = banded.lines(summed=summed).model
    predict = jax.jit(lambda t, p: model(t, p.reshape(-1, 3)))
    reach = scipy.sparse.diags([1.0] * (1 + 2 * summed), range(-summed, 1 + summed), (334, 334))
    options = {"jac_sparsity": scipy.sparse.kron(reach, np.ones((15, 3))), "x_scale": "jac"}

    def compare(t, y, truth, start, lower, upper):
        residuals, box = lambda p: np.asarray(predict(t, p)) - y, (lower.ravel(), upper.ravel())
        trf = functools.partial(scipy.optimize.least_squares, bounds=box, max_nfev=60, **options)
        calls = {
            "ours": lambda: bx.curve_fit(model, t, y, start, bounds=bx.Box(lower, upper)).x,
            "trf": lambda: trf(residuals, start.ravel()).x.reshape(-1, 3),
        }
        misses = {name: np.abs(call() - truth) > [0.2, 0.03, 0.03] for name, call in calls.items()}
        lost = {f"lost by {name}": int(own.any(axis=1).sum()) for name, own in misses.items()}
        return alternating(calls, 1) | lost

    seeds = range(1 if quick else 4)
    return {seed: compare(*banded.lines(seed=seed, summed=summed)[1:]) for seed in seeds}


def packing(n, quick):
    """GENCAN on circles of radius ½ that cover 40% of a square. Each must avoid a few others.

    Those are drawn at random from the ones that start near it, so that many do overlap.
    """
    rng, count, neighbours = np.random.default_rng(0), int(n) // 2, 4
    side = np.sqrt(count * np.pi / 4 / 0.4)
    start = rng.uniform(0.5, side - 0.5, (count, 2))
    start = start[np.lexsort((start[:, 0], np.floor(start[:, 1])))]
    offsets = rng.integers(1, 2 * neighbours + 1, (neighbours, count))
    others = ((np.arange(count) + offsets) % count).astype(np.int32)

    def overlap(centres, others):
        # A corner can put two circles on one centre. The speck gives them a direction to part in.
        distances = jnp.linalg.norm(centres - centres[others] + 1e-15, axis=-1)
        return jnp.sum(jnp.maximum(0, 1 - distances) ** 2)

    def solve(start, others):
        box = bx.Box(0.5, side - 0.5)
        return bx.minimize(overlap, start, (others,), bounds=box, method="gencan", tol=speed.TOL)

    call, memory = _build(solve, start, others)
    elapsed, result = seconds(call)
    value, gradient = jax.jit(jax.value_and_grad(overlap))(result.x, others)
    return {
        "n": int(n),
        "seconds": elapsed,
        "bytes": memory,
        "evaluations": int(result.nfev + result.nhev),
        "first value": float(jax.jit(overlap)(start, others)),
        "value": float(value),
        "optimality": float(optimality(result.x.ravel(), gradient.ravel(), 0.5, side - 0.5)),
    }


if __name__ == "__main__":
    speed.main({f.__name__: f for f in (batch, size, traffic, method, fit, lines, packing)})
