"""Solves with general constraints. Every function is called from the host.

Second derivatives by differences would cost n gradients in each iteration. So, as in SLSQP, BFGS
estimates the Hessian of the Lagrangian. The solver sees it as that of f, and flat constraints.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import OptimizeResult

from boxopt_jax._core.result import Result
from boxopt_jax._core.run import Method
from boxopt_jax._core.status import Status
from boxopt_jax._scipy.compiled import compile_function
from boxopt_jax._scipy.constraints import Constraint, Rows
from boxopt_jax._scipy.differences import SIGNAL
from boxopt_jax._scipy.driver import Stepper, Task
from boxopt_jax._scipy.functions import Function, Sample
from boxopt_jax._scipy.host import Host, ask
from boxopt_jax._scipy.options import FTOL
from boxopt_jax._scipy.outcome import to_optimize_result
from boxopt_jax._scipy.progress import UNFINISHED, Ending, Progress

_DAMPING = 0.2  # Powell's (Nocedal and Wright, procedure 18.2)
_NOISE = 1e-7  # a change of gradient below this share of it may be the error of differences
_POLISH = 10  # iterations at points that SLSQP would accept, after which noise is the limit
# A variable that is this far off a bound, relatively or absolutely, is on it.
_ROUNDING, _UNDERFLOW = 2 * np.finfo(float).eps, 1e-70
_ROUNDS = 3  # runs of the solver: a stall is tried again with the noise measured anew
_FEASIBLE = 1e-6  # SLSQP's default accuracy
_STATIONARY = 1e-4  # the share of the gradient that the multipliers of such a run may leave
_INFEASIBLE = 4  # SLSQP's status


class _Source:
    """A function with the best first derivatives to be had: its own, JAX's, or differences."""

    def __init__(self, function: Function, progress: Progress) -> None:
        self.function, self.first = function, function.first(progress.x)
        self._compiled = None if function.has_jacobian else compile_function(function, self.first)
        self._differences = progress.differences(function)
        self._needs_noise = True
        self.blur = np.zeros_like(progress.x)  # the slopes that its noise leaves in doubt

    def measure_again(self) -> None:
        """Have the noise measured at the next point."""
        self._needs_noise = True

    def __call__(self, x: np.ndarray) -> Sample:
        if self._compiled is not None:
            at = self._compiled(x)
            if not np.isnan(at.jacobian).any():  # type: ignore[arg-type]
                return at
        at = self.first if np.array_equal(x, self.first.x) else self.function(x)
        if at.jacobian is not None:
            return at
        if not np.all(np.isfinite(at.values)):
            return at._replace(jacobian=np.zeros((len(at.values), len(x))))
        if self._needs_noise:
            self._differences.measure_noise(at)
            self._needs_noise = False
        slopes = self._differences.central(at, remember=True)
        self.blur = np.max(slopes.curvature * slopes.steps, axis=0, initial=0) / SIGNAL**0.5
        return at._replace(jacobian=slopes.jacobian)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _table(rows: int, x: Array, ticket: Array, hessian: Array) -> Array:
    return ask(rows, x, ticket)


