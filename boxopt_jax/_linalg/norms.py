"""Euclidean lengths that neither overflow nor underflow, whatever the scale of f."""

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.trees import dot, largest


def norm(vector: Array) -> Array:
    """‖v‖, also where the squares of the entries are beyond the dtype's range."""
    size = largest(vector)
    scaled = vector / jnp.where(size > 0, size, 1)
    return size * jnp.sqrt(dot(scaled, scaled))


def normalised(vector: Array) -> Array:
    """v / ‖v‖, or zero for a zero vector."""
    length = norm(vector)
    return vector / jnp.where(length > 0, length, 1)
