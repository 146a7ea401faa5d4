"""Data as users hold them, as arrays that JAX takes: lists, pandas, masks, whole numbers."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from boxopt_jax._tracing.leaves import PyTree, is_array, is_traced

T = TypeVar("T")


def as_array(data: Any, name: str) -> Any:
    """An array of numbers, perhaps masked. One that is an array already is not copied."""
    if isinstance(data, jax.Array):
        return data
    try:
        if isinstance(data, list | tuple):
            traced = is_traced(*jax.tree.leaves(data))
            array: Any = jnp.asarray(data) if traced else np.ma.array(data)
            array = array if traced or np.ma.is_masked(array) else array.data
        else:
            array = data if np.ma.isMaskedArray(data) else np.asarray(data)
        if array.dtype == object and data is not None:  # with None, or pandas' NA, in its gaps
            is_pandas = hasattr(data, "to_numpy")
            array = data.to_numpy(float, na_value=np.nan) if is_pandas else array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    if not is_array(array):
        raise TypeError(
            f"{name} must hold numbers, not {type(data).__name__} of dtype {array.dtype}. Give "
            "dates and durations as numbers in a unit of your choice."
        )
    return array.astype(float) if _overflows(array) else array


def _overflows(array: Any) -> bool:
    """Whether JAX would wrap these whole numbers around, or cannot hold this kind of float."""
    if array.dtype.kind not in "iu" or not array.size or isinstance(array, jax.Array):
        return array.dtype.kind == "f" and array.dtype.itemsize > 8
    held = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("=")))
    narrowed = held.bits < 8 * array.dtype.itemsize
    return narrowed and not held.min <= int(array.min()) <= int(array.max()) <= held.max


def unmasked(array: Any) -> tuple[Any, Any]:
    """The data and the mask, which is None for an array without one."""
    if not np.ma.isMaskedArray(array):
        return array, None
    return np.asarray(array.data), np.broadcast_to(np.ma.getmask(array), array.shape)


def native(array: Any) -> Any:
    """In the machine's byte order, which files such as FITS do not use."""
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def is_sequence_of_numbers(node: Any) -> bool:
    """Whether this is a plain list or tuple of numbers, perhaps nested."""
    if type(node) not in (list, tuple) or not node:
        return isinstance(node, range)
    if all(isinstance(item, numbers.Number) for item in node):
        return True
    return all(map(is_sequence_of_numbers, node)) and len(set(map(len, node))) == 1


def with_floats(use: Callable[[PyTree], T], data: PyTree, name: str) -> T:
    """`use(data)`, with the tables in `data` as arrays, and arrays of whole numbers as floats.

    Then −t cannot wrap around, nor t³ overflow. If that fails, as it does for an index, the whole
    numbers stay whole.
    """

    def convert(leaf: Any) -> Any:
        is_table = is_sequence_of_numbers(leaf) or (hasattr(leaf, "__array__") and np.ndim(leaf))
        return (
            native(as_array(leaf, name)) if is_table and not isinstance(leaf, jax.Array) else leaf
        )

    def is_whole(leaf: Any) -> bool:
        return is_array(leaf) and bool(leaf.ndim) and jnp.issubdtype(leaf.dtype, jnp.integer)

    def widened(given: Any, leaf: Any) -> Any:
        if type(given) is tuple:  # such as a shape
            return given
        return leaf.astype(np.int32) if is_whole(leaf) and leaf.dtype.itemsize < 4 else leaf

    given, treedef = jax.tree.flatten(data, is_leaf=is_sequence_of_numbers)
    leaves, rebuild = list(map(convert, given)), functools.partial(jax.tree.unflatten, treedef)
    try:
        return use(rebuild(a.astype(float) if is_whole(a) else a for a in leaves))
    except (TypeError, IndexError, ValueError):
        if not any(map(is_whole, leaves)) and not any(type(leaf) is tuple for leaf in given):
            raise
    return use(rebuild(map(widened, given, leaves)))
