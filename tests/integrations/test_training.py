import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from optax import contrib

import boxopt_jax as bx
from benchmarks import optimizers
from boxopt_jax.training import projected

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
CLIP = optax.clip_by_global_norm(0.5)
COMPOSITIONS = {
    "alone": projected(SGD, BOX),
    "around chain": projected(optax.chain(optax.clip(1.0), SGD), BOX),
    "last in chain": optax.chain(SGD, projected(optax.identity(), BOX)),
    "around a clip, last in chain": optax.chain(SGD, projected(CLIP, BOX)),
    "around masked": projected(optax.chain(optax.masked(CLIP, {"w": True, "b": False}), SGD), BOX),
    "in masked": optax.chain(
        optax.masked(projected(optax.chain(CLIP, SGD), BOX), {"w": True, "b": False}),
        optax.masked(SGD, {"w": False, "b": True}),
    ),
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


# Optimisers that couple the parameters. SciPy's bounded least squares gives the optimum.

PROBLEM = optimizers.Problem.draw(1)
KINDS = ["muon", "lbfgs", "clip_by_global_norm, sgd", "schedule_free_adamw", "lookahead, muon"]
KINDS += ["mechanize", "polyak_sgd", "sam, opaque"]


@pytest.mark.parametrize(
    ("name", "lower", "upper"),
    [
        pytest.param(name, *sides, marks=() if name in KINDS and index else pytest.mark.thorough)
        for name in optimizers.optimizers(0.0)
        for index, sides in enumerate(optimizers.BOXES.values())
    ],
)
def test_every_optimizer_reaches_the_bounded_minimum(name, lower, upper):
    tolerance = 1e-6 if name in KINDS else optimizers.REACHED
    assert abs(optimizers.excess(name, PROBLEM, lower, upper, "projected")) < tolerance


@pytest.mark.parametrize("name", [*KINDS[:5], "MultiSteps, muon"])
def test_updates_and_state_are_the_optimizers_own_while_no_bound_is_touched(name):
    plain = optimizers.optimizers(0.0)[name]
    params = start = jnp.asarray(PROBLEM.start)
    if name.startswith("lookahead"):
        params = optax.LookaheadParams.init_synced(start)
    extra = optimizers.extra_arguments(name, PROBLEM.loss, *jax.value_and_grad(PROBLEM.loss)(start))

    def run(optimizer):
        def step(state, _):
            updates, state = optimizer.update(jax.grad(PROBLEM.loss)(start), state, params, **extra)
            return state, updates

        return jax.lax.scan(step, optimizer.init(params), length=6)

    found, expected = run(projected(plain, bx.Box(-50.0, 50.0))), run(plain)
    # XLA may fuse the two programs differently, and so round them differently.
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, 0, 1e-14, strict=True), found, expected
    )


def search(optimizer, loss, params, tol=1e-7, **extra):
    """The loop of Optax's guide, which takes the value and the gradient from the state."""

    def step(carry):
        params, state, count = carry
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state, **extra)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, **extra
        )
        return optax.apply_updates(params, updates), state, count + 1

    def goes_on(carry):
        return (carry[2] == 0) | (carry[2] < 300) & (
            optax.tree.norm(optax.tree.get(carry[1], "grad")) > tol
        )

    return jax.lax.while_loop(goes_on, step, (params, optimizer.init(params), 0))


BACKTRACKING = optax.scale_by_backtracking_linesearch(30, store_grad=True)
SEARCHES = {
    "zoom": lambda box: projected(optax.lbfgs(), box),
    "backtracking": lambda box: projected(optax.lbfgs(linesearch=BACKTRACKING), box),
    "last in chain": lambda box: optax.chain(optax.sgd(1.0), projected(BACKTRACKING, box)),
}


@pytest.mark.parametrize(
    ("name", "shift"), [("zoom", 0), ("zoom", -1), ("backtracking", 0), ("last in chain", 0)]
)
@pytest.mark.quick
def test_a_line_search_stays_inside_and_stops_at_the_minimum(name, shift):
    lowest = []

    def loss(weights, targets):
        jax.debug.callback(
            lambda low: lowest.append(float(low)), jax.lax.stop_gradient(weights).min()
        )
        return jnp.mean((PROBLEM.matrix @ weights - targets) ** 2)

    start = jnp.asarray(PROBLEM.start + shift)
    weights, state, count = search(
        SEARCHES[name](bx.Box(0.0)), loss, start, targets=PROBLEM.targets
    )
    best = [scipy.optimize.nnls(PROBLEM.matrix, column)[0] for column in PROBLEM.targets.T]
    np.testing.assert_allclose(weights.T, best, atol=1e-5)
    np.testing.assert_allclose(optax.tree.get(state, "value"), PROBLEM.loss(weights), rtol=1e-14)
    assert count < 300 and min(lowest[1:]) == 0
    assert "last" in name or len(lowest) < 1.5 * count + 20 * abs(shift)


