"""TRDC: Le Thi, Huynh, Pham Dinh, Vaz and Vicente (2013). This file is Algorithm 3.1."""

import dataclasses
import math
from typing import ClassVar, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.options import require, require_between, require_count
from boxopt_jax._core.problem import Counts, Point, Problem
from boxopt_jax._core.run import LearningStage, Method, Run, Stage
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import dot, largest, select
from boxopt_jax._methods.trdc import subproblem
from boxopt_jax._methods.trdc.model import POWER_STEPS, first_eigenvector, quadratic_model
from boxopt_jax._numerics.searches.progress import newton_decrease

_SHRINK, _GROW = 0.5, 2.0  # γ₁ = γ₂ and γ₃ of section 4.1
_MOST_TRIALS = 100  # in one iteration; each at least halves the radius
_ITERATIONS = 1000  # maxiter of section 4.1


@dataclasses.dataclass(frozen=True)
class TRDC(Method):
    """A trust region in the sup norm, whose subproblem is solved by the DC algorithm.

    Attributes:
        ratio: What the decrease in f is compared with: that of the `"model"`, as in Algorithm
            3.1, or the lower `"bound"` on it of equation (10).
        inner_iterations: The most steps of the DC algorithm for one subproblem (l₀).
        inner_tol: The DC algorithm ends once the model's projected gradient has shrunk to this
            share of the objective's.
        first_rho: The DC algorithm starts with ρ at this share of the Hessian's norm.
        rho_factor: The factor by which ρ grows when the model does not fall.
        first_radius: The trust radius at the start (Δ₀).
        max_radius: The trust radius grows no further than this, or than the largest |x_i|.
        accept_ratio: The least ratio at which a step is taken (η₁).
        shrink_ratio: Below this ratio the radius is halved (η₂).
        grow_ratio: Above this ratio the radius is doubled (η₃).
        dense_limit: Up to this many variables the Hessian is formed once per iteration. Above
            it, each inner step takes a Hessian-vector product.
    """

    ratio: Literal["model", "bound"] = "model"
    inner_iterations: int = 300
    inner_tol: float = 1e-2
    first_rho: float = 2.0**-6
    rho_factor: float = 2.0
    first_radius: float = 1.0
    max_radius: float = 1000.0
    accept_ratio: float = 1e-3
    shrink_ratio: float = 0.25
    grow_ratio: float = 0.75
    dense_limit: int = 32

    def __post_init__(self) -> None:
        require(self, "ratio", self.ratio in ("model", "bound"), '"model" or "bound"')
        require_count(self, 0, "dense_limit")
        require_count(self, 1, "inner_iterations")
        require(self, "inner_tol", 0 <= self.inner_tol < 1, "at least 0 and below 1")
        require(self, "first_rho", 0 < self.first_rho <= 1, "above 0 and at most 1")
        require_between(self, 1, math.inf, "rho_factor")
        require_between(self, 0, math.inf, "first_radius")
        require(self, "max_radius", self.max_radius >= self.first_radius, "at least `first_radius`")
        require_between(self, 0, 1, "accept_ratio")
        for name, below in (("shrink_ratio", "accept_ratio"), ("grow_ratio", "shrink_ratio")):
            holds = getattr(self, below) <= getattr(self, name) < 1
            require(self, name, holds, f"at least `{below}` and below 1")

    def _planned_work(self, size: int) -> int:
        """The Hessian products of the paper's limit on iterations."""
        return _ITERATIONS * (size if size <= self.dense_limit else self.inner_iterations)

    def _stages(self, problem: Problem) -> tuple[Stage, ...]:
        return (_Iteration(self),)


class _Memory(NamedTuple):
    curvature: Array  # an estimate of the Hessian's dominant eigenvector
    radius: Array  # Δ
    step: Array  # p of the last iteration, from which the DC algorithm starts


class _Trial(NamedTuple):
    point: Point
    counts: Counts
    radius: Array
    step: Array
    number: Array
    accepted: Array
    stalled: Array  # whether even a start from p = 0 gave no step that moves x


@dataclasses.dataclass(frozen=True)
class _Iteration(LearningStage):
    """A step repeats Algorithm 3.1 on one model until a trial point is accepted."""

    options: TRDC
    lane_share: ClassVar[float] = 0.25  # lanes wait for the longest inner loop among them

    def least_cost(self, problem: Problem) -> int:
        return 1 + (problem.size if problem.size <= self.options.dense_limit else POWER_STEPS + 1)

    def init(self, problem: Problem, run: Run) -> _Memory:
        x = run.point.x
        radius = jnp.maximum(self.options.first_radius, problem.eps**0.5 * largest(x))
        return _Memory(first_eigenvector(problem), radius, jnp.zeros_like(x))

    def step(self, problem: Problem, run: Run, memory: _Memory) -> tuple[Run, _Memory]:
        options, here = self.options, run.point
        dense = problem.size <= options.dense_limit
        model, counts = quadratic_model(problem, here, run.counts, memory.curvature, dense)
        rules = subproblem.Rules(
            options.inner_iterations, options.inner_tol, options.first_rho, options.rho_factor
        )

        def affords_trial(counts: Counts) -> Array:
            return problem.affords(counts, model.cost + 1)

        def unfinished(trial: _Trial) -> Array:
            open_ = ~trial.accepted & ~trial.stalled & (trial.number < _MOST_TRIALS)
            return open_ & affords_trial(trial.counts)

        def attempt(trial: _Trial) -> _Trial:
            # Step 1.
            solution = subproblem.solve(
                problem, model, trial.counts, trial.radius, trial.step, rules
            )
            step, predicted = solution.step, solution.gain
            # Step 2.
            point, counts = problem.evaluate(problem.box.move(here.x, step), solution.counts)
            if options.ratio == "bound":  # equation (10)
                predicted = dot(solution.rho * step, step) / (2 * options.inner_iterations)
            ratio = jnp.nan_to_num(newton_decrease(problem, here, point) / predicted)
            useful = (solution.gain > 0) & jnp.any(point.x != here.x)
            accepted = useful & (ratio >= options.accept_ratio)
            # Step 3. If the start from the last step led nowhere, the next is from p = 0.
            radius = self._next_radius(trial.radius, ratio, step, here.x)
            return _Trial(
                select(accepted, point, here),
                counts,
                jnp.where(useful, radius, trial.radius),
                jnp.where(useful, step, 0),
                trial.number + 1,
                accepted,
                stalled=~useful & jnp.all(trial.step == 0),
            )

        no = jnp.asarray(False)
        first = _Trial(here, counts, memory.radius, memory.step, jnp.int32(0), no, no)
        trial = lax.while_loop(unfinished, attempt, first)
        run = run._replace(counts=trial.counts).advance(trial.point, trial.accepted)
        run = run.end(Status.MAX_EVALS, ~trial.accepted & ~affords_trial(trial.counts))
        run = run.end(Status.STALLED, ~trial.accepted)
        return run, _Memory(model.eigenvector, trial.radius, trial.step)

    def _next_radius(self, radius: Array, ratio: Array, step: Array, x: Array) -> Array:
        """The update of section 4.1."""
        options = self.options
        grown = jnp.minimum(_GROW * radius, jnp.maximum(options.max_radius, largest(x)))
        # A radius that still holds a rejected step would only bring that step back.
        binding = jnp.where(ratio < options.accept_ratio, largest(step), radius)
        kept = jnp.where(ratio < options.shrink_ratio, _SHRINK * binding, radius)
        return jnp.where(ratio > options.grow_ratio, grown, kept)
