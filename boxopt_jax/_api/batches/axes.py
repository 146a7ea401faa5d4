"""Which leaves of the inputs differ between the problems of a batch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from boxopt_jax._api.arrays import as_array
from boxopt_jax._tracing.leaves import PyTree, broadcasts, is_array


class Batch(NamedTuple):
    """A pytree, with the leaves that differ between problems taken out."""

    treedef: Any
    leaves: list[Any]  # None in the place of each column
    columns: list[Any]  # with the batch's axes in front
    ndim: int = 1  # the number of those

    @classmethod
    def common(cls, tree: PyTree) -> "Batch":
        """All problems share it."""
        return cls(jax.tree.structure(0), [tree], [])

    @classmethod
    def by_fit(cls, tree: PyTree, shape: tuple[int, ...], name: str) -> "Batch":
        """Each array but a scalar has a batch of this `shape` in front."""
        named, treedef = jax.tree.flatten_with_path(tree)
        leaves, columns = [], []
        for path, leaf in named:
            if not hasattr(leaf, "__array__") or not np.ndim(leaf) or not shape:
                leaves.append(leaf)
                continue
            leaf = as_array(leaf, name)
            if leaf.ndim < len(shape) or not broadcasts(leaf.shape[: len(shape)], shape):
                raise ValueError(
                    f"per_fit: {name}{jax.tree_util.keystr(path)} has shape {leaf.shape}, but the "
                    f"batch has shape {shape}. Give it those axes in front, or make it a scalar."
                )
            whole = (*shape, *leaf.shape[len(shape) :])
            leaves.append(None)
            columns.append(
                leaf if leaf.shape == whole else array_module(leaf).broadcast_to(leaf, whole)
            )
        return cls(treedef, leaves, columns, len(shape))

    def fill(self, row: list[Any]) -> PyTree:
        """The pytree of the problem that has this row of the columns."""
        return self.treedef.unflatten(merge(self.leaves, row) if self.columns else self.leaves)

    def example(self) -> PyTree:
        """That of a problem with ones in every column."""
        return self.fill(
            [np.ones(column.shape[self.ndim :], column.dtype) for column in self.columns]
        )

    def take(self, rows: np.ndarray) -> "Batch":
        """These problems."""
        return self._replace(columns=[column[rows] for column in self.columns])

    @classmethod
    def of(cls, inputs: tuple[Any, Any, Any], in_axes: Any) -> "Batch":
        """`(x0, args, bounds)`, by the axes of `jax.vmap`."""
        named, treedef = jax.tree.flatten_with_path(inputs)
        leaves, columns = [], {}
        for (path, leaf), axis in zip(named, _leaf_axes(in_axes, inputs), strict=True):
            if axis is None or not is_array(leaf):
                leaves.append(leaf)
                continue
            name = ("x0", "args", "bounds")[path[0].idx] + jax.tree_util.keystr(path[1:])
            if not -leaf.ndim <= axis < leaf.ndim:
                raise ValueError(
                    f"in_axes: {name} of shape {leaf.shape} has no axis {axis}. Use None for "
                    "what all problems share."
                )
            leaves.append(None)
            columns[name] = array_module(leaf).moveaxis(leaf, axis, 0) if axis else leaf
        sizes = {name: column.shape[0] for name, column in columns.items()}
        if len(set(sizes.values())) != 1:
            raise ValueError(
                f"in_axes: the mapped arrays must have one batch size, but found {sizes or 'none'}."
                " Give an axis for what differs between problems and None for what they share, "
                "as in in_axes=(None, 0, None) for one start and many args."
            )
        return cls(treedef, leaves, list(columns.values()))


def _leaf_axes(in_axes: Any, inputs: tuple[Any, Any, Any]) -> list[int | None]:
    """One axis for each leaf of the inputs, from a prefix of them."""
    prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    treedef: Any
    axes, treedef = jax.tree.flatten(prefix, is_leaf=lambda axis: axis is None)
    advice = (
        "in_axes must have an entry for each of (x0, args, bounds): an integer, None, or a pytree "
        f"prefix of those, as in (None, (0, None), None). Got {in_axes!r}."
    )
    if not all(axis is None or isinstance(axis, int) for axis in axes):
        raise TypeError(advice)
    try:
        subtrees = treedef.flatten_up_to(inputs)
    except ValueError as error:
        raise ValueError(advice) from error
    pairs = zip(axes, subtrees, strict=True)
    return [axis for axis, subtree in pairs for _ in jax.tree.leaves(subtree)]


def merge(gapped: list[Any], fillers: list[Any]) -> list[Any]:
    """The first list, with the entries of the second in the places of its Nones."""
    remaining = iter(fillers)
    return [next(remaining) if leaf is None else leaf for leaf in gapped]


def array_module(leaf: Any) -> Any:
    return jnp if isinstance(leaf, jax.Array) else np
