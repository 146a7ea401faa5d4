"""The first stage of the default method, as chosen by counted work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import boxopt_jax as bx
from boxopt_jax._api.request import Request
from boxopt_jax._methods.auto import costs
from tests.methods.test_paths import PATHS, general

pytestmark = pytest.mark.quick


def peaks(points, p):
    heights, centres, widths = p.reshape(3, -1, 1)
    return jnp.sum(heights / (1 + ((points - centres) / widths) ** 2), axis=0)


def first_stage(fun, n):
    objective, *_ = Request(fun).translate(np.ones(n), (), None)
    if costs.affords_gauss_newton(objective):
        return "Gauss-Newton"
    return "BFGS" if costs.affords_bfgs(objective) else "L-BFGS"


def of_peaks(loss, points):
    return lambda p: jnp.sum(loss(peaks(np.arange(points, dtype=float), p)))


def chain(x):
    return jnp.sum(jnp.sin(x) ** 2) + jnp.sum(jnp.diff(x**3) ** 2) + jnp.sum(x**2)


def recurrence(x):
    step = lambda state, t: (jnp.tanh(state + x * t), jnp.sum(state))
    return jnp.sum(jax.lax.scan(step, x, np.linspace(0, 1, 400))[1] ** 2)


@pytest.mark.parametrize(
    ("fun", "n", "wanted"),
    [
        (lambda x: general(x, 0 * x), 30, "BFGS"),
        (lambda x: general(x, np.ones(len(x))), PATHS["limited memory"][1], "L-BFGS"),
        (of_peaks(jnp.cosh, 1000), 120, "BFGS"),  # the gradient is dear
        (of_peaks(jnp.square, 1500), 300, "Gauss-Newton"),
        (of_peaks(jnp.square, 400), 300, "L-BFGS"),  # hardly more residuals than variables
        (of_peaks(lambda density: -jnp.log(density), 2000), 9, "Gauss-Newton"),
        (of_peaks(lambda density: -jnp.log(density), 100), 9, "BFGS"),
        (chain, 12, "Gauss-Newton"),
        (chain, 300, "L-BFGS"),  # the algebra would dwarf the model
        (recurrence, 10, "Gauss-Newton"),
        (recurrence, 140, "BFGS"),  # each column takes a pass of its own
    ],
)
def test_the_choice_follows_the_work(fun, n, wanted):
    assert first_stage(fun, n) == wanted


def test_squares_on_long_data_meet_the_default_test_without_a_hessian():
    points, start = np.linspace(0, 20, 400), np.array([1, 1, 6, 13, 1, 1.0])
    noise = 0.05 * np.random.default_rng(0).normal(size=400)
    data = peaks(points, np.array([2, 1, 7, 12, 1.5, 0.8])) + noise
    fun = lambda p: jnp.sum((peaks(points, p) - data) ** 2)
    result = bx.minimize(fun, start)
    assert result.success and result.nhev == 0
    step = np.linalg.solve(jax.jit(jax.hessian(fun))(result.x), jax.jit(jax.grad(fun))(result.x))
    assert np.abs(step / result.x).max() < 2 * np.finfo(float).eps ** 0.5


def test_a_fit_of_many_peaks_needs_no_hessian():
    points, centres = np.arange(600.0), 5.0 + 10 * np.arange(60)
    truth = np.concatenate([1 + np.sin(centres) ** 2, centres + np.cos(centres), np.full(60, 1.2)])
    start = np.concatenate([np.ones(60), centres, np.full(60, 1.5)])
    fit = bx.curve_fit(peaks, points, peaks(points, truth) + 1e-6 * np.sin(points**2), start)
    assert fit.success and fit.nhev == 0
    np.testing.assert_allclose(fit.x, truth, atol=1e-4)
    jacobian = jax.jacfwd(peaks, 1)(points, fit.x)
    variances = np.diag(np.linalg.inv(jacobian.T @ jacobian)) * fit.reduced_chi2
    np.testing.assert_allclose(fit.stderr, np.sqrt(variances), rtol=1e-6)
