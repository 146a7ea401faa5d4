"""One interface for a symmetric system (A + shift·D)x = b on some of its variables.

A is a `Dense` matrix, is known only by products and so `Iterative`, or is `sparse.Sparse`. D is a
positive diagonal of about A's size, so that a shift has no units (Marquardt, 1963).
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._linalg import conjugate_gradients as cg
from boxopt_jax._linalg import dense
from boxopt_jax._linalg.operators import Product

_SWEEPS, _SPARE_PRODUCTS = 5, 10  # rounding delays conjugate gradients by several times n


class Solved(NamedTuple):
    """The answer of a solve."""

    solution: Array  # zero on the variables that are not free
    definite: Array  # whether the shifted matrix proved positive definite on the others
    products: Array | int = 0
    notes: Any = None  # what one kind of system has to add


class System(Protocol):
    """A with its D."""

    @property
    def diagonal(self) -> Array:
        """D."""

    def apply(self, vector: Array, /) -> Array:
        """Av."""

    def solve(self, rhs: Array, free: Array, shift: Array, allowed: Any) -> Solved:
        """In at most `allowed` products. The shift is one number, or one for each variable."""


class Dense(NamedTuple):
    """Solved by elimination, which takes no products."""

    matrix: Array
    diagonal: Array

    def apply(self, vector: Array) -> Array:
        return jnp.sum(self.matrix * vector, axis=1)

    def solve(self, rhs: Array, free: Array, shift: Array, allowed: Any = 0) -> Solved:
        scale = lax.rsqrt(self.diagonal)
        matrix, rhs = dense.restrict(self.matrix, free, scale, shift), scale * rhs
        solution, definite = dense.solve_definite(matrix, jnp.where(free, rhs, 0), hot=True)
        return Solved(jnp.where(free, scale * solution, 0), definite)


class Iterative(NamedTuple):
    """Solved by conjugate gradients. At a concave direction they return what they have so far."""

    apply: Product
    diagonal: Array
    preconditioner: Array | float = 1.0  # the diagonal of M⁻¹
    tolerance: Array | float = 0.0  # of rᵀM⁻¹r

    def solve(self, rhs: Array, free: Array, shift: Array, allowed: Any) -> Solved:
        most = jnp.minimum(allowed, _SWEEPS * len(rhs) + _SPARE_PRODUCTS)
        last = cg.solve(
            cg.restrict(lambda v: self.apply(v) + shift * self.diagonal * v, free),
            cg.start(jnp.where(free, -rhs, 0), self.preconditioner),
            lambda iterate: (iterate.energy > self.tolerance) & (iterate.products < most),
            inverse_diagonal=self.preconditioner,
        )
        return Solved(last.step, ~last.ended, last.products)
