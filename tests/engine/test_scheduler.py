import jax
import jax.numpy as jnp
import numpy as np
import pytest

import boxopt_jax as bx
from boxopt_jax._engine.scheduler import default_lanes
from tests.hard_cases import valley


def test_easy_problems_do_not_pay_for_a_hard_one():
    lanes, evaluations = 8, []

    def counted(x, steepness):
        note = lambda x: evaluations.append(len(x)) or np.ones(len(x))
        one = jax.ShapeDtypeStruct((), x.dtype)
        factor = jax.pure_callback(note, one, jax.lax.stop_gradient(x), vmap_method="expand_dims")
        return factor * valley(x, steepness)

    box, start = bx.Box(-2, [0.8, 2]), np.array([-1.0, 2])
    fit = lambda b: bx.minimize(counted, start, (b,), bounds=box, lanes=lanes)
    results = jax.vmap(fit)(jnp.ones(256).at[100].set(1e4))
    assert results.success.all()
    np.testing.assert_allclose(results.x, np.tile([0.8, 0.64], (256, 1)), atol=1e-7)
    assert results.nfev[100] > 4 * results.nfev[0]
    assert set(evaluations) == {lanes}
    # A Hessian is one call. Only the window waits for the hard problem, never the whole batch.
    calls = results.nfev + results.nhev // 2
    assert sum(evaluations) < 1.25 * calls.sum() + lanes * calls[100] < 0.3 * 256 * calls[100]


@pytest.mark.thorough
def test_nested_maps_of_any_input_match_a_loop():
    def fit(centre, upper, tol, start, cap):
        fun = lambda x: jnp.sum((x - centre) ** 2)  # the centre is closed over
        return bx.minimize(fun, start, bounds=bx.Box(-1, upper), tol=tol, max_iter=cap, lanes=4)

    rng = np.random.default_rng(0)
    centres, uppers = rng.normal(size=(7, 2)), rng.uniform(size=(3, 2))
    tols, caps, starts = np.array([1e-9, 9, 1e-9]), np.array([5, 5, 0]), rng.normal(size=(7, 3, 2))
    inner = jax.vmap(fit, (None, 0, 0, 0, 0))
    results = jax.vmap(inner, (0, None, None, 0, None))(centres, uppers, tols, starts, caps)
    one = jax.jit(fit)
    for i, j in np.ndindex(7, 3):
        expected = one(centres[i], uppers[j], tols[j], starts[i, j], caps[j])
        compare = lambda a, b, at=(i, j): np.testing.assert_allclose(a[at], b, atol=1e-12)
        jax.tree.map(compare, results, expected)
    assert set(np.unique(results.status)) == {bx.Status.CONVERGED, bx.Status.MAX_ITER}


@pytest.mark.parametrize("count", [0, 1])
@pytest.mark.usefixtures("any_method")
def test_the_smallest_batches(count):
    fit = lambda upper: bx.minimize(lambda x: (x - 2) ** 2, 0.0, bounds=(0, upper), tol=1e-9)
    np.testing.assert_array_equal(jax.vmap(fit)(jnp.ones(count)).x, np.ones(count), strict=True)


def test_long_problems_go_in_turn_unless_they_share_a_matrix():
    rng = np.random.default_rng(0)
    designs, data = rng.normal(size=(7, 900, 20)), rng.integers(2, size=(7, 900)).astype(float)
    fun = lambda x, design, y: jnp.sum(jnp.logaddexp(0, design @ x) - y * (design @ x))
    solve = lambda *arguments: bx.minimize(fun, np.zeros(20), arguments, bounds=(-0.1, 1))
    for axis, given in ((0, designs), (None, designs[0])):
        lowered = jax.jit(jax.vmap(solve, (axis, 0))).lower(given, data)
        products = [line for line in lowered.as_text().splitlines() if "dot_general" in line]
        assert any("<7x900x" in line or "<900x7x" in line for line in products) == (axis is None)
    results = jax.vmap(solve)(designs, data)
    slopes = jax.vmap(jax.grad(fun))(results.x, designs, data)
    assert results.success.all() and np.any(results.x == -0.1)
    np.testing.assert_allclose(np.clip(results.x - slopes, -0.1, 1), results.x, atol=1e-6)


def test_the_window_suits_the_device_and_the_objective():
    assert default_lanes("gpu", 32) >= 100 * default_lanes("cpu", 32)
    assert default_lanes("cpu", 32) > default_lanes("cpu", 10**7) == 1
