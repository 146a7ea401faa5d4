"""A product with its vector first has the same value, and a batch in its rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from boxopt_jax._tracing import products

pytestmark = pytest.mark.quick
MATRIX = np.random.default_rng(0).normal(size=(3, 3))


@pytest.mark.parametrize("subscripts", ["ij,j->i", "ij,i->j", "ij,j->ij", "ij,k->ijk", "ij,i->i"])
def test_the_value_stays(subscripts):
    vector = np.array([1.0, -2, 5])
    jaxpr = jax.make_jaxpr(lambda a, v: jnp.einsum(subscripts, a, v))(MATRIX, vector).jaxpr
    (found,) = jax.core.eval_jaxpr(products.vector_first(jaxpr), [], MATRIX, vector)
    np.testing.assert_allclose(found, np.einsum(subscripts, MATRIX, vector), rtol=1e-14)


def test_a_batch_needs_no_transpose():
    def transposes(jaxpr):
        batch = jax.vmap(lambda v: jax.core.eval_jaxpr(jaxpr, [], MATRIX, v))
        return "transpose" in str(jax.make_jaxpr(batch)(np.ones((5, 3))))

    jaxpr = jax.make_jaxpr(lambda a, v: a @ v)(MATRIX, np.ones(3)).jaxpr
    assert transposes(jaxpr) and not transposes(products.vector_first(jaxpr))
