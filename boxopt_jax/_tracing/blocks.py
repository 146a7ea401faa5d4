"""Work that follows each solve of a batch, done for a few problems at a time.

A plain `vmap` would hold the intermediate arrays of all problems at once, such as every Jacobian.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._tracing import lapack, structure
from boxopt_jax._tracing.leaves import of_moving

T = TypeVar("T")
Flat = Callable[[list[Array]], list[Array]]

# The most elements in the largest array of a block. On a CPU it should stay in cache.
_CPU_ELEMENTS, _ACCELERATOR_ELEMENTS = 2**15, 2**26


def call(function: Callable[[], T], solved: Array | bool = True) -> T:
    """`function()`, which closes over its arrays and may call LAPACK.

    Its derivative is zero unless `solved`.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    jaxpr = lapack.guard(structure.with_inputs(closed.jaxpr, closed.jaxpr.constvars))
    elements = _CPU_ELEMENTS if jax.default_backend() == "cpu" else _ACCELERATOR_ELEMENTS
    width = max(1, elements // structure.footprint(jaxpr))

    def plain(arrays: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, [], *arrays)

    @jax.custom_jvp
    def blocked(arrays: list[Array], solved: Array) -> list[Array]:
        return _in_blocks(plain, width)(arrays)

    def rule(primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
        arrays, solved = primals
        varied, chosen, given = of_moving(lambda *own: plain(list(own)), arrays, tangents[0])
        # In reverse mode this keeps a failed problem's NaN from what the batch shares.
        given = tuple(jnp.where(solved, tangent, 0) for tangent in given)
        # With the checkpoint, reverse mode stores and computes nothing for outputs that it ignores.
        _, changes = jax.jvp(jax.checkpoint(varied), chosen, given)
        guarded = [c if c.dtype == jax.dtypes.float0 else jnp.where(solved, c, 0) for c in changes]
        return blocked(arrays, solved), guarded

    blocked.defjvp(rule, symbolic_zeros=True)
    outputs = blocked(list(map(jnp.asarray, closed.consts)), jnp.asarray(solved))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _in_blocks(function: Flat, width: int) -> Flat:
    """`function`, but `vmap` maps it over at most `width` problems at a time."""
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[list[bool]], arrays: list[Array]) -> tuple[list[Array], Any]:
        axes = [0 if own else None for own in batched[0]]
        if jax.export.is_symbolic_dim(size):  # an exported batch of any size
            outputs = jax.vmap(function, in_axes=(axes,))(arrays)
            return outputs, [True] * len(outputs)
        together = jax.vmap(function, in_axes=(axes,), axis_size=min(size, width))
        if size <= width:  # a further vmap around this one shares what is left of the width
            outputs = _in_blocks(together, width // max(1, size))(arrays)
        else:
            outputs = _in_blocks(functools.partial(_sweep, together, axes, size, width), 1)(arrays)
        return outputs, [True] * len(outputs)

    return wrapped


def _sweep(
    together: Flat, axes: list[int | None], size: int, width: int, arrays: list[Array]
) -> list[Array]:
    """The last block overlaps the one before, so that all have one shape."""

    @jax.jit  # so that it is traced once
    def block(first: Array) -> list[Array]:
        cut = functools.partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=width)
        return together(
            [a if axis is None else cut(a) for a, axis in zip(arrays, axes, strict=True)]
        )

    def write(outputs: list[Array], first: Array) -> tuple[list[Array], None]:
        pairs = zip(outputs, block(first), strict=True)
        return [
            lax.dynamic_update_slice_in_dim(whole, part, first, 0) for whole, part in pairs
        ], None

    firsts = jnp.minimum(jnp.arange(0, size, width, dtype=jnp.int32), size - width)
    shapes = jax.eval_shape(block, firsts[0])
    return lax.scan(write, [jnp.zeros((size, *s.shape[1:]), s.dtype) for s in shapes], firsts)[0]
