import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import boxopt_jax as bx
from boxopt_jax.training import projected

pytestmark = pytest.mark.quick

PARAMS = {"w": np.array([0.2, 0.5, 0.8]), "b": np.array(0.0)}
TARGET = {"w": np.array([-1.0, 0.25, 2.0]), "b": np.array(3.0)}
BOX = bx.Box({"w": 0.1}, {"w": 0.9})


def train(optimizer, steps=300):
    def step(carry, _):
        params, state = carry
        grads = jax.tree.map(jnp.subtract, params, TARGET)
        updates, state = optimizer.update(grads, state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), BOX.contains(params)

    (params, _), inside = jax.lax.scan(step, (PARAMS, optimizer.init(PARAMS)), length=steps)
    return params, inside


@pytest.mark.parametrize("traced", [False, True], ids=["known bounds", "traced bounds"])
@pytest.mark.parametrize(
    ("own", "of_update"),
    [
        ("float64", "float64"),
        ("float32", "float32"),
        ("bfloat16", "bfloat16"),
        ("float16", "float16"),
        ("bfloat16", "float32"),
        ("float32", "bfloat16"),
    ],
)
def test_parameters_are_inside_exactly(own, of_update, traced):
    rng = np.random.default_rng(0)
    lower = rng.normal(size=20_000) * 10.0 ** rng.integers(-3, 2, 20_000)
    upper = lower + (np.abs(lower) + 0.1) * rng.uniform(0.5, 5, lower.size)
    width = upper - lower
    params = (lower + width * rng.uniform(-0.5, 1.5, lower.size)).astype(jnp.dtype(own))
    moves = (3 * width * rng.normal(size=lower.size)).astype(jnp.dtype(of_update))

    def step(params, moves, box):
        optimizer = projected(optax.identity(), box if traced else bx.Box(lower, upper))
        updates, _ = optimizer.update(moves, optimizer.init(params), params)
        return optax.apply_updates(params, updates), updates

    fused, updates = jax.jit(step)(params, moves, bx.Box(lower, upper))
    ideal = np.clip(params.astype(float) + moves.astype(float), lower, upper)
    error = 4 * float(jnp.finfo(own).eps) * (np.abs(ideal) + np.abs(params.astype(float)))
    for after in (fused, optax.apply_updates(jnp.asarray(params), updates)):
        assert after.dtype == own
        after = np.asarray(after).astype(float)
        assert np.all((lower <= after) & (after <= upper))
        assert np.all(np.abs(after - ideal) <= error + 1e-7 * (own == "float16"))


def test_an_update_that_stays_inside_is_unchanged():
    plain = optax.adam(1e-2)
    bounded = projected(plain, BOX)
    expected = plain.update(TARGET, plain.init(PARAMS), PARAMS)
    found = bounded.update(TARGET, bounded.init(PARAMS), PARAMS)
    jax.tree.map(np.testing.assert_array_equal, found, expected)


def test_a_bound_at_zero_is_met_exactly(dtype):
    params = np.linspace(0.01, 3, 50, dtype=dtype)
    optimizer = projected(optax.sgd(10.0), bx.Box(0.0))
    updates, _ = optimizer.update(np.ones_like(params), optimizer.init(params), params)
    assert not optax.apply_updates(params, updates).any()


LABELS = {"w": "bounded", "b": "free"}
SGD = optax.sgd(0.2)
COMPOSITIONS = {
    "alone": projected(SGD, BOX),
    "around chain": projected(optax.chain(optax.clip(1.0), SGD), BOX),
    "last in chain": optax.chain(SGD, projected(optax.identity(), BOX)),
    "around multi_transform": projected(
        optax.multi_transform({"bounded": SGD, "free": SGD}, LABELS), BOX
    ),
    "in multi_transform": optax.multi_transform(
        {"bounded": projected(SGD, BOX), "free": SGD}, LABELS
    ),
    "around MultiSteps": projected(optax.MultiSteps(SGD, 2), BOX),
    "in MultiSteps": optax.MultiSteps(projected(SGD, BOX), 2),
    "around inject_hyperparams": projected(optax.inject_hyperparams(optax.sgd)(0.2), BOX),
    "in inject_hyperparams": optax.inject_hyperparams(
        lambda rate, top: projected(optax.sgd(rate), bx.Box({"w": 0.1}, {"w": top}))
    )(rate=0.2, top=0.9),
}


@pytest.mark.parametrize("name", COMPOSITIONS)
def test_training_reaches_the_bounded_minimum(name):
    params, inside = train(COMPOSITIONS[name])
    assert inside.all()
    np.testing.assert_allclose(params["w"], [0.1, 0.25, 0.9], atol=1e-9)
    np.testing.assert_allclose(params["b"], 3, atol=1e-9)


@pytest.mark.parametrize("wrap", [lambda inner: inner, lambda inner: optax.MultiSteps(inner, 1)])
def test_extra_arguments_reach_the_optimizer(wrap):
    optimizer = projected(wrap(optax.polyak_sgd()), bx.Box(0.0, 1.0))
    params, grads = jnp.array([0.5, 0.05]), jnp.array([1.0, 1.0])
    updates, _ = optimizer.update(grads, optimizer.init(params), params, value=0.2)
    np.testing.assert_allclose(updates, [-0.1, -0.05])


def test_leaves_that_are_not_trained_pass_through():
    model = eqx.nn.MLP(2, 1, 3, 1, key=jax.random.key(0))
    optimizer = projected(optax.sgd(100.0), bx.Box(-0.1, 0.1))
    grads = eqx.filter_grad(lambda model: model(jnp.ones(2))[0])(model)
    updates, _ = optimizer.update(grads, optimizer.init(eqx.filter(model, eqx.is_array)), model)
    after = eqx.apply_updates(model, updates)
    assert bx.Box(-0.1, 0.1).contains(after)
    assert after.activation is model.activation


def test_mistakes_are_named():
    optimizer = projected(SGD, BOX)
    with pytest.raises(ValueError, match=r"update\(grads, state, params\)"):
        optimizer.update(TARGET, optimizer.init(PARAMS))
    with pytest.raises(ValueError, match="'v', which params does not have"):
        projected(SGD, bx.Box({"v": 0.0})).init(PARAMS)
    with pytest.raises(TypeError, match="Optax transformation"):
        projected(optax.sgd, BOX)
