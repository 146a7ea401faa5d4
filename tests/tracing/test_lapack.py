import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import jax.scipy.linalg as linalg
import numpy as np
import pytest

from boxopt_jax._tracing import lapack

old_jaxlib = pytest.mark.skipif(not lapack._CAN_HANG, reason="this jaxlib needs no guard")
POINTS = np.random.default_rng(0).uniform(1, 2, size=(2, 5, 3))


def matrix(x):
    return jnp.diag(x) + 0.1 * jnp.outer(x, x)


@jax.custom_vjp
def only_in_the_rule(x):
    return jnp.sum(x**3)


only_in_the_rule.defvjp(
    lambda x: (only_in_the_rule(x), x),
    lambda x, bar: (3 * bar * jnp.linalg.solve(jnp.diag(1 / x), x),),
)

FUNCTIONS = {
    "cholesky": lambda x: x @ linalg.cho_solve(linalg.cho_factor(matrix(x)), x),
    "solve in a loop": lambda x: jax.lax.fori_loop(
        0, 2, lambda _, v: jnp.linalg.solve(matrix(x), v), x
    )[0],
    "custom_jvp in remat": jax.checkpoint(lambda x: jnp.linalg.slogdet(matrix(x))[1]),
    "custom_vjp": only_in_the_rule,
    "its own batch": lambda x: jnp.linalg.eigvalsh(jnp.stack([matrix(x), matrix(x**2)])).prod(),
    "svd and qr": lambda x: jnp.linalg.svdvals(matrix(x))[0] * jnp.linalg.qr(matrix(x))[1][1, 2],
    "tridiagonal": lambda x: jax.lax.linalg.tridiagonal_solve(
        x.at[0].set(0), 5 * x, x.at[2].set(0), x[:, None]
    )[1, 0],
}


def batched_calls(lowered):
    calls = re.findall(r'custom_call @lapack_.*num_batch_dims = "(\d+)"', lowered.as_text())
    assert calls
    return sum(count != "0" for count in calls)


@old_jaxlib
@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.sampled(4)
def test_derivatives_of_a_batch_are_the_same_and_give_lapack_no_batch(name):
    closed = jax.make_jaxpr(FUNCTIONS[name])(POINTS[0, 0])
    jaxpr = lapack.guard(closed.jaxpr)

    def lowered(function):
        both = lambda x: (function(x), jax.jacrev(jax.grad(function))(x))
        return jax.jit(jax.vmap(jax.vmap(both))).lower(POINTS)

    plain = lowered(FUNCTIONS[name])
    safe = lowered(lambda x: jax.core.eval_jaxpr(jaxpr, closed.consts, x)[0])
    assert batched_calls(plain) and not batched_calls(safe)
    # The reference is run one problem at a time, or it might hang.
    value, hessian = safe.compile()(POINTS)
    gradient, x = jax.jit(jax.grad(FUNCTIONS[name])), jnp.asarray(POINTS[1, 3])
    differences = [(gradient(x + h) - gradient(x - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert value[1, 3] == pytest.approx(FUNCTIONS[name](x))
    np.testing.assert_allclose(hessian[1, 3], differences, rtol=1e-6, atol=1e-7)


@old_jaxlib
def test_an_accelerator_keeps_its_batch():
    jaxpr = lapack.guard(jax.make_jaxpr(FUNCTIONS["cholesky"])(POINTS[0, 0]).jaxpr)
    traced = jax.jit(jax.vmap(lambda x: jax.core.eval_jaxpr(jaxpr, [], x))).trace(POINTS[0])
    assert "while" not in traced.lower(lowering_platforms=("tpu",)).as_text()


def test_a_function_without_lapack_is_left_alone():
    jaxpr = jax.make_jaxpr(jax.nn.softplus)(1.0).jaxpr
    assert lapack.guard(jaxpr) is jaxpr


@pytest.mark.thorough
def test_a_batch_of_gaussian_processes_does_not_hang():
    script, root = Path(__file__).with_name("gaussian_processes.py"), Path(__file__).parents[2]
    command = [sys.executable, "-c", script.read_text("utf-8")]
    done = subprocess.run(command, cwd=root, timeout=300, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
