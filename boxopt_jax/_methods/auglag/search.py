"""Backtracking on the augmented Lagrangian, along x + αd + α²e.

A straight step leaves a curved constraint, and pays ρ for that. So a trial that is rejected for
this reason alone gives a second-order correction e (Fletcher, 1982), which bends the path. So
neither the path nor what is judged along it is that of `backtracking`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Counts, Point, Problem
from boxopt_jax._core.run import Dual, Run, violations
from boxopt_jax._core.trees import dot, largest, select, when
from boxopt_jax._methods.auglag import derivatives
from boxopt_jax._methods.auglag.model import Model, to_accuracy
from boxopt_jax._numerics.searches import progress
from boxopt_jax._numerics.steps.box_quadratic import Solution

_SUFFICIENT = 0.05  # share of the predicted reduction
_LONGEST = 10  # units that a variable may move in one step
_SHORTER = (0.1, 0.5)  # the range of what a rejection multiplies α by
_CORRECTIONS = 3  # at one α
_TRIALS = 30  # enough halvings for a step of 10⁻⁹
_SHORT = 0.6  # a step below eps to this power is below the noise of every measure of it
_CORRECTION_ACCURACY = 1e-3  # of conjugate gradients


class Path(NamedTuple):
    """What to search along, and how to judge it."""

    model: Model
    solution: Solution
    multipliers: tuple[Array, Array]  # y at α = 0 and at α = 1
    weight: Array  # of f: one, or zero while feasibility is restored
    noise: Array  # the rounding error of the Lagrangian's value
    forced: Array  # whether any usable point will do


class Outcome(NamedTuple):
    """The last trial."""

    point: Point
    dual: Dual
    counts: Counts
    length: Array  # α
    reduction: Array  # of the augmented Lagrangian
    accepted: Array
    shortened: Array  # whether a rejection has cut α
    trials: Array


class _Search(NamedTuple):
    outcome: Outcome
    bend: Array  # e
    corrections: Array


def backtrack(problem: Problem, run: Run, path: Path) -> Outcome:
    """Shorten and bend the step until the augmented Lagrangian falls enough."""
    assert run.dual is not None
    model, rows, (best, face, damping, _) = path.model, path.model.rows, path.solution
    x, values, (old, new) = run.point.x, run.dual.values, path.multipliers
    unit = problem.box.unit(x)

    def unfinished(state: _Search) -> Array:
        last = state.outcome
        visible = jnp.any(x + last.length * best.step != x)
        return ~last.accepted & visible & (last.trials < _TRIALS) & problem.affords(last.counts)

    def attempt(state: _Search) -> _Search:
        last, length = state.outcome, state.outcome.length
        target = problem.box.move(x, best.step + length * state.bend, length)
        point, counts = problem.evaluate(target, last.counts)
        multipliers = jnp.where(length == 1, new, old + length * (new - old))
        dual = last.dual._replace(
            values=problem.objective.constraints(point.x, problem.parameters),
            multipliers=multipliers,
            pull=derivatives.pull(problem, point.x, multipliers),
            active=rows.equal | (multipliers > 0),
        )
        usable = (
            point.usable & jnp.all(jnp.isfinite(dual.values)) & jnp.all(jnp.isfinite(dual.pull))
        )
        # A value of −∞ ends the run, which only a feasible point may do.
        feasible = jnp.all(jnp.abs(violations(problem, dual.values)) <= dual.tolerance)
        usable &= (point.value > -jnp.inf) | feasible

        lagrangian = _lagrangian_change(run, path, point, dual)
        reduction = -lagrangian - rows.change(dual.values - values, multipliers)
        reduction = jnp.where(usable & ~jnp.isnan(reduction), reduction, -jnp.inf)
        wanted = -_SUFFICIENT * length * best.value
        accepted = usable & ((reduction >= wanted) | path.forced | (point.value == -jnp.inf))
        accepted |= (
            usable
            & jnp.all(jnp.abs(best.step) <= problem.eps**_SHORT * unit)
            & (-best.value <= path.noise)
        )

        bend, again = state.bend, jnp.asarray(False)
        if not problem.objective.has_linear_constraints:
            error = dual.values - values - rows.jacobian.apply(point.x - x)
            if_linear = -lagrangian - rows.change(length * best.rates, multipliers)
            again = usable & ~accepted & (if_linear >= wanted) & (state.corrections < _CORRECTIONS)

            def correct(_: tuple[Array, Array]) -> tuple[Array, Array]:
                pull = rows.jacobian.transpose(jnp.where(face.active, rows.penalties * error, 0))
                rough = to_accuracy(model, _CORRECTION_ACCURACY, jnp.where(face.free, pull, 0))
                budget = jnp.where(again, problem.limits.max_evals - counts.nfev - counts.nhev, 0)
                move, convex, products, _ = rough.solve(face, damping, pull, budget - 1)
                return jnp.where(convex, move / length**2, jnp.inf), jnp.int32(products)

            bend, products = when(again, correct, (bend, jnp.int32(0)))
            counts, root = counts.add(products=products), jnp.sqrt(model.system.diagonal)
            minor = length * largest(root * bend) <= largest(root * best.step)
            bend, again = jnp.where(minor, bend, 0), again & minor
        shorter = progress.parabola_minimum(2 * length * best.value, reduction, *_SHORTER)
        keep = accepted | again
        outcome = Outcome(
            point=point,
            dual=dual,
            counts=counts,
            length=jnp.where(keep, length, length * shorter),
            reduction=reduction,
            accepted=accepted,
            shortened=last.shortened | ~keep,
            trials=last.trials + 1,
        )
        return _Search(outcome, bend, jnp.where(again, state.corrections + 1, 0))

    stretch = largest(best.step / jnp.where(unit > 0, unit, 1))
    no, none = jnp.asarray(False), jnp.int32(0)
    first = Outcome(
        point=run.point,
        dual=run.dual,
        counts=run.counts,
        length=jnp.minimum(1, _LONGEST / stretch),
        reduction=jnp.zeros_like(stretch),
        accepted=no,
        shortened=no,
        trials=none,
    )
    last = lax.while_loop(unfinished, attempt, _Search(first, jnp.zeros_like(x), none)).outcome
    point, dual = select(last.accepted, (last.point, last.dual), (run.point, run.dual))
    return last._replace(point=point, dual=dual)


def _lagrangian_change(run: Run, path: Path, point: Point, dual: Dual) -> Array:
    """The change in f − yᵀc, by the trapezoid rule where the values agree with that."""
    assert run.dual is not None
    by_value = jnp.where(path.weight > 0, point.value - run.point.value, 0)
    by_value -= dot(dual.multipliers, dual.values - run.dual.values)
    before = path.model.gradient - path.model.rows.jacobian.transpose(dual.multipliers)
    after = path.weight * point.gradient - dual.pull
    by_slope = dot(before + after, point.x - run.point.x) / 2
    return jnp.where(jnp.abs(by_value - by_slope) <= path.noise, by_slope, by_value)
