"""One Newton step on the augmented Lagrangian, with the outer iteration where it is due."""

import dataclasses
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import FlatBox, Problem
from boxopt_jax._core.run import Dual, Run, Stage, violations
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import dot, largest, scrambled, select, uneven
from boxopt_jax._methods.auglag import active_set, derivatives, scaling, search, verdict
from boxopt_jax._methods.auglag.model import Face, Model
from boxopt_jax._numerics import progress

if TYPE_CHECKING:
    from boxopt_jax._methods.auglag import AUGLAG


class Memory(NamedTuple):
    multipliers: Array  # λ
    estimate: Array  # y
    penalty: Array
    weights: Array
    scale: Array
    damping: Array
    violation: Array
    futile: Array
    restoring: Array
    restorations: Array
    record: Array
    idle: Array
    kicks: Array
    reach: Array
    inner: Array


@dataclasses.dataclass(frozen=True)
class Iteration(Stage):
    options: "AUGLAG"
    dense: bool

    monotone: ClassVar[bool] = False
    lane_share: ClassVar[float] = 0.5

    def least_cost(self, problem: Problem) -> int:
        return derivatives.cost(problem, self.dense) + 1

    def init(self, problem: Problem, run: Run) -> Memory:
        assert run.dual is not None
        zeros, one, none = (
            jnp.zeros_like(run.dual.values),
            jnp.ones((), problem.dtype),
            jnp.int32(0),
        )
        return Memory(
            zeros,
            zeros,
            one * self.options.penalty,
            zeros,
            one,
            one * 1e-2,
            one * jnp.inf,
            none,
            jnp.asarray(False),
            none,
            one * jnp.inf,
            none,
            none,
            jnp.abs(run.point.x),
            none,
        )

    def step(self, problem: Problem, run: Run, memory: Memory) -> tuple[Run, Memory]:
        assert run.dual is not None
        box, x, values, eps = problem.box, run.point.x, run.dual.values, problem.eps
        equal, restoring = jnp.asarray(problem.objective.is_equality), memory.restoring
        weight = jnp.where(restoring, 0, 1).astype(x.dtype)
        least = eps**1.5
        at, counts = derivatives.differentiate(problem, run, memory.estimate, weight, self.dense)
        gradient, violated = weight * run.point.gradient, violations(problem, values)
        otherwise = jnp.where(restoring, dot(memory.weights * violated, violated), memory.scale)
        scales = scaling.measure(problem, x, gradient, values, at, otherwise)
        weights = jnp.where(restoring, memory.weights, scaling.weights(scales, memory.weights))
        penalties = jnp.where(restoring, 1, memory.penalty) * weights
        model = Model(
            gradient,
            at.hessian,
            at.jacobian,
            memory.multipliers - penalties * values,
            penalties,
            equal,
            scales.metric,
            FlatBox(box.lower - x, box.upper - x),
        )
        slope = gradient - at.jacobian.transpose(memory.estimate)
        free = (box.lower < box.upper) & (~box.is_held(x, slope) | (slope == 0))
        face = Face(free, equal | (memory.estimate > 0) | (model.estimates > 0))
        diagonal = model.diagonal(face)
        budget = problem.limits.max_evals - counts.nfev - counts.nhev
        solution = active_set.minimise(model, face, memory.damping, diagonal, budget)
        best = solution.best
        estimate = model.cut(model.estimates - penalties * best.rates)

        reach = jnp.maximum(memory.reach, jnp.abs(x))
        tight = verdict.sizes(problem, model, scales, x, estimate, reach)
        wide = verdict.sizes(problem, model, scales, x, estimate, jnp.inf)
        tolerance = problem.by_precision(*verdict.AT_REST.feasibility) * wide.constraints
        dual = Dual(
            values, estimate, at.jacobian.transpose(estimate), equal | (estimate > 0), tolerance
        )
        strict = verdict.errors(problem, model, dual, best.step, tight, verdict.STRICT)
        loose = verdict.errors(problem, model, dual, best.step, wide, verdict.AT_REST)
        error = jnp.maximum(strict.stationarity, jnp.where(restoring, 0, strict.complementarity))
        closer = error < 0.5 * memory.record
        resting = (memory.idle >= 3) & ~closer
        errors = select(resting, loose, strict)
        first_order = (errors.stationarity <= 1) & (restoring | (errors.complementarity <= 1))
        undamped = memory.damping <= least
        concave = solution.damping > problem.by_precision(1e-6, 1e-2)
        if not self.dense:
            concave |= restoring | jnp.all(gradient == 0) & jnp.any(at.curvature > 0)
        kick = first_order & undamped & concave & (memory.kicks < 2)
        passed = first_order & undamped & (errors.step <= 1) & ~kick
        feasible = loose.violation <= 1

        run = run._replace(counts=counts.add(products=solution.products), dual=dual)
        was_feasible = run._replace(dual=run.best_dual._replace(tolerance=tolerance)).is_feasible(
            problem
        )
        if problem.limits.tol is None:
            run = run.end(Status.CONVERGED, passed & ~restoring)
        run = run.end(Status.INFEASIBLE, passed & restoring & ~feasible & ~was_feasible)
        run = run.end(Status.STALLED, passed & restoring & ~feasible)

        signs = jnp.where(x <= box.lower, 1, jnp.where((x >= box.upper) | scrambled(len(x)), -1, 1))
        shove = 1e-2 * scales.unit * signs * (1 - 0.5 * uneven(len(x), x.dtype))
        noise = progress.noise(problem, weight * run.point.value) + 4 * eps * (
            scales.objective + dot(jnp.abs(estimate), wide.constraints)
        )
        path = search.Path(
            model,
            solution._replace(best=best._replace(step=jnp.where(kick, shove, best.step))),
            diagonal,
            (memory.estimate, estimate),
            weight,
            noise,
            kick,
        )
        found = search.backtrack(problem.paused(run.running), run, path)
        hidden = found.dual._replace(multipliers=0 * estimate, pull=jnp.zeros_like(x), active=equal)
        run = run._replace(counts=found.counts, dual=select(restoring, hidden, found.dual)).advance(
            found.point, found.accepted
        )

        # damping
        norm = dot(model.metric * best.step, best.step)
        predicted = solution.damping * norm / 2 - best.value
        ratio = found.reduction / predicted
        null = (found.trials == 0) | (predicted <= wide.negligible)
        whole = found.accepted & (found.length == 1)
        accurate = null | (whole & (jnp.abs(ratio - 1) < 0.1))
        stiffness = jnp.maximum(
            jnp.abs(dot(best.slope - gradient, best.step)) / norm, solution.damping
        )
        raised = solution.damping + stiffness * jnp.minimum(1 / found.length - 1, 1e3) / 2
        eased = solution.damping / jnp.where(accurate, 30, jnp.where(ratio > 0.5, 4, 1))
        damping = jnp.where(found.shortened & ~null & (norm > 0), raised, eased)
        damping = jnp.clip(jnp.where(first_order & ~kick, 0, damping), least, 1 / eps)

        # outer iteration
        shift = (estimate - memory.multipliers) / penalties
        remaining = jnp.where(
            whole,
            predicted * jnp.minimum(jnp.abs(1 - ratio), 1) + solution.damping * norm,
            predicted,
        )
        due = (
            ~restoring
            & ~kick
            & (null | ~found.accepted | (remaining <= dot(penalties * shift, shift)))
        )
        violation = largest(jnp.where(shift == 0, 0, shift / scales.rows))
        met = largest(jnp.where(shift == 0, 0, shift / tight.constraints)) <= problem.by_precision(
            *verdict.STRICT.feasibility
        )
        slow = ~met & (violation > 0.25 * memory.violation)
        most = problem.by_precision(1e12, 1e5)
        cheap = self.dense & ~met & accurate & (memory.penalty < problem.by_precision(1e6, 1e3))
        grow = due & (slow | cheap) & (memory.penalty < most)
        penalty = jnp.where(grow, memory.penalty * self.options.growth, memory.penalty)
        penalty = jnp.where(
            due & met & (penalty > problem.by_precision(1e4, 1e2)),
            penalty / self.options.growth,
            penalty,
        )
        futile = jnp.where(
            due,
            jnp.where(
                ~grow & ~feasible & (violation > 0.9 * memory.violation), memory.futile + 1, 0
            ),
            memory.futile,
        )

        gained = found.accepted & (found.reduction > 100 * wide.negligible)
        idle = jnp.where(closer | gained | kick | (grow & ~feasible), 0, memory.idle + 1)
        stalled = idle >= 10
        after = memory._replace(
            multipliers=jnp.where(due, estimate, memory.multipliers),
            estimate=found.dual.multipliers,
            penalty=penalty,
            weights=weights,
            scale=scales.objective,
            damping=damping,
            violation=jnp.where(due, violation, memory.violation),
            futile=futile,
            record=jnp.where(kick, jnp.inf, jnp.where(closer | gained, error, memory.record)),
            idle=idle,
            kicks=memory.kicks + kick,
            reach=reach,
            inner=jnp.where(due, 0, memory.inner + 1),
        )
        restore = ~restoring & ~feasible & (stalled | (futile >= 3)) & (memory.restorations < 3)
        resume = restoring & feasible
        fresh = self.init(problem, run)._replace(reach=reach, restorations=memory.restorations)
        left = violations(problem, run.dual.values)
        even = jnp.full_like(values, 1 / largest(left) ** 2)
        after = select(
            restore,
            fresh._replace(
                restoring=jnp.asarray(True),
                restorations=memory.restorations + 1,
                weights=even,
                estimate=-even * left,
            ),
            after,
        )
        after = select(resume, fresh._replace(penalty=fresh.penalty * 100), after)
        return run.end(Status.STALLED, (stalled | (futile >= 3)) & ~restore & ~resume), after
