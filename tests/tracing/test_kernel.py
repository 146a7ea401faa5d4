"""A kernel must hold whatever `fits` lets in: the compiler aborts on what it cannot emit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import boxopt_jax as bx
from boxopt_jax._tracing import kernel, structure
from tests.hard_cases import valley

pytestmark = pytest.mark.quick


@pytest.fixture(autouse=True)
def _tested_release():
    if not kernel.is_available():
        pytest.skip("this jaxlib is newer than kernel._NEWEST: raise that, and run these tests")


def kernels(function, *inputs):
    return jax.jit(function).lower(*inputs).as_text().count("xla_cpu_small_call")


def everything(x, matrix):
    """Uses each primitive that a kernel may hold, up to the largest size."""
    smooth = [jnp.exp, jnp.expm1, jnp.log, jnp.log1p, jax.nn.sigmoid, lax.rsqrt, jnp.sqrt, jnp.tanh]
    smooth += [jnp.arctan, jnp.cos, jnp.cosh, lax.erf, lax.erfc, jnp.sin, jnp.sinh, jnp.tan]
    smooth += [jnp.square, jnp.abs, jnp.floor, jnp.sign, jnp.negative, jnp.cumsum, jnp.flip]
    smooth += [jax.nn.relu, lax.stop_gradient, lax.optimization_barrier, jnp.copy]
    y = (
        sum(f(x) for f in smooth)
        + jnp.arctan2(x, 2.0)
        + x**x
        - x**3 / (1 + x)
        + lax.rem(x, 0.3 * x)
    )
    y += jax.grad(lambda x: jnp.sum(x * jnp.sin(x)))(x) + jnp.diagonal(jnp.outer(x, x))
    tests = (x > 0.2) & (x < 0.9) | ~(x >= 0.5) ^ (x <= 0.7) | (x == 1) & (x != 2) & jnp.isfinite(x)
    top, bottom = jnp.argmax(x), jnp.argmin(x)
    y += jnp.where(tests, x.max(), x.min()) + tests.all() + tests.any() + jnp.minimum(x, 0.5)
    y += x[(jnp.arange(len(x), dtype=jnp.uint32) >> 1).astype(jnp.int32)]
    y = lax.dynamic_update_slice(y, lax.dynamic_slice(x, (top,), (2,)), (bottom,))
    y += jnp.concatenate(jnp.split(x, 2)[::-1]) + jnp.pad(x[1:], (0, 1)) + x[0]
    y += jnp.stack(jnp.unstack(x.reshape(2, -1))).T.ravel() + lax.reduce(
        x, x.dtype.type(1), lambda a, b: a * b, (0,)
    )
    y = lax.cond(top > bottom, jnp.sin, jnp.cos, lax.scan(lambda y, a: (y + a, None), y, x)[0])
    y = lax.while_loop(lambda y: y.sum() < 100, lambda y: y + 1, y)
    blocks = x.reshape(2, 4, 4)
    products = jnp.einsum("bij,bkj->bik", blocks, blocks), blocks[0] @ blocks[1], x @ x
    return y, products, matrix @ y, jnp.sum(jnp.sin(matrix))


def test_every_listed_operation_compiles_and_agrees(dtype):
    rng = np.random.default_rng(0)
    xs, matrix = rng.uniform(0.1, 1, (3, 32)).astype(dtype), rng.random((125, 32)).astype(dtype)
    jaxpr = jax.make_jaxpr(everything)(xs[0], matrix).jaxpr
    used = {eqn.primitive.name for eqn in structure.equations(jaxpr)}
    assert used | {"reshard", "cast_mesh_type"} == kernel.PRIMITIVES  # these need a shard_map
    batched = jax.vmap(lambda x: kernel.call(everything, x, matrix))
    assert kernels(batched, xs) == 1
    expected = jax.jit(jax.vmap(everything, (0, None)))(xs, matrix)
    tol = 2e3 * np.finfo(dtype).eps
    compare = lambda a, b: np.testing.assert_allclose(a, b, rtol=tol, atol=tol, strict=True)
    jax.tree.map(compare, jax.jit(batched)(xs), expected)


@pytest.mark.parametrize(
    "function",
    [
        jnp.sort,
        lambda x: x.at[jnp.array([0, 2])].add(1),
        lambda x: jnp.sum(jnp.sin(x[:, None] + jnp.arange(1024))),
        lambda x: (x * jnp.ones((50, 4))) @ (x[:, None] + jnp.ones((4, 50))),
        lambda x: jnp.abs(x + 1j),
        lambda x: jnp.linalg.inv(jnp.diag(x)),
    ],
    ids=["sort", "scatter", "large sum", "large product", "complex", "LAPACK"],
)
def test_what_needs_a_library_stays_outside(function):
    x, wrapped = jnp.array([3.0, 1, 2, 4]), lambda x: kernel.call(function, x)
    assert kernels(wrapped, x) == 0
    np.testing.assert_allclose(jax.jit(wrapped)(x), jax.jit(function)(x))


def test_inputs_that_are_unread_or_empty_do_no_harm():
    first = lambda x, y: kernel.call(lambda x, y: jnp.stack([x, y])[0] + 1, x, y)
    assert kernels(first, 1.0, 2.0) == 1 and jax.jit(first)(1.0, 2.0) == 2
    np.testing.assert_array_equal(jax.jit(jax.vmap(first))(np.ones(5), np.ones(5)), np.full(5, 2))
    assert jax.jit(jax.vmap(first))(np.ones(0), np.ones(0)).shape == (0,)
    assert jax.jit(first)(np.ones(0), np.ones(0)).shape == (0,)


def test_a_nested_batch_is_one_kernel_that_agrees_with_the_lanes():
    def fits(**options):
        fit = lambda x, b: bx.minimize(valley, x, (b,), bounds=bx.Box(-2, 0.8), tol=1e-9, **options)
        return jax.vmap(jax.vmap(fit, (0, None)), (None, 0))

    inputs = np.random.default_rng(0).uniform(-2, 0.8, (3, 2)), np.array([1.0, 10])
    assert (kernels(fits(), *inputs), kernels(fits(lanes=4), *inputs)) == (1, 0)
    results, expected = fits()(*inputs), fits(lanes=4)(*inputs)
    assert results.success.all()
    np.testing.assert_allclose(results.x, expected.x, atol=1e-8)


def test_another_platform_gets_lanes_and_no_kernel():
    fit = jax.jit(jax.vmap(lambda b: bx.minimize(valley, jnp.zeros(2), (b,), tol=1e-6).x))
    traced = fit.trace(np.ones(5))
    cpu, cuda = (traced.lower(lowering_platforms=(p,)).as_text() for p in ("cpu", "cuda"))
    assert "xla_cpu_small_call" in cpu and "xla_cpu_small_call" not in cuda
    assert "tensor<5x2x2xf64>" in cuda and "tensor<5x2x2xf64>" not in cpu


def test_data_that_the_compiler_may_split_over_devices_gets_no_kernel(monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: len(jax.devices()))
    mesh = jax.sharding.Mesh(np.array(jax.devices()), "data")
    data = jax.device_put(np.arange(8.0), jax.NamedSharding(mesh, jax.P("data")))
    fit = lambda y: bx.minimize(lambda x: jnp.sum((x - y) ** 2), 0.0, tol=1e-9).x
    np.testing.assert_allclose(jax.jit(fit)(data), 3.5)
    each = jax.shard_map(
        jax.vmap(fit), mesh=mesh, in_specs=jax.P("data"), out_specs=jax.P("data"), check_vma=False
    )
    assert (kernels(fit, data), kernels(each, data)) == (0, 1)
    np.testing.assert_allclose(jax.jit(each)(data), data)
