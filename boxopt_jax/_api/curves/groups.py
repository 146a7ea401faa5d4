"""The rows of a long table, by the fit that they belong to."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from boxopt_jax._api.arrays import as_array, is_sequence_of_numbers
from boxopt_jax._api.batches.axes import array_module
from boxopt_jax._core.labels import PICKED, Labels
from boxopt_jax._core.status import NAMED
from boxopt_jax._tracing.leaves import PyTree, is_traced

_WIDTHS = 8  # for each doubling of the length, so that tables of nearly one size share their code
_WASTE = 2**22  # padded points that take about as long to fit as one more width takes to compile


class Groups(NamedTuple):
    """Each is a run of `order`."""

    order: np.ndarray  # the rows, by group and then as they came
    lengths: np.ndarray
    labels: Labels | None

    @classmethod
    def of(cls, groups: Any, rows: tuple[int, ...]) -> "Groups":
        """From a label for each row of a y of this shape."""
        if is_traced(*jax.tree.leaves(groups)):
            raise TypeError(
                "groups sets the shapes of the result, so it cannot be traced. Close over it as a "
                "NumPy array, and pass only the data through jit."
            )
        is_keyed = isinstance(groups, list) and groups and isinstance(groups[0], tuple)
        values = np.fromiter(groups, object) if is_keyed else groups
        is_frame = hasattr(type(groups), "columns") and len(groups.columns) > 0
        if np.ndim(values) != 1 + is_frame or np.shape(values)[:1] != rows[:1]:
            raise ValueError(
                f"groups has shape {np.shape(values)}, but y has shape {rows}. Give one label for "
                "each row of y, or several as the columns of a data frame."
            )
        codes, labels = _by_columns(groups) if is_frame else _by_labels(values)
        if (missing := np.flatnonzero(codes < 0)).size:
            raise ValueError(
                f"groups has a missing label in {missing.size} of its rows, first in row "
                f"{missing[0]}. Drop those rows, or label them."
            )
        (count,) = labels.shape
        order = np.argsort(codes.astype(np.min_scalar_type(count)), kind="stable")
        return cls(order, np.bincount(codes, minlength=count), labels)

    def aligned(self, tree: PyTree) -> PyTree:
        """With each pandas object whose index is the labels in their order."""

        def one(leaf: Any) -> Any:
            if self.labels is None or not hasattr(type(leaf), "iloc") or not leaf.index.is_unique:
                return leaf
            keys = [self.labels.spread(key) for key in self.labels.keys]
            wanted = list(zip(*keys, strict=True) if keys[1:] else keys[0])
            if len(leaf) != len(wanted) or not all(key in leaf.index for key in wanted):
                return leaf
            return leaf.iloc[leaf.index.get_indexer(wanted)]

        return jax.tree.map(one, tree)

    def blocks(self, may_pad: bool) -> list[np.ndarray]:
        """The groups that are fitted at one width: all of one length, unless they may be padded."""
        sorted_ = np.argsort(self.lengths, kind="stable")
        lengths = self.lengths[sorted_]
        cuts = _cuts(lengths) if may_pad else np.flatnonzero(np.diff(lengths)) + 1
        return list(map(np.sort, np.split(sorted_, cuts)))

    def rows(self, members: np.ndarray, may_pad: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """The rows of these groups at one width, and which entries only repeat the one before.

        A short group is stretched, so that a function `p0` finds its ends, its extremes and its
        first spacing as they are, and about its mean.
        """
        firsts = (np.cumsum(self.lengths) - self.lengths)[members, None]
        kinds, kind = np.unique(self.lengths[members], return_inverse=True)
        width = max(1, int(kinds[-1]))
        if may_pad:
            rung = max(1, 2 ** (width.bit_length() - 1) // _WIDTHS)
            width = max(_WIDTHS, -(-width // rung) * rung)
        steps = np.arange(width) * (kinds[:, None] - 1)
        offsets = np.maximum(-(-steps // max(1, width - 1)), 0)
        padding = (np.diff(offsets, prepend=-1) == 0) | (kinds[:, None] == 0)
        rows = self.order.take(firsts + offsets[kind], mode="clip")
        return rows, padding[kind] if may_pad or padding.any() else None


def _cuts(lengths: np.ndarray) -> list[int]:
    """Where sorted lengths are best divided, for as long as that pays."""
    saved = np.arange(1, len(lengths) + 1) * (lengths[-1] - lengths)
    if saved.max() <= _WASTE:
        return []
    cut = int(np.argmax(saved)) + 1
    return [*_cuts(lengths[:cut]), cut, *(cut + own for own in _cuts(lengths[cut:]))]


def _by_labels(groups: Any) -> tuple[np.ndarray, Labels]:
    codes, names = _factorize(groups)
    dim = name if isinstance(name := getattr(groups, "name", None), str) else "group"
    return codes, Labels((dim,), names.shape, {dim: ((dim,), names)})


def _by_columns(frame: Any) -> tuple[np.ndarray, Labels]:
    """The combinations that occur, sorted by the first column, and then by the next."""
    columns = {name: _factorize(frame[name]) for name in frame.columns}
    codes, missing = np.zeros(len(frame), int), np.zeros(len(frame), bool)
    for own, names in columns.values():
        _, firsts, codes = np.unique(codes * len(names) + own, True, True)
        missing |= own < 0
    if missing.any():
        return -1 * missing, Labels((), (), {})
    coords = {name: ((PICKED,), names[own[firsts]]) for name, (own, names) in columns.items()}
    return codes, Labels((PICKED,), firsts.shape, coords)


def _factorize(groups: Any) -> tuple[np.ndarray, np.ndarray]:
    """The number of each row's label, which is negative if it is missing; and the sorted labels."""
    try:
        if hasattr(groups, "factorize"):  # pandas
            is_categorical = hasattr(groups, "categories")  # which alone cannot be told to sort
            codes, names = (groups.astype(object) if is_categorical else groups).factorize(
                sort=True
            )
            return np.asarray(codes), np.array(names)
        values = np.asarray(groups, None if hasattr(groups, "dtype") else object)
        missing = np.ma.getmaskarray(groups) if np.ma.isMaskedArray(groups) else False
        missing = missing | (values != values)
        if values.dtype == object:
            missing |= np.array([label is None for label in values], bool)
        if missing.any():
            return -1 * missing, values
        if isinstance(groups, Sequence) and len(set(map(type, groups))) == 1:
            values = np.asarray(groups)
        if values.dtype.kind in "iu" and values.size and np.ptp(values.astype(float)) < values.size:
            offsets = values.astype(int) - values.min().astype(int)  # counting beats sorting
            is_used = np.bincount(offsets) > 0
            names = np.flatnonzero(is_used).astype(values.dtype) + values.min()
            return (np.cumsum(is_used) - 1)[offsets], names
        names, codes = np.unique(values, return_inverse=True)
    except TypeError as error:
        raise TypeError(f"groups must hold labels that can be sorted: {error}") from error
    return codes, names


