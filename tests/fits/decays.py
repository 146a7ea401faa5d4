"""One model and one set of shapes for most tests of the fits, which then share compiled code."""

import jax.numpy as jnp
import numpy as np
import scipy.optimize

TIMES = np.arange(24.0)
TRUTH = np.array([80.0, 0.2, 5.0])
START = np.array([50.0, 0.4, 1.0])


def decay(t, p, xp=jnp):
    return p[0] * xp.exp(-p[1] * t) + p[2]


def noisy(*batch, seed=0, truth=TRUTH):
    return decay(TIMES, truth, np) + np.random.default_rng(seed).normal(size=(*batch, len(TIMES)))


def jacobian(t, height, rate, _):
    return np.column_stack([np.exp(-rate * t), -height * t * np.exp(-rate * t), np.ones_like(t)])


def by_scipy(y, t=TIMES, start=START, **options):
    """SciPy's parameters and covariance, converged to rounding."""
    tight = {"method": "trf", "jac": jacobian, "ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    return scipy.optimize.curve_fit(lambda t, *p: decay(t, p, np), t, y, start, **tight, **options)


def assert_same(fit, reference, rtol=1e-6):
    assert fit.success, fit.message
    np.testing.assert_allclose(fit.x, reference[0], rtol=rtol)
    np.testing.assert_allclose(fit.covariance, reference[1], rtol=10 * rtol)
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(reference[1])), rtol=10 * rtol)
