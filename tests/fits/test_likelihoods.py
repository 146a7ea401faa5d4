"""Likelihoods, errors in x, priors and the choice of a model, each against its own reference."""

import iminuit
import jax
import jax.numpy as jnp
import numpy as np
import odrpack
import pandas as pd
import pytest
import statsmodels.api as sm

import boxopt_jax as bx

DRAWS = np.random.default_rng(0).normal(1, 2, 30)
START, POSITIVE = {"mean": 0, "width": 1}, {"width": (1e-3, None)}


def normal(p, draws):
    return jnp.log(p["width"]) + 0.5 * ((draws - p["mean"]) / p["width"]) ** 2


@pytest.mark.quick
def test_a_normal_sample_has_its_closed_forms():
    fit, spread = bx.maximum_likelihood(normal, START, (DRAWS,), bounds=POSITIVE), DRAWS.std()
    np.testing.assert_allclose(list(fit.x.values()), [DRAWS.mean(), spread])
    np.testing.assert_allclose(list(fit.stderr.values()), spread / np.sqrt([30, 60]))
    assert fit.dof == 28 and fit.reduced_chi2 is None and "aic" in repr(fit)
    np.testing.assert_allclose([fit.aic, fit.bic], 2 * fit.fun + 2 * np.array([2, np.log(30)]))
    assert fit.propagate(lambda p: p["width"] ** 2)[1] == pytest.approx(spread**2 / 15**0.5)


def test_its_limits_have_theirs_and_take_a_few_evaluations_each():
    calls = []

    def counted(p):
        jax.debug.callback(lambda _: calls.append(None), p["mean"])
        return normal(p, DRAWS)

    fit = bx.maximum_likelihood(counted, START, bounds=POSITIVE, confidence=0.95)
    lower, upper, level = fit.interval.lower, fit.interval.upper, 1.959963984540054**2 / 30
    half = DRAWS.std() * np.expm1(level) ** 0.5
    np.testing.assert_allclose(
        np.array([lower["mean"], upper["mean"]]) - DRAWS.mean(), [-half, half], 1e-6
    )
    shares = np.array([lower["width"], upper["width"]]) ** 2 / DRAWS.var()
    np.testing.assert_allclose(np.log(shares) + 1 / shares - 1, level, 1e-6)
    assert len(calls) - fit.nfev <= 4 * 12


def test_a_bound_does_not_shrink_the_errors():
    bounds, total = POSITIVE | {"mean": (1.0, None)}, lambda p, draws: normal(p, draws).sum()
    fit = bx.maximum_likelihood(total, START, (DRAWS,), bounds=bounds)
    flat = lambda z: total({"mean": z[0], "width": z[1]}, DRAWS)
    assert fit.x["mean"] == 1 and fit.dof is None and fit.bic is None
    expected = np.linalg.inv(jax.hessian(flat)(jnp.array(list(fit.x.values()))))
    np.testing.assert_allclose(fit.covariance, expected, 1e-6)
    with pytest.warns(RuntimeWarning, match="on a bound.*maximum_likelihood"):
        assert bx.covariance(total, fit, (DRAWS,))[0, 0] == 0


def test_a_batch_of_regressions_is_that_of_statsmodels():
    rng = np.random.default_rng(1)
    design = sm.add_constant(rng.normal(size=(80, 2)))
    outcomes = rng.uniform(size=(3, 80)) < 1 / (1 + np.exp(-design @ [0.3, 1, -1]))
    terms = lambda w, y: jnp.logaddexp(0, design @ w) - y * (design @ w)
    fits = bx.maximum_likelihood(terms, np.zeros(3), (outcomes,), in_axes=(None, 0, None))
    for fit, y in zip(fits, outcomes, strict=True):
        known = sm.Logit(y, design).fit(disp=0)
        np.testing.assert_allclose([fit.x, fit.stderr], [known.params, known.bse], 1e-6)
        np.testing.assert_allclose(
            [fit.aic, fit.bic, fit.dof], [known.aic, known.bic, known.df_resid]
        )
    assert list(fits.to_pandas().columns[:2]) == ["x[0]", "x[0]_stderr"]


