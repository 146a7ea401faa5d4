"""The cheap stage: BFGS on the variables not held at a bound, along the projected path.

A step is one evaluation. The line search is state rather than an inner loop, so under `vmap` no
lane waits for another's search. The stage never gives up: what it cannot finish goes to Newton.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core import stopping
from boxopt_jax._core.problem import Problem, Setting
from boxopt_jax._core.run import Evaluation, Evaluator, Routine, Run, Stage
from boxopt_jax._core.trees import sums, when
from boxopt_jax._methods.auto import curvature as evaluate
from boxopt_jax._methods.auto.inverse_hessians import Dense, Inverse, Pair
from boxopt_jax._numerics.limited_memory.compact import first_scale
from boxopt_jax._numerics.limited_memory.pairs import Pairs
from boxopt_jax._numerics.searches.progress import ARMIJO, decrease_from, retreat

_REJECTIONS = 12  # in a row, before the search has failed
_QUADRATIC = 1e-4  # f was quadratic if the slopes predicted its change to within this share
_RELAPSE = 10  # a step on which it was not undoes this many on which it was
_REVIEW = 250  # evaluations between two looks at the scales of the variables
_CAUTION = (
    1e-6  # a pair needs sᵀy above this share of −gᵀs, or its update would be all but singular
)
_NEAR = (1.5e-4, 1e-3)  # a relative step from which Newton needs one or two; double, single
_VANISHED = 0.1  # a variable keeps this share of the largest size that it has had
_GROWTH = 4.0  # of the step, where the slope did not flatten


class Search(NamedTuple):
    """The search along clip(x + length·direction)."""

    curvature: Dense | Pairs
    direction: Array
    length: Array
    rejections: Array
    quadratic_steps: Array  # grows while f behaves like a quadratic along the steps


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Stage[Search]):
    """Runs for at most `budget` evaluations, with `inverse` from `inverse_hessians`.

    With `patience`, it also ends after about so many steps on which f was quadratic, or once the
    variables prove badly scaled. Newton finishes such problems at far less cost. It comes
    `in_halves` unless its memory is too large to be copied at each step.
    """

    inverse: Inverse
    budget: int
    patience: int | None = None
    in_halves: bool = True
    concludes = False
    has_cheap_steps = True

    @property
    def evaluators(self) -> tuple[Evaluator, ...]:
        return (evaluate.gradient,) if self.in_halves else ()

    @property
    def routines(self) -> tuple[Routine, ...]:
        return () if self.in_halves else (self.step,)

    def init(self, problem: Setting, run: Run) -> Search:
        curvature = self.inverse.empty(problem.size, problem.dtype)
        gradient = _free_gradient(problem, run)
        length, zero = 1 / first_scale(problem, run.point), jnp.int32(0)
        return Search(curvature, -gradient, length, zero, zero)

    def resume(self, problem: Setting, run: Run, memory: Search, earlier: Search) -> Search:
        learned = earlier.curvature.count > 0
        product = self.inverse.apply(earlier.curvature, _free_gradient(problem, run))
        direction = _downhill(problem, run, product)
        length = jnp.where(learned, 1, memory.length)
        return memory._replace(curvature=earlier.curvature, direction=direction, length=length)

    def target(self, setting: Setting, run: Run, memory: Search) -> Array:
        return run.point.x + jnp.where(run.point.usable, memory.length * memory.direction, 0)

    def step(self, problem: Problem, run: Run, memory: Search) -> tuple[Run, Search]:
        at = run.point._replace(x=run.point.x + memory.length * memory.direction)
        return self.advance(problem, run, memory, evaluate.gradient(problem, at))

    def advance(
        self, problem: Setting, run: Run, memory: Search, evaluation: Evaluation
    ) -> tuple[Run, Search]:
        assert evaluation.point is not None
        here, trial = run.point, problem.screen(evaluation.point)
        counts = run.counts.add(gradients=1)
        step = trial.x - here.x
        # Only the variables that moved show their curvature.
        change = jnp.where(step == 0, 0, trial.gradient - here.gradient)
        slope, s_dot_y, squared, taken, planned = sums(
            here.gradient * step, change * step, change**2, step**2, memory.direction**2
        )
        gain = decrease_from(problem, here.value, trial.value, -slope - 0.5 * s_dot_y)
        accepted = (slope < 0) & (gain >= -ARMIJO * slope)
        run = run._replace(counts=counts).advance(trial, accepted)

        convex = (s_dot_y > -_CAUTION * slope) & (squared > 0) & (squared < jnp.inf)
        curvature, product = self.inverse.update(
            memory.curvature,
            Pair(step, change, s_dot_y),
            accepted & convex,
            _free_gradient(problem, run),
        )
        direction = _downhill(problem, run, product)

        # A step that the box cut short must get shorter than what was left of it.
        shorter = jnp.sqrt(taken / planned) * retreat(slope, gain, memory.rejections)
        length = jnp.where(accepted, _GROWTH * memory.length, shorter)
        length = jnp.where(accepted & convex, 1, length)
        rejections = jnp.where(accepted, 0, memory.rejections + 1)
        finished = (rejections > _REJECTIONS) | (counts.nfev >= self.budget)
        finished |= ~accepted & (jnp.abs(slope) <= problem.eps * problem.noise(here.value))
        quadratic_steps = memory.quadratic_steps
        if self.patience is not None:
            quadratic = jnp.abs(gain + slope + 0.5 * s_dot_y) <= _QUADRATIC * jnp.abs(slope)
            quadratic_steps = jnp.maximum(quadratic_steps + jnp.where(quadratic, 1, -_RELAPSE), 0)
            due, no = counts.nfev % _REVIEW == 0, jnp.asarray(False)
            uneven = when(due, lambda _: self.inverse.is_badly_scaled(curvature), no)
            finished |= (quadratic_steps >= self.patience) | uneven
        if run.travel is not None:
            # The default test needs a Newton step, so hand over once one or two will do.
            size = jnp.maximum(stopping.sizes(problem, run), _VANISHED * run.reach)
            near = jnp.abs(length * direction) <= problem.by_precision(*_NEAR) * size
            finished |= jnp.all(near) & (curvature.count > 0)
        return run.hand_over(finished), Search(
            curvature, direction, length, rejections, quadratic_steps
        )


def _downhill(problem: Setting, run: Run, product: Array) -> Array:
    return jnp.where(problem.box.is_held(run.point.x, run.point.gradient), 0, -product)


def _free_gradient(problem: Setting, run: Run) -> Array:
    return jnp.where(problem.box.is_held(run.point.x, run.point.gradient), 0, run.point.gradient)