def is_ragged(y: Any) -> bool:
    """Whether this is a list of curves that differ in their lengths."""
    return is_list_of_curves(y) and len(set(map(len, y))) > 1


def is_list_of_curves(y: Any) -> bool:
    """Whether this is a list of arrays, or of lists."""
    is_curve = lambda own: isinstance(own, list | tuple) or getattr(own, "ndim", 0) > 0  # noqa: E731
    return isinstance(y, list | tuple) and bool(y) and all(map(is_curve, y))


def joined(curves: Any, lengths: list[int], name: str) -> PyTree:
    """The rows of a table, from a list with an entry for each curve. A scalar stays one."""
    is_list = isinstance(curves, list | tuple)
    if curves is None or not (is_list or np.ndim(curves)):
        return curves
    if not is_list or len(curves) != len(lengths):
        found = f"{len(curves)} entries" if is_list else f"shape {np.shape(curves)}"
        raise ValueError(
            f"y must be a rectangular array, or a list of curves with as many for {name}. "
            f"It has {len(lengths)} curves, of lengths {lengths[:NAMED]}, but {name} has {found}."
        )

    def rows(leaf: Any, index: int) -> Any:
        array, length = as_array(leaf, name), lengths[index]
        if array.ndim and length not in (array.shape[0], array.shape[-1]):
            raise ValueError(
                f"{name}[{index}] has shape {array.shape}, but y[{index}] has {length} points."
            )
        return array if array.ndim else array_module(array).broadcast_to(array, (length,))

    def concatenate(*leaves: Any) -> Any:
        arrays = [rows(leaf, index) for index, leaf in enumerate(leaves)]
        xp: Any = np.ma if any(map(np.ma.isMaskedArray, arrays)) else np
        xp = jnp if is_traced(*arrays) else xp
        return xp.concatenate(arrays, 0 if [len(own) for own in arrays] == lengths else -1)

    is_leaf = lambda node: is_sequence_of_numbers(node) or (type(node) is list and not node)  # noqa: E731
    return jax.tree.map(concatenate, *curves, is_leaf=is_leaf)
