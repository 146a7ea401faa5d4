"""The outer iteration: when λ is updated, and how ρ follows (Birgin and Martínez, 2014, ch. 4)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import Problem
from boxopt_jax._core.trees import dot, largest, select
from boxopt_jax._linalg.system import Dense
from boxopt_jax._methods.auglag.damping import Agreement
from boxopt_jax._methods.auglag.model import Model
from boxopt_jax._methods.auglag.scaling import Scales

_SOLVED = 0.03  # the reduction that may be left of a subproblem, as a share of its penalty term
_SAFEGUARD = 0.1  # the largest shift λ/ρ, in units of the constraint
_SLOW = 0.1  # ρ grows unless an update has cut the violation to this share
_NO_PROGRESS = 0.9  # an update that leaves this share of it has failed
_LARGEST = (1e12, 1e5)  # ρ, in double and single precision; rounding then hides W beside ρJᵀJ
HARMLESS = (1e6, 1e3)  # a ρ that slows nothing where the constraints are as good as linear
AMPLE = (1e4, 1e2)  # what ρ falls back to while the constraints hold, if the safeguard allows


class Outer(NamedTuple):
    """One subproblem."""

    multipliers: Array  # λ
    penalty: Array  # ρ, in the units of `Scales`
    violation: Array  # at the last update of λ
    failures: Array  # updates in a row that have failed with the largest ρ

    @classmethod
    def first(cls, values: Array, penalty: float) -> "Outer":
        """The subproblem with λ = 0."""
        one = jnp.ones((), values.dtype)
        return cls(jnp.zeros_like(values), penalty * one, jnp.inf * one, jnp.int32(0))

    def penalties(self, scales: Scales) -> Array:
        """ρ for each constraint, in the user's units."""
        return self.penalty * (scales.objective / scales.row_units / scales.row_units)

    def safeguarded(self, scales: Scales) -> "Outer":
        """With no λ so large that it would shift its constraint out of sight."""
        most = _SAFEGUARD * self.penalty * scales.objective / scales.row_units
        return self._replace(multipliers=jnp.clip(self.multipliers, -most, most))

    def following(
        self,
        problem: Problem,
        model: Model,
        scales: Scales,
        estimate: Array,
        agreement: Agreement,
        *,
        rounding: Array,
        growth: float,
    ) -> "Outer":
        """The next subproblem if the last step has as good as solved this one, and else this one.

        `estimate` is y, and `rounding` the violation of each constraint that is only noise.
        """
        penalties = model.rows.penalties
        shift = (estimate - self.multipliers) / penalties  # the linearised violation
        due = agreement.remaining <= _SOLVED * dot(estimate - self.multipliers, shift)
        violation, met = largest(shift / scales.row_units), jnp.all(jnp.abs(shift) <= rounding)
        grow = violation > _SLOW * self.violation
        if isinstance(model.system, Dense):  # a factorisation costs the same at any ρ
            grow |= agreement.accurate & (self.penalty < problem.by_precision(*HARMLESS))
        grow &= ~met & (self.penalty < problem.by_precision(*_LARGEST))
        shrink = met & (self.penalty > problem.by_precision(*AMPLE))
        shrink &= growth * largest(estimate / penalties / scales.row_units) < _SAFEGUARD / 2
        penalty = self.penalty * jnp.where(grow, growth, jnp.where(shrink, 1 / growth, 1))
        failed = ~grow & ~met & (violation > _NO_PROGRESS * self.violation)
        updated = Outer(estimate, penalty, violation, jnp.where(failed, self.failures + 1, 0))
        return select(due, updated, self)
