"""A kernel must hold whatever `fits` lets in: the compiler aborts on what it cannot emit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import boxopt_jax as bx
from boxopt_jax._compat import releases, small_call
from boxopt_jax._tracing import kernel, structure
from tests.hard_cases import valley

pytestmark = pytest.mark.quick


def test_this_jaxlib_passes_the_trial_as_an_unknown_release_would_have_to(monkeypatch):
    monkeypatch.setattr(releases, "PASSED_KERNEL_TRIAL", False)
    assert small_call.is_supported.__wrapped__() and kernel.is_available()


def test_a_trial_that_aborts_only_fails():
    assert not small_call.succeeds("import os; os.abort()")


def test_the_trial_notices_a_call_that_is_not_kept(monkeypatch):
    monkeypatch.setattr(small_call, "as_kernel", lambda function: function)
    with pytest.raises(RuntimeError, match="dissolved"):
        small_call.trial()


def kernels(function, *inputs):
    return jax.jit(function).lower(*inputs).as_text().count("xla_cpu_small_call")


def everything(x, matrix):
    """Uses each primitive that a kernel may hold, up to the largest size."""
    y, *sums = small_call.every_operation(x, matrix)
    blocks = x.reshape(2, 4, 4)
    products = jnp.einsum("bij,bkj->bik", blocks, blocks), blocks[0] @ blocks[1], x @ x
    return y, products, matrix @ y, sums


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


@pytest.mark.parametrize("shape", [(16, 16), (63, 63), (17, 235), (250, 16)])
def test_products_with_a_vector_need_no_library(shape, dtype):
    matrix, other = np.random.default_rng(0).normal(size=(2, *shape)).astype(dtype)

    def products(x, own):
        y = own @ x + other @ x + own @ jnp.cos(x) + jnp.abs(own) @ jnp.ones_like(x)
        return x + own.T @ y + jnp.tanh(y) @ (own * x), y @ y

    x, wrapped = matrix[0], lambda *inputs: kernel.call(products, *inputs)
    assert kernels(wrapped, x, matrix) == 1
    for found, expected in zip(jax.jit(wrapped)(x, matrix), products(x, matrix), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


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


@pytest.mark.usefixtures("any_method")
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


@pytest.mark.usefixtures("any_method")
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
