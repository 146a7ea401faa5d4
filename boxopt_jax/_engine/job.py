"""The way from the arrays that a user gave to the result, however the solve between is driven."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from boxopt_jax._compat import meshes
from boxopt_jax._core.problem import Problem
from boxopt_jax._core.result import Result
from boxopt_jax._core.run import Run
from boxopt_jax._engine import loop
from boxopt_jax._engine.implicit import differentiable
from boxopt_jax._engine.loop import Plan, settings
from boxopt_jax._engine.scheduler import scheduled
from boxopt_jax._engine.starts import from_several
from boxopt_jax._tracing.leaves import PyTree, Sealed, split


class Posed:
    """One problem, while it is traced."""

    problem: Problem
    x0: Array
    choices: PyTree = None
    """What was worked out from the inputs, and must be the same in every program of a solve."""

    takes_jacobian: bool = False
    """Whether `report` would do with R of the QR factors of `Evaluation.jacobian`."""

    def report(self, run: Run, factor: Array | None = None) -> Result:
        """What the user gets."""
        raise NotImplementedError


class Job:
    """A kind of problem with its options. Hashable, and holds no arrays."""

    plan: Plan
    solves: ClassVar[bool] = True
    """If not, it has no stages, and is only ever called."""

    @property
    def placement(self) -> meshes.Placement:
        """Where the problem lives."""
        raise NotImplementedError

    def __call__(self, inputs: PyTree) -> Result:
        """The result, from one program that any transformation may take."""
        return fused(self)(inputs).open()

    def pose(self, inputs: PyTree, choices: PyTree = None) -> Posed:
        """The problem, with the `choices` of an earlier call if there was one."""
        raise NotImplementedError

    def report(self, inputs: PyTree, choices: PyTree, run: Run, factor: Any = None) -> Sealed:
        """The result of a run that other programs have made."""
        with settings():
            posed = self.pose(inputs, choices)
            return Sealed(*split(posed.report(loop.finish(posed.problem, run), factor)))

    def stages(self, inputs: PyTree) -> tuple[int, int, float, int]:
        """How many stages `resume` has and all runs need, a gradient's work, and the starts."""
        found = []

        def count(inputs: PyTree) -> None:
            problem = self.pose(inputs).problem
            stages = dataclasses.replace(self.plan, only=0).stages(problem)
            certain = next((i + 1 for i, s in enumerate(stages) if s.concludes), len(stages))
            several = self.plan.starts == 1 and len(stages) > 1
            certain = certain if several and problem.limits.tol is None else 1
            found.append((len(stages) if several else 1, certain, problem.objective.work))

        with settings():
            jax.eval_shape(count, inputs)
        return (*found[0], self.plan.starts)

    def resume(
        self, stage: int | None, inputs: PyTree, state: tuple[PyTree, Run] | None, wanted: Array
    ) -> tuple[PyTree, Run]:
        """The choices and the run after this stage, or with None all, if it is `wanted`."""
        plan = dataclasses.replace(self.plan, only=stage)
        with settings():
            posed = self.pose(inputs, state and state[0])
            problem = posed.problem
            if state is None:
                cap = jnp.where(wanted, problem.limits.max_evals, -1)
                problem = dataclasses.replace(
                    problem, limits=problem.limits._replace(max_evals=cap)
                )
            solve = from_several(plan.starts, scheduled(plan))
            return posed.choices, solve(problem, posed.x0 if state is None else state[1])  # type: ignore[arg-type]


@functools.lru_cache(maxsize=128)
def fused(job: Job) -> Any:
    """The whole job as one jitted function. Dropping it from this cache frees its code."""
    plan, place = job.plan, job.placement
    schedule = from_several(plan.starts, scheduled(plan))

    @differentiable
    def solve(problem: Problem, x0: Array) -> Run:
        run = schedule(problem, x0)
        return run if plan.observer is None else plan.observer.close(run)

    @jax.jit
    def minimize(inputs: PyTree) -> Sealed:
        with settings(), place.in_force():
            posed = job.pose(inputs)
            leaves, skeleton = split(posed.report(solve(posed.problem, posed.x0)))
            return Sealed(meshes.plain(leaves, place.varying), skeleton)

    return minimize
