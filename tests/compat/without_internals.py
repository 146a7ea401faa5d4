"""Solves problems in a process whose JAX has lost the names that are given as arguments.

The first says whether they have "moved" into private modules, or are "gone".
"""

import importlib
import sys
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)
for path in sys.argv[2:]:
    module, _, name = path.rpartition(".")
    delattr(importlib.import_module(module), name)
warnings.simplefilter("error")
has_moved, load = sys.argv[1] == "moved", importlib.import_module
with mock.patch(
    "importlib.import_module",
    lambda n, *a: load(n if has_moved or "jax._src" not in n else "os", *a),
):
    bx = load("boxopt_jax")
assert has_moved == load("boxopt_jax._compat.internals").HAS_RULES


def solution(centre, size=2, method="auto"):
    fun = lambda x: jnp.sum((x - centre) ** 2)
    return bx.minimize(fun, np.zeros(size), bounds=bx.Box(-1, 1), method=method).x


centres, expected = np.array([0.5, 2.0]), np.array([[0.5], [1.0]])
mesh = jax.sharding.Mesh(np.array(jax.devices()), "batch")
if has_moved:
    each = jax.shard_map(
        jax.vmap(solution), mesh=mesh, in_specs=jax.P("batch"), out_specs=jax.P("batch")
    )
    assert np.allclose(jax.jit(each)(centres), expected)
    sys.exit()
assert np.allclose(solution(0.5), 0.5)
# Above 20 variables LAPACK takes the derivative's systems in turn.
slopes = jax.jit(jax.vmap(jax.grad(lambda centre: solution(centre, 24, "spg")[0])))(centres)
assert np.allclose(slopes, [1, 0])
batch = bx.minimize_batch(
    lambda x, centre: jnp.sum((x - centre) ** 2),
    np.zeros((2, 1)),
    (centres,),
    bounds=bx.Box(-1, 1),
    mesh=mesh,
    method="spg",
)
assert np.allclose(batch.x, expected)
