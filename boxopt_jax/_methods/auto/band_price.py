"""Whether a Hessian has a band, and what a solve with that would cost."""

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import Counts, Problem
from boxopt_jax._linalg import multilevel, sparsity
from boxopt_jax._linalg.operators import Product
from boxopt_jax._linalg.sparsity import Pattern

_ITERATIONS, _FACTORS = 10, 30  # that a typical solve takes
_REFINEMENTS = 3  # the iterations that a quadratic takes
_OPERATIONS = 200  # multiplications of a factorisation that count as much as a variable's product
_ON_GRID = 40  # the products of an iteration with the levels of a grid, at the least
_EVALUATION = 3  # products that take as long as an evaluation with its step of L-BFGS, at the least
_CREDIT = 250  # a price that the last stage pays at once, since it seldom ends for much less
_LEAST_STEP = 3  # beside the band: a product for the solve, one for its image, and an evaluation


def spent(counts: Counts) -> Array:
    return counts.nfev + counts.nhev


def work(counts: Counts) -> Array:
    """In products."""
    return _EVALUATION * counts.nfev + counts.nhev


def is_fit(problem: Problem) -> bool:
    return problem.objective.shows_squares and has_squares(problem)


def price_of(problem: Problem, pattern: Pattern) -> Array:
    """What a solve with this band would cost, in products. Infinite if there is no band."""
    cost, width = pattern.cost.astype(problem.dtype), pattern.width.astype(problem.dtype)
    iterations = _REFINEMENTS if problem.objective.is_quadratic else _ITERATIONS
    price = iterations * cost + _FACTORS * (width**2 / _OPERATIONS + 2 * pattern.bordering)
    price = jnp.where(is_fit(problem) & (pattern.width <= sparsity.NARROW), 0, price)
    stored = pattern.width <= sparsity.capacity(problem.objective.layout.shapes)
    return jnp.where(stored, jnp.where(pattern.on_grid, iterations * _ON_GRID, price), jnp.inf)


def grid_of(problem: Problem) -> multilevel.Shape | None:
    return sparsity.grid(problem.objective.layout.shapes, problem.objective.arrangements)


def find_pattern(problem: Problem, product: Product) -> Pattern:
    shapes, dtype = problem.objective.layout.shapes, problem.dtype
    pattern = sparsity.look(product, shapes, dtype)
    return pattern.or_grid(product, grid_of(problem), sparsity.widest_on_grid(shapes), dtype)


def cost_of_look(problem: Problem) -> int:
    return sparsity.LOOK + (multilevel.LOOK if grid_of(problem) else 0)


def is_worth(problem: Problem, pattern: Pattern, counts: Counts) -> Array:
    paid = price_of(problem, pattern) <= work(counts) + _CREDIT
    grid = grid_of(problem)
    cost = jnp.where(pattern.on_grid, multilevel.cost(grid), pattern.cost) if grid else pattern.cost
    return paid & (pattern.width >= 0) & problem.affords(counts, cost + _LEAST_STEP)


def has_squares(problem: Problem) -> bool:
    """Whether a Gauss-Newton matrix is to be had that differs from the Hessian."""
    objective = problem.objective
    both_modes = objective.second_order_mode == "forward" and not objective.forward
    is_other = objective.is_quadratic or objective.is_likelihood
    return both_modes and not is_other and objective.residual_count > 0
