"""Solves with a sparse matrix plus a diagonal, by preconditioned conjugate gradients.

The preconditioner is the factor of the matrix's band, or the levels of its grid. For an exact band
a solve takes one product. That is why it has a loop of its own: `conjugate_gradients`
preconditions after each step, which would double the triangular solves.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.trees import sums
from boxopt_jax._linalg import banded, multilevel
from boxopt_jax._linalg.sparsity import Band

_ENERGY = 1e-6  # a solve ends with a step that gains less than this share of all
# The products of a solve with a band and with a grid. One that needs more does not fit the matrix.
_MOST = (50, 300)

Product = Callable[[Array], Array]


class Solve(NamedTuple):
    """Where conjugate gradients stand."""

    solution: Array
    image: Array  # of the solution under the matrix alone
    direction: Array
    energy: Array
    curvature: Array  # along the direction
    gained: Array  # twice the fall of the quadratic so far
    unsolved: Array
    definite: Array
    products: Array


def most_products(band: Band) -> Array:
    """The limit of one solve."""
    return jnp.where(band.on_grid, _MOST[1], _MOST[0])


def _preconditioner(
    band: Band, factor: banded.Factor, diagonal: Array
) -> Callable[[Array], tuple[Array, Array]]:
    """r ↦ M⁻¹r and rᵀM⁻¹r."""

    def by_band(residual: Array) -> tuple[Array, Array]:
        half = banded.solve_lower(factor, residual)
        return banded.solve_upper(factor, half), sums(half * half)[0]

    if not band.levels:
        return by_band
    by_levels = multilevel.preconditioner(band.levels, diagonal)

    def by_grid(residual: Array) -> tuple[Array, Array]:
        smoothed = by_levels(residual)
        return smoothed, sums(smoothed * residual)[0]

    return lambda residual: lax.cond(band.on_grid, by_grid, by_band, residual)


def solve(
    product: Product, band: Band, factor: banded.Factor, diagonal: Array, rhs: Array, allowed: Array
) -> Solve:
    """(H + diag(diagonal))⁻¹ rhs, in at most `allowed` products with H."""
    precondition = _preconditioner(band, factor, diagonal)
    most = jnp.where(band.exact, 1, jnp.minimum(most_products(band), allowed))

    def advance(state: Solve) -> Solve:
        descent, energy = precondition(rhs - state.image - diagonal * state.solution)
        direction = descent + energy / state.energy * state.direction
        image = product(direction)
        (curvature,) = sums(direction * (image + diagonal * direction))
        length = jnp.where(energy > 0, energy / curvature, 0)
        gained = state.gained + length * energy
        return Solve(
            solution=state.solution + length * direction,
            image=state.image + length * image,
            direction=direction,
            energy=energy,
            curvature=curvature,
            gained=gained,
            unsolved=length * energy > _ENERGY * gained,
            definite=(curvature > 0) | (energy == 0),
            products=state.products + 1,
        )

    def unfinished(state: Solve) -> Array:
        return state.unsolved & state.definite & (state.products < most)

    zeros, one, yes = jnp.zeros_like(rhs), jnp.ones((), rhs.dtype), jnp.asarray(True)
    first = Solve(zeros, zeros, zeros, one, one, 0 * one, yes, factor.definite, jnp.int32(0))
    return lax.while_loop(unfinished, advance, first)
