import jax
import jax.numpy as jnp
import numpy as np
import pytest

import boxopt_jax as bx
from boxopt_jax._methods.gencan import newton
from tests.flat_problems import (
    box_minimum,
    flat_problem,
    largest_array,
    quadratic,
    random_quadratic,
)

MATRIX, VECTOR = random_quadratic(8, seed=1)
NEWTON_STEP = -np.linalg.solve(MATRIX, VECTOR)


@jax.jit(static_argnames="exact")
def _direction(start, radius, limits, exact):
    return newton.direction(*start, newton.Rules(radius, *limits, exact))


def direction(matrix=MATRIX, lower=-np.inf, radius=1e3, exact=True, limits=(1e-12, 20, 1e-6)):
    start = flat_problem(quadratic, np.zeros(8), (matrix, VECTOR), np.broadcast_to(lower, 8))
    step, blocked, counts = _direction(start, radius, limits, exact)
    return np.asarray(step), blocked, counts


@pytest.mark.parametrize("exact", [True, False])
def test_the_direction_is_newtons_on_the_free_variables(exact):
    step, blocked, counts = direction(lower=np.array([0, 0, *[-np.inf] * 6]), exact=exact)
    expected = [0, 0, *np.linalg.solve(MATRIX[2:, 2:], -VECTOR[2:])]
    np.testing.assert_allclose(step, expected, atol=1e-6)
    assert not blocked
    assert (counts.nhev > 0, counts.njev > 0) == (exact, not exact)


def test_the_direction_stops_on_the_sphere_or_on_the_box():
    radius = 0.8 * np.linalg.norm(NEWTON_STEP)
    step, blocked, _ = direction(radius=radius)
    np.testing.assert_allclose(np.linalg.norm(step), radius)
    assert not blocked
    step, blocked, _ = direction(lower=0.8 * NEWTON_STEP.min())
    np.testing.assert_allclose(step.min(), 0.8 * NEWTON_STEP.min())
    assert blocked


def test_negative_curvature_is_followed_to_the_sphere():
    step, _, _ = direction(-MATRIX, radius=2.0)
    np.testing.assert_allclose(step, -2 * VECTOR / np.linalg.norm(VECTOR))


def test_negative_curvature_is_also_followed_after_the_first_step():
    matrix = MATRIX - 3 * np.eye(8)
    assert VECTOR @ matrix @ VECTOR > 0
    np.testing.assert_allclose(np.linalg.norm(direction(matrix, radius=50.0)[0]), 50)


@pytest.mark.parametrize(("tolerance", "most", "products"), [(0.99, 20, 4), (1e-12, 2, 2)])
def test_the_tolerance_ends_the_products_from_the_fourth_on(tolerance, most, products):
    assert direction(limits=(tolerance, most, 1e-6))[2].nhev == products


def test_the_direction_keeps_its_angle_to_the_gradient():
    cosine = lambda step: -step @ VECTOR / np.linalg.norm(step) / np.linalg.norm(VECTOR)
    assert cosine(NEWTON_STEP) < 0.9 <= cosine(direction(limits=(1e-12, 20, 0.9))[0])


@pytest.mark.parametrize(
    ("present", "progress", "limit"), [(1e3, 0, 30), (1e-2, 0.5, 515), (1e-7, 1, 1000)]
)
def test_the_effort_grows_with_the_logarithm_of_the_gradient(present, progress, limit):
    problem, _, _ = flat_problem(quadratic, np.zeros(8), (MATRIX, VECTOR), tol=1e-6)
    np.testing.assert_allclose(newton.progress(problem, present, 1e2), progress)
    assert newton.product_limit(jnp.int32(1001), jnp.asarray(min(progress, 0.999))) == limit


def solve(start, matrix, vector, lower, upper, max_iter=1000):
    options = {"bounds": bx.Box(lower, upper), "tol": 1e-10, "max_iter": max_iter}
    return bx.minimize(quadratic, start, (matrix, vector), method="gencan", **options)


def test_a_quadratic_is_solved_from_a_vertex():
    result = solve(np.full(8, 0.1), MATRIX, VECTOR, -0.1, 0.1)
    assert result.success
    np.testing.assert_allclose(result.x, box_minimum(MATRIX, VECTOR, -0.1, 0.1), atol=1e-9)


def test_one_extrapolation_meets_every_bound():
    result = solve(np.full(8, 0.5), np.zeros((8, 8)), np.arange(1.0, 9), 0.0, 1.0)
    assert (result.success, result.nit) == (True, 1)
    np.testing.assert_array_equal(result.x, 0)


@pytest.mark.parametrize(("pull", "leaves"), [(0.09, False), (0.11, True)])
def test_a_face_is_left_once_little_of_the_gradient_lies_in_it(pull, leaves):
    # With ‖g_P‖ = 1, the face holds 0.11 of it in the first case and 0.09 in the second.
    inside = 0.2 - pull
    vector = np.array([-np.sqrt(1 - inside**2), inside, *[0] * 6])
    result = solve(np.zeros(8), np.eye(8), vector, np.array([0.0, *[-5] * 7]), 5.0, max_iter=1)
    assert (result.x[0] > 0) == leaves


def test_circles_are_packed_with_incremental_quotients():
    """The problem of the paper's section 6: 40 circles of radius ½ in a square of side 8."""
    first, second = np.triu_indices(40, 1)

    def overlap(centres):
        squares = jnp.sum((centres[first] - centres[second]) ** 2, axis=1)
        return jnp.sum(jnp.maximum(0, 1 - jnp.sqrt(squares + 1e-30)) ** 2)

    start = np.random.default_rng(0).uniform(0.5, 7.5, (40, 2))
    method = bx.GENCAN(products="quotients")
    result = bx.minimize(overlap, start, bounds=bx.Box(0.5, 7.5), method=method, tol=1e-8)
    assert result.success
    assert result.nhev == 0
    centres = np.asarray(result.x)
    assert np.linalg.norm(centres[first] - centres[second], axis=1).min() > 1 - 1e-6


def test_memory_is_linear_in_n():
    assert largest_array("gencan", 1000) <= 2000


@pytest.mark.parametrize(
    ("name", "value"),
    [("products", "dense"), ("face_threshold", 1), ("extrapolation", 1), ("min_radius", 0)],
)
def test_options_are_checked(name, value):
    with pytest.raises(ValueError, match=f"GENCAN: `{name}`"):
        bx.GENCAN(**{name: value})
