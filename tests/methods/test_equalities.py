"""`equalities=` through the entry points and JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import boxopt_jax as bx


def distance(x, target, total):
    """NaN outside the box."""
    return jnp.sum((x - target) ** 2) / 2 + 0 * jnp.sum(jnp.log1p(jnp.minimum(x, 0) * 1e38))


def twice(x, target, total):
    """The same equality twice, so that the derivative's system is singular."""
    return {"sum": jnp.sum(x) - total, "again": 2 * (jnp.sum(x) - total)}


def simplex_projection(target, total):
    """The closed form, by sorting: the point, and the multiplier of the sum."""
    level = jnp.max((jnp.cumsum(-jnp.sort(-target)) - total) / jnp.arange(1, len(target) + 1))
    return jnp.maximum(target - level, 0), -level


def test_a_batch_has_the_solutions_multipliers_and_derivatives_of_the_closed_form(dtype):
    def solve(target, total):
        box, start = bx.Box(lower=0.0), jnp.zeros(5)
        result = bx.minimize(distance, start, (target, total), bounds=box, equalities=twice)
        _, _, unequal = result.multipliers
        assert unequal is None
        multipliers = result.multipliers.equalities
        return result.x, multipliers["sum"] + 2 * multipliers["again"]

    def with_derivatives(function):
        both = jax.jacrev(lambda *inputs: (function(*inputs),) * 2, (0, 1), has_aux=True)
        targets = np.random.default_rng(0).normal(size=(40, 5)).astype(dtype)
        return jax.tree.leaves(jax.jit(jax.vmap(both, (0, None)))(targets, 1.5))

    for found, exact in zip(*map(with_derivatives, (solve, simplex_projection)), strict=True):
        np.testing.assert_allclose(found, exact, atol=100 * np.finfo(dtype).eps ** 0.9)


@pytest.mark.thorough
def test_minimize_batch_gives_each_problem_its_own_status():
    totals = np.array([1.0, -1.0, np.nan, 3.0])
    results = bx.minimize_batch(
        distance,
        np.zeros(2),
        (np.array([0.0, 2.0]), totals),
        in_axes=(None, (None, 0), None),
        bounds=bx.Box(lower=0.0),
        equalities=twice,
    )
    expected = ["CONVERGED", "INFEASIBLE", "NONFINITE", "CONVERGED"]
    assert [bx.Status(status).name for status in results.status.tolist()] == expected
    np.testing.assert_allclose(
        np.asarray(results.x)[[0, 1, 3]], [[0, 1], [0, 0], [0.5, 2.5]], atol=1e-12
    )


def test_a_warm_start_keeps_the_multipliers():
    solver = bx.solver(jnp.sum, equalities=lambda x: x @ x - 3, tol=1e-10)
    state = solver.run(solver.init(jnp.array([1.0, 0.0, -2.0])))
    x = solver.result(state).x
    cold, warm = (
        solver.result(solver.run(solver.init(x, warm_start=earlier))) for earlier in (None, state)
    )
    np.testing.assert_allclose(warm.x, -1, atol=1e-9)
    assert warm.multipliers.equalities == pytest.approx(-0.5)
    assert warm.success and warm.nit <= 1 < cold.nit


@pytest.mark.thorough
def test_a_large_problem_is_solved_without_matrices():
    """Each of 500 points of the plane is projected on the unit circle."""
    targets = np.random.default_rng(0).normal(size=(500, 2))
    solve = jax.jit(
        lambda start: bx.minimize(
            lambda x: jnp.sum((x - targets) ** 2) / 2,
            start,
            equalities=lambda x: jnp.sum(x**2, axis=1) - 1,
        )
    )
    traced = solve.trace(np.ones((500, 2)))
    assert not any(f"{a},{b}]" in str(traced.jaxpr) for a in (500, 1000) for b in (500, 1000))
    result, norms = traced.lower().compile()(np.ones((500, 2))), np.hypot(*targets.T)
    assert result.success
    np.testing.assert_allclose(result.x, targets / norms[:, None], atol=1e-7)
    np.testing.assert_allclose(result.multipliers.equalities, (1 - norms) / 2, atol=1e-7)


@pytest.mark.thorough
def test_a_sum_of_many_terms_with_a_large_multiplier_converges_in_single_precision():
    """The law of greatest entropy with a given mean is geometric."""
    values = np.arange(1000.0)
    with jax.enable_x64(False):
        result = bx.minimize(
            lambda p: jnp.sum(jax.scipy.special.xlogy(p, p)),
            np.full(1000, 1e-3),
            bounds=bx.Box(lower=0.0),
            equalities=lambda p: [p.sum() - 1, values @ p - 100],
            max_iter=100,
        )
    law = np.asarray(result.x, float)
    assert result.success and values @ law == pytest.approx(100, rel=1e-5)
    np.testing.assert_allclose(law[1:] / law[:-1], law[1] / law[0], rtol=1e-3)


def test_a_comparison_is_refused_with_its_fix():
    with pytest.raises(TypeError, match=r"equalities must return real values.*a == b as a - b"):
        bx.minimize(jnp.sum, np.zeros(2), equalities=lambda x: x[0] == x[1])


def test_a_method_for_boxes_names_those_that_take_equalities():
    with pytest.raises(ValueError, match=r"auglag.*noptiq"):
        bx.minimize(jnp.sum, np.zeros(2), equalities=lambda x: x, method="lbfgsb")
