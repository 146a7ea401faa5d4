"""The costly stage for small n: damped Newton, exact on the box.

An iteration forms the Hessian, raises the damping until a step is accepted, and goes on with the
same Hessian for as long as the steps shrink fast (the chord method). Its parts are in `_numerics`:
`quadratic_model`, `acceptance`, `correction` and `damping`. `ending` decides when it is over.
"""

import dataclasses
import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core import stopping
from boxopt_jax._core.problem import Counts, Point, Problem
from boxopt_jax._core.run import Run, Stage
from boxopt_jax._core.trees import dot, select
from boxopt_jax._methods.auto import ending
from boxopt_jax._methods.auto.obstacles import Obstacle
from boxopt_jax._numerics import correction, damping, quadratic_model
from boxopt_jax._numerics.acceptance import Trial
from boxopt_jax._numerics.progress import Records
from boxopt_jax._numerics.quadratic_model import Model, Step

_TRIALS = 60  # with one Hessian: rejections shorten a step by 2⁻⁶⁰ or more, which is below rounding
# The Hessian is used again if the next step predicts less than this share of the last. At a
# singular minimum the share is never below 1/16, so this also shows that a minimum is regular.
_CONTRACTION = 0.03


class Memory(NamedTuple):
    """What one iteration leaves for the next."""

    damping: Array
    contrast: Array  # of the corrections
    lengths: Array  # of the variables, for the model
    obstacle: Obstacle
    refined: Array  # for `ending`
    records: Records


class _Search(NamedTuple):
    """The trials with one Hessian."""

    point: Point  # the last accepted one
    counts: Counts
    damping: Array
    contrast: Array
    interior: Array  # whether f has jumped at a bound
    predicted_reduction: Array  # of the last accepted step; infinite before the first
    obstacle: Obstacle
    step: Step  # the last one proposed
    rejected: Array  # whether that was tried in vain
    number: Array
    unfinished: Array

    @property
    def has_moved(self) -> Array:
        return self.predicted_reduction < jnp.inf


@dataclasses.dataclass(frozen=True)
class DenseNewton(Stage[Memory]):
    """It ends the run, in success or not."""

    lane_share: ClassVar[float] = 0.5
    forms_hessian: ClassVar[bool] = True

    def least_cost(self, problem: Problem) -> int:
        return problem.size + 1

    def init(self, problem: Problem, run: Run) -> Memory:
        zero = jnp.zeros((), problem.dtype)
        return Memory(
            damping=zero,
            contrast=zero + correction.FIRST_CONTRAST,
            lengths=quadratic_model.first_lengths(problem, run.point.x),
            obstacle=Obstacle.none(run.point),
            refined=zero + jnp.inf,
            records=Records.start(run.point.value),
        )

    def step(self, problem: Problem, run: Run, memory: Memory) -> tuple[Run, Memory]:
        start = run.point
        hessian, counts = problem.hessian(start, run.counts)
        model = Model.at(problem, start, hessian, memory.lengths)
        search = _search(problem, run, model, memory, counts)
        run = run._replace(counts=search.counts).advance(search.point, search.has_moved)

        records = memory.records.update(run.point.value, run.optimality(problem))
        stuck = ~search.has_moved & (search.number < _TRIALS)
        evidence = ending.Evidence(
            hessian=hessian,
            formed_at=start.x,
            moved=search.has_moved,
            step=search.step,
            contraction=search.step.predicted_reduction / search.predicted_reduction,
            regular=search.has_moved & _contracts(search.step, search),
            rejected=search.rejected,
            stalled=stuck | records.is_idle,
        )
        run, refined = ending.conclude_dense(problem, run, evidence, memory.refined)
        run = search.obstacle.blame(problem, run)

        # A fall that rounding could fake must not let a variable without effect run away.
        fell = start.value - run.point.value > problem.noise(start.value)
        move = jnp.where(fell, run.point.x - start.x, 0)
        lengths = quadratic_model.grown_lengths(problem, memory.lengths, run.point.x, move)
        # A search that failed has raised the damping without bound, and says nothing of the next.
        damping = jnp.where(stuck, 0, search.damping)
        return run, Memory(damping, search.contrast, lengths, search.obstacle, refined, records)


