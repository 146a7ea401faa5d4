import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.special

from boxopt_jax._fit.losses import LOSSES, poisson

RESIDUALS = np.array([-40, -2.5, -0.3, 0, 1e-3, 1.2, 1.6, 7])


@pytest.mark.parametrize("name", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_a_loss_is_scipys(name):
    """With the identity as Jacobian, SciPy's `grad` holds φ′ and its `jac` the root of φ″."""
    reference = scipy.optimize.least_squares(
        lambda r: r, RESIDUALS, lambda r: np.eye(len(r)), loss=name, f_scale=1.5, max_nfev=1
    )
    terms = LOSSES[name](jax.numpy.asarray(RESIDUALS), 1.5)
    np.testing.assert_allclose(terms.cost.sum(), reference.cost)
    np.testing.assert_allclose(terms.slope, reference.grad)
    np.testing.assert_allclose(terms.weight * RESIDUALS, reference.grad)
    cost = lambda r: LOSSES[name](r, 1.5).cost
    np.testing.assert_allclose(jax.vmap(jax.grad(cost))(RESIDUALS), reference.grad)
    np.testing.assert_allclose(
        jax.vmap(jax.hessian(cost))(RESIDUALS), terms.information, atol=1e-12
    )
    curvature = np.maximum(terms.information, 0)
    np.testing.assert_allclose(curvature, np.diag(reference.jac) ** 2, atol=1e-12)


def test_poisson_keeps_its_digits_and_its_derivatives_at_the_extremes():
    expected = np.float32([0, 1e-30, 2, 1e-10, 1.001e6, 3])
    counts = np.float32([0, 0, 0, 1, 1e6, 3])
    terms, cost = poisson(expected, counts), lambda mean, count: poisson(mean, count).cost
    reference = scipy.special.kl_div(counts.astype(float), expected.astype(float))
    np.testing.assert_allclose(terms.cost, reference, rtol=1e-3)
    np.testing.assert_allclose(jax.vmap(jax.grad(cost))(expected, counts), terms.slope, 1e-3, 1e-7)
    assert np.isfinite([jax.vmap(jax.hessian(cost))(expected, counts), terms.weight]).all()
    np.testing.assert_array_equal(cost(np.array([-1e-3, 0]), np.arange(2.0)), [np.nan, np.inf])