@pytest.mark.thorough
def test_limits_are_those_of_minos_and_cover():
    draws = np.random.default_rng(2).normal(1, 2, (2000, 60))
    options = {"bounds": POSITIVE, "confidence": 0.9, "in_axes": (None, 0, None)}
    fits = bx.maximum_likelihood(normal, START, (draws,), **options)
    cost = lambda mean, width: 2 * float(normal({"mean": mean, "width": width}, draws[0]).sum())
    minuit = iminuit.Minuit(cost, 1, 2)
    minuit.migrad().hesse().minos(cl=0.9)
    for name, truth in {"mean": 1, "width": 2}.items():
        lower, upper, found = (
            fits.interval.lower[name],
            fits.interval.upper[name],
            minuit.merrors[name],
        )
        expected = minuit.values[name] + np.array([found.lower, found.upper])
        np.testing.assert_allclose([lower[0], upper[0]], expected, 2e-3)
        assert fits.stderr[name][0] == pytest.approx(minuit.errors[name], 5e-3)
        assert np.mean((lower <= truth) & (truth <= upper)) == pytest.approx(0.9, abs=0.025)


@pytest.mark.thorough
def test_tied_shares_have_the_multinomial_covariance_and_a_derivative():
    def fit(counts):
        terms, tie = (lambda p: -counts * jnp.log(p)), (lambda p: p.sum() - 1)
        return bx.maximum_likelihood(terms, np.full(3, 0.3), bounds=(1e-9, 1), equalities=tie)

    counts = jnp.array([20.0, 30, 50])
    shares = counts / 100
    expected = (np.diag(shares) - np.outer(shares, shares)) / 100
    np.testing.assert_allclose(fit(counts).covariance, expected, 1e-6)
    error = lambda n: jnp.sqrt(n[0] * (n.sum() - n[0]) / n.sum() ** 3)
    slopes = jax.jit(jax.grad(lambda counts: fit(counts).stderr[0]))(counts)
    np.testing.assert_allclose(slopes, jax.grad(error)(counts), 1e-5)


def test_a_hessian_that_is_not_positive_definite_gives_no_finite_error():
    def fun(p, bend):
        return (p[0] * p[1] - 2) ** 2 + bend * p[2] ** 2 + p[2]

    fit = lambda bend: bx.maximum_likelihood(fun, [1.0, 1.3, 0.1], (bend,), bounds=(0, 4))
    np.testing.assert_allclose(fit(0.5).stderr, [np.inf, np.inf, 1])
    assert fit(-0.1).success and np.isinf(fit(-0.1).stderr).all()


@pytest.mark.parametrize("output", [None, "high", 1j, np.zeros(0)])
def test_a_likelihood_of_no_real_numbers_is_refused(output):
    with pytest.raises(TypeError, match="fun must return real numbers"):
        bx.maximum_likelihood(lambda p: output, 1.0)


@pytest.mark.parametrize("loss", ["linear", "cauchy", "likelihood"])
@pytest.mark.sampled(1)
def test_a_prior_is_one_more_measurement_that_no_loss_softens(loss):
    priors = {0: (50.0, 0.5)}
    if loss == "likelihood":
        fit = bx.maximum_likelihood(lambda p: 0.5 * (p[0] - DRAWS) ** 2, [0.0], priors=priors)
    else:
        options = {"loss": loss, "priors": priors, "absolute_sigma": True, "f_scale": 1e-3}
        fit = bx.least_squares(lambda p: p[0] - DRAWS, [0.0], **options)
    assert fit.dof == 30
    if loss == "cauchy":  # which gives up every point
        assert fit.x[0] == pytest.approx(50) and fit.stderr[0] == pytest.approx(0.5)
        return
    mean = (DRAWS.sum() + 4 * 50) / 34
    cost = 0.5 * np.sum((DRAWS - mean) ** 2) + 2 * (mean - 50) ** 2
    np.testing.assert_allclose([fit.x[0], fit.stderr[0], fit.fun], [mean, 34**-0.5, cost])


X = np.linspace(0.2, 3, 15)


def growth(x, p):
    return p[0] * jnp.exp(p[1] * x)


