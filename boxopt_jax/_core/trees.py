"""Small operations on pytrees."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

PyTree = Any
T = TypeVar("T")


def is_array(leaf: Any) -> bool:
    """Whether `leaf` is a JAX array or a NumPy value that JAX can hold."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array)


def is_numeric(leaf: Any) -> bool:
    """Whether `leaf` is an array or a Python number."""
    return is_array(leaf) or isinstance(leaf, int | float | complex)


def is_float(leaf: Any) -> bool:
    """Whether `leaf` holds real floating-point numbers."""
    if is_array(leaf):
        return jnp.issubdtype(leaf.dtype, jnp.floating)
    return isinstance(leaf, float)


def is_traced(*leaves: Any) -> bool:
    """Whether any of the values is hidden from Python by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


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


class _Constant:
    """A leaf that is no array, compared by value where it has a hash and by identity otherwise."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self._key == other._key


class Skeleton(NamedTuple):
    """The hashable remainder of a pytree from which some leaves were taken."""

    treedef: Any
    constants: tuple[_Constant | None, ...]  # None where a leaf was taken

    def fill(self, leaves: Sequence[Any]) -> PyTree:
        """The pytree, with `leaves` in the places of those taken."""
        taken = iter(leaves)
        return self.treedef.unflatten([c.value if c else next(taken) for c in self.constants])


def split(tree: PyTree, take: Callable[[Any], bool] = is_array) -> tuple[list[Any], Skeleton]:
    """Separate the leaves that JAX should trace from the rest."""
    leaves, treedef = jax.tree.flatten(tree)
    constants = tuple(None if take(leaf) else _Constant(leaf) for leaf in leaves)
    taken = [leaf for leaf, constant in zip(leaves, constants, strict=True) if constant is None]
    return taken, Skeleton(treedef, constants)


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
    mixed = jnp.arange(1, size + 1, dtype=jnp.uint32) * jnp.uint32(2654435761)
    return ((mixed ^ (mixed >> 15)) * jnp.uint32(2246822519)) >> 31 == 1


def uneven(size: int, dtype: Any) -> Array:
    """Fixed numbers in [0, 1) that follow no such pattern either: multiples of the golden ratio."""
    return ((jnp.arange(size) * 0.6180339887498949) % 1).astype(dtype)
