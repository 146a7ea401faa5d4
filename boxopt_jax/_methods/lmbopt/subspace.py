"""The regularised conjugate gradient step, equations (41) to (47).

It is the stationary point of a quadratic model on the span of a trial direction and stored steps.
The pairs give the curvature along their own steps, and one probe gives it along the new direction.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Counts, Point, Problem
from boxopt_jax._core.trees import dot
from boxopt_jax._linalg import dense
from boxopt_jax._linalg.norms import norm
from boxopt_jax._methods.lmbopt.allowance import Allowance
from boxopt_jax._numerics.limited_memory.pairs import Pairs
from boxopt_jax._numerics.searches.curved_search import first_bend, good_step

# The least length of a probe is eps to these powers, times the size of x. They balance rounding
# against truncation in a difference of slopes, in one of values, and in a second difference.
_PROBE_POWERS = (1 / 2, 1 / 3, 1 / 4)
_CLEAR = (1e3, 30)  # a curvature must be this many times the noise in f: double, single precision


class Probe(NamedTuple):
    """A short step along the trial direction. It takes the place of p⁰, which makes α = 1."""

    step: Array
    curvature: Array  # γ > 0


class _Probing(NamedTuple):
    probe: Probe
    counts: Counts
    length: Array  # α
    finished: Array


def probe(
    problem: Problem,
    point: Point,
    counts: Counts,
    direction: Array,
    allowance: Allowance,
    factor: float,
) -> tuple[Probe, Counts]:
    """Measure γ from a value of f. If rounding swamps it, look further, and then take a gradient.

    A run that is stuck stays close, and takes the gradient at once.
    """
    size, stuck = norm(direction), allowance.stuck > 0
    unit = dot(jnp.abs(direction) / size, jnp.abs(point.x)) / size  # the α of a step as large as x
    by_slopes, by_values, far = (problem.eps**power * unit for power in _PROBE_POWERS)
    bend = first_bend(problem, point.x, direction)
    by_values, far = jnp.minimum(by_values, bend), jnp.minimum(far, bend)
    blur = problem.by_precision(*_CLEAR) * problem.noise(point.value)

    def unfinished(state: _Probing) -> Array:
        return ~state.finished & problem.affords(state.counts)

    def measure(state: _Probing) -> _Probing:
        last = stuck | (state.length >= far) | ~problem.affords(state.counts, 3)

        def curvature_at(x: Array, value: Array) -> Array:
            return 2 * (value - point.value - dot(point.gradient, x - point.x))

        def wanted(x: Array, value: Array) -> Array:
            return last & ((jnp.abs(curvature_at(x, value)) <= blur) | (state.length <= by_slopes))

        target = point.x + state.length * direction
        there, has_gradient, counts = problem.evaluate_if(target, state.counts, wanted)
        step = there.x - point.x
        curvature = jnp.where(
            has_gradient & there.usable,
            dot(there.gradient - point.gradient, step),
            curvature_at(there.x, there.value),
        )
        floor = problem.eps * jnp.abs(dot(point.gradient, step))
        finished = last | has_gradient | ~(jnp.abs(curvature) <= blur)
        return _Probing(Probe(step, jnp.abs(curvature) + floor), counts, far, finished)

    length, _ = good_step(problem, point, direction, allowance.scale, factor)
    length = jnp.where(stuck, 2 * allowance.stuck * length, jnp.maximum(length, by_values))
    blank = Probe(jnp.zeros_like(direction), jnp.zeros_like(length))
    first = _Probing(blank, counts, jnp.maximum(length, by_slopes), jnp.asarray(False))
    final = lax.while_loop(unfinished, measure, first)
    return final.probe, final.counts


def products(pairs: Pairs, vector: Array) -> tuple[Array, Array]:
    """Sᵀv and Yᵀv. A slice of the rows would copy them."""
    both = pairs.rows @ vector
    return both[: pairs.memory], both[pairs.memory :]


def combination(pairs: Pairs, of_steps: Array, of_changes: Array) -> Array:
    """Sa + Yb."""
    return jnp.concatenate([of_steps, of_changes]) @ pairs.rows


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
    solve = solver_on(curvature_matrix(pairs), used)
    coupling = jnp.where(used, products(pairs, probe.step)[1], 0)  # Yᵀp⁰
    newton, response = solve(-products(pairs, gradient)[0]), solve(coupling)  # z and r
    sound = jnp.all(jnp.isfinite(newton) & jnp.isfinite(response))
    newton, response = jnp.where(sound, newton, 0), jnp.where(sound, response, 0)

    slope = dot(gradient, probe.step)
    change = jnp.abs(slope + 0.5 * probe.curvature)  # |f₁ − f|
    magnitudes = dot(abs(gradient), abs(probe.step)) + dot(abs(coupling), abs(response))
    error = eps * (change + magnitudes)  # (44)
    left = probe.curvature - dot(coupling, response)  # the curvature conjugate to the steps
    length = (slope + dot(coupling, newton)) / (left + jnp.where(left >= 0, error, -error))  # ζ
    length = jnp.where(jnp.isfinite(length), length, 0)
    stored = combination(pairs, newton + length * response, jnp.zeros_like(newton))
    step = jnp.where(working, stored, 0) - length * probe.step
    return jnp.where(jnp.all(jnp.isfinite(step)), step, 0)
