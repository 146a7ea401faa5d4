import jax
import jax.numpy as jnp
import numpy as np
import pytest

import boxopt_jax as bx
from boxopt_jax._methods.trdc import subproblem
from boxopt_jax._methods.trdc.model import first_eigenvector, quadratic_model
from tests.flat_problems import (
    box_minimum,
    flat_problem,
    largest_array,
    quadratic,
    random_quadratic,
    run_at,
)

MATRIX, VECTOR = random_quadratic(8, seed=2)


def start(matrix=MATRIX, lower=-0.02):
    return flat_problem(quadratic, np.zeros(8), (matrix, VECTOR), lower, 1.0)


@jax.jit
def solve_subproblem(problem, point, counts, radius, norm, rules, start=(0.0,) * 8):
    model, _ = quadratic_model(problem, point, counts, first_eigenvector(problem), False)
    model = model._replace(norm=norm)
    return subproblem.solve(problem, model, counts, radius, jnp.array(start), rules)


def test_one_inner_step_is_one_product_and_one_clip():
    found = solve_subproblem(*start(), 0.03, 30.0, subproblem.Rules(1, 0.0, 1.0, 2.0))
    rho = 30 + 0.1 * np.abs(VECTOR).max() / 0.03
    np.testing.assert_allclose(found.step, np.clip(-VECTOR / rho, -0.02, 0.03))
    assert found.counts.nhev == 1


@pytest.mark.parametrize("norm", [30.0, 1e-3])
def test_the_subproblem_is_solved_even_if_the_norm_is_underestimated(norm):
    found = solve_subproblem(*start(), 0.1, norm, subproblem.Rules(3000, 1e-10, 2.0**-6, 2.0))
    expected = box_minimum(MATRIX, VECTOR, -0.02, 0.1)
    np.testing.assert_allclose(found.step, expected, atol=1e-9)
    np.testing.assert_allclose(found.gain, -quadratic(expected, MATRIX, VECTOR))


@pytest.mark.parametrize("steps", [1, 2, 5])
def test_inequality_8_holds_before_convergence_and_is_sharp_for_one_step(steps):
    rules, shares = subproblem.Rules(steps, 0.0, 1.0, 2.0), []
    for matrix in (MATRIX, MATRIX - 15 * np.eye(8), 30 * np.eye(8)):
        found = solve_subproblem(*start(matrix, -1.0), 1.0, 30.0, rules)
        step = np.asarray(found.step)
        shares.append(-quadratic(step, matrix, VECTOR) / (found.rho * step @ step / (2 * steps)))
    assert min(shares) >= 1
    assert steps > 1 or min(shares) < 1.02


def test_an_inner_step_that_only_swings_across_the_minimum_is_repeated():
    # With ρ = 15.3 the step would end at 1.96 times the minimiser, where the model is still lower.
    rho = 30 + 0.1 * np.abs(VECTOR).max()
    rules = subproblem.Rules(1, 0.0, 15.3 / rho, 2.0)
    found = solve_subproblem(*start(30 * np.eye(8), -1.0), 1.0, 30.0, rules)
    np.testing.assert_allclose(found.step, -VECTOR / 30.6)


def test_the_inner_iteration_ends_at_its_tolerance():
    found = solve_subproblem(*start(lower=-1.0), 1.0, 30.0, subproblem.Rules(300, 0.1, 1.0, 2.0))
    left = np.abs(MATRIX @ found.step + VECTOR).max() / np.abs(VECTOR).max()
    assert 0.09 < left <= 0.1


(ONE_INNER_STEP,) = bx.TRDC(inner_iterations=1, first_rho=1.0, dense_limit=0)._stages(None)


@jax.jit
def iterate(problem, run, radius, last_step):
    memory = ONE_INNER_STEP.init(problem, run)._replace(radius=radius, step=last_step)
    return ONE_INNER_STEP.step(problem, run, memory)


@pytest.mark.parametrize("useful", [True, False])
def test_the_subproblem_starts_from_the_last_step_unless_that_leads_uphill(useful):
    diagonal = np.array([30.0, *[1] * 7])
    problem, point, counts = start(np.diag(diagonal), -1.0)
    last = (-2 if useful else 2) * VECTOR / diagonal
    run, memory = iterate(problem, run_at(point, counts), 0.1, last)
    first = np.clip(last, -0.1, 0.1) * useful
    rho = 30 + np.abs(VECTOR).max()
    expected = np.clip(first - (diagonal * first + VECTOR) / rho, -0.1, 0.1)
    np.testing.assert_allclose(run.point.x, expected, atol=1e-3)
    np.testing.assert_array_equal(memory.step, run.point.x)


