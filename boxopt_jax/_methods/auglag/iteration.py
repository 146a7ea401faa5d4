"""One Newton step on the augmented Lagrangian, with the outer iteration where it is due.

If no ρ brings the constraints nearer, the same steps go on with f left out and every constraint
weighted alike. That restores feasibility, or ends at a stationary point of the violation. Curved
constraints may have many of those, so a second restoration from the start must find the same one.
"""

import dataclasses
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import FlatBox, Problem
from boxopt_jax._core.run import Run, Stage, violations
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import dot, largest, scrambled, select, uneven
from boxopt_jax._linalg.norms import norm
from boxopt_jax._linalg.system import Dense, Iterative, System
from boxopt_jax._methods.auglag import damping, derivatives, schedule, search, verdict
from boxopt_jax._methods.auglag.model import Model, minimise
from boxopt_jax._methods.auglag.scaling import Scales
from boxopt_jax._numerics.steps.box_quadratic import Solution
from boxopt_jax._numerics.steps.quadratic_model import Rows

if TYPE_CHECKING:
    from boxopt_jax._methods.auglag import AUGLAG

_FAILURES = 3  # of the outer iteration, before feasibility is restored
_RESTORATIONS = 3  # the most in one run
_SAME = 1e-2  # the share by which two least violations may differ and count as one
_RESUMED = 100  # times the first ρ, after a restoration
_GAIN = 100  # times the negligible reduction, from which a step counts as progress
_CONCAVE = (1e-6, 1e-2)  # a σ for convexity that rounding does not explain; double, single
_PERTURBATION, _PERTURBATIONS = 1e-2, 3  # its size in units of x, and the most in one run
_RIDGE = 10  # accurate steps in a row on a concave model show a ridge with no slope across it
_FORCING = 1e-3  # the share of the residual that conjugate gradients leave while all goes well
_TIGHTENING = 0.1  # its factor for each step that gained nothing
_LEAST_STEP = (4, 1)  # a trial's evaluation, after a round of three products unless W is formed


class Memory(NamedTuple):
    """What one step leaves for the next."""

    outer: schedule.Outer
    scales: Scales
    progress: verdict.Progress
    estimate: Array  # y, the multipliers at which W is taken
    damping: Array  # σ
    restoring: Array  # whether f is left out
    restorations: Array
    on_ridge: Array  # steps in a row
    perturbations: Array
    start: Array
    impasse: Array  # the norm of the violation where a restoration was blocked; zero before that

    @property
    def weight(self) -> Array:
        """Of f in the Lagrangian."""
        return jnp.where(self.restoring, 0, 1).astype(self.damping.dtype)


