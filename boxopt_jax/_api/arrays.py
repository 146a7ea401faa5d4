"""Data as users hold them, as arrays that JAX takes: lists, pandas, masks, whole numbers."""

import contextlib
import datetime
import functools
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from boxopt_jax._core.layout import as_parameters
from boxopt_jax._tracing.leaves import (
    PyTree,
    held_dtype,
    is_array,
    is_float,
    is_long_double,
    is_traced,
    is_whole,
    native,
)

T = TypeVar("T")
_NEEDS_WHOLE = (TypeError, IndexError, ValueError)  # what an index or a count raises as a float
MISFITS = (LookupError, TypeError, ValueError, AttributeError)  # of a model and its arguments
_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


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
        is_mixed = array.dtype == object and data is not None  # with None or NA in its gaps
        if is_mixed and not any(isinstance(item, _TIMES) for item in array.flat):
            is_pandas = hasattr(data, "to_numpy")
            array = data.to_numpy(float, na_value=np.nan) if is_pandas else array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    if not is_array(array) or array.dtype.names:
        raise TypeError(
            f"{name} must hold numbers, not {type(data).__name__} of dtype {array.dtype}. Give "
            "dates and durations as numbers in a unit of your choice, as in "
            '(t - t.min()) / np.timedelta64(1, "D").'
        )
    return array.astype(float) if is_long_double(array.dtype) or _overflows(array) else array


def _overflows(array: Any) -> bool:
    """Whether JAX would wrap these whole numbers around."""
    if array.dtype.kind not in "iu" or not array.size or isinstance(array, jax.Array):
        return False
    held = np.iinfo(held_dtype(array.dtype))
    narrowed = held.dtype.itemsize < array.dtype.itemsize
    return narrowed and not held.min <= int(array.min()) <= int(array.max()) <= held.max


def unmasked(array: Any) -> tuple[Any, Any]:
    """The data and the mask, which is None for an array without one."""
    if not np.ma.isMaskedArray(array):
        return array, None
    return np.asarray(array.data), np.broadcast_to(np.ma.getmask(array), array.shape)


def is_sequence_of_numbers(node: Any) -> bool:
    """Whether this is a plain list or tuple of numbers, perhaps nested."""
    if type(node) not in (list, tuple) or not node:
        return isinstance(node, range)
    if all(isinstance(item, numbers.Number) for item in node):
        return True
    return all(map(is_sequence_of_numbers, node)) and len(set(map(len, node))) == 1


def as_start(start: PyTree, name: str) -> PyTree:
    """The parameters from which a fit begins."""
    if type(start) is tuple and is_sequence_of_numbers(start):  # SciPy's users mean two by (1, 0.5)
        start = jax.tree.map(lambda n: float(n) if isinstance(n, int | np.integer) else n, start)
    if np.ma.isMaskedArray(start):
        start = np.ma.filled(start.astype(float), np.nan)
    if any(map(_is_array_like, jax.tree.leaves(start))):
        start = jax.tree.map(lambda leaf: np.asarray(leaf) if _is_array_like(leaf) else leaf, start)
    return as_parameters(start, name, promote=False)


def _is_array_like(leaf: Any) -> bool:
    return hasattr(leaf, "__array__") and not is_array(leaf)


def with_names(use: Callable[[PyTree], T], start: PyTree) -> T:
    """`use(start)`, where a pandas `Series` of names, or a table with such columns, is a dict."""
    is_pandas = hasattr(type(start), "iloc") and hasattr(start, "items")
    if not is_pandas or not all(isinstance(name, str) for name in start.keys()):  # noqa: SIM118
        return use(start)
    try:
        return use(dict(start.items()))
    except MISFITS as error:
        with contextlib.suppress(*MISFITS):  # a function that takes them by position
            return use(start)
        raise error


