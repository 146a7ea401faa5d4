import jax
import jax.numpy as jnp
import numpy as np
import pytest

from boxopt_jax._tracing import scatters, structure

WRITES = {  # and whether the scatter goes
    "entry": (lambda a, v: a.at[1, -1].set(v), True),
    "row": (lambda a, v: a.at[0].add(v * a[1]), True),
    "column": (lambda a, v: a.at[:, 2].set(v), True),
    "out of range": (lambda a, v: a.at[5].set(v), True),
    "in a loop": (lambda a, v: jax.lax.fori_loop(0, 2, lambda k, a: a.at[k].add(v * k), a), True),
    "several": (lambda a, v: a.at[jnp.array([0, 0])].add(v), False),
    "slice": (lambda a, v: a.at[0, 1:].set(v), False),
    "clipped": (lambda a, v: a.at[5].set(v, mode="clip"), False),
}


@pytest.mark.parametrize("name", WRITES)
def test_values_and_slopes_stay(name):
    (write, goes), inputs = WRITES[name], (jnp.arange(6.0).reshape(2, 3), jnp.asarray(7.0))
    closed = jax.make_jaxpr(write)(*inputs)
    jaxpr = scatters.as_selects(closed.jaxpr)
    changed = lambda *inputs: jax.core.eval_jaxpr(jaxpr, closed.consts, *inputs)[0]
    assert any("scatter" in eqn.primitive.name for eqn in structure.equations(jaxpr)) != goes
    both = (jax.jit(jax.jacrev(f, 1))(*inputs) + f(*inputs) for f in (changed, write))
    np.testing.assert_array_equal(*both)
