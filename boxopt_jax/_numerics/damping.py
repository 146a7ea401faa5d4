"""How the damping follows the trials.

Adding k times the model's curvature along a step shortens that step by 1 + k. So the rule works
from no damping at all, and needs no first value (Fletcher, A modified Marquardt subroutine, 1971).
"""

import jax.numpy as jnp
from jax import Array

from boxopt_jax._numerics.acceptance import GOOD, POOR, Trial
from boxopt_jax._numerics.progress import retreat
from boxopt_jax._numerics.quadratic_model import Step

_SHORTEST = 0.2  # the least share of a rejected step to try next; less would waste good steps
_AFTER_POOR = 2 / 3  # the share of a poor but accepted step to try next
_EASING = 4.0  # after a good step, as a trust region would double or quadruple
_MINOR = 0.1  # a damping below this share of the stiffness hardly shortens the step,
_FAST_EASING = 30.0  # and goes by this factor, so that convergence soon is quadratic


def updated(step: Step, trial: Trial, rejections: Array) -> Array:
    """The damping for the next step. `rejections` counts those in a row before this trial."""
    share = jnp.maximum(retreat(step.slope, trial.actual_reduction, rejections), _SHORTEST)
    share = jnp.where(trial.accepted, _AFTER_POOR, share)
    raised = step.damping + (1 / share - 1) * step.stiffness
    easing = jnp.where(step.damping < _MINOR * step.stiffness, _FAST_EASING, _EASING)
    eased = step.damping / jnp.where(trial.ratio > GOOD, easing, 1)
    return jnp.where(trial.ratio > POOR, eased, raised)
