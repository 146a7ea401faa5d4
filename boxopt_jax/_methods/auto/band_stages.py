"""The stages that turn to `band_newton` once it is worth its price.

Its price does not depend on the conditioning, but a well-conditioned problem is solved for less by
the other stages. So those run until they have spent about what the band would cost. The last one
resumes when steps with the band have ended, and it alone tests the answer. A fit does not wait for
a narrow band, since steps that know no scales can throw a peak off its data.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import Problem
from boxopt_jax._core.run import Routine, Run, Stage
from boxopt_jax._linalg.sparsity import Pattern
from boxopt_jax._methods.auto.band_newton import (
    FIRST_DAMPING,
    SLOW_STEPS,
    Guess,
    band_step,
    pattern_at,
)
from boxopt_jax._methods.auto.band_price import (
    cost_of_look,
    find_pattern,
    is_fit,
    is_worth,
    price_of,
    spent,
    work,
)
from boxopt_jax._numerics.searches.progress import Records
from boxopt_jax._numerics.steps import band_quadratic

_FIRST_LOOK = 120  # evaluations and products: by then the look adds under 3% to the cost
_WITHOUT, _LOOK, _WITH = range(3)  # the turns of the last stage


class Waiting(NamedTuple):
    """The memory of the cheap stage, and when to leave it."""

    inner: Any
    price: Array  # negative until it is known
    looks: Array  # whether the next step finds it


@dataclasses.dataclass(frozen=True)
class UntilBand(Stage[Waiting]):
    """`stage`, until it has spent the price of a solve with the band."""

    stage: Stage
    concludes = False

    def least_cost(self, problem: Problem) -> int:
        return self.stage.least_cost(problem)

    def init(self, problem: Problem, run: Run) -> Waiting:
        unknown = -jnp.ones((), problem.dtype)
        looks = is_fit(problem) & problem.affords(run.counts, cost_of_look(problem))
        return Waiting(self.stage.init(problem, run), unknown, looks)

    @property
    def routines(self) -> tuple[Routine, ...]:
        return self.step, self._look

    def turn(self, memory: Waiting) -> Array:
        return memory.looks.astype(jnp.int32)

    def resume(self, problem: Problem, run: Run, memory: Waiting, earlier: Waiting) -> Waiting:
        return memory._replace(inner=self.stage.resume(problem, run, memory.inner, earlier.inner))

    def step(self, problem: Problem, run: Run, memory: Waiting) -> tuple[Run, Waiting]:
        after, inner = self.stage.step(problem, run, memory.inner)
        late = (after.stage == run.stage) & (spent(after.counts) >= _FIRST_LOOK)
        due = late & (memory.price < 0) & problem.affords(after.counts, cost_of_look(problem))
        paid = late & (memory.price >= 0) & (work(after.counts) >= memory.price)
        return after.hand_over(paid), Waiting(inner, memory.price, due)

    def _look(self, problem: Problem, run: Run, memory: Waiting) -> tuple[Run, Waiting]:
        price = price_of(problem, find_pattern(problem, problem.curvature(run.point)))
        run = run._replace(counts=run.counts.add(products=cost_of_look(problem)))
        memory = Waiting(memory.inner, price, jnp.asarray(False))
        return run.hand_over(work(run.counts) >= price), memory


class Both(NamedTuple):
    """The memories of the last stage and of the steps with the band."""

    inner: Any
    guess: Guess
    turn: Array


@dataclasses.dataclass(frozen=True)
class WithBand(Stage[Both]):
    """`stage`, with steps that use the band in place of its own while they are worth their price.

    Such a step minimises the shifted Newton model over the box, and searches towards that point.
    With no `stage`, the next one takes over in its place.
    """

    stage: Stage | None
    lane_share: ClassVar[float] = 0.25

    def least_cost(self, problem: Problem) -> int:
        return self.stage.least_cost(problem) if self.stage else 1

    def init(self, problem: Problem, run: Run) -> Both:
        start = band_quadratic.Start.cold(problem.size, problem.dtype)
        first = (is_fit(problem) & (run.nit == 0)).astype(problem.dtype) * FIRST_DAMPING
        guess = Guess(
            pattern=Pattern.unknown(problem.size),
            start=start._replace(damping=start.damping + first),
            scale=jnp.zeros_like(run.point.x),
            radius=jnp.asarray(jnp.inf, problem.dtype),
            trusted=jnp.asarray(problem.objective.is_quadratic),
            gauss_newton=jnp.int32(SLOW_STEPS),
            records=Records.start(run.point.value),
        )
        return Both(self.stage and self.stage.init(problem, run), guess, _turn(problem, run, guess))

    @property
    def routines(self) -> tuple[Routine, ...]:
        return self.step, self._look, self._with_band

    def turn(self, memory: Both) -> Array:
        return memory.turn

    def step(self, problem: Problem, run: Run, memory: Both) -> tuple[Run, Both]:
        if self.stage is None:
            return run.hand_over(True), memory
        run, inner = self.stage.step(problem, run, memory.inner)
        return run, Both(inner, memory.guess, _turn(problem, run, memory.guess))

    def _look(self, problem: Problem, run: Run, memory: Both) -> tuple[Run, Both]:
        guess = memory.guess
        guess = guess._replace(pattern=pattern_at(problem, run.point, run.counts, guess))
        run = run._replace(counts=run.counts.add(products=cost_of_look(problem)))
        return run, Both(memory.inner, guess, _turn(problem, run, guess))

    def _with_band(self, problem: Problem, run: Run, memory: Both) -> tuple[Run, Both]:
        after, guess = band_step(problem, run, memory.guess)
        turn = jnp.where(after.nit > run.nit, _turn(problem, after, guess), _WITHOUT)
        return after, Both(memory.inner, guess, turn)


def _turn(problem: Problem, run: Run, guess: Guess) -> Array:
    looks = (guess.pattern.width < 0) & problem.affords(run.counts, cost_of_look(problem))
    turn = jnp.where(is_worth(problem, guess.pattern, run.counts), _WITH, _WITHOUT)
    return jnp.where(looks, _LOOK, turn).astype(jnp.int32)
