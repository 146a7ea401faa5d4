"""The trial directions, the angle condition and the scaled Cauchy point.

`gradient` is g_I throughout: zero outside the working set.
"""

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import FlatBox, Point
from boxopt_jax._core.trees import dot, largest
from boxopt_jax._linalg.norms import norm, normalised
from boxopt_jax._methods.lmbopt.subspace import combination, curvature_matrix, products, solver_on
from boxopt_jax._numerics.limited_memory.pairs import Pairs

_ANGLE = 1e-12  # Δ_a
_DIAGONAL_RANGE = 1e10  # Δ_D
_PERSISTENCE = 1e-8  # θ


def by_signs(box: FlatBox, x: Array, gradient: Array) -> Array:
    """The first direction: downhill in each variable, by that variable's own size."""
    size = jnp.where(x == 0, jnp.minimum(1, box.upper - box.lower), jnp.abs(x))
    return -jnp.sign(gradient) * size


def against_zigzagging(gradient: Array, previous: Array, working: Array, unit: Array) -> Array:
    """Equation (36), times ‖g‖: of all directions with one slope, the nearest to b·p_old."""
    previous, uphill = jnp.where(working, previous, 0), normalised(gradient)
    ratios = jnp.abs(uphill / previous)
    weight = _PERSISTENCE * largest(jnp.where(jnp.isfinite(ratios), ratios, 0))  # b
    weight *= jnp.minimum(1, norm(gradient) / unit) ** 2
    return weight * previous - (1 + weight * dot(uphill, previous)) * uphill


def quasi_newton(pairs: Pairs, gradient: Array, working: Array) -> Array:
    """Equation (30): −B⁻¹g for the diagonal-plus-low-rank B that maps each stored s to its y."""
    ends = (pairs.age == 0) | (pairs.age == jnp.sum(pairs.filled) - 1)
    inverse = jnp.where(working, 1 / _diagonal(pairs, ends), 0)  # D⁻¹

    def weighted(slot: Array) -> Array:  # a column of YᵀD⁻¹Y
        return products(pairs, inverse * pairs.rows[pairs.memory + slot])[1]

    matrix = lax.map(weighted, jnp.arange(pairs.memory)) - curvature_matrix(pairs)  # M
    rhs = products(pairs, inverse * gradient)[1] - products(pairs, gradient)[0]
    weights, none = solver_on(matrix, pairs.filled)(rhs), jnp.zeros_like(rhs)  # z
    direction = inverse * (combination(pairs, none, weights) - gradient)
    direction -= jnp.where(working, combination(pairs, weights, none), 0)
    sound = jnp.all(jnp.isfinite(direction)) & jnp.any(direction != 0)
    return jnp.where(sound, direction, -largest(inverse) * gradient)


def cauchy_point(box: FlatBox, point: Point, pairs: Pairs, trial: Array) -> Array:
    """π(x − ½D⁻¹g) for a diagonal estimate D of the Hessian. It moves all variables."""
    typical = norm(jnp.where(trial == 0, 0, point.gradient)) / norm(trial)
    guess = _safeguard(jnp.abs(point.gradient / trial), typical)
    diagonal = jnp.where(pairs.count > 0, _diagonal(pairs, pairs.filled), guess)
    return box.project(point.x - 0.5 * point.gradient / diagonal)


def enforce_angle(gradient: Array, direction: Array, eps: float) -> Array:
    """`direction`, tilted until gᵀp ≤ −Δ_a‖g‖‖p‖, or steepest descent if it is degenerate."""
    uphill, length = normalised(gradient), norm(direction)

    def is_sound(direction: Array) -> Array:
        return jnp.abs(dot(uphill, direction)) > eps * dot(jnp.abs(uphill), jnp.abs(direction))

    cosine = dot(uphill, direction) / length
    tilt = cosine + _ANGLE * jnp.sqrt(jnp.maximum(eps, 1 - cosine**2) / (1 - _ANGLE**2))
    tilted = jnp.where(cosine > -_ANGLE, direction - tilt * length * uphill, direction)
    sound = is_sound(direction) & is_sound(tilted) & (dot(uphill, tilted) < 0)
    return jnp.where(sound, tilted, -uphill)


def _diagonal(pairs: Pairs, slots: Array) -> Array:
    """D_ii = sqrt(Σ y_i² / Σ s_i²) over the pairs in `slots`."""

    def add(slot: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        step, change = (jnp.where(slots[slot], pairs.rows[slot + at], 0) for at in (0, len(slots)))
        return sums[0] + step**2, sums[1] + change**2

    zero = jnp.zeros_like(pairs.rows[0])
    steps, changes = lax.fori_loop(0, pairs.memory, add, (zero, zero))
    typical = jnp.sqrt(jnp.sum(changes)) / jnp.sqrt(jnp.sum(steps))
    return _safeguard(jnp.sqrt(changes) / jnp.sqrt(steps), typical)


def _safeguard(diagonal: Array, typical: Array) -> Array:
    """`diagonal`, with the typical curvature for each entry that is undefined or far from it."""
    typical = jnp.where((typical > 0) & (typical < jnp.inf), typical, 1)
    ratio = diagonal / typical
    return jnp.where((ratio > 1 / _DIAGONAL_RANGE) & (ratio < _DIAGONAL_RANGE), diagonal, typical)
