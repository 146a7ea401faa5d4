"""The outer iterations: the first barrier problem, when each is solved, and the next one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Counts, Problem
from boxopt_jax._core.run import Run
from boxopt_jax._core.trees import largest, uneven
from boxopt_jax._methods.noptiq import inequalities
from boxopt_jax._methods.noptiq.barrier import Barrier, Iterate
from boxopt_jax._methods.noptiq.inequalities import Normals, Sample

_PUSH = 0.01  # the least distance of the first iterate from a bound, in units of x
_RETREATS, _RETREAT = 12, 10  # where the functions are not finite, the push is divided so often
_ASIDE = (0.5, 0.4)  # the most of a push by which an infeasible start moves, and the spread of that
_LEAST_POWER = 0.75  # of the least normal number: a μ that leaves room to be divided by a slack
_CLEAR = 1e-3  # a constraint is soft unless it holds by this many of its units
_SOFTNESS = 0.03  # the first a, in units of the constraint
_FAR = 30  # a violation of this many a shows that the shift costs too little
_OUTGROWN = 1e3  # times the first slope, at which the outer iterations begin again
_STATIONARITY, _CENTRALITY = 10, 0.999  # the factors of μ in the tolerances of step 11
_FLOOR = 4  # rounding errors of a general constraint, below which its slack is not driven


class Level(NamedTuple):
    """One outer iteration."""

    first_mu: Array  # μ₀
    mu: Array
    barrier: Barrier


def interior_sample(problem: Problem, run: Run) -> tuple[Sample, Counts]:
    """The start, moved clear of its bounds.

    An infeasible start also moves a little along no special direction. It may be a stationary
    point of the violation, or the unconstrained minimum, where f shows no scale.
    """
    x, (lower, upper) = run.point.x, problem.box
    push = _PUSH * inequalities.unit(problem, x)
    target = jnp.clip(x, lower + push, upper - push)
    if run.dual is not None:
        shares = _ASIDE[0] - _ASIDE[1] * uneven(len(x), x.dtype)
        target += jnp.where(
            jnp.any(inequalities.mirrored(problem, run.dual.values) <= 0), shares * push, 0
        )

    def unfinished(state: tuple[Sample, Counts, Array]) -> Array:
        sample, counts, share = state
        return ~sample.usable & (share > (1 / _RETREAT) ** _RETREATS) & problem.affords(counts)

    def attempt(state: tuple[Sample, Counts, Array]) -> tuple[Sample, Counts, Array]:
        _, counts, share = state
        return *inequalities.evaluate(problem, x + share * (target - x), counts), share / _RETREAT

    p = inequalities.count(problem)
    unknown = run.point._replace(value=jnp.full_like(run.point.value, jnp.inf))
    blank = Sample(unknown, jnp.zeros(p, x.dtype), jnp.zeros((p, len(x)), x.dtype))
    return lax.while_loop(unfinished, attempt, (blank, run.counts, jnp.ones((), x.dtype)))[:2]


def first(problem: Problem, sample: Sample, share: float) -> tuple[Level, Iterate]:
    """Step 1, with μ₀ = share·max |g_i|·unit_i and λ₀ = μ₀/c."""
    x, (lower, upper) = sample.point.x, problem.box
    unit = inequalities.unit(problem, x)
    change = largest(sample.point.gradient * unit)
    mu = share * jnp.where(change > _least_mu(problem), change, 1)
    span = jnp.maximum(jnp.sum(jnp.abs(sample.jacobian) * unit, axis=1), jnp.abs(sample.values))
    softness = jnp.where(sample.values > _CLEAR * span, 0, _SOFTNESS * jnp.where(span > 0, span, 1))
    barrier = Barrier(mu * _breadth(sample, unit), jnp.pad(softness, (0, 2 * len(x))))
    gaps = jnp.maximum(jnp.stack([x - lower, upper - x]), problem.eps * unit)
    values = inequalities.values_at(problem, sample, jnp.append(sample.values, gaps))
    return Level(mu, mu, barrier), Iterate(
        sample, values, barrier.weights / barrier.slack(values)[0]
    )


def is_solved(problem: Problem, level: Level, z: Iterate) -> tuple[Array, Array]:
    """Step 10, and whether μ alone is what keeps the iterate from going further.

    The test on ∇ₓℓ asks for no more than rounding allows, or than `tol` needs.
    """
    point, barrier = z.sample.point, level.barrier
    normals, unit = Normals(z.sample.jacobian, problem.box), inequalities.unit(problem, point.x)
    movable = (unit > 0) & ~z.sample.indifferent
    residual = jnp.where(movable, jnp.abs(point.gradient - normals.pull(z.multipliers)), 0)
    slack, _ = barrier.slack(z.values)
    strain = jnp.max(barrier.softness / slack, initial=1)  # of the most violated constraint
    within = residual * unit <= _STATIONARITY * level.mu * strain
    terms = jnp.abs(point.gradient) + z.multipliers[: len(normals.jacobian)] @ abs(normals.jacobian)
    negligible = residual <= _FLOOR * problem.eps * terms
    if problem.limits.tol is not None:
        negligible |= residual <= problem.limits.tol / 2
    central = jnp.abs(z.multipliers * slack - barrier.weights) <= _CENTRALITY * barrier.weights
    felt = level.mu > jnp.maximum(problem.eps**2 * largest(terms * unit), _least_mu(problem))
    return jnp.all(within | negligible) & jnp.all(central), jnp.all(within) & felt & (strain < _FAR)


def following(
    problem: Problem, level: Level, z: Iterate, size: Array, reduction: float
) -> tuple[Level, Iterate]:
    """Step 11. No slack is driven below the rounding error of its inequality."""
    old, unit = level.barrier, inequalities.unit(problem, z.sample.point.x)
    noise = inequalities.noise(problem, z.sample, size)
    floor = jnp.concatenate([_FLOOR * noise, *(problem.eps**2 * size,) * 2])
    soft = (old.softness > 0) & (z.values < old.softness)  # one that clearly holds becomes hard
    softness = jnp.where(soft, jnp.maximum(old.softness / reduction, floor), 0)
    far = jnp.any(soft & (z.values < -_FAR * old.softness))
    mu = jnp.where(far, level.mu, jnp.maximum(level.mu / reduction, _least_mu(problem)))
    least = jnp.minimum(z.multipliers * floor, reduction * old.weights)
    barrier = Barrier(jnp.maximum(mu * _breadth(z.sample, unit), least), softness)
    # A smaller a changes the slack itself. The Newton step is right only from the centre.
    centred = barrier.weights / barrier.slack(z.values)[0]
    multipliers = jnp.where(soft & (softness > floor), centred, z.multipliers)
    return Level(level.first_mu, mu, barrier), z._replace(multipliers=multipliers)


def is_outgrown(problem: Problem, level: Level, z: Iterate, share: float) -> Array:
    """Whether f has proved far steeper than at the start, so that μ₀ was far too small."""
    point, normals = z.sample.point, Normals(z.sample.jacobian, problem.box)
    # A slope that a bound takes up, which may be infinite, says nothing of the scale.
    balanced, unit = normals.general_pull(z.multipliers), inequalities.unit(problem, point.x)
    change = jnp.minimum(largest(balanced * unit), largest(point.gradient * unit))
    return share * change > _OUTGROWN * level.first_mu


def _least_mu(problem: Problem) -> float:
    return float(jnp.finfo(problem.dtype).tiny) ** _LEAST_POWER


def _breadth(sample: Sample, unit: Array) -> Array:
    """For each inequality, about how many variables it involves. Its μ is that many times larger.

    Otherwise a curved constraint on many variables would leave each of them almost no room.
    """
    rows = jnp.abs(sample.jacobian) * unit
    most = jnp.max(rows, axis=1)
    counts = jnp.where(most > 0, jnp.sum(rows, axis=1) / most, len(unit))
    return jnp.pad(counts, (0, 2 * len(unit)), constant_values=1)
