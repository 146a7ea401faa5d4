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
from boxopt_jax._core.trees import largest
from boxopt_jax._methods.noptiq import inequalities
from boxopt_jax._methods.noptiq.barrier import Iterate
from boxopt_jax._numerics import newton_step

_ROUNDING = 16  # a constraint within this many rounding errors of zero is at zero
_FEASIBLE = (1e-7, 1e-4)  # the share of its terms by which a constraint may be violated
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
    return run.end(Status.INFEASIBLE, stalled & violated).end(Status.STALLED, stalled)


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
    counts as zero if it is a tiny share of the terms that cancel in it.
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
    share = jnp.where(stalled, problem.by_precision(1e-8, 3e-5), problem.by_precision(1e-10, 2e-6))
    slope = jnp.where(jnp.abs(run.slope) <= share * terms, 0, run.slope)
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
    outlook, counts = newton_step.judge(problem.paused(wanted), view, stalled, curvature, normals)
    outlook = outlook._replace(settled=settled & outlook.settled)
    view = stopping.confirm(lagrangian, view._replace(counts=counts), wanted, stalled, outlook)
    return run._replace(counts=view.counts, status=view.status)


@dataclasses.dataclass(frozen=True)
class _Lagrangian(Problem):
    """The problem whose gradient is ∇ₓℓ, for fixed multipliers."""

    multipliers: Array

    def evaluate(self, x: Array, counts: Counts) -> tuple[Point, Counts]:
        point, counts = super().evaluate(x, counts)
        pull = self.objective.constraint_pull(point.x, self.parameters, self.multipliers)
        return self.screen(point._replace(gradient=point.gradient - pull)), counts
