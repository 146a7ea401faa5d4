"""SciPy's three forms of constraint, as one: lower ≤ function(x) ≤ upper."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from boxopt_jax._scipy.functions import Function


class Constraint(NamedTuple):
    """The limits broadcast to the function's values."""

    function: Function
    lower: Any
    upper: Any


class Rows(NamedTuple):
    """Which values become conditions sign · (value − limit) = 0, or ≥ 0. Equalities come first."""

    source: np.ndarray
    sign: np.ndarray
    limit: np.ndarray
    equalities: int

    @classmethod
    def of(cls, constraints: list[Constraint], values: list[np.ndarray]) -> "Rows":
        """The rows for constraints whose functions have given these values."""
        lower, upper = np.hstack(list(map(_limits, constraints, values)))
        equal = lower == upper
        kinds = [equal, ~equal & (lower > -np.inf), ~equal & (upper < np.inf)]
        source = np.concatenate(list(map(np.flatnonzero, kinds)))
        sign = np.repeat([1, 1, -1], np.sum(kinds, axis=1))
        return cls(source, sign, np.where(sign > 0, lower[source], upper[source]), int(equal.sum()))

    def table(self, values: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Each condition's value, followed by its gradient."""
        rows = np.column_stack([values[self.source] - self.limit, jacobian[self.source]])
        return self.sign[:, None] * rows

    def by_value(self, multipliers: np.ndarray, count: int) -> np.ndarray:
        """The multiplier of each of the `count` values, with the sign of trust-constr."""
        return -np.bincount(self.source, self.sign * multipliers, count)

    def violation(self, conditions: np.ndarray) -> float:
        """The largest amount by which one of these values of the conditions fails."""
        equal, unequal = np.split(conditions, [self.equalities])
        return float(np.max([*np.abs(equal), *-unequal], initial=0))


def as_list(constraints: Any) -> list[Any]:
    """One constraint, several or none."""
    if isinstance(constraints, dict | LinearConstraint | NonlinearConstraint):
        return [constraints] if constraints else []
    if callable(constraints):
        return [constraints]
    return [] if constraints is None else list(constraints)


def translate(index: int, given: Any) -> Constraint:
    """One of the user's constraints, checked."""
    name = f"constraint {index}"
    if isinstance(given, LinearConstraint):

        def product(x: np.ndarray) -> np.ndarray:
            if given.A.shape[1] != len(x):
                raise ValueError(f"{name} has {given.A.shape[1]} columns for {len(x)} variables.")
            return given.A @ x

        return Constraint(Function(product, lambda x: given.A, (), name), given.lb, given.ub)
    if isinstance(given, NonlinearConstraint):
        jac = given.jac if callable(given.jac) else None
        return Constraint(Function(given.fun, jac, (), name), given.lb, given.ub)
    if not isinstance(given, dict):
        raise TypeError(
            f'{name} must be a dict such as {{"type": "ineq", "fun": c}}, a LinearConstraint or a '
            f"NonlinearConstraint, not a {type(given).__name__}."
        )
    kind = str(given.get("type")).lower()
    if kind not in ("eq", "ineq") or "fun" not in given:
        raise ValueError(f'{name} needs a "fun", and a "type" of "eq" or "ineq", but is {given!r}.')
    function = Function(given["fun"], given.get("jac"), tuple(given.get("args", ())), name)
    return Constraint(function, 0.0, 0.0 if kind == "eq" else np.inf)


def _limits(constraint: Constraint, values: np.ndarray) -> np.ndarray:
    name = constraint.function.name
    try:
        limits = np.array([np.broadcast_to(side, values.shape) for side in constraint[1:]], float)
    except ValueError:
        raise ValueError(f"{name} has {len(values)} values, which lb and ub do not fit.") from None
    if not np.all(limits[0] <= limits[1]):
        raise ValueError(f"{name} needs lb <= ub, but has {limits[0]} and {limits[1]}.")
    return limits
