"""(JᵀJ)⁻¹ with the accuracy of a QR factorisation, for a J that may have lost rank.

With columns of unit length, the inverse of JᵀJ + δ²I is found as SᵀS, where the rows of S make
those of S [Jᵀ, δI] orthonormal. δ lies just above the rounding errors of J. So it changes nothing
that J determines, and it shows what J does not: a variance that depends on δ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.trees import largest, scrambled
from boxopt_jax._linalg import banded, dense, sparsity
from boxopt_jax._linalg.dense import inverse_root_by_lapack as inverse_root
from boxopt_jax._linalg.operators import Product

_RIDGE = 0.75  # δ is this power of the rounding error: 50 of them in float32, 8,000 in float64
_RIDGE_SHARE = 0.2  # a variance is undetermined if d ln(variance) / d ln δ² is larger than this
_SHIFT = 8  # n times this many rounding errors outweigh those of a Gram matrix of order n


class Inverse(NamedTuple):
    """The inverse, as diag(scale) · matrix · diag(scale), so that neither factor overflows."""

    matrix: Array
    scale: Array
    undetermined: Array  # the variables that a null vector of J moves
    freedom: Array  # the number of directions in which the variables may move


class _Subspace(NamedTuple):
    """The directions that keep the constraints, once the columns of J have unit length."""

    scale: Array  # one over the length of each column, and zero for a fixed variable
    projector: Array | None  # None without constraints
    dimension: Array

    @classmethod
    def of(cls, squares: Array, free: Array, normals: Array | None, eps: float) -> "_Subspace":
        squares = lax.stop_gradient(squares)
        scale = jnp.where(free, jnp.where(squares > 0, lax.rsqrt(squares), 1), 0)
        dimension = jnp.sum(free, dtype=jnp.int32)
        if normals is None:
            return cls(scale, None, dimension)

        def remove(projector: Array, normal: Array) -> tuple[Array, Array]:
            rest = projector @ (projector @ normal)  # twice, to be orthogonal to rounding
            is_new = rest @ rest > eps * (normal @ normal)
            square = jnp.where(is_new, rest @ rest, 1)
            return projector - jnp.where(is_new, jnp.outer(rest, rest) / square, 0), is_new

        whole = jnp.diag(free.astype(scale.dtype))
        projector, is_new = lax.scan(remove, whole, jnp.where(free, normals * scale, 0))
        return cls(scale, projector, dimension - jnp.sum(is_new, dtype=jnp.int32))

    def inverse(self, root: Array, ridge: float) -> Inverse:
        root = root if self.projector is None else root @ self.projector
        matrix = jnp.sum(root[:, :, None] * root[:, None], 0) if _is_small(root) else root.T @ root
        return self.judged(matrix, ridge)

    def judged(self, matrix: Array, ridge: Any) -> Inverse:
        variances = jnp.diagonal(matrix)
        undetermined = jnp.sum(jnp.square(ridge * matrix), axis=0) > _RIDGE_SHARE * variances
        return Inverse(matrix, self.scale, undetermined & (self.scale > 0), self.dimension)


def _is_small(matrix: Array) -> bool:
    return dense.is_small(len(matrix))


def from_columns(columns: Array, free: Array, normals: Array | None, eps: float) -> Inverse:
    """By modified Gram-Schmidt, in array code, for a small J. `columns` is Jᵀ.

    Only the `free` variables move, and only at right angles to the rows of `normals`.
    """
    columns, ridge = jnp.where(free[:, None], columns, 0), eps**_RIDGE
    space = _Subspace.of(jnp.sum(columns * columns, axis=1), free, normals, eps)
    index, identity = jnp.arange(len(free)), jnp.eye(len(free), dtype=columns.dtype)
    columns = space.scale[:, None] * columns
    if space.projector is not None:
        columns = jnp.hstack([space.projector @ columns, identity - space.projector])

    def sweep(table: Array, k: Array) -> tuple[Array, Array]:
        products = table @ table[k]
        shares = jnp.where(index > k, products / products[k], 0)
        return table - shares[:, None] * table[k], products[k]

    table, squares = lax.scan(sweep, jnp.hstack([columns, ridge * identity]), index)
    return space.inverse(table[:, -len(free) :] * (lax.rsqrt(squares) / ridge)[:, None], ridge)


def from_gram(
    gram: Callable[[Array | None], Array], free: Array, normals: Array | None, eps: float
) -> Inverse:
    """The same for a large J, by shifted CholeskyQR.

    `gram(B)` is (BJᵀ)(BJᵀ)ᵀ, where None stands for the identity. The first Cholesky factor only
    preconditions the second, which therefore does not see the square of J's condition number.
    """
    plain = jnp.where(free[:, None] & free, gram(None), 0)
    space = _Subspace.of(jnp.diagonal(plain), free, normals, eps)
    identity, shift = jnp.eye(len(free), dtype=plain.dtype), _SHIFT * len(free) * eps
    ridge = max(eps**_RIDGE, (_SHIFT * eps * shift) ** 0.5)
    plain, projector = space.scale[:, None] * plain * space.scale, space.projector
    if projector is not None:
        plain = projector @ plain @ projector + identity - projector
    first = inverse_root(lax.stop_gradient(plain) + shift * identity)
    along = first if projector is None else first @ projector
    second = gram(along * space.scale) + ridge**2 * (first @ first.T)
    if projector is not None:
        second += (first - along) @ (first - along).T
    return space.inverse(inverse_root(second) @ first, ridge)


def from_band(
    gram: Product, free: Array, shapes: sparsity.Shapes, dtype: Any, eps: float
) -> tuple[Inverse, Array]:
    """The same from a few products with JᵀJ, and whether that has succeeded. It has no derivative.

    It does if JᵀJ is a narrow band, and so well conditioned that its factor keeps half the digits.
    """

    def product(v: Array) -> Array:
        return jnp.where(free, gram(jnp.where(free, v, 0)), v)

    pattern, size = sparsity.look(gram, shapes, dtype), len(free)
    widest = min(sparsity.NARROW, sparsity.capacity(shapes))
    zeros, no = jnp.zeros(size, dtype), jnp.asarray(False)
    nothing = Inverse(jnp.zeros((size, size), dtype), zeros, free & no, jnp.int32(0))

    def invert() -> tuple[Inverse, Array]:
        _, band = sparsity.in_order(product, pattern, shapes, None, dtype, jnp.int32(size))
        factor = banded.cholesky(band.entries, band.width, zeros, jnp.zeros_like(band.entries))
        squares = sparsity.permute(band.diagonal, pattern.position)
        space, lengths = _Subspace.of(squares, free, None, eps), jnp.sqrt(squares) * free
        columns = jnp.where(pattern.order[:, None] == jnp.arange(size), lengths, 0)
        columns = banded.solve_upper(factor, banded.solve_lower(factor, columns))
        matrix = lengths[:, None] * sparsity.permute(columns, pattern.position)
        matrix, signs = (matrix + matrix.T) / 2, jnp.where(scrambled(size), 1, -1) * free
        misfit = space.scale * gram(space.scale * (matrix @ signs.astype(dtype))) - signs
        holds = factor.definite & (largest(jnp.diagonal(matrix)) <= eps**-0.5)
        found = Inverse(matrix, space.scale, nothing.undetermined, space.dimension)
        return found, holds & jnp.all(jnp.abs(misfit) <= eps**0.5)

    is_narrow = (pattern.width <= widest) & (pattern.bordering == 0)
    return lax.cond(is_narrow, invert, lambda: (nothing, no))


def from_hessian(
    hessian: Array, free: Array, eps: float, normals: Array | None = None, error: Any = 0.0
) -> tuple[Inverse, Array]:
    """The same for a Hessian in the place of JᵀJ, and whether it curves down beyond its errors.

    Where it does, nothing is determined. `error` is that of its entries, if rounding is not all.
    """
    space = _Subspace.of(jnp.abs(jnp.diagonal(hessian)), free, normals, eps)
    ridge, projector = jnp.maximum(eps**_RIDGE, error).astype(hessian.dtype), space.projector
    matrix = dense.restrict(hessian, free, space.scale, 0)
    if projector is not None:
        matrix = projector @ matrix @ projector + jnp.eye(len(free), dtype=matrix.dtype) - projector
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(matrix))
    inverse = (vectors / jnp.maximum(values, ridge)) @ vectors.T
    # The derivative of an eigenvector is infinite where two eigenvalues meet. These terms are zero,
    # and have the first two of the inverse.
    change = (matrix - lax.stop_gradient(matrix)) @ inverse
    inverse -= inverse @ (change - change @ change)
    inverse = inverse if projector is None else projector @ inverse @ projector
    return space.judged(inverse, ridge**0.5), jnp.min(values, initial=0) < -_SHIFT * ridge
