"""The increase in f that is acceptable, which lets the method cross a stretch of rounding noise."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import Point, Problem
from boxopt_jax._numerics.searches.progress import newton_decrease

# The comments give the paper's names.
_FIRST_SHARE = 1e-8  # facf
_KEPT = 2  # mf
_RESET_PERIOD = 20  # mdf
_GROWTH = 2.0  # Δ_f
_ROUNDING = (1e-13, 1e-6)  # Δ_m; and for float32, some eight of its rounding errors
_NULL_CUT = 1e-3  # after a null step, lest the next search repeat the trials of the last


class Allowance(NamedTuple):
    """The scale of recent changes in f, and how the run stands against its best value."""

    scale: Array  # δ_f
    recent: Array  # Df, the last few scales
    height: Array  # f − f_best, summed from changes so that rounding in f cannot blur it
    stuck: Array  # nstuck, the latest iterations that did not lower f_best
    fell: Array  # whether the last iteration lowered f

    @classmethod
    def start(cls, value: Array, linear_change: Array) -> "Allowance":
        """Equation (52). Where f is zero, the change that its slope predicts sets the scale."""
        scale = _FIRST_SHARE * jnp.where(value == 0, linear_change, jnp.abs(value))
        return cls(scale, jnp.full(_KEPT, scale), jnp.zeros_like(scale), jnp.int32(0), jnp.bool_(0))

    def for_search(self, nit: Array) -> Array:
        """df: the largest recent scale, but now and then only the latest."""
        return jnp.where((nit + 1) % _RESET_PERIOD == 0, self.scale, jnp.max(self.recent))

    def update(self, problem: Problem, before: Point, after: Point, nit: Array) -> "Allowance":
        """The allowance after an iteration, which may have been a null step."""
        gain = newton_decrease(problem, before, after)
        rounding = problem.by_precision(*_ROUNDING) * (abs(before.value) + abs(after.value))
        scale = jnp.where(gain < 0, jnp.maximum(_GROWTH * self.scale, rounding), self.scale)
        scale = jnp.where(gain > 0, gain, scale)
        recent = jnp.where((jnp.arange(_KEPT) == nit % _KEPT) & (gain != 0), scale, self.recent)
        cut = jnp.where(jnp.all(after.x == before.x), _NULL_CUT, 1).astype(scale.dtype)
        height = self.height - gain
        stuck = jnp.where(height < 0, 0, self.stuck + 1)
        return Allowance(cut * scale, cut * recent, jnp.maximum(height, 0), stuck, gain > 0)
