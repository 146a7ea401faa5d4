"""The least value of a dense quadratic model over a box, by a primal-dual active-set iteration."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import FlatBox
from boxopt_jax._core.trees import dot
from boxopt_jax._numerics import dense

_ROUNDS = 40
_BOLD_ROUNDS = 5  # these free and fix variables at once, which is fast but may cycle
_SHIFT_GROWTH = 5.0


class Model(NamedTuple):
    """gᵀd + ½ dᵀ(H + shift·diag(weights))d, for steps d in `room`."""

    hessian: Array
    gradient: Array
    weights: Array
    room: FlatBox


class Solution(NamedTuple):
    """The best step found, which is zero if none lowers the model."""

    step: Array
    value: Array  # of the shifted model
    shift: Array  # raised until the model is convex on every face that was tried


class _Round(NamedTuple):
    best: Solution
    step: Array
    slope: Array  # the model's gradient at `step`
    free: Array
    number: Array
    unfinished: Array


def minimise(model: Model, shift: Array, wanted: Array) -> Solution:
    """Lower the model as far as a few factorisations can. Does nothing unless `wanted`."""
    if dense.is_small(len(model.gradient)):
        return _minimise(model, shift, wanted)
    return dense.one_by_one(_minimise)(model, shift, wanted)


def _minimise(model: Model, shift: Array, wanted: Array) -> Solution:
    hessian, gradient, weights, room = model
    scale, zero = lax.rsqrt(weights), jnp.zeros_like(gradient)
    eps = jnp.finfo(gradient.dtype).eps
    first_free = ~room.is_held(zero, gradient)

    def improve(state: _Round) -> _Round:
        shift, free = state.best.shift, state.free

        def slope_at(step: Array) -> Array:
            return gradient + jnp.sum(hessian * step, axis=1) + shift * weights * step

        matrix = dense.restrict(hessian, free, scale, shift)
        move, convex = dense.solve_definite(matrix, jnp.where(free, -scale * state.slope, 0))
        target = jnp.where(free, state.step + scale * move, state.step)
        step = room.project(target)
        slope = slope_at(step)
        value = 0.5 * dot(gradient + slope, step)
        better = convex & (value < state.best.value)

        clipped = step != target
        released = ~free & ~room.is_held(step, slope_at(target))
        released &= (state.number < _BOLD_ROUNDS) | ~jnp.any(clipped)
        changed = jnp.any(clipped | released)
        raised = jnp.maximum(_SHIFT_GROWTH * shift, eps**0.75)
        best = Solution(
            jnp.where(better, step, jnp.where(convex, state.best.step, 0)),
            jnp.where(better, value, jnp.where(convex, state.best.value, 0)),
            jnp.where(convex, shift, raised),
        )
        return _Round(
            best,
            jnp.where(convex, step, 0),
            jnp.where(convex, slope, gradient),
            jnp.where(convex, (free & ~clipped) | released, first_free),
            state.number + 1,
            (changed | ~convex) & (state.number < _ROUNDS),
        )

    nothing = Solution(zero, jnp.zeros_like(shift), shift)
    first = _Round(nothing, zero, gradient, first_free, jnp.int32(0), wanted)
    return lax.while_loop(lambda state: state.unfinished, improve, first).best
