"""A quadratic model in a box, which may have the penalised rows of an augmented Lagrangian.

Those add Σ y(d)²/2ρ, with y(d) = (π − ρJd)₊, where (·)₊ cuts off the negative entries of
inequalities only. Such a row is a slack variable with a bound, eliminated. It is *active* where
that slack is held at zero, and then counts at either sign.
"""

from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import FlatBox
from boxopt_jax._core.trees import dot
from boxopt_jax._linalg.operators import Operator
from boxopt_jax._linalg.system import Dense, Iterative, Solved, System

_REGULARISATION = 4  # rounding errors on the diagonal, which make a singular matrix regular


class Rows(NamedTuple):
    """The penalised rows. Their methods take a step by its `rates`, Jd."""

    jacobian: Operator  # J
    estimates: Array  # π
    penalties: Array  # ρ
    equal: Array  # which rows are equalities

    def after(self, rates: Array) -> Array:
        """π − ρJd."""
        return self.estimates - self.penalties * rates

    def cut(self, estimates: Array) -> Array:
        """(·)₊"""
        return jnp.where(self.equal, estimates, jnp.maximum(estimates, 0))

    def change(self, rates: Array, reference: Array | float = 0.0) -> Array:
        """The change in the term plus referenceᵀJd, without cancellation."""
        before, after = self.cut(self.estimates), self.cut(self.after(rates))
        smooth = self.equal | ((before > 0) & (after > 0))
        mean = (before + after) / 2
        kinked = (after - before) / self.penalties * mean + reference * rates
        return jnp.sum(jnp.where(smooth, (reference - mean) * rates, kinked))

    def excess(self, rates: Array, active: Array) -> Array:
        """What the active rows add where the term cuts them off."""
        below = jnp.where(active & ~self.equal, jnp.minimum(self.after(rates), 0), 0)
        return jnp.sum(below / self.penalties * below) / 2

    def breakpoints(self, start: Array, end: Array, active: Array) -> Array:
        """For each inactive row, the share of the way between these rates to its kink, or ∞."""
        before, after = self.after(start), self.after(end)
        return jnp.where(~active & (after > 0), jnp.clip(before / (before - after), 0, 1), jnp.inf)

    def added_to(self, system: System, active: Array) -> System:
        """The system with JᵀρJ of the active rows."""
        weights, (apply, transpose, rows) = jnp.where(active, self.penalties, 0), self.jacobian
        if isinstance(system, Iterative):
            return system._replace(apply=lambda v: system.apply(v) + transpose(weights * apply(v)))
        assert isinstance(system, Dense) and rows is not None
        gram = (rows.T * weights) @ rows
        sizes = jnp.abs(jnp.diagonal(system.matrix)) + jnp.diagonal(gram)
        rounding = jnp.diag(_REGULARISATION * jnp.finfo(sizes.dtype).eps * sizes)
        return system._replace(matrix=system.matrix + gram + rounding)


R = TypeVar("R", bound=Rows | None)


class Face(NamedTuple):
    """Where the model is one quadratic. Or else, the variables and rows that change sides."""

    free: Array  # the variables that no bound holds
    active: Any = None  # the rows that are penalised

    def any(self) -> Array:
        return jnp.any(self.free if self.active is None else jnp.append(self.free, self.active))


class Step(NamedTuple):
    """A step with what the model says of it."""

    step: Array  # d
    slope: Array  # g + (H + shift·D)d
    rates: Any  # Jd, if there are rows
    value: Array  # q(d) − q(0)


class Model(NamedTuple, Generic[R]):
    """q(d) = gᵀd + ½ dᵀ(H + shift·D)d and the term of any `rows`, for steps d in `room`."""

    system: System  # H and D
    gradient: Array
    room: FlatBox
    rows: R

    def at(self, step: Array, shift: Array) -> Step:
        """This takes one product."""
        slope = self.gradient + self.system.apply(step) + shift * self.system.diagonal * step
        rates = None if self.rows is None else self.rows.jacobian.apply(step)
        return self.valued(step, slope, rates)

    def valued(self, step: Array, slope: Array, rates: Any) -> Step:
        value = 0.5 * dot(self.gradient + slope, step)
        return Step(
            step, slope, rates, value if self.rows is None else value + self.rows.change(rates)
        )

    def slope_on(self, face: Face, at: Step) -> Array:
        """The gradient of the face's quadratic."""
        if self.rows is None:
            return at.slope
        pull = jnp.where(face.active, self.rows.after(at.rates), 0)
        return at.slope - self.rows.jacobian.transpose(pull)

    def value_on(self, face: Face, at: Step) -> Array:
        return at.value if self.rows is None else at.value + self.rows.excess(at.rates, face.active)

    def entering(self, face: Face, at: Step) -> Any:
        """The inactive rows that are beyond their kink."""
        return None if self.rows is None else ~face.active & (self.rows.after(at.rates) > 0)

    def solve(self, face: Face, shift: Array, slope: Array, allowed: Any) -> Solved:
        """The move on the face that undoes this slope."""
        system = self.system if self.rows is None else self.rows.added_to(self.system, face.active)
        return system.solve(-slope, face.free, shift, allowed)