def test_the_stored_gradient_does_not_stop_a_search_at_the_wrong_corner():
    """The first step is cut at (0, 0), from where the second variable must come back."""
    loss = lambda x: 10 * (x[0] + 1) ** 2 + (x[1] + x[0] - 0.05) ** 2 * 50
    x, _, _ = search(projected(optax.lbfgs(), bx.Box(0.0)), loss, jnp.array([0.3, 0.3]))
    np.testing.assert_allclose(x, [0, 0.05], atol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "inner",
    [
        optax.lbfgs(),
        optax.chain(SGD, BACKTRACKING),
        optax.chain(SGD, optax.scale_by_backtracking_linesearch(9)),
    ],
)
def test_a_line_search_has_a_forward_derivative_by_the_bound(inner):
    loss, x = lambda x: jnp.sum((x - 9) ** 2), jnp.array([0.9])

    def step(top):
        optimizer, grad = projected(inner, bx.Box(0.0, top)), jax.grad(loss)(x)
        return optimizer.update(grad, inner.init(x), x, value=loss(x), grad=grad, value_fn=loss)[0]

    np.testing.assert_allclose(jax.jacfwd(step)(1.0), 1)


def descend(optimizer, grad, params, steps=400):
    def step(carry, count):
        updates, state = optimizer.update(grad(carry[0], count), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), jnp.arange(steps))[0]


@pytest.mark.parametrize(
    "descent",
    [
        optax.sgd(1.0),
        optax.inject_hyperparams(optax.sgd)(1.0),
        optax.inject_hyperparams(optax.scale)(-1.0),
        optax.scale_by_schedule(optax.linear_schedule(-1.0, -0.1, 10)),
        optax.sgd(optax.cosine_decay_schedule(1.0, 10)),
    ],
)
@pytest.mark.quick
def test_held_parameters_use_none_of_the_norm(descent):
    optimizer, params = projected(optax.chain(CLIP, descent), bx.Box(0.0)), np.arange(3.0)
    updates, _ = optimizer.update(np.array([1e3, 3, -4]), optimizer.init(params), params)
    np.testing.assert_allclose(updates, [0, -0.3, 0.4])


@pytest.mark.parametrize(
    "inner", [optax.chain(contrib.normalize(), SGD), contrib.prodigy(), contrib.dadapt_adamw()]
)
def test_a_corner_that_holds_every_parameter_gives_no_nan(inner, dtype):
    x, state = descend(projected(inner, bx.Box(0.0)), lambda x, _: x + 1, jnp.zeros(3))
    assert not x.any() and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))


WARM_UP = optax.warmup_cosine_decay_schedule(0.0, 0.1, 10, 400)


@pytest.mark.parametrize(
    "ascent",
    [
        optax.chain(CLIP, optax.scale(0.2)),
        optax.chain(CLIP, optax.sgd(np.float32(-0.2))),
        optax.chain(CLIP, optax.inject_hyperparams(optax.sgd)(-0.1, momentum=0.5)),
        optax.chain(CLIP, optax.sgd(-0.1, momentum=0.5)),
        optax.chain(CLIP, optax.adam(WARM_UP), optax.scale(-1)),
    ],
)
def test_an_optimizer_that_ascends_leaves_a_bound(ascent):
    optimizer = projected(ascent, bx.Box(0.0, 1.0))
    x, _ = descend(optimizer, lambda x, _: np.array([0.4, 0.6, 2]) - x, jnp.array([0.0, 1, 0]))
    np.testing.assert_allclose(x, [0.4, 0.6, 1], atol=1e-6)


def test_weight_decay_draws_a_parameter_off_a_bound_against_its_gradient():
    """The minimum of (x − t)² / 2 + x² / 2 is t / 2."""
    optimizer = projected(optax.chain(optax.add_decayed_weights(1.0), CLIP, SGD), bx.Box(0.0, 1.0))
    x, _ = descend(optimizer, lambda x, _: x - np.array([1.5, 3, -1]), jnp.ones(3))
    np.testing.assert_allclose(x, [0.75, 1, 0], atol=1e-12)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda inner: optax.MultiSteps(inner, 2),
        lambda inner: optax.MultiSteps(inner, 2).gradient_transformation(),
        lambda inner: optax.chain(optax.zero_nans(), optax.MultiSteps(inner, 2)),
    ],
)
def test_the_accumulated_gradient_decides_what_is_held(wrap):
    """Each half of the batch alone points out of the box for one of the parameters."""
    optimizer = projected(wrap(optax.chain(CLIP, SGD)), bx.Box(0.0))
    targets = jnp.array([[3.0, -1, 1], [-1, 3, -3]])
    x, _ = descend(optimizer, lambda x, count: x - targets[count % 2], jnp.zeros(3))
    np.testing.assert_allclose(x, [1, 1, 0], atol=1e-6)


