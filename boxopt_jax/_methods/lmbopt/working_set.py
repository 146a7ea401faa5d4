"""Which variables a step may move, and how long the run has stayed on one face.

Releasing a variable as soon as its slope leads inside makes the iterates zigzag between faces. So
variables are released only in a freeing iteration, which the rules here allow or forbid.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import FlatBox, Point
from boxopt_jax._linalg.norms import norm
from boxopt_jax._methods.lmbopt.allowance import Allowance
from boxopt_jax._numerics.limited_memory.pairs import Pairs


class Phase(NamedTuple):
    """Where the run stands on its present face."""

    local: Array  # nlocal, the position in the present run of steps
    freeing: Array  # whether variables may be released

    @classmethod
    def start(cls) -> "Phase":
        """The first iteration is a freeing one."""
        return cls(jnp.int32(0), jnp.asarray(True))

    def choose(
        self, box: FlatBox, point: Point, nit: Array, wait: int, longest_run: float
    ) -> tuple[Array, "Phase"]:
        """The working set I, and the phase in which the step is made."""
        free = box.is_interior(point.x)  # I₋
        freeable = ~box.is_held(point.x, point.gradient)  # I₊
        inside, reduced = (norm(jnp.where(part, point.gradient, 0)) for part in (free, freeable))
        share = 1 / jnp.maximum(1, nit).astype(inside.dtype)  # ρ
        freeing = self.freeing | (inside < jnp.sqrt(share) * reduced)  # (6) fails
        release = freeing & jnp.any(freeable != free)
        local = jnp.where(release, 0, self.local)
        local = jnp.where(local > longest_run, wait, local)
        return jnp.where(release, freeable, free), Phase(local, freeing)

    def pairs_in_use(self, pairs: Pairs, wait: int) -> Array:
        """The newest m₀ slots: all after a change of face, else those filled since the restart."""
        return pairs.filled & ((self.local < wait) | (pairs.age < self.local - wait))

    def update(
        self,
        gained: Array,
        allowance: Allowance,
        quadratic: Array,
        cauchy: Array,
        pairs: Pairs,
        wait: int,
        free_after: int,
    ) -> "Phase":
        """The phase after a step that left `gained` more variables free than it worked on."""
        stale = self.local > wait + jnp.sum(pairs.filled)
        restart = jnp.where(allowance.stuck > 0, stale, ~quadratic & (self.local >= wait))
        local = jnp.where(restart, wait, self.local + ~cauchy)
        local = jnp.where(gained < 0, 0, local)
        return Phase(local, ~allowance.fell | (gained > 0) | (local >= free_after))
