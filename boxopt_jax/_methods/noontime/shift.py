"""The spectral shift of section 2.7.2."""

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Point, Problem
from boxopt_jax._core.trees import largest, when
from boxopt_jax._linalg import dense
from boxopt_jax._linalg.norms import norm
from boxopt_jax._numerics.limited_memory.compact import first_scale

_ROUNDING = 8  # δ exceeds the error of the computed eigenvalues by about this factor
_LONGEST = 1e3  # the line search can cut a step by this factor in one trial


def least_curvature(problem: Problem, point: Point) -> Array:
    """A δ that keeps a step along a flat direction within `_LONGEST` times ‖x‖ or a first step."""
    gradient = jnp.where(problem.box.is_held(point.x, point.gradient), 0, point.gradient)
    return jnp.fmin(first_scale(problem, point), norm(gradient) / norm(point.x)) / _LONGEST


def is_definite(hessian: Array, among: Array) -> Array:
    """Whether the block of these variables has a Cholesky factor, whatever their units."""
    eps, scale = jnp.finfo(hessian.dtype).eps, lax.rsqrt(jnp.diagonal(hessian))
    return dense.is_definite(hessian, among, scale, -_ROUNDING * eps)


def spectral_shift(hessian: Array, movable: Array, margin: float, flat: Array) -> Array:
    """ω = max(0, δ − λ_min) of the movable variables, or 0 if H is definite. δ ≥ `flat`."""
    needed = ~is_definite(hessian, movable)

    def shift(_: Array) -> Array:
        block = jnp.where(movable[:, None] & movable, hessian, 0)
        size = jnp.where(largest(block) > 0, largest(block), 1)
        spectrum = size * dense.one_by_one(_eigenvalues)(block / size, needed)
        least = jnp.minimum(spectrum[0], 0)  # λ_min
        floor = jnp.maximum(_ROUNDING * jnp.finfo(block.dtype).eps * largest(spectrum), flat)
        return jnp.maximum(-margin * least, floor) - least

    return when(needed, shift, jnp.zeros_like(flat))


def _eigenvalues(matrix: Array, wanted: Array) -> Array:
    return lax.cond(wanted, jnp.linalg.eigvalsh, lambda matrix: jnp.zeros_like(matrix[0]), matrix)
