"""The least point of gᵀd + ½ dᵀ(H + λD)d in a box, where H is nearly a band, or lies on a grid.

The primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002) is tried first, since from a
good guess it ends in a solve or two. On a stiff problem it moves the edge of the active set by one
variable at a time. Then the `interior` method finds that set, and the active-set method puts the
answer exactly on its bounds. A model that is not trusted is solved only roughly, and the next one
resumes the interior method where it stopped.

An iteration of either solves with H plus a diagonal. The shift λ rises whenever that is not
positive definite, as in Ipopt, but only around the pivots that failed. So one concave place does
not shorten the step at all others. `box_quadratic` would need a solve for each variable that its
last rounds free, which only a small problem can afford.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import FlatBox
from boxopt_jax._core.trees import largest, sums, when
from boxopt_jax._linalg.sparse import Sparse, Workspace
from boxopt_jax._linalg.sparsity import Band, local_sums
from boxopt_jax._linalg.system import Solved
from boxopt_jax._numerics.steps import interior

_GUESS, _INTERIOR, _POLISH, _DONE = range(4)
_SOLVES = 120  # three times what an interior method usually takes
_PROGRESS = 0.7  # the active-set method goes on while its changes get fewer by this factor
_LEAST_SHIFT = 4  # rounding errors: enough to make a singular matrix definite
_SHIFT_GROWTH = 8  # as in Ipopt
_NEAR_GROWTH = 2  # the same, around the last subproblem's shift: a larger one shortens the step
_ROUGH = 0.2  # the share of the model's decrease that a rough solve may leave
_SHORT, _JAM = 0.1, 4  # so many steps as short as this, from a poor start, call for a new start
_SLACK = 0.01  # the share of the model's decrease that ending on the bounds may cost


class Model(NamedTuple):
    """The subproblem, in the band's order."""

    system: Sparse  # H and D
    gradient: Array
    room: FlatBox  # of the step
    noise: Array  # the rounding error of each slope
    trusted: Array  # whether it deserves an exact solve, provided that it needs no shift


class Start(NamedTuple):
    """What one subproblem leaves for the next."""

    sides: Array  # −1 or +1 for the variables that are held on a bound
    duals: Array  # of the interior method
    barrier: Array  # μ, or zero unless the interior method is to resume
    shift: Array  # of each variable
    damping: Array  # the least shift, which is raised where steps prove too long

    @classmethod
    def cold(cls, size: int, dtype: Any) -> "Start":
        sides, duals = jnp.zeros(size, jnp.int8), jnp.zeros((2, size), dtype)
        return cls(sides, duals, jnp.zeros((), dtype), duals[0], duals[0])


class Solution(NamedTuple):
    step: Array
    image: Array  # H times the step
    reduction: Array  # that the model predicts
    stiffness: Array  # its curvature along the step, as a multiple of D
    span: Array  # about how many neighbours in the band move together in it
    is_newton: Array  # whether the step solves the subproblem, with no shift to speak of
    concave: Array  # the share of the variables whose damping was too little of a shift
    fits: Array  # whether the band was a good preconditioner
    products: Array
    start: Start

    @classmethod
    def none(cls, start: Start) -> "Solution":
        zero, no = jnp.zeros_like(start.barrier), jnp.asarray(False)
        zeros = jnp.zeros_like(start.shift)
        return cls(zeros, zeros, zero, zero, jnp.int32(1), no, zero, no, jnp.int32(0), start)


class _State(NamedTuple):
    step: Array  # d, which may lie outside the box
    slopes: Array  # g + Hd
    value: Array
    inner: Array  # the last step of the interior method
    sides: Array
    path: interior.Path
    shift: Array
    workspace: Workspace
    phase: Array
    short: Array  # interior steps in a row that were short
    resumed: Array  # whether the start is that of another subproblem
    changes: Array  # of the active set, in the last iteration
    solved: Array
    fits: Array
    solves: Array
    products: Array


