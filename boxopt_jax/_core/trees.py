"""Small operations on pytrees and vectors, inside a solve."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

T = TypeVar("T")
GOLDEN_HASH = 2654435761  # Knuth's multiplicative hash: a prime near 2³² over the golden ratio
_SECOND_HASH = 2246822519  # xxHash's second prime, which spreads the folded bits upwards again
_GOLDEN = 0.6180339887498949  # (√5 − 1) / 2, whose multiples fill the unit interval most evenly


def exportable(kind: Any, static: Any = None) -> Any:
    """Let `jax.export` serialise a class of pytrees, whose `static` data are always the same."""
    return jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"boxopt_jax.{kind.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: static,
    )


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` on whole pytrees, with one scalar condition."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def when(condition: ArrayLike, change: Callable[[T], T], state: T) -> T:
    """`change(state)` if the condition holds, else `state`.

    Under `vmap` a `cond` always runs both branches. This loop of at most one trip runs only if
    some problem of the batch needs it.
    """
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.asarray(False), change(carry[1])),
        (jnp.asarray(condition), state),
    )[1]


def largest(vector: Array) -> Array:
    """The sup norm, which is zero for an empty vector."""
    return jnp.max(jnp.abs(vector), initial=0)


def dot(a: Array, b: Array) -> Array:
    """An inner product that XLA can fuse with what produces its factors."""
    return jnp.sum(a * b)


def sums(*terms: Array) -> tuple[Array, ...]:
    """The sums of arrays of one shape along their last axis, in a single kernel."""
    zeros = (jnp.zeros((), terms[0].dtype),) * len(terms)
    return lax.reduce(terms, zeros, lambda a, b: tuple(map(lax.add, a, b)), (terms[0].ndim - 1,))


def scrambled(size: int) -> Array:
    """Fixed booleans that follow no pattern which a matrix might share. The first two differ."""
    mixed = jnp.arange(1, size + 1, dtype=jnp.uint32) * jnp.uint32(GOLDEN_HASH)
    return ((mixed ^ (mixed >> 15)) * jnp.uint32(_SECOND_HASH)) >> 31 == 1


def uneven(size: int, dtype: Any) -> Array:
    """Fixed numbers in [0, 1) that follow no such pattern either."""
    return ((jnp.arange(size) * _GOLDEN) % 1).astype(dtype)
