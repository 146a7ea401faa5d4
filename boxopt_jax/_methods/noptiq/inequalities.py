"""The inequalities (1.2) as one vector: the p general constraints, then x − l, then u − x.

A missing bound, or one of a fixed variable, keeps its place as the constant 1. An equality h = 0
is the two inequalities h ≥ 0 and −h ≥ 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import Counts, FlatBox, Point, Problem

_CARRIED = 8  # rounding errors of a bound, below which x no longer resolves its distance to it


class Sample(NamedTuple):
    """A point, with the general constraints and their gradients there."""

    point: Point
    values: Array  # (p,)
    jacobian: Array  # (p, n)

    @property
    def usable(self) -> Array:
        """Whether the method may move here."""
        finite = jnp.all(jnp.isfinite(self.values)) & jnp.all(jnp.isfinite(self.jacobian))
        return self.point.usable & finite

    @property
    def indifferent(self) -> Array:
        """The variables on which no function has a slope. The barrier alone must not move them."""
        return (self.point.gradient == 0) & jnp.all(self.jacobian == 0, axis=0)


def count(problem: Problem) -> int:
    """p, the number of general inequalities."""
    equal = problem.objective.is_equality
    return len(equal) + int(equal.sum())


def mirrored(problem: Problem, values: Array) -> Array:
    """The user's constraints, followed by the negative of each equality."""
    return jnp.concatenate([values, -values[len(values) - problem.objective.is_equality.sum() :]])


def folded(problem: Problem, multipliers: Array) -> Array:
    """The multipliers of the user's constraints, from those of the p inequalities."""
    m = len(problem.objective.is_equality)
    return multipliers[:m] - jnp.pad(multipliers[m:], (2 * m - len(multipliers), 0))


def evaluate(problem: Problem, x: Array, counts: Counts) -> tuple[Sample, Counts]:
    """The objective and the constraints, which together count as one evaluation."""
    point, counts = problem.evaluate(x, counts)
    objective, parameters = problem.objective, problem.parameters
    if not objective.is_constrained:
        return Sample(point, jnp.zeros(0, x.dtype), jnp.zeros((0, len(x)), x.dtype)), counts
    differentiate = jax.jacfwd if objective.forward else jax.jacrev
    twice = differentiate(
        lambda x: (mirrored(problem, objective.constraints(x, parameters)),) * 2, has_aux=True
    )
    # A linear constraint has a constant Jacobian, on which XLA's constant folding spends minutes.
    jacobian, values = jax.lax.optimization_barrier(twice(point.x))
    harmless = (problem.box.lower == problem.box.upper) & ~jnp.isfinite(jacobian)
    return Sample(point, values, jnp.where(harmless, 0, jacobian)), counts


def split(vector: Array, size: int) -> tuple[Array, Array, Array]:
    """The entries of the general constraints, of the lower bounds and of the upper bounds."""
    p = len(vector) - 2 * size
    return vector[:p], vector[p : p + size], vector[p + size :]


def _present(box: FlatBox) -> tuple[Array, Array]:
    wide = box.lower < box.upper
    return wide & (box.lower > -jnp.inf), wide & (box.upper < jnp.inf)


class Normals(NamedTuple):
    """∇c, of which only the general constraints' part is stored."""

    jacobian: Array
    box: FlatBox

    def rates(self, step: Array) -> Array:
        """∇cᵀ step."""
        below, above = _present(self.box)
        general = jnp.sum(self.jacobian * step, axis=1)
        return jnp.concatenate([general, jnp.where(below, step, 0), jnp.where(above, -step, 0)])

    def at_bounds(self, weights: Array) -> tuple[Array, Array]:
        """The weights of the lower and of the upper bounds, with zero for a missing bound."""
        below, above = _present(self.box)
        _, lower, upper = split(weights, len(below))
        return jnp.where(below, lower, 0), jnp.where(above, upper, 0)

    def general_pull(self, weights: Array) -> Array:
        """The general constraints' part of `pull`."""
        return jnp.sum(self.jacobian * weights[: len(self.jacobian), None], axis=0)

    def pull(self, weights: Array) -> Array:
        """∇c weights."""
        lower, upper = self.at_bounds(weights)
        return self.general_pull(weights) + lower - upper


def unit(problem: Problem, x: Array) -> Array:
    """The distance over which each variable is expected to move."""
    return jnp.minimum(problem.box.upper - problem.box.lower, jnp.maximum(jnp.abs(x), 1))


def noise(problem: Problem, sample: Sample, size: Array) -> Array:
    """The rounding error of each general constraint, where x has about this size."""
    terms = jnp.sum(jnp.abs(sample.jacobian) * size, axis=1)
    return problem.eps * (terms + jnp.abs(sample.values))


def _unresolved(problem: Problem, values: Array) -> tuple[Array, Array]:
    (below, above), (lower, upper) = _present(problem.box), problem.box
    _, to_lower, to_upper = split(values, problem.size)
    return (
        below & (to_lower <= _CARRIED * problem.eps * jnp.abs(lower)),
        above & (to_upper <= _CARRIED * problem.eps * jnp.abs(upper)),
    )


def place(problem: Problem, x: Array, expected: Array) -> Array:
    """`x`, but put at its expected distance from a bound where that is a few rounding errors."""
    _, to_lower, to_upper = split(expected, problem.size)
    at_lower, at_upper = _unresolved(problem, expected)
    x = jnp.where(at_upper, problem.box.upper - to_upper, x)
    return jnp.where(at_lower, problem.box.lower + to_lower, x)


def values_at(problem: Problem, sample: Sample, expected: Array) -> Array:
    """c(x). A distance too short for x to show is carried along, so x can round onto its bound."""
    x, (lower, upper) = sample.point.x, problem.box
    _, *carried = split(expected, problem.size)
    gaps = [
        jnp.where(present, jnp.where(unresolved | (gap <= 0), old, gap), 1)
        for present, unresolved, old, gap in zip(
            _present(problem.box),
            _unresolved(problem, expected),
            carried,
            (x - lower, upper - x),
            strict=True,
        )
    ]
    return jnp.concatenate([sample.values, *gaps])
