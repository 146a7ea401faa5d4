"""Lookahead's parameters: a fast copy of the model, whose leaves come first, and a slow one."""

from collections.abc import Mapping

import optax

from boxopt_jax._core.box import Box, Sides, as_box, leaf_bounds
from boxopt_jax._tracing.leaves import PyTree


def bounds(box: Box, params: PyTree) -> list[Sides | None]:
    """The bounds of each leaf. The box of a model serves both of Lookahead's copies of it."""
    if isinstance(params, optax.LookaheadParams) and isinstance(box, Box):

        def names_copies(side: PyTree) -> bool:
            if isinstance(side, Mapping):
                return side.keys() <= {"fast", "slow"}
            return isinstance(side, optax.LookaheadParams)

        if not (names_copies(box.lower) or names_copies(box.upper)):
            return bounds(box, params.fast) + bounds(box, params.slow)
    return leaf_bounds(as_box(box, params), params, "params")


def fast(tree: PyTree, grads: PyTree) -> PyTree:
    """The part of the parameters, or of their updates, that `grads` is the gradient of."""
    pair = optax.LookaheadParams
    return tree.fast if isinstance(tree, pair) and not isinstance(grads, pair) else tree
