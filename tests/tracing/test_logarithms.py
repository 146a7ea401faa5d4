"""The series for logarithms, against NumPy's, and in both ways of solving a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import boxopt_jax as bx
from boxopt_jax._compat import releases
from boxopt_jax._tracing import logarithms

pytestmark = pytest.mark.quick
SMALL = np.geomspace(1e-300, 1, 2000)
EDGES = [0, -0.0, 1, -1, -2, np.inf, -np.inf, np.nan, 2.3e-308, 1.79e308]


@pytest.mark.parametrize(("primitive", "exact"), [(lax.log_p, np.log), (lax.log1p_p, np.log1p)])
def test_the_series_is_within_two_rounding_errors(primitive, exact):
    x = np.r_[SMALL, -SMALL, 1 / SMALL, 1 + SMALL, 1 - SMALL, np.linspace(-1, 3, 40_000), EDGES]
    with np.errstate(all="ignore"):
        expected = exact(x)
    found = jax.jit(logarithms.SERIES[primitive])(x)
    np.testing.assert_allclose(found, expected, rtol=2 * np.finfo(float).eps)


@pytest.mark.usefixtures("any_method")
@pytest.mark.parametrize("lanes", [None, 2])
def test_a_batch_takes_it_and_keeps_its_answers_and_derivatives(lanes, monkeypatch):
    monkeypatch.setattr(releases, "LOGARITHM_IS_SCALAR", True)
    counts = np.random.default_rng(0).poisson(5, (3, 40)).astype(float)
    exposure = np.linspace(1, 2, 40)
    fun = lambda rate, y: jnp.sum(rate * exposure - y * jnp.log(rate * exposure))
    rate = lambda y: bx.minimize(fun, 1.0, (y,), bounds=(0, None), lanes=lanes, tol=1e-9).x
    lowered = jax.jit(jax.vmap(jax.value_and_grad(rate))).lower(counts)
    assert "shift_right_arithmetic" in lowered.as_text()
    rates, slopes = lowered.compile()(counts)
    np.testing.assert_allclose(rates, counts.sum(axis=1) / exposure.sum(), rtol=1e-9)
    np.testing.assert_allclose(slopes, 1 / exposure.sum(), rtol=1e-8)
