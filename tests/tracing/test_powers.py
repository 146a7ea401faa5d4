"""A power by its logarithm, against JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import boxopt_jax as bx
from boxopt_jax._tracing import powers, structure

pytestmark = pytest.mark.quick


def test_special_values_are_those_of_numpy():
    x, y = np.meshgrid(
        [0, 1, -1, -2, 0.5, 3, np.inf, np.nan], [0, 1, 2, -3, 0.5, -0.5, np.inf, -np.inf, np.nan]
    )
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(powers.power)(x, y), x**y, rtol=1e-15)


def test_the_error_is_that_of_a_rounded_exponent():
    x, y = np.meshgrid(np.geomspace(1e-20, 1e20, 100), np.linspace(-9, 9, 100))
    allowed = 2 * np.finfo(float).eps * (1 + np.abs(y * np.log(x)))
    assert np.all(np.abs(powers.power(x, y) / x**y - 1) <= allowed)


def test_two_derivatives_are_those_of_jax():
    def derivatives(power):
        fun = lambda p: power(p[0], p[1])
        return jax.jit(jax.vmap(lambda p: (jax.grad(fun)(p), jax.hessian(fun)(p))))

    points = np.array([[0.3, 1.7], [40, -0.4], [1, 2.5], [2, 0], [0, 3], [-2, 3]])
    found, expected = derivatives(powers.power)(points), derivatives(lax.pow)(points)
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-14)
    np.testing.assert_allclose(found[1][:-1], expected[1][:-1], rtol=1e-14)


@pytest.mark.parametrize(
    ("fun", "dtype", "stays"),
    [
        (lambda p, t: jnp.power(t / p, p), float, False),
        (lambda p, t: jnp.power(t / p, 1.5), float, True),
        (lambda p, t: jnp.power(p, t), float, True),
        (lambda p, t: jnp.power(t / p, p), np.float32, True),
    ],
)
def test_only_a_fitted_exponent_in_double_precision_changes(fun, dtype, stays):
    jaxpr = jax.make_jaxpr(fun)(np.ones((), dtype), np.ones(20, dtype)).jaxpr
    found = structure.equations(powers.quickened(jaxpr, jaxpr.invars[:1]))
    assert any(eqn.primitive is lax.pow_p for eqn in found) == stays


def test_a_dose_of_zero_and_a_fixed_exponent_of_a_negative_base():
    dose = np.linspace(0, 5, 20)
    model = lambda x, p: 1 / (1 + (x / p[0]) ** p[1]) + (x - p[2]) ** p[3]
    box = bx.Box([0.1, 0.1, 0, 2], [9, 9, 5, 2])
    fit = bx.curve_fit(model, dose, model(dose, [2, 0.7, 3, 2]), [1, 1, 2.5, 2], bounds=box)
    assert fit.success
    np.testing.assert_allclose(fit.x, [2, 0.7, 3, 2], rtol=1e-9)
