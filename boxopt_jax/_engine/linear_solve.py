"""The linear solve behind the derivative of a solution. Its answer is checked, and NaN if wrong."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.trees import largest
from boxopt_jax._numerics import banded, dense, sparsity
from boxopt_jax._numerics.minres import minres
from boxopt_jax._tracing import kernel

DENSE_LIMIT = 200  # unknowns; above it no matrix is formed
_RESIDUAL = (1e-6, 1e-2)  # the largest that passes, over the right side; in double and single
_REFINEMENTS = 3  # each removes most of the error that the shift causes
_SCALING_PROBES = 8
_BAND_SHIFT = 16  # rounding errors of a row, which make a singular band definite

Product = Callable[[Array], Array]


class _System(NamedTuple):
    """A matrix A, evened out to SᵀAS."""

    enter: Product  # with Sᵀ
    leave: Product  # with S
    inverse: Product  # of SᵀAS
    scaled: Product  # with SᵀAS


def solve_free(
    product: Product,
    frozen: Product,
    free: Array,
    rhs: Array,
    eps: float,
    shapes: sparsity.Shapes | None = None,
) -> Array:
    """Solve the symmetric system on the free unknowns; the others are zero.

    `frozen` is `product` without derivatives. A singular system gives a solution of small norm if
    it has any, and NaN otherwise. With the `shapes` of the unknowns, a band is looked for.
    """

    def checked(system: _System, rhs: Array) -> Array:
        rhs = system.enter(rhs)
        size = jnp.where(largest(rhs) > 0, largest(rhs), 1)
        rhs = rhs / size
        solution = system.inverse(rhs)
        residual = jnp.linalg.norm(rhs - system.scaled(solution))
        solved = residual <= _RESIDUAL[eps > 1e-10] * jnp.linalg.norm(rhs)
        return jnp.where(solved, size * system.leave(solution), jnp.nan)

    def form() -> Array:
        return jax.vmap(frozen)(jnp.eye(len(rhs), dtype=rhs.dtype))

    def factor(system: tuple[Array, Array]) -> Product:
        return functools.partial(checked, _dense(*system, eps))

    if dense.is_small(len(rhs)):
        matrix = kernel.call(form)
        solve = functools.partial(kernel.call, lambda b: factor((matrix, free))(b))
    elif len(rhs) <= DENSE_LIMIT:
        solve = functools.partial(dense.solve_in_turn, factor, (form(), free))
    elif shapes is None:
        solve = functools.partial(checked, _matrix_free(_restricted(frozen, free), rhs, eps))
    else:
        closed, like = jax.make_jaxpr(frozen)(rhs), jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)

        def factor_band(system: tuple[list[Array], Array]) -> Product:
            def own(v: Array) -> Array:
                return jax.core.eval_jaxpr(closed.jaxpr, system[0], v)[0]

            return functools.partial(checked, _banded(own, system[1], shapes, like, eps))

        solve = functools.partial(dense.solve_in_turn, factor_band, (closed.consts, free))
    solution = lax.custom_linear_solve(
        _restricted(product, free), jnp.where(free, rhs, 0), lambda _, b: solve(b), symmetric=True
    )
    return jnp.where(free, solution, 0)


def _restricted(product: Product, free: Array) -> Product:
    return lambda v: jnp.where(free, product(jnp.where(free, v, 0)), v)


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

    return _System(lambda v: scale * v, lambda v: scale * v, refined, scaled)


def _iterated(product: Product, enter: Product, leave: Product, rtol: Any) -> _System:
    def scaled(v: Array) -> Array:
        return enter(product(leave(v)))

    return _System(enter, leave, lambda b: minres(scaled, b, rtol, 1000 + 10 * len(b)), scaled)


def _matrix_free(product: Product, like: Any, eps: float) -> _System:
    """The sizes of the rows are estimated from products with random signs."""

    def probe(number: Array, total: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(0), number)
        return jnp.hypot(total, product(jax.random.rademacher(key, like.shape, like.dtype)))

    scale = _inverse_root(
        lax.fori_loop(0, _SCALING_PROBES, probe, jnp.zeros(like.shape, like.dtype))
    )
    return _iterated(product, lambda v: scale * v, lambda v: scale * v, eps**0.75)


def _banded(whole: Product, free: Array, shapes: sparsity.Shapes, like: Any, eps: float) -> _System:
    """S is the inverse of the band's Cholesky factor, or diagonal if there is no such factor."""
    product = _restricted(whole, free)
    pattern = sparsity.look(
        lambda v: jnp.nan_to_num(whole(v), posinf=0, neginf=0), shapes, like.dtype
    )
    order, storage = sparsity.inverse(pattern.position), sparsity.storage(shapes, like.dtype)

    def factorise() -> banded.Factor:
        ordered = sparsity.reordered(product, pattern.position, order)
        band = sparsity.measure(ordered, pattern, storage, jnp.int32(2 * len(free)))
        shift = jnp.where(band.sizes > 0, _BAND_SHIFT * eps * band.sizes, 1)
        return banded.cholesky(band.entries, band.width, shift, storage)

    none = banded.Factor(storage, pattern.width, jnp.asarray(False))
    factor = lax.cond(pattern.width <= sparsity.capacity(shapes), factorise, lambda: none)
    diagonal = _matrix_free(product, like, eps)

    def enter(v: Array) -> Array:
        return dense.one_by_one(banded.solve_lower)(factor, sparsity.permute(v, order))

    def leave(v: Array) -> Array:
        return sparsity.permute(dense.one_by_one(banded.solve_upper)(factor, v), pattern.position)

    return _iterated(
        product,
        functools.partial(lax.cond, factor.definite, enter, diagonal.enter),
        functools.partial(lax.cond, factor.definite, leave, diagonal.leave),
        # With the band the residual is the error itself, and less of it would be rounding.
        jnp.where(factor.definite, eps**0.5, eps**0.75),
    )
