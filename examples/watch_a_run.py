"""Watch a solve with a progress bar and a callback, and save its history as convergence.png."""

import jax.numpy as jnp

import boxopt_jax as bx


def valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def good_enough(result):
    """Called on the host after each iteration. True stops the run."""
    return result.fun < 1e-2


result = bx.minimize(
    valley,
    jnp.zeros(6),
    bounds=bx.Box(-2.0, 2.0),
    history=200,
    callback=good_enough,
    progress=True,
)
print(result.message)
bx.plot.convergence(result, quantity="fun").figure.savefig("convergence.png")
