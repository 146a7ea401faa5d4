"""Hangs on jaxlib 0.10.2 unless LAPACK is guarded, so a test runs it in a process of its own."""

import os

import jax
import jax.numpy as jnp
import numpy as np

import boxopt_jax as bx

if hasattr(os, "sched_setaffinity"):  # the fewer threads in the pool, the sooner all of them wait
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
times = np.linspace(0, 5, 24)
series = np.sin(rng.uniform(1, 2, (128, 1)) * times) + 0.2 * rng.normal(size=(128, 24))


def loss(p, y):
    kernel = p[0] ** 2 * jnp.exp(-0.5 * ((times[:, None] - times) / p[1]) ** 2)
    factor = jnp.linalg.cholesky(kernel + p[2] ** 2 * jnp.eye(24))
    return 0.5 * y @ jax.scipy.linalg.cho_solve((factor, True), y) + jnp.log(jnp.diag(factor)).sum()


start, box = np.array([1, 1, 0.3]), bx.Box(0.02, 10.0)
mapped = jax.jit(jax.vmap(lambda y: bx.minimize(loss, start, (y,), bounds=box).success))
assert all(mapped(series).all() for _ in range(10))


def noise(series):
    mesh = jax.make_mesh((2,), ("batch",), axis_types=(jax.sharding.AxisType.Auto,))
    options = {"bounds": box, "in_axes": (None, 0, None), "mesh": mesh}
    result = bx.minimize_batch(loss, start, (series,), **options)
    return result.x[:, 2].sum(), result.success


with_slopes = jax.jit(jax.value_and_grad(noise, has_aux=True))
for _ in range(3):
    (total, success), slopes = with_slopes(series)
    # The fitted noise is proportional to the data, which by Euler's theorem fixes this sum.
    assert np.all(success) and np.isclose(np.vdot(slopes, series), total, rtol=1e-5)
