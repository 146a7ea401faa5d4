"""Judging a step, also where rounding hides the change in f."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import Point, Setting
from boxopt_jax._core.trees import dot, largest

ARMIJO = 1e-4  # c₁ of Nocedal and Wright (2006), section 3.1
_SAFEGUARDS = (0.1, 0.5)  # the usual ones of a cut by interpolation, which may say next to zero
# Cancelling terms hide a step of about √eps |x|. This power of eps leaves room for conditioning.
SHORT_POWER = 0.4
_RECORD = 0.9  # optimality must fall to this share, or noise would set records
_PATIENCE = 25  # Newton iterations, which would take any convergent run far below rounding
# The same for any method, and one more for every so many iterations that the run has taken, since
# a slow one sets its records ever further apart.
_LONG_PATIENCE, _ITERATIONS_FOR_ONE_MORE = 100, 4


def decrease(problem: Setting, start: Point, trial: Point) -> Array:
    """f(start) − f(trial), taken from the slopes at both ends if it is within rounding.

    The trapezoid rule is exact for a quadratic, and an offset of f does not disturb it. The result
    is −∞ if the trial is unusable.
    """
    by_slope = -0.5 * dot(start.gradient + trial.gradient, trial.x - start.x)
    return decrease_from(problem, start.value, trial.value, by_slope)


def decrease_from(problem: Setting, before: Array, after: Array, by_slope: Array) -> Array:
    """`decrease`, for a caller that has the estimate from the slopes at hand."""
    hidden = jnp.abs(before - after) <= problem.noise(before)
    if problem.first_value is not None:  # or a gradient of the wrong sign would climb
        hidden &= after <= problem.first_value
    return jnp.where(hidden, by_slope, before - after)


def newton_decrease(problem: Setting, start: Point, trial: Point) -> Array:
    """As `decrease`, but also for an f whose terms cancel, so that its noise exceeds its size.

    Over a very short step that clearly flattens the slope, the slopes are the better witness.
    """
    step = trial.x - start.x
    before, after = dot(start.gradient, step), dot(trial.gradient, step)
    short = largest(step) <= problem.eps**SHORT_POWER * largest(start.x)
    if problem.first_value is not None:  # far from the origin, any step is that short
        short &= trial.value - start.value <= problem.eps**0.5 * (problem.first_value - start.value)
    short |= jnp.abs(trial.value - start.value) <= problem.noise(start.value)
    trusted = trial.usable & short & (jnp.abs(after) <= -0.5 * before)
    gain = decrease(problem, start, trial)
    return jnp.where(trusted, jnp.maximum(gain, -0.5 * (before + after)), gain)


def parabola_minimum(slope: Array, gain: Array, low: float, high: float) -> Array:
    """The share of a step at which a parabola with this first slope and total gain is least."""
    share = 0.5 * slope / (slope + gain)
    return jnp.clip(jnp.where(jnp.isfinite(share), share, low), low, high)


def retreat(slope: Array, gain: Array, rejections: Array) -> Array:
    """The share of a rejected step to try next. An unusable end shows nothing: halve first."""
    return jnp.where(
        (gain == -jnp.inf) & (rejections == 0), 0.5, parabola_minimum(slope, gain, *_SAFEGUARDS)
    )


class Records(NamedTuple):
    """Notices a run that wanders in rounding noise: it sets no record of value or optimality."""

    value: Array
    optimality: Array
    idle: Array  # updates since the last record

    @classmethod
    def start(cls, value: Array) -> "Records":
        """No optimality on record yet."""
        return cls(value, jnp.full_like(value, jnp.inf), jnp.int32(0))

    @property
    def is_idle(self) -> Array:
        """Whether a Newton method has set no record for too long."""
        return self.idle > _PATIENCE

    def has_stalled(self, nit: Array) -> Array:
        """The same for a method of any speed."""
        return self.idle > _LONG_PATIENCE + nit // _ITERATIONS_FOR_ONE_MORE

    def update(self, value: Array, optimality: Array) -> "Records":
        """The records after one more point."""
        closer = optimality < _RECORD * self.optimality
        lower = value < self.value
        return Records(
            jnp.minimum(value, self.value),
            jnp.where(closer, optimality, self.optimality),
            jnp.where(closer | lower, 0, self.idle + 1),
        )
