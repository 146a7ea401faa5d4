import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from jax.flatten_util import ravel_pytree

import boxopt_jax as bx
from tests.fits.decays import START, TIMES, assert_same, by_scipy, decay, noisy


def test_pytrees_of_parameters_and_residuals_with_aux():
    def residuals(p, t, y):
        misfit = decay(t, [p["size"][0], p["rate"], p["size"][1]]) - y
        return {"early": misfit[:4].reshape(2, 2), "late": misfit[4:14] + 1j * misfit[14:]}, misfit

    y, start = noisy(), {"rate": 0.4, "size": np.array([50.0, 1.0]), "order": 2, "name": "a"}
    fit = bx.least_squares(residuals, start, (list(range(24)), y), has_aux=True)
    (values, covariance), order = by_scipy(y), [1, 0, 2]
    assert fit.x["order"] == 2 and fit.x["name"] == "a" and fit.stderr["order"] is None
    np.testing.assert_allclose(fit.covariance, covariance[order][:, order], rtol=1e-5)
    np.testing.assert_allclose(ravel_pytree(fit.stderr)[0], np.diag(covariance)[order] ** 0.5, 1e-5)
    np.testing.assert_allclose(fit.aux, decay(TIMES, values, np) - y, atol=1e-6)
    assert "size[1]" in str(fit) and "not fitted" in str(fit)


@pytest.mark.parametrize("unit", [1e-18, 1e20])
def test_float32_takes_residuals_in_any_unit(unit):
    with jax.enable_x64(False):
        residuals = lambda p, y, unit: unit * (decay(TIMES, p) - y)
        fit = bx.least_squares(residuals, START, (noisy(), unit))
    assert_same(fit, by_scipy(noisy()), 2e-4)


@pytest.mark.thorough
def test_active_constraints_take_their_directions_from_the_covariance():
    """The reference eliminates the floor by the constraint height + 4 floor = 96."""
    y = noisy()
    reduced = lambda t, height, rate: decay(t, [height, rate, 24 - height / 4], np)
    values, covariance = scipy.optimize.curve_fit(reduced, TIMES, y, START[:2], ftol=1e-14)
    embedding = np.array([[1, 0], [0, 1], [-0.25, 0]])
    reference = embedding @ values + [0, 0, 24], embedding @ covariance @ embedding.T
    excess = lambda p: p[0] + 4 * p[2] - 96
    by_inequality = bx.least_squares(
        lambda p: decay(TIMES, p) - y, START, constraints=lambda p: [-excess(p), p[1]]
    )
    by_equality = bx.curve_fit(decay, TIMES, y, START, equalities=excess, confidence=0.95)
    for fit in (by_inequality, by_equality):
        assert_same(fit, reference, 1e-5)
        assert fit.dof == 22
    lower, upper = by_equality.interval.lower, by_equality.interval.upper
    np.testing.assert_allclose([lower[0] + 4 * upper[2], upper[0] + 4 * lower[2]], 96, rtol=1e-5)
    np.testing.assert_allclose(upper - lower, 2 * 2.074 * by_equality.stderr, rtol=0.01)


def test_a_model_with_only_a_custom_vjp():
    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda a: (jnp.exp(a),) * 2, lambda value, cotangent: (value * cotangent,))
    fit = bx.least_squares(lambda p: p[0] * exp(-p[1] * TIMES) + p[2] - noisy(), START)
    assert_same(fit, by_scipy(noisy()))


@pytest.mark.parametrize("start", [(1, 0.5), pd.Series([1, 0.5])], ids=["tuple", "series"])
def test_every_number_of_a_start_is_fitted(start):
    residuals = lambda x, table: jnp.stack([x[0], x[1]]) - table["y"]
    fit = bx.least_squares(residuals, start, (pd.DataFrame({"y": [2.5, 3]}),))
    np.testing.assert_allclose(fit.x, [2.5, 3])


@pytest.mark.thorough
def test_many_parameters_have_no_covariance():
    target = np.linspace(0, 1, 2001)
    fit = bx.least_squares(lambda x: (x - target, x), np.ones(2001))
    np.testing.assert_allclose(fit.x, target / 2, atol=1e-8)
    assert fit.covariance is None and fit.stderr is None and fit.dof == 2001
    assert len(str(fit).splitlines()) < 50
    with pytest.raises(ValueError, match=r"confidence: .* up to 2000 parameters"):
        bx.least_squares(lambda x: x, np.ones(2001), confidence=0.95)


@pytest.mark.parametrize(
    ("residuals", "options", "error", "cause"),
    [
        (np.ones(3), {}, TypeError, "residuals must be a function"),
        (lambda x: None, {}, TypeError, "residuals must return an array"),
        (lambda x: x[:0], {}, ValueError, "no usable points"),
        (lambda x: x, {"loss": "poisson"}, ValueError, "belongs to curve_fit"),
        (lambda x: x, {"has_aux": True}, TypeError, r"\(residuals, aux\)"),
    ],
)
def test_bad_input_names_its_cause(residuals, options, error, cause):
    with pytest.raises(error, match=cause):
        bx.least_squares(residuals, START, **options)
