"""The states of Optax that describe a point, and so must follow its projection."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from boxopt_jax._core.box import Sides
from boxopt_jax._tracing.leaves import PyTree, is_array

SEARCHES = (optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState)
_SCHEDULE_FREE = optax.contrib.ScheduleFreeState


def find(state: optax.OptState, kind: Any) -> list[Any]:
    """The outermost parts of `state` that are of this kind."""
    parts = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, kind))
    return [part for part in parts if isinstance(part, kind)]


def _replace(state: optax.OptState, kind: Any, change: Callable[[Any], Any]) -> optax.OptState:
    return jax.tree.map(
        lambda part: change(part) if isinstance(part, kind) else part,
        state,
        is_leaf=lambda part: isinstance(part, kind),
    )


def leaves_like(treedef: Any, tree: PyTree) -> list[Any] | None:
    """One entry for each leaf of `treedef`, or None if `tree` has another structure."""
    try:
        return treedef.flatten_up_to(tree)
    except (ValueError, TypeError):
        return None


def searches_by_value(state: optax.OptState) -> bool:
    """Whether the optimiser has a line search that takes no gradient."""
    return any(search.grad is None for search in find(state, SEARCHES))


def follow_schedule_free(
    before: optax.OptState,
    after: optax.OptState,
    treedef: Any,
    proposed: list[Any],
    taken: list[Any],
) -> optax.OptState:
    """Give a schedule-free optimiser the z that would have led to the updates that were taken.

    It steps z, averages x ← (1 − c) x + c z, and hands out y = β x + (1 − β) z. It stores no x, but
    recovers it from y and z, so a cut in y alone would corrupt it. The new x lies between the old
    one and y, and so in the box. z may lie outside, which draws x to a bound far faster than the
    1/t of an average of points inside.
    """
    earlier = iter(find(before, _SCHEDULE_FREE))

    def follow(new: Any) -> Any:
        old, copies = next(earlier), leaves_like(treedef, new.z)
        if copies is None:
            return new
        weight = (new.weight_sum - old.weight_sum) / jnp.where(new.weight_sum, new.weight_sum, 1)
        slope = new.b1 * weight + 1 - new.b1  # of y in z

        def moved(z: Any, wish: Any, step: Any) -> Any:
            if step is wish or not is_array(z):
                return z
            return (z + (step - wish) / slope).astype(z.dtype)

        return new._replace(z=treedef.unflatten(map(moved, copies, proposed, taken)))

    return _replace(after, _SCHEDULE_FREE, follow)


def forget_value_outside(
    state: optax.OptState, params: list[Any], bounds: list[Sides | None]
) -> optax.OptState:
    """Have `value_and_grad_from_state` evaluate anew after a search that began outside the box."""

    def is_outside(param: Any, sides: Sides | None) -> Any:
        return sides is not None and jnp.any((param < sides.lower) | (param > sides.upper))

    def forget(search: Any) -> Any:
        outside = jnp.any(jnp.array(list(map(is_outside, params, bounds))))
        return search._replace(value=jnp.where(outside, jnp.inf, search.value))

    return _replace(state, SEARCHES, forget)
