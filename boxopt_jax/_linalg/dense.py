"""Dense linear solves that are fast under `vmap` and cannot hang there.

LAPACK is never given a batch: jaxlib 0.10 spreads one over the thread pool, and deadlocks when
every thread of the pool waits for it. A small matrix is solved by array code that runs across
the lanes, and a larger one by LAPACK, one problem after another.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg as linalg
import numpy as np
from jax import Array, lax

from boxopt_jax._compat import platforms
from boxopt_jax._core.trees import dot

_SMALL = 20  # the largest order for which array code beats a call to LAPACK on a CPU
_UNROLLED = 12  # and for which a step of elimination is short enough to be worth writing out
F = TypeVar("F", bound=Callable[..., Any])
Solve = Callable[[Array], Array]


def one_by_one(function: F) -> F:
    """`function`, but under `vmap` on a CPU it loops over the batch. Wrap LAPACK calls in this.

    It must take all its arrays as arguments. Its branches and loops stay real ones.
    """

    def call(*arguments: Any) -> Any:
        single = jax.custom_batching.custom_vmap(function)
        single.def_vmap(functools.partial(_in_turn, function))
        return single(*arguments)

    return call  # type: ignore[return-value]


def _in_turn(function: Callable[..., Any], size: int, batched: Any, *arguments: Any) -> Any:
    """The rule of `one_by_one`. It goes by the platform for which the program is lowered."""
    leaves, mapped = jax.tree.leaves(arguments), jax.tree.leaves(batched)
    one = [
        jax.ShapeDtypeStruct(t.shape[own:], t.dtype, weak_type=t.weak_type)
        for t, own in zip(map(jax.typeof, leaves), mapped, strict=True)
    ]
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(
        *jax.tree.unflatten(jax.tree.structure(arguments), one)
    )

    def flat(leaves: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *leaves)

    outputs = platforms.over_batch(flat, flat, size, mapped)(leaves)
    result = jax.tree.unflatten(jax.tree.structure(shapes), outputs)
    return result, jax.tree.map(lambda _: True, result)


def solve_in_turn(factor: Callable[[Any], Solve], system: Any, rhs: Array) -> Array:
    """`factor(system)(rhs)`, for a pytree `system` that holds all the arrays of `factor`.

    Under `vmap` on a CPU each system is factored and solved before the next, so that the factors
    of the batch are never stored. Right sides that share a system share its factors.
    """

    def solve_one(system: Any, rhs: Array) -> Array:
        return factor(system)(rhs)

    solve = jax.custom_batching.custom_vmap(solve_one)

    @solve.def_vmap
    def rule(size: int, batched: list[Any], system: Any, rhs: Array) -> tuple[Array, bool]:
        if not any(jax.tree.leaves(batched[0])):
            return jax.vmap(factor(system))(rhs), True
        return _in_turn(solve_one, size, batched, system, rhs)

    return solve(system, rhs)


def is_small(order: int) -> bool:
    """Whether matrices of this order are solved across the lanes."""
    return order <= _SMALL


def restrict(matrix: Array, free: Array, scale: Array, shift: Array | float) -> Array:
    """S·matrix·S + diag(shift) on the free rows and columns, and the identity elsewhere."""
    inner = jnp.where(free[:, None] & free, scale[:, None] * matrix * scale, 0)
    return inner + jnp.where(jnp.eye(len(free), dtype=bool), jnp.where(free, shift, 1), 0)


def solve_definite(matrix: Array, rhs: Array, hot: bool = False) -> tuple[Array, Array]:
    """The solution of a symmetric system, and whether its matrix is positive definite.

    For a `hot` call, which runs in every step, the elimination is written out. Without that,
    a batch of small fits takes 2 to 17% longer.
    """
    if hot and len(rhs) <= _UNROLLED:
        return _eliminate_unrolled(matrix, rhs)
    if is_small(len(rhs)):
        return _eliminate(matrix, rhs)
    return one_by_one(_cholesky_solve)(matrix, rhs)


def is_definite(matrix: Array, free: Array, scale: Array, shift: Array | float) -> Array:
    """Whether `restrict` of the same arguments is positive definite."""
    return solve_definite(restrict(matrix, free, scale, shift), jnp.ones_like(scale))[1]


def _cholesky_solve(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    factor = lax.linalg.cholesky(matrix.T, symmetrize_input=False)  # .T is LAPACK's own order
    solution = linalg.cho_solve((factor, True), rhs)
    return solution, jnp.all(jnp.isfinite(solution))


def _eliminate(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    table, pivots = _cleared(jnp.column_stack([matrix, rhs]), jnp.not_equal)
    solution = table[:, -1] / pivots
    return solution, jnp.all((pivots > 0) & jnp.isfinite(solution))


def _cleared(table: Array, clears: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
    """Elimination on the diagonal, and its pivots, which are those of Cholesky.

    Pivot k clears its column in each row i for which `clears(i, k)`.
    """
    index = jnp.arange(len(table), dtype=jnp.int32)

    def clear(table: Array, k: Array) -> tuple[Array, Array]:
        take = functools.partial(lax.dynamic_index_in_dim, index=k, allow_negative_indices=False)
        row = take(table, axis=0)
        pivot = take(row, axis=1)
        factors = jnp.where(clears(index[:, None], k), take(table, axis=1) / pivot, 0)
        return table - factors * row, pivot

    table, pivots = lax.scan(clear, table, index)
    return table, pivots.ravel()


def _eliminate_unrolled(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """`_eliminate` on the transpose, from which each column is dropped once it is cleared."""
    table, pivots = jnp.vstack([matrix, rhs]), []
    for k in range(len(rhs)):
        pivots.append(table[0, k])
        factors = jnp.where(np.arange(len(rhs)) == k, 0, table[0] / pivots[k])
        table = lax.optimization_barrier(table[1:] - table[1:, k, None] * factors)
    solution = table[0] / jnp.stack(pivots)
    return solution, jnp.all((jnp.stack(pivots) > 0) & jnp.isfinite(solution))


def inverse_root(matrix: Array) -> Array:
    """The inverse of the lower Cholesky factor. It is not finite unless the matrix is definite."""
    order = len(matrix)
    if not is_small(order):
        return one_by_one(inverse_root_by_lapack)(matrix)
    table, pivots = _cleared(jnp.hstack([matrix, jnp.eye(order, dtype=matrix.dtype)]), jnp.greater)
    return lax.rsqrt(pivots)[:, None] * table[:, order:]


def inverse_root_by_lapack(matrix: Array) -> Array:
    """The same with a derivative, for a caller that keeps a batch from LAPACK by `blocks.call`."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return linalg.solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)


