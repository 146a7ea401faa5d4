"""The one table that says how a damped Newton iteration goes on.

A point is stationary if the undamped step from it is negligible. It is a strict minimum if,
besides, the steps have contracted as only a regular minimum lets them, and the matrix is positive
definite. Any other point that looks final is doubtful, and real steps must decide.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core import stopping
from boxopt_jax._core.problem import Outline, Point, Setting
from boxopt_jax._core.run import Run
from boxopt_jax._core.trees import dot, largest, select, when
from boxopt_jax._linalg import dense
from boxopt_jax._methods.auto.model import Model, Step
from boxopt_jax._methods.auto.second_order import Finding, Neighbourhood
from boxopt_jax._numerics.steps import box_quadratic

# A contraction is the reduction that a step predicts, over that of the step before. At a singular
# minimum a Hessian that is used again gives at least 1/16, and Gauss-Newton steps may give as much
# where the residuals are large.
_CHORD_CONTRACTION, _GAUSS_NEWTON_CONTRACTION = 0.03, 0.25
_NO_CONTRACTION = 0.3  # even a singular minimum does better, so this is rounding noise
# Pairs are for double and single precision. The step that a fit may leave, in standard errors: the
# relative offset of Bates and Watts, Technometrics 23 (1981).
_OFFSET = (2e-6, 1e-4)
_SHORT = (1e-5, 3e-3)  # the same over a variable's size, since a constant residual inflates those
_ENDGAME = 1e-4  # a run is near its end once a step predicts less than this share of f
_PATIENCE = 3  # slow Gauss-Newton steps there; Newton would finish in about as many
_SMALL_GAIN = 0.03  # further out, steps that gain less than this share of f follow a curved valley
# After so many Newton does better, and its run may be running away. After so many more, that has
# no end to wait for.
_MANY_SMALL_GAINS, _ENDLESS = 25, 1000
_GROWN = 2  # what such steps must multiply a variable by, for it to count as running away
_FINITE = 100  # times its start, within which one counts as staying
_NEARBY = 1e-3  # a Hessian holds for the points within this share of each variable's size
_VANISHING = 0.01  # a tiny step that removes this share of f leaves only rounding errors
_HIDDEN = 16  # rounding errors that a sum of terms may hold
# Rounding errors of f that a point may leave once no real step helps. Small residuals of large data
# have lost digits, of which double precision can spare five, and single precision hardly one.
_LEFT = (1e5, _HIDDEN)


class Verdict(enum.IntEnum):
    """What follows."""

    STEP = 0  # try the step
    HESSIAN = 1  # the matrix no longer serves
    DOUBTFUL = 2
    CONVERGED = 3
    DIVERGED = 4


class Evidence(NamedTuple):
    """What the last evaluation has shown."""

    step: Step  # the next one, or the one that has failed for good
    exact: Array | None  # whether the matrix is a Hessian; None in a stage that has none
    accepted: Array
    failed: Array  # whether a step was rejected, and no other will be tried with this matrix
    stuck: Array  # whether no other can succeed with a new one either
    usable: Array  # whether the trial was


class Progress(NamedTuple):
    """What the table remembers, and what it has found."""

    last_reduction: Array  # predicted for the last accepted step; infinite after a new Hessian
    slow: Array  # steps that converged slowly
    small_gains: Array  # steps that predicted less than `_SMALL_GAIN`
    outset: tuple[Array, Array]  # x and f, where the last step with a large gain began
    refining: Array  # whether the point is a minimum, and the step only adds digits to a tiny f
    hidden: Array  # whether the step is undamped, and rounding hides all that it can gain
    stalled: Array  # whether rounding has stopped all progress
    stationary: Array
    diverging: Array

    @classmethod
    def start(cls, point: Point) -> "Progress":
        """Before any step."""
        zero, no = jnp.int32(0), jnp.asarray(False)
        outset, last = (point.x, point.value), jnp.asarray(jnp.inf, point.value.dtype)
        return cls(last, zero, zero, outset, no, no, no, no, no)


def verdict(
    setting: Outline,
    run: Run,
    model: Model,
    evidence: Evidence,
    progress: Progress,
    linear: bool,
    is_precise: bool = False,
) -> tuple[Array, Progress]:
    """The `Verdict`. The gradient of a `linear` problem is affine, so its Hessian never ages."""
    step, value, no = evidence.step, jnp.abs(run.point.value), jnp.asarray(False)
    exact = no if evidence.exact is None else evidence.exact
    reduction, has_moved = step.predicted_reduction, progress.last_reduction < jnp.inf
    rate = jnp.where(exact, _CHORD_CONTRACTION, _GAUSS_NEWTON_CONTRACTION)
    contracts = has_moved & (exact | evidence.accepted)
    contracts &= reduction <= rate * progress.last_reduction
    is_near = reduction <= _ENDGAME * value
    slow = progress.slow + (is_near & has_moved & ~contracts)
    is_small_gain = reduction <= _SMALL_GAIN * value
    small_gains = progress.small_gains + is_small_gain
    gains = (reduction > 0) & (slow < _PATIENCE) & (small_gains < _MANY_SMALL_GAINS)
    serves = ~evidence.failed & jnp.where(exact, ~has_moved | contracts, gains)
    progress = progress._replace(slow=slow, small_gains=small_gains)
    if setting.limits.tol is not None:  # the engine tests for success
        return _first((evidence.stuck, Verdict.DOUBTFUL), (~serves, Verdict.HESSIAN)), progress

    # A new Hessian's first step is always tried, since only a second one can show a contraction.
    undamped, sizes = step.is_undamped(setting.eps), stopping.sizes(setting, run)
    decisive = undamped & (value < jnp.inf) & (~exact | evidence.accepted | evidence.failed)
    hidden = stalled = singular = runs_away = no
    holds = complete = ~no
    if evidence.exact is not None:
        left = _resolvable(setting, run, step.move, reduction)
        hidden = exact & undamped & (left <= _rounding(setting, run, model)[0])
        is_noise = reduction > _NO_CONTRACTION * progress.last_reduction
        is_noise |= evidence.failed & evidence.usable
        stalled = evidence.stuck | (decisive & hidden & is_noise)
        singular = exact & decisive & step.is_shaped_by_damping
        outset = select(is_small_gain, progress.outset, (run.point.x, run.point.value))
        progress = progress._replace(outset=outset)
        # A valley may be long and yet have an end. So a run that still moves is given up only once
        # its terms dwarf all that it has gained since the start.
        level = jnp.where(small_gains >= _ENDLESS, run.first_value, outset[1])
        level = jnp.where(stalled, outset[1], level)
        runs_away = (small_gains >= _MANY_SMALL_GAINS) & _runs_away(
            setting, run, model, outset[0], level
        )
        near = _NEARBY * jnp.maximum(sizes, run.reach) + setting.eps * jnp.abs(model.formed_at)
        holds = linear | jnp.all(jnp.abs(run.point.x - model.formed_at) <= near)
        # A Hessian from the wall of a steep valley hides the slope of its floor. So the run must
        # have converged to the last digit of f, or to f = 0.
        complete = stopping.is_below_noise(setting, run, reduction) | (
            reduction >= _VANISHING * value
        )
        complete |= ~exact
    negligible = stopping.is_settled(setting, run, step.move, reduction, stalled)
    if not is_precise:
        negligible |= ~exact & _is_below_errors(setting, run, step, sizes)
    negligible &= decisive
    stationary = negligible & holds
    regular = stationary & contracts & complete & ~step.is_partial
    strict = when(regular | runs_away, lambda _: _is_strict(setting, run, model, exact), no)
    diverging = runs_away & ~strict
    # The errors of a fit rest on f, which even a tiny step changes where f nears zero. And what
    # the start dwarfs has digits of its own.
    refining = regular & strict & ~exact & ~is_near
    refining &= jnp.any(run.point.x + step.move != run.point.x)
    refined = progress.refining & (stationary | ~evidence.accepted)
    # Towards a singular zero of f, steps could go on long after its last digit has gone.
    endless = small_gains >= _ENDLESS
    vanished = endless & (value <= setting.eps**2 * run.fall)
    return _first(
        (refining, Verdict.STEP),
        ((regular & strict) | refined | vanished, Verdict.CONVERGED),
        (diverging & endless, Verdict.DIVERGED),
        (stationary | stalled | singular, Verdict.DOUBTFUL),
        (negligible | ~serves, Verdict.HESSIAN),
    ), progress._replace(
        refining=refining,
        hidden=hidden,
        stalled=stalled,
        stationary=stationary,
        diverging=diverging,
    )


def _first(*rows: tuple[Array, Verdict]) -> Array:
    """The verdict of the first row that holds."""
    found = jnp.int32(Verdict.STEP)
    for holds, own in reversed(rows):
        found = lax.select(holds, jnp.int32(own), found)
    return found


def _is_below_errors(setting: Outline, run: Run, step: Step, sizes: Array) -> Array:
    """Whether a step is far below the statistical error of a fit."""
    n = setting.size
    freedom = jnp.maximum(setting.points - n, n).astype(setting.dtype)
    share = setting.by_precision(*_OFFSET) ** 2 * n / freedom
    short = setting.by_precision(*_SHORT) * sizes
    is_minor = step.predicted_reduction <= share * jnp.minimum(run.point.value, run.fall)
    return is_minor & jnp.all(jnp.abs(step.move) <= short)


def _is_strict(setting: Setting, run: Run, model: Model, exact: Array) -> Array:
    """Whether the matrix is safely positive definite on the variables that are free or weakly held.

    The Gauss-Newton matrix never curves down, but its steps are repelled by a saddle point along
    every direction that they explore. So each of those variables must also have moved.
    """
    norms = model.norms
    around = Neighbourhood.of(setting, run, norms)
    explored = exact | jnp.all(~around.movable | (around.free & (run.reach > 0)))
    is_visible = (norms * around.longest) ** 2 > setting.noise(run.point.value)
    scale = jnp.where(is_visible, lax.rsqrt(model.diagonal), 0)
    shift = -box_quadratic.first_shift(setting.eps)
    return explored & dense.is_definite(model.matrix(setting), around.movable, scale, shift)


def _runs_away(setting: Setting, run: Run, model: Model, outset: Array, level: Array) -> Array:
    """Whether variables have grown from `outset` until terms that cancel dwarf f and its `level`.

    So c + a·xᵐ nears a logarithm, as a, c → ∓∞ and m → 0. Rounding then hides the slope along
    a variable that stays finite, as m does.
    """
    assert run.travel is not None
    x, start, share = jnp.abs(run.point.x), run.travel.start, setting.eps**0.5
    value, terms = jnp.abs(run.point.value), (model.norms * jnp.maximum(x, run.reach)) ** 2
    huge = setting.box.is_interior(run.point.x) & (share * terms > level - run.point.value + value)
    grown, stays = x > _GROWN * jnp.abs(outset), x < _FINITE * setting.box.unit(start)
    return jnp.any(huge & grown) & jnp.any(huge & stays)


def passes_probe(
    setting: Setting, run: Run, model: Model, progress: Progress, finding: Finding
) -> Array:
    """Whether a doubtful point is a minimum: no real step helps, and the true one promises none."""
    own, of_terms = _rounding(setting, run, model)
    # Where the terms of f cancel, it is their rounding that counts. Where they cancel before they
    # are squared, it is the geometric mean of both errors, for which only float64 has room.
    of_squares = setting.by_precision(_HIDDEN, 0) * jnp.sqrt(own) * jnp.sqrt(of_terms)
    allowed = jnp.maximum(setting.by_precision(*_LEFT) * own, of_squares)
    vanished = jnp.abs(run.point.value) <= _HIDDEN * of_terms
    allowed = jnp.where(vanished, _HIDDEN * of_terms, allowed)
    exhausted = _resolvable(setting, run, finding.step, finding.reduction) <= allowed
    negligible = stopping.is_settled(
        setting, run, finding.step, finding.reduction, progress.stalled
    )
    return finding.is_final & (exhausted | (progress.stationary & negligible))


def _rounding(setting: Setting, run: Run, model: Model) -> tuple[Array, Array]:
    """One rounding error of f without its offset, and one of the terms that it is made of.

    An offset hides a fall of f, but not its slopes, so it must excuse nothing. The terms are at
    most what f has fallen by, and what its curvature amounts to over the size of a variable.
    """
    size = jnp.maximum(jnp.abs(run.point.x), run.reach)
    terms = run.fall + largest(model.norms * size) ** 2
    return setting.eps * jnp.minimum(jnp.abs(run.point.value), terms), setting.eps * terms


def _resolvable(setting: Setting, run: Run, move: Array, reduction: Array) -> Array:
    """A predicted reduction, less the part that needs moves finer than x can hold."""
    unresolved = jnp.minimum(jnp.abs(move), setting.eps * jnp.abs(run.point.x))
    return reduction - dot(jnp.abs(run.point.gradient), unresolved)
