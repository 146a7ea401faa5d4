"""The Gauss-Newton source of curvature: a point with JᵀWJ, from one Jacobian of the residuals."""

import itertools

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Counts, Point, Problem
from boxopt_jax._core.trees import sums
from boxopt_jax._tracing.columns import sparse_columns

# Up to these sizes one pass with an accumulator for each entry beats a matrix product.
_FEW_COLUMNS, _FEW_ROWS = 12, 1000
_TOGETHER = 2**24  # elements in the largest array that the columns may make at once


def evaluate(problem: Problem, x: Array, counts: Counts) -> tuple[Point, Array, Counts]:
    """The point at the projection of `x`, and its matrix. As in SciPy, that is one Jacobian."""
    objective, x = problem.objective, problem.feasible(x)

    def residuals(x: Array) -> tuple[Array, tuple]:
        value, aux, squares = objective.squares(x, problem.parameters)
        return squares.residuals, (value, aux, squares)

    _, push, (value, aux, (_, slopes, weights)) = jax.linearize(residuals, x, has_aux=True)
    columns: list[Array] | Array | None = sparse_columns(push, x)
    if columns is None:
        basis, together = jnp.eye(len(x), dtype=x.dtype), max(1, _TOGETHER // objective.footprint)
        each = jax.vmap(push) if together >= len(x) else None
        columns = each(basis) if each else lax.map(push, basis, batch_size=together)
    if len(x) <= _FEW_COLUMNS and len(slopes) <= _FEW_ROWS:
        gradient, matrix = _in_one_pass(list(columns), slopes, weights)
    else:
        columns = jnp.stack(columns) if isinstance(columns, list) else columns
        gradient, matrix = columns @ slopes, (columns * weights) @ columns.T
    # An infinite slope that holds its variable at a bound is harmless.
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    return problem.screen(Point(x, value, gradient, aux)), matrix, counts.add(gradients=1)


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
