"""Newton's method for a large problem whose Hessian is a band, or comes from a grid.

Its cost does not depend on the conditioning, but a well-conditioned problem is solved for less by
the other stages. So those run until they have spent about what the band would cost. The last one
resumes when steps with the band have ended, and it alone tests the answer. A fit does not wait for
a narrow band, since steps that know no scales can throw a peak off its data.

Distant parts of such a problem have little to do with each other, so each variable has a damping of
its own, which follows the model's error in its neighbourhood.

A sum of squares takes the band of the Gauss-Newton matrix while that makes fast progress (Fletcher
and Xu, 1987), and where its Hessian is concave on most variables.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core import stopping
from boxopt_jax._core.problem import Counts, FlatBox, Point, Problem
from boxopt_jax._core.run import Routine, Run, Stage
from boxopt_jax._core.trees import largest, select, when
from boxopt_jax._linalg import multilevel, sparsity
from boxopt_jax._linalg.dense import one_by_one
from boxopt_jax._linalg.operators import Product
from boxopt_jax._linalg.sparse import Sparse, Workspace
from boxopt_jax._linalg.sparsity import Pattern
from boxopt_jax._methods.auto.model import NEEDLESS, TO_BOUNDARY
from boxopt_jax._methods.auto.truncated_newton import line_search
from boxopt_jax._numerics.searches.backtracking import Search
from boxopt_jax._numerics.searches.progress import Records
from boxopt_jax._numerics.steps import band_quadratic

_FIRST_LOOK = 120  # evaluations and products: by then the look adds under 3% to the cost
_ITERATIONS, _FACTORS = 10, 30  # that a typical solve takes
_REFINEMENTS = 3  # the iterations that a quadratic takes
_OPERATIONS = 200  # multiplications of a factorisation that count as much as a variable's product
_ON_GRID = 40  # the products of an iteration with the levels of a grid, at the least
_EVALUATION = 3  # products that take as long as an evaluation with its step of L-BFGS, at the least
_CREDIT = 250  # a price that the last stage pays at once, since it seldom ends for much less
_LEAST_STEP = 3  # beside the band: a product for the solve, one for its image, and an evaluation
_PATIENCE = 3  # iterations that set no record
_ACCURATE = 0.02  # a model is trusted if it missed the reduction by less than this share
_DAMPING = 4  # the factor by which it moves; it falls by the cube after a trusted step
_FIRST_DAMPING = 1.0  # of a fit: it halves the first step. With none, one peak in thirty is lost
_MISSED = 0.5  # a curvature above the model's by this share halves the gain of its Newton step
_WIDESPREAD = 0.5  # a Hessian that is concave on more of the variables gives way to Gauss-Newton
_GROWTH = 10  # of the step where the Hessian is indefinite, so that the shift sets no length
_FAST = 0.2  # the share of f that a fast step removes, as in Fletcher and Xu
_SLOW_STEPS = 3  # slow Gauss-Newton steps before the Hessian is tried
_WITHOUT, _LOOK, _WITH = range(3)  # the turns of the last stage
_OVERSHOOT = 4  # rounding errors beyond a bound, so that no variable is left short of it
_COUPLING = 1e-3  # the share of its row's size that scales a variable with no diagonal


def _spent(counts: Counts) -> Array:
    return counts.nfev + counts.nhev


def _work(counts: Counts) -> Array:
    """In products."""
    return _EVALUATION * counts.nfev + counts.nhev


def _is_fit(problem: Problem) -> bool:
    return problem.objective.shows_squares and _has_squares(problem)


def _price(problem: Problem, pattern: Pattern) -> Array:
    """What a solve with this band would cost, in products. Infinite if there is no band."""
    cost, width = pattern.cost.astype(problem.dtype), pattern.width.astype(problem.dtype)
    iterations = _REFINEMENTS if problem.objective.is_quadratic else _ITERATIONS
    price = iterations * cost + _FACTORS * (width**2 / _OPERATIONS + 2 * pattern.bordering)
    price = jnp.where(_is_fit(problem) & (pattern.width <= sparsity.NARROW), 0, price)
    stored = pattern.width <= sparsity.capacity(problem.objective.layout.shapes)
    return jnp.where(stored, jnp.where(pattern.on_grid, iterations * _ON_GRID, price), jnp.inf)


def _grid(problem: Problem) -> multilevel.Shape | None:
    return sparsity.grid(problem.objective.layout.shapes, problem.objective.arrangements)


def _look(problem: Problem, product: Product) -> Pattern:
    shapes, dtype = problem.objective.layout.shapes, problem.dtype
    pattern = sparsity.look(product, shapes, dtype)
    return pattern.or_grid(product, _grid(problem), sparsity.widest_on_grid(shapes), dtype)


def _cost_of_look(problem: Problem) -> int:
    return sparsity.LOOK + (multilevel.LOOK if _grid(problem) else 0)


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
        looks = _is_fit(problem) & problem.affords(run.counts, _cost_of_look(problem))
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
        late = (after.stage == run.stage) & (_spent(after.counts) >= _FIRST_LOOK)
        due = late & (memory.price < 0) & problem.affords(after.counts, _cost_of_look(problem))
        paid = late & (memory.price >= 0) & (_work(after.counts) >= memory.price)
        return after.hand_over(paid), Waiting(inner, memory.price, due)

    def _look(self, problem: Problem, run: Run, memory: Waiting) -> tuple[Run, Waiting]:
        price = _price(problem, _look(problem, problem.curvature(run.point)))
        run = run._replace(counts=run.counts.add(products=_cost_of_look(problem)))
        memory = Waiting(memory.inner, price, jnp.asarray(False))
        return run.hand_over(_work(run.counts) >= price), memory


class Guess(NamedTuple):
    """What one Newton iteration leaves for the next."""

    pattern: Pattern  # with a negative width before the look, and too wide once it is done with
    start: band_quadratic.Start
    scale: Array  # D, in the band's order
    radius: Array  # the longest move that an indefinite model may make
    trusted: Array  # whether the last model predicted its step well
    gauss_newton: Array  # steps that are still to use that matrix
    records: Records


class Both(NamedTuple):
    """The memories of the last stage and of the steps with the band."""

    inner: Any
    guess: Guess
    turn: Array


class _Proposal(NamedTuple):
    solution: band_quadratic.Solution  # with the step alone in the variables' own order
    guess: Guess  # with the pattern and the scale that it had
    counts: Counts


class _Longest(NamedTuple):
    """What the line search notes: its first trial that was usable."""

    x: Array
    gradient: Array
    is_noted: Array

    def note(self, problem: Problem, raw: Point, screened: Point) -> "_Longest":
        trial = _Longest(screened.x, screened.gradient, screened.usable)
        return select(self.is_noted | ~screened.usable, self, trial)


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
        first = (_is_fit(problem) & (run.nit == 0)).astype(problem.dtype) * _FIRST_DAMPING
        guess = Guess(
            pattern=Pattern.unknown(problem.size),
            start=start._replace(damping=start.damping + first),
            scale=jnp.zeros_like(run.point.x),
            radius=jnp.asarray(jnp.inf, problem.dtype),
            trusted=jnp.asarray(problem.objective.is_quadratic),
            gauss_newton=jnp.int32(_SLOW_STEPS),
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
        guess = guess._replace(pattern=_pattern(problem, run.point, run.counts, guess))
        run = run._replace(counts=run.counts.add(products=_cost_of_look(problem)))
        return run, Both(memory.inner, guess, _turn(problem, run, guess))

    def _with_band(self, problem: Problem, run: Run, memory: Both) -> tuple[Run, Both]:
        after, guess = _step(problem, run, memory.guess)
        turn = jnp.where(after.nit > run.nit, _turn(problem, after, guess), _WITHOUT)
        return after, Both(memory.inner, guess, turn)


def _turn(problem: Problem, run: Run, guess: Guess) -> Array:
    looks = (guess.pattern.width < 0) & problem.affords(run.counts, _cost_of_look(problem))
    turn = jnp.where(_is_worth(problem, guess.pattern, run.counts), _WITH, _WITHOUT)
    return jnp.where(looks, _LOOK, turn).astype(jnp.int32)


def _is_worth(problem: Problem, pattern: Pattern, counts: Counts) -> Array:
    paid = _price(problem, pattern) <= _work(counts) + _CREDIT
    grid = _grid(problem)
    cost = jnp.where(pattern.on_grid, multilevel.cost(grid), pattern.cost) if grid else pattern.cost
    return paid & (pattern.width >= 0) & problem.affords(counts, cost + _LEAST_STEP)


def _step(problem: Problem, run: Run, guess: Guess) -> tuple[Run, Guess]:
    here = run.point
    solution, guess, counts = proposal = _propose(problem, here, run.counts, guess)
    share = jnp.where(solution.concave > 0, guess.radius / largest(solution.step), 1)
    direction = solution.step * jnp.fmin(share, 1) * (1 + _OVERSHOOT * jnp.finfo(problem.dtype).eps)
    none = _Longest(here.x, here.gradient, jnp.asarray(False))
    notes = None if problem.objective.is_quadratic else none
    found = line_search(problem.paused(solution.fits), here, counts, direction, notes)
    run = run._replace(counts=found.counts).advance(found.point, found.accepted)

    records = guess.records.update(run.point.value, run.optimality(problem))
    # A subproblem that resumed the last one may have jammed, so it gets a second chance.
    finished = (~found.accepted & (guess.start.barrier == 0)) | (records.idle > _PATIENCE)
    if problem.limits.tol is None:
        finished |= solution.is_newton & stopping.is_tiny(problem, run, direction)
    pattern = guess.pattern._replace(width=jnp.where(finished, problem.size, guess.pattern.width))
    return run, _learn(problem, here, proposal, found)._replace(records=records, pattern=pattern)


def _learn(problem: Problem, here: Point, proposal: _Proposal, found: Search) -> Guess:
    """How far to trust the next model, and which matrix it takes."""
    solution, guess = proposal.solution, proposal.guess
    start, gain, size = solution.start, here.value - found.point.value, jnp.abs(here.value)
    allowed = _ACCURATE * solution.reduction + problem.eps**0.5 * size
    trusted = (jnp.abs(gain - solution.reduction) <= allowed) | problem.objective.is_quadratic
    # The shift that would have shortened the step as the search did.
    shortening = jnp.nan_to_num(solution.stiffness * (1 / found.length - 1), posinf=0)
    lower = start.damping / jnp.where(trusted, _DAMPING**3, _DAMPING)
    lower = jnp.where(lower < NEEDLESS * solution.stiffness, 0, lower)
    higher = jnp.maximum(_DAMPING * start.shift, shortening)
    left = guess.gauss_newton
    leaves_hessian = (left == 0) & (solution.concave > _WIDESPREAD) & _has_squares(problem)
    renewed = leaves_hessian | ((left > 0) & (gain >= _FAST * size))
    left = jnp.where(renewed, _SLOW_STEPS, jnp.maximum(left - 1, 0))
    # In a curved valley one retreat from a true Newton step is usual, and calls for no damping.
    usual = jnp.where(band_quadratic.is_shift(largest(start.shift)), 1, 2)
    too_long = found.accepted & (found.trials > usual) & ~leaves_hessian
    if found.notes is not None:  # all variables are damped only if none is found at fault
        at_fault, lacking = _missed_curvature(problem, here, proposal, found.notes)
        too_long, higher = select(jnp.any(at_fault), (at_fault, lacking), (too_long, higher))
    start = start._replace(
        barrier=jnp.where(found.accepted, start.barrier, 0),
        damping=jnp.where(too_long, higher, lower),
    )
    radius = jnp.where(found.accepted, _GROWTH * largest(found.point.x - here.x), guess.radius)
    return guess._replace(start=start, radius=radius, trusted=trusted, gauss_newton=left)


def _missed_curvature(
    problem: Problem, here: Point, proposal: _Proposal, trial: _Longest
) -> tuple[Array, Array]:
    """Where f curved more than the shifted model, and the shift that meets the secant equation."""
    solution, order = proposal.solution, proposal.guess.pattern.order
    step = sparsity.permute(trial.x - here.x, order)
    change = sparsity.permute(trial.gradient - here.gradient, order)
    image = solution.image * (largest(step) / largest(solution.step))
    terms = step * jnp.stack([image, change - image, proposal.guess.scale * step])
    curvature, missed, length = lax.map(lambda row: sparsity.local_sums(row, solution.span), terms)
    added = solution.start.shift * length
    allowed = added + _MISSED * jnp.abs(curvature + added) + problem.noise(here.value)
    return missed > allowed, missed / length


def _has_squares(problem: Problem) -> bool:
    """Whether a Gauss-Newton matrix is to be had that differs from the Hessian."""
    objective = problem.objective
    both_modes = objective.second_order_mode == "forward" and not objective.forward
    is_other = objective.is_quadratic or objective.is_likelihood
    return both_modes and not is_other and objective.residual_count > 0


def _curvature(problem: Problem, point: Point, gauss_newton: Array) -> Product:
    """The product with the Hessian, or for a sum of squares with JᵀWJ if `gauss_newton`."""
    objective = problem.objective
    if not _has_squares(problem):
        return problem.curvature(point)

    def residuals(x: Array) -> tuple[Array, Any]:
        squares = objective.squares(x, problem.parameters)[2]
        return squares.residuals, squares

    def gradient(x: Array) -> Array:
        """Jᵀ slopes. Slopes that are zero here leave out the curvature of the residuals."""
        values, pull, squares = jax.vjp(residuals, x, has_aux=True)
        linear = lax.stop_gradient(squares.weights) * (values - lax.stop_gradient(values))
        # Recognised squares have constant weights, and slopes that carry no derivative.
        slopes = squares.slopes if objective.shows_squares else squares.slopes + linear
        return pull(jnp.where(gauss_newton, linear, slopes))[0]

    product = jax.linearize(gradient, problem.box.just_inside(point.x, problem.eps))[1]
    return lambda v: jnp.nan_to_num(product(v), nan=0, posinf=0, neginf=0)


@one_by_one
def _pattern(problem: Problem, point: Point, counts: Counts, guess: Guess) -> Pattern:
    def look(_: Pattern) -> Pattern:
        return _look(problem, _curvature(problem, point, guess.gauss_newton > 0))

    return when(problem.affords(counts), look, guess.pattern)


@one_by_one
def _propose(problem: Problem, point: Point, counts: Counts, guess: Guess) -> _Proposal:
    """Under `vmap` the problems take turns, so that only one band is in memory."""
    product = _curvature(problem, point, guess.gauss_newton > 0)
    shapes, pattern = problem.objective.layout.shapes, guess.pattern

    def newton(_: _Proposal) -> _Proposal:
        allowed = problem.limits.max_evals - _spent(counts) - 1  # one is left for the search
        ordered, band = sparsity.in_order(
            product, pattern, shapes, _grid(problem), problem.dtype, allowed - 2
        )
        model, start = _model(problem, point, ordered, band, guess)
        solution = band_quadratic.minimise(model, start, allowed - band.products)
        # Widening that did not make the band match is not tried again.
        width = jnp.where(band.matches, band.width, pattern.width)
        seen = pattern._replace(width=width, widest=jnp.where(band.matches, pattern.widest, width))
        return _Proposal(
            solution._replace(step=sparsity.permute(solution.step, pattern.position)),
            guess._replace(pattern=seen, scale=model.system.diagonal),
            counts.add(products=band.products + solution.products),
        )

    nothing = _Proposal(band_quadratic.Solution.none(guess.start), guess, counts)
    return when(_is_worth(problem, pattern, counts), newton, nothing)


def _model(
    problem: Problem, point: Point, product: Product, band: sparsity.Band, guess: Guess
) -> tuple[band_quadratic.Model, band_quadratic.Start]:
    """The subproblem and its start, in the band's order."""
    order = guess.pattern.order
    x, gradient, lower, upper = (
        sparsity.permute(vector, order) for vector in (point.x, point.gradient, *problem.box)
    )
    unit, sides = FlatBox(lower, upper).unit(x), guess.start.sides
    # A variable with no curvature at all gets that of a step of its own size.
    scale = jnp.maximum(jnp.abs(band.diagonal), _COUPLING * band.sizes)
    scale = jnp.where(scale > 0, scale, jnp.where(gradient == 0, 1, jnp.abs(gradient) / unit))
    # One that is losing its effect must not lose its damping too (Moré, 1978).
    is_damped = guess.start.damping > 0
    scale = jnp.maximum(scale, jnp.where(is_damped, guess.scale, 0))
    noise = problem.eps * band.sizes * jnp.abs(x)
    side = (x >= upper).astype(sides.dtype) - (x <= lower)
    sides = jnp.where(side == 0, sides, jnp.where(side * gradient <= noise, side, 0))
    # A height that reaches zero leaves its peak's other variables without a slope.
    reach = jnp.where(is_damped & _is_fit(problem), TO_BOUNDARY, 1).astype(x.dtype)
    room = FlatBox(reach * (lower - x), reach * (upper - x))
    system = Sparse(product, scale, band, Workspace.of(band))
    model = band_quadratic.Model(system, gradient, room, noise, guess.trusted)
    return model, guess.start._replace(sides=sides)