def _search(problem: Problem, run: Run, model: Model, memory: Memory, counts: Counts) -> _Search:
    zero, no = jnp.zeros_like(memory.damping), jnp.asarray(False)
    first = _Search(
        point=run.point,
        counts=counts,
        damping=memory.damping,
        contrast=memory.contrast,
        interior=no,
        predicted_reduction=zero + jnp.inf,
        step=Step(jnp.zeros_like(run.point.x), zero, zero, zero, damping=zero + jnp.inf),
        obstacle=memory.obstacle,
        rejected=no,
        number=jnp.int32(0),
        unfinished=problem.affords(run.counts),
    )
    attempt = functools.partial(_attempt, problem, run, model)
    return lax.while_loop(lambda search: search.unfinished, attempt, first)


def _attempt(problem: Problem, run: Run, model: Model, search: _Search) -> _Search:
    """Propose a step, try it if it is worth an evaluation, and adapt the damping."""
    here, run = search.point, run._replace(point=search.point)
    step = model.step(problem, here, search.damping, search.interior, search.unfinished)
    tried = ~search.has_moved | _is_worth_reuse(problem, run, step, search)
    target = problem.box.move(here.x, step.move)
    raw, counts = lax.cond(
        tried, problem.evaluate_raw, lambda _, c: (here, c), target, search.counts
    )
    end = problem.screen(raw)
    trial, counts, contrast = _judge(problem, model, step, search, end, counts)

    accepted = tried & trial.accepted
    point = select(accepted, trial.point, here)
    walled = tried & ~search.interior & trial.is_walled(problem, here)
    adapts = (accepted | ~search.has_moved) & ~walled
    retry = ~search.has_moved & (walled | ~_is_futile(problem, run, model, step, trial))
    unfinished = jnp.where(accepted, ~ending.has_ended(problem, point), retry)
    return _Search(
        point=point,
        counts=counts,
        damping=jnp.where(adapts, damping.updated(step, trial, search.number), step.damping),
        contrast=contrast,
        interior=search.interior | walled,
        predicted_reduction=jnp.where(
            accepted, step.predicted_reduction, search.predicted_reduction
        ),
        obstacle=search.obstacle.note(problem, raw, end),
        step=step,
        rejected=tried & ~accepted & trial.point.usable,
        number=search.number + 1,
        unfinished=unfinished & (search.number + 1 < _TRIALS) & problem.affords(counts),
    )


def _judge(
    problem: Problem, model: Model, step: Step, search: _Search, end: Point, counts: Counts
) -> correction.Corrected:
    here = search.point
    # A move that rounding has swallowed earns nothing, and would keep the damping from easing.
    swallowed = (end.x == here.x) & ~step.is_undamped(problem.eps)
    lost = dot(here.gradient, jnp.where(swallowed, step.move, 0))
    step = step._replace(predicted_reduction=step.predicted_reduction + lost)
    first = correction.Corrected(Trial.of(problem, here, step, end), counts, search.contrast)
    if problem.objective.is_quadratic:  # its valleys are straight
        return first
    curved = ~search.has_moved & jnp.any(end.x != here.x)
    return correction.correct(problem, model, here, step, first, curved)


def _contracts(step: Step, search: _Search) -> Array:
    return step.predicted_reduction <= _CONTRACTION * search.predicted_reduction


def _is_worth_reuse(problem: Problem, run: Run, step: Step, search: _Search) -> Array:
    if problem.limits.tol is None:
        return _contracts(step, search) & ~stopping.is_settled(
            problem, run, step.move, step.predicted_reduction
        )
    return _contracts(step, search)


def _is_futile(problem: Problem, run: Run, model: Model, step: Step, trial: Trial) -> Array:
    """Whether no shorter step can succeed where this one was rejected."""
    unmoved = jnp.all(trial.point.x == run.point.x)
    futile = unmoved & ((step.predicted_reduction > 0) | (step.damping > 1 / problem.eps))
    if problem.limits.tol is None:
        left = ending.resolvable(problem, run, step.move, step.predicted_reduction)
        hidden = left <= ending.rounding(problem, run, model.matrix)[0]
        futile |= hidden & step.is_undamped(problem.eps) & trial.point.usable
    return futile
