"""One inner iteration of the paper's appendix A, with the outer one where it is due."""

import dataclasses
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core import stopping
from boxopt_jax._core.problem import Problem
from boxopt_jax._core.run import LearningStage, Run
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import dot, select
from boxopt_jax._methods.noptiq import inequalities, schedule, search, verdict
from boxopt_jax._methods.noptiq.barrier import Barrier, Direction, Iterate
from boxopt_jax._methods.noptiq.inequalities import Normals, Sample
from boxopt_jax._numerics.limited_memory.compact import Compact, first_scale, is_storable
from boxopt_jax._numerics.limited_memory.pairs import Pairs
from boxopt_jax._numerics.searches.progress import Records

if TYPE_CHECKING:
    from boxopt_jax._methods.noptiq import NOPTIQ

_STILL = 8  # a step of this many rounding errors has not moved x
_IDLE = 6  # such steps in a row, before the run has stalled
_TINY_STEPS = 2  # tiny Newton steps in a row, before the default test is tried
_DAMPING = 0.2  # Powell's: a corrected pair has this share of the model's curvature


class Memory(NamedTuple):
    """What one iteration leaves for the next."""

    curvature: Pairs
    scale: Array  # θ for as long as there is no pair
    entered: Array  # whether the first step, which finds an interior point, was taken
    level: schedule.Level
    jacobian: Array
    values: Array  # c
    multipliers: Array  # λ
    reach: Array  # the largest |x_i| so far
    idle: Array
    tiny_steps: Array
    records: Records

    def iterate(self, run: Run) -> Iterate:
        """z at the run's point."""
        sample = Sample(run.point, self.values[: len(self.jacobian)], self.jacobian)
        return Iterate(sample, self.values, self.multipliers)

    def at(self, level: schedule.Level, z: Iterate) -> "Memory":
        """The memory of a run that has moved to z."""
        return self._replace(
            level=level,
            jacobian=z.sample.jacobian,
            values=z.values,
            multipliers=z.multipliers,
            reach=jnp.maximum(self.reach, jnp.abs(z.sample.point.x)),
        )

    def size(self, run: Run) -> Array:
        """|x|, but where x is near zero, the size that sets the rounding errors there."""
        return jnp.maximum(jnp.abs(run.point.x), jnp.minimum(self.reach, 1))


