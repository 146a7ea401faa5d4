"""A dense quadratic model of f: its damped step inside the box, and how trials change the damping.

The step minimises gᵀd + ½ dᵀ(B + damping·D)d, as in Levenberg's and Marquardt's method. B is any
curvature: the Hessian, or the Gauss-Newton matrix. D is diagonal, and follows B's own diagonal,
so that the units of the variables do not matter.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import FlatBox, Point, Setting
from boxopt_jax._core.trees import largest, sums
from boxopt_jax._linalg.system import Dense
from boxopt_jax._methods.auto.curvature import units
from boxopt_jax._numerics.searches.progress import newton_decrease, retreat
from boxopt_jax._numerics.steps import box_quadratic

# η and the two thresholds of Nocedal and Wright, Numerical Optimization, Algorithm 4.1.
SUFFICIENT, POOR, GOOD = 1e-4, 0.25, 0.75
_JUMP = -1e3  # a ratio below this is no error of the model, but a wall or a pole
_LEAST_DAMPING = 4  # rounding errors of the diagonal: it only makes a singular matrix regular
_IDLE = 16  # rounding errors of f, which is what a sum of terms that cancel may leave
_GROWTH = 4.0  # of a step after a good one, as a trust region would double or quadruple
TO_BOUNDARY = 0.9  # the share of the way to a bound that an interior step may go
_SHORTEST = 0.2  # the least share of a rejected step to try next; less would waste good steps
_AFTER_POOR = 2 / 3  # the share of a poor but accepted step to try next
_MINOR = 0.1  # a damping below this share of the stiffness hardly shortens the step,
_FAST_EASING = 30.0  # and goes by this factor, so that convergence soon is quadratic
NEEDLESS = 1e-3  # below this share it only delays the end, unless the matrix is a Hessian


class Step(NamedTuple):
    """A step of the model."""

    move: Array  # d
    predicted_reduction: Array  # by the model without its damping
    slope: Array  # gᵀd
    stiffness: Array  # the damped model's curvature along d, in the units of the damping
    damping: Array  # at least what was asked for, and enough to make the model convex
    is_partial: Any = False  # whether it leaves out a free variable that seems to have no effect

    def is_undamped(self, eps: float) -> Array:
        """Whether the damping does no more than make up for rounding in the matrix."""
        return self.damping <= box_quadratic.RULES.growth * box_quadratic.first_shift(eps)

    @property
    def is_shaped_by_damping(self) -> Array:
        """Whether the damping shortens the step noticeably."""
        return self.damping >= _MINOR * self.stiffness


class Model(NamedTuple):
    """The curvature at one point, which may serve at the points that follow."""

    stored: Array | None  # B, by x / units(formed_at); None if the setting knows it
    diagonal: Array  # the sizes of its entries there
    formed_at: Array
    lengths: Array  # of the variables; they stand in where one has no curvature

    @classmethod
    def blank(cls, setting: Setting, x: Array) -> "Model":
        """A length is the width of the box, or one where it is open, if rounding resolves that.

        A variable may share its unit with the largest, as an offset does with an amplitude. A move
        by its length must then stand out from the rounding of that one.
        """
        width = setting.box.upper - setting.box.lower
        resolved = jnp.maximum(setting.eps**0.5 * jnp.abs(x), setting.eps**0.75 * largest(x))
        lengths = jnp.where(width < jnp.inf, width, jnp.maximum(1, resolved))
        stored = jnp.zeros(2 * x.shape, x.dtype) if setting.known_hessian is None else None
        return cls(stored, jnp.zeros_like(x), x, lengths)

    def matrix(self, setting: Setting) -> Array:
        """B. One that a batch shares is not copied to each of its problems."""
        if self.stored is not None:
            return self.stored
        unit = units(self.formed_at)
        return unit[:, None] * setting.known_hessian * unit  # type: ignore[operator]

    def renewed(self, matrix: Array, x: Array) -> "Model":
        """The model with the curvature at `x`."""
        diagonal = jnp.abs(lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(x) + 1,)))
        return Model(None if self.stored is None else matrix, diagonal, x, self.lengths)

    @property
    def norms(self) -> Array:
        """The roots of the diagonal, in the units of x: the norms of a Jacobian's columns."""
        return jnp.sqrt(self.diagonal) / units(self.formed_at)

    def after(self, setting: Setting, move: Array) -> "Model":
        """The model with the lengths that a move has shown, which lowered f."""
        wanted = _GROWTH * jnp.abs(move)
        width = setting.box.upper - setting.box.lower
        return self._replace(lengths=jnp.minimum(jnp.maximum(self.lengths, wanted), width))

    def step(
        self, setting: Setting, point: Point, damping: Array, interior: Array, wanted: Array
    ) -> Step:
        """The step from `point`. An `interior` one stops short of every bound that it is not on."""
        unit, box = units(self.formed_at), setting.box
        gradient, (scaling, radius) = unit * point.gradient, self._scaling(setting, point, unit)
        below, above = (
            jnp.minimum(_room(setting, point.x, distance, interior) / unit, radius)
            for distance in (point.x - box.lower, box.upper - point.x)
        )
        system, room = Dense(self.matrix(setting), scaling), FlatBox(-below, above)
        damping = jnp.maximum(damping, _LEAST_DAMPING * setting.eps)
        best, _, damping, _ = box_quadratic.minimise(system, gradient, room, damping, wanted)
        move = best.step
        length, slope = sums(scaling * move * move, gradient * move)
        stiffness = jnp.where(length > 0, -slope / length, jnp.maximum(damping, 1))
        is_partial = jnp.any((radius == 0) & ~box.is_held(point.x, point.gradient))
        reduction = 0.5 * damping * length - best.value
        return Step(unit * move, reduction, slope, stiffness, damping, is_partial)

    def _scaling(self, setting: Setting, point: Point, unit: Array) -> tuple[Array, Array]:
        """D, and the longest move of each variable, in the units of the matrix.

        A variable that has lost its effect has no curvature to damp it by, though it is coupled to
        the others. So a move by its whole length costs at least what the best variable can gain.
        """
        box, diagonal, lengths = setting.box, self.diagonal, self.lengths / unit
        steepness, x = jnp.abs(point.gradient) * unit, jnp.abs(point.x) / unit
        slopes = jnp.where(box.is_held(point.x, point.gradient), 0, steepness)
        gain = largest(jnp.where(slopes > 0, slopes * jnp.minimum(slopes / diagonal, lengths), 0))
        scaling = jnp.maximum(diagonal, gain / lengths / lengths)
        usable = (scaling > jnp.finfo(scaling.dtype).tiny / setting.eps) & (scaling < jnp.inf)
        radius = jnp.where(diagonal * lengths < setting.eps**0.5 * slopes, lengths, jnp.inf)

        # Where slope and curvature are rounding errors, a step would be one too. A length may be
        # far beyond its variable's unit, so the terms of f are judged by x itself.
        size = jnp.maximum(lengths, jnp.minimum(x, (box.upper - box.lower) / unit))
        effect, terms = (s * (steepness + s * diagonal) for s in (size, x))
        is_idle = effect <= _IDLE * setting.eps * jnp.minimum(jnp.abs(point.value), largest(terms))
        return jnp.where(usable, scaling, 1), jnp.where(is_idle, 0, radius)


