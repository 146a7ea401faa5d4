"""The inner products of the pairs over the free and the held variables, kept up to date.

Forming them takes O(m²n). Between two iterations of L-BFGS-B one pair is new and few variables
change sides, so the update takes O(mn).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._numerics.limited_memory.pairs import Pairs

_CHUNK = 256  # variables that change sides in one trip of the loop


class FaceProducts(NamedTuple):
    """Row i of `gram` sums over the held variables if row i of the pairs is an s, else the free.

    An entry that pairs an s with a y is kept only in the row of the newer of the two.
    """

    free: Array
    gram: Array

    @classmethod
    def empty(cls, pairs: Pairs) -> "FaceProducts":
        """Those of `Pairs.empty`."""
        return cls(jnp.ones(pairs.rows.shape[1], bool), jnp.zeros_like(pairs.gram))

    def on(self, free: Array, pairs: Pairs) -> "FaceProducts":
        """The products for another set of free variables."""
        changed = jnp.cumsum(free != self.free, dtype=jnp.int32)
        sides = jnp.where(jnp.arange(len(self.gram)) < pairs.memory, -1, 1)[:, None]

        def move(number: Array, gram: Array) -> Array:
            ranks = number * _CHUNK + jnp.arange(1, _CHUNK + 1, dtype=changed.dtype)
            places = jnp.searchsorted(changed, ranks)
            columns = pairs.rows.at[:, places].get(mode="fill", fill_value=0)
            freed = free.at[places].get(mode="clip")
            return gram + jnp.where(freed, sides * columns, -sides * columns) @ columns.T

        return FaceProducts(free, lax.fori_loop(0, -(-changed[-1] // _CHUNK), move, self.gram))

    def with_newest(self, pairs: Pairs) -> "FaceProducts":
        """The products after a `push`."""
        gram, index, m = self.gram, jnp.arange(len(self.gram)), pairs.memory
        slot = (pairs.count - 1) % m
        for place, among, block in (
            (slot, ~self.free, index < m),
            (slot + m, self.free, index >= m),
        ):
            products, here = pairs.rows @ jnp.where(among, pairs.rows[place], 0), index == place
            mirrored = jnp.where(here & block[:, None], products[:, None], gram)
            gram = jnp.where(here[:, None], products, mirrored)
        return self._replace(gram=gram)
