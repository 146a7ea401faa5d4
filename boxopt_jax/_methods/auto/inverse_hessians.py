"""Two BFGS approximations of the inverse Hessian: a full matrix, and the last few pairs."""

import dataclasses
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from boxopt_jax._core.trees import sums
from boxopt_jax._numerics.limited_memory.pairs import Pairs

_SPREAD = 4.0  # the deviation of ln(curvature) if curvatures lie evenly over six decades


class Pair(NamedTuple):
    """What one step showed."""

    step: Array  # s
    change: Array  # y, of the gradient
    curvature: Array  # sᵀy


State = TypeVar("State")


class Inverse(Generic[State]):
    """An approximation H of the inverse Hessian, which `State` holds."""

    def empty(self, size: int, dtype: DTypeLike) -> State:
        """The identity."""
        raise NotImplementedError

    def update(self, state: State, pair: Pair, keep: Array, vector: Array) -> tuple[State, Array]:
        """H after the pair, if `keep`, and H·vector."""
        raise NotImplementedError

    def apply(self, state: State, vector: Array) -> Array:
        """H·vector."""
        raise NotImplementedError

    def is_badly_scaled(self, state: State) -> Array:
        """Whether the curvatures are too uneven for this form of H."""
        return jnp.asarray(False)


class Dense(NamedTuple):
    """A full inverse Hessian, and the number of updates that it has had."""

    matrix: Array
    count: Array  # type: ignore[assignment]  # as in `Pairs`


@dataclasses.dataclass(frozen=True)
class DenseInverse(Inverse[Dense]):
    """BFGS, scaled up whenever a step shows that it is too small (Al-Baali, 1998)."""

    def empty(self, size: int, dtype: DTypeLike) -> Dense:
        return Dense(jnp.eye(size, dtype=dtype), jnp.int32(0))

    def update(self, state: Dense, pair: Pair, keep: Array, vector: Array) -> tuple[Dense, Array]:
        # One pass over the matrix gives both products; the update's share follows from vectors.
        image, product = sums(state.matrix * pair.change, state.matrix * vector)
        weight, along, across = sums(pair.change * image, pair.step * vector, image * vector)
        scale = pair.curvature / weight
        scale = jnp.where(state.count == 0, scale, jnp.maximum(scale, 1))
        inverse = 1 / pair.curvature
        own, other = 0.5 * (1 + scale * weight * inverse) * inverse, scale * inverse
        half = jnp.where(keep, own * pair.step - other * image, 0)
        step, scale = jnp.where(keep, pair.step, 0), jnp.where(keep, scale, 1)
        matrix = scale * state.matrix + half[:, None] * step + step[:, None] * half
        extra = jnp.where(keep, half * along + step * (own * along - other * across), 0)
        return Dense(matrix, state.count + keep), scale * product + extra

    def apply(self, state: Dense, vector: Array) -> Array:
        return state.matrix @ vector


@dataclasses.dataclass(frozen=True)
class LimitedInverse(Inverse[Pairs]):
    """L-BFGS, with the two-loop recursion run on inner products instead of long vectors."""

    memory: int = 10

    def empty(self, size: int, dtype: DTypeLike) -> Pairs:
        return Pairs.empty(self.memory, size, dtype)

    def update(self, state: Pairs, pair: Pair, keep: Array, vector: Array) -> tuple[Pairs, Array]:
        state = state.push(pair.step, pair.change, keep, whole=False)
        return state, self.apply(state, vector)

    def is_badly_scaled(self, state: Pairs) -> Array:
        """Whether the pairs show curvatures so uneven that no multiple of I can stand for them."""
        squares = jnp.sum(state.rows.reshape(2, self.memory, -1) ** 2, axis=1)
        logs = 0.5 * jnp.log(squares[1] / squares[0])
        return jnp.std(logs, where=jnp.isfinite(logs)) > _SPREAD

    def apply(self, state: Pairs, vector: Array) -> Array:
        m, gram = self.memory, state.gram
        _, sy, yy = state.newest()
        scale, products = sy / yy, state.rows @ vector
        inverse = jnp.where(state.filled, 1 / jnp.diagonal(gram, m), 0)  # ρ
        mixed, slots = gram[:m, m:], jnp.arange(m)  # sᵢᵀyⱼ

        def backwards(age: Array, alpha: Array) -> Array:
            value = inverse * (products[:m] - jnp.sum(mixed * alpha, axis=1))
            return jnp.where(slots == (state.count - 1 - age) % m, value, alpha)

        alpha = lax.fori_loop(0, m, backwards, jnp.zeros(m, gram.dtype))
        scaled = scale * (products[m:] - jnp.sum(gram[m:, m:] * alpha, axis=1))

        def forwards(place: Array, weights: Array) -> Array:
            value = alpha - inverse * (scaled + jnp.sum(mixed * weights[:, None], axis=0))
            return jnp.where(slots == (state.count + place) % m, value, weights)

        weights = lax.fori_loop(0, m, forwards, jnp.zeros(m, gram.dtype))
        return scale * vector + jnp.concatenate([weights, -scale * alpha]) @ state.rows
