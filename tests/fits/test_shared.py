"""A global fit, against one dense fit of all parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import boxopt_jax as bx

T = np.linspace(0, 4, 12)
START = {"floor": 0.0, "height": 1.0, "rate": 2.0}


def decay(t, p):
    return p["height"] * jnp.exp(-p["rate"] * t) + p["floor"]


def curves(count=6, seed=0):
    rng = np.random.default_rng(seed)
    heights, floors = rng.uniform(1, 4, (count, 1)), rng.normal(0, 0.2, (count, 1))
    return heights * np.exp(-0.9 * T) + floors + rng.normal(0, 0.05, (count, len(T)))


def dense(y, lower=-np.inf, most=np.inf, prior=None, **options):
    """Each curve's values and covariance, in the order of START, and the degrees of freedom."""
    count, used = len(y), np.isfinite(y)

    def residuals(z):
        floors, heights = z[:count, None], z[count:-1, None]
        misfit = (heights * np.exp(-z[-1] * T) + floors - y)[used]
        return misfit if prior is None else np.append(misfit, (z[-1] - prior[0]) / prior[1])

    box = np.repeat([lower, -np.inf], [count, count + 1]), np.append([np.inf] * 2 * count, most)
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
    found = scipy.optimize.least_squares(
        residuals, np.full(2 * count + 1, 0.5), bounds=box, **tight, **options
    )
    dof = len(found.fun) - len(found.x)
    covariance = np.linalg.inv(found.jac.T @ found.jac) * 2 * found.cost / dof
    places = [[k, count + k, -1] for k in range(count)]
    return found.x[places], np.array([covariance[np.ix_(p, p)] for p in places]), dof, found.cost


def values(fit):
    return np.stack([fit.x[name] for name in START], -1)


def assert_is_dense(fit, y, **options):
    x, covariance, dof, cost = dense(y, **options)
    assert fit.success.all() and (fit.dof == dof).all()
    np.testing.assert_allclose(values(fit), x, atol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-4, atol=1e-12)
    np.testing.assert_allclose(fit.fun.sum(), cost)
    np.testing.assert_allclose(fit.reduced_chi2, 2 * cost / dof)


def fit(y, lower=-np.inf, most=np.inf, start=START, shared="rate", **options):
    bounds = {"floor": (lower, None), "rate": (None, most)}
    return bx.curve_fit(decay, T, y, start, bounds=bounds, shared=shared, **options)


@pytest.mark.parametrize("bounds", [{}, {"lower": 0.0}, {"lower": 0.0, "most": 0.7}])
def test_values_and_errors_are_those_of_one_dense_fit(bounds):
    found = fit(curves(), **bounds)
    assert_is_dense(found, curves(), **bounds)
    assert np.ptp(found.x["rate"]) == np.ptp(found.stderr["rate"]) == 0
    assert np.all(found.active_mask["rate"] == ("most" in bounds))


@pytest.mark.parametrize("shared", [["rate"], {"rate": True, "floor": False}])
def test_each_spelling_shares_the_same(shared):
    np.testing.assert_array_equal(values(fit(curves(), shared=shared)), values(fit(curves())))


def test_the_curve_that_spoils_the_fit_is_named():
    y = curves()
    y[4, 2] = np.nan
    found = fit(y)
    assert (found.status == bx.Status.NONFINITE).all()
    assert "spoilt by the curves at index 4." in found.message


def test_caps_hold_for_the_whole_and_a_solution_is_a_start():
    assert (fit(curves(), max_iter=1).status == bx.Status.MAX_ITER).all()
    start = {name: float(own[0]) for name, own in fit(curves()).x.items()}
    assert_is_dense(fit(curves(), start=start), curves())


@pytest.mark.thorough
def test_groups_and_a_prior_that_counts_once():
    y, prior = curves(), (1.2, 0.5)
    y[1, 7:] = y[4, ::2] = np.nan
    rows, columns = np.nonzero(np.isfinite(y))
    options = {"groups": rows, "shared": "rate", "priors": {"rate": prior}, "chunk_size": 4}
    found = bx.curve_fit(decay, T[columns], y[rows, columns], START, **options)
    assert_is_dense(found, y, prior=prior)


@pytest.mark.thorough
def test_a_robust_loss_has_the_errors_of_the_dense_fit():
    y, options = curves(), {"loss": "soft_l1", "f_scale": 0.1}
    y[2, 3] += 5
    found = fit(y, **options)
    np.testing.assert_allclose(values(found), dense(y, **options)[0], atol=1e-6)
    start = {"floor": np.zeros((6, 1)), "height": np.ones((6, 1)), "rate": 1.0}
    whole = bx.curve_fit(decay, T, y, start, **options)
    np.testing.assert_allclose(found.stderr["height"], whole.stderr["height"][:, 0], 1e-5)


@pytest.mark.thorough
def test_what_the_curves_do_not_determine_has_no_error_bar():
    scaled = lambda t, p: decay(t, p | {"height": p["height"] * p["gain"]})
    found = bx.curve_fit(scaled, T, curves(), START | {"gain": 1.0}, shared=("rate", "gain"))
    assert np.isinf([found.stderr["gain"], found.stderr["height"]]).all()
    np.testing.assert_allclose(found.stderr["rate"], fit(curves()).stderr["rate"], 0.02)


@pytest.mark.thorough
@pytest.mark.parametrize("unit", [1.0, 1e-20])
def test_in_float32_and_any_unit(unit):
    x, covariance, _, _ = dense(curves())
    with jax.enable_x64(False):
        found = fit(unit * curves(), start=START | {"height": unit})
    assert found.success.all()
    np.testing.assert_allclose(values(found) / [unit, unit, 1], x, atol=1e-3)
    np.testing.assert_allclose(found.stderr["rate"], covariance[:, 2, 2] ** 0.5, 1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("most", [np.inf, 0.7])
def test_two_derivatives_by_the_data_and_the_bounds(most):
    y, push = curves(), np.random.default_rng(1).normal(size=curves().shape)

    def score(amount, solve):
        return solve(y + amount * push, 0.1 * amount, most + amount).sum()

    ours = lambda a: score(a, lambda *own: sum(fit(*own).x.values()))
    first, second = jax.jit(lambda a: jax.jvp(jax.grad(ours), (a,), (1.0,)))(0.0)
    low, middle, high = (score(a, lambda *own: dense(*own)[0]) for a in (-1e-3, 0, 1e-3))
    assert first == pytest.approx((high - low) / 2e-3, 1e-4)
    assert second == pytest.approx((high - 2 * middle + low) / 1e-6, 2e-2)


@pytest.mark.thorough
def test_the_errors_have_a_derivative_too():
    scaled = lambda factor: fit(factor * curves()).stderr["height"].sum()
    error, slope = jax.jit(jax.value_and_grad(scaled))(1.0)
    np.testing.assert_allclose([error, slope], np.sum(dense(curves())[1][:, 1, 1] ** 0.5), 1e-4)
