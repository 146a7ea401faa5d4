"""What a run with general constraints reports: its multipliers, and how it ends."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core import stopping
from boxopt_jax._core.problem import Counts, Point, Problem
from boxopt_jax._core.run import Dual, Run
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import dot, largest, when
from boxopt_jax._linalg.dense import inverse_root
from boxopt_jax._methods.noptiq import inequalities
from boxopt_jax._methods.noptiq.barrier import Iterate
from boxopt_jax._numerics.steps import newton_step

_ROUNDING = 16  # a constraint within this many rounding errors of zero is at zero
_FEASIBLE = (1e-7, 1e-4)  # the share of its terms by which a constraint may be violated
_FLAT = (1e-3, 1e-2)  # the share of the violation that a unit move may promise at its minimum
# The share of its terms that the Lagrangian's slope may keep, and the same after a stall.
_STRICT, _LOOSE = (1e-10, 2e-6), (1e-8, 3e-5)
_FAR = 1e15  # about 1/eps: there rounding stalls a run that is going downhill without limit
_HIDDEN = 100  # rounding errors of f, and of its largest slope, that hide a slope of a stalled run
_OPPOSED = 1e3  # multipliers that pull against each other excuse no more than this many gradients


def dual(problem: Problem, z: Iterate, scale: Array, size: Array) -> Dual:
    """The multipliers, with zero for the constraints that are not active.

    On the central path cλ = μ, and one of the two factors vanishes with μ. A constraint is active
    if its c is the smaller one, compared both in units of the slope of f and of its curvature θ.
    """
    point, values, jacobian = z.sample
    multipliers, unit = z.multipliers[: len(values)], inequalities.unit(problem, point.x)
    rows = jnp.where(unit > 0, jnp.abs(jacobian), 0)
    steepness, span = jnp.max(rows, axis=1), jnp.max(rows * unit, axis=1)
    active = multipliers * span / largest(point.gradient * unit) * span > values
    active &= multipliers * steepness / scale * steepness > values
    noise = inequalities.noise(problem, z.sample, size)
    active |= values <= _ROUNDING * noise
    equal, m = problem.objective.is_equality, len(problem.objective.is_equality)
    multipliers = inequalities.folded(problem, jnp.where(active, multipliers, 0))
    tolerance = problem.by_precision(*_FEASIBLE) / problem.eps * noise[:m]
    return Dual(values[:m], multipliers, multipliers @ jacobian[:m], active[:m] | equal, tolerance)


def conclude(
    problem: Problem,
    run: Run,
    z: Iterate,
    scale: Array,
    size: Array,
    settled: Array,
    stalled: Array,
) -> Run:
    """Apply the default test where it may pass, and end a run that has stalled."""
    if problem.limits.tol is None:
        run = _default_test(problem, run, z, scale, size, settled & ~stalled, stalled)
    allowed = problem.by_precision(*_FEASIBLE) * inequalities.noise(problem, z.sample, size)
    allowed /= problem.eps
    if problem.limits.tol is not None:
        allowed = jnp.maximum(allowed, problem.limits.tol)
    violated = jnp.any(z.sample.values < -allowed)
    x, gradient, (lower, upper) = run.point.x, run.point.gradient, problem.box
    escaped = ((x > _FAR) & (upper == jnp.inf) & (gradient < 0)) | (
        (x < -_FAR) & (lower == -jnp.inf) & (gradient > 0)
    )
    run = run.end(Status.UNBOUNDED, stalled & ~violated & jnp.any(escaped))
    blocked = when(
        stalled & violated, lambda _: _is_least_violation(problem, run, z), jnp.asarray(False)
    )
    return run.end(Status.INFEASIBLE, blocked).end(Status.STALLED, stalled)


def _is_least_violation(problem: Problem, run: Run, z: Iterate) -> Array:
    """Whether some weighted sum of the violations has no slope into the box (Farkas's lemma).

    The weights tried are the part of the violations that no Gauss-Newton step removes.
    """
    assert run.dual is not None
    x, values, (lower, upper) = run.point.x, run.dual.values, problem.box
    unit = inequalities.unit(problem, x)
    rows = jnp.where(run.dual.active[:, None], z.sample.jacobian[: len(values)], 0)
    values = jnp.where(run.dual.active, values, 0)
    sizes = jnp.maximum(jnp.max(jnp.abs(rows) * unit, axis=1), jnp.abs(values))
    sizes = jnp.where(sizes > 0, sizes, 1)
    rows, values = rows / sizes[:, None], values / sizes
    free = rows * jnp.minimum(unit, jnp.minimum(x - lower, upper - x))
    gram = free @ free.T
    shift = _ROUNDING * problem.eps * jnp.maximum(jnp.diagonal(gram), 1)
    factor = inverse_root(gram + jnp.diag(shift))
    weights = -(factor @ values) @ factor
    weights = jnp.where(problem.objective.is_equality, weights, jnp.maximum(weights, 0))
    pull = weights @ rows
    room = jnp.minimum(unit, jnp.where(pull > 0, upper - x, x - lower))
    return dot(jnp.abs(pull), room) < -problem.by_precision(*_FLAT) * dot(weights, values)


def _default_test(
    problem: Problem,
    run: Run,
    z: Iterate,
    scale: Array,
    size: Array,
    settled: Array,
    stalled: Array,
) -> Run:
    """The library's default test on the Lagrangian, at a point that is feasible and complementary.

    A constraint is at zero if a tiny move of x can take it there. A slope of the Lagrangian also
    counts as zero if it is a tiny share of the terms that cancel in it, or if the run has
    stalled and a unit move along it would be lost in rounding.
    """
    assert run.dual is not None
    values, multipliers, _, active, _ = run.dual
    jacobian = z.sample.jacobian[: len(values)]
    rows, point = jnp.abs(jacobian), run.point
    near = rows @ stopping.resolution(problem, run, stalled)
    near += _ROUNDING * inequalities.noise(problem, z.sample, size)[: len(values)]
    complementary = jnp.all((values >= -near) & (~active | (values <= near)))

    unit = inequalities.unit(problem, point.x)
    most = jnp.maximum(_OPPOSED * largest(point.gradient * unit) / unit, scale * unit)
    terms = jnp.minimum(jnp.abs(multipliers) @ rows, most)
    share = jnp.where(stalled, problem.by_precision(*_LOOSE), problem.by_precision(*_STRICT))
    variation = jnp.minimum(jnp.abs(point.value), largest(point.gradient * unit))
    hidden = stalled & (jnp.abs(run.slope) * unit <= _HIDDEN * problem.eps * variation)
    slope = jnp.where(hidden | (jnp.abs(run.slope) <= share * terms), 0, run.slope)
    lagrangian = _Lagrangian(
        problem.objective, problem.parameters, problem.box, problem.limits, multipliers
    )
    view = run._replace(point=point._replace(gradient=slope), dual=None)
    wanted = run.running & complementary & (settled | stalled)

    def curvature(_: Point) -> Callable[[Array], Array]:
        pull = functools.partial(problem.objective.constraint_pull, weights=multipliers)
        bend = problem.quotient(point._replace(gradient=multipliers @ jacobian), pull)
        product = problem.curvature(point)
        return lambda v: product(v) - bend(v)

    # The pairs may show only the steep directions, so a tiny step of the method proves nothing.
    normals = jnp.where(active[:, None], jacobian, 0)
    step_test, counts = newton_step.judge(problem.paused(wanted), view, stalled, curvature, normals)
    step_test = step_test._replace(settled=settled & step_test.settled)
    view = stopping.confirm(lagrangian, view._replace(counts=counts), wanted, stalled, step_test)
    return run._replace(counts=view.counts, status=view.status)


@dataclasses.dataclass(frozen=True)
class _Lagrangian(Problem):
    """The problem whose gradient is ∇ₓℓ, for fixed multipliers."""

    multipliers: Array

    def evaluate(self, x: Array, counts: Counts) -> tuple[Point, Counts]:
        point, counts = super().evaluate(x, counts)
        pull = self.objective.constraint_pull(point.x, self.parameters, self.multipliers)
        return self.screen(point._replace(gradient=point.gradient - pull)), counts
