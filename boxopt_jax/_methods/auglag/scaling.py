"""The scales of f, of each variable and of each constraint, taken from the derivatives."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import Problem
from boxopt_jax._core.run import violations
from boxopt_jax._core.trees import largest
from boxopt_jax._methods.auglag.derivatives import Derivatives

_VANISHED = 1e-3  # a variable keeps this share of the largest size that it has had
_FLAT_ROW = 0.1  # a constraint with little slope takes this share of its value as its scale
_NEARLY_MET = 1e-3  # the violation, over its scale, below which a constraint's scale may grow
_LEAST_OBJECTIVE = 0.75  # a power of the least float, which leaves room for shares of that scale
_LEAST_ROW = -0.4  # a power of the largest float, so that the scale of f over a row's² is finite
_SLACK = 3  # a scale is kept while it is within this factor, so that the merit function stays


class Scales(NamedTuple):
    """In these units f and each constraint change by about one, as a variable moves by one."""

    objective: Array
    unit: Array  # of each variable; zero for a fixed one
    rows: Array  # of each constraint; zero until it has shown a slope or a value
    reach: Array  # the largest |x_i| so far
    kept: Array  # the change in f over the share of that which a variable keeps

    @classmethod
    def unknown(cls, x: Array, values: Array) -> "Scales":
        """The scales before any derivative is known."""
        zero = jnp.zeros((), x.dtype)
        return cls(zero, jnp.zeros_like(x), jnp.zeros_like(values), jnp.abs(x), jnp.zeros_like(x))

    @property
    def metric(self) -> Array:
        """M, the diagonal matrix that damps a step."""
        unit = jnp.where(self.unit > 0, self.unit, 1)
        return self.objective / unit / unit

    @property
    def row_units(self) -> Array:
        """`rows`, with one where it is unknown."""
        return jnp.where(self.rows > 0, self.rows, 1)

    def update(
        self, problem: Problem, x: Array, gradient: Array, values: Array, at: Derivatives
    ) -> "Scales":
        """The scales at x."""
        slope, reach = jnp.abs(gradient), jnp.maximum(self.reach, jnp.abs(x))
        unit = jnp.minimum(problem.box.unit(x), problem.box.upper - problem.box.lower)
        newton = jnp.where(slope > 0, slope / at.curvature, 0)

        def change_over(extent: Array) -> Array:
            extent = jnp.minimum(unit, extent)
            return jnp.maximum(slope, at.curvature * extent) * extent

        # Derivatives may be singular where a variable has vanished, as those of x ln x are. So what
        # it keeps of the scale of f cannot grow there.
        kept = change_over(_VANISHED * reach)
        kept = jnp.where(jnp.abs(x) < _VANISHED * reach, jnp.minimum(kept, self.kept), kept)
        objective = largest(jnp.maximum(change_over(jnp.maximum(jnp.abs(x), newton)), kept))
        limits = jnp.finfo(x.dtype)
        objective = _follow(self.objective, objective, float(limits.tiny) ** _LEAST_OBJECTIVE)
        objective = jnp.where(objective > 0, objective, 1)
        unit = jnp.minimum(unit, jnp.sqrt(objective) / jnp.sqrt(at.curvature))
        if at.couplings is not None:  # one sweep of Ruiz's scaling, which only a saddle needs
            coupled = jnp.max(at.couplings * unit, axis=1) * unit / objective
            unit /= jnp.sqrt(jnp.where(coupled < jnp.inf, jnp.maximum(coupled, 1), 1))

        rows = jnp.maximum(at.jacobian.row_norms(unit), _FLAT_ROW * jnp.abs(values))
        rows = _follow(self.rows, rows, jnp.sqrt(objective) * float(limits.max) ** _LEAST_ROW)
        # If a violated constraint could grow its scale, x would escape it by running away.
        held = (self.rows > 0) & (jnp.abs(violations(problem, values)) > _NEARLY_MET * self.rows)
        rows = jnp.where(held, jnp.minimum(rows, self.rows), rows)
        return Scales(objective, unit, rows, reach, kept)


def _follow(old: Array, fresh: Array, least: Array | float) -> Array:
    """`old`, dragged to within `_SLACK` of `fresh`, unless that is too small to be a scale."""
    dragged = jnp.where(old > 0, jnp.clip(old, fresh / _SLACK, fresh * _SLACK), fresh)
    return jnp.where((fresh > least) & (fresh < jnp.inf), dragged, old)
