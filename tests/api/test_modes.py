"""Solves under JAX's own modes: no jit, strict promotion, meshes, and the check for leaks."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import boxopt_jax as bx

BOX = bx.Box(0.0, 1.0)
LEVELS = np.array([[0.5, 2], [1.5, 9], [2.5, 1.2], [3, 0.1]])
ANSWERS = np.clip(np.log(LEVELS), 0, 1)
SLOPES = np.where((ANSWERS > 0) & (ANSWERS < 1), 1 / LEVELS, 0)


def fun(x, level):
    return jnp.sum(jnp.exp(jnp.where(x < 2, x, 2))) - jnp.vdot(level, jax.nn.relu(x + 1))


def solve(level, x0=None):
    x0 = np.full(level.shape, 0.5, level.dtype) if x0 is None else x0
    return bx.minimize(fun, x0, (level,), bounds=BOX)


def with_slopes(level):
    x, pullback = jax.vjp(lambda level: solve(level).x, level)
    return x, pullback(jnp.ones_like(x))[0]


def fit(curves):
    times = np.arange(curves.shape[-1], dtype=curves.dtype)
    return bx.curve_fit(lambda t, p: jnp.exp(-p * t), times, curves, 1.0).x


def check(x, slopes):
    np.testing.assert_allclose(x, ANSWERS, atol=1e-4)
    np.testing.assert_allclose(slopes, SLOPES, atol=1e-4)


@pytest.fixture(scope="module")
def mesh():
    return jax.make_mesh((2,), ("batch",))


def sharded(array, mesh):
    return jax.device_put(array, jax.NamedSharding(mesh, jax.P("batch")))


def lower(function, *inputs):
    """The types are checked in tracing, so a case that differs only in them need not run."""
    return jax.jit(function).lower(*inputs)


def test_without_jit(dtype):
    with jax.disable_jit():
        result = solve(LEVELS[1].astype(dtype))
    assert result.success and result.x.dtype == dtype
    np.testing.assert_allclose(result.x, ANSWERS[1], atol=1e-4)


def test_with_strict_promotion(dtype):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        lower(jax.vmap(with_slopes), LEVELS.astype(dtype))
        lower(fit, LEVELS.astype(dtype))
        optimizer, params = bx.training.projected(optax.sgd(1.0), BOX), jnp.full(2, 0.5, dtype)
        updates, _ = optimizer.update(jnp.array([2, -0.25], dtype), optimizer.init(params), params)
    np.testing.assert_allclose(updates, [-0.5, 0.25])


@pytest.mark.parametrize("shape", [(30,), (130, 130)], ids=["a matrix", "a band or a grid"])
@pytest.mark.sampled(1)
def test_the_derivative_of_a_larger_batch_is_traced_with_strict_promotion(shape):
    levels = jax.ShapeDtypeStruct((2, *shape), np.float32)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        _, slopes = jax.eval_shape(jax.vmap(with_slopes), levels)
    assert (slopes.shape, slopes.dtype) == (levels.shape, levels.dtype)


@pytest.mark.usefixtures("any_method")
def test_vmap_solves_a_sharded_batch_where_it_lies(mesh):
    levels = sharded(LEVELS, mesh)
    with jax.set_mesh(mesh):
        compiled = jax.jit(jax.vmap(with_slopes)).lower(levels).compile()
    x, slopes = compiled(levels)
    check(x, slopes)
    assert x.sharding.spec[0] == "batch" and "all-gather" not in compiled.as_text()


@pytest.mark.thorough
def test_a_sharded_batch_needs_no_mesh_in_force(mesh, dtype):
    levels = sharded(LEVELS.astype(dtype), mesh)
    inside = jax.shard_map(jax.vmap(solve), mesh=mesh, out_specs=jax.P("batch"))
    for function in (jax.vmap(solve), inside):
        x = lower(function, levels).out_info.x
        assert x.sharding.spec[0] == "batch" and x.dtype == dtype


@pytest.mark.thorough
def test_a_sharded_start(mesh):
    total = lambda x, levels: jnp.sum(jnp.exp(x) - levels * x)
    solve = lambda levels: bx.minimize(total, 0 * levels, (levels,), bounds=BOX)
    lower(solve, sharded(LEVELS, mesh))
    with jax.set_mesh(mesh), jax.enable_x64(False):
        result = solve(sharded(LEVELS.astype(np.float32), mesh))
    assert result.success
    np.testing.assert_allclose(result.x, ANSWERS, atol=1e-4)


@pytest.mark.thorough
def test_inside_shard_map_the_derivative_by_a_shared_value_sums_over_the_devices(mesh):
    def part(levels, factor, top):
        scaled = lambda x, level: fun(x, factor * level)
        box = bx.Box(0.0, top)
        return jax.vmap(lambda level: bx.minimize(scaled, np.zeros(2), (level,), bounds=box).x)(
            levels
        )

    specs = {"in_specs": (jax.P("batch"), jax.P(), jax.P()), "out_specs": jax.P("batch")}
    total = lambda *inputs: jax.shard_map(part, mesh=mesh, **specs)(*inputs).sum()
    with jax.set_mesh(mesh):
        value, slopes = jax.jit(jax.value_and_grad(total, (0, 1, 2)))(
            sharded(LEVELS, mesh), 1.0, 1.0
        )
    np.testing.assert_allclose(slopes[0], SLOPES, atol=1e-6)
    np.testing.assert_allclose(
        [value, *slopes[1:]], [ANSWERS.sum(), np.sum(SLOPES > 0), np.sum(ANSWERS == 1)]
    )


@pytest.mark.thorough
def test_a_fit_runs_on_a_mesh_too(mesh):
    specs = {"in_specs": jax.P("batch"), "out_specs": jax.P("batch")}
    curves = sharded(np.exp(-LEVELS[:, :1] * np.arange(3)), mesh)
    with jax.set_mesh(mesh):
        lower(fit, curves)
        lower(jax.vmap(fit), curves)
    np.testing.assert_allclose(
        jax.jit(jax.shard_map(fit, mesh=mesh, **specs))(curves), LEVELS[:, 0]
    )


def test_a_sum_of_squares_is_recognised_inside_shard_map(mesh):
    def one(curve):
        squares = lambda p: jnp.sum((jnp.exp(-p * np.arange(3)) - curve) ** 2)
        return bx.minimize(squares, 1.0, tol=1e-10).x

    curves = sharded(np.exp(-LEVELS[:, :1] * np.arange(3)), mesh)
    mapped = jax.shard_map(jax.vmap(one), mesh=mesh, out_specs=jax.P("batch"))
    np.testing.assert_allclose(jax.jit(mapped)(curves), LEVELS[:, 0], rtol=1e-6)


@pytest.mark.thorough
def test_one_problem_whose_data_are_split_inside_shard_map(mesh):
    def pooled(levels):
        total = lambda x: jax.lax.psum(fun(x, levels[0]) + fun(x, levels[1]), "batch")
        return bx.minimize(total, np.zeros(2), bounds=BOX).x

    mapped = jax.shard_map(pooled, mesh=mesh, in_specs=jax.P("batch"), out_specs=jax.P())
    x = jax.jit(mapped)(sharded(LEVELS, mesh))
    np.testing.assert_allclose(x, np.clip(np.log(LEVELS.mean(0)), 0, 1))


@pytest.mark.quick
@pytest.mark.thorough
def test_a_derivative_leaks_no_tracer(dtype):
    total = fit if dtype == np.float32 else lambda level: solve(level).x.sum()
    with jax.checking_leaks():
        slopes = jax.eval_shape(jax.grad(total), LEVELS[0].astype(dtype))
    assert (slopes.shape, slopes.dtype) == ((2,), dtype)
