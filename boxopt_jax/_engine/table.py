"""Many small arrays as a few vectors, which take fewer kernels and buffers to move."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._tracing.leaves import PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree in one vector for each dtype."""

    vectors: list[Array]
    treedef: Any = dataclasses.field(metadata={"static": True})
    places: tuple[tuple[int, tuple[int, ...], Any], ...] = dataclasses.field(
        metadata={"static": True}
    )  # of each leaf: its vector, shape and dtype

    @classmethod
    def of(cls, tree: PyTree, most: float = math.inf) -> "Packed":
        """A leaf of more than `most` elements is a vector by itself, so that it is not copied."""
        leaves, treedef = jax.tree.flatten(tree)
        groups: dict[Any, list[Array]] = {}
        places = []
        for number, leaf in enumerate(map(jnp.asarray, leaves)):
            held = leaf.astype(jnp.int32) if leaf.dtype == jnp.bool_ else leaf
            key = number if leaf.size > most else str(held.dtype)
            groups.setdefault(key, []).append(lax.reshape(held, (held.size,)))
            places.append((list(groups).index(key), leaf.shape, leaf.dtype))
        return cls([lax.concatenate(group, 0) for group in groups.values()], treedef, tuple(places))

    def unpack(self) -> PyTree:
        """The pytree."""
        ends, leaves = [0] * len(self.vectors), []
        for index, shape, dtype in self.places:
            first, ends[index] = ends[index], ends[index] + math.prod(shape)
            leaf = lax.reshape(lax.slice_in_dim(self.vectors[index], first, ends[index]), shape)
            leaves.append(leaf.astype(bool) if dtype == jnp.bool_ else leaf)
        return self.treedef.unflatten(leaves)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table:
    """The runs of a whole batch: a packed row for each problem."""

    rows: Packed

    @classmethod
    def blank(cls, row: PyTree, count: int) -> "Table":
        """`count` rows of zeros, with the shapes and dtypes of `row`."""
        types = jax.eval_shape(Packed.of, row)
        return cls(jax.tree.map(lambda like: jnp.zeros((count, *like.shape), like.dtype), types))

    def read(self, rows: Array | None = None) -> PyTree:
        """These rows, or all, as a pytree with a leading axis."""
        chosen = self.rows
        if rows is not None:
            chosen = jax.tree.map(lambda all_: all_.at[rows].get(mode="promise_in_bounds"), chosen)
        return jax.vmap(Packed.unpack)(chosen)

    def write(self, rows: Array, values: PyTree) -> "Table":
        """The table with these rows replaced. A row past the end is dropped."""
        return self._merge(values, lambda old, new: old.at[rows].set(new, mode="drop"))

    def write_from(self, first: Array, values: PyTree) -> "Table":
        """The table with consecutive rows replaced."""
        return self._merge(values, lambda a, b: lax.dynamic_update_slice_in_dim(a, b, first, 0))

    def _merge(self, values: PyTree, put: Any) -> "Table":
        return Table(jax.tree.map(put, self.rows, jax.vmap(Packed.of)(values)))
