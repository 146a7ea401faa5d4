"""Updates cut so that adding them to the parameters cannot round to outside the box."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from boxopt_jax._core.box import Sides
from boxopt_jax._tracing.leaves import is_traced


def is_bound(side: Any) -> bool:
    """Whether this side of a leaf may hold a finite bound."""
    return is_traced(side) or bool(np.isfinite(side).any())


def limit(update: Any, param: Any, sides: Sides | None) -> Any:
    """The update of one leaf, cut to the room on each side that has a bound."""
    if update is None or sides is None:
        return update
    dtype = jnp.result_type(param, update)
    for bound, sign in ((sides.lower, -1), (sides.upper, 1)):
        if is_bound(bound):
            # A comparison is cheaper than `minimum`, and lets a NaN through as well.
            room = _room(param, bound, sign, dtype)
            update = jnp.where(update > room if sign > 0 else update < room, room, update)
    return update


def _room(param: Any, bound: Any, sign: int, dtype: Any) -> Array:
    """`bound - param` in `dtype`, such that adding it to `param` does not pass the bound."""
    info, wide = jnp.finfo(dtype), jnp.promote_types(dtype, jnp.float32)
    param, bound = jnp.asarray(param).astype(wide), jnp.asarray(bound).astype(wide)

    def rounded(value: Array) -> Array:
        # XLA may skip the rounding of half-precision arithmetic, but not a reduction of precision.
        if dtype == wide:
            return value
        return lax.reduce_precision(value, jnp.finfo(wide).nexp, info.nmant)

    room = rounded(bound - param)
    passes = param + room > bound if sign > 0 else param + room < bound
    # The exact distance lies between `room` and its neighbour, so that neighbour is safe.
    safe = rounded(room - sign * float(info.eps) * jnp.abs(room))
    return jnp.where(passes, safe, room).astype(dtype)
