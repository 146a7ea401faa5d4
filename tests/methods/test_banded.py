"""Large, stiff problems that the default method solves by the band of their Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import boxopt_jax as bx
from benchmarks.problems.banded import baseline, corridor, lines, robust
from benchmarks.problems.grid import membrane
from benchmarks.tools.measure import optimality


def smoothing_on_a_face(y, held, weight=1e8):
    """The least point with z = y where `held`, by a sparse solve, and its multipliers."""
    n = len(y)
    second = scipy.sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (n - 2, n))
    matrix = (scipy.sparse.identity(n) + weight * second.T @ second).tocsr()
    inverse, z = scipy.sparse.linalg.splu(matrix[~held][:, ~held].tocsc()), np.where(held, y, 0)
    for _ in range(3):
        z[~held] -= inverse.solve((z - y + weight * (second.T @ (second @ z)))[~held])
    return z, (y - z - weight * (second.T @ (second @ z)))[held]


@pytest.mark.thorough
def test_a_batch_of_baselines_and_its_gradient():
    problem, n = baseline(3000), 3000
    spectra = np.stack([baseline(n, seed).data for seed in range(3)])
    weights, change = np.cos(np.arange(n) / 200), np.random.default_rng(0).normal(size=n)

    def score(y, cap):
        box = bx.Box(upper=y)
        result = bx.minimize(problem.fun, problem.start, (y,), bounds=box, max_evals=cap)
        return weights @ result.x, result

    solve = jax.jit(jax.vmap(jax.grad(score, has_aux=True)))
    gradients, results = solve(spectra, np.full(3, 600))
    assert results.success.all()
    for y, x, gradient in zip(spectra, np.asarray(results.x), gradients, strict=True):
        held = x == y
        exact, multipliers = smoothing_on_a_face(y, held)
        assert np.all(exact <= y) and np.all(multipliers > 0)
        np.testing.assert_allclose(x, exact, atol=1e-7)
        slope = weights @ smoothing_on_a_face(change, held)[0]  # on a face, z is linear in y
        np.testing.assert_allclose(gradient @ change, slope, rtol=1e-6)

    for caps in np.arange(120, 201, 3).reshape(-1, 3):
        capped = solve(spectra, caps)[1]
        assert np.all(capped.nfev + capped.nhev <= caps) and np.all(capped.x <= spectra)
        assert np.all(capped.success | (capped.status == bx.Status.MAX_EVALS))


def test_a_path_in_a_corridor_is_not_convex_and_ends_on_its_walls():
    fun, start, speed, lower, upper, *_ = corridor(4000)
    result = bx.minimize(fun, start, (speed,), bounds=bx.Box(lower, upper), tol=1e-6)
    assert result.success and result.nfev + result.nhev < 1000
    x, gradient = np.asarray(result.x), jax.grad(fun)(result.x, speed)
    assert optimality(*(np.ravel(part) for part in (x, gradient, lower, upper))) <= 1e-6
    pushed = np.abs(gradient) > 1e-6
    assert pushed.sum() > 10 and np.all(((x == lower) | (x == upper))[pushed])


@pytest.mark.thorough
def test_least_squares_with_a_band_and_a_shared_parameter():
    """A smooth drift and the gain of a known signal, which every point shares."""
    n, rng = 2500, np.random.default_rng(0)
    signal = rng.normal(size=n)
    y = np.sin(np.arange(n) / 300) + 1.5 * signal + 0.01 * rng.normal(size=n)

    def residuals(p):
        return p["drift"] + jnp.exp(p["log gain"]) * signal - y, 1e4 * jnp.diff(p["drift"], 2)

    fit = bx.least_squares(residuals, {"drift": np.zeros(n), "log gain": 0.0})
    assert fit.success and fit.nfev + fit.nhev < 1000
    rough = [v - smoothing_on_a_face(v, np.zeros(n, bool))[0] for v in (y, signal)]
    gain = signal @ rough[0] / (signal @ rough[1])
    np.testing.assert_allclose(np.exp(fit.x["log gain"]), gain, rtol=1e-8)
    np.testing.assert_allclose(
        fit.x["drift"], y - gain * signal - rough[0] + gain * rough[1], atol=1e-7
    )


@pytest.mark.thorough
def test_concave_places_do_not_hold_each_other_back():
    """With one shift for all variables it takes over 1,000 evaluations and products."""
    fun, start, y, lower, upper, *_ = robust(100_000)
    result = bx.minimize(fun, start, (y,), bounds=bx.Box(lower, upper))
    assert result.success and result.nfev + result.nhev < 600
    np.testing.assert_allclose(result.fun, 8948.8146, rtol=1e-7)


def test_many_separate_lines_are_fitted_as_each_is_alone():
    model, t, y, truth, start, lower, upper = lines(140, summed=False, offset=0.2)
    fit = bx.curve_fit(model, t, y, start, bounds=bx.Box(lower, upper))
    assert fit.success and fit.nfev + fit.nhev < 250

    def residuals(p, t, y):
        return p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) - y

    options = {"jac": "cs", "xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    alone = [
        scipy.optimize.least_squares(residuals, p, args=data, **options)
        for p, *data in zip(truth, t.reshape(140, -1), y.reshape(140, -1), strict=True)
    ]
    np.testing.assert_allclose(fit.x, [one.x for one in alone], atol=1e-7)
    inverse = scipy.linalg.block_diag(*(np.linalg.inv(one.jac.T @ one.jac) for one in alone))
    np.testing.assert_allclose(fit.covariance, fit.reduced_chi2 * inverse, rtol=1e-4, atol=1e-11)


@pytest.mark.thorough
def test_the_errors_of_many_lines_in_a_batch_and_their_derivative():
    model, t, y, _, start, lower, upper = lines(140, summed=False)

    def error(gain):
        fit = bx.curve_fit(model, t, gain * y, start, bounds=bx.Box(lower, upper))
        return jnp.sum(fit.stderr[:, 0])

    gains = np.array([1.0, 1.5])
    errors, slopes = jax.jit(jax.vmap(jax.value_and_grad(error)))(gains)
    np.testing.assert_allclose(slopes, errors / gains, rtol=1e-6)  # they scale as the heights do


def test_a_regression_compiles_nothing_for_a_band():
    def program(fun):
        return str(jax.make_jaxpr(lambda x: bx.minimize(fun, x).x)(np.zeros(200)))

    assert "top_k" not in program(lambda x: jnp.sum(jnp.cosh(np.ones((500, 200)) @ x)))
    assert "top_k" in program(lambda x: jnp.sum(jnp.cosh(np.diff(np.eye(200), axis=0) @ x)))


@pytest.mark.thorough
def test_a_grid_too_wide_for_a_band_and_its_gradient():
    """Conjugate gradients alone take over 500 products here."""
    side = 120
    fun, start, load, hills, *_ = membrane(side**2)

    def volume(load):
        result = bx.minimize(fun, start, (load,), bounds=bx.Box(hills), tol=1e-11)
        return jnp.mean(result.x), result

    slope, result = jax.jit(jax.grad(volume, has_aux=True))(load)
    assert result.success and result.nfev + result.nhev < 450
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
    matrix, x = scipy.sparse.kronsum(line, line).tocsr(), np.asarray(result.x)
    assert optimality(x, matrix @ x + load / side**2, hills, np.inf) <= 1.01e-11
    free = x > hills
    sag = scipy.sparse.linalg.spsolve(matrix[free][:, free], np.ones(free.sum()) / side**2)
    np.testing.assert_allclose(slope, -sag.sum() / side**2, rtol=1e-8)