def measured(seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(X, 0.1), rng.normal(2 * np.exp(0.7 * X), 0.3)


def test_the_criteria_of_a_fit_differ_as_those_of_statsmodels():
    x, y = measured()
    fits = [bx.curve_fit(lambda x, p: jnp.polyval(p, x), x, y, np.ones(n)) for n in (2, 3)]
    known = [sm.OLS(y, np.vander(x, n)).fit() for n in (2, 3)]
    for name in ("aic", "bic"):
        ours, theirs = (getattr(a, name) - getattr(b, name) for a, b in (fits, known))
        assert ours == pytest.approx(theirs)


def by_odrpack(model, x, y, sigma_x, start=(1.0, 1.0), **options):
    weights = {"weight_x": np.where(sigma_x > 0, sigma_x, 1) ** -2, "weight_y": 0.3**-2}
    tight = {"sstol": 1e-14, "partol": 1e-14, "diff_scheme": "central", "maxit": 500}
    numpy_model = lambda x, p: np.asarray(model(x, p))
    return odrpack.odr_fit(
        numpy_model, x, y, np.array(start), fix_x=sigma_x == 0, **weights, **tight, **options
    )


@pytest.mark.quick
@pytest.mark.parametrize("most", [np.inf, 0.6])
def test_errors_in_x_give_the_fit_of_odrpack(most):
    (x, y), sigma_x = measured(), np.where(np.arange(15) % 4, 0.1, 0)
    options = {"sigma": 0.3, "sigma_x": sigma_x, "bounds": bx.Box(upper=[np.inf, most])}
    fit = bx.curve_fit(growth, x, y, [1, 0.5], **options)
    known = by_odrpack(
        growth, x, y, sigma_x, (1, min(most, 1)), fix_beta=np.array([False, most < 1])
    )
    assert fit.success and fit.dof == 13
    np.testing.assert_allclose([*fit.x, 2 * fit.fun], [*known.beta, known.sum_square], 1e-5)
    if most == np.inf:
        np.testing.assert_allclose(fit.stderr, known.sd_beta, 1e-4)


@pytest.mark.thorough
def test_two_uncertain_coordinates_in_a_batch():
    model = lambda x, p: p[0] * x[0] * jnp.exp(p[1] * x[1] / x[0] ** 0.5)
    x, y = np.stack([1 + X[::-1], measured()[0]]), np.array([measured(k)[1] for k in range(3)])
    sigma_x = np.array([[0.05], [0.1]]) + 0 * x
    fits = bx.curve_fit(model, x, y, [1, 1], sigma=0.3, sigma_x=sigma_x)
    known = by_odrpack(model, x, y[2], sigma_x)
    np.testing.assert_allclose([fits.x[2], fits.stderr[2]], [known.beta, known.sd_beta], 1e-4)


@pytest.mark.thorough
def test_the_derivative_of_such_a_fit_is_that_of_its_answers():
    x, y = measured()

    @jax.jit
    def rate(a):
        return bx.curve_fit(
            growth, x + a * y, y + a, [1, 1], sigma=0.3, sigma_x=0.1 + a, tol=1e-9
        ).x[1]

    assert jax.grad(rate)(0.0) == pytest.approx(float(rate(1e-5) - rate(-1e-5)) / 2e-5, 1e-5)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (growth, {"sigma_x": -0.1}, "sigma_x must be zero or more"),
        (growth, {"sigma_x": np.ones(4)}, r"sigma_x has shape \(4,\).*\(15,\)"),
        (growth, {"sigma_x": 0.1, "loss": "poisson"}, "sigma_x.*poisson"),
        (lambda x, p: growth(x - x.mean(), p), {"sigma_x": 0.1}, "pointwise.*reduce_sum"),
        (lambda x, p: jnp.cumsum(growth(x, p)), {"sigma_x": 0.1}, "pointwise.*cumsum"),
    ],
)
def test_errors_in_x_that_cannot_be_used_are_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        bx.curve_fit(model, *measured(), [1.0, 1.0], **options)


def _by_likelihood(model, start, **options):
    return bx.maximum_likelihood(lambda p: 0.5 * (model(p) - DRAWS) ** 2, start, **options)


def _by_residuals(model, start, **options):
    return bx.least_squares(lambda p: model(p) - DRAWS, start, **options)


@pytest.mark.parametrize("fit", [_by_likelihood, _by_residuals])
def test_a_prior_changes_nothing_about_which_whole_numbers_are_fitted(fit):
    t = np.linspace(-1, 1, 30)
    model = lambda p: p["a"] + p["b"] * [t, t**2][p["shape"]]
    start = {"a": 1, "b": 1, "shape": 0}
    found = fit(model, start, priors={"a": (0, 1)})
    np.testing.assert_allclose(
        [found.x["a"], found.x["b"]], [DRAWS.sum() / 31, t @ DRAWS / (t @ t)]
    )
    with pytest.raises(ValueError, match=r"priors\['a'\]: the deviation must be positive"):
        fit(model, start, priors={"a": (0, -1)})


@pytest.mark.parametrize("fit", [_by_likelihood, _by_residuals])
def test_a_series_is_a_start_by_name_or_by_position(fit):
    start = pd.Series({"level": 1})
    assert fit(lambda p: p["level"], start).x["level"] == pytest.approx(DRAWS.mean())
    assert fit(lambda p: p[0], start).x == pytest.approx([DRAWS.mean()])