@_table.defjvp
def _table_jvp(rows: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    table, hessian, step = _table(rows, *primals), primals[2], tangents[0]
    bends = jnp.where(jnp.arange(rows)[:, None] == 0, hessian @ step, 0)
    return table, jnp.column_stack([table[:, 1:] @ step, bends])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _values(rows: int, x: Array, ticket: Array, hessian: Array) -> Array:
    return ask(rows, x, ticket)[:, 0]


@_values.defjvp
def _values_jvp(rows: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    table = _table(rows, *primals)
    return table[:, 0], table[:, 1:] @ tangents[0]


@functools.lru_cache(maxsize=32)
def _stepper(method: Method, equalities: int, rows: int) -> Stepper:
    def fun(x: Array, parameters: Any) -> tuple[Array, Array]:
        row = _table(rows, x, *parameters)[0]
        return row[0], row[1:]

    def between(start: int, end: int) -> Any:
        return (lambda x, p: _values(rows, x, *p)[start:end]) if start < end else None

    split = 1 + equalities
    return Stepper(fun, method, equalities=between(1, split), constraints=between(split, rows))


class ConstrainedSolve:
    """One solve, from the point of `progress`."""

    def __init__(
        self, function: Function, constraints: list[Constraint], method: Method, progress: Progress
    ) -> None:
        functions = [function, *(constraint.function for constraint in constraints)]
        self._sources = [_Source(function, progress) for function in functions]
        self._rows = Rows.of(constraints, [source.first.values for source in self._sources[1:]])
        self._progress, self._method = progress, method
        progress.is_constrained = True
        self._hessian = np.zeros((len(progress.x), len(progress.x)))
        self._acceptable = self._level = 0  # iterations; the second in a row, feasible, with one f
        self._before = np.nan
        self._tables: dict[bytes, np.ndarray] = {}  # at the iterate, and at the trials since
        self._gradients = 0

    def solve(self) -> OptimizeResult:
        """Run to the end."""
        progress, objective = self._progress, self._sources[0]
        fixed = progress.box.lower == progress.box.upper
        if fixed.all():
            return self._without_variables()
        for _ in range(_ROUNDS):
            before = progress.nit
            ending, result = self._round()
            if ending in UNFINISHED and self._is_acceptable(result):
                ending = Ending.LEVEL
            is_stalled = ending == Ending.FAILED and progress.status == Status.STALLED
            if not is_stalled or progress.nit == before:
                break
            for source in self._sources:
                source.measure_again()
        if not objective.function.has_jacobian:
            progress.jac = np.where(fixed, np.nan, progress.jac)
        violation = self._violation()
        more = {"multipliers": _multipliers(result), "constr_violation": violation}
        if progress.options.method == "trust-constr":
            more |= self._by_constraint(_multipliers(result))
        if progress.status == Status.INFEASIBLE and ending == Ending.FAILED:
            more["status"] = _INFEASIBLE
        nfev = max(objective.function.calls, self._gradients)
        return to_optimize_result(ending, progress, nfev=nfev, njev=self._gradients, **more)

    def _by_constraint(self, multipliers: np.ndarray) -> dict[str, Any]:
        """The fields in which trust-constr reports on each constraint."""
        x = self._progress.x
        values = [source.function(x).values for source in self._sources[1:]]
        ends = np.cumsum(list(map(len, values)))
        return {
            "constr": values,
            "v": np.split(self._rows.by_value(multipliers, ends[-1]), ends[:-1]),
            "lagrangian_grad": np.append(1, -multipliers) @ self._evaluate(x)[:, 1:],
        }

    def _without_variables(self) -> OptimizeResult:
        values = np.concatenate([source.first.values for source in self._sources])
        table = self._rows.table(values[1:], np.zeros((len(values) - 1, 0)))
        violation = self._rows.violation(table[:, 0])
        self._progress.fun = values[0]
        ending, rest = Ending.STATIONARY, " at values that satisfy the constraints."
        if not violation <= _FEASIBLE:
            ending, rest = Ending.FAILED, f", but a constraint fails there by {violation}."
        message = "All independent variables were fixed by bounds" + rest
        return to_optimize_result(ending, self._progress, nfev=1, njev=0, message=message)

    def _round(self) -> tuple[Ending, Result]:
        progress, options, host = self._progress, self._progress.options, Host(self._evaluate)
        stepper = _stepper(self._method, self._rows.equalities, 1 + len(self._rows.source))
        task = Task(progress.x, progress.box, None, (host.ticket, self._hessian))
        last: list[Result] = []

        def results() -> Iterator[Result]:
            for _, result in stepper.iterate(task, host.complete):
                last[:] = [result]
                yield result

        def verdict() -> Ending | None:
            self._learn(_multipliers(last[0]))
            self._acceptable += self._is_acceptable(last[0], floor=0)
            level = abs(progress.fun - self._before) <= FTOL * abs(progress.fun)
            self._level = self._level + 1 if level and self._violation() <= _FEASIBLE else 0
            self._before = progress.fun
            if max(self._acceptable, self._level) >= _POLISH:
                return Ending.LEVEL
            if options.gtol is not None and float(last[0].optimality) <= options.gtol:
                return Ending.STATIONARY
            calls = self._sources[0].function.calls
            return None if options.maxfun is None or calls < options.maxfun else Ending.MAXFUN

        return progress.follow(results(), verdict), last[0]

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        # The solver takes derivatives a rounding error off the bounds, in case they are infinite.
        box = self._progress.box
        beside = [
            np.isclose(x, side, rtol=_ROUNDING, atol=_UNDERFLOW) for side in (box.lower, box.upper)
        ]
        known = self._tables.get(np.select(beside, (box.lower, box.upper), x).tobytes())
        if known is not None and np.all(np.isfinite(known)):
            return known
        if x.tobytes() not in self._tables:
            self._gradients += 1
            samples = [source(x) for source in self._sources]
            values = np.concatenate([at.values for at in samples])
            jacobian = np.vstack([at.jacobian for at in samples])  # type: ignore[misc]
            conditions = self._rows.table(values[1:], jacobian[1:])
            self._tables[x.tobytes()] = np.vstack([np.append(values[0], jacobian[0]), conditions])
        return self._tables[x.tobytes()]

    def _learn(self, multipliers: np.ndarray) -> None:
        """Update the Hessian, in place, by the step from the last iterate to the present one."""
        x, hessian = self._progress.x, self._hessian
        key, old = next(iter(self._tables.items()))
        new = self._evaluate(x)
        self._tables = {x.tobytes(): new}
        step, weights = x - np.frombuffer(key), np.append(1, -multipliers)
        with np.errstate(all="ignore"):
            change = np.nan_to_num(weights @ (new - old)[:, 1:], posinf=0, neginf=0)
            level = np.abs(weights) @ np.abs(new[:, 1:]) @ np.abs(step)
            if not np.abs(change) @ np.abs(step) > _NOISE * level:
                return
        if not hessian.any():  # in the units that the first step shows
            units = np.maximum(np.abs(step), np.maximum(np.abs(x), np.abs(x - step)))
            units = np.where(units > 0, units, units.max())
            size = np.linalg.norm(change * units) / np.linalg.norm(step / units)
            np.fill_diagonal(hessian, size / units**2)
        image = hessian @ step
        expected, found = step @ image, step @ change
        if found < _DAMPING * expected:
            share = (1 - _DAMPING) * expected / (expected - found)
            change = share * change + (1 - share) * image
        if expected > 0:
            hessian += np.outer(change, change / (step @ change)) - np.outer(
                image, image / expected
            )

    def _violation(self) -> float:
        return self._rows.violation(self._evaluate(self._progress.x)[1:, 0])

    def _is_acceptable(self, result: Result, floor: float = _FEASIBLE) -> bool:
        """Whether SLSQP would be content. A slope below `floor` is small whatever the scale."""
        progress, table = self._progress, self._evaluate(self._progress.x)
        if not (np.all(np.isfinite(table)) and self._violation() <= _FEASIBLE):
            return False
        multipliers, box = _multipliers(result), progress.box
        slope = table[0, 1:] - multipliers @ table[1:, 1:]
        left = np.clip(slope, progress.x - box.upper, progress.x - box.lower)
        allowed = _STATIONARY * np.abs(table[0, 1:]).max() + self._sources[0].blur
        slack = np.abs(multipliers * table[1:, 0]).max(initial=0)
        flat = np.all(np.abs(left) <= np.maximum(allowed, floor))
        return bool(flat and slack <= _FEASIBLE * progress.size)


def _multipliers(result: Result) -> np.ndarray:
    """In SLSQP's order, with those of the equalities first."""
    parts = result.multipliers.equalities, result.multipliers.constraints
    return np.concatenate([np.zeros(0), *(part for part in parts if part is not None)])