@dataclasses.dataclass(frozen=True)
class Iteration(LearningStage):
    """The first step enters the interior, and each later one is a Newton step."""

    options: "NOPTIQ"
    constrained: bool

    monotone: ClassVar[bool] = False

    def init(self, problem: Problem, run: Run) -> Memory:
        n, p = problem.size, inequalities.count(problem)
        ones, one = jnp.ones(p + 2 * n, problem.dtype), jnp.ones((), problem.dtype)
        return Memory(
            curvature=Pairs.empty(self.options.memory, n, problem.dtype),
            scale=one,
            entered=jnp.bool_(False),
            level=schedule.Level(one, one, Barrier(ones, jnp.zeros_like(ones))),
            jacobian=jnp.zeros((p, n), problem.dtype),
            values=ones,
            multipliers=ones,
            reach=jnp.abs(run.point.x),
            idle=jnp.int32(0),
            tiny_steps=jnp.int32(0),
            records=Records.start(one * jnp.inf),
        )

    def step(self, problem: Problem, run: Run, memory: Memory) -> tuple[Run, Memory]:
        return lax.cond(
            memory.entered,
            lambda: self._newton_step(problem.paused(memory.entered), run, memory),
            lambda: self._enter(problem.paused(~memory.entered), run, memory),
        )

    def _enter(self, problem: Problem, run: Run, memory: Memory) -> tuple[Run, Memory]:
        sample, counts = schedule.interior_sample(problem, run)
        level, z = schedule.first(problem, sample, self.options.barrier)  # step 1
        run = run._replace(counts=counts).advance(sample.point, sample.usable)
        scale = first_scale(problem, sample.point)
        memory = memory.at(level, z)._replace(scale=scale, entered=jnp.bool_(True))
        if self.constrained:
            dual = verdict.dual(problem, z, scale, memory.size(run))
            run = run._replace(dual=select(sample.usable, dual, run.dual))
        return run.end(Status.STALLED, ~sample.usable), memory

    def _newton_step(self, problem: Problem, run: Run, memory: Memory) -> tuple[Run, Memory]:
        options, level, size = self.options, memory.level, memory.size(run)
        old = memory.iterate(run)
        matrix = Compact.of(memory.curvature, memory.scale)  # step 3
        normals = Normals(memory.jacobian, problem.box)
        direction, sound = level.barrier.newton(old, normals, matrix)  # steps 4 and 5
        direction = Direction(*(jnp.where(sound, part, 0) for part in direction))
        z, counts, length, accepted = search.backtrack(  # steps 6 and 7
            problem,
            level.barrier,
            old,
            direction,
            run.counts,
            size=size,
            armijo=options.sufficient_decrease,
            trials=options.max_search,
        )
        run = run._replace(counts=counts).advance(z.sample.point, accepted)

        step = run.point.x - old.sample.point.x
        moved = jnp.any(jnp.abs(step) > _STILL * problem.eps * size)
        model = length * (
            normals.pull(old.multipliers + direction.dual) - old.sample.point.gradient
        )
        change = _change_of_slope(problem, old.sample, z, step, model)  # step 8
        failed = ~accepted & problem.affords(counts)
        pairs = matrix.pairs.forget(failed).push(step, change, moved & is_storable(step, change))

        solved, waiting = schedule.is_solved(problem, level, z)  # step 10
        idle = jnp.where(moved, 0, memory.idle + (failed | ~waiting) + failed)
        scale = jnp.where(failed, first_scale(problem, run.point), matrix.scale)
        memory = memory._replace(curvature=pairs, scale=scale, idle=idle)
        stalled, fresh = idle >= _IDLE, Records.start(jnp.full_like(level.mu, jnp.inf))
        if self.constrained:
            run = run._replace(dual=verdict.dual(problem, z, matrix.scale, size))
            striding = jnp.any(jnp.abs(step) > problem.eps**0.5 * size)  # so not in rounding noise
            memory = memory._replace(records=select(striding, fresh, memory.records))
            run, memory = _conclude(problem, run, memory, z, direction, stalled)
        following = schedule.following(problem, level, z, size, options.reduction)  # step 11
        after, z = select(solved | ~moved, following, (level, z))
        if self.constrained:
            again = schedule.first(problem, z.sample, options.barrier)
            outgrown = schedule.is_outgrown(problem, level, z, options.barrier)
            after, z = select(outgrown, again, (after, z))
        records = select(solved & (after.mu < level.mu), fresh, memory.records)
        return run.end(Status.STALLED, stalled), memory.at(after, z)._replace(records=records)


def _change_of_slope(problem: Problem, old: Sample, z: Iterate, step: Array, model: Array) -> Array:
    """y of (2.4). If it shows no positive curvature, Powell's mixture of it with `model`, Ms."""
    bending = Normals(z.sample.jacobian - old.jacobian, problem.box).general_pull(z.multipliers)
    change = z.sample.point.gradient - old.point.gradient - bending
    fixed = problem.box.lower == problem.box.upper
    change, model = jnp.where(fixed, 0, change), jnp.where(fixed, 0, model)
    seen, expected = dot(step, change), dot(step, model)
    curved = seen > problem.eps * jnp.linalg.norm(step) * jnp.linalg.norm(change)  # step 9
    share = (1 - _DAMPING) * expected / (expected - seen)
    return jnp.where(curved, change, share * change + (1 - share) * model)


def _conclude(
    problem: Problem, run: Run, memory: Memory, z: Iterate, direction: Direction, stalled: Array
) -> tuple[Run, Memory]:
    """With general constraints the engine leaves stalls and the default test to the method."""
    records = memory.records.update(run.point.value, run.optimality(problem))
    stalled, tiny_steps = stalled | records.has_stalled(run.nit), memory.tiny_steps
    if problem.limits.tol is None:
        tiny = jnp.all(jnp.abs(direction.primal) <= stopping.resolution(problem, run))
        tiny_steps = jnp.where(tiny & (memory.curvature.count > 0), tiny_steps + 1, 0)
    run = verdict.conclude(
        problem, run, z, memory.scale, memory.size(run), tiny_steps >= _TINY_STEPS, stalled
    )
    return run, memory._replace(records=records, tiny_steps=tiny_steps)
