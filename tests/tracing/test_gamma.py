"""The vectorised special functions, against SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy import special, stats

from boxopt_jax._tracing import gamma, structure


def test_lgamma_and_its_derivatives(dtype):
    x = np.r_[np.geomspace(1e-6, 1e12, 200), np.linspace(-30.3, 12, 99), 1, 2, 10].astype(dtype)
    slope = jax.grad(gamma.lgamma)
    found = jax.jit(jax.vmap(lambda x: (gamma.lgamma(x), slope(x), jax.grad(slope)(x))))(x)
    x, tol = x.astype(float), 60 * np.finfo(dtype).eps
    trigamma = np.pi**2 / np.sin(np.pi * (x - np.round(x)) + (x > 0)) ** 2
    trigamma = np.where(x > 0, 0, trigamma) + np.sign(x) * scipy.special.zeta(2, abs(x) + (x < 0))
    expected = scipy.special.gammaln(x), scipy.special.digamma(x), trigamma
    np.testing.assert_allclose(found, expected, rtol=tol, atol=tol)
    assert np.all(gamma.lgamma(jnp.array([0, -3, np.inf])) == np.inf)


def test_betaln_keeps_its_digits_where_terms_cancel():
    a, b = np.meshgrid([-2.5, 1e-3, 0.7, 9.0, 10.0, 40.0], [-0.3, 0.2, 1.0, 10.0, 25.0])
    np.testing.assert_allclose(gamma.betaln(a, b), scipy.special.betaln(a, b), 1e-13, 1e-13)
    huge = np.geomspace(10, 1e15, 9)
    np.testing.assert_allclose(gamma.betaln(huge, 2.0), -np.log(huge * (huge + 1)), 1e-14)


def test_the_hessian_of_betaln_is_that_of_its_three_terms():
    points = np.array([[0.4, 2.5], [30.0, 0.7], [12.0, 400.0]])
    hessian = jax.hessian(lambda p: gamma._elementwise(gamma.betaln)(*p))
    trigamma = scipy.special.polygamma(1, np.c_[points, points.sum(axis=1)])
    expected = [np.diag(row[:2]) - row[2] for row in trigamma]
    np.testing.assert_allclose(jax.jit(jax.vmap(hessian))(points), expected, rtol=1e-11)


def test_a_likelihood_of_counts_is_unchanged_and_short():
    def likelihood(x):
        own = special.betaln(x[0], x[1]) + jax.jit(lambda a: special.gammaln(a))(x[1])
        return own + jnp.sum(stats.nbinom.logpmf(jnp.array([0.0, 3, 40]), x[0], x[1]))

    x = jnp.array([2.5, 0.3])
    closed = jax.make_jaxpr(likelihood)(x)
    jaxpr = gamma.quickened(closed.jaxpr)
    quick = jax.value_and_grad(lambda x: jax.core.eval_jaxpr(jaxpr, closed.consts, x)[0])
    names = {eqn.primitive.name for eqn in structure.equations(jax.make_jaxpr(quick)(x).jaxpr)}
    assert not names & {"lgamma", "digamma", "sinpi"}
    expected = np.hstack(jax.jit(jax.value_and_grad(likelihood))(x))
    np.testing.assert_allclose(np.hstack(jax.jit(quick)(x)), expected, rtol=1e-12)
