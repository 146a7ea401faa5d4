"""Newton's method for a large problem whose Hessian is a band, in some order of the variables.

Its cost does not depend on the conditioning, but a well-conditioned problem is solved for less by
the other stages. So those run until they have spent about what the band would cost. The last one
resumes when steps with the band have ended, and it alone tests the answer.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core import stopping
from boxopt_jax._core.problem import Counts, FlatBox, Point, Problem
from boxopt_jax._core.run import Run, Stage
from boxopt_jax._core.trees import select, when
from boxopt_jax._methods.auto.truncated_newton import backtrack
from boxopt_jax._numerics import band_quadratic, sparsity
from boxopt_jax._numerics.dense import one_by_one
from boxopt_jax._numerics.progress import Records
from boxopt_jax._numerics.sparsity import Pattern

_FIRST_LOOK = 120  # evaluations and products: by then the look adds under 3% to the cost
_ITERATIONS, _FACTORS = 10, 30  # that a typical solve takes
_OPERATIONS = 50  # multiplications of a factorisation that take as long as a variable's product
_CREDIT = 250  # a price that the last stage pays at once, since it seldom ends for much less
_PATIENCE = 3  # iterations that set no record
_ACCURATE = 0.02  # a model is trusted if it missed the reduction by less than this share
_COUPLING = 1e-3  # the share of its row's size that scales a variable with no diagonal


def _spent(counts: Counts) -> Array:
    return counts.nfev + counts.nhev


def _price(problem: Problem, pattern: Pattern) -> Array:
    """What a solve with this band would cost, in products. Infinite if there is no band."""
    cost, width = pattern.cost.astype(problem.dtype), pattern.width.astype(problem.dtype)
    price = _ITERATIONS * cost + _FACTORS * (width**2 / _OPERATIONS + 2 * pattern.bordering)
    stored = pattern.width <= sparsity.capacity(problem.objective.layout.shapes)
    return jnp.where(stored, price, jnp.inf)


def _look(problem: Problem, point: Point) -> Pattern:
    return sparsity.look(problem.curvature(point), problem.objective.layout.shapes, problem.dtype)


class Waiting(NamedTuple):
    """The memory of the cheap stage, and when to leave it."""

    inner: Any
    price: Array  # negative until it is known


@dataclasses.dataclass(frozen=True)
class UntilBand(Stage):
    """`stage`, until it has spent the price of a solve with the band."""

    stage: Stage

    def least_cost(self, problem: Problem) -> int:
        return self.stage.least_cost(problem)

    def init(self, problem: Problem, run: Run) -> Waiting:
        return Waiting(self.stage.init(problem, run), -jnp.ones((), problem.dtype))

    def resume(self, problem: Problem, run: Run, memory: Waiting, earlier: Waiting) -> Waiting:
        return memory._replace(inner=self.stage.resume(problem, run, memory.inner, earlier.inner))

    def step(self, problem: Problem, run: Run, memory: Waiting) -> tuple[Run, Waiting]:
        after, inner = self.stage.step(problem, run, memory.inner)
        late = (after.stage == run.stage) & (_spent(after.counts) >= _FIRST_LOOK)
        due = late & (memory.price < 0) & problem.affords(after.counts, sparsity.LOOK)
        price = when(due, lambda _: _price(problem, _look(problem, after.point)), memory.price)
        after = after._replace(counts=after.counts.add(products=due * sparsity.LOOK))
        paid = late & (price >= 0) & (_spent(after.counts) >= price)
        return after.hand_over(paid), Waiting(inner, price)


class Guess(NamedTuple):
    """What one Newton iteration leaves for the next."""

    pattern: Pattern  # with a negative width before the look, and too wide once it is done with
    start: band_quadratic.Start
    trusted: Array  # whether the last model predicted its step well
    records: Records


class Both(NamedTuple):
    """The memories of the last stage and of the steps with the band."""

    inner: Any
    guess: Guess


class _Proposal(NamedTuple):
    direction: Array
    reduction: Array  # that the model predicts
    is_newton: Array
    usable: Array
    counts: Counts
    guess: Guess


@dataclasses.dataclass(frozen=True)
class WithBand(Stage):
    """`stage`, with steps that use the band in place of its own while they are worth their price.

    Such a step minimises the shifted Newton model over the box, and searches towards that point.
    """

    stage: Stage
    lane_share: ClassVar[float] = 0.25

    def least_cost(self, problem: Problem) -> int:
        return self.stage.least_cost(problem)

    def init(self, problem: Problem, run: Run) -> Both:
        guess = Guess(
            pattern=Pattern.unknown(problem.size),
            start=band_quadratic.Start.cold(problem.size, problem.dtype),
            trusted=jnp.asarray(problem.objective.is_quadratic),
            records=Records.start(run.point.value),
        )
        return Both(self.stage.init(problem, run), guess)

    def step(self, problem: Problem, run: Run, memory: Both) -> tuple[Run, Both]:
        def with_band(state: tuple[Run, Guess]) -> tuple[Run, Guess]:
            return _step(problem.paused(due), *state)

        def without(state: tuple[Run, Any]) -> tuple[Run, Any]:
            return self.stage.step(problem.paused(left), *state)

        pattern = memory.guess.pattern
        due = (pattern.width < 0) | _is_worth(problem, pattern, run.counts)
        due &= problem.affords(run.counts)
        after, guess = when(due, with_band, (run, memory.guess))
        left = (after.nit == run.nit) & problem.affords(after.counts, self.least_cost(problem))
        after, inner = when(left, without, (after, memory.inner))
        return after, Both(inner, guess)


def _is_worth(problem: Problem, pattern: Pattern, counts: Counts) -> Array:
    paid = _price(problem, pattern) <= _spent(counts) + _CREDIT
    return paid & (pattern.width >= 0) & problem.affords(counts, pattern.cost + 2)


def _step(problem: Problem, run: Run, guess: Guess) -> tuple[Run, Guess]:
    proposal = _propose(problem, run.point, run.counts, guess)
    found = backtrack(
        problem.paused(proposal.usable),
        run.point,
        proposal.counts,
        proposal.direction,
        jnp.int32(0),
    )
    tried = proposal.counts.nhev > run.counts.nhev + sparsity.LOOK * (guess.pattern.width < 0)
    missed = jnp.abs(run.point.value - found.point.value - proposal.reduction)
    trusted = missed <= _ACCURATE * proposal.reduction + problem.eps**0.5 * jnp.abs(run.point.value)
    trusted = jnp.where(tried, trusted | problem.objective.is_quadratic, guess.trusted)
    run = run._replace(counts=found.counts).advance(found.point, found.accepted)
    records = select(
        tried, guess.records.update(run.point.value, run.optimality(problem)), guess.records
    )
    # A subproblem that resumed the last one may have jammed. The next one starts afresh.
    start = proposal.guess.start
    start = start._replace(barrier=jnp.where(found.accepted, start.barrier, 0))
    finished = (~found.accepted & (guess.start.barrier == 0)) | (records.idle > _PATIENCE)
    if problem.limits.tol is None:
        finished |= proposal.is_newton & stopping.is_tiny(problem, run, proposal.direction)
    pattern = proposal.guess.pattern
    pattern = pattern._replace(width=jnp.where(tried & finished, problem.size, pattern.width))
    return run, Guess(pattern, start, trusted, records)


@one_by_one
def _propose(problem: Problem, point: Point, counts: Counts, guess: Guess) -> _Proposal:
    """Under `vmap` the problems take turns, so that only one band is in memory."""
    product, shapes = problem.curvature(point), problem.objective.layout.shapes
    due = (guess.pattern.width < 0) & problem.affords(counts, sparsity.LOOK)
    pattern = lax.cond(
        due, lambda: sparsity.look(product, shapes, problem.dtype), lambda: guess.pattern
    )
    counts, guess = counts.add(products=due * sparsity.LOOK), guess._replace(pattern=pattern)

    def newton() -> _Proposal:
        order = sparsity.inverse(pattern.position)
        ordered = sparsity.reordered(product, pattern.position, order)
        allowed = problem.limits.max_evals - _spent(counts) - 1  # one is left for the search
        storage = sparsity.storage(shapes, problem.dtype)
        band = sparsity.measure(ordered, pattern, storage, allowed - 1)
        model, start = _model(problem, point, band, guess, order)
        solution = band_quadratic.minimize(ordered, model, start, allowed - band.products)
        step = sparsity.permute(solution.step, pattern.position)
        # Widening that did not make the band match is not tried again.
        width = jnp.where(band.matches, band.width, pattern.width)
        widest = jnp.where(band.matches, pattern.widest, width)
        learned = pattern._replace(width=width, widest=widest)
        return _Proposal(
            # A little further, so that rounding cannot leave a variable short of its bound.
            direction=step * (1 + 4 * jnp.finfo(step.dtype).eps),
            reduction=solution.reduction,
            is_newton=solution.is_newton,
            usable=solution.fits,
            counts=counts.add(products=band.products + solution.products),
            guess=guess._replace(pattern=learned, start=solution.start),
        )

    no = jnp.asarray(False)
    nothing = _Proposal(jnp.zeros_like(point.x), jnp.zeros_like(point.value), no, no, counts, guess)
    return lax.cond(_is_worth(problem, pattern, counts), newton, lambda: nothing)


def _model(
    problem: Problem, point: Point, band: sparsity.Band, guess: Guess, order: Array
) -> tuple[band_quadratic.Model, band_quadratic.Start]:
    """The subproblem and its start, in the band's order."""
    x, gradient, lower, upper = (
        sparsity.permute(vector, order) for vector in (point.x, point.gradient, *problem.box)
    )
    unit, sides = FlatBox(lower, upper).unit(x), guess.start.sides
    # A variable with no curvature at all gets that of a step of its own size.
    scale = jnp.maximum(jnp.abs(band.diagonal), _COUPLING * band.sizes)
    scale = jnp.where(scale > 0, scale, jnp.where(gradient == 0, 1, jnp.abs(gradient) / unit))
    noise = problem.eps * band.sizes * jnp.abs(x)
    side = (x >= upper).astype(sides.dtype) - (x <= lower)
    sides = jnp.where(side == 0, sides, jnp.where(side * gradient <= noise, side, 0))
    model = band_quadratic.Model(band, gradient, lower - x, upper - x, scale, noise, guess.trusted)
    return model, guess.start._replace(sides=sides)
