"""A batch in chunks of one size, which share their compiled code."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from boxopt_jax._api.batch_axes import array_module
from boxopt_jax._core.extras import import_extra

_DEVICE_BYTES = 2**28  # of data in one device's chunk: a small part of any device's memory
_THREAD_BYTES = 2**24  # in one thread's, of which there may be a hundred
_PER_THREAD = 8  # chunks, so that no thread idles for more than about an eighth of the time
# Problems in a thread's chunk: enough to refill the lanes, and few enough to end soon on Ctrl-C.
_FEWEST, _MOST = 128, 4096


def width(columns: Sequence[Any], chunk_size: int | None, devices: int, threads: int) -> int:
    """The number of problems in each call: the same for all, and a multiple of `devices`."""
    size, workers = len(columns[0]), devices * threads
    share = -(-size // workers)
    if chunk_size is not None:
        return min(share, max(1, chunk_size // workers)) * devices
    row_bytes = sum(math.prod(column.shape[1:]) * column.dtype.itemsize for column in columns)
    most = (_THREAD_BYTES if threads > 1 else _DEVICE_BYTES) // max(1, row_bytes)
    if threads > 1:
        most = min(most, _MOST, max(share // _PER_THREAD + 1, min(_FEWEST, -(-share // 2))))
    rounds = -(-share // max(1, most))
    return -(-share // rounds) * devices


class _Flattened:
    """An array's leading axes read as one, where `reshape` might copy all of it."""

    def __init__(self, array: np.ndarray, ndim: int) -> None:
        self._array, self._leading = array, array.shape[:ndim]
        self.shape, self.dtype = (math.prod(self._leading), *array.shape[ndim:]), array.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        indices = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows
        return self._array[np.unravel_index(indices, self._leading)]


def flatten(column: Any, ndim: int) -> Any:
    """The column with one row for each problem."""
    if ndim == 1:
        return column
    if isinstance(column, np.ndarray) and not column.flags.c_contiguous:
        return _Flattened(column, ndim)
    return column.reshape(math.prod(column.shape[:ndim]), *column.shape[ndim:])


def type_of(column: Any, shape: Sequence[int]) -> jax.ShapeDtypeStruct:
    """The type that JAX gives to a part of this shape."""
    dtype = column.dtype
    if not isinstance(column, jax.Array):
        dtype = jax.dtypes.canonicalize_dtype(dtype.newbyteorder("="))
    return jax.ShapeDtypeStruct(shape, dtype)


def take_rows(column: Any, first: int, count: int) -> Any:
    """`count` rows from `first` on. The last problem stands in for those past the end."""
    if first + count > len(column):
        rows = column[np.minimum(np.arange(first, first + count), len(column) - 1)]
    elif count == len(column) and isinstance(column, jax.Array):
        rows = column
    else:
        rows = column[first : first + count]
    # Files such as FITS hold their numbers in a byte order that JAX refuses.
    return rows if isinstance(rows, jax.Array) else np.asarray(rows, type_of(rows, ()).dtype)


def join(*parts: Any) -> Any:
    return array_module(parts[0]).concatenate(parts)


@contextlib.contextmanager
def counter(total: int, shown: bool, name: str) -> Iterator[Callable[[int], Any]]:
    """A function that counts solved problems, on a bar if it is shown."""
    if not shown:
        yield lambda count: None
        return
    tqdm = import_extra("tqdm.auto", "progress").tqdm
    with tqdm(total=total, desc=name, unit="problem") as bar:
        yield bar.update
