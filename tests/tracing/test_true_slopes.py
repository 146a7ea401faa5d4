"""Models whose value is finite, but whose slope in JAX is NaN at some points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats

import boxopt_jax as bx
from tests.flat_problems import flat_problem

T, AT = np.linspace(0, 10, 21), np.array([2.0, 3.1, 0.6])
MODELS = {
    "maximum": lambda t, p: p[0] * jnp.maximum(t - p[1], 0) ** p[2],
    "erfc": lambda t, p: p[0] * special.erfc(p[2] / (2 * jnp.sqrt(p[1] * t))),
    "clip": lambda t, p: p[0] * jnp.sqrt(jnp.clip(p[1] - t, 0)) + p[2],
    "relu": lambda t, p: p[0] * jnp.power(jax.nn.relu(1 - t / p[1]) / 3, p[2]),
    "where": lambda t, p: jnp.sqrt(p[0] * jnp.where(t > p[1], t - p[1], 0)) + p[2],
    "arrhenius": lambda t, p: p[0] * jnp.exp(-p[1] / t) + p[2],
    "lognormal": lambda t, p: p[0] * jnp.exp(-0.5 * (jnp.log(t / p[1]) / p[2]) ** 2),
    "probit": lambda t, p: p[0] * stats.norm.cdf(jnp.log10(t), p[2], p[1]),
    "logit": lambda t, p: p[0] * jax.nn.sigmoid((jnp.log(t) - p[2]) / p[1]),
    "hyperbola": lambda t, p: p[0] / (1 + p[1] / t) + p[2],
}


@pytest.mark.quick
@pytest.mark.parametrize("name", MODELS)
def test_two_derivatives_are_those_of_differences(name):
    t = jnp.asarray(T)
    fun = lambda p: jnp.sum(jnp.cosh(MODELS[name](t, p) - 1))
    assert not jnp.isfinite(jax.jit(jax.jacfwd(fun))(AT)).all()
    problem = flat_problem(fun, AT)[0]
    value = lambda p: problem.objective.value(p, problem.parameters)[0]

    def differences(f):
        at = jax.jit(jax.vmap(f))
        return (at(AT + 1e-5 * np.eye(3)) - at(AT - 1e-5 * np.eye(3))) / 2e-5

    found = jax.jit(lambda p: [d(value)(p) for d in (jax.grad, jax.jacfwd, jax.hessian)])(AT)
    np.testing.assert_allclose(found[:2], [differences(fun)] * 2, rtol=1e-6)
    np.testing.assert_allclose(found[2], differences(jax.grad(value)), rtol=1e-6)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.sampled(1)
def test_they_are_fitted(name, dtype):
    model = MODELS[name]
    y = model(jnp.asarray(T), AT) + 1e-4 * np.sin(7 * T)
    fit = bx.curve_fit(model, T, y, 1.05 * AT)
    assert fit.success
    np.testing.assert_allclose(model(jnp.asarray(T), fit.x), y, atol=3e-4)


def test_a_minimum_beyond_a_cut_is_reached():
    result = bx.minimize(lambda r: (r - 0.5) ** 2 + jnp.sqrt(jnp.maximum(r - 1, 0)) ** 5, 3.0)
    assert result.success
    np.testing.assert_allclose(result.x, 0.5, rtol=1e-6)
