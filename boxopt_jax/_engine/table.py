"""The runs of a whole batch, packed so that moving some to or from the lanes takes few kernels."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._tracing.leaves import PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table:
    """A row for each problem, in one matrix for each dtype."""

    matrices: dict[str, Array]
    treedef: Any = dataclasses.field(metadata={"static": True})
    types: tuple[jax.ShapeDtypeStruct, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def blank(cls, row: PyTree, count: int) -> "Table":
        """`count` rows of zeros, with the shapes and dtypes of `row`."""
        types, treedef = jax.tree.flatten(row)
        matrices = {
            str(dtype): jnp.zeros((count, sum(t.size for t in types if t.dtype == dtype)), dtype)
            for dtype in dict.fromkeys(t.dtype for t in types)
        }
        return cls(matrices, treedef, tuple(types))

    def read(self, rows: Array | None = None) -> PyTree:
        """These rows, or all, as a pytree with a leading axis."""
        rest = {
            name: matrix if rows is None else matrix.at[rows].get(mode="promise_in_bounds")
            for name, matrix in self.matrices.items()
        }
        leaves = []
        for like in self.types:
            matrix, width = rest[str(like.dtype)], math.prod(like.shape)
            leaves.append(matrix[:, :width].reshape(len(matrix), *like.shape))
            rest[str(like.dtype)] = matrix[:, width:]
        return self.treedef.unflatten(leaves)

    def write(self, rows: Array, values: PyTree) -> "Table":
        """The table with these rows replaced. A row past the end is dropped."""
        return self._merge(values, lambda old, new: old.at[rows].set(new, mode="drop"))

    def write_from(self, first: Array, values: PyTree) -> "Table":
        """The table with consecutive rows replaced."""
        return self._merge(values, lambda a, b: lax.dynamic_update_slice_in_dim(a, b, first, 0))

    def _merge(self, values: PyTree, put: Any) -> "Table":
        columns = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(values)]
        matrices = {
            name: put(old, jnp.concatenate([c for c in columns if str(c.dtype) == name], axis=1))
            for name, old in self.matrices.items()
        }
        return dataclasses.replace(self, matrices=matrices)
