"""The least value of a dense quadratic model over a box, by an active-set iteration.

The first rounds are primal-dual, which is fast but may cycle. The later ones never let the model
rise, as in bounded-variable least squares (Stark and Parker, 1995), and so reach its minimum.

AUGLAG's active set could do the same, but takes 1.5 to 2 times as long for 4 to 11 variables.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import FlatBox
from boxopt_jax._core.trees import dot, select
from boxopt_jax._linalg import dense

_SPARE_ROUNDS, _ROUNDS_EACH = 40, 3  # Lawson and Hanson allow three rounds for each variable
_PRIMAL_DUAL_ROUNDS = 5  # these free and fix variables at once, which is fast but may cycle
_BLOCK_ROUNDS = 20  # up to here many are freed at once, which fails for collinear variables
SHIFT_GROWTH = 5.0  # so a shift is at most this many times what convexity needs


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
    last_minimum: Array  # the model's value at the minimum of the last face
    number: Array
    unfinished: Array


def first_shift(eps: float) -> float:
    """A shift that outweighs the rounding errors of a matrix and its factors, with some room."""
    return eps**0.75


def minimise(model: Model, shift: Array, wanted: Array) -> Solution:
    """The minimum of the model, shifted until it is convex. Does nothing unless `wanted`."""
    if dense.is_small(len(model.gradient)):
        return _minimise(model, shift, wanted)
    return dense.one_by_one(_minimise)(model, shift, wanted)


def _minimise(model: Model, shift: Array, wanted: Array) -> Solution:
    zero, eps = jnp.zeros_like(model.gradient), float(jnp.finfo(model.gradient.dtype).eps)
    scale, rounds = lax.rsqrt(model.weights), _SPARE_ROUNDS + _ROUNDS_EACH * len(zero)

    def start(shift: Array, number: Array, unfinished: Array) -> _Round:
        free, value = ~model.room.is_held(zero, model.gradient), jnp.zeros_like(shift)
        return _Round(
            Solution(zero, value, shift),
            zero,
            model.gradient,
            free,
            value + jnp.inf,
            number,
            unfinished,
        )

    def improve(state: _Round) -> _Round:
        shift, free = state.best.shift, state.free
        move, convex = dense.solve_restricted(
            model.hessian, -state.slope, free, scale, shift, hot=True
        )
        moved = _move(model, state, move)
        raised = jnp.maximum(SHIFT_GROWTH * shift, first_shift(eps))
        restarted = start(raised, jnp.int32(0), raised < 1 / eps)
        return select(
            convex, moved._replace(unfinished=moved.unfinished & (moved.number < rounds)), restarted
        )

    return lax.while_loop(lambda s: s.unfinished, improve, start(shift, jnp.int32(0), wanted)).best


def _move(model: Model, state: _Round, move: Array) -> _Round:
    """Go towards the minimum on the face, which is `move` away, and choose the next face."""
    room, shift, primal_dual = model.room, state.best.shift, state.number < _PRIMAL_DUAL_ROUNDS

    def slope_at(step: Array) -> Array:
        return model.gradient + jnp.sum(model.hessian * step, axis=1) + shift * model.weights * step

    def value_at(step: Array, slope: Array) -> Array:
        return 0.5 * dot(model.gradient + slope, step)

    target = state.step + move
    step, pull = room.project(target), slope_at(target)
    fixed = step != target
    at_minimum = ~jnp.any(fixed)
    slope = lax.cond(at_minimum, lambda: pull, lambda: slope_at(step))

    def no_higher() -> tuple[Array, Array, Array]:
        """Where the projection is no better, stop at the first bound in the way."""
        breakpoints = room.breakpoints(state.step, move)
        share = jnp.min(breakpoints)
        short = room.move(state.step, move, share), state.slope + share * (pull - state.slope)
        is_better = value_at(step, slope) < value_at(state.step, state.slope)
        return select(is_better, (step, slope, fixed), (*short, breakpoints <= share))

    step, slope, fixed = lax.cond(primal_dual | at_minimum, lambda: (step, slope, fixed), no_higher)
    value = value_at(step, slope)

    # Only rounding can lead from the minimum of one face to one that is no lower.
    may_release = primal_dual | (at_minimum & (value < state.last_minimum))
    force = jnp.where(
        state.free | room.is_held(step, pull), 0, jnp.abs(pull) * lax.rsqrt(model.weights)
    )
    singly = state.number >= _BLOCK_ROUNDS
    released = may_release & (force > 0) & (~singly | (force == jnp.max(force)))
    return _Round(
        best=select(value < state.best.value, Solution(step, value, shift), state.best),
        step=step,
        slope=slope,
        free=(state.free & ~fixed) | released,
        last_minimum=jnp.where(at_minimum & ~primal_dual, value, state.last_minimum),
        number=state.number + 1,
        unfinished=jnp.any(fixed | released),
    )
