"""Inputs as users hold them, and the mistakes that they make."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import boxopt_jax as bx

pytestmark = pytest.mark.quick


def bowl(x):
    return jnp.sum((x - jnp.array([0.4, 2.6])) ** 2)


def test_whole_numbers_become_floats_and_the_result_is_complete():
    result = bx.minimize(bowl, [1, 1], bounds=(0.5, 2), tol=1e-9)
    assert result.x.dtype == float and result.success
    np.testing.assert_array_equal(result.x, [0.5, 2])
    np.testing.assert_array_equal(result.active_mask, [-1, 1])
    np.testing.assert_allclose(result.multipliers.lower, [0.2, 0])
    np.testing.assert_allclose(result.multipliers.upper, [0, 1.2])
    assert (result.nhev, result.optimality, result.aux, result.history) == (2, 0, None, None)
    assert "CONVERGED" in result.message and result.message in repr(result)

    fixed = bx.minimize(bowl, [1, 1], bounds=(3, 3), tol=1e-9)
    assert fixed.success and fixed.nit == 0
    lost = bx.minimize(bowl, [np.nan, 1], bounds=(0.5, 2), tol=1e-9)
    assert lost.status == bx.Status.NONFINITE and "x0" in lost.message


def test_other_leaves_pass_through_and_each_float_keeps_its_dtype():
    others = {"act": jnp.tanh, "label": "m", "extra": None, "steps": 3}
    x0 = {"w": 0.0, "v": np.float32(1), "none": np.zeros(0), "ids": np.arange(2), **others}

    def fun(p):
        assert p["v"].dtype == jnp.float32 and p["steps"] == 3
        return (p["act"](p["w"]) - 0.5) ** 2 + (p["v"] - 2.0 * p["ids"][1]) ** 2

    box = bx.Box({"w": 0}, {"w": 2, "v": 1.1})
    result = jax.jit(lambda: bx.minimize(fun, x0, bounds=box))()
    assert result.success and result.x["w"] == pytest.approx(np.arctanh(0.5), abs=1e-5)
    assert {key: result.x[key] for key in others} == others
    assert result.x["v"].dtype == result.jac["v"].dtype == np.float32
    assert 1.1 - 1e-6 < float(result.x["v"]) <= 1.1
    assert result.x["w"].dtype == np.float64 and result.x["none"].shape == (0,)
    assert result.jac["ids"] is None


@pytest.mark.parametrize("x0", [np.zeros(0), {}])
def test_no_variables_at_all(x0):
    result = bx.minimize(lambda x: 4.0, x0)
    assert result.success and (result.fun, result.nit) == (4, 0)
    assert jax.tree.map(np.shape, result.x) == jax.tree.map(np.shape, x0)


@pytest.mark.usefixtures("any_method")
def test_equinox_and_flax_models():
    # It uses JAX's internals, so a new JAX can break it. CI's run on JAX 0.10 always has it.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    models = (eqx.nn.Linear(2, 1, key=jax.random.key(0)), nnx.Linear(2, 1, rngs=nnx.Rngs(0)))
    inputs = np.random.default_rng(0).normal(size=(20, 2))
    inputs -= inputs.mean(axis=0)
    targets = inputs @ np.array([[1.0], [-1.0]]) - 3
    fun = lambda models: sum(jnp.sum((jax.vmap(m)(inputs) - targets) ** 2) for m in models)
    result = bx.minimize(fun, models, bounds=bx.Box(({"weight": 0}, {"kernel": 0})))
    slope = inputs[:, 0] @ (targets[:, 0] + 3) / (inputs[:, 0] @ inputs[:, 0])
    assert result.success
    np.testing.assert_allclose(result.x[0].weight, [[slope, 0]], atol=1e-4)
    np.testing.assert_allclose(result.x[1].kernel[...], [[slope], [0]], atol=1e-4)
    np.testing.assert_allclose(result.x[1].bias[...], [-3], atol=1e-4)


def test_a_gradient_from_the_host_needs_no_second_derivatives():
    def fun(x):
        host = lambda x: (np.sum(np.cosh(np.asarray(x) - 1)), np.sinh(np.asarray(x) - 1))
        value, gradient = jax.pure_callback(host, (x[0], x), x, vmap_method="sequential")
        return (value, 2 * x), gradient

    options = {"bounds": bx.Box(0, [0.5, 9]), "value_and_grad": True, "has_aux": True}
    result = bx.minimize(fun, np.zeros(2), **options)
    assert result.success
    np.testing.assert_allclose(result.aux, [1, 2], atol=1e-7)


def test_the_users_strict_settings_do_not_reach_the_solver():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        solve = lambda x: bx.minimize(lambda x: jnp.sum(jnp.cosh(x)), x, bounds=(0.5, 2)).x
        assert jax.eval_shape(jax.vmap(jax.jacobian(solve)), np.ones((3, 2))).shape == (3, 2, 2)


def test_the_message_of_a_batch_counts_each_status_and_names_problems():
    one = bx.minimize(bowl, [1, 1], bounds=(0.5, 2), tol=1e-9)
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 9), one)
    batch.status[[1, 2, 3, 4, 5, 6]], batch.status[8] = bx.Status.STALLED, bx.Status.MAX_ITER
    assert "2 of 9 problems CONVERGED" in repr(batch)
    assert "6 STALLED (at index 1, 2, 3, 4, 5, ...)" in batch.message
    assert "1 MAX_ITER (at index 8)" in batch.message and "Raise `max_iter`" in batch.message


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fun": 3}, "fun must be a function"),
        ({"fun": lambda x: x}, r"real scalar.*shape \(2,\).*jnp.sum"),
        ({"fun": lambda x: 1j * x[0]}, "real scalar"),
        ({"fun": lambda x: (x[0], x)}, "has_aux=True"),
        ({"has_aux": True}, r"must return \(value, aux\)"),
        ({"fun": lambda x: (x[0], x[:1]), "value_and_grad": True}, "shaped like x0"),
        ({"x0": {"z": np.ones(2, complex)}}, r"x0\['z'\] is complex"),
        ({"x0": {"h": jnp.ones(2, jnp.bfloat16)}}, r"x0\['h'\] is bfloat16.*float32"),
        ({"x0": "12"}, "holds no numbers"),
        ({"x0": [[1, 2], [3]]}, "ragged"),
        ({"bounds": [(0, 1)] * 3}, "3 entries for the 2 variables"),
        ({"bounds": {"x": (0, 1)}}, r"bx.Box\(lower, upper\)"),
        ({"method": "newton"}, "'newton' is unknown.*gencan"),
        ({"method": bx.SPG}, r"bx.SPG\(\)"),
        ({"method": "L-BFGS-B", "constraints": lambda x: x}, "noptiq"),
        ({"constraints": lambda x: x > 0}, "a - b"),
        ({"tol": -1}, "tol must be zero or more"),
        ({"tol": np.nan}, "tol must be zero or more"),
        ({"max_iter": [1, 2]}, "max_iter must be one real number"),
        ({"ad_mode": "both"}, "ad_mode"),
        ({"lanes": 0}, "lanes"),
        ({"history": 1.5}, "history"),
        ({"callback": 1}, "callback"),
    ],
)
def test_a_mistake_raises_at_once_and_names_its_cause(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bx.minimize(**{"fun": bowl, "x0": np.zeros(2), **arguments})
