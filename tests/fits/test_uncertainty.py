import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from jax.experimental.ode import odeint

import boxopt_jax as bx
from benchmarks.coverage import coverage
from boxopt_jax._fit import confidence, uncertainty
from tests.fits.decays import START, TIMES, assert_same, by_scipy, decay, noisy


def linear(design, p):
    return design @ p


def test_an_undetermined_parameter_has_an_infinite_error_and_spoils_no_other(dtype):
    def model(t, p):
        return p["a"] * p["b"] * jnp.exp(-p["rate"] * t) + 5 + 0 * p["idle"]

    y, start = noisy(), {"a": 7.0, "b": 9.0, "idle": 1.0, "rate": 0.4}
    fit = bx.curve_fit(model, TIMES, y, start, absolute_sigma=True)
    reduced = lambda t, height, rate: decay(t, [height, rate, 5], np)
    _, covariance = scipy.optimize.curve_fit(reduced, TIMES, y, START[:2], absolute_sigma=True)
    assert fit.success and fit.stderr["a"] == fit.stderr["b"] == fit.stderr["idle"] == np.inf
    np.testing.assert_allclose(fit.stderr["rate"], covariance[1, 1] ** 0.5, rtol=2e-3)
    assert not np.isnan(fit.covariance).any() and str(fit).count("not determined") == 3


@pytest.mark.thorough
def test_the_interval_of_an_undetermined_parameter_is_open(dtype):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(25, 2))[:, [0, 0, 1]] * [1, 3, 1]
    y = design @ [1, 0, 2] + rng.normal(0, 0.1, 25)
    fit = bx.curve_fit(linear, design, y, np.zeros(3), confidence=0.9)
    half = (fit.interval.upper - fit.interval.lower) / 2
    assert np.all(fit.interval.upper[:2] == np.inf) and np.all(fit.interval.lower[:2] == -np.inf)
    np.testing.assert_allclose(half[2], scipy.stats.t.ppf(0.95, 22) * fit.stderr[2], rtol=1e-3)


@pytest.mark.usefixtures("any_method")
def test_no_error_can_be_estimated_without_a_spare_point():
    fit = bx.curve_fit(linear, np.eye(2), [1, 2], [0, 0], confidence=0.9, bounds=bx.Box(-5.0))
    assert fit.dof == 0 and np.isnan(fit.reduced_chi2) and np.all(fit.stderr == np.inf)
    assert np.all(fit.interval.lower == -5) and np.all(fit.interval.upper == np.inf)


@pytest.mark.parametrize("stored", [2**26, 0], ids=["stored", "by products"])
@pytest.mark.sampled(1)
def test_a_larger_jacobian(stored, monkeypatch):
    monkeypatch.setattr(uncertainty, "_IN_MEMORY", stored)
    rng = np.random.default_rng(0)
    design = rng.normal(size=(60 + bool(stored), 25))
    design[:, 1], y = design[:, 0], rng.normal(size=len(design))
    fit = bx.curve_fit(linear, design, y, np.zeros(25), absolute_sigma=True)
    expected = np.linalg.inv(design[:, 1:].T @ design[:, 1:])[1:, 1:]
    assert np.all(fit.stderr[:2] == np.inf)
    np.testing.assert_allclose(fit.covariance[2:, 2:], expected, atol=1e-8)


def least_cost(y, index, value, box):
    """By SciPy, with one parameter held."""
    residuals = lambda rest: decay(TIMES, np.insert(rest, index, value), np) - y
    bounds = [np.delete(side, index) for side in (box.lower, box.upper)]
    tight = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
    return scipy.optimize.least_squares(
        residuals, np.delete(START, index), bounds=bounds, **tight
    ).cost


@pytest.mark.thorough
def test_intervals_are_those_of_the_f_test_and_have_a_derivative():
    y = noisy(truth=[8, 0.2, 0.3])

    def limits(y, floor):
        box = bx.Box(jnp.array([0, 0, floor]), np.inf)
        fit = bx.curve_fit(decay, TIMES, y, START, bounds=box, confidence=0.9)
        return jnp.stack([fit.interval.lower, fit.interval.upper]), fit

    direction = (np.cos(TIMES), 0.5)
    both = jax.jit(lambda *inputs: jax.jvp(limits, inputs, direction, has_aux=True))
    ends, slopes, fit = both(y, 0.0)
    assert ends[0, 2] == 0 and np.all((ends[0] < fit.x) & (fit.x < ends[1]))
    level = fit.fun * (1 + scipy.stats.f.ppf(0.9, 1, 21) / 21)
    for side, index in [(0, 0), (0, 1), (1, 0), (1, 1), (1, 2)]:
        cost = least_cost(y, index, ends[side, index], bx.Box(np.zeros(3), np.full(3, np.inf)))
        np.testing.assert_allclose(cost, level, rtol=1e-6)
    ahead, behind = (both(y + h * direction[0], h * direction[1])[0] for h in (1e-3, -1e-3))
    np.testing.assert_allclose(slopes, (ahead - behind) / 2e-3, rtol=0.01, atol=2e-4)

    assert np.isnan(both(y * np.nan, 0.0)[0]).all()
    # Without a signal, any rate will do.
    ends, _, fit = both(-abs(noisy(truth=[0, 1, 0])) / 10, 0.0)
    assert fit.stderr[1] == np.inf and ends[:, 1].tolist() == [0, np.inf]


