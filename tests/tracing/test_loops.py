"""A loop that is rolled up again computes what it did, with the same derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import boxopt_jax as bx
from boxopt_jax._tracing import loops, structure

TIMES, X = np.linspace(0.5, 10, 20).tolist(), np.linspace(0.5, 1.5, 12)
ROWS = np.random.default_rng(0).normal(size=(20, 12))


def terms(x):
    decay = lambda t, a, k: a * (t / x[4]) ** k * jnp.exp(-k * t / x[4])
    return sum((decay(t, x[0], x[1]) + decay(t, x[2], x[3]) - 1 / t) ** 2 for t in TIMES)


def chain(x):
    return sum(100 * (x[i + 1] - x[i] ** 2) ** 2 + jnp.cos(1 - x[i]) for i in range(11))


def pairs(x):
    return sum(1 / (1 + (x[i] - x[j]) ** 2) for i in range(12) for j in range(i))


def triples(x):
    points, total = np.linspace(0, 2, 1000), 0
    for k in range(10):
        height, centre, width = x[k : k + 3]
        total += height * width**2 / ((points - centre) ** 2 + width**2)
    return jnp.sum(total**2)


def rows(x):
    data = jnp.asarray(ROWS)
    return sum(jnp.where(data[i] @ x > 0, jnp.tanh(data[i] * x).sum(), 0.0) for i in range(20))


def with_a_root_that_is_only_compared(x):
    """Its slope is infinite, which must not reach the gradient."""
    roots = [jnp.sqrt(jnp.exp(x[0] * t) - 1) for t in [0.0, *TIMES]]
    return sum(2 * jnp.sin(root) ** 3 for root in roots[1:]) + (roots[0] > 1)


def length(jaxpr):
    return sum(1 for _ in structure.equations(jaxpr))


@pytest.mark.parametrize(
    "fun", [terms, jax.jit(terms), chain, pairs, triples, rows, with_a_root_that_is_only_compared]
)
def test_values_and_gradients_agree(fun):
    closed = jax.make_jaxpr(fun)(X)
    jaxpr = loops.rolled(closed.jaxpr)
    assert length(jaxpr) < 0.7 * length(closed.jaxpr)
    rolled = jax.value_and_grad(lambda x: jax.core.eval_jaxpr(jaxpr, closed.consts, x)[0])
    with jax.disable_jit():
        expected = np.hstack(jax.value_and_grad(fun)(X))
    assert np.all(np.isfinite(expected))
    np.testing.assert_allclose(np.hstack(jax.jit(rolled)(X)), expected, rtol=1e-12)


def test_a_recurrence_is_left_alone():
    def fun(x):
        for t in 3 * TIMES:
            x = jnp.sin(t * x)
        return x

    jaxpr = jax.make_jaxpr(fun)(X).jaxpr
    assert length(loops.rolled(jaxpr)) == length(jaxpr)


def test_a_solve_holds_little_more_for_a_loop_than_for_vectors():
    def vectors(x):
        t = jnp.array(TIMES)
        decay = lambda a, k: a * (t / x[4]) ** k * jnp.exp(-k * t / x[4])
        return jnp.sum((decay(x[0], x[1]) + decay(x[2], x[3]) - 1 / t) ** 2)

    sizes = [
        length(jax.make_jaxpr(lambda x, f=f: bx.minimize(f, x, lanes=1).x)(X[:5]).jaxpr)
        for f in (terms, vectors)
    ]
    assert sizes[0] < 2 * sizes[1]
