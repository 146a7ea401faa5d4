"""A Newton step for a large problem whose Hessian is a band, or comes from a grid.

Distant parts of such a problem have little to do with each other, so each variable has a damping of
its own, which follows the model's error in its neighbourhood.

A sum of squares takes the band of the Gauss-Newton matrix while that makes fast progress (Fletcher
and Xu, 1987), and where its Hessian is concave on most variables.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core import stopping
from boxopt_jax._core.problem import Counts, FlatBox, Point, Problem
from boxopt_jax._core.run import Run
from boxopt_jax._core.trees import largest, select, when
from boxopt_jax._linalg import sparsity
from boxopt_jax._linalg.dense import one_by_one
from boxopt_jax._linalg.operators import Product
from boxopt_jax._linalg.sparse import Sparse, Workspace
from boxopt_jax._linalg.sparsity import Pattern
from boxopt_jax._methods.auto.band_price import (
    find_pattern,
    grid_of,
    has_squares,
    is_fit,
    is_worth,
    spent,
)
from boxopt_jax._methods.auto.model import NEEDLESS, TO_BOUNDARY
from boxopt_jax._methods.auto.truncated_newton import line_search
from boxopt_jax._numerics.searches.backtracking import Search
from boxopt_jax._numerics.searches.progress import Records
from boxopt_jax._numerics.steps import band_quadratic

_PATIENCE = 3  # iterations that set no record
_ACCURATE = 0.02  # a model is trusted if it missed the reduction by less than this share
_DAMPING = 4  # the factor by which it moves; it falls by the cube after a trusted step
FIRST_DAMPING = 1.0  # of a fit: it halves the first step. With none, one peak in thirty is lost
_MISSED = 0.5  # a curvature above the model's by this share halves the gain of its Newton step
_WIDESPREAD = 0.5  # a Hessian that is concave on more of the variables gives way to Gauss-Newton
_GROWTH = 10  # of the step where the Hessian is indefinite, so that the shift sets no length
_FAST = 0.2  # the share of f that a fast step removes, as in Fletcher and Xu
SLOW_STEPS = 3  # slow Gauss-Newton steps before the Hessian is tried
_OVERSHOOT = 4  # rounding errors beyond a bound, so that no variable is left short of it
_COUPLING = 1e-3  # the share of its row's size that scales a variable with no diagonal


class Guess(NamedTuple):
    """What one Newton iteration leaves for the next."""

    pattern: Pattern  # with a negative width before the look, and too wide once it is done with
    start: band_quadratic.Start
    scale: Array  # D, in the band's order
    radius: Array  # the longest move that an indefinite model may make
    trusted: Array  # whether the last model predicted its step well
    gauss_newton: Array  # steps that are still to use that matrix
    records: Records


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


def band_step(problem: Problem, run: Run, guess: Guess) -> tuple[Run, Guess]:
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
    leaves_hessian = (left == 0) & (solution.concave > _WIDESPREAD) & has_squares(problem)
    renewed = leaves_hessian | ((left > 0) & (gain >= _FAST * size))
    left = jnp.where(renewed, SLOW_STEPS, jnp.maximum(left - 1, 0))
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


def _curvature(problem: Problem, point: Point, gauss_newton: Array) -> Product:
    """The product with the Hessian, or for a sum of squares with JᵀWJ if `gauss_newton`."""
    objective = problem.objective
    if not has_squares(problem):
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
def pattern_at(problem: Problem, point: Point, counts: Counts, guess: Guess) -> Pattern:
    def look(_: Pattern) -> Pattern:
        return find_pattern(problem, _curvature(problem, point, guess.gauss_newton > 0))

    return when(problem.affords(counts), look, guess.pattern)


@one_by_one
def _propose(problem: Problem, point: Point, counts: Counts, guess: Guess) -> _Proposal:
    """Under `vmap` the problems take turns, so that only one band is in memory."""
    product = _curvature(problem, point, guess.gauss_newton > 0)
    shapes, pattern = problem.objective.layout.shapes, guess.pattern

    def newton(_: _Proposal) -> _Proposal:
        allowed = problem.limits.max_evals - spent(counts) - 1  # one is left for the search
        ordered, band = sparsity.in_order(
            product, pattern, shapes, grid_of(problem), problem.dtype, allowed - 2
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
    return when(is_worth(problem, pattern, counts), newton, nothing)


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
    reach = jnp.where(is_damped & is_fit(problem), TO_BOUNDARY, 1).astype(x.dtype)
    room = FlatBox(reach * (lower - x), reach * (upper - x))
    system = Sparse(product, scale, band, Workspace.of(band))
    model = band_quadratic.Model(system, gradient, room, noise, guess.trusted)
    return model, guess.start._replace(sides=sides)
