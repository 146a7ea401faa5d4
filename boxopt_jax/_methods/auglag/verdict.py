"""How near a point is to the KKT conditions, in measures that are free of every scale."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import Problem
from boxopt_jax._core.run import Dual, violations
from boxopt_jax._core.trees import dot, largest
from boxopt_jax._methods.auglag.model import Model
from boxopt_jax._methods.auglag.scaling import Scales

_NEAR_ZERO = (1e-3, 1e-1)  # the size of a variable near zero, in its units
_OPPOSED = 1e4  # multipliers that pull against each other excuse at most this many gradients


class Tolerances(NamedTuple):
    """Each in double and in single precision."""

    feasibility: tuple[float, float]  # of the terms of a constraint
    stationarity: tuple[float, float]  # of the terms of the Lagrangian's gradient
    step: tuple[float, float]  # of x
    work: tuple[float, float]  # times the reduction that is negligible


STRICT = Tolerances((1e-13, 1e-6), (1e-12, 2e-6), (1e-9, 1e-5), (1, 1))
AT_REST = Tolerances((1e-9, 3e-5), (1e-8, 1e-4), (1e-6, 1e-3), (100, 4))  # once progress has ended


class Errors(NamedTuple):
    """Each as a multiple of its tolerance."""

    violation: Array
    complementarity: Array  # the violation, or the value of a constraint with a multiplier
    stationarity: Array
    step: Array


class Sizes(NamedTuple):
    """What the errors are measured against."""

    x: Array
    constraints: Array
    slopes: Array
    negligible: Array  # the reduction that the rounding of x, or of a vanishing f, would hide


def sizes(
    problem: Problem, model: Model, scales: Scales, x: Array, multipliers: Array, reach: Array
) -> Sizes:
    """`reach` is the largest that each variable has been, or ∞ to trust its unit instead."""
    near_zero = problem.by_precision(*_NEAR_ZERO) * jnp.minimum(scales.unit, reach)
    size = jnp.maximum(jnp.abs(x), near_zero)
    slope = scales.objective / scales.unit
    opposed = jnp.minimum(model.jacobian.column_norms(multipliers), _OPPOSED * slope)
    work = dot(jnp.abs(model.gradient), jnp.abs(x)) + 0.1 * problem.eps**0.5 * scales.objective
    return Sizes(size, model.jacobian.row_norms(size), slope + opposed, problem.eps * work)


def _share(error: Array, size: Array) -> Array:
    return largest(jnp.where(error == 0, 0, error / size))


def errors(
    problem: Problem, model: Model, dual: Dual, step: Array, sizes: Sizes, allowed: Tolerances
) -> Errors:
    """The errors of the point at which `model` was built, given its Newton step."""
    feasibility, stationarity, length, work = (problem.by_precision(*pair) for pair in allowed)
    slope, violated = model.gradient - dual.pull, violations(problem, dual.values)
    residual = jnp.where(model.room.is_held(jnp.zeros_like(step), slope), 0, slope)
    # Among many equal minima the step is not tiny, but it promises nothing.
    promise = _share(dot(slope, step), work * sizes.negligible)
    return Errors(
        _share(violated, feasibility * sizes.constraints),
        _share(jnp.where(dual.active, dual.values, violated), feasibility * sizes.constraints),
        _share(residual, stationarity * sizes.slopes),
        jnp.minimum(_share(step, length * sizes.x), promise),
    )
