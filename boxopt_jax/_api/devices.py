"""Moves a batch between the host and the devices of a mesh."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from boxopt_jax._tracing.leaves import PyTree, is_array, is_traced


def fetch(leaf: Any) -> Any:
    """The whole array on this host, unless it is one that NumPy cannot hold."""
    if is_traced(leaf) or jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
        from jax.experimental import multihost_utils

        return multihost_utils.process_allgather(leaf, tiled=True)
    return np.asarray(leaf)


def place(tree: PyTree, mesh: Mesh | None, spec: PartitionSpec) -> PyTree:
    """The arrays on the devices. Each process sends only what its own devices hold."""
    if mesh is None:
        return jax.device_put(tree)
    sharding = NamedSharding(mesh, spec)

    def put(leaf: Any) -> Any:
        if not is_array(leaf):
            return leaf
        is_local = not is_traced(leaf) and getattr(leaf, "is_fully_addressable", True)
        if mesh.is_multi_process and is_local:
            return jax.make_array_from_callback(leaf.shape, sharding, lambda part: leaf[part])
        return jax.device_put(leaf, sharding)

    return jax.tree.map(put, tree)
