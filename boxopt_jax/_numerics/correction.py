"""The second-order correction, which bends a step back into a curved valley.

A straight step climbs the wall, and the curvature there would keep the next step short. So it is
followed by steps with the same matrix and far more damping, which move only across the valley,
and is judged by where they end. Each costs one evaluation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Counts, Point, Problem
from boxopt_jax._core.trees import select
from boxopt_jax._numerics import dense
from boxopt_jax._numerics.acceptance import GOOD, Trial
from boxopt_jax._numerics.quadratic_model import Model, Step

_MOST = 4  # corrections of one step
FIRST_CONTRAST = 3000.0  # the damping of a correction, over the stiffness along the step
_CONTRAST_RANGE = (300, 1e7)  # from hardly moving along the valley, to hardly moving at all
_STIFFER, _SOFTER = 10, 0.8  # its change after a correction that did harm, or too little


class Corrected(NamedTuple):
    """The best end of the step so far."""

    trial: Trial
    counts: Counts
    contrast: Array  # learned from step to step


def correct(
    problem: Problem, model: Model, start: Point, step: Step, first: Corrected, wanted: Array
) -> Corrected:
    """Correct the trial of `step` until its ratio is good, or a correction does harm."""

    def once(state: tuple[Corrected, Array]) -> tuple[Corrected, Array]:
        (best, counts, contrast), left = state
        damping = contrast * step.stiffness * jnp.maximum(1, -best.ratio)
        target = best.point.x + _across(problem, model, best.point, damping)
        point, counts = problem.evaluate(target, counts)
        trial = Trial.of(problem, start, step, point)
        helped, is_good = trial.actual_reduction > best.actual_reduction, trial.ratio > GOOD
        change = jnp.where(helped, jnp.where(is_good, 1, _SOFTER), _STIFFER)
        contrast = jnp.clip(contrast * change, *_CONTRAST_RANGE)
        left = jnp.where(helped & ~is_good, left - 1, 0)
        return Corrected(select(helped, trial, best), counts, contrast), left

    wanted &= (first.trial.ratio < GOOD) & ~first.trial.has_jumped
    state = first, jnp.where(wanted, _MOST, 0).astype(jnp.int32)
    return lax.while_loop(lambda s: (s[1] > 0) & problem.affords(s[0].counts), once, state)[0]


def _across(problem: Problem, model: Model, point: Point, damping: Array) -> Array:
    """The damped step on the variables that no bound holds."""
    free = ~problem.box.is_held(point.x, point.gradient) & (model.radius > 0)
    scale = lax.rsqrt(model.scaling)
    matrix = dense.restrict(model.matrix, free, scale, damping)
    move, convex = dense.solve_definite(matrix, jnp.where(free, -scale * point.gradient, 0))
    return jnp.where(convex & free, jnp.clip(scale * move, -model.radius, model.radius), 0)
