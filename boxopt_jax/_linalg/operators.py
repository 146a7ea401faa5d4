"""A linear map of any shape, as a matrix or as products, and the norms of its rows."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._linalg.norms import norm

PROBES = 32  # random products that estimate the norms of all rows, to about an eighth

Product = Callable[[Array], Array]


class Operator(NamedTuple):
    """A linear map A, with its matrix if that was formed."""

    apply: Product
    transpose: Product
    matrix: Array | None = None

    @classmethod
    def of(cls, matrix: Array) -> "Operator":
        """The map of a matrix."""
        return cls(
            lambda v: jnp.sum(matrix * v, axis=1),
            lambda w: jnp.sum(matrix * w[:, None], axis=0),
            matrix,
        )

    def row_norms(self, scale: Array) -> Array:
        """The Euclidean norms of the rows of A·diag(scale)."""
        if self.matrix is None:
            return estimated_norms(self.apply, scale)
        return jax.vmap(norm)(self.matrix * scale)

    def column_norms(self, scale: Array) -> Array:
        """The Euclidean norms of the columns of diag(scale)·A."""
        if self.matrix is None:
            return estimated_norms(self.transpose, scale)
        return jax.vmap(norm)(self.matrix.T * scale)


def estimated_norms(
    product: Product, scale: Array, probes: int = PROBES, draw: Callable = jax.random.normal
) -> Array:
    """`row_norms` from products with random vectors, whose entries have unit variance."""

    def probe(number: Array, total: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(0), number)
        return jnp.hypot(total, product(scale * draw(key, scale.shape, scale.dtype)))

    zero = jnp.zeros(jax.eval_shape(product, scale).shape, scale.dtype)
    return lax.fori_loop(0, probes, probe, zero) / probes**0.5
