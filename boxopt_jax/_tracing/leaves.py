"""Which leaves of a pytree JAX can trace, and how to set the others aside."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from boxopt_jax._compat import internals

PyTree = Any
Shape = tuple[int, ...]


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


def is_whole(leaf: Any) -> bool:
    """Whether `leaf` holds whole numbers. A truth value is none."""
    return jnp.issubdtype(leaf.dtype, jnp.integer) if is_array(leaf) else type(leaf) is int


def is_long_double(dtype: np.dtype) -> bool:
    """Whether this is a float that is wider than any of JAX's."""
    return dtype.kind == "f" and dtype.itemsize > np.dtype(float).itemsize


def held_dtype(dtype: np.dtype) -> np.dtype:
    """The dtype in which JAX holds such numbers, whatever their byte order."""
    return jax.dtypes.canonicalize_dtype(dtype.newbyteorder("="))


def native(leaf: Any) -> Any:
    """As JAX takes it: no long double, nor the foreign byte order of files such as FITS."""
    if not isinstance(leaf, np.ndarray):
        return leaf
    if is_long_double(leaf.dtype):
        return leaf.astype(float)
    return leaf if leaf.dtype.isnative else leaf.astype(leaf.dtype.newbyteorder("="))


def is_traced(*leaves: Any) -> bool:
    """Whether any of the values is hidden from Python by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def is_visible(array: Any) -> bool:
    """Whether Python may read the values, without gathering them from several devices."""
    return not is_traced(array) and (not isinstance(array, jax.Array) or len(array.devices()) == 1)


def broadcasts(shape: Shape, target: Shape) -> bool:
    """Whether an array of this shape broadcasts to the other."""
    sizes = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(own in (1, wanted) for own, wanted in sizes)


def of_free(function: Callable[..., Any], operands: Sequence[Any], free: Sequence[bool]) -> Any:
    """`function` of the free operands alone, and those operands."""

    def varied(*chosen: Any) -> Any:
        rest = iter(chosen)
        return function(*(next(rest) if f else a for a, f in zip(operands, free, strict=True)))

    return varied, tuple(itertools.compress(operands, free))


def of_moving(function: Callable[..., Any], primals: Sequence[Any], tangents: Sequence[Any]) -> Any:
    """The arguments of `jax.jvp`, without the operands whose tangents are known to be zero."""
    moving = [
        type(t) not in (SymbolicZero, internals.Zero) and jax.typeof(t).dtype != jax.dtypes.float0
        for t in tangents
    ]
    return *of_free(function, primals, moving), tuple(itertools.compress(tangents, moving))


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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sealed:
    """A pytree whose leaves that are no arrays have become static, so that `jit` can return it."""

    arrays: list[Any]
    skeleton: Skeleton = dataclasses.field(metadata={"static": True})

    def open(self) -> PyTree:
        """The pytree."""
        return self.skeleton.fill(self.arrays)