@pytest.mark.parametrize("case", ["noise estimated", "floor on its bound"])
def test_95_percent_intervals_cover_95_percent(case):
    """A true value on a bound can be missed on one side only. Three standard errors are 1.5%."""
    height, rate, floor = coverage(case, 2000)["profile"]
    assert 0.935 < height < 0.97 and 0.935 < rate < 0.975
    assert floor == pytest.approx(0.975 if "bound" in case else 0.95, abs=0.015)


def test_students_quantile_for_traced_degrees_of_freedom():
    dof = np.array([1, 2, 7, 49, 55, 333, 5000, 10**7])
    found = confidence.quantile(confidence.quantiles(0.99), jnp.asarray(dof))
    np.testing.assert_allclose(found, scipy.stats.t.ppf(0.995, dof), rtol=1e-5)


@pytest.mark.thorough
def test_the_covariance_of_a_maximum_likelihood_estimate():
    samples = np.random.default_rng(0).normal(3e-6, 2e-6, size=(2, 50))

    def fun(p, sample):
        mean = p["half"] + p["other half"] + p["fixed"]
        return -jnp.sum(jax.scipy.stats.norm.logpdf(sample, mean, p["sigma"]))

    def estimate(sample):
        start = {"fixed": 0.0, "half": 1e-6, "other half": 0.0, "sigma": 1e-6}
        box = bx.Box({"fixed": 0.0, "sigma": 1e-9}, {"fixed": 0.0})
        result = bx.minimize(fun, start, (sample,), bounds=box)
        return result, bx.covariance(fun, result, (sample,))

    results, covariances = jax.vmap(estimate)(samples)
    for sample, covariance in zip(samples, covariances, strict=True):
        expected = np.diag([0, np.inf, np.inf, sample.var() / 100])
        np.testing.assert_allclose(covariance, expected, rtol=1e-6)
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        bx.covariance(fun, results, (samples,))


@pytest.mark.thorough
def test_the_covariance_has_a_derivative():
    def variance(weight):
        fun = lambda x: weight * jnp.sum(jnp.cosh(x - 1))
        return jnp.trace(bx.covariance(fun, bx.minimize(fun, np.zeros(2))))

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(variance))(4.0), (0.5, -0.125))


@pytest.mark.parametrize("level", [0.0, 4.0])
def test_a_decay_fitted_to_a_constant_has_no_rate(level, dtype):
    fit = bx.curve_fit(decay, TIMES, np.full(24, level), START)
    assert fit.success and fit.stderr[1] == np.inf


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
@pytest.mark.sampled(1)
def test_a_robust_fits_errors_match_the_scatter_of_its_answers(loss):
    """With 1,000 fits the scatter is known to 2%."""
    x = np.linspace(0, 1, 50)
    y = 1 + 2 * x + np.random.default_rng(0).normal(0, 0.1, (1000, 50))
    y[:, 20] = -9999
    fits = bx.curve_fit(lambda x, p: p[0] + p[1] * x, x, y, [1, 2], loss=loss, f_scale=0.2)
    np.testing.assert_allclose(np.mean(fits.stderr, axis=0), np.std(fits.x, axis=0), rtol=0.1)


@pytest.mark.thorough
def test_a_model_with_only_a_reverse_mode_has_errors():
    def solved(t, p):
        return odeint(lambda y, t, p: -p[1] * (y - p[2]), p[0] + p[2], t, p, rtol=1e-10, atol=1e-10)

    assert_same(bx.curve_fit(solved, TIMES, noisy(), START), by_scipy(noisy()), 1e-4)


@pytest.mark.thorough
def test_a_limit_is_where_the_profile_reaches_its_level_or_is_no_number():
    x = np.linspace(0.3, 10, 100)
    model = lambda x, p, xp=jnp: p[0] * xp.exp(-x / p[1]) + p[2] * xp.exp(-x / p[3])
    found = 0
    for seed in range(4):
        y = model(x, [3, 2, -5, 10], np) + np.random.default_rng(seed).normal(0, 0.2, 100)
        fit = bx.curve_fit(model, x, y, [3, 2, -5, 10], confidence=0.95)
        level = fit.fun * scipy.stats.f.ppf(0.95, 1, 96) / 96
        for ends, index in itertools.product((fit.interval.lower, fit.interval.upper), range(4)):
            if np.isfinite(end := float(ends[index])):
                misfit = lambda p, i=index, end=end, y=y: model(x, np.insert(p, i, end), np) - y
                with np.errstate(all="ignore"):
                    cost = scipy.optimize.least_squares(misfit, np.delete(fit.x, index)).cost
                assert cost - fit.fun > 0.95 * level
                found += 1
    assert found >= 12


def test_an_f_scale_far_below_the_noise_is_named(recwarn):
    x = np.linspace(0, 1, 50)
    y = 2 * x + np.random.default_rng(0).normal(0, 10, 50)
    fit = lambda **scale: bx.curve_fit(lambda x, p: p[0] * x + p[1], x, y, [1.0, 1], **scale)
    assert fit(loss="cauchy", f_scale=10).success and not recwarn
    with pytest.warns(RuntimeWarning, match="f_scale is far below the noise"):
        fit(loss="cauchy")
