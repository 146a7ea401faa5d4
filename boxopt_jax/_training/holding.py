"""The parameters that a bound holds, and how they are hidden from the optimiser.

A clip after the step is the projection in the optimiser's own metric only if that is diagonal.
Otherwise the gradient of a held parameter, which does not vanish at the minimum, leaks into the
steps of the free ones. So such an optimiser works on the free parameters alone, as in Bertsekas'
two-metric projection: it gets a zero gradient for the others. If it mixes the parameters, and does
not just scale them by a norm, it moves those all the same, so their updates are dropped too.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from boxopt_jax._core.box import Sides
from boxopt_jax._tracing.coupling import Coupling
from boxopt_jax._tracing.leaves import PyTree, is_array, is_traced
from boxopt_jax._training import states
from boxopt_jax._training.rounding import is_bound

# What is left of a held gradient, so that an optimiser that divides by the norm meets no 0 / 0 at a
# corner of the box. It is far below Adam's ε, and its square is still a normal float32.
_TRACE = 1e-16


def _holding_sides(sides: Sides | None, coupling: Coupling) -> Sides | None:
    """The bounds of a leaf at which a parameter is hidden, or None if a clip serves."""
    if sides is None or (coupling.ascends and not coupling.factors):
        return None
    if not (coupling.mixes or coupling.shares) or not any(map(is_bound, sides)):
        return None
    if coupling.mixes or not coupling.decays:
        return sides
    # Weight decay may pull a parameter off a bound against the gradient, which only the optimiser
    # can weigh. It pulls towards zero, so bounds on the near side of zero still hold.
    lower, upper = sides
    xp = jnp if is_traced(lower, upper) else np
    near = Sides(
        xp.where(lower >= 0, lower, xp.full_like(lower, -np.inf)),
        xp.where(upper <= 0, upper, xp.full_like(upper, np.inf)),
    )
    return near if any(map(is_bound, near)) else None


def _is_held(param: Any, grad: Any, sides: Sides | None, descends: Any) -> Array | None:
    """Where the parameter is on a bound, and its gradient does not lead inside."""
    if sides is None:
        return None
    held = jnp.zeros(jnp.shape(param), bool)
    if is_bound(sides.lower):
        held |= (param <= sides.lower) & (grad >= 0)
    if is_bound(sides.upper):
        held |= (param >= sides.upper) & (grad <= 0)
    return held if descends is True else held & descends


def _descends(coupling: Coupling, numbers: list[Any]) -> Any:
    """Whether the optimiser goes against the gradient. An injected rate may say otherwise."""
    flips = (numbers[index] < 0 for index in coupling.factors)
    return functools.reduce(operator.xor, flips, not coupling.ascends)


def drop(leaf: Any, where: Array | None) -> Any:
    return leaf if where is None or leaf is None else jnp.where(where, 0, leaf)


def _hide(grad: Any, held: Array | None, frozen: Array | None) -> Any:
    if held is None or frozen is not None:
        return drop(grad, frozen)
    return jnp.where(held, jnp.clip(grad, -_TRACE, _TRACE), grad)


class Face(NamedTuple):
    """The part of the box in which one step moves. Each list has an entry for each leaf."""

    treedef: Any
    params: list[Any]
    bounds: list[Sides | None]
    held: list[Array | None]  # where the gradient is hidden
    frozen: list[Array | None]  # where the update is dropped
    needs_slopes: bool = True  # false for a search that takes only values

    @classmethod
    def at(
        cls,
        params: PyTree,
        grads: PyTree,
        state: PyTree,
        bounds: list[Sides | None],
        read: list[Coupling],
    ) -> "Face":
        treedef: Any
        leaves, treedef = jax.tree.flatten(params)
        read = read or [Coupling()] * len(leaves)
        bounds = bounds[: len(leaves)]
        held: list[Array | None] = [None] * len(leaves)
        with jax.numpy_dtype_promotion("standard"):
            holding = list(map(_holding_sides, bounds, read))
            if any(sides is not None for sides in holding):
                numbers = list(filter(is_array, jax.tree.leaves(state)))
                descends = [_descends(coupling, numbers) for coupling in read]
                held = list(map(_is_held, leaves, treedef.flatten_up_to(grads), holding, descends))
        frozen = [mask if own.mixes else None for mask, own in zip(held, read, strict=True)]
        return cls(treedef, leaves, bounds, held, frozen, not states.searches_by_value(state))

    def arguments(self, extra_args: dict[str, Any]) -> dict[str, Any]:
        """The extra arguments, with those by which a line search or SAM looks around confined."""
        confined = dict(extra_args)
        if callable(extra_args.get("value_fn")):
            confined["value_fn"] = self._confine(extra_args["value_fn"])
            if "grad" in extra_args:
                confined["grad"] = self.hide(extra_args["grad"])
        if callable(extra_args.get("grad_fn")):
            grad_fn = self._confine(extra_args["grad_fn"])
            confined["grad_fn"] = lambda *args, **kwargs: self.hide(grad_fn(*args, **kwargs))
        return confined

    def hide(self, tree: PyTree) -> PyTree:
        """A gradient without the part of the held parameters."""
        if all(held is None for held in self.held):
            return tree
        return self.treedef.unflatten(
            map(_hide, self.treedef.flatten_up_to(tree), self.held, self.frozen)
        )

    def _project(self, point: PyTree) -> PyTree:
        """The nearest point of the face. A gradient taken through it is the projected gradient."""
        leaves = self.treedef.flatten_up_to(point)
        onto_face = functools.partial(_onto_face, needs_slopes=self.needs_slopes)
        with jax.numpy_dtype_promotion("standard"):
            return self.treedef.unflatten(
                map(onto_face, leaves, self.params, self.bounds, self.frozen)
            )

    def _confine(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function` at the projection of its first argument."""

        @functools.wraps(function)  # Optax picks the extra arguments by the signature
        def confined(point: PyTree, /, *args: Any, **kwargs: Any) -> Any:
            return function(self._project(point), *args, **kwargs)

        return confined


def _onto_face(
    leaf: Any, param: Any, sides: Sides | None, frozen: Array | None, needs_slopes: bool
) -> Any:
    if sides is None or not any(map(is_bound, sides)):
        return leaf
    point = jnp.clip(leaf if frozen is None else jnp.where(frozen, param, leaf), *sides)
    if not needs_slopes:  # and forward mode cannot pass a `custom_vjp`
        return point
    return _stand_in(leaf, point, point <= sides.lower, point >= sides.upper)


@jax.custom_vjp
def _stand_in(leaf: Array, point: Array, on_lower: Array, on_upper: Array) -> Array:
    """`point`, whose projected gradient is handed to `leaf`.

    A line search stores its last gradient for the next step and for the user's stopping test.
    That of a clip would be zero for a parameter that should now leave its bound.
    """
    return point


def _forward(leaf: Array, point: Array, on_lower: Array, on_upper: Array) -> tuple[Array, Any]:
    return point, (on_lower, on_upper)


def _backward(on: tuple[Array, Array], grad: Array) -> tuple[Array | None, ...]:
    return drop(grad, (on[0] & (grad > 0)) | (on[1] & (grad < 0))), None, None, None


_stand_in.defvjp(_forward, _backward)
