"""The scales of f, of each variable and of each constraint, taken from the derivatives."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import Problem
from boxopt_jax._core.trees import largest
from boxopt_jax._methods.auglag.derivatives import Derivatives

_FLAT_ROW = 0.1  # a constraint with little slope takes this share of its value as its scale
_BAND = (1 / 3, 30)  # a weight is kept while it is within these multiples of the fresh one


class Scales(NamedTuple):
    """In these units f and each constraint change by about one, as a variable moves by one."""

    objective: Array
    unit: Array  # of each variable; zero for a fixed one
    rows: Array  # of each constraint

    @property
    def metric(self) -> Array:
        """M, the diagonal matrix that damps a step."""
        unit = jnp.where(self.unit > 0, self.unit, 1)
        return self.objective / unit / unit


def measure(
    problem: Problem, x: Array, gradient: Array, values: Array, at: Derivatives, otherwise: Array
) -> Scales:
    """The scales at x. `otherwise` is that of an objective with no slope and no curvature."""
    slope, width = jnp.abs(gradient), problem.box.upper - problem.box.lower
    unit = jnp.minimum(problem.box.unit(x), width)
    newton = jnp.where(slope > 0, slope / at.curvature, 0)
    extent = jnp.minimum(unit, jnp.maximum(jnp.abs(x), newton))
    objective = largest(jnp.maximum(slope, at.curvature * extent) * extent)
    objective = jnp.where(objective > jnp.finfo(x.dtype).tiny ** 0.75, objective, otherwise)
    unit = jnp.minimum(unit, jnp.sqrt(objective) / jnp.sqrt(at.curvature))
    rows = jnp.maximum(at.jacobian.row_norms(unit), _FLAT_ROW * jnp.abs(values))
    return Scales(objective, unit, rows)


def weights(scales: Scales, earlier: Array) -> Array:
    """ρᵢ/ρ for each constraint. It seldom changes, so that the merit function stays the same.

    `earlier` is zero at the start.
    """
    fresh = scales.objective / scales.rows / scales.rows
    usable = (fresh > 0) & (fresh < jnp.finfo(fresh.dtype).max ** 0.9)
    fresh = jnp.where(usable, fresh, jnp.where(earlier > 0, earlier, scales.objective))
    return jnp.where(earlier > 0, jnp.clip(earlier, *(end * fresh for end in _BAND)), fresh)
