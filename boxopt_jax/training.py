"""Training with bounds on the parameters, as an Optax transformation."""

import copy
import itertools
from typing import Any

import jax
import numpy as np
import optax

from boxopt_jax._core.box import Box
from boxopt_jax._tracing.coupling import Coupling
from boxopt_jax._tracing.leaves import PyTree
from boxopt_jax._training import lookahead, states
from boxopt_jax._training.holding import Face, drop
from boxopt_jax._training.reading import read_optimizer
from boxopt_jax._training.rounding import limit

__all__ = ["projected"]


def projected(
    optimizer: optax.GradientTransformation, box: Box
) -> optax.GradientTransformationExtraArgs:
    """Make `optimizer` minimise inside `box`.

    After `optax.apply_updates` the parameters are inside exactly, in their own dtype. While no
    bound is touched the updates are those of `optimizer`, and the state always has the form of its
    state. An optimiser that couples the parameters, such as L-BFGS, Muon or one that clips by a
    norm, does not see those that a bound holds. A line search evaluates only inside the box.

    Wrap the whole of an `optax.chain`: whatever rescales these updates undoes the projection.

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
    owner = getattr(optimizer.update, "__self__", None)
    accumulates = isinstance(owner, optax.MultiSteps)
    if isinstance(owner, optax.MultiSteps):
        # Only the accumulated gradient tells which parameters are held. The state stays the same.
        optimizer = copy.copy(owner)
        optimizer._opt = projected(owner.inner_opt, box)
    else:
        optimizer = optax.with_extra_args_support(optimizer)
    known: dict[Any, list[Coupling]] = {}  # so that an eager loop traces the optimiser once

    def init(params: PyTree) -> optax.OptState:
        lookahead.bounds(box, params)  # reports a box that does not fit before training starts
        return optimizer.init(params)

    def update(
        updates: PyTree, state: optax.OptState, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, optax.OptState]:
        if params is None:
            raise ValueError(
                "`projected` needs the current parameters to keep them inside the box. Call "
                "`update(grads, state, params)`."
            )
        treedef: Any
        leaves, treedef = jax.tree.flatten(params)
        bounds = lookahead.bounds(box, params)
        key = (treedef, *map(np.shape, jax.tree.leaves(updates)), *extra_args)
        if key not in known and not accumulates:
            known[key] = read_optimizer(optimizer, updates, state, params, extra_args)
        # A line search may be handed a direction in place of the gradient.
        grads = extra_args.get("grad", updates) if "value_fn" in extra_args else updates
        face = Face.at(lookahead.fast(params, updates), grads, state, bounds, known.get(key, []))

        updates, new_state = optimizer.update(
            face.hide(updates), state, params, **face.arguments(extra_args)
        )

        proposed = treedef.flatten_up_to(updates)
        with jax.numpy_dtype_promotion("standard"):
            kept = itertools.starmap(drop, itertools.zip_longest(proposed, face.frozen))
            taken = list(map(limit, kept, leaves, bounds))
            new_state = states.follow_schedule_free(state, new_state, face.treedef, proposed, taken)
            return treedef.unflatten(taken), states.forget_value_outside(new_state, leaves, bounds)

    return optax.GradientTransformationExtraArgs(init, update)
