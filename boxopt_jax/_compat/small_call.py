"""Asks XLA to emit a call as one CPU function, and finds out whether it can.

XLA promises nothing about the attribute `xla_cpu_small_call`, and aborts the process on a call that
it cannot emit. So a jaxlib that is new to this library first compiles a trial in a child process.
"""

import functools
import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from boxopt_jax._compat import internals, releases

LARGEST = 4000  # elements in one array; from 4096 on, XLA leaves a reduction to a library
_PATIENCE = 60  # seconds for the trial, which takes about two

Flat = Callable[[list[Array]], list[Array]]


def as_kernel(function: Flat) -> Flat:
    """`function`, as one call with the attribute."""

    @internals.xla_metadata_call(xla_cpu_small_call="true", inlineable="false")
    def tagged(arrays: list[Array]) -> tuple[list[Array], list[Array]]:
        return function(arrays), arrays

    def on_cpu(arrays: list[Array]) -> list[Array]:
        # The emitter aborts on an input that nothing reads. So each is also an output, and the
        # barriers keep XLA from dropping that, or from putting a constant in its place.
        return lax.optimization_barrier(tagged(lax.optimization_barrier(arrays)))[0]

    return on_cpu


@functools.cache
def is_supported() -> bool:
    """Whether `as_kernel` may be used."""
    if internals.xla_metadata_call is None:
        return False
    return releases.PASSED_KERNEL_TRIAL or succeeds(f"from {__name__} import trial; trial()")


def succeeds(code: str) -> bool:
    """Whether this code runs to its end in another Python, which has our modules and only a CPU."""
    if not sys.executable or getattr(sys, "frozen", False):  # that would start the application
        return False
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-P", "-c", code]
    try:
        subprocess.run(command, env=environment, capture_output=True, timeout=_PATIENCE, check=True)
    except (OSError, subprocess.SubprocessError):
        return False
    return True


def trial() -> None:
    """Raises, or aborts, unless a kernel of every operation compiles, as one call, and runs."""
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    inputs = [rng.uniform(0.1, 1, 32), rng.random((LARGEST // 32, 32), np.float32), np.ones(1)]

    def flat(arrays: list[Array]) -> list[Array]:  # which leaves one input unread
        return jax.tree.leaves(every_operation(*arrays[:2]))

    quick: dict[str, Any] = {"xla_backend_optimization_level": 0}
    kernel = jax.jit(as_kernel(flat)).lower(inputs).compile(quick)
    main = (kernel.as_text() or "").partition("\nENTRY ")[2]
    if " call(" not in main or " fusion(" in main:
        raise RuntimeError("XLA has dissolved the call")
    if not all(np.isfinite(output).all() for output in kernel(inputs)):
        raise RuntimeError("The kernel computes wrongly")


def every_operation(x: Array, matrix: Array) -> Any:
    """Uses each primitive that reaches a kernel. `x` has 32 entries in (0, 1)."""
    smooth: list[Any] = [jnp.exp, jnp.expm1, jnp.log, jnp.log1p, jax.nn.sigmoid, lax.rsqrt]
    smooth += [jnp.arctan, jnp.cos, jnp.cosh, lax.erf, lax.erfc, jnp.sin, jnp.sinh, jnp.tan]
    smooth += [jnp.square, jnp.abs, jnp.floor, jnp.sign, jnp.negative, jnp.cumsum, jnp.flip]
    smooth += [jnp.sqrt, jnp.tanh, jax.nn.relu, lax.stop_gradient, lax.optimization_barrier]
    smooth += [jnp.ceil, jnp.round, lax.round]
    y = sum(f(x) for f in smooth) + jnp.arctan2(x, 2.0) + x**x - x**3 / (1 + x) + jnp.copy(x)
    y += jax.grad(lambda x: jnp.sum(x * jnp.sin(x)))(x) + jnp.diagonal(jnp.outer(x, x))
    tests = (x > 0.2) & (x < 0.9) | ~(x >= 0.5) ^ (x <= 0.7) | (x == 1) & (x != 2) & jnp.isfinite(x)
    top, bottom = jnp.argmax(x), jnp.argmin(x)
    y += jnp.where(tests, x.max(), x.min()) + tests.all() + tests.any() + jnp.minimum(x, 0.5)
    y += x[(jnp.arange(len(x), dtype=jnp.uint32) >> 1).astype(jnp.int32)] + lax.rem(x, 0.3 * x)
    y = lax.dynamic_update_slice(y, lax.dynamic_slice(x, (top,), (2,)), (bottom,))
    y += jnp.concatenate(jnp.split(x, 2)[::-1]) + jnp.pad(x[1:], (0, 1)) + x[0]
    y += jnp.stack(jnp.unstack(x.reshape(2, -1))).T.ravel()
    y += lax.reduce(x, x.dtype.type(1), lambda a, b: a * b, (0,))
    y = lax.cond(top > bottom, jnp.sin, jnp.cos, lax.scan(lambda y, a: (y + a, None), y, x)[0])
    y = lax.while_loop(lambda y: y.sum() < 100, lambda y: y + 1, y)
    return y, jnp.sum(matrix * y, axis=1), jnp.sum(jnp.sin(matrix)), (matrix @ y) @ matrix
