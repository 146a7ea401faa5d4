"""How near a point is to the KKT conditions, in measures that are free of every scale.

A point passes at once if it meets the strict tolerances. Rounding, or a singular solution, may put
those out of reach. So the loose ones serve once the run has stopped improving, or has met them for
some steps in a row.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import Problem
from boxopt_jax._core.run import Dual, violations
from boxopt_jax._core.trees import dot, largest, select
from boxopt_jax._methods.auglag.model import Model
from boxopt_jax._methods.auglag.scaling import Scales

_NEAR_ZERO = (1e-3, 1e-1)  # the size of a variable near zero, in its units; double, single
_STEEP = (1e3, 1e1)  # the largest term that it stands for, since a slope may be infinite at zero
_OPPOSED = 1e4  # multipliers that pull against each other excuse at most this many gradients
_UNRESOLVED = 1e3  # times that far inside, which a first step off a bound may overshoot to
_ROUNDING = 4  # errors in the value of the Lagrangian
_AT_REST = 3  # steps without progress, after which the loose tolerances serve
_SETTLED = 4  # steps in a row within them, after which they serve too
_STALLED = 10  # steps without progress, after which the run gives up


class _Tolerances(NamedTuple):
    feasibility: float  # of the terms of a constraint
    stationarity: float  # of the terms of the Lagrangian's gradient
    step: float  # of x
    promise: float  # times the reduction that is negligible


# In double and in single precision.
_STRICT = _Tolerances(1e-13, 1e-12, 1e-9, 1), _Tolerances(1e-6, 2e-6, 1e-5, 1)
_LOOSE = _Tolerances(1e-9, 1e-8, 1e-6, 100), _Tolerances(3e-5, 1e-4, 1e-3, 4)


class Progress(NamedTuple):
    """What the tests remember."""

    record: Array  # the least error since the merit function last fell
    idle: Array  # steps since it fell, or the error was halved
    settled: Array  # steps in a row within the loose tolerances
    beside: Array  # as in the last `Verdict`

    @classmethod
    def start(cls, like: Array) -> "Progress":
        """No record yet."""
        record, none = jnp.asarray(jnp.inf, like.dtype), jnp.int32(0)
        return cls(record, none, none, jnp.full_like(like, -jnp.inf))

    @property
    def stalled(self) -> Array:
        """Whether further steps are in vain."""
        return self.idle >= _STALLED

    def update(self, verdict: "Verdict", gained: Array) -> "Progress":
        """After the step from the point of `verdict`."""
        better = gained | (verdict.error < self.record / 2)
        return Progress(
            jnp.where(better, verdict.error, self.record),
            jnp.where(better, 0, self.idle + 1),
            jnp.where(verdict.settled, self.settled + 1, 0),
            verdict.beside,
        )


class Verdict(NamedTuple):
    """What is known of a point, once its Newton step is."""

    dual: Dual
    error: Array  # in the KKT conditions, as a multiple of the strict tolerances
    stationary: Array  # whether it meets them
    final: Array  # whether the step is also too short or too flat to matter
    settled: Array  # whether all that holds within the loose tolerances
    leaving: Array  # whether the step takes a variable much further from the bound beside it
    beside: Array  # f's slope away from a bound, for a variable pinned beside it; otherwise −∞
    feasible: Array
    rounding: Array  # the violation of each constraint that is noise
    noise: Array  # the rounding error of the Lagrangian, from its terms
    negligible: Array  # the reduction that the rounding of x, or of a vanishing f, would hide


def _share(error: Array, size: Array) -> Array:
    return largest(jnp.where(error == 0, 0, error / size))


def judge(
    problem: Problem,
    model: Model,
    scales: Scales,
    progress: Progress,
    *,
    x: Array,
    values: Array,
    step: Array,
    multipliers: Array,
    restoring: Array,
) -> Verdict:
    """Test x. While `restoring`, the function under test is the violation, with no constraints."""
    strict, loose = (pair[problem.eps > 1e-10] for pair in (_STRICT, _LOOSE))
    active, pull = model.rows.equal | (multipliers > 0), model.rows.jacobian.transpose(multipliers)
    violated, slope = violations(problem, values), model.gradient - pull
    gaps = jnp.where(restoring, 0, jnp.where(active, values, violated))

    # A variable that has always been tiny may be so by nature, or be noise around zero.
    near_zero = problem.by_precision(*_NEAR_ZERO)
    own = jnp.maximum(jnp.abs(x), near_zero * jnp.minimum(scales.unit, scales.reach))
    size = jnp.maximum(jnp.abs(x), near_zero * scales.unit)
    sizes = jnp.stack([jnp.abs(x), own, size, jnp.minimum(size, 1)])
    norms = jax.vmap(model.rows.jacobian.row_norms)(sizes)
    most = jnp.maximum(norms[0], problem.by_precision(*_STEEP))
    _, own_terms, terms, modest_terms = jnp.minimum(norms, most)

    typical = scales.objective / scales.unit
    opposed = jnp.minimum(model.rows.jacobian.column_norms(multipliers), _OPPOSED * typical)
    vanishing = 0.1 * problem.eps**0.5 * scales.objective
    negligible = problem.eps * (dot(jnp.abs(model.gradient), jnp.abs(x)) + vanishing)

    box = problem.box
    side = jnp.where(x - box.lower <= box.upper - x, box.lower, box.upper)
    clearance, inward = jnp.abs(x - side), jnp.where(side == box.lower, 1, -1)
    # The curvature for a bound is taken just inside it, so no step resolves a minimum nearer to it.
    pinned = clearance <= _UNRESOLVED * jnp.abs(box.just_inside(side, problem.eps) - side)
    pinned &= (
        (clearance > 0)
        & (inward * slope > 0)
        & (jnp.abs(slope) * clearance <= loose.promise * negligible)
    )
    bracketed = (clearance == 0) & (progress.beside > inward * pull)
    residual = jnp.where(
        pinned | bracketed | model.room.is_held(jnp.zeros_like(x), slope), 0, slope
    )
    stationarity = _share(residual, typical + opposed)
    # Beside a bound the curvature may be singular, and then holds only for part of the way there.
    # A tiny step says nothing about such a variable, so its slope must vanish beside its own terms.
    plain = scales.objective / box.unit(x) + jnp.abs(model.gradient) + opposed
    sloped, alone = jnp.abs(residual) > loose.stationarity * plain, residual / model.system.diagonal
    cramped = jnp.any(sloped & (jnp.abs(alone) > loose.step * clearance) & (x - alone != x))

    def test(allowed: _Tolerances, size: Array, terms: Array) -> tuple[Array, Array]:
        error = jnp.maximum(
            _share(gaps, terms) / allowed.feasibility, stationarity / allowed.stationarity
        )
        # Among many equal minima the step is not tiny, but it promises nothing.
        flat = jnp.abs(dot(slope, step)) <= allowed.promise * negligible
        return error, (error <= 1) & (flat | (_share(step, size) <= allowed.step)) & ~cramped

    strictly, loosely = test(strict, own, own_terms), test(loose, size, terms)
    # A run that is still moving must not excuse a violation by having gone far.
    _, settled = test(loose, size, modest_terms)
    resting = (progress.idle >= _AT_REST) & (strictly[0] >= progress.record / 2)
    error, final = select(resting | (settled & (progress.settled >= _SETTLED)), loosely, strictly)
    return Verdict(
        dual=Dual(values, multipliers, pull, active, loose.feasibility * terms),
        error=strictly[0],
        stationary=error <= 1,
        final=final,
        settled=settled,
        leaving=jnp.any(sloped & (clearance > 0) & (inward * step > clearance / 2)),
        beside=jnp.where(pinned, inward * model.gradient, -jnp.inf),
        feasible=_share(violated, terms) <= loose.feasibility,
        rounding=strict.feasibility * own_terms,
        noise=_ROUNDING * problem.eps * (scales.objective + dot(jnp.abs(multipliers), terms)),
        negligible=negligible,
    )
