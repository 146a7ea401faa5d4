"""The linear solve behind the derivative of a solution. Its answer is checked, and NaN if wrong.

With constraints the matrix is indefinite, and `System.solve` would refuse it. So its parts are used
with pivoting in place of Cholesky's method, and with MINRES in place of conjugate gradients.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.trees import dot, largest, when
from boxopt_jax._engine.loop import settings
from boxopt_jax._linalg import dense, sparsity
from boxopt_jax._linalg.minres import minres
from boxopt_jax._linalg.operators import Product, estimated_norms
from boxopt_jax._linalg.sparse import Sparse, Workspace
from boxopt_jax._tracing import kernel

DENSE_LIMIT = 200  # unknowns; above it no matrix is formed
_RESIDUAL = (1e-6, 1e-2)  # the largest that passes, over the right side; in double and single
_DOUBLE = 1e-10  # an eps between those of the two precisions
_TOLERANCE = 0.75  # of MINRES, as a power of eps: well below what passes, and above rounding
_REFINEMENTS = 3  # each removes most of the error that the shift causes
_PASSES = 12  # of refinement by the objective's own products, at a gain of a half or more in each
_SCALING_PROBES = 8  # they give the size of a row to within about a quarter
_DENSE_SHIFT = 4  # rounding errors, which make a singular matrix regular
_SWEEPS, _SPARE_PRODUCTS = 10, 1000  # rounding delays MINRES by many times n
_BAND_SHIFT = 16  # rounding errors of a row, which make a singular band definite


class Hint(NamedTuple):
    """What may show the structure of a large system."""

    shapes: sparsity.Shapes  # of the arrays of unknowns
    arrangements: sparsity.Shapes  # in which they appear as one array


class _Solver(NamedTuple):
    """A matrix A, evened out to SAS."""

    scale: Array | float  # the diagonal of S
    inverse: Callable[[Array], tuple[Array, Array]]  # of SAS, with the residual that it leaves
    norms: Product  # of a stack of residuals


def solve_free(
    product: Product,
    frozen: Product,
    free: Array,
    rhs: Array,
    eps: float,
    hint: Hint | None = None,
) -> Array:
    """Solve the symmetric system on the free unknowns; the others are zero.

    `frozen` is `product` without derivatives. A singular system gives a solution of small norm if
    it has any, and NaN otherwise. With a `hint`, a band or a grid is looked for.
    """

    @settings()  # here and below: a batching rule traces these again, in the settings of the user
    def checked(system: _Solver, rhs: Array) -> Array:
        rhs = system.scale * rhs
        size = jnp.where(largest(rhs) > 0, largest(rhs), 1)
        rhs = rhs / size
        solution, left = system.inverse(rhs)
        residual, whole = system.norms(jnp.stack([left, rhs]))
        solved = residual <= _RESIDUAL[eps > _DOUBLE] * whole
        return jnp.where(solved, size * system.scale * solution, jnp.nan)

    def form() -> Array:
        return jax.vmap(frozen)(jnp.eye(len(rhs), dtype=rhs.dtype))

    if len(rhs) <= DENSE_LIMIT:
        matrix = kernel.call(form) if dense.is_small(len(rhs)) else form()
        solve = functools.partial(checked, _dense(matrix, _restricted(frozen, free), free, eps))
    elif hint is None:
        own = _restricted(frozen, free)
        solve = functools.partial(checked, _iterated(own, _by_rows(own, rhs), eps**_TOLERANCE))
    else:
        closed, like = jax.make_jaxpr(frozen)(rhs), jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)

        @settings()
        def factor_band(system: tuple[list[Array], Array]) -> Product:
            def own(v: Array) -> Array:
                return jax.core.eval_jaxpr(closed.jaxpr, system[0], v)[0]

            return functools.partial(checked, _sparse(own, system[1], hint, like, eps))

        solve = functools.partial(dense.solve_in_turn, factor_band, (closed.consts, free))
    solution = lax.custom_linear_solve(
        _restricted(product, free), jnp.where(free, rhs, 0), lambda _, b: solve(b), symmetric=True
    )
    return jnp.where(free, solution, 0)


def _restricted(product: Product, free: Array) -> Product:
    return lambda v: jnp.where(free, product(jnp.where(free, v, 0)), v)


def _inverse_root(sizes: Array) -> Array:
    return jnp.where((sizes > 0) & jnp.isfinite(sizes), lax.rsqrt(sizes), 1)


def _dense(matrix: Array, product: Product, free: Array, eps: float) -> _Solver:
    """Iterative refinement by `product`, which has digits that rounding took from the matrix."""
    diagonal = jnp.abs(jnp.diagonal(matrix))
    # A constraint's row has no diagonal. It takes its scale from the variables that it involves.
    known = jnp.where(diagonal > 0, _inverse_root(diagonal), 0)
    rows = jnp.sum(jnp.where(free, matrix * known, 0) ** 2, axis=1)
    scale = jnp.where(free, _inverse_root(jnp.where(diagonal > 0, diagonal, rows)), 1)

    @settings()
    def factor(system: tuple[Array, Array, Array]) -> Product:
        return _shifted_inverse(*system, eps)

    def roughly(rhs: Array) -> Array:
        if dense.is_small(len(rhs)):
            return kernel.call(lambda rhs: factor((matrix, free, scale))(rhs), rhs)
        return dense.solve_in_turn(factor, (matrix, free, scale), rhs)

    def inverse(rhs: Array) -> tuple[Array, Array]:
        allowed = _RESIDUAL[eps > _DOUBLE] * jnp.linalg.norm(rhs)

        def unfinished(state: tuple[Array, Array, Array]) -> Array:
            return (jnp.linalg.norm(state[1]) > allowed) & (state[2] < _PASSES)

        def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            change = roughly(state[1])
            return state[0] + change, state[1] - scale * product(scale * change), state[2] + 1

        none = jnp.zeros_like(allowed, jnp.int32)  # typed on the mesh of the right side
        return lax.while_loop(unfinished, refine, (jnp.zeros_like(rhs), rhs, none))[:2]

    return _Solver(scale, inverse, functools.partial(jnp.linalg.norm, axis=1))


def _shifted_inverse(matrix: Array, free: Array, scale: Array, eps: float) -> Product:
    """The shift makes a singular matrix regular, and is too small to change any other."""
    inverse = dense.factor_general(dense.restrict(matrix, free, scale, _DENSE_SHIFT * eps))

    def scaled(v: Array) -> Array:
        terms = jnp.where(free, matrix * (scale * v), 0)
        return jnp.where(free, scale * jnp.sum(terms, axis=1), v)

    @settings()
    def refined(rhs: Array) -> Array:
        def refine(_: Array, solution: Array) -> Array:
            return solution + inverse(rhs - scaled(solution))

        return lax.fori_loop(0, _REFINEMENTS, refine, jnp.zeros_like(rhs))

    return refined


def _iterated(product: Product, precondition: Product, rtol: Any) -> _Solver:
    def inverse(rhs: Array) -> tuple[Array, Array]:
        solution = minres(product, rhs, rtol, _SPARE_PRODUCTS + _SWEEPS * len(rhs), precondition)
        return solution, rhs - product(solution)

    def norms(vectors: Array) -> Array:
        return lax.map(lambda v: jnp.sqrt(jnp.abs(dot(v, precondition(v)))), vectors)

    return _Solver(1.0, inverse, norms)


def _by_rows(product: Product, like: Any) -> Product:
    """A diagonal preconditioner. The sizes of the rows come from products with random signs."""
    ones = jnp.ones(like.shape, like.dtype)
    sizes = estimated_norms(product, ones, _SCALING_PROBES, jax.random.rademacher)
    return functools.partial(jnp.multiply, _inverse_root(sizes) ** 2)


def _sparse(whole: Product, free: Array, hint: Hint, like: Any, eps: float) -> _Solver:
    """The preconditioner is that of the `Sparse` system if there is one, or else a diagonal."""

    def finite(v: Array) -> Array:
        return jnp.nan_to_num(whole(v), posinf=0, neginf=0)

    shapes, grid, widest = hint.shapes, sparsity.grid(*hint), sparsity.capacity(hint.shapes)
    pattern = sparsity.look(finite, shapes, like.dtype).or_grid(finite, grid, widest, like.dtype)
    allowed, order = jnp.where(pattern.width <= widest, 2 * len(free), 0), pattern.order
    ordered, band = sparsity.in_order(finite, pattern, shapes, grid, like.dtype, allowed)
    rows = jnp.where(band.sizes > 0, band.sizes, 1 / eps)
    system = Sparse(ordered, rows, band, Workspace.of(band))
    added = system.added(sparsity.permute(free, order), _BAND_SHIFT * eps)
    factor, padding = when(allowed > 0, lambda _: system.factored(added), system.workspace)
    precondition, product = system.preconditioner(factor, added), _restricted(whole, free)

    def by_structure(v: Array) -> Array:
        return sparsity.permute(precondition(sparsity.permute(v, order))[0], pattern.position)

    either = functools.partial(lax.cond, factor.definite, _restricted(by_structure, free))
    # With the band's own factor the residual is the error itself, and less would be rounding.
    rtol = jnp.where(factor.definite & ~band.on_grid & (padding == 0), eps**0.5, eps**_TOLERANCE)
    return _iterated(product, functools.partial(either, _by_rows(product, like)), rtol)
