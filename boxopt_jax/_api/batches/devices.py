"""Moves a batch between the host and the devices of a mesh."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from boxopt_jax._tracing.leaves import PyTree, is_array, is_traced


class Split(NamedTuple):
    """How the problems of a batch are shared out among devices."""

    mesh: Mesh
    axes: tuple[str, ...]  # those of the mesh along which devices hold different problems

    @property
    def shares(self) -> int:
        """The number of shares."""
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    @property
    def spec(self) -> PartitionSpec:
        return PartitionSpec(self.axes)


def split_over(mesh: Mesh) -> Split:
    """A share for each device of the user's mesh, whatever its shape."""
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, not a {type(mesh).__name__}. For all devices, use "
            'jax.make_mesh((jax.device_count(),), ("batch",)).'
        )
    return Split(Mesh(mesh.devices.ravel(), "problems"), ("problems",))


def split_of(columns: Sequence[Any], mesh: Mesh | None) -> Split | None:
    """The way in which the batch is already split, unless the user's mesh has other devices."""
    for column in columns:
        sharding = None if is_traced(column) else getattr(column, "sharding", None)
        if isinstance(sharding, NamedSharding) and isinstance(sharding.mesh, Mesh):
            axes = next(iter(sharding.spec), None) or ()
            split = Split(sharding.mesh, axes if isinstance(axes, tuple) else (axes,))
            same = mesh is None or set(mesh.devices.flat) == sharding.device_set
            if split.shares > 1 and same:
                return split
    return None


def fetch(leaf: Any) -> Any:
    """The whole array on this host, unless it is one that NumPy cannot hold."""
    if is_traced(leaf) or jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
        from jax.experimental import multihost_utils

        return multihost_utils.process_allgather(leaf, tiled=True)
    return np.asarray(leaf)


def scatter(rows: PyTree, split: Split | None) -> PyTree:
    """The arrays on the devices, each with its share of the first axis."""
    return _place(rows, NamedSharding(split.mesh, split.spec) if split else None)


def replicate(tree: PyTree, split: Split | None) -> PyTree:
    """The arrays whole on every device."""
    return _place(tree, NamedSharding(split.mesh, PartitionSpec()) if split else None)


def _place(tree: PyTree, sharding: NamedSharding | None) -> PyTree:
    """Each process sends only what its own devices hold."""
    if sharding is None:
        return jax.device_put(tree)

    def put(leaf: Any) -> Any:
        if not is_array(leaf):
            return leaf
        is_local = not is_traced(leaf) and getattr(leaf, "is_fully_addressable", True)
        if not sharding.is_fully_addressable and is_local:
            return jax.make_array_from_callback(leaf.shape, sharding, lambda part: leaf[part])
        return jax.device_put(leaf, sharding)

    return jax.tree.map(put, tree)