@dataclasses.dataclass(frozen=True)
class Iteration(Stage):
    """A step builds the model, minimises it, tests the point, and searches along the result."""

    options: "AUGLAG"

    monotone: ClassVar[bool] = False

    def least_cost(self, problem: Problem) -> int:
        return derivatives.cost(problem, self.forms_hessian) + _LEAST_STEP[self.forms_hessian]

    def init(self, problem: Problem, run: Run) -> Memory:
        assert run.dual is not None
        x, values, none = run.point.x, run.dual.values, jnp.int32(0)
        linear, penalty = problem.objective.has_linear_constraints, self.options.penalty
        if linear and self.forms_hessian:
            penalty = max(penalty, problem.by_precision(*schedule.HARMLESS))
        exact = linear and problem.objective.is_quadratic
        return Memory(
            outer=schedule.Outer.first(values, penalty),
            scales=Scales.unknown(x, values),
            progress=verdict.Progress.start(x),
            estimate=jnp.zeros_like(values),
            damping=jnp.asarray(damping.least(problem) if exact else damping.FIRST, x.dtype),
            restoring=jnp.asarray(False),
            restorations=none,
            on_ridge=none,
            perturbations=none,
            start=x,
            impasse=jnp.zeros((), x.dtype),
        )

    def resume(self, problem: Problem, run: Run, memory: Memory, earlier: Memory) -> Memory:
        """The multipliers are kept, with a ρ at which the safeguard lets them be."""
        usable = ~earlier.restoring & jnp.all(jnp.isfinite(earlier.estimate))
        penalty = jnp.minimum(earlier.outer.penalty, problem.by_precision(*schedule.AMPLE))
        outer = memory.outer._replace(
            multipliers=earlier.estimate, penalty=jnp.maximum(memory.outer.penalty, penalty)
        )
        return select(usable, memory._replace(outer=outer, estimate=earlier.estimate), memory)

    def step(self, problem: Problem, run: Run, memory: Memory) -> tuple[Run, Memory]:
        run, memory, model = self._build(problem, run, memory)
        run, model, solution = _minimise(problem, run, memory, model)
        assert run.dual is not None
        estimate = model.rows.cut(model.rows.after(solution.best.rates))
        tested = verdict.judge(
            problem,
            model,
            memory.scales,
            memory.progress,
            x=run.point.x,
            values=run.dual.values,
            step=solution.best.step,
            multipliers=estimate,
            restoring=memory.restoring,
        )
        concave = solution.shift > problem.by_precision(*_CONCAVE)
        undamped = memory.damping <= damping.least(problem)
        # Conjugate gradients cannot find concavity from a point with no slope at all.
        doubtful = concave | (
            not self.forms_hessian and memory.restoring | jnp.all(model.gradient == 0)
        )
        perturb = (tested.stationary & undamped & doubtful) | (memory.on_ridge >= _RIDGE)
        perturb &= memory.perturbations < _PERTURBATIONS
        run, impasse = _conclude(problem, run, memory, tested, tested.final & undamped & ~perturb)
        retreat = impasse > memory.impasse

        step = jnp.where(perturb, _perturbation(problem, run, memory), solution.best.step)
        step = jnp.where(retreat, memory.start - run.point.x, step)
        path = search.Path(
            model=model,
            solution=solution._replace(best=solution.best._replace(step=step)),
            multipliers=(memory.estimate, estimate),
            weight=memory.weight,
            noise=problem.noise(memory.weight * run.point.value) + tested.noise,
            forced=perturb | retreat,
        )
        found = search.backtrack(problem.paused(run.running), run, path)
        run = _advance(problem, run, found, memory.restoring)

        agreement = damping.assess(problem, model, solution, found, tested.negligible)
        # A subproblem without a minimum is never solved, yet only new multipliers make it feasible.
        has_fled = problem.eps * largest(run.point.x) > largest(problem.box.unit(memory.start))
        agreement = agreement._replace(remaining=jnp.where(has_fled, 0, agreement.remaining))
        outer = memory.outer.following(
            problem,
            model,
            memory.scales,
            estimate,
            agreement,
            rounding=tested.rounding,
            growth=self.options.growth,
        )
        outer = select(memory.restoring | perturb, memory.outer, outer)
        gained = found.accepted & (found.reduction > _GAIN * tested.negligible)
        gained |= found.accepted & (found.length == 1) & tested.leaving
        gained |= perturb | ((outer.penalty > memory.outer.penalty) & ~tested.feasible)
        # Only an undamped step can confirm a point.
        confirm = tested.stationary & ~perturb & (agreement.accurate | ~found.shortened)
        on_ridge = concave & ~perturb & agreement.accurate & (solution.shift > memory.damping)
        memory = memory._replace(
            outer=outer,
            progress=memory.progress.update(tested, gained),
            estimate=found.dual.multipliers,
            damping=jnp.where(confirm, damping.least(problem), agreement.damping),
            on_ridge=jnp.where(on_ridge, memory.on_ridge + 1, 0),
            perturbations=memory.perturbations + perturb,
            impasse=impasse,
        )
        return self._change_phase(problem, run, memory, tested.feasible, retreat)

    def _build(self, problem: Problem, run: Run, memory: Memory) -> tuple[Run, Memory, Model]:
        """Differentiate, rescale, and set up the model."""
        assert run.dual is not None
        x, values, restoring = run.point.x, run.dual.values, memory.restoring
        at, counts = derivatives.differentiate(
            problem, run, memory.estimate, memory.weight, self.forms_hessian
        )
        gradient = memory.weight * run.point.gradient
        scales = memory.scales.update(problem, x, gradient, values, at)
        outer = memory.outer.safeguarded(scales)
        penalties = jnp.where(restoring, outer.penalty, outer.penalties(scales))
        violated = violations(problem, values)
        violation = dot(penalties * violated, violated)
        scales = select(restoring & (violation > 0), scales._replace(objective=violation), scales)
        system: System = Iterative(at.hessian.apply, scales.metric)
        if at.hessian.matrix is not None:
            system = Dense(at.hessian.matrix, scales.metric)
        equal = jnp.asarray(problem.objective.is_equality)
        rows = Rows(at.jacobian, outer.multipliers - penalties * values, penalties, equal)
        model = Model(system, gradient, FlatBox(problem.box.lower - x, problem.box.upper - x), rows)
        return run._replace(counts=counts), memory._replace(outer=outer, scales=scales), model

    def _change_phase(
        self, problem: Problem, run: Run, memory: Memory, feasible: Array, retreat: Array
    ) -> tuple[Run, Memory]:
        """Begin or end a restoration, or end a run that has stalled."""
        assert run.dual is not None
        stuck = memory.progress.stalled | (~feasible & (memory.outer.failures >= _FAILURES))
        restore = stuck & ~feasible & ~memory.restoring & (memory.restorations < _RESTORATIONS)
        violated = violations(problem, run.dual.values)
        restore |= retreat & jnp.any(violated != 0)
        resume = memory.restoring & feasible
        penalty = jnp.where(restore, largest(violated) ** -2, _RESUMED * self.options.penalty)
        fresh = self.init(problem, run)
        fresh = fresh._replace(
            outer=fresh.outer._replace(penalty=penalty),
            scales=fresh.scales._replace(reach=memory.scales.reach),
            estimate=jnp.where(restore, -penalty * violated, 0),
            restoring=restore,
            restorations=memory.restorations + restore,
            start=memory.start,
            impasse=memory.impasse,
        )
        changed = restore | resume
        return run.end(Status.STALLED, stuck & ~changed), select(changed, fresh, memory)


