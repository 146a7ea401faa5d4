"""The errors of a function of fitted parameters, to first order."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.layout import Layout
from boxopt_jax._tracing import structure
from boxopt_jax._tracing.leaves import PyTree, is_numeric, split

_NO_SUCH_MODE = (TypeError, ValueError, NotImplementedError, AssertionError)  # as JAX reports it


def linearize(function: Callable[[Array], Any], x: Array) -> tuple[Any, Callable[[Array], Any]]:
    """`jax.linearize`, also where the function has only a `custom_vjp`, as an ODE solver may."""
    with contextlib.suppress(*_NO_SUCH_MODE):
        values, push = jax.linearize(function, x)
        if structure.can_run(jax.make_jaxpr(push)(x)):
            return values, push
    values, pull = jax.vjp(function, x)
    with contextlib.suppress(*_NO_SUCH_MODE):
        transposed = jax.linear_transpose(pull, values)
        if structure.can_run(jax.make_jaxpr(transposed)((x,))):
            return values, lambda direction: transposed((direction,))[0]
    jacobian = jax.jacrev(function)(x)  # a pass for each value, not for each variable
    return values, lambda direction: jax.tree.map(lambda rows: rows @ direction, jacobian)


def propagate(
    fun: Callable[[PyTree], PyTree], x: PyTree, stderr: Array, correlation: Array
) -> tuple[PyTree, PyTree]:
    """The value of `fun(x)` and its standard error. All arrays have a batch's axes in front."""
    arrays, skeleton = split(x)

    def one(arrays: list[Array], stderr: Array, correlation: Array) -> tuple[PyTree, PyTree]:
        layout, floats, others = Layout.of(skeleton.fill(arrays))

        def flat(vector: Array) -> PyTree:
            return _as_arrays(fun(layout.tree(layout.unflatten(vector), others)))

        vector = layout.flatten(floats, jnp.result_type(*layout.dtypes))
        values, push = linearize(flat, vector)
        slopes = jax.vmap(push, out_axes=-1)(jnp.eye(len(vector), dtype=vector.dtype))
        return values, jax.tree.map(lambda own: _error(own, stderr, correlation), slopes)

    for _ in stderr.shape[:-1]:
        one = jax.vmap(one)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return one(arrays, stderr, correlation)


def _as_arrays(output: PyTree) -> PyTree:
    if output is None or not all(map(is_numeric, jax.tree.leaves(output))):
        raise TypeError(f"fun must return numbers, not a {type(output).__name__}.")
    return jax.tree.map(lambda leaf: 1.0 * jnp.asarray(leaf), output)


def _error(slopes: Array, stderr: Array, correlation: Array) -> Array:
    if jnp.iscomplexobj(slopes):
        return jax.lax.complex(
            *(_error(p, stderr, correlation) for p in (slopes.real, slopes.imag))
        )
    unknown = stderr == jnp.inf
    terms = jnp.where(unknown | (stderr == 0), 0, slopes) * jnp.where(unknown, 0, stderr)
    # In units of the largest term, whose square may be out of range.
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(terms), -1, initial=0))
    terms /= jnp.where(size == 0, 1, size)[..., None]
    variance = jnp.sum(jnp.matmul(terms, correlation, precision="highest") * terms, -1)
    error = jnp.where(variance <= 0, 0, size * jnp.sqrt(jnp.where(variance <= 0, 1, variance)))
    return jnp.where(jnp.any(unknown & (slopes != 0), -1), jnp.inf, error)
