"""The stages of the default method that small problems do not reach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import boxopt_jax as bx
from benchmarks import stress
from tests.hard_cases import valley

N = 300


def string(x, solution, force, unit, stiffness):
    """A quadratic that is least at `solution`, if bounds take up `force`."""
    z = (x - solution) / unit
    return stiffness * jnp.sum(jnp.diff(jnp.pad(z, 1)) ** 2) + force @ z


@pytest.mark.thorough
def test_large_quadratics_whatever_their_units_and_curvature(dtype):
    rng = np.random.default_rng(0)
    held = rng.random(N) < 0.1
    force, shape = held * rng.random(N), 2 + np.sin(np.arange(N) / 20)

    def solve(unit, stiffness, lower, upper, **options):
        args = tuple(np.asarray(a, dtype) for a in (shape * unit, force, unit, stiffness))
        box = bx.Box(np.asarray(lower * unit, dtype), np.asarray(upper * unit, dtype))
        return bx.minimize(string, np.asarray(3 * unit, dtype), args, bounds=box, **options)

    floor, ones = np.where(held, shape, 0), np.ones(N)
    for unit in (ones, 10 ** rng.uniform(-3, 3, N)):
        result = solve(unit, 1, floor, np.inf)
        assert result.success and result.nhev < 5 * N
        np.testing.assert_allclose(result.x / unit, shape, atol=np.finfo(dtype).eps ** 0.4)
    concave = solve(ones, -1, floor, 4)
    assert concave.success and np.all(concave.active_mask * concave.jac < 0)
    assert solve(ones, -1, floor, np.inf).status == bx.Status.UNBOUNDED
    for cap in (2, 3, 10, 70, 80):
        capped = solve(ones, 1, floor, np.inf, max_evals=cap)
        assert capped.status == bx.Status.MAX_EVALS and capped.nfev + capped.nhev <= cap


@pytest.mark.parametrize("size", [50, 160])
@pytest.mark.sampled(1)
def test_larger_random_problems_reach_their_known_solutions(size):
    problems = stress.generate(0, 12, size, "float64")
    for p in map(stress.Instance._make, zip(*problems, strict=True)):
        result = bx.minimize(stress.objective, p.start, (p,), bounds=bx.Box(p.lower, p.upper))
        assert result.success and stress.error(result.x, p) <= stress.allowed_error("float64")


@pytest.mark.thorough
def test_an_offset_and_a_variable_in_tiny_units_excuse_no_other_variable():
    # In the last few, the offset hides all that a long Newton step would gain, or has gained.
    chosen = np.r_[:400, 4139, 4172, 10475, 18193, 23370, 24217]
    problems = jax.tree.map(lambda rows: rows[chosen], stress.generate(0, 100_000, 6, "float32"))
    solve = lambda p: bx.minimize(stress.objective, p.start, (p,), bounds=bx.Box(p.lower, p.upper))
    with jax.enable_x64(False):
        results = jax.device_get(jax.jit(jax.vmap(solve))(problems))
    assert results.success.mean() > 0.99
    errors = stress.error(results.x, problems)
    assert errors[results.success].max() <= stress.allowed_error("float32")


def test_corrections_follow_a_curved_valley_in_few_iterations():
    """Uncorrected Newton steps take over 2,000 iterations here."""
    result = bx.minimize(valley, [-1.0, 2.0], (1e8,))
    assert result.success and result.nit < 600


@pytest.mark.thorough
def test_badly_scaled_variables_go_to_newton_early():
    """L-BFGS alone would spend its whole budget of 2,800 evaluations on this."""
    unit = np.logspace(-4, 4, N)
    fun = lambda x: jnp.sum(jnp.cosh(x / unit - 1) + jnp.diff(x / unit, prepend=1) ** 4)
    result = bx.minimize(fun, unit * (2 + np.sin(np.arange(N))))
    assert result.success and result.nfev < 1000
    np.testing.assert_allclose(result.x / unit, 1, atol=1e-6)