def factor_general(matrix: Array) -> Solve:
    """rhs ↦ matrix⁻¹ rhs for any regular matrix, by elimination with row pivoting."""
    if not is_small(len(matrix)):
        factors = one_by_one(lambda matrix: linalg.lu_factor(matrix))(matrix)
        solve = one_by_one(lambda factors, rhs: linalg.lu_solve(factors, rhs))
        return lambda rhs: solve(factors, rhs)
    index = jnp.arange(len(matrix))

    def clear(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Any]:
        table, unused = state
        column = table[:, k]
        chosen = index == jnp.argmax(jnp.where(unused, jnp.abs(column), -1))
        row = jnp.sum(jnp.where(chosen[:, None], table, 0), axis=0)
        weights = jnp.where(chosen, 0, column / row[k])
        return (table - weights[:, None] * row, unused & ~chosen), (chosen, weights, row[k])

    _, (chosen, weights, pivots) = lax.scan(clear, (matrix, index >= 0), index)

    def solve_small(rhs: Array) -> Array:
        def apply(rhs: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
            return rhs - step[1] * dot(step[0], rhs), None

        rhs, _ = lax.scan(apply, rhs, (chosen, weights))
        return jnp.sum(jnp.where(chosen, rhs, 0), axis=1) / pivots

    return solve_small
