"""The second-order correction, which bends a step back into a curved valley.

A straight step climbs the wall, and the curvature there would keep the next step short. So it is
followed by steps with the same matrix and far more damping, which move only across the valley,
and is judged by where they end. Each costs one evaluation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import Point
from boxopt_jax._core.trees import select
from boxopt_jax._methods.auto.model import GOOD, Step, Trial

_MOST = 4  # corrections of one step
_FIRST_CONTRAST = 3000.0  # the damping of a correction, over the stiffness along the step
_CONTRAST_RANGE = (300, 1e7)  # from hardly moving along the valley, to hardly moving at all
_STIFFER, _SOFTER = 10, 0.8  # its change after a correction that did harm, or too little


class Correction(NamedTuple):
    """The corrections of the step that is on trial."""

    best: Trial  # its best end so far
    number: Array  # of the one that is to be evaluated; zero for the step itself
    contrast: Array  # learned from step to step

    @classmethod
    def none(cls, like: Point) -> "Correction":
        """Before any trial."""
        zero = jnp.zeros_like(like.value)
        return cls(Trial(like, zero, zero), jnp.int32(0), zero + _FIRST_CONTRAST)

    @property
    def is_due(self) -> Array:
        """Whether the next evaluation is a correction of `best`."""
        return self.number > 0

    def after(self, trial: Trial, allowed: Array) -> "Correction":
        """Corrections go on until the ratio is good, or one does harm."""
        helped = ~self.is_due | (trial.actual_reduction > self.best.actual_reduction)
        is_good = trial.ratio >= GOOD
        change = jnp.where(helped, jnp.where(is_good | ~self.is_due, 1, _SOFTER), _STIFFER)
        again = allowed & helped & ~is_good & ~trial.has_jumped & (self.number < _MOST)
        return Correction(
            best=select(helped, trial, self.best),
            number=jnp.where(again, self.number + 1, 0),
            contrast=jnp.clip(self.contrast * change, *_CONTRAST_RANGE),
        )

    def damping(self, step: Step) -> Array:
        """That of the next correction of `step`."""
        return self.contrast * step.stiffness * jnp.maximum(1, -self.best.ratio)
