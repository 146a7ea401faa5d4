"""The `System` of a sparse matrix: conjugate gradients, with a band's factor or a grid's levels.

For an exact band a solve takes one product. That is why it has a loop of its own:
`conjugate_gradients` preconditions after each step, which would double the triangular solves.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.trees import sums
from boxopt_jax._linalg import banded, multilevel
from boxopt_jax._linalg.dense import one_by_one
from boxopt_jax._linalg.operators import Product
from boxopt_jax._linalg.sparsity import Band
from boxopt_jax._linalg.system import Solved

_ENERGY = 1e-6  # a solve ends with a step that gains less than this share of all
# The products of a solve with a band and with a grid. One that needs more does not fit the matrix.
_MOST = (50, 300)
_PADDING_GROWTH = 8  # as a shift grows in Ipopt


class Workspace(NamedTuple):
    """What one solve leaves for the next."""

    factor: banded.Factor  # whose storage is used again
    padding: Array  # a further shift of the factor alone, since a cut band may be indefinite

    @classmethod
    def of(cls, band: Band) -> "Workspace":
        blank = banded.Factor(jnp.zeros_like(band.entries), band.width, band.on_grid)
        return cls(blank, jnp.zeros((), band.entries.dtype))


class Notes(NamedTuple):
    """Those of `Solved`."""

    image: Array  # A times the solution
    lacking: Array  # the least further shift that can do, if a direction has shown one
    fits: Array  # whether the preconditioner was good enough
    workspace: Workspace


class _Iterate(NamedTuple):
    solution: Array
    image: Array
    direction: Array
    energy: Array
    curvature: Array  # along the direction
    gained: Array  # twice the fall of the quadratic so far
    unsolved: Array
    definite: Array
    products: Array


class Sparse(NamedTuple):
    """In the band's order. A variable that is not free is held by a spring, to within rounding."""

    apply: Product
    diagonal: Array
    band: Band
    workspace: Workspace

    def added(self, free: Array, shift: Array | float) -> Array:
        """The diagonal that the springs and the shift add to A."""
        return jnp.where(free, shift, 1 / jnp.finfo(self.diagonal.dtype).eps) * self.diagonal

    def factored(self, added: Array) -> Workspace:
        """With the factor of the band plus this diagonal, padded if the band is not exact."""
        band, eps = self.band, jnp.finfo(added.dtype).eps
        least = lax.cond(band.exact, lambda: eps, lambda: jnp.min(added / self.diagonal) + eps)

        def attempt(state: tuple[Workspace, Array]) -> tuple[Workspace, Array]:
            (factor, padding), _ = state
            whole = added + padding * self.diagonal
            factor = banded.cholesky(band.entries, band.width, whole, factor.entries)
            again = ~factor.definite & ~band.exact & (padding < 1 / eps)
            higher = _PADDING_GROWTH * (padding + least)
            return Workspace(factor, jnp.where(again, higher, padding)), again

        return lax.while_loop(lambda state: state[1], attempt, (self.workspace, ~band.on_grid))[0]

    def preconditioner(
        self, factor: banded.Factor, added: Array
    ) -> Callable[[Array], tuple[Array, Array]]:
        """r ↦ M⁻¹r and rᵀM⁻¹r."""

        def by_band(residual: Array) -> tuple[Array, Array]:
            half = one_by_one(banded.solve_lower)(factor, residual)
            return one_by_one(banded.solve_upper)(factor, half), sums(half * half)[0]

        if not self.band.levels:
            return by_band
        by_levels = multilevel.preconditioner(self.band.levels, added)

        def by_grid(residual: Array) -> tuple[Array, Array]:
            smoothed = by_levels(residual)
            return smoothed, sums(smoothed * residual)[0]

        return lambda residual: lax.cond(self.band.on_grid, by_grid, by_band, residual)

    def solve(self, rhs: Array, free: Array, shift: Array, allowed: Any) -> Solved:
        added, limit = self.added(free, shift), jnp.where(self.band.on_grid, _MOST[1], _MOST[0])
        workspace, most = self.factored(added), jnp.minimum(limit, allowed)
        precondition = self.preconditioner(workspace.factor, added)
        definite = workspace.factor.definite

        def advance(state: _Iterate) -> _Iterate:
            descent, energy = precondition(rhs - state.image - added * state.solution)
            direction = descent + energy / state.energy * state.direction
            image = self.apply(direction)
            (curvature,) = sums(direction * (image + added * direction))
            length = jnp.where(energy > 0, energy / curvature, 0)
            gained = state.gained + length * energy
            return _Iterate(
                solution=state.solution + length * direction,
                image=state.image + length * image,
                direction=direction,
                energy=energy,
                curvature=curvature,
                gained=gained,
                unsolved=~self.band.exact & (length * energy > _ENERGY * gained),
                definite=(curvature > 0) | (energy == 0),
                products=state.products + 1,
            )

        zeros, one = jnp.zeros_like(rhs), jnp.ones((), rhs.dtype)
        first = _Iterate(zeros, zeros, zeros, one, one, 0 * one, definite, definite, jnp.int32(0))
        last = lax.while_loop(
            lambda s: s.unsolved & s.definite & (s.products < most), advance, first
        )
        lacking = -last.curvature / sums(self.diagonal * last.direction**2)[0]
        fits = (definite | self.band.exact) & (last.products < limit)
        notes = Notes(last.image, lacking, fits, workspace)
        return Solved(jnp.where(free, last.solution, 0), last.definite, last.products, notes)