def minimise(model: Model, start: Start, allowed: Array) -> Solution:
    """Solve in at most `allowed` products."""
    system, g, room = model.system, model.gradient, model.room
    zero = jnp.zeros((), g.dtype)
    least_shift = zero + _LEAST_SHIFT * float(jnp.finfo(g.dtype).eps)

    def raised(state: _State, lacking: Array) -> _State:
        """The least shift that failed rises, over the length of the waves that it can mend."""
        (factor, padding), last = state.workspace, largest(start.shift)
        failed = factor.failed(len(g)) | factor.definite  # or else products showed it, not where
        shift = jnp.min(jnp.where(failed, state.shift, jnp.inf))
        near = (last < _SHIFT_GROWTH * shift) & (shift < _SHIFT_GROWTH * last) & is_shift(last)
        higher = jnp.where(near, _NEAR_GROWTH, _SHIFT_GROWTH) * shift
        higher = jnp.maximum(higher, jnp.maximum(last / _SHIFT_GROWTH**2, padding))
        higher = jnp.fmax(higher, _NEAR_GROWTH * (shift + lacking))
        is_near = local_sums(failed.astype(g.dtype), _span(system.band, higher)) > 0
        shifts = jnp.maximum(state.shift, jnp.where(is_near, higher, 0))
        return state._replace(shift=shifts, fits=state.fits & (higher < 1 / least_shift))

    def iterate(state: _State) -> _State:
        inside = state.phase == _INTERIOR
        added, force = lax.cond(
            inside,
            lambda: interior.eliminated(state.path, room, state.step),
            lambda: _springs(model, state),
        )
        solved = system._replace(workspace=state.workspace).solve(
            force - _shifted_slopes(model, state),
            room.lower < room.upper,
            state.shift + added / system.diagonal,
            allowed - 1 - state.products,
        )
        _, lacking, fits, workspace = solved.notes
        state = state._replace(
            workspace=workspace,
            fits=fits,
            solves=state.solves + (solved.products > 0),
            products=state.products + solved.products,
        )
        # Unlike a `cond`, these update the state in place.
        state = when(~solved.definite, lambda s: raised(s, lacking), state)
        state = when(solved.definite & ~inside, lambda s: _active_set(model, s, solved), state)
        state = when(solved.definite & inside, lambda s: _interior(model, s, solved), state)
        begins = (state.phase == _INTERIOR) & (~inside | (state.short >= _JAM))
        return when(begins, lambda s: _centre(model, s), state)

    def unfinished(state: _State) -> Array:
        within = (state.solves < _SOLVES) & (state.products < allowed - 1)  # one for the image
        return (state.phase != _DONE) & state.fits & within

    zeros = jnp.zeros_like(g)
    first = _State(
        step=zeros,
        slopes=g,
        value=zero,
        inner=zeros,
        sides=jnp.where(model.room.lower == model.room.upper, -1, start.sides),
        path=interior.resumed(room, start.duals, start.barrier),
        shift=jnp.maximum(least_shift, start.damping),
        workspace=system.workspace,
        phase=jnp.where(start.barrier > 0, _INTERIOR, _GUESS).astype(jnp.int32),
        short=jnp.int32(0),
        resumed=start.barrier > 0,
        changes=zero + jnp.inf,
        solved=jnp.asarray(False),
        fits=jnp.asarray(True),
        solves=jnp.int32(0),
        products=jnp.int32(0),
    )
    last = lax.while_loop(unfinished, iterate, first)
    was_rough = (last.phase == _DONE) & ~last.solved & (last.changes == jnp.inf)
    step = room.project(jnp.where(last.solved, last.step, last.inner))
    has_moved = jnp.any(step != last.step)
    barrier = jnp.where(was_rough, last.path.barrier, 0)
    stiffness = -2 * last.value / sums(system.diagonal * step**2)[0]
    return Solution(
        step=step,
        image=when(has_moved, lambda _: system.apply(step), last.slopes - g),
        reduction=-last.value,
        stiffness=stiffness,
        span=_span(system.band, stiffness),
        is_newton=last.solved & ~is_shift(largest(last.shift)),
        concave=jnp.mean(is_shift(last.shift) & (last.shift > start.damping), dtype=g.dtype),
        fits=last.fits,
        products=last.products + has_moved,
        start=Start(last.sides, last.path.duals, barrier, last.shift, start.damping),
    )


