"""The spectral projected gradient direction of Birgin, Martínez and Raydan (2000)."""

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import FlatBox, Point
from boxopt_jax._core.trees import dot, largest
from boxopt_jax._linalg.norms import norm

_SHORTEST, _LONGEST = 1e-30, 1e30  # λ_min and λ_max


def coefficient(before: Point, after: Point) -> Array:
    """λ = sᵀs / sᵀy, the inverse of a step's mean curvature. Zero unless that is positive."""
    step = after.x - before.x
    heading = step / largest(step)
    curvature = dot(heading, after.gradient - before.gradient)
    return jnp.where(curvature > 0, dot(heading, step) / curvature, 0)


def direction(box: FlatBox, point: Point, coefficient: Array) -> Array:
    """P(x − λg) − x. Where λ is zero or too small to move x, λ = max(1, ‖x‖) / ‖g_P‖."""
    x, gradient = point.x, point.gradient
    moves = jnp.any(box.project(x - coefficient * gradient) != x)
    fallback = jnp.maximum(1, norm(x)) / norm(box.projected_gradient(x, gradient))
    length = jnp.clip(jnp.where(moves, coefficient, fallback), _SHORTEST, _LONGEST)
    return -box.projected_gradient(x, jnp.nan_to_num(length * gradient))
