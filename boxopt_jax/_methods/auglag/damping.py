"""How well the model foretold a step, and the damping σ that follows from that."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import Problem
from boxopt_jax._core.trees import dot
from boxopt_jax._methods.auglag.model import Model
from boxopt_jax._methods.auglag.search import Outcome
from boxopt_jax._numerics.steps.box_quadratic import Solution

FIRST = 1e-2  # σ at the start, unless the model is exact
_ACCURATE, _GOOD = 0.1, 0.5  # how near to one the ratio of the reductions is
_EASING = (30, 4)  # what σ is then divided by
_MOST_SHORTENING = 1e3  # that one search passes on to σ


class Agreement(NamedTuple):
    """The model against the augmented Lagrangian, over one step."""

    accurate: Array  # whether the whole step earned what was predicted, or nothing was
    remaining: Array  # about the reduction that further steps could earn
    damping: Array  # σ for the next step


def least(problem: Problem) -> float:
    """The σ of an undamped step. It only keeps the step finite where there is no curvature."""
    return problem.eps**1.5


def assess(
    problem: Problem, model: Model, solution: Solution, found: Outcome, negligible: Array
) -> Agreement:
    """Adding k times the model's curvature along a step to σ shortens that step by 1 + k."""
    step, damping = solution.best.step, solution.shift
    norm = dot(model.system.diagonal * step, step)
    predicted = damping * norm / 2 - solution.best.value
    ratio, whole = found.reduction / predicted, found.accepted & (found.length == 1)
    null = (found.trials == 0) | (predicted <= negligible) | (norm == 0)
    accurate = null | (whole & (jnp.abs(ratio - 1) < _ACCURATE))

    curvature = jnp.abs(dot(solution.best.slope - model.gradient, step)) / norm
    shortening = jnp.minimum(1 / found.length - 1, _MOST_SHORTENING)
    raised = damping + jnp.maximum(curvature, damping) * shortening / 2
    eased = damping / jnp.where(accurate, _EASING[0], jnp.where(ratio > _GOOD, _EASING[1], 1))
    following = jnp.where(found.shortened & ~null, raised, eased)

    missed = predicted * jnp.minimum(jnp.abs(1 - ratio), 1) + damping * norm
    remaining = jnp.where(null | ~found.accepted, 0, jnp.where(whole, missed, predicted))
    return Agreement(accurate, remaining, jnp.clip(following, least(problem), 1 / problem.eps))