def with_parameters(use: Callable[[PyTree], tuple[T, list[bool]]], start: PyTree) -> T:
    """`use(start)`, with its whole numbers as floats, unless it needs them whole or ignores them.

    `use` also says which of the float leaves it has read.
    """
    leaves, treedef = jax.tree.flatten(start)
    whole = [index for index, leaf in enumerate(leaves) if is_whole(leaf)]

    def attempt(chosen: list[int]) -> tuple[T, list[int]]:
        own = [_as_float(leaf) if k in chosen else leaf for k, leaf in enumerate(leaves)]
        found, read = use(jax.tree.unflatten(treedef, own))
        floats = [index for index, leaf in enumerate(own) if is_float(leaf)]
        return found, [
            k for k, is_read in zip(floats, read, strict=True) if is_read and k in chosen
        ]

    def works(chosen: list[int]) -> bool:
        with contextlib.suppress(*_NEEDS_WHOLE):
            return bool(attempt(chosen))
        return False

    chosen = whole
    try:
        found, read = attempt(chosen)
    except _NEEDS_WHOLE:
        if not whole:
            raise
        chosen = [index for index in whole if works([index])]
        found, read = attempt(chosen)
    # With nothing else to fit, a number that is ignored is a parameter without effect.
    is_final = read == chosen or not (read or any(map(is_float, leaves)))
    return found if is_final else attempt(read)[0]


def _as_float(leaf: Any) -> Any:
    return leaf.astype(float) if isinstance(leaf, jax.Array) else np.asarray(leaf, float)


@jax.tree_util.register_pytree_with_keys_class
class _Columns(dict[Any, Any]):
    """A table's columns of numbers, by key or as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"The table has no column of numbers named {name!r}.")
        return self[name]

    def __missing__(self, name: Any) -> Any:
        raise KeyError(f"The table has no column of numbers named {name!r}.")

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[Any, ...]]:
        return [(jax.tree_util.DictKey(name), own) for name, own in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], columns: list[Any]) -> "_Columns":
        return cls(zip(names, columns, strict=True))


def _column_names(leaf: Any) -> list[Any]:
    """Those of a data frame or a structured array. Anything else has none."""
    if isinstance(leaf, np.ndarray):
        return list(leaf.dtype.names or ())
    return list(leaf.columns) if hasattr(type(leaf), "columns") else []


def _by_columns(leaf: Any) -> Any:
    if not (names := _column_names(leaf)):
        return leaf
    columns = _Columns()
    for name in names:
        with contextlib.suppress(TypeError, ValueError):  # labels and dates are left out
            columns[name] = as_array(leaf[name], name)
    return columns


def with_floats(use: Callable[[PyTree], T], data: PyTree, name: str) -> T:
    """`use(data)`, with the tables in `data` as arrays, and arrays of whole numbers as floats.

    Then −t cannot wrap around, nor t³ overflow. If that fails, as it does for an index, the whole
    numbers stay whole. A table with named columns is a matrix, or if that fails, those columns.
    """
    try:
        return _with_floats(use, data, name)
    except (TypeError, IndexError, ValueError, AttributeError):
        if not any(map(_column_names, jax.tree.leaves(data))):
            raise
    return _with_floats(use, jax.tree.map(_by_columns, data), name)


def _with_floats(use: Callable[[PyTree], T], data: PyTree, name: str) -> T:
    def convert(leaf: Any) -> Any:
        is_table = is_sequence_of_numbers(leaf) or (hasattr(leaf, "__array__") and np.ndim(leaf))
        return (
            native(as_array(leaf, name)) if is_table and not isinstance(leaf, jax.Array) else leaf
        )

    def is_table_of_whole(leaf: Any) -> bool:
        return is_whole(leaf) and bool(np.ndim(leaf))

    def widened(given: Any, leaf: Any) -> Any:
        if type(given) is tuple:  # such as a shape
            return given
        is_narrow = is_table_of_whole(leaf) and leaf.dtype.itemsize < np.dtype(np.int32).itemsize
        return leaf.astype(np.int32) if is_narrow else leaf

    given, treedef = jax.tree.flatten(data, is_leaf=is_sequence_of_numbers)
    leaves, rebuild = list(map(convert, given)), functools.partial(jax.tree.unflatten, treedef)
    try:
        return use(rebuild(a.astype(float) if is_table_of_whole(a) else a for a in leaves))
    except _NEEDS_WHOLE:
        if not any(map(is_table_of_whole, leaves)) and tuple not in map(type, given):
            raise
    return use(rebuild(map(widened, given, leaves)))
