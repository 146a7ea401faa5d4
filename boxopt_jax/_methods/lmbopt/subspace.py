"""The regularised conjugate gradient step, equations (41) to (47).

It is the stationary point of a quadratic model on the span of a trial direction and stored steps.
The pairs give the curvature along their own steps, and one probe gives it along the new direction.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import Counts, Point, Problem
from boxopt_jax._core.trees import dot, when
from boxopt_jax._methods.lmbopt.allowance import Allowance
from boxopt_jax._numerics import dense
from boxopt_jax._numerics.curved_search import good_step
from boxopt_jax._numerics.limited_memory import Pairs
from boxopt_jax._numerics.norms import norm
from boxopt_jax._numerics.progress import noise


class Probe(NamedTuple):
    """A short step along the trial direction. It takes the place of p⁰, which makes α = 1."""

    step: Array
    curvature: Array  # γ > 0


def probe(
    problem: Problem,
    point: Point,
    counts: Counts,
    direction: Array,
    allowance: Allowance,
    factor: float,
) -> tuple[Probe, Counts]:
    """Measure γ from one value of f, or from a gradient where rounding would swamp that."""
    length, _ = good_step(problem, point, direction, allowance.scale, factor)
    length *= jnp.maximum(1, 2 * allowance.stuck)
    size = norm(direction)
    shortest = problem.eps**0.5 * dot(jnp.abs(direction) / size, jnp.abs(point.x)) / size
    x = problem.feasible(point.x + jnp.maximum(length, shortest) * direction)
    step = x - point.x
    value, counts = problem.value(x, counts)
    slope = dot(point.gradient, step)
    curvature = 2 * (value - point.value - slope)

    def by_slopes(state: tuple[Array, Counts]) -> tuple[Array, Counts]:
        there, counts = problem.evaluate(x, state[1])
        return jnp.where(there.usable, dot(there.gradient - point.gradient, step), state[0]), counts

    blurred = jnp.abs(curvature) <= problem.by_precision(1e3, 30) * noise(problem, point.value)
    wanted = (blurred | (length <= shortest)) & problem.affords(counts, 2)
    curvature, counts = when(wanted, by_slopes, (curvature, counts))
    return Probe(step, jnp.abs(curvature) + problem.eps * jnp.abs(slope)), counts


def curvature_matrix(pairs: Pairs) -> Array:
    """H, equation (22): for two pairs, the older step times the newer change of gradient."""
    products = pairs.gram[: pairs.memory, pairs.memory :]  # SᵀY
    return jnp.where(pairs.age[:, None] >= pairs.age, products, products.T)


def solver_on(matrix: Array, slots: Array) -> Callable[[Array], Array]:
    """Solves with the rows and columns of `slots`, which may be indefinite. Zero elsewhere."""
    size = jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
    scale = jnp.where(size > 0, 1 / size, 1)
    solve = dense.factor_general(dense.restrict(matrix, slots, scale, 0.0))
    return lambda rhs: jnp.where(slots, scale * solve(jnp.where(slots, scale * rhs, 0)), 0)


def stationary_step(
    pairs: Pairs, used: Array, gradient: Array, working: Array, probe: Probe, eps: float
) -> Array:
    """p = −ζp⁰ + S(z + ζr), with the pairs in the slots `used`."""
    steps, changes = pairs.rows[: pairs.memory], pairs.rows[pairs.memory :]
    solve = solver_on(curvature_matrix(pairs), used)
    coupling = jnp.where(used, changes @ probe.step, 0)  # Yᵀp⁰
    newton, response = solve(-(steps @ gradient)), solve(coupling)  # z and r
    sound = jnp.all(jnp.isfinite(newton) & jnp.isfinite(response))
    newton, response = jnp.where(sound, newton, 0), jnp.where(sound, response, 0)

    slope = dot(gradient, probe.step)
    change = jnp.abs(slope + 0.5 * probe.curvature)  # |f₁ − f|
    magnitudes = dot(abs(gradient), abs(probe.step)) + dot(abs(coupling), abs(response))
    error = eps * (change + magnitudes)  # (44)
    left = probe.curvature - dot(coupling, response)  # the curvature conjugate to the steps
    length = (slope + dot(coupling, newton)) / (left + jnp.where(left >= 0, error, -error))  # ζ
    length = jnp.where(jnp.isfinite(length), length, 0)
    step = jnp.where(working, (newton + length * response) @ steps, 0) - length * probe.step
    return jnp.where(jnp.all(jnp.isfinite(step)), step, 0)
