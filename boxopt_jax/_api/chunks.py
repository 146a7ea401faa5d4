"""A batch in chunks of one size, which share their compiled code."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from boxopt_jax._api.batch_axes import array_module
from boxopt_jax._api.inputs import checked_count
from boxopt_jax._core.extras import import_extra


def chunk_width(size: int, chunk_size: int | None, devices: int) -> int:
    """The number of problems in each call: the same for all, and a multiple of `devices`."""
    each = -(-size // devices)
    if chunk_size is not None:
        each = min(each, max(1, checked_count("chunk_size", chunk_size, 1) // devices))
    return each * devices


def take_rows(column: Any, first: int, width: int) -> Any:
    """`width` rows from `first` on. The last problem stands in for those past the end."""
    if first + width > len(column):
        return column[np.minimum(np.arange(first, first + width), len(column) - 1)]
    return column if width == len(column) else column[first : first + width]


def join(*parts: Any) -> Any:
    return array_module(parts[0]).concatenate(parts)


@contextlib.contextmanager
def counter(total: int, shown: bool) -> Iterator[Callable[[int], Any]]:
    """A function that counts solved problems, on a bar if it is shown."""
    if not shown:
        yield lambda count: None
        return
    tqdm = import_extra("tqdm.auto", "progress").tqdm
    with tqdm(total=total, desc="minimize_batch", unit="problem") as bar:
        yield bar.update
