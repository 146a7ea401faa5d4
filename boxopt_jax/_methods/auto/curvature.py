"""The model's half of a Newton step: a value with its gradient, or with a matrix of curvatures.

A matrix is taken by x / units(x). A variable of 1e20 has a curvature near 1e-40, which single
precision could not hold.
"""

import itertools

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Point, Problem
from boxopt_jax._core.run import Evaluation
from boxopt_jax._core.trees import largest, select, sums, when
from boxopt_jax._tracing import jacobians
from boxopt_jax._tracing.jacobians import Columns

# Up to these sizes one pass with an accumulator for each entry beats a matrix product.
_FEW_COLUMNS, _FEW_ROWS = 12, 1000


def units(x: Array) -> Array:
    """Those of the variables, in a matrix that is formed at `x`."""
    return jnp.maximum(jnp.abs(x), 1) if x.dtype == jnp.float32 else jnp.ones(x.shape, x.dtype)


def gradient(problem: Problem, at: Point) -> Evaluation:
    """The value and the gradient at the projection of `at.x`."""
    x = problem.feasible(at.x)
    return Evaluation(Point(x, *problem.objective.value_and_gradient(x, problem.parameters)))


def hessian(problem: Problem, at: Point) -> Evaluation:
    """The Hessian at a point that has been evaluated."""
    return Evaluation(curvature=problem.scaled_hessian(at, units(at.x)))


def gauss_newton(problem: Problem, at: Point, singly: bool = True) -> Evaluation:
    """The value, the gradient and JᵀWJ, from one Jacobian of the residuals.

    The products of its columns are taken `singly` where that is faster, for more compiled code.
    """
    objective, x = problem.objective, problem.feasible(at.x)

    def residuals(x: Array) -> tuple[Array, tuple]:
        value, aux, squares = objective.squares(x, problem.parameters)
        return squares.residuals, (value, aux, squares)

    _, push, (value, aux, squares) = jax.linearize(residuals, x, has_aux=True)
    slopes, weights, unit = squares.slopes, squares.weights, units(x)
    columns = jacobians.columns(push, x).scaled(unit)
    if singly and len(x) <= _FEW_COLUMNS and len(slopes) <= _FEW_ROWS:
        slope, matrix = _in_one_pass(columns.apart(), slopes, weights)
    else:
        slope, matrix = _in_one_product(columns, slopes, weights)
    point = Point(x, value, slope / unit, aux)
    if problem.limits.tol is not None and not objective.shows_squares:
        point = _with_own_gradient(problem, point, problem.limits.tol)
    jacobian = None
    if squares.information is not None and not singly:
        movable = (problem.box.lower < problem.box.upper)[:, None]
        roots = jnp.sqrt(jnp.maximum(squares.information, 0))
        jacobian = jnp.where(movable, columns.matrix() * roots, 0)
    # An infinite slope that holds its variable at a bound is harmless.
    return Evaluation(point, jnp.where(jnp.isfinite(matrix), matrix, 0), jacobian)


def _with_own_gradient(problem: Problem, point: Point, tol: Array) -> Point:
    """`tol` speaks of the gradient of the user's function, which rounds otherwise than Jᵀr."""

    def own(slope: Array) -> Array:
        found = problem.objective.gradient(point.x, problem.parameters)
        return select(jnp.isfinite(found), found, slope)

    passes = largest(problem.box.projected_gradient(point.x, point.gradient)) <= tol
    return point._replace(gradient=when(passes, own, point.gradient))


def _in_one_product(columns: Columns, slopes: Array, weights: Array) -> tuple[Array, Array]:
    """Jᵀ slopes and JᵀWJ. With weights of one, XLA makes the two factors just once."""
    right = jacobians.stacked([*(block * weights for block in columns.blocks), slopes[None]])
    product = columns.sorted((jacobians.stacked([*columns.blocks, slopes[None]]) @ right.T)[:-1])
    return product[:, -1], columns.sorted(product[:, :-1].T)


def _in_one_pass(columns: list[Array], slopes: Array, weights: Array) -> tuple[Array, Array]:
    n = len(columns)
    # Without the barrier XLA would compute each column again for every product that it is in.
    columns, slopes = lax.optimization_barrier((columns, slopes))
    pairs = list(itertools.combinations_with_replacement(range(n), 2))
    totals = sums(
        *(column * slopes for column in columns),
        *(columns[i] * weights * columns[j] for i, j in pairs),
    )
    entries = dict(zip(pairs, totals[n:], strict=True))
    matrix = [entries[min(i, j), max(i, j)] for i in range(n) for j in range(n)]
    return jnp.stack(totals[:n]), jnp.stack(matrix).reshape(n, n)
