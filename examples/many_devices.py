"""Fit a batch that is held on the host, a chunk at a time, on all devices."""

import os

import jax
import jax.numpy as jnp
import numpy as np

import boxopt_jax as bx

jax.config.update("jax_num_cpu_devices", 2)  # without this, a CPU is one device

SIZE, CHUNK = (101, 32) if os.environ.get("BOXOPT_SMALL") else (500_001, 50_000)

rng = np.random.default_rng(0)
spectra = rng.uniform(size=(40, 3)).astype(np.float32)
amounts = rng.uniform(size=(SIZE, 3)).astype(np.float32)
mixtures = amounts @ spectra.T + 0.01 * rng.standard_normal((SIZE, 40), np.float32)


def misfit(amounts, mixture):
    return jnp.sum((spectra @ amounts - mixture) ** 2)


results = bx.minimize_batch(
    misfit,
    np.zeros(3),
    (mixtures,),
    bounds=bx.Box(0.0, 1.0),
    in_axes=(None, 0, None),
    mesh=jax.make_mesh((jax.device_count(),), ("batch",)),
    chunk_size=CHUNK,
    progress=True,
)
error = np.abs(results.x - amounts).mean()
print(results.message)
print(f"mean error of an amount: {error:.4f}")
