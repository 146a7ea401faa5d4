import jax
import numpy as np
import pytest

import boxopt_jax as bx
from boxopt_jax._core.problem import FlatBox, Point
from boxopt_jax._methods.lmbopt import directions, subspace
from boxopt_jax._methods.lmbopt.working_set import Phase
from boxopt_jax._numerics.limited_memory.pairs import Pairs
from tests.flat_problems import box_minimum, largest_array, quadratic, random_quadratic

MATRIX, GRADIENT = random_quadratic(8, seed=3)
STEPS = np.random.default_rng(4).normal(size=(5, 8))
EVERY = np.ones(8, bool)
EPS = np.finfo(float).eps


def stored(steps, matrix=MATRIX):
    """A memory of three slots that has seen these steps."""
    pairs = Pairs.empty(3, 8, float)
    for step in steps:
        pairs = jax.jit(Pairs.push)(pairs, step, matrix @ step, True)
    return pairs


@pytest.mark.parametrize("count", [2, 5])
def test_the_quasi_newton_direction_is_that_of_the_dense_matrix(count):
    s = STEPS[:count][-3:].T
    y = MATRIX @ s
    diagonal = np.diag(np.hypot(y[:, 0], y[:, -1]) / np.hypot(s[:, 0], s[:, -1]))
    u = y - diagonal @ s
    model = diagonal + u @ np.linalg.solve(u.T @ s, u.T)
    found = jax.jit(directions.quasi_newton)(stored(STEPS[:count]), GRADIENT, EVERY)
    np.testing.assert_allclose(found, -np.linalg.solve(model, GRADIENT), rtol=1e-8)


@pytest.mark.parametrize("matrix", [MATRIX, MATRIX - 8 * np.eye(8)])
@pytest.mark.parametrize("newest", [0, 2, 3])
def test_the_subspace_step_is_stationary_on_its_subspace(matrix, newest):
    pairs, trial = stored(STEPS, matrix), -GRADIENT
    probe = subspace.Probe(trial, trial @ matrix @ trial)
    found = jax.jit(subspace.stationary_step)(
        pairs, pairs.age < newest, GRADIENT, EVERY, probe, EPS
    )
    basis = np.column_stack([trial, *STEPS[5 - newest :]])
    expected = -basis @ np.linalg.solve(basis.T @ matrix @ basis, basis.T @ GRADIENT)
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_the_cauchy_point_takes_half_of_a_diagonal_newton_step():
    diagonal, box = np.arange(1.0, 9), FlatBox(np.full(8, -0.1), np.ones(8))
    pairs, point = stored(STEPS, np.diag(diagonal)), Point(np.zeros(8), 0.0, GRADIENT, ())
    found = jax.jit(directions.cauchy_point)(box, point, pairs, -GRADIENT)
    np.testing.assert_allclose(found, np.clip(-0.5 * GRADIENT / diagonal, -0.1, 1))


def test_the_direction_against_zigzagging_keeps_its_slope_and_leans_to_the_last():
    size, previous = np.linalg.norm(GRADIENT), STEPS[0]
    found = np.asarray(jax.jit(directions.against_zigzagging)(GRADIENT, previous, EVERY, size))
    np.testing.assert_allclose(GRADIENT @ found, -size)
    across = previous - GRADIENT * (GRADIENT @ previous) / size**2
    weight = 1e-8 * np.abs(GRADIENT / previous).max() / size
    np.testing.assert_allclose(found + GRADIENT / size, weight * across, atol=1e-15)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ([-1, 5], [-1, 5]),
        ([-1e-14, 1], [-1e-12, 1]),
        ([0, 1], [-1, 0]),
        ([0, 0], [-1, 0]),
        ([np.nan, 1], [-1, 0]),
    ],
)
def test_the_angle_condition_tilts_or_replaces_a_direction(given, expected):
    found = jax.jit(directions.enforce_angle)(np.array([3.0, 0]), np.array(given, float), EPS)
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("pull", "freeing", "released"), [(2.9, False, False), (3.1, False, True), (0.1, True, True)]
)
def test_a_variable_is_released_only_in_a_freeing_iteration(pull, freeing, released):
    # With ρ = 1/10 and a free gradient of 1, freeing is forced once 1 + pull² > 10.
    box = FlatBox(np.zeros(3), np.ones(3))
    point = Point(np.array([0.5, 0, 0]), 0.0, np.array([1, -pull, 1]), ())
    working, phase = jax.jit(Phase.choose)(Phase(4, freeing), box, point, 10, 1, 100)
    np.testing.assert_array_equal(working, [True, released, False])
    assert phase.local == (0 if released else 4)


def solve(matrix, vector, lower=-np.inf, upper=np.inf):
    options = {"bounds": bx.Box(lower, upper), "method": "lmbopt", "tol": 1e-8}
    return bx.minimize(quadratic, np.zeros(8), (matrix, vector), **options)


def test_a_bounded_quadratic_is_solved():
    result = solve(MATRIX, GRADIENT, -0.1, 0.1)
    assert result.success
    np.testing.assert_allclose(result.x, box_minimum(MATRIX, GRADIENT, -0.1, 0.1), atol=1e-7)


def test_the_chain_of_section_4_1_takes_about_n_iterations():
    """(x₁ − 1)² + Σ (x_i − x_{i−1})² from zero: each iteration reaches one more variable."""
    differences = np.eye(8) - np.eye(8, k=-1)
    result = solve(2 * differences.T @ differences, -2 * np.eye(8)[0])
    assert result.success
    assert 8 <= result.nit <= 12
    assert result.njev < result.nfev
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_memory_is_linear_in_n():
    assert largest_array("lmbopt", 1000) <= 24 * 1000


@pytest.mark.parametrize(
    ("name", "value"), [("memory", 0), ("trials", 1), ("efficiency", 0.25), ("search_factor", 1)]
)
def test_options_are_checked(name, value):
    with pytest.raises(ValueError, match=f"LMBOPT: `{name}`"):
        bx.LMBOPT(**{name: value})
