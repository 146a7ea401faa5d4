"""Training with bounds on the parameters, as an Optax transformation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from boxopt_jax._core.box import Box, Sides, as_box, leaf_bounds
from boxopt_jax._tracing.leaves import PyTree, is_traced

__all__ = ["projected"]


def projected(
    optimizer: optax.GradientTransformation, box: Box
) -> optax.GradientTransformationExtraArgs:
    """Shorten the updates of `optimizer` so that the parameters stay inside `box`.

    After `optax.apply_updates` the parameters are inside exactly, in their own dtype. An update
    that stays inside is unchanged, and the state is that of `optimizer`. In an `optax.chain` this
    goes last, since whatever rescales its updates undoes the projection.

    Parameters that start outside are brought in by the first update. If the box is narrower than
    the rounding error of that jump, it takes more than one, so start from `box.project(params)`.

    Args:
        optimizer: Any Optax transformation. Extra arguments of `update` reach it.
        box: The bounds. A dict may name only the bounded parameters.

    Returns:
        A transformation whose `update` needs `params`.
    """
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            "optimizer must be an Optax transformation, such as optax.adam(1e-3), not a "
            f"{type(optimizer).__name__}."
        )
    if not isinstance(optimizer, optax.MultiSteps):  # which takes extra arguments, but is no tuple
        optimizer = optax.with_extra_args_support(optimizer)

    def bounds_of(params: PyTree) -> list[Sides | None]:
        return leaf_bounds(as_box(box, params), params, "params")

    def init(params: PyTree) -> optax.OptState:
        bounds_of(params)  # reports a box that does not fit before training starts
        return optimizer.init(params)

    def update(
        updates: PyTree, state: optax.OptState, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, optax.OptState]:
        if params is None:
            raise ValueError(
                "`projected` needs the current parameters to keep them inside the box. Call "
                "`update(grads, state, params)`."
            )
        updates, state = optimizer.update(updates, state, params, **extra_args)
        treedef: Any
        leaves, treedef = jax.tree.flatten(params)
        with jax.numpy_dtype_promotion("standard"):
            limited = map(_limit, treedef.flatten_up_to(updates), leaves, bounds_of(params))
            return treedef.unflatten(limited), state

    return optax.GradientTransformationExtraArgs(init, update)


def _limit(update: Any, param: Any, sides: Sides | None) -> Any:
    """The update of one leaf, cut to the room on each side that has a bound."""
    if update is None or sides is None:
        return update
    dtype = jnp.result_type(param, update)
    for bound, sign, cut in ((sides.lower, -1, jnp.maximum), (sides.upper, 1, jnp.minimum)):
        if is_traced(bound) or np.isfinite(bound).any():
            update = cut(update, _room(param, bound, sign, dtype))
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
    nudge = sign * float(info.eps)
    safe = rounded(jnp.where(room > 0, room * (1 - nudge), room * (1 + nudge)))
    return jnp.where(passes, safe, room).astype(dtype)
