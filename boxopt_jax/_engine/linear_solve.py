"""The linear solve behind the derivative of a solution. Its answer is checked, and NaN if wrong."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.trees import largest
from boxopt_jax._numerics import dense
from boxopt_jax._numerics.minres import minres
from boxopt_jax._tracing import kernel

_DENSE_LIMIT = 200  # unknowns; above it no matrix is formed
_RESIDUAL = (1e-6, 1e-2)  # the largest that passes, over the right side; in double and single
_REFINEMENTS = 3  # each removes most of the error that the shift causes
_SCALING_PROBES = 8

Product = Callable[[Array], Array]


class _System(NamedTuple):
    """A matrix A, evened out by a diagonal S."""

    scale: Array  # S
    inverse: Product  # of SAS
    scaled: Product  # with SAS


def solve_free(product: Product, frozen: Product, free: Array, rhs: Array, eps: float) -> Array:
    """Solve the symmetric system on the free unknowns; the others are zero.

    `frozen` is `product` without derivatives. A singular system gives a solution of small norm if
    it has any, and NaN otherwise.
    """

    def restricted(product: Product) -> Product:
        return lambda v: jnp.where(free, product(jnp.where(free, v, 0)), v)

    def checked(system: _System, rhs: Array) -> Array:
        scale, inverse, scaled = system
        size = jnp.where(largest(scale * rhs) > 0, largest(scale * rhs), 1)
        rhs = scale * rhs / size
        solution = inverse(rhs)
        residual = jnp.linalg.norm(rhs - scaled(solution))
        solved = residual <= _RESIDUAL[eps > 1e-10] * jnp.linalg.norm(rhs)
        return jnp.where(solved, size * scale * solution, jnp.nan)

    def form() -> Array:
        return jax.vmap(frozen)(jnp.eye(len(rhs), dtype=rhs.dtype))

    def factor(system: tuple[Array, Array]) -> Product:
        return functools.partial(checked, _dense(*system, eps))

    if dense.is_small(len(rhs)):
        matrix = kernel.call(form)
        solve = functools.partial(kernel.call, lambda b: factor((matrix, free))(b))
    elif len(rhs) <= _DENSE_LIMIT:
        solve = functools.partial(dense.solve_in_turn, factor, (form(), free))
    else:
        solve = functools.partial(checked, _matrix_free(restricted(frozen), rhs, eps))
    solution = lax.custom_linear_solve(
        restricted(product), jnp.where(free, rhs, 0), lambda _, b: solve(b), symmetric=True
    )
    return jnp.where(free, solution, 0)


def _inverse_root(sizes: Array) -> Array:
    return jnp.where((sizes > 0) & jnp.isfinite(sizes), lax.rsqrt(sizes), 1)


def _dense(matrix: Array, free: Array, eps: float) -> _System:
    diagonal = jnp.abs(jnp.diagonal(matrix))
    # A constraint's row has no diagonal. It takes its scale from the variables that it involves.
    known = jnp.where(diagonal > 0, _inverse_root(diagonal), 0)
    rows = jnp.sum(jnp.where(free, matrix * known, 0) ** 2, axis=1)
    scale = jnp.where(free, _inverse_root(jnp.where(diagonal > 0, diagonal, rows)), 1)
    # The shift makes a singular matrix regular, and is too small to change any other.
    inverse = dense.factor_general(dense.restrict(matrix, free, scale, 4 * eps))

    def scaled(v: Array) -> Array:
        terms = jnp.where(free, matrix * (scale * v), 0)
        return jnp.where(free, scale * jnp.sum(terms, axis=1), v)

    def refined(rhs: Array) -> Array:
        def refine(_: Array, solution: Array) -> Array:
            return solution + inverse(rhs - scaled(solution))

        return lax.fori_loop(0, _REFINEMENTS, refine, jnp.zeros_like(rhs))

    return _System(scale, refined, scaled)


def _matrix_free(product: Product, like: Array, eps: float) -> _System:
    """The sizes of the rows are estimated from products with random signs."""

    def probe(number: Array, total: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(0), number)
        return jnp.hypot(total, product(jax.random.rademacher(key, like.shape, like.dtype)))

    scale = _inverse_root(
        lax.fori_loop(0, _SCALING_PROBES, probe, jnp.zeros(like.shape, like.dtype))
    )

    def scaled(v: Array) -> Array:
        return scale * product(scale * v)

    return _System(scale, lambda b: minres(scaled, b, eps**0.75, 1000 + 10 * len(like)), scaled)