@dataclasses.dataclass(frozen=True)
class DenseIteration(Iteration):
    """The same, with matrices in place of products."""

    forms_hessian: ClassVar[bool] = True


def _minimise(
    problem: Problem, run: Run, memory: Memory, model: Model
) -> tuple[Run, Model, Solution]:
    allowed = problem.limits.max_evals - run.counts.nfev - run.counts.nhev
    forcing = jnp.maximum(_FORCING * _TIGHTENING**memory.progress.idle, problem.eps**0.5)
    forcing = forcing.astype(problem.dtype)
    model, solution = minimise(model, memory.estimate, memory.damping, forcing, allowed)
    return run._replace(counts=run.counts.add(products=solution.products)), model, solution


def _conclude(
    problem: Problem, run: Run, memory: Memory, tested: verdict.Verdict, passed: Array
) -> tuple[Run, Array]:
    """End the run at a minimum: of f, or of a violation that never vanished.

    The first of a violation that may have others only sets `Memory.impasse`, which is returned too.
    """
    best = run.best_dual
    assert best is not None
    run = run._replace(dual=tested.dual)
    if problem.limits.tol is None:
        run = run.end(Status.CONVERGED, passed & ~memory.restoring)
    least_violation = jnp.abs(violations(problem, best.values))
    never_feasible = jnp.any(least_violation > best.tolerance)
    blocked = passed & memory.restoring & ~tested.feasible
    infeasible, impasse = blocked & never_feasible, memory.impasse
    if not problem.objective.has_linear_constraints:
        violation = norm(violations(problem, tested.dual.values))
        first = infeasible & (impasse == 0)
        infeasible &= jnp.abs(violation - impasse) <= _SAME * violation
        blocked, impasse = blocked & ~first, jnp.where(first, violation, impasse)
    return run.end(Status.INFEASIBLE, infeasible).end(Status.STALLED, blocked), impasse


def _perturbation(problem: Problem, run: Run, memory: Memory) -> Array:
    """A step along no special direction, to get off a saddle. The next takes the other way."""
    x, (lower, upper) = run.point.x, problem.box
    size = _PERTURBATION * memory.scales.unit * (1 - uneven(len(x), x.dtype) / 2)
    downwards = scrambled(len(x)) ^ (memory.perturbations % 2 == 1)
    return jnp.where((x - size >= lower) & (downwards | (x + size > upper)), -size, size)


def _advance(problem: Problem, run: Run, found: search.Outcome, restoring: Array) -> Run:
    """The multipliers of a restoration say nothing of f, and are not reported."""
    blank = found.dual._replace(
        multipliers=jnp.zeros_like(found.dual.multipliers),
        pull=jnp.zeros_like(found.dual.pull),
        active=jnp.asarray(problem.objective.is_equality),
    )
    run = run._replace(counts=found.counts, dual=select(restoring, blank, found.dual))
    return run.advance(found.point, found.accepted)
