"""A dense quadratic model of f, and its damped step inside the box.

The step minimises gᵀd + ½ dᵀ(B + damping·D)d, as in Levenberg's and Marquardt's method. B is any
curvature: the Hessian, or the Gauss-Newton matrix. D is diagonal, and follows B's own diagonal,
so that the units of the variables do not matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import FlatBox, Point, Problem
from boxopt_jax._core.trees import largest, sums
from boxopt_jax._numerics import box_quadratic

_LEAST_DAMPING = 4  # rounding errors of the diagonal: it only makes a singular matrix regular
_IDLE = 16  # rounding errors of f, which is what a sum of terms that cancel may leave
_LENGTH_GROWTH = 4.0  # as for a trust region whose edge a good step has reached
_TO_BOUNDARY = 0.9  # the share of the way to a bound that an interior step may go


class Step(NamedTuple):
    """A step of the model."""

    move: Array  # d
    predicted_reduction: Array  # by the model without its damping
    slope: Array  # gᵀd
    stiffness: Array  # the damped model's curvature along d, in the units of the damping
    damping: Array  # at least what was asked for, and enough to make the model convex

    def is_undamped(self, eps: float) -> Array:
        """Whether the damping does no more than make up for rounding in the matrix."""
        return self.damping <= box_quadratic.SHIFT_GROWTH * box_quadratic.first_shift(eps)


class Model(NamedTuple):
    """The curvature at one point, which may serve at the points that follow."""

    matrix: Array  # B
    scaling: Array  # D
    radius: Array  # the longest move of each variable

    @classmethod
    def at(cls, problem: Problem, point: Point, matrix: Array, lengths: Array) -> "Model":
        """The model with this curvature. `lengths` stand in where a variable has none.

        A variable that has lost its effect has no curvature to damp it by, though it is coupled to
        the others. So a move by its whole length costs at least what the best variable can gain.
        """
        diagonal = jnp.abs(jnp.diagonal(matrix))
        slopes = jnp.where(problem.box.is_held(point.x, point.gradient), 0, jnp.abs(point.gradient))
        gain = largest(jnp.where(slopes > 0, slopes * jnp.minimum(slopes / diagonal, lengths), 0))
        scaling = jnp.maximum(diagonal, gain / lengths / lengths)
        usable = (scaling > jnp.finfo(scaling.dtype).tiny / problem.eps) & (scaling < jnp.inf)
        is_linear = diagonal * lengths < problem.eps**0.5 * slopes
        radius = jnp.where(is_linear, lengths, jnp.inf)
        radius = jnp.where(_is_idle(problem, point, diagonal, lengths), 0, radius)
        return cls(matrix, jnp.where(usable, scaling, 1), radius)

    def step(
        self, problem: Problem, point: Point, damping: Array, interior: Array, wanted: Array
    ) -> Step:
        """The step from `point`. An `interior` one stops short of every bound that it is not on."""
        below, above = (
            jnp.minimum(_room(problem, point.x, distance, interior), self.radius)
            for distance in (point.x - problem.box.lower, problem.box.upper - point.x)
        )
        model = box_quadratic.Model(
            self.matrix, point.gradient, self.scaling, FlatBox(-below, above)
        )
        least = _LEAST_DAMPING * problem.eps
        move, value, damping = box_quadratic.minimise(model, jnp.maximum(damping, least), wanted)
        length, slope = sums(self.scaling * move * move, point.gradient * move)
        stiffness = jnp.where(length > 0, -slope / length, jnp.maximum(damping, 1))
        return Step(move, 0.5 * damping * length - value, slope, stiffness, damping)


def _is_idle(problem: Problem, point: Point, diagonal: Array, lengths: Array) -> Array:
    """The variables whose slope and curvature are rounding errors. Their steps would be too."""
    size = jnp.maximum(
        lengths, jnp.minimum(jnp.abs(point.x), problem.box.upper - problem.box.lower)
    )
    # A length may be far beyond its variable's unit, so the terms of f are judged by x itself.
    effect, terms = (s * (jnp.abs(point.gradient) + s * diagonal) for s in (size, jnp.abs(point.x)))
    return effect <= _IDLE * problem.eps * jnp.minimum(jnp.abs(point.value), largest(terms))


def _room(problem: Problem, x: Array, distance: Array, interior: Array) -> Array:
    rounds_onto_bound = (1 - _TO_BOUNDARY) * distance <= problem.eps * jnp.abs(x)
    return jnp.where(interior, jnp.where(rounds_onto_bound, 0, _TO_BOUNDARY * distance), distance)


def first_lengths(problem: Problem, x: Array) -> Array:
    """The width of the box, or one where it is open, as far as rounding can resolve that at x."""
    width = problem.box.upper - problem.box.lower
    resolved = jnp.maximum(problem.eps**0.5 * jnp.abs(x), _least_length(problem, x))
    return jnp.where(width < jnp.inf, width, jnp.maximum(1, resolved))


def grown_lengths(problem: Problem, lengths: Array, x: Array, move: Array) -> Array:
    """The lengths after a move to `x` that lowered f."""
    wanted = jnp.maximum(_LENGTH_GROWTH * jnp.abs(move), _least_length(problem, x))
    return jnp.minimum(jnp.maximum(lengths, wanted), problem.box.upper - problem.box.lower)


def _least_length(problem: Problem, x: Array) -> Array:
    """A variable may share its unit with the largest, as an offset does with an amplitude.

    A move by its length must then stand out from the rounding of that one.
    """
    return problem.eps**0.75 * largest(x)
