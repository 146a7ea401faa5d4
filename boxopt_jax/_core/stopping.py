"""The default stopping test, free of the scale and offset of f, and of the units and origin of x.

A point passes when, for each variable not held at a bound, a tiny move of x changes the slope by
more than the slope that is left. The moves are really made, so no stale model can fool the test.
In a narrow valley such a move says little about the slope along the floor. So the caller also
says whether the Newton step is tiny. If it is not, as among many equal minima, the slope must be
at the level of rounding, and so must either the reduction that the step predicts or f itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Counts, Problem, Setting
from boxopt_jax._core.run import Run
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import dot, scrambled, sums, uneven

# Each pair is for double and for single precision.
_MOVE = (1e-8, 4e-6)  # the tiny move over a variable's size: √eps, or some thirty rounding errors
_STALLED_MOVE = (1e-7, 1e-4)  # the same, once the objective's rounding stops all progress
_VANISHED = (1e-15, 1e-10)  # a variable below this share of its reach has converged to zero
_STALLED_FLOOR = (1e-11, 1e-6)  # the share of its reach that rounding may leave of such a one
_FAR = (1e6, 1e3)  # the most reach that counts there, so that a far start does not excuse all
_TINY = 5  # a Newton step of up to this many moves does not matter
_PAST = 4  # a probe goes this many tiny steps, which passes a minimum as flat as t⁴
_PROBES = 4  # downhill, mixed signs, and the mirror image of each
_ROUNDING = 8  # a slope is noise if a move of this many rounding errors outweighs it
_STALLED_ROUNDING = 32  # the same, once no step makes progress
_POLE = 1e-3  # at a minimum, a tiny move changes f by far less than this share of it
# A change of slope over a tiny move errs by eps over that move: by eps to this power, with room.
_BEND_POWER = 0.6
_NEARLY = 0.01  # of its way, on which the slope at a pole is over ten times the mean one
_NOISE_MARGIN = 4  # a fall of f within this many times its noise may be rounding


def sizes(problem: Setting, run: Run) -> Array:
    """|x_i|, but no more than the variable has shown, so that a far origin excuses nothing."""
    unit = jnp.minimum(1, problem.box.upper - problem.box.lower)
    return jnp.minimum(jnp.abs(run.point.x), jnp.maximum(run.reach, unit))


def resolution(problem: Setting, run: Run, stalled: Array | bool = False) -> Array:
    """The tiny move of each variable: a share of its size, with a floor for a solution at zero.

    Once no step makes progress, the objective's own rounding is the limit, and the move is wider.
    """
    size, vanished = sizes(problem, run), problem.by_precision(*_VANISHED) * run.reach
    # The floor is for a variable that has vanished. Any other has digits of its own.
    tight = jnp.where(size <= vanished, vanished, problem.by_precision(*_MOVE) * size)
    tight = jnp.maximum(tight, problem.eps / _TINY * jnp.abs(run.point.x))
    reach = jnp.minimum(run.reach, problem.by_precision(*_FAR))
    floor = problem.by_precision(*_STALLED_FLOOR) * reach
    loose = jnp.maximum(problem.by_precision(*_STALLED_MOVE) * size, floor)
    return tight if stalled is False else jnp.where(stalled, jnp.maximum(tight, loose), tight)


def tiny_step(problem: Setting, run: Run, stalled: Array | bool = False) -> Array:
    """The longest step of each variable that does not matter."""
    return _TINY * resolution(problem, run, stalled)


def is_tiny(problem: Setting, run: Run, step: Array, stalled: Array | bool = False) -> Array:
    """Whether a step is too short to matter."""
    return jnp.all(jnp.abs(step) <= tiny_step(problem, run, stalled))


def is_below_noise(problem: Setting, run: Run, reduction: Array) -> Array:
    """Whether rounding would hide this fall of f."""
    return reduction <= _NOISE_MARGIN * problem.noise(run.point.value)


def is_settled(
    problem: Setting, run: Run, step: Array, reduction: Array, stalled: Array | bool = False
) -> Array:
    """Whether a Newton step is tiny, and the reduction that it predicts agrees.

    A variable may have features far finer than its size. Its step then predicts much of the fall.
    """
    minor = is_below_noise(problem, run, reduction - problem.eps**0.5 * run.fall)
    return is_tiny(problem, run, step, stalled) & (minor | stalled)


def _room(problem: Setting, x: Array, slope: Array) -> Array:
    """The way downhill to each bound."""
    return jnp.where(slope > 0, x - problem.box.lower, problem.box.upper - x)


def is_pinned(problem: Setting, run: Run, move: Array) -> Array:
    """The variables whose slope leads to a bound that is no further away than `move`."""
    x, gradient = run.point.x, run.point.gradient
    return problem.box.is_held(x, gradient) | (_room(problem, x, gradient) <= move)


def is_beside_pole(problem: Setting, run: Run) -> Array:
    """Whether a variable has nearly reached zero or a bound, and f would fall much on the rest.

    So it does as a width collapses onto one observation. Even √x, whose slope has no limit, gains
    less there than the run's change in f times the root of the share of the way that is left.
    """
    x, value = run.point.x, run.point.value
    left = jnp.minimum(_room(problem, x, run.slope), jnp.abs(x))
    share, change = left / run.reach, jnp.abs(run.first_value - value)
    level = change * jnp.sqrt(jnp.maximum(share, problem.eps)) + problem.noise(value)
    return jnp.any((share <= _NEARLY) & (left * jnp.abs(run.slope) > level)) & (change > 0)


class StepTest(NamedTuple):
    """What the Newton step says about a point."""

    settled: Array  # the step is tiny
    negligible: Array  # it is tiny, or predicts a reduction that rounding would hide


class _Probing(NamedTuple):
    passed: Array  # for each variable
    negligible: Array
    trial: Array
    counts: Counts


def confirm(problem: Problem, run: Run, wanted: Array, stalled: Array, step_test: StepTest) -> Run:
    """Where `wanted`, probe the point, and end the run with `CONVERGED` if it passes.

    A `stalled` run that passes is a success too.
    """
    x, value, gradient, _ = run.point
    pinned = is_pinned(problem, run, resolution(problem, run))
    weights = 1 - 0.5 * uneven(problem.size, x.dtype)
    downhill = jnp.where(pinned, 0, jnp.where(gradient > 0, -weights, weights))
    move, wide_move, margin = _probe_sizes(problem, run, stalled, step_test.settled)
    at_pole = (value < 0) & (dot(gradient, downhill * move) < _POLE * value)
    wanted = wanted & ~(at_pole & (run.nit > 0))
    trials = jnp.where(stalled & jnp.any(wide_move > move), 2 * _PROBES, _PROBES)

    def unfinished(state: _Probing) -> Array:
        open_ = wanted & ~(jnp.all(state.passed) & state.negligible) & (state.trial < trials)
        return open_ & problem.affords(state.counts)

    def probe(state: _Probing) -> _Probing:
        flipped = (scrambled(problem.size) & (state.trial % 2 == 1)) ^ (state.trial % _PROBES >= 2)
        shift = downhill * jnp.where(state.trial < _PROBES, move, wide_move)
        point, counts = problem.evaluate(x + jnp.where(flipped, -shift, shift), state.counts)
        change = point.gradient - gradient
        # Beside a barrier the slope grows without limit, so a change of the slope's own sign
        # counts only if the whole move went downhill, away from it.
        counted = ((change > 0) != (gradient > 0)) | (state.trial == 0)
        outweighs = point.usable & counted & (jnp.abs(change) >= margin * jnp.abs(gradient))
        # What the slopes do not explain of the change in f is its rounding error.
        slope, bend = sums(gradient * (point.x - x), change * (point.x - x))
        error = jnp.abs(point.value - value - slope - 0.5 * bend) + problem.eps**_BEND_POWER * bend
        vanished = point.usable & (jnp.abs(value) <= error) & (state.trial < _PROBES)
        return _Probing(
            state.passed | outweighs, state.negligible | vanished, state.trial + 1, counts
        )

    start = _Probing(pinned | (gradient == 0), step_test.negligible, jnp.int32(0), run.counts)
    final = lax.while_loop(unfinished, probe, start)
    success = jnp.asarray(int(Status.CONVERGED), run.status.dtype)
    status = jnp.where(wanted & jnp.all(final.passed) & final.negligible, success, run.status)
    return run._replace(counts=final.counts, status=status)


def _probe_sizes(
    problem: Problem, run: Run, stalled: Array, settled: Array
) -> tuple[Array, Array, Array]:
    """The moves of the first and the later probes, and by what a change must outweigh a slope."""
    x, share = jnp.abs(run.point.x), problem.by_precision(*_STALLED_MOVE)
    move = resolution(problem, run, stalled) * jnp.where(settled & ~stalled, _PAST * _TINY, 1)
    move = jnp.maximum(move, _PAST * problem.eps * x)
    # A variable that never left the noise around zero has shown no scale of its own.
    unit = jnp.minimum(1, problem.box.upper - problem.box.lower)
    wide_move = jnp.maximum(
        move, jnp.where(settled, problem.by_precision(*_STALLED_FLOOR), share) * unit
    )
    errors = jnp.where(stalled, _STALLED_ROUNDING, _ROUNDING) * problem.eps
    # Against rounding, all moves must be the same multiple of their variable's rounding error.
    shares = jnp.minimum(jnp.where(move > 0, move / x, share), share)
    least = jnp.maximum(jnp.min(shares), 2 * errors)
    even = jnp.where(settled, 1, jnp.minimum(least / shares, 1))
    return even * move, even * wide_move, jnp.where(settled, 2, least / errors)
