"""The last few steps and changes of gradient, as every limited-memory method keeps them.

At large n the cost is traffic to memory. So the pairs lie in one ring buffer that is updated in
place, and their inner products are kept, which reduces all other algebra to small matrices.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Pairs(NamedTuple):
    """Up to m pairs (s, y). Slot j holds s in row j and y in row m + j."""

    rows: Array  # (2m, n)
    gram: Array  # (2m, 2m): rows @ rows.T
    count: Array  # type: ignore[assignment]  # pairs so far; the next goes to slot count % m

    @classmethod
    def empty(cls, memory: int, size: int, dtype: Any) -> "Pairs":
        """No pairs yet."""
        gram = jnp.zeros((2 * memory, 2 * memory), dtype)
        return cls(jnp.zeros((2 * memory, size), dtype), gram, jnp.int32(0))

    @property
    def memory(self) -> int:
        """m."""
        return len(self.gram) // 2

    @property
    def age(self) -> Array:
        """For each slot, how many pairs were stored after its own."""
        return (self.count - 1 - jnp.arange(self.memory, dtype=self.count.dtype)) % self.memory

    @property
    def filled(self) -> Array:
        """For each slot, whether it holds a pair."""
        return self.age < self.count

    def push(self, step: Array, change: Array, keep: Array, whole: bool = True) -> "Pairs":
        """With (s, y) in place of the oldest pair if `keep`, else unchanged.

        Unless `whole`, it saves a pass and leaves out the products of s with the older rows.
        """
        slot, rows, gram = self.count % self.memory, self.rows, self.gram
        places = (slot, slot + self.memory)
        for place, vector in zip(places, (step, change), strict=True):
            row = jnp.where(keep, vector, lax.dynamic_index_in_dim(rows, place, keepdims=False))
            rows = lax.dynamic_update_index_in_dim(rows, row, place, axis=0)
        index = jnp.arange(len(gram))
        for place, vector in list(zip(places, (step, change), strict=True))[not whole :]:
            products, here = rows @ vector, keep & (index == place)
            gram = jnp.where(here[:, None], products, jnp.where(here, products[:, None], gram))
        return Pairs(rows, gram, self.count + keep)

    def forget(self, condition: Array) -> "Pairs":
        """Without any pair if the condition holds. Mask the stale rows with `filled`."""
        return self._replace(count=jnp.where(condition, 0, self.count))

    def newest(self) -> tuple[Array, Array, Array]:
        """sᵀs, sᵀy and yᵀy of the newest pair, each 1 if there is none."""
        s = (self.count - 1) % self.memory
        y = s + self.memory
        ss, sy, yy = (
            jnp.where(self.count > 0, self.gram[at], 1) for at in ((s, s), (s, y), (y, y))
        )
        return ss, sy, yy
