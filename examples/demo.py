"""Fit thousands of peaks in one `jax.vmap`, beside looped SciPy, and differentiate the fits."""

import os
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import boxopt_jax as bx

COUNT = 64 if os.environ.get("BOXOPT_SMALL") else 16_384
SAMPLE = min(COUNT, 200)  # SciPy is timed on this many
T = np.linspace(-4, 4, 32)
START = np.array([2, 0, 1, 0.1])  # height, centre, width, baseline
BOX = bx.Box(lower=[0, -3, 0.5, 0], upper=[10, 3, 3, 1])


def peak(x):
    height, centre, width, baseline = x
    return height * jnp.exp(-0.5 * ((T - centre) / width) ** 2) + baseline


def loss(x, y):
    return 0.5 * jnp.sum((peak(x) - y) ** 2)


def fit(y):
    return bx.minimize(loss, START, args=(y,), bounds=BOX, tol=1e-6)


def timed(call):
    """The output of a call, and the seconds that it takes once it is compiled."""
    jax.block_until_ready(call())
    begin = time.perf_counter()
    output = jax.block_until_ready(call())
    return output, time.perf_counter() - begin


def loop_scipy(ys, value_and_grad):
    bounds, options = scipy.optimize.Bounds(BOX.lower, BOX.upper), {"ftol": 0, "gtol": 1e-6}

    def on_host(x, y):
        value, gradient = value_and_grad(x, y)
        return float(value), np.asarray(gradient)

    solve = lambda y: scipy.optimize.minimize(
        on_host, START, (y,), "L-BFGS-B", True, bounds=bounds, options=options
    )
    return np.array([solve(y).x for y in ys])


def main():
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, -1.5, 0.4, -0.1], [5, 1.5, 1.5, 0.3], (COUNT, 4))
    ys = jax.vmap(peak)(truth) + 0.1 * rng.normal(size=(COUNT, len(T)))

    print(f"Compiling, then fitting {COUNT} peaks ...")
    fit_all = jax.jit(jax.vmap(fit))
    results, ours = timed(lambda: fit_all(ys))
    value_and_grad, sample = jax.jit(jax.value_and_grad(loss)), list(ys[:SAMPLE])
    answers, theirs = timed(lambda: loop_scipy(sample, value_and_grad))
    ours, theirs = ours / COUNT, theirs / SAMPLE
    print(f"solved:        {results.success.mean():.2%}")
    print(f"boxopt_jax:    {ours * 1e6:.1f} µs a fit")
    print(f"looped SciPy:  {theirs * 1e6:.1f} µs a fit, {theirs / ours:.0f} times as long")
    gap = np.median(abs(results.x[:SAMPLE] - answers))
    print(f"median difference between their answers: {gap:.0e}")

    print("Differentiating each fitted centre by its data ...")
    slopes = jax.jit(jax.grad(lambda ys: jax.vmap(fit)(ys).x[:, 1].sum()))(ys)
    predicted = 0.1 * np.sqrt(np.mean(np.sum(slopes**2, axis=1)))
    observed = np.sqrt(np.mean((results.x[:, 1] - truth[:, 1]) ** 2))
    print(
        f"error of the centres: {predicted:.4f} predicted by the gradient, {observed:.4f} observed"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
