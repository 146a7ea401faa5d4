"""The cheap stage for a large quadratic: conjugate gradients that never restart at a bound.

A quadratic needs no line search and no values, only products with its Hessian. Each step is
projected, so many bounds are met at once, and the Polak-Ribière rule keeps what the direction
has learned while variables are fixed and freed. One iteration is a sweep of such steps, checked
by one evaluation. With projections the method is a nonlinear one, and no rule of the linear loop.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core import stopping
from boxopt_jax._core.problem import Counts, Problem
from boxopt_jax._core.run import Run, Stage
from boxopt_jax._core.trees import largest, sums
from boxopt_jax._linalg.equilibration import PROBES, equilibrate
from boxopt_jax._numerics.searches.progress import Records, decrease

_SWEEP = 60  # products between two evaluations
_LEAST_COST = 3  # the two products of a projected step, and the evaluation that checks the sweep
_PATIENCE = 5  # sweeps that set no record
_MARGIN = 0.9  # of `tol`, since the updated gradient drifts from the true one
_GROWTH = 4.0  # of the step, along a direction of no positive curvature


class Momentum(NamedTuple):
    """What one sweep leaves for the next."""

    direction: Array  # the last one
    weight: Array  # β, its share in the next
    length: Array  # the last step along it
    scale: Array  # of each variable; its square preconditions
    records: Records


class _Sweep(NamedTuple):
    x: Array
    gradient: Array
    descent: Array  # the preconditioned gradient, zero where it is held
    energy: Array  # gradientᵀ descent
    direction: Array
    weight: Array
    length: Array
    counts: Counts
    unfinished: Array


@dataclasses.dataclass(frozen=True)
class ProjectedCG(Stage[Momentum]):
    """It never gives up: what it cannot finish goes to Newton."""

    budget: int | None = None  # of products

    concludes = False

    def least_cost(self, problem: Problem) -> int:
        return _LEAST_COST

    def init(self, problem: Problem, run: Run) -> Momentum:
        x, zero = run.point.x, jnp.zeros((), problem.dtype)
        length = 1 / largest(run.point.gradient)
        return Momentum(
            jnp.zeros_like(x), zero, length, jnp.ones_like(x), Records.start(run.point.value)
        )

    def step(self, problem: Problem, run: Run, memory: Momentum) -> tuple[Run, Momentum]:
        here, product = run.point, problem.curvature(run.point)
        # A problem that one sweep solves never pays for a scaling; others refine it less and less.
        due = (
            (run.nit > 0)
            & (run.nit & (run.nit - 1) == 0)
            & problem.affords(run.counts, PROBES + _LEAST_COST)
        )
        due &= (run.nit == 1) | jnp.any(memory.scale != 1)
        scale = equilibrate(product, memory.scale, problem.box.lower < problem.box.upper, due)
        counts = run.counts.add(products=jnp.where(due, PROBES, 0))
        weight = jnp.where(jnp.all(scale == memory.scale), memory.weight, 0)
        sweep = _sweep(
            problem,
            product,
            run._replace(counts=counts),
            memory._replace(scale=scale, weight=weight),
        )

        trial, counts = problem.evaluate(sweep.x, sweep.counts)
        accepted = decrease(problem, here, trial) > 0
        run = run._replace(counts=counts).advance(trial, accepted)
        records = memory.records.update(run.point.value, run.optimality(problem))
        finished = ~accepted | (records.idle > _PATIENCE)
        if self.budget is not None:
            finished |= counts.nhev >= self.budget
        if problem.limits.tol is None:
            finished |= stopping.is_tiny(problem, run, trial.x - here.x)
        return run.hand_over(finished), Momentum(
            sweep.direction, sweep.weight, sweep.length, scale, records
        )


def _sweep(
    problem: Problem, product: Callable[[Array], Array], run: Run, memory: Momentum
) -> _Sweep:
    box, tol, preconditioner = problem.box, problem.limits.tol, memory.scale**2
    limit = run.counts.nhev + _SWEEP

    def descend(x: Array, gradient: Array, earlier: Array) -> tuple[Array, ...]:
        free = jnp.where(box.is_held(x, gradient), 0, gradient)
        descent = preconditioner * free
        unmet = jnp.abs(free) > (0 if tol is None else _MARGIN * tol)
        return descent, *sums(descent * gradient, descent * earlier, unmet.astype(x.dtype))

    def advance(state: _Sweep) -> _Sweep:
        x, gradient = state.x, state.gradient
        direction = state.weight * state.direction - state.descent
        direction = jnp.where((state.descent == 0) & ~box.is_interior(x), 0, direction)
        image = product(direction)
        slope, curvature = sums(gradient * direction, direction * image)
        length = jnp.where(
            curvature > 0, -slope / curvature, -jnp.sign(slope) * _GROWTH * jnp.abs(state.length)
        )
        straight = x + length * direction
        clipped = sums(jnp.abs(box.project(straight) - straight))[0] > 0

        def bent() -> tuple[Array, Array]:
            """The least point on the segment to the projection, which takes another product."""
            target = box.project(straight)
            image = product(target - x)
            slope, curvature = sums(gradient * (target - x), (target - x) * image)
            share = jnp.where(
                slope + 0.5 * curvature < 0, 1, jnp.where(slope < 0, -slope / curvature, 0)
            )
            return jnp.where(share == 1, target, x + share * (target - x)), gradient + share * image

        x, gradient = lax.cond(clipped, bent, lambda: (straight, gradient + length * image))
        descent, energy, overlap, unmet = descend(x, gradient, state.gradient)
        counts = state.counts.add(products=1 + clipped)
        unfinished = (unmet > 0) & (energy > problem.eps**2 * first_energy) & (curvature > 0)
        unfinished &= (counts.nhev < limit) & problem.affords(counts, _LEAST_COST)
        weight = jnp.where(curvature > 0, jnp.maximum((energy - overlap) / state.energy, 0), 0)
        return _Sweep(x, gradient, descent, energy, direction, weight, length, counts, unfinished)

    x, gradient = run.point.x, run.point.gradient
    descent, first_energy, _, _ = descend(x, gradient, gradient)
    first = _Sweep(
        x,
        gradient,
        descent,
        first_energy,
        memory.direction,
        memory.weight,
        memory.length,
        run.counts,
        problem.affords(run.counts, _LEAST_COST),
    )
    return lax.while_loop(lambda state: state.unfinished, advance, first)
