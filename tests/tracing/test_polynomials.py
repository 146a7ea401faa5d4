"""A polynomial that is written out has its value, and lets a Jacobian take the reverse pass."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from boxopt_jax._tracing import polynomials
from tests.flat_problems import flat_problem

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("x", [np.float32([[1, 2], [3, -4]]), np.arange(5), 0.5, 1j * np.ones(2)])
def test_the_value_and_its_type_stay(x):
    p = np.array([0.5, -2, 3])
    closed = jax.make_jaxpr(jnp.polyval)(p, x)
    jaxpr = polynomials.written_out(closed.jaxpr)
    (found,) = jax.core.eval_jaxpr(jaxpr, [], p, x)
    assert jaxpr is not closed.jaxpr
    np.testing.assert_allclose(found, np.polyval(p, x), strict=True)


def test_a_function_of_the_same_name_is_left_alone():
    @jax.jit
    def polyval(p, x):
        return p[0] + p[1] * x

    jaxpr = jax.make_jaxpr(polyval)(np.ones(2), np.ones(3)).jaxpr
    assert polynomials.written_out(jaxpr) is jaxpr


def test_a_base_adds_little_to_the_jacobian_of_many_peaks():
    x = np.linspace(0, 1, 500)

    def fun(p):
        peaks = jnp.sum(1 / (1 + (x - p[3:, None]) ** 2), axis=0)
        return jnp.sum((peaks + jnp.polyval(p[:3], x)) ** 2)

    objective = flat_problem(fun, np.ones(50))[0].objective
    assert objective.jacobian_work < 2 * objective.work
