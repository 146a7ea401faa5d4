"""A batch in chunks of one size, which share their compiled code."""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from boxopt_jax._core.extras import import_extra
from boxopt_jax._tracing.leaves import held_dtype

_DEVICE_BYTES = 2**28  # of data in one device's chunk: a small part of any device's memory
# One thread's chunk, of which there may be a hundred, and which a small batch fills with padding.
# It is large enough to refill the lanes, and small enough to end soon on Ctrl-C.
_THREAD_BYTES, _THREAD_WORK, _MOST = 2**21, 2**26, 2048
_PER_THREAD = 8  # chunks, so that no thread idles for more than about an eighth of the time
_FEWEST = 128  # problems in each, unless that leaves a thread fewer than two
_RUNG = 16  # the ratio of the few widths that an accelerator's chunks have


def _row_bytes(row: Sequence[Any]) -> int:
    return max(1, sum(like.size * like.dtype.itemsize for like in row))


def even_width(row: Sequence[Any], size: int, chunk_size: int | None, devices: int) -> int:
    """The number of problems in each call: the same for all, and a multiple of `devices`."""
    share = -(-size // devices)
    if chunk_size is not None:
        return min(share, max(1, chunk_size // devices)) * devices
    return _evenly(share, _DEVICE_BYTES // _row_bytes(row)) * devices


def fixed_width(row: Sequence[Any], size: int, work: float, on_cpu: bool) -> int:
    """The rows of a chunk, where a gradient takes this `work`. On a CPU, `size` does not matter."""
    if on_cpu:
        most = min(
            _MOST, _THREAD_BYTES // _row_bytes(row), max(_FEWEST, _THREAD_WORK // (1 + work))
        )
        return 1 << max(0, int(most).bit_length() - 1)
    rung = _MOST * _RUNG ** max(0, math.ceil(math.log(size / _MOST, _RUNG)))
    return max(1, min(rung, _DEVICE_BYTES // _row_bytes(row)))


def filled(size: int, width: int, threads: int) -> int:
    """The rows of each chunk that are problems."""
    share = -(-size // threads)
    if threads > 1:
        width = min(width, max(share // _PER_THREAD + 1, min(_FEWEST, -(-share // 2))))
    return _evenly(share, width)


def _evenly(total: int, most: int) -> int:
    rounds = -(-total // max(1, most))
    return -(-total // rounds)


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


def row_type(column: Any, ndim: int, dtype: Any = None) -> jax.ShapeDtypeStruct:
    """The type that JAX gives to one problem's part, of a batch with `ndim` axes."""
    if dtype is None and not isinstance(column, jax.Array):
        dtype = held_dtype(column.dtype)
    return jax.ShapeDtypeStruct(column.shape[ndim:], column.dtype if dtype is None else dtype)


def take_rows(column: Any, first: int, count: int, width: int, dtype: Any) -> Any:
    """At most `count` rows from `first` on. The last of them is repeated to fill the `width`."""
    count = min(count, len(column) - first)
    if isinstance(column, jax.Array):
        is_whole = count == width == len(column)
        rows = column if is_whole else column[first + np.minimum(np.arange(width), count - 1)]
        return rows if rows.dtype == dtype else rows.astype(dtype)
    if count == width:
        return np.asarray(column[first : first + count], dtype)
    padded = np.empty((width, *column.shape[1:]), dtype)
    padded[:count] = column[first : first + count]
    padded[count:] = padded[count - 1]
    return padded


class Results:
    """Those of a batch on the host. Each chunk is written to its place, so none is held twice."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._treedef: Any = None
        self._leaves: list[Any] = []

    def write(self, first: int, count: int, part: Any) -> None:
        """The first `count` rows of `part`, from any thread."""
        leaves, treedef = jax.tree.flatten(part)
        with self._lock:
            if self._treedef is None:
                self._treedef, self._leaves = treedef, list(map(self._room, leaves))
        for whole, leaf in zip(self._leaves, leaves, strict=True):
            whole[first if isinstance(whole, dict) else slice(first, first + count)] = leaf[:count]

    def _room(self, leaf: Any) -> Any:
        """What NumPy cannot hold, such as random keys, is kept in pieces."""
        is_plain = isinstance(leaf, np.ndarray)
        return np.empty((self._size, *leaf.shape[1:]), leaf.dtype) if is_plain else {}

    def whole(self) -> Any:
        """Once all rows are written."""
        return self._treedef.unflatten(
            jnp.concatenate([own[k] for k in sorted(own)]) if isinstance(own, dict) else own
            for own in self._leaves
        )


@contextlib.contextmanager
def counter(total: int | None, shown: bool, name: str) -> Iterator[Callable[[int], Any]]:
    """A function that counts solved problems, on a bar if it is shown."""
    if not shown:
        yield lambda count: None
        return
    tqdm = import_extra("tqdm.auto", "progress").tqdm
    with tqdm(total=total, desc=name, unit="problem") as bar:
        yield bar.update
