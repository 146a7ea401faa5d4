"""What the Gauss-Newton matrix is good for, and where it needs Newton's help."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import boxopt_jax as bx

T = np.linspace(0, 4, 20)


def decay(p, y):
    return p[0] * jnp.exp(-p[1] * T) + p[2] - y


def exact(residuals, start, **options):
    jacobian, tight = jax.jit(jax.jacfwd(residuals)), dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    return scipy.optimize.least_squares(jax.jit(residuals), start, jacobian, **tight, **options).x


def test_a_fit_takes_about_ten_jacobians_and_zero_residuals_go_to_rounding(dtype):
    truth, eps = np.array([3, 1.2, 0.5]), np.finfo(dtype).eps
    clean = truth[0] * np.exp(-truth[1] * T) + truth[2]
    noisy = clean + 0.03 * np.random.default_rng(0).normal(size=20)
    solve = lambda y: bx.least_squares(decay, [1.0, 0.5, 1], (y,), bounds=bx.Box(0, 10))
    fits = jax.vmap(solve)(np.array([clean, noisy], dtype))
    assert fits.success.all() and fits.nfev.max() <= 13 and not fits.nhev.any()
    np.testing.assert_allclose(fits.x[0], truth, rtol=30 * eps)
    with jax.enable_x64(True):
        best = exact(lambda p: p[0] * jnp.exp(-p[1] * np.array(T)) + p[2] - noisy, truth)
    assert np.all(np.abs(fits.x[1] - best) < 1e-3 * fits.stderr[1])


def test_an_offset_that_starts_at_zero_is_found_in_any_unit():
    clean = 3 * np.exp(-1.2 * T) + 0.5
    for unit in (1e-20, 1.0, 1e16, 1e20):
        fit = bx.least_squares(decay, [unit, 1, 0], (unit * clean,))
        assert fit.success
        np.testing.assert_allclose(fit.x, [3 * unit, 1.2, 0.5 * unit], rtol=1e-9)


def test_large_residuals_are_finished_by_newton():
    """Brown and Dennis' function, on which Gauss-Newton takes hundreds of steps."""
    t = np.arange(1, 21) / 5
    parts = lambda x: (x[0] + t * x[1] - np.exp(t), x[2] + x[3] * np.sin(t) - np.cos(t))
    fit = bx.least_squares(lambda x: sum(part**2 for part in parts(x)), [25.0, 5, -5, -1])
    assert fit.success and fit.nhev > 0 and fit.nfev < 100
    assert 2 * fit.fun == pytest.approx(85822.2, rel=1e-6)  # Moré, Garbow and Hillstrom, 1981


def test_fewer_residuals_than_parameters_with_a_rank_of_one():
    fit = bx.least_squares(lambda p: (p[0] * p[1] * p[2] - 6) * jnp.array([1, 2]), jnp.ones(3))
    assert fit.success and np.prod(fit.x) == pytest.approx(6, rel=1e-12) and fit.x.max() < 3


@pytest.mark.thorough
def test_a_condition_number_whose_square_is_beyond_rounding():
    design = np.vander(np.linspace(1, 2, 40), 8)
    assert np.linalg.cond(design) > 1e8
    y = np.sin(5 * np.linspace(1, 2, 40))
    best = np.linalg.lstsq(design, y)[0]
    for fit in (
        bx.least_squares(lambda p: design @ p - y, np.zeros(8)),
        bx.least_squares(lambda p: jnp.sinh(design @ p - y), np.zeros(8)),
    ):
        assert fit.success
        assert fit.fun == pytest.approx(0.5 * np.sum((design @ best - y) ** 2), rel=1e-5)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.sampled(1)
def test_linear_fits_agree_with_nnls_whether_or_not_they_share_their_matrix(shared):
    rng = np.random.default_rng(0)
    designs, data = rng.random((9, 30, 4)), rng.normal(size=(9, 30))
    designs = designs[[0] * 9] if shared else designs
    solve = lambda a, y: bx.least_squares(lambda p: a @ p - y, np.ones(4), bounds=(0, np.inf)).x
    batch = jax.vmap(solve, (None if shared else 0, 0))
    inputs = designs[0] if shared else designs, data
    expected = [scipy.optimize.nnls(a, y)[0] for a, y in zip(designs, data, strict=True)]
    np.testing.assert_allclose(jax.jit(batch)(*inputs), expected, atol=1e-12)
    # Shared or not, the Hessians of the whole batch are never stored.
    assert "tensor<9x4x4xf64>" not in jax.jit(batch).lower(*inputs).as_text()
