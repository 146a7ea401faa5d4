"""The generalised Cauchy point: a convex quadratic model's first minimiser along clip(−t·g).

Byrd, Lu, Nocedal and Zhu (1995), section 4. Between two breakpoints the path is z + t·d, where z
holds the variables that have met a bound and d the others, and the model is a parabola in t. Each
piece is computed afresh from t, so the breakpoints need no sorting and pieces may be skipped.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import FlatBox
from boxopt_jax._core.trees import dot, largest

Form = Callable[[Array, Array], tuple[Array, Array, Array]]
"""(d, z) ↦ dᵀBd, dᵀBz and zᵀBz."""


class CauchyPoint(NamedTuple):
    """The step to the Cauchy point, and the variables that are on no bound there."""

    step: Array
    free: Array
    pieces: Array  # how many were examined, each by one call of the form


class _Bracket(NamedTuple):
    """A minimiser lies in [low, high], which shrinks to it."""

    low: Array
    high: Array
    value: Array  # of the model at `low`
    time: Array  # in the piece to examine next
    pieces: Array


def cauchy_point(
    gradient: Array, form: Form, room: FlatBox, leap: Any = False, pieces: Any = None
) -> CauchyPoint:
    """Minimise gᵀs + ½ sᵀBs along the path, for steps s in `room`.

    With `leap`, the search goes to where the current parabola is least instead of to the next
    piece. It then passes any number of breakpoints in a few trials, and ends at a local minimiser,
    which is the first unless the model has several along the path. A search that has examined
    `pieces` pieces ends at the lowest point so far.
    """
    origin = jnp.zeros_like(gradient)
    held = room.is_held(origin, gradient)
    direction = jnp.where(held, 0, -gradient)
    direction /= jnp.where(largest(direction) > 0, largest(direction), 1)
    breakpoints = jnp.where(held, 0, room.breakpoints(origin, direction))  # (4.1)
    wall = jnp.where(held, 0, jnp.where(direction > 0, room.upper, room.lower))

    def examine(bracket: _Bracket) -> _Bracket:
        moving = breakpoints > bracket.time
        begin = jnp.max(jnp.where(moving, 0, breakpoints))
        end = jnp.min(jnp.where(moving, breakpoints, jnp.inf))
        d, z = jnp.where(moving, direction, 0), jnp.where(moving, 0, wall)
        curvature, coupling, stopped = form(d, z)
        slope, constant = dot(gradient, d) + coupling, dot(gradient, z) + stopped / 2
        least = -slope / curvature
        least = jnp.where((curvature > 0) & jnp.isfinite(least), least, begin)

        def model(time: Array) -> Array:
            return constant + time * (slope + time * curvature / 2)

        time = jnp.clip(least, begin, end)
        skipped = begin > bracket.low
        behind = skipped & ((least <= begin) | ~(model(time) <= bracket.value))
        low = jnp.where(behind, bracket.low, time)
        high = jnp.where(behind, begin, jnp.where(least < end, time, bracket.high))
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        guess = jnp.where((low <= least) & (least < high), least, middle)
        guess = jnp.where(leap & (low <= guess) & (guess < high), guess, low)
        value = jnp.where(behind, bracket.value, model(time))
        return _Bracket(low, high, value, guess, bracket.pieces + 1)

    def unfinished(bracket: _Bracket) -> Array:
        return (bracket.low < bracket.high) & (True if pieces is None else bracket.pieces < pieces)

    zero = jnp.zeros((), gradient.dtype)
    first = _Bracket(zero, zero + jnp.inf, zero, zero, jnp.int32(0))
    last = lax.while_loop(unfinished, examine, first)
    free = breakpoints > last.low
    return CauchyPoint(jnp.where(free, room.project(last.low * direction), wall), free, last.pieces)
