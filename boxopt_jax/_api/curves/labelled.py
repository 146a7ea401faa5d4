"""Arrays with named dimensions, as xarray has them, for a fit along any one of those."""

from typing import Any, NamedTuple

import jax
import numpy as np

from boxopt_jax._core.labels import Labels
from boxopt_jax._tracing.leaves import PyTree


def _has_dimensions(data: Any) -> bool:
    return hasattr(type(data), "dims") and hasattr(type(data), "coords") and hasattr(data, "shape")


class Cube(NamedTuple):
    """A `DataArray`, whose points lie along its last dimensions."""

    y: Any
    batch_ndim: int

    @classmethod
    def of(cls, x: PyTree, y: Any, own_x: bool) -> tuple[PyTree, "Cube | None"]:
        """x, which may be the name of a coordinate, and the cube if `y` is one."""
        if not _has_dimensions(y):
            return x, None
        if isinstance(x, str):
            if x not in y.coords:
                raise ValueError(f"x is {x!r}, but the coordinates of y are {list(y.coords)}.")
            x = y.coords[x]
        named = [leaf for leaf in jax.tree.leaves(x) if _has_dimensions(leaf)]
        dims = list(dict.fromkeys(dim for leaf in named for dim in leaf.dims if dim in y.dims))
        dims = dims[-1:] if own_x else dims
        cube = cls(y.transpose(..., *dims), y.ndim - max(1, len(dims)))
        return cube.aligned(x, "x") if own_x else x, cube

    def aligned(self, tree: PyTree, name: str, ndim: int | None = None) -> PyTree:
        """Its `DataArray`s with the first `ndim` dimensions of y in front, or with them all."""
        dims = self.y.dims[:ndim]

        def one(leaf: Any) -> Any:
            if not _has_dimensions(leaf) or not set(leaf.dims) & set(dims):
                return leaf
            if leaf.ndim == self.y.ndim and not set(leaf.dims) <= set(self.y.dims) and ndim is None:
                return leaf  # with other names, it is matched by position
            for dim in set(leaf.dims) & set(leaf.coords) & set(self.y.coords):
                if not np.array_equal(leaf.coords[dim], self.y.coords[dim]):
                    raise ValueError(
                        f"{name} and y differ in their coordinate {dim!r}. Align them."
                    )
            missing = [dim for dim in dims if dim not in leaf.dims]
            return np.asarray(leaf.expand_dims(missing).transpose(*dims, ...))

        return jax.tree.map(one, tree)

    def labels(self, ndim: int) -> Labels:
        """Those of a batch along the first `ndim` dimensions."""
        dims = self.y.dims[:ndim]
        coords = {
            name: (own.dims, np.array(own))
            for name, own in self.y.coords.items()
            if set(own.dims) <= set(dims)
            for own in [own.transpose(*(dim for dim in dims if dim in own.dims))]
        }
        return Labels(dims, self.y.shape[:ndim], coords)
