"""NOONTIME on the thesis's worked examples, and its parts against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import boxopt_jax as bx
from boxopt_jax._core.problem import FlatBox
from boxopt_jax._methods.noontime.directions import by_factors
from boxopt_jax._methods.noontime.shift import spectral_shift
from boxopt_jax._numerics.limited_memory.cauchy import cauchy_point
from tests.flat_problems import random_quadratic


def examples(x, which):
    return jnp.where(which == 0, jnp.sqrt(1 + x[0] ** 2), jnp.sum(x**3))


def solve(which, start, lower, upper, max_iter=100):
    box = bx.Box(np.array(lower, float), np.array(upper, float))
    options = {"method": "noontime", "tol": 1e-8, "max_iter": max_iter}
    return bx.minimize(examples, np.array(start, float), (np.int32(which),), bounds=box, **options)


def test_the_search_makes_newton_converge_where_full_steps_diverge():
    """Section 2.4.1. The full step from x is to −x³, and is taken where it is good."""
    result = solve(0, [8, 0], [-10, 0], [10, 0])
    assert result.success
    assert abs(result.x[0]) <= 1e-8
    assert result.nit <= 5
    assert solve(0, [0.5, 0], [-10, 0], [10, 0], max_iter=1).x[0] == pytest.approx(-0.125)


@pytest.mark.parametrize(
    ("start", "answer"),
    [((1, 0), (0, 0)), ((-1, -1), (-3, -3)), ((1, 1), (0, 0)), ((1, -1), (-3, -3))],
    ids=["singular", "negative definite", "positive definite", "indefinite"],
)
def test_each_kind_of_hessian_leads_downhill_to_a_stationary_point(start, answer):
    """Section 2.7.1.1. From the right, Newton's method halves x towards the inflection at 0.

    Only a step that is extended beyond a bound carries x past it.
    """
    result = solve(1, start, [-3, -3], [3, 3])
    assert result.success
    np.testing.assert_allclose(result.x, answer, atol=1e-4)


def test_the_shift_is_that_of_the_least_eigenvalue_of_the_movable_block():
    factor = np.random.default_rng(0).normal(size=(5, 5))
    movable, block = np.arange(5) < 4, np.s_[:4, :4]
    indefinite, definite = factor + factor.T, factor @ factor.T
    definite[4, 4] = -1  # of the variable that is held
    units = np.geomspace(1e-12, 1e12, 5)
    matrices = np.stack([indefinite, definite, units * definite * units[:, None], 0 * factor])
    shift = jax.jit(jax.vmap(lambda h: spectral_shift(h, movable, 0.1, jnp.asarray(1e-5))))
    shifts = [-1.1 * np.linalg.eigvalsh(indefinite[block])[0], 0, 0, 1e-5]
    np.testing.assert_allclose(shift(matrices), shifts, rtol=1e-12)


@jax.jit
def both_points(hessian, gradient, room):
    form = lambda d, z: (d @ hessian @ d, d @ hessian @ z, z @ hessian @ z)
    return cauchy_point(gradient, form, room), by_factors(hessian, gradient, room)


@pytest.mark.parametrize("seed", range(10))
def test_the_direction_solves_the_subspace_problem_within_its_bounds(seed):
    rng = np.random.default_rng(seed)
    factor, target = rng.normal(size=(10, 8)), rng.normal(size=10)
    lower, upper = -0.4 * rng.random(8), 0.4 * rng.random(8)
    found = both_points(factor.T @ factor, -factor.T @ target, FlatBox(lower, upper))
    (cauchy, free, _), direction = jax.tree.map(np.array, found)
    rest = target - factor[:, ~free] @ cauchy[~free]
    bounds = (lower[free], upper[free])
    cauchy[free] = scipy.optimize.lsq_linear(factor[:, free], rest, bounds, method="bvls").x
    np.testing.assert_allclose(direction, cauchy, atol=1e-10)


def test_the_subspace_problem_is_solved_at_a_condition_of_a_million():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        hessian, gradient = random_quadratic(30, seed, condition=1e6)
        lower, upper = -rng.random(30) * 0.1, rng.random(30) * 0.1
        found = both_points(hessian, gradient, FlatBox(lower, upper))
        (step, free, _), direction = jax.tree.map(np.array, found)
        factor = np.linalg.cholesky(hessian).T
        rest = -np.linalg.solve(factor.T, gradient) - factor[:, ~free] @ step[~free]
        options = {"method": "bvls", "tol": 1e-14, "max_iter": 1000}
        bounds = (lower[free], upper[free])
        step[free] = scipy.optimize.lsq_linear(factor[:, free], rest, bounds, **options).x
        np.testing.assert_allclose(direction, step, atol=1e-9)


def test_many_bounds_of_an_indefinite_quadratic_are_met_in_one_iteration():
    """There are 50, for which a search that ends at the first bound needs 16 iterations."""
    curvatures = np.arange(100) - 49.5
    fun = lambda x: jnp.sum(curvatures * x**2 / 2 + x)
    result = bx.minimize(fun, np.full(100, 3.0), bounds=(-1e3, 1e3), method="noontime", tol=1e-8)
    np.testing.assert_allclose(result.x, np.where(curvatures < 0, 1e3, -1 / curvatures))
    assert result.nit <= 12


@pytest.mark.thorough
def test_a_singular_hessian_does_not_keep_the_steps_short_far_from_the_origin():
    fun = lambda x: (x[0] + x[1]) ** 2 + 10 * x[2] ** 2 + 100 * x[3] ** 2
    result = bx.minimize(fun, np.full(4, 1e7), method="noontime", tol=1e-6, max_iter=12)
    assert result.success


@pytest.mark.thorough
def test_a_large_hessian_is_shifted_by_its_least_eigenvalue():
    curvatures = np.linspace(-2, 5, 1001)
    fun = lambda x: jnp.sum(curvatures * x**2 / 2 + x + x**4 / 4)
    result = bx.minimize(fun, np.zeros(1001), method="noontime", max_iter=1)
    shares = np.asarray(result.x) * -(curvatures + 2.2)
    assert shares[0] > 0
    np.testing.assert_allclose(shares, shares[0], rtol=1e-3)


@pytest.mark.thorough
def test_the_default_cap_allows_the_iterations_of_the_thesis():
    """Chained Rosenbrock takes nearly two iterations for each variable, each of n products."""
    fun = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    result = bx.minimize(fun, np.tile([-1.2, 1], 130), method="noontime", tol=1e-8)
    assert result.success
    assert result.nhev > 50_000 + 100 * 260


@pytest.mark.thorough
def test_a_batch_of_quadratics_forms_each_hessian_once():
    """The size is one at which LAPACK does the algebra."""
    rng = np.random.default_rng(0)
    matrix, targets = rng.normal(size=(40, 24)), rng.normal(size=(3, 40))

    def fit(target):
        fun = lambda x: jnp.sum((matrix @ x - target) ** 2)
        return bx.minimize(fun, jnp.ones(24), bounds=bx.Box(0.0), method="noontime", tol=1e-9)

    results = jax.jit(jax.vmap(fit))(targets)
    expected = [scipy.optimize.nnls(matrix, target)[0] for target in targets]
    np.testing.assert_allclose(results.x, expected, atol=1e-9)
    np.testing.assert_array_equal(results.nhev, 24)


@pytest.mark.thorough
def test_a_large_convex_quadratic_is_factored_once_and_keeps_its_caps():
    """A string pressed against a ceiling, with the load that makes a chosen shape the solution."""
    shape = np.minimum(1.2 * np.sin(np.linspace(0, 9, 1001)), 1)
    energy = lambda x: jnp.sum(jnp.diff(x) ** 2) + 0.01 * jnp.sum(x**2)
    load = np.asarray(jax.jit(jax.grad(energy))(shape)) + 0.01 * (shape == 1)
    fun = lambda x: energy(x) - jnp.sum(load * x)
    options = {"bounds": bx.Box(upper=1.0), "method": "noontime", "tol": 1e-10}

    result = bx.minimize(fun, np.zeros(1001), max_evals=10_000, **options)
    assert result.success
    np.testing.assert_allclose(result.x, shape, atol=1e-8)
    assert result.nit > 1
    assert 1001 < result.nhev < 2002
    for cap in (3, 500, *range(1003, 1020), 1050):
        result = bx.minimize(fun, np.zeros(1001), max_evals=cap, **options)
        assert result.status == bx.Status.MAX_EVALS
        assert result.nfev + result.nhev <= cap


def test_a_large_problem_is_refused_with_an_alternative():
    with pytest.raises(ValueError, match=r'at most 10000 variables, but x0 has 10001.*"gencan"'):
        bx.minimize(jnp.sum, np.zeros(10_001), method="noontime")


@pytest.mark.parametrize("option", [{"margin": 0}, {"max_size": 0}, {"flatness": 2}])
def test_an_option_out_of_range_is_named(option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}` must be"):
        bx.NOONTIME(**option)
