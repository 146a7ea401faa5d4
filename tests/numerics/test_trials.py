"""A trial pays for its gradient only if it gets one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import boxopt_jax as bx
from boxopt_jax._numerics.searches.trials import try_point
from tests.flat_problems import flat_problem

backward_passes = []


@jax.custom_vjp
def watched(x):
    return x


def _backward(_, cotangent):
    jax.debug.callback(lambda: backward_passes.append(1))
    return (cotangent,)


watched.defvjp(lambda x: (x, None), _backward)


def bowl(x, offset):
    return offset + jnp.sum((watched(x) - 1) ** 2)


@jax.jit
def attempt(problem, point, counts, x):
    return try_point(problem, point, x, counts, lambda gain: gain > 0)


@pytest.mark.parametrize(
    ("x", "offset", "gradients"),
    [(0.5, 0.0, 1), (3.0, 0.0, 0), (3.0, 1e20, 1)],
    ids=["wanted", "not wanted", "hidden by rounding"],
)
def test_the_backward_pass_runs_only_where_it_is_counted(x, offset, gradients):
    start = flat_problem(bowl, [0.0], (offset,))
    jax.effects_barrier()
    backward_passes.clear()
    trial, counts = jax.block_until_ready(attempt(*start, np.array([x])))
    jax.effects_barrier()
    assert (counts.nfev, counts.njev, len(backward_passes)) == (1, gradients, gradients)
    assert trial.has_gradient == gradients
    assert trial.gain == 1 - (x - 1) ** 2
    assert trial.point.gradient == gradients * 2 * (x - 1)


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.parametrize(
    ("fun", "options"),
    [(valley, {"ad_mode": "forward"}), (jax.value_and_grad(valley), {"value_and_grad": True})],
    ids=["forward mode", "own gradient"],
)
def test_only_a_gradient_that_comes_with_the_value_counts_at_every_trial(fun, options):
    result = bx.minimize(fun, np.array([-1.2, 1]), method="lmbopt", tol=1e-8, **options)
    np.testing.assert_allclose(result.x, 1, atol=1e-7)
    assert (result.njev == result.nfev) == ("value_and_grad" in options)