@pytest.mark.parametrize(("dense", "products"), [(True, 8), (False, 2)])
def test_the_estimate_of_the_norm_rises_to_the_largest_eigenvalue(dense, products):
    @jax.jit
    def refine(problem, point, counts, vector):
        model, counts = quadratic_model(problem, point, counts, vector, dense)
        return model.eigenvector, model.norm, counts

    # A Hessian that is formed is measured in the units that its diagonal gives.
    weights = np.maximum(np.diag(MATRIX), (MATRIX**2 / np.diag(MATRIX)).max(1)) if dense else 1
    scale = np.ones(8) / np.sqrt(weights)
    expected = weights * np.linalg.eigvalsh(scale[:, None] * MATRIX * scale)[-1]
    here, vector = start(), np.zeros(8)
    for _ in range(30 if dense else 10):
        vector, norm, counts = refine(*here, vector)
        assert np.all(norm <= expected * (1 + 1e-12))
    np.testing.assert_allclose(norm, expected, rtol=1e-4)
    assert counts.nhev == products


def test_a_formed_hessian_makes_up_for_badly_scaled_variables():
    units = np.logspace(0, 5, 8)
    scaled = lambda x: quadratic(x * units, MATRIX, VECTOR)
    result = bx.minimize(scaled, np.zeros(8), method="trdc", max_iter=50)
    assert result.success
    np.testing.assert_allclose(result.x * units, np.linalg.solve(MATRIX, -VECTOR), rtol=1e-6)


def hyperbola(x):
    return jnp.sqrt(1 + x[0] ** 2)


def solve_hyperbola(start, method):
    result = bx.minimize(hyperbola, [start], bounds=(-10, 10), method=method, tol=1e-10, history=4)
    assert result.success
    np.testing.assert_allclose(result.x, 0, atol=1e-10)
    return np.asarray(result.history[0])


def test_the_radius_doubles_after_a_good_step():
    np.testing.assert_allclose(solve_hyperbola(5.0, bx.TRDC())[:3], np.hypot(1, [5, 4, 2]))


def test_only_the_second_ratio_keeps_the_radius_after_a_step_that_the_model_overrates():
    # From 2.01 the radius grows to 2. The step from 1.01 to −0.99 then gains 2% of the forecast.
    # The next step is Newton's, to 0.97, unless the halved radius cuts it short at 0.01.
    path = [2.01, 1.01, -0.99]
    by_model = solve_hyperbola(2.01, bx.TRDC())
    by_bound = solve_hyperbola(2.01, bx.TRDC(ratio="bound", dense_limit=0))
    np.testing.assert_allclose(by_model, np.hypot(1, [*path, 0.01]))
    np.testing.assert_allclose(by_bound[:3], np.hypot(1, path))
    assert by_bound[3] > np.hypot(1, 0.9)


def test_a_rejected_step_is_not_tried_again():
    # Newton's step from 1.2 is 2.9 long and raises f. Half of it is taken, not half of the radius.
    method = bx.TRDC(first_radius=100.0, inner_tol=1e-9)
    result = bx.minimize(hyperbola, [1.2], bounds=(-10, 10), method=method, tol=0.0, max_iter=1)
    np.testing.assert_allclose(result.x, 1.2 - (1.2 + 1.2**3) / 2)
    assert result.nfev == 3


def test_the_default_cap_allows_the_iterations_of_the_paper():
    fun = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    result = bx.minimize(fun, np.tile([-1.2, 1], 100), method="trdc", tol=1e-8)
    assert result.success
    assert result.nhev > 50_000 + 100 * 200


def test_memory_is_linear_in_n():
    assert largest_array("trdc", 1000) <= 2000


@pytest.mark.parametrize(
    ("name", "value"),
    [("ratio", "new"), ("inner_iterations", 0), ("rho_factor", 1), ("grow_ratio", 0.1)],
)
def test_options_are_checked(name, value):
    with pytest.raises(ValueError, match=f"TRDC: `{name}`"):
        bx.TRDC(**{name: value})