def _room(setting: Setting, x: Array, distance: Array, interior: Array) -> Array:
    rounds_onto_bound = (1 - TO_BOUNDARY) * distance <= setting.eps * jnp.abs(x)
    return jnp.where(interior, jnp.where(rounds_onto_bound, 0, TO_BOUNDARY * distance), distance)


class Trial(NamedTuple):
    """Where a step ended, and what it earned."""

    point: Point
    actual_reduction: Array  # −∞ if the point is unusable
    ratio: Array  # ρ: the actual reduction over the predicted one

    @classmethod
    def of(cls, setting: Setting, start: Point, step: Step, end: Point) -> "Trial":
        """A step that predicts no reduction earns nothing."""
        actual, predicted = newton_decrease(setting, start, end), step.predicted_reduction
        return cls(end, actual, jnp.where(predicted > 0, actual / predicted, 0))

    @property
    def accepted(self) -> Array:
        """Whether the method moves here."""
        return self.ratio >= SUFFICIENT

    @property
    def has_jumped(self) -> Array:
        """Whether f rose by far more than any curvature explains."""
        return self.ratio < _JUMP

    def has_jumped_at_bound(self, setting: Setting, start: Point) -> Array:
        """Whether it did at a bound that the step reached. An interior step may then succeed."""
        landed = ~setting.box.is_interior(self.point.x) & (self.point.x != start.x)
        return self.has_jumped & jnp.any(landed)


def updated_damping(step: Step, trial: Trial, rejections: Array, exact: Array) -> Array:
    """The damping for the next step. `rejections` counts those in a row before this trial.

    Adding k times the model's curvature along a step shortens that step by 1 + k. So the rule
    works from no damping at all (Fletcher, A modified Marquardt subroutine, 1971).
    """
    share = jnp.maximum(retreat(step.slope, trial.actual_reduction, rejections), _SHORTEST)
    share = jnp.where(trial.accepted, _AFTER_POOR, share)
    raised = step.damping + (1 / share - 1) * step.stiffness
    easing = jnp.where(step.is_shaped_by_damping, _GROWTH, _FAST_EASING)
    eased = step.damping / jnp.where(trial.ratio > GOOD, easing, 1)
    eased = jnp.where(~exact & (eased < NEEDLESS * step.stiffness), 0, eased)
    return jnp.where(trial.ratio > POOR, eased, raised)