@pytest.mark.parametrize("inner", [optax.adam(0.1), optax.adamw(0.1), optax.sgd(0.1, 0.9)])
@pytest.mark.quick
def test_an_optimizer_that_scales_each_parameter_alone_sees_the_whole_gradient(inner):
    """So its momentum keeps a parameter on its bound through a noisy gradient."""
    params, grads = jnp.zeros(2), jnp.array([1.0, -1])
    _, found = projected(inner, bx.Box(0.0)).update(grads, inner.init(params), params)
    jax.tree.map(
        np.testing.assert_array_equal, found, inner.update(grads, inner.init(params), params)[1]
    )


def test_schedule_free_goes_on_from_a_state_whose_z_has_run_away():
    """As it does under a plain clip. The other leaf has another optimiser."""
    free = contrib.schedule_free_sgd(0.5)
    optimizer = optax.partition({"bounded": free, "free": SGD}, LABELS)

    def step(carry, _, optimizer):
        updates, state = optimizer.update(
            jax.tree.map(jnp.subtract, carry[0], TARGET), *carry[::-1]
        )
        return (BOX.project(optax.apply_updates(carry[0], updates)), state), None

    def evaluated(params, state):
        own = state.inner_states["bounded"].inner_state
        return contrib.schedule_free_eval_params(own._replace(z=own.z["w"]), params["w"])

    carry = PARAMS, optimizer.init(PARAMS)
    carry, _ = jax.lax.scan(lambda *a: step(*a, optimizer), carry, length=50)
    assert evaluated(*carry)[0] > 1
    carry, _ = jax.lax.scan(lambda *a: step(*a, projected(optimizer, BOX)), carry, length=500)
    np.testing.assert_allclose(evaluated(*carry), [0.1, 0.25, 0.9], atol=1e-6)


@pytest.mark.parametrize(
    "box",
    [
        BOX,
        bx.Box({"fast": BOX.lower, "slow": BOX.lower}, {"fast": BOX.upper, "slow": BOX.upper}),
        jax.tree.map(
            optax.LookaheadParams.init_synced, BOX, is_leaf=lambda side: isinstance(side, dict)
        ),
    ],
)
def test_lookahead_takes_the_box_of_the_model_or_of_both_copies(box):
    optimizer = projected(optax.lookahead(SGD, 2, 0.5), box)
    grad = lambda params, _: jax.tree.map(jnp.subtract, params.fast, TARGET)
    params, _ = descend(optimizer, grad, optax.LookaheadParams.init_synced(PARAMS))
    np.testing.assert_allclose([params.fast["w"], params.slow["w"]], [[0.1, 0.25, 0.9]] * 2)


@pytest.mark.parametrize("own", ["float32", "bfloat16"])
def test_coupled_optimizers_keep_their_dtypes_under_vmap_with_traced_bounds(own):
    def run(rate, top):
        inner = contrib.schedule_free(optax.chain(CLIP, optax.sgd(rate)), rate)
        grad = lambda x, _: x - jnp.array([-1, 0.25, 2], own)
        return descend(projected(inner, bx.Box(0.0, top)), grad, jnp.zeros(3, own))[0]

    with jax.numpy_dtype_promotion("strict" if own == "float32" else "standard"):
        found = jax.vmap(run)(jnp.ones(2, own), jnp.array([0.5, 1.0]))
    assert found.dtype == own
    np.testing.assert_allclose(found.astype(float), [[0, 0.25, 0.5], [0, 0.25, 1]], atol=0.01)


def test_what_can_only_be_clipped_gets_a_warning():
    in_numpy = optax.stateless(lambda grads, _: -np.asarray(grads))
    nested = optax.chain(CLIP, optax.MultiSteps(contrib.muon(10.0), 1))
    params = jnp.eye(2)
    for inner, cause in ((in_numpy, "cannot be traced"), (nested, "accumulates gradients")):
        optimizer = projected(inner, bx.Box(0.0))
        with pytest.warns(RuntimeWarning, match=cause) as caught:
            updates, _ = optimizer.update(2 * params, optimizer.init(params), params)
        assert caught[0].filename == __file__
        np.testing.assert_allclose(updates, -params)
