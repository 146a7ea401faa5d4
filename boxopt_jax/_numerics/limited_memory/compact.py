"""The limited-memory BFGS matrix in the compact form of Byrd, Nocedal and Schnabel (1994).

    B/θ = I − Wᵀ K⁻¹ W,    W = [S; Y/θ],    K = [[SSᵀ, L], [Lᵀ, −D]]

The pairs are the rows of S and Y. D is the diagonal of SYᵀ/θ, and L the part of it whose s is
newer than its y. All that is computed here is divided by θ, and each pair by its ‖s‖, which leaves
B as it is. So the small matrices depend on the scale of neither f nor x.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Point, Setting
from boxopt_jax._core.trees import dot, largest
from boxopt_jax._linalg.dense import inverse_root
from boxopt_jax._numerics.limited_memory.pairs import Pairs

_RESOLVED = 16  # rounding errors of x: the shortest first step that still has a direction


class LowRank(NamedTuple):
    """The matrix Wᵀ E⁻¹ W, as the m squares that it adds and the m that it subtracts."""

    rows: Array  # of the pairs
    mixing: Array  # turns the products with the rows into the numbers that are squared

    @property
    def sound(self) -> Array:
        """False if rounding made a Cholesky factorisation fail."""
        return jnp.all(jnp.isfinite(self.mixing))

    def features(self, vector: Array) -> Array:
        """The numbers whose signed squares sum to the quadratic form."""
        return jnp.sum(self.mixing * (self.rows @ vector), axis=1)

    def signed(self, features: Array) -> Array:
        """The features with their signs."""
        return jnp.where(jnp.arange(len(features)) < len(features) // 2, features, -features)

    def apply(self, vector: Array) -> Array:
        """The product with a vector."""
        weights = self.signed(self.features(vector))
        return jnp.sum(self.mixing * weights[:, None], axis=0) @ self.rows


class Direct(NamedTuple):
    """B/θ."""

    correction: LowRank

    def apply(self, vector: Array) -> Array:
        """The product with a vector."""
        return vector - self.correction.apply(vector)

    def form(self, a: Array, b: Array) -> tuple[Array, Array, Array]:
        """aᵀBa, aᵀBb and bᵀBb, each over θ."""
        p, q = self.correction.features(a), self.correction.features(b)
        signed = self.correction.signed
        return (
            dot(a, a) - dot(signed(p), p),
            dot(a, b) - dot(signed(p), q),
            dot(b, b) - dot(signed(q), q),
        )


class Compact(NamedTuple):
    """B: the matrix θI, updated with each pair from the oldest to the newest."""

    pairs: Pairs
    scale: Array  # θ

    @classmethod
    def of(cls, pairs: Pairs, fallback: Array) -> "Compact":
        """θ is yᵀy/sᵀy of the newest pair, or `fallback` if there is none."""
        _, sy, yy = pairs.newest()
        return cls(pairs, jnp.where(pairs.count > 0, yy / sy, fallback))

    def direct(self) -> Direct:
        """B/θ, at the cost of one m × m Cholesky factor."""
        m, gram = self.pairs.memory, self._normalised(self.pairs.gram)
        lower = jnp.where(self._newer, gram[:m, m:], 0)
        return Direct(self._low_rank(gram[:m, :m], lower, jnp.diag(lax.rsqrt(self._diagonal))))

    def inverse(
        self, stiffness: Array, gram: Array | None = None
    ) -> tuple[Callable[[Array], Array], Array]:
        """v ↦ (B/θ + diag(stiffness))⁻¹ v, and whether it is sound.

        This is (2.7) of Armand and Ségalat (2003), with its two m × m Cholesky factors. An infinite
        stiffness fixes a variable, which gives the reduced inverse of L-BFGS-B. `gram` is that of
        `FaceProducts`, for a caller that keeps it.
        """
        m, rows = self.pairs.memory, self.pairs.rows
        # The shares sum to one. Taking each product over its own share avoids all cancellation.
        held, loose = 1 / (1 + 1 / stiffness), 1 / (1 + stiffness)
        if gram is None:
            gram = (rows * jnp.where(jnp.arange(2 * m)[:, None] < m, held, loose)) @ rows.T
        gram = self._normalised(gram)
        lower = jnp.where(self._newer, gram[:m, m:], -gram[m:, :m].T)  # L̃
        root = inverse_root(jnp.diag(self._diagonal) + gram[m:, m:])  # of D̃
        correction = self._low_rank(gram[:m, :m], lower, root)
        return lambda v: loose * (v + correction.apply(loose * v)), correction.sound

    @property
    def _weights(self) -> Array:
        """What turns the stored rows into those of W. Zero for an empty slot."""
        lengths = jnp.diagonal(self.pairs.gram)[: self.pairs.memory]
        weights = jnp.where(self.pairs.filled, lax.rsqrt(lengths), 0)
        return jnp.concatenate([weights, weights / self.scale])

    @property
    def _newer(self) -> Array:
        return self.pairs.age[:, None] < self.pairs.age

    @property
    def _diagonal(self) -> Array:
        products = jnp.diagonal(self._normalised(self.pairs.gram), self.pairs.memory)
        return jnp.where(self.pairs.filled, products, 1)

    def _normalised(self, gram: Array) -> Array:
        weights = self._weights
        return weights[:, None] * gram * weights

    def _low_rank(self, corner: Array, lower: Array, root: Array) -> LowRank:
        """Wᵀ E⁻¹ W for E = [[corner, lower], [lowerᵀ, −D]], given the inverse root of D."""
        coupling = lower @ root.T
        empty = jnp.diag(~self.pairs.filled).astype(corner.dtype)
        schur = inverse_root(corner + coupling @ coupling.T + empty)
        mixing = jnp.block([[schur, schur @ coupling @ root], [jnp.zeros_like(root), root]])
        return LowRank(self.pairs.rows, mixing * self._weights)


def first_scale(problem: Setting, point: Point) -> Array:
    """A θ for when no curvature is known: ‖g/θ‖ is one, or less in a small box, or more far out."""
    box = problem.box
    gradient = jnp.where(box.is_held(point.x, point.gradient), 0, point.gradient)
    width = largest(jnp.where(gradient == 0, 0, box.upper - box.lower))
    distance = jnp.minimum(jnp.maximum(1, _RESOLVED * problem.eps * largest(point.x)), width)
    size = largest(gradient)
    return jnp.where(size > 0, size * jnp.linalg.norm(gradient / size) / distance, 1)


def is_storable(step: Array, change: Array) -> Array:
    """Whether the pair has positive curvature, and inner products that the dtype can hold."""
    squares = jnp.stack([dot(step, step), dot(step, change), dot(change, change)])
    return jnp.all((squares > jnp.finfo(step.dtype).tiny) & (squares < jnp.inf))