def _span(band: Band, stiffness: Array) -> Array:
    """The length of waves this stiff, in a string if the band is tridiagonal, or else in a beam.

    On a grid, neighbours in the order are not all the neighbours, so all variables count as one.
    """
    size, order = len(band.sizes), jnp.where(band.width <= 1, 2, 4).astype(stiffness.dtype)
    span = (band.width + 1) * jnp.minimum(stiffness, 1) ** (-1 / order)
    return jnp.where(band.on_grid, size, jnp.fmin(span, size)).astype(jnp.int32)


def is_shift(shift: Array) -> Array:
    """Whether it is more than the rounding errors of a factorisation can call for."""
    return shift > _SHIFT_GROWTH**2 * _LEAST_SHIFT * jnp.finfo(shift.dtype).eps


def _shifted_slopes(model: Model, state: _State) -> Array:
    return state.slopes + state.shift * model.system.diagonal * state.step


def _values(model: Model, state: _State) -> tuple[Array, Array]:
    """The terms of the model at the step, and of a bound on what projecting the step adds."""
    slopes, cut = _shifted_slopes(model, state), model.room.project(state.step) - state.step
    stiffness = model.system.band.sizes + state.shift * model.system.diagonal  # by Gershgorin
    return 0.5 * (model.gradient + slopes) * state.step, (slopes + 0.5 * stiffness * cut) * cut


def _walls(model: Model, state: _State, otherwise: Array) -> Array:
    return jnp.where(
        state.sides < 0, model.room.lower, jnp.where(state.sides > 0, model.room.upper, otherwise)
    )


def _springs(model: Model, state: _State) -> tuple[Array, Array]:
    """The diagonal and the force that take the held variables to their bounds."""
    spring = model.system.added(state.sides == 0, 0)
    return spring, spring * (_walls(model, state, state.step) - state.step)


def _active_set(model: Model, state: _State, solve: Solved) -> _State:
    """Take the step. Hold the variables that left the box, and free those that pull inwards."""
    step = _walls(model, state, state.step + solve.solution)
    state = state._replace(step=step, slopes=state.slopes + solve.notes.image)
    inwards = state.sides * _shifted_slopes(model, state) > model.noise
    freed = inwards & (model.room.lower < model.room.upper)
    crossed = (step > model.room.upper).astype(state.sides.dtype) - (step < model.room.lower)
    counted = (flags.astype(step.dtype) for flags in (freed, crossed != 0))
    released, caught, value, loss = sums(*counted, *_values(model, state))
    solved = (released == 0) & ((caught == 0) | (loss <= -_SLACK * value))
    changes = released + caught
    slow = changes > _PROGRESS * state.changes
    return state._replace(
        value=value,
        sides=jnp.where(freed, 0, state.sides + crossed),
        changes=changes,
        solved=solved,
        phase=jnp.where(solved, _DONE, state.phase + slow),
    )


def _centre(model: Model, state: _State) -> _State:
    """Start the interior method afresh."""
    path = interior.centred(state.path, model.room, model.system.diagonal, state.step, state.value)
    state = state._replace(step=jnp.zeros_like(state.step), slopes=model.gradient, path=path)
    return state._replace(short=jnp.int32(0), resumed=jnp.asarray(False))


def _interior(model: Model, state: _State, solve: Solved) -> _State:
    """Take the step. End once the duality gap is a small share of the model's decrease."""
    path, progress = interior.advance(state.path, model.room, state.step + solve.solution)
    length, sides, gap, is_centred = progress
    step = state.step + length * solve.solution
    state = state._replace(step=step, slopes=state.slopes + length * solve.notes.image)
    value, loss = sums(*_values(model, state))
    rough = is_shift(largest(state.shift)) | ~model.trusted
    near = gap + jnp.abs(loss) <= jnp.where(rough, _ROUGH, jnp.finfo(gap.dtype).eps ** 0.5) * -value
    is_short = (length < _SHORT) & (state.resumed | (loss > jnp.abs(value)))
    return state._replace(
        value=value,
        inner=step,
        sides=jnp.where(model.room.lower == model.room.upper, -1, sides),
        path=path,
        phase=jnp.where(near & is_centred, _POLISH + rough, state.phase),
        short=jnp.where(is_short, state.short + 1, 0),
        changes=jnp.full_like(gap, jnp.inf),
    )
