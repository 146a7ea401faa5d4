"""The problems whose counts the GENCAN paper prints, at its sizes, and its circle packing.

Of the first kind sif2jax has few, and at other sizes, so they are written from CUTE's formulas.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.problems.cutest import Instance


def _instance(fun, start, lower, upper):
    return Instance(fun, *(np.array(v, float) for v in np.broadcast_arrays(start, lower, upper)))


def bdexp(n=5000):
    def fun(x):
        pairs = x[:-2] + x[1:-1]
        return jnp.sum(pairs * jnp.exp(-x[2:] * pairs))

    return _instance(fun, np.ones(n), 0, np.inf)


def explin(n=120, m=10):
    def fun(x):
        return jnp.sum(jnp.exp(0.1 * x[:m] * x[1 : m + 1])) - 10 * np.arange(1, n + 1) @ x

    return _instance(fun, np.zeros(n), 0, 10)


def _with_quadratic(term, n=120, m=10):
    def fun(x):
        coupled = term(np.arange(1, m + 1) / m, x[:m] * x[1 : m + 1])
        rest = 4 * x[m:-1] ** 2 + 2 * x[-1] ** 2 + x[m:-1] * x[-1]
        return jnp.sum(coupled) + jnp.sum(rest) - 10 * np.arange(1, n + 1) @ x

    bounded = np.arange(n) < m
    return _instance(fun, 0, np.where(bounded, 0, -np.inf), np.where(bounded, 10, np.inf))


def expquad():
    return _with_quadratic(lambda weight, product: jnp.exp(0.1 * weight * product))


def qrtquad():
    return _with_quadratic(lambda weight, product: weight * product**4)


def chebyqad(n=50):
    integrals = np.array([0 if i % 2 else -1 / (i**2 - 1) for i in range(1, n + 1)])

    def fun(x):
        def next_degree(last, _):  # the recurrence of Chebyshev's polynomials on [0, 1]
            return (last[1], (4 * x - 2) * last[1] - last[0]), jnp.mean(last[1])

        _, means = lax.scan(next_degree, (jnp.ones(n), 2 * x - 1), length=n)
        return jnp.sum((means - integrals) ** 2)

    return _instance(fun, np.arange(1, n + 1) / (n + 1), 0, 1)


def nonscomp(n=10_000):
    def fun(x):
        return (x[0] - 1) ** 2 + 4 * jnp.sum((x[1:] - x[:-1] ** 2) ** 2)

    return _instance(fun, 3, np.where(np.arange(n) % 2, -100, 1), 100)


def packing(count=200):
    """Section 6, with every pair: circles of radius ½ that cover 60% of a square."""
    side, (first, second) = np.sqrt(count * np.pi / 4 / 0.6), np.triu_indices(count, 1)

    def fun(x):
        centres = x.reshape(count, 2)
        squares = jnp.sum((centres[first] - centres[second]) ** 2, axis=1)
        return jnp.sum(jnp.maximum(0, 1 - jnp.sqrt(squares + 1e-30)) ** 2)

    start = np.random.default_rng(0).uniform(0.5, side - 0.5, 2 * count)
    return _instance(fun, start, 0.5, side - 0.5)


PROBLEMS = {
    build.__name__.upper(): build
    for build in (bdexp, explin, expquad, qrtquad, chebyqad, nonscomp, packing)
}
