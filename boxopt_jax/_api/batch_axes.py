"""Which leaves of the inputs differ between the problems of a batch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from boxopt_jax._tracing.leaves import is_array


class Batch(NamedTuple):
    """`(x0, args, bounds)`, with the leaves that differ between problems taken out."""

    treedef: Any
    leaves: list[Any]  # None in the place of each column
    columns: list[Any]  # with the batch as their first axis

    @classmethod
    def of(cls, inputs: tuple[Any, Any, Any], in_axes: Any) -> "Batch":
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
        sizes = {name: len(column) for name, column in columns.items()}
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
    remaining = iter(fillers)
    return [next(remaining) if leaf is None else leaf for leaf in gapped]


def array_module(leaf: Any) -> Any:
    return jnp if isinstance(leaf, jax.Array) else np
