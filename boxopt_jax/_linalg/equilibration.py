"""A diagonal scaling that evens out the rows of a symmetric matrix known only by its products."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.trees import largest, scrambled

PROBES = 13  # a prime, so that the rows of a grid seldom share a probe with their neighbours
_LEAST = 0.25  # a scale, as a power of the least float: the square of a preconditioner is one too
_EVEN = 8.0  # rows within this factor of each other are left as they are


def equilibrate(
    product: Callable[[Array], Array], scale: Array, free: Array, wanted: Array
) -> Array:
    """One step of Ruiz's iteration on SAS, for S = diag(scale), in `PROBES` products if `wanted`.

    Each probe holds every 13th variable with a scrambled sign. Together they give each row's
    largest entry exactly for a narrow band, and an estimate of the row's size otherwise.
    """
    colour = jnp.arange(len(scale)) % PROBES
    signed = jnp.where(free, jnp.where(scrambled(len(scale)), scale, -scale), 0)

    def probe(number: Array, norms: Array) -> Array:
        return jnp.maximum(norms, scale * jnp.abs(product(jnp.where(colour == number, signed, 0))))

    norms = lax.fori_loop(0, jnp.where(wanted, PROBES, 0), probe, jnp.zeros_like(scale))
    known, top = norms > 0, largest(norms)
    uneven = jnp.any(known & (_EVEN * norms < top))
    # Rows that show nothing, or next to nothing, must not take all the weight.
    scaled = scale * lax.rsqrt(
        jnp.where(known, jnp.maximum(norms / top, jnp.finfo(top.dtype).eps), 1)
    )
    scaled = jnp.maximum(scaled / largest(scaled), jnp.finfo(top.dtype).tiny ** _LEAST)
    return jnp.where(uneven, scaled, scale)
