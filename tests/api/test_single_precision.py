"""In JAX's default mode an eager answer is right, or fails, or comes with a warning."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import boxopt_jax as bx

YEARS = np.arange(1959.0, 2010)
LEVELS = 315 + 0.8 * (YEARS - 1959) + 0.012 * (YEARS - 1959) ** 2 + np.sin(YEARS)
POSITIVE_LAST = bx.Box([-np.inf] * 3 + [1e-3])


@pytest.fixture(autouse=True)
def _default_mode():
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        yield


def normal(p, t, y):
    residuals = y - (p[0] + p[1] * t + p[2] * t**2)
    return len(t) * jnp.log(p[3]) + 0.5 * jnp.sum((residuals / p[3]) ** 2)


@pytest.mark.thorough
def test_a_likelihood_in_calendar_years_is_right_and_silent():
    result = bx.minimize(normal, np.ones(4), (YEARS, LEVELS), bounds=POSITIVE_LAST)
    residuals = np.polyval(np.polyfit(YEARS - 1984, LEVELS, 2), YEARS - 1984) - LEVELS
    assert result.success and result.x[3] == pytest.approx(np.std(residuals), rel=1e-2)


@pytest.mark.parametrize("batch", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_a_minimum_that_rounded_data_have_moved_gets_a_warning(batch):
    def misfit(p, t, y):
        return jnp.sum(jnp.cosh(p[0] * jnp.exp(-p[1] * (t - t[0]) / 100) - y))

    seconds = np.linspace(0, 600, 40)
    y = 3 * np.exp(-0.9 * seconds / 100)
    options = {"in_axes": (None, (None, 0), None)} if batch else {}
    solve, y = (bx.minimize_batch, np.array([y, y])) if batch else (bx.minimize, y)
    assert np.allclose(solve(misfit, np.ones(2), (seconds, y), **options).x, [3, 0.9], rtol=1e-3)
    with pytest.warns(RuntimeWarning, match="float32 has spoilt.*enable_x64"):
        solve(misfit, np.ones(2), (1.7e9 + seconds, y), **options)


@pytest.mark.thorough
def test_a_batch_of_fits_warns_of_its_conditioning():
    parabola = lambda t, p: p[0] + p[1] * t + p[2] * t**2
    with pytest.warns(RuntimeWarning, match="strongly correlated"):
        bx.curve_fit(parabola, YEARS, LEVELS + np.zeros((3, 1)), np.ones(3))


@pytest.mark.thorough
def test_a_minimum_in_the_noise_of_a_formula_is_not_silent():
    def negative_binomial(p, y):
        mean, r = p[0], 1 / p[1]
        terms = gammaln(y + r) - gammaln(r) - gammaln(y + 1)
        return -jnp.sum(terms + r * jnp.log(r / (r + mean)) + y * jnp.log(mean / (r + mean)))

    outcomes = []
    for seed in range(6):
        y = np.random.default_rng(seed).poisson(5, 300).astype(float)
        solve = lambda y=y: bx.minimize(negative_binomial, [1.0, 1], (y,), bounds=bx.Box(1e-8))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            single = solve()
        with jax.enable_x64(True):
            error = abs(float(single.fun) - float(solve().fun))
        assert caught or not single.success or error < 0.1
        outcomes.append(bool(caught))
    assert any(outcomes)


def test_a_redundant_variable_alone_is_no_cause_for_a_warning():
    result = bx.minimize(lambda x: jnp.cosh(x[0] + x[1] - 3), np.zeros(2))
    assert result.success and result.x.sum() == pytest.approx(3, abs=1e-3)


X = np.linspace(0, 100, 101)
SATURATING = {
    "logistic": lambda x, p: p[0] / (1 + jnp.exp(-p[1] * (x - p[2]))),
    "gompertz": lambda x, p: p[0] * jnp.exp(-jnp.exp(-p[1] * (x - p[2]))),
    "odds": lambda x, p: p[0] * jnp.exp(p[1] * (x - p[2])) / (1 + jnp.exp(p[1] * (x - p[2]))),
    "decades": lambda x, p: p[0] / (1 + 10 ** (p[1] * (p[2] - x))),
    "richards": lambda x, p: p[0] * (1 + jnp.exp(-2 * (x - p[2]))) ** -p[1],
    "soliton": lambda x, p: p[0] / jnp.cosh(p[1] * (x - p[2])) ** 2,
}


@pytest.mark.parametrize("name", SATURATING)
@pytest.mark.sampled(1)
def test_a_slope_that_is_nan_only_by_overflow_is_zero(name):
    model, truth = SATURATING[name], jnp.array([3.0, 2, 60])
    y, start = model(X, truth), jnp.array([2.5, 1.9, 59.5])
    assert jnp.isfinite(y).all() and not jnp.isfinite(jax.jacfwd(model, 1)(X, truth)).all()
    fit = bx.curve_fit(model, X, y + 1e-3 * np.sin(7 * X), start)
    assert fit.success and (fit.stderr < 0.01).all()
    assert (abs(fit.x - truth) < 4 * fit.stderr).all()
    result = bx.minimize(lambda p: jnp.sum(jnp.cosh(model(X, p) - y)), start, max_evals=1)
    with jax.enable_x64(True):
        slope = jax.grad(lambda p: jnp.sum(jnp.cosh(model(X, p) - y)))(np.asarray(start, float))
    np.testing.assert_allclose(result.jac, slope, rtol=1e-3)


def test_the_slope_of_a_line_through_calendar_years_has_its_derivative():
    years, y = YEARS[-10:], jnp.asarray(LEVELS[-10:])
    slope = lambda y: bx.curve_fit(lambda t, p: p[0] * t + p[1], years, y, np.zeros(2)).x[0]
    expected = np.linalg.pinv(np.vander(years, 2))[0]
    np.testing.assert_allclose(jax.jit(jax.grad(slope))(y), expected, rtol=2e-2)


def test_a_callback_sees_the_precision_of_its_caller():
    seen = set()
    fun, watch = (lambda x: jnp.sum(jnp.cosh(x - 1))), (lambda r: seen.add(r.x.dtype.name))
    jax.config.update("jax_enable_x64", False)  # as it is in the threads that XLA calls back from
    try:
        with jax.enable_x64(True):
            solve = jax.jit(lambda x: bx.minimize(fun, x, callback=watch, method="spg").x)
            np.testing.assert_allclose(solve(np.zeros(5000)), 1, rtol=1e-6)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert seen == {"float64"}


@pytest.mark.parametrize("height", [1e-15, 1e-22, 1e-30])
def test_a_line_that_its_start_dwarfs_is_fitted(height):
    line = lambda x, p: p[0] * jnp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2)
    x = np.linspace(-5, 5, 60)
    y = height * (np.exp(-0.5 * ((x - 0.7) / 0.8) ** 2) + 0.01 * np.sin(9 * x))
    fit = bx.curve_fit(line, x, y, [1.0, 0.0, 1.0])
    assert fit.success
    np.testing.assert_allclose(fit.x, [height, 0.7, 0.8], rtol=0.01)
