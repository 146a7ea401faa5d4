"""A primal-dual interior method for bounds on a step (Nocedal and Wright, 2006, section 16.6).

The caller solves the linear systems. Slacks and duals have a row for each side of the box.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import FlatBox
from boxopt_jax._core.trees import sums

_BOUNDARY = 0.995  # the share of the way to a bound that a step may go
_CENTRING = (0.02, 0.8)  # the range of σ, by which the barrier falls in one iteration
_RESTART = 100  # by which a new start raises the barrier
_FIRST_GAP = 20  # over the model's decrease: too much costs an iteration, and too little jams


class Path(NamedTuple):
    """A point near the central path."""

    slacks: Array  # s
    duals: Array  # z, which is zero where there is no bound
    barrier: Array  # μ


class Progress(NamedTuple):
    """What an iteration has shown."""

    length: Array  # the share of the Newton step that it took
    sides: Array  # −1 or +1 for the variables that seem to end on a bound
    gap: Array  # sᵀz
    is_centred: Array


def resumed(room: FlatBox, duals: Array, barrier: Array) -> Path:
    """At the zero step, with the duals of another subproblem."""
    gaps, _ = _gaps(room, jnp.zeros_like(room.lower))
    return Path(jnp.where(gaps > 0, gaps, barrier / duals), duals, barrier)


def centred(path: Path, room: FlatBox, scale: Array, step: Array, value: Array) -> Path:
    """A start at the zero step, on the scale that another step and its value have shown."""
    root = jnp.sqrt(scale)
    within, whole = _maxima(jnp.abs(root * room.project(step)), jnp.abs(root * step))
    length, (gaps, bounded) = within + whole / len(root), _gaps(room, jnp.zeros_like(root))
    slacks = jnp.maximum(gaps, jnp.minimum(length / root, (room.upper - room.lower) / 2))
    slacks = jnp.where(bounded, slacks, 1)
    barrier = _FIRST_GAP * jnp.abs(value) / sums(_both(bounded.astype(root.dtype)))[0]
    barrier = jnp.maximum(barrier, _RESTART * path.barrier)
    return Path(slacks, jnp.where(bounded, barrier / slacks, 0), barrier)


def eliminated(path: Path, room: FlatBox, step: Array) -> tuple[Array, Array]:
    """What the slacks and duals add to the diagonal and to the right side of a Newton system."""
    gaps, bounded = _gaps(room, step)
    force = jnp.where(bounded, (path.barrier - path.duals * (gaps - path.slacks)) / path.slacks, 0)
    return _both(path.duals / path.slacks), force[0] - force[1]


def advance(path: Path, room: FlatBox, target: Array) -> tuple[Path, Progress]:
    """Go as far as keeps the slacks and the duals positive, and lower the barrier accordingly."""
    (slacks, duals, barrier), (gaps, bounded) = path, _gaps(room, target)
    # The changes, each as a share of what it changes.
    slack_rate = jnp.where(bounded, gaps / slacks - 1, 0)
    dual_rate = jnp.where(bounded, barrier / (slacks * duals) - 1 - slack_rate, 0)
    primal, dual = (_BOUNDARY / jnp.maximum(r, _BOUNDARY) for r in _maxima(-slack_rate, -dual_rate))
    slacks, duals = slacks * (1 + primal * slack_rate), duals * (1 + dual * dual_rate)
    centring = jnp.clip((1 - jnp.minimum(primal, dual)) ** 2, *_CENTRING)
    # Tapia's indicator: at an active bound the slack vanishes faster than its dual.
    active = slack_rate < dual_rate
    sides = (active[1] & ~active[0]).astype(jnp.int8) - active[0]
    gap, count = sums(_both(slacks * duals), _both((duals > 0).astype(duals.dtype)))
    progress = Progress(primal, sides, gap, centring < _CENTRING[1])
    return Path(slacks, duals, centring * gap / count), progress


def _gaps(room: FlatBox, step: Array) -> tuple[Array, Array]:
    """The distances of the step from its bounds, and which of those the method respects."""
    is_lower = jnp.arange(2)[:, None] == 0
    gaps = jnp.where(is_lower, step - room.lower, room.upper - step)
    bounded = (gaps < jnp.inf) & (room.lower < room.upper)
    return jnp.where(bounded, gaps, 1), bounded


def _both(terms: Array) -> Array:
    return terms[0] + terms[1]


def _maxima(*terms: Array) -> tuple[Array, ...]:
    """The largest entries of arrays of one shape, and at least zero, in a single kernel."""
    zeros, axes = (jnp.zeros((), terms[0].dtype),) * len(terms), range(terms[0].ndim)
    return lax.reduce(terms, zeros, lambda a, b: tuple(map(lax.max, a, b)), tuple(axes))
