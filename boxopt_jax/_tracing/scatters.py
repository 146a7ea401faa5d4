"""Writes `.at[i].set` and `.at[i].add` on a short axis as a `where`.

A scatter is a call of its own, which no kernel holds and nothing fuses with. In the state of an ODE
it costs far more than the arithmetic. No value changes.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from boxopt_jax._tracing import structure

_MOST = 16  # entries along the indexed axes, each of which a `where` must visit


def as_selects(jaxpr: Any) -> Any:
    """The same computation. Without such a scatter, the same object."""
    return structure.rewrite_where(
        jaxpr, _is_single, lambda eqn: structure.replace(eqn, functools.partial(_select, eqn))
    )


def _is_single(eqn: Any) -> bool:
    """Whether it writes at one index, which is dropped if it is out of range."""
    if eqn.primitive.name not in ("scatter", "scatter-add"):
        return False
    operand, index, update = (atom.aval for atom in eqn.invars)
    numbers = eqn.params["dimension_numbers"]
    axes = numbers.scatter_dims_to_operand_dims
    rest = tuple(size for axis, size in enumerate(operand.shape) if axis not in axes)
    is_one = index.ndim == 1 and update.shape == rest and not numbers.operand_batching_dims
    is_short = math.prod(operand.shape[axis] for axis in axes) <= _MOST
    return is_one and is_short and eqn.params["mode"] != lax.GatherScatterMode.CLIP


def _select(eqn: Any, operand: Array, index: Array, update: Array) -> Array:
    axes = eqn.params["dimension_numbers"].scatter_dims_to_operand_dims
    places = (lax.broadcasted_iota(np.int32, operand.shape, axis) for axis in axes)
    hits = (place == own.astype(np.int32) for place, own in zip(places, index, strict=True))
    rest = [axis for axis in range(operand.ndim) if axis not in axes]
    update = lax.broadcast_in_dim(update, operand.shape, rest)
    changed = update if eqn.primitive.name == "scatter" else operand + update
    return lax.select(
        functools.reduce(jnp.logical_and, hits, jnp.full(operand.shape, True)), changed, operand
    )
