"""The least point of gᵀd + ½ dᵀ(H + λD)d in a box, where H is nearly a band, or lies on a grid.

The primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002) is tried first, since from
a good guess it ends in a solve or two. On a stiff problem it moves the edge of the active set by
one variable at a time. Then a primal-dual interior method (Nocedal and Wright, 2006, section 16.6)
finds that set, and the active-set method puts the answer exactly on its bounds. A model that is
not trusted is solved only roughly, and the next one resumes the interior method where it stopped.

An iteration of either solves with H plus a diagonal, by `sparse_solve`. The shift λ rises whenever
such a system is not positive definite, as in Ipopt. `box_quadratic` would need a solve for each
variable that its last rounds free, which only a small problem can afford.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.trees import select, sums, when
from boxopt_jax._linalg import banded, sparse_solve
from boxopt_jax._linalg.sparse_solve import Solve
from boxopt_jax._linalg.sparsity import Band

_GUESS, _INTERIOR, _POLISH, _DONE = range(4)
_SOLVES = 120  # three times what an interior method usually takes
_PROGRESS = 0.7  # the active-set method goes on while its changes get fewer by this factor
_LEAST_SHIFT = 4  # rounding errors: enough to make a singular matrix definite
_SHIFT_GROWTH = 8  # as in Ipopt
_NEAR_GROWTH = 2  # the same, around the last subproblem's shift: a larger one shortens the step
_ROUGH = 0.2  # the share of the model's decrease that a rough solve may leave
_BOUNDARY = 0.995  # the share of the way to a bound that an interior step may go
_CENTRING = (0.02, 0.8)  # the range of σ, by which the barrier falls in one iteration
_SHORT, _JAM = 0.1, 4  # so many steps as short as this, from a poor start, call for a new start
_RESTART = 100  # by which that raises the barrier
_FIRST_GAP = 20  # over the model's decrease: too much costs an iteration, and too little jams
_SLACK = 0.01  # the share of the model's decrease that ending on the bounds may cost

Product = Callable[[Array], Array]


class Model(NamedTuple):
    """The subproblem, in the band's order."""

    band: Band
    gradient: Array
    lower: Array  # of the step
    upper: Array
    scale: Array  # D, positive
    noise: Array  # the rounding error of each slope
    trusted: Array  # whether it deserves an exact solve, provided that it needs no shift


class Start(NamedTuple):
    """What one subproblem leaves for the next."""

    sides: Array  # −1 or +1 for the variables that are held on a bound
    duals: Array  # z, a row for the lower bounds and one for the upper; zero where there is none
    barrier: Array  # μ, or zero unless the interior method is to resume
    shift: Array
    damping: Array  # the least shift, which is raised where steps prove too long

    @classmethod
    def cold(cls, size: int, dtype: Any) -> "Start":
        zero = jnp.zeros((), dtype)
        return cls(jnp.zeros(size, jnp.int8), jnp.zeros((2, size), dtype), zero, zero, zero)


class Solution(NamedTuple):
    step: Array
    reduction: Array  # that the model predicts
    stiffness: Array  # its curvature along the step, as a multiple of D
    is_newton: Array  # whether the step solves the subproblem, with no shift to speak of
    is_indefinite: Array  # whether the damping was too little of a shift
    fits: Array  # whether the band was a good preconditioner
    products: Array
    start: Start

    @classmethod
    def none(cls, start: Start) -> "Solution":
        zero, no = jnp.zeros_like(start.shift), jnp.asarray(False)
        return cls(jnp.zeros_like(start.duals[0]), zero, zero, no, no, no, jnp.int32(0), start)


class _State(NamedTuple):
    step: Array  # d, which may lie outside the box
    slopes: Array  # g + Hd
    value: Array
    inner: Array  # the last step of the interior method
    sides: Array
    slacks: Array  # s, shaped as the duals
    duals: Array
    barrier: Array
    shift: Array
    padding: Array  # a further shift of the factor alone, since a cut band may be indefinite
    storage: Array  # for the factor
    phase: Array
    short: Array  # interior steps in a row that were short
    resumed: Array  # whether the start is that of another subproblem
    changes: Array  # of the active set, in the last iteration
    solved: Array
    fits: Array
    solves: Array
    products: Array


def minimize(product: Product, model: Model, start: Start, allowed: Array) -> Solution:
    """Solve in at most `allowed` products."""
    band, g = model.band, model.gradient
    zero = jnp.zeros((), g.dtype)
    least_shift = zero + _LEAST_SHIFT * float(jnp.finfo(g.dtype).eps)

    def raised(shift: Array) -> Array:
        """A first failure resumes from a little below the last shift that was needed."""
        near = (shift < _SHIFT_GROWTH * start.shift) & is_shift(start.shift)
        return jnp.maximum(
            jnp.where(near, _NEAR_GROWTH, _SHIFT_GROWTH) * shift, start.shift / _NEAR_GROWTH**2
        )

    def factorise(state: _State, diagonal: Array) -> tuple[_State, banded.Factor]:
        def attempt(carry: tuple[Array, Array, banded.Factor]) -> tuple[Array, Array, Any]:
            shift, padding, factor = carry
            whole = diagonal + (shift + padding) * model.scale
            factor = banded.cholesky(band.entries, band.width, whole, factor.entries)
            higher = select(
                band.exact, (raised(shift), padding), (shift, _SHIFT_GROWTH * (padding + shift))
            )
            return *select(factor.definite, (shift, padding), higher), factor

        def failed(carry: tuple[Array, Array, banded.Factor]) -> Array:
            return ~carry[2].definite & (carry[0] + carry[1] < 1 / least_shift)

        blank = banded.Factor(state.storage, band.width, band.on_grid)  # which needs no factor
        shift, padding, factor = lax.while_loop(
            failed, attempt, (state.shift, state.padding, blank)
        )
        return state._replace(shift=shift, padding=padding, storage=factor.entries), factor

    def iterate(state: _State) -> _State:
        interior = state.phase == _INTERIOR
        diagonal, force = lax.cond(interior, _barrier, _penalty, model, state)
        state, factor = factorise(state, diagonal)
        diagonal, rhs = diagonal + state.shift * model.scale, force - _shifted_slopes(model, state)
        solve = sparse_solve.solve(product, band, factor, diagonal, rhs, allowed - state.products)
        # A direction of negative curvature shows the least shift that can do.
        lacking = -solve.curvature / sums(model.scale * solve.direction**2)[0]
        higher = jnp.maximum(raised(state.shift), state.padding)
        higher = jnp.fmax(higher, _NEAR_GROWTH * (state.shift + lacking))
        state = state._replace(
            shift=jnp.where(solve.definite, state.shift, higher),
            fits=factor.definite & (solve.products < sparse_solve.most_products(band)),
            solves=state.solves + 1,
            products=state.products + solve.products,
        )
        # Unlike a `cond`, these update the state in place.
        state = when(solve.definite & ~interior, lambda s: _active_set(model, s, solve), state)
        state = when(solve.definite & interior, lambda s: _interior(model, s, solve), state)
        begins = (state.phase == _INTERIOR) & (~interior | (state.short >= _JAM))
        return when(begins, lambda s: _centre(model, s), state)

    def unfinished(state: _State) -> Array:
        within = (state.solves < _SOLVES) & (state.products < allowed)
        return (state.phase != _DONE) & state.fits & within

    zeros = jnp.zeros_like(g)
    gaps, _ = _gaps(model, zeros)
    first = _State(
        step=zeros,
        slopes=g,
        value=zero,
        inner=zeros,
        sides=jnp.where(model.lower == model.upper, -1, start.sides),
        slacks=jnp.where(gaps > 0, gaps, start.barrier / start.duals),
        duals=start.duals,
        barrier=start.barrier,
        shift=jnp.maximum(least_shift, start.damping),
        padding=zero,
        storage=jnp.zeros_like(band.entries),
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
    step = jnp.clip(jnp.where(last.solved, last.step, last.inner), model.lower, model.upper)
    barrier = jnp.where(was_rough, last.barrier, 0)
    return Solution(
        step=step,
        reduction=-last.value,
        stiffness=-2 * last.value / sums(model.scale * step**2)[0],
        is_newton=last.solved & ~is_shift(last.shift),
        is_indefinite=is_shift(last.shift) & (last.shift > start.damping),
        fits=last.fits,
        products=last.products,
        start=Start(last.sides, last.duals, barrier, last.shift, start.damping),
    )


def is_shift(shift: Array) -> Array:
    """Whether it is more than the rounding errors of a factorisation can call for."""
    return shift > _SHIFT_GROWTH**2 * _LEAST_SHIFT * jnp.finfo(shift.dtype).eps


def _shifted_slopes(model: Model, state: _State) -> Array:
    return state.slopes + state.shift * model.scale * state.step


def _values(model: Model, state: _State) -> tuple[Array, Array]:
    """The terms of the model at the step, and of a bound on what projecting the step adds."""
    slopes, cut = _shifted_slopes(model, state), _projected(model, state) - state.step
    stiffness = model.band.sizes + state.shift * model.scale  # by Gershgorin
    return 0.5 * (model.gradient + slopes) * state.step, (slopes + 0.5 * stiffness * cut) * cut


def _projected(model: Model, state: _State) -> Array:
    return jnp.clip(state.step, model.lower, model.upper)


def _walls(model: Model, state: _State, otherwise: Array) -> Array:
    return jnp.where(
        state.sides < 0, model.lower, jnp.where(state.sides > 0, model.upper, otherwise)
    )


def _stiff(model: Model, held: Array) -> Array:
    """A spring so stiff that it holds a variable to within rounding."""
    return jnp.where(held, model.scale / jnp.finfo(model.scale.dtype).eps, 0)


def _penalty(model: Model, state: _State) -> tuple[Array, Array]:
    """The diagonal and the force of a step to the least point of the face."""
    spring = _stiff(model, state.sides != 0)
    return spring, spring * (_walls(model, state, state.step) - state.step)


def _active_set(model: Model, state: _State, solve: Solve) -> _State:
    """Take the step. Hold the variables that left the box, and free those that pull inwards."""
    step = _walls(model, state, state.step + solve.solution)
    state = state._replace(step=step, slopes=state.slopes + solve.image)
    inwards = state.sides * _shifted_slopes(model, state) > model.noise
    freed = inwards & (model.lower < model.upper)
    crossed = (step > model.upper).astype(state.sides.dtype) - (step < model.lower)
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


def _gaps(model: Model, step: Array) -> tuple[Array, Array]:
    """The distances of the step from its bounds, and which of those an interior step respects."""
    is_lower = jnp.arange(2)[:, None] == 0
    gaps = jnp.where(is_lower, step - model.lower, model.upper - step)
    bounded = (gaps < jnp.inf) & (model.lower < model.upper)
    return jnp.where(bounded, gaps, 1), bounded


def _both(terms: Array) -> Array:
    return terms[0] + terms[1]


def _maxima(*terms: Array) -> tuple[Array, ...]:
    """The largest entries of arrays of one shape, and at least zero, in a single kernel."""
    zeros, axes = (jnp.zeros((), terms[0].dtype),) * len(terms), range(terms[0].ndim)
    return lax.reduce(terms, zeros, lambda a, b: tuple(map(lax.max, a, b)), tuple(axes))


def _centre(model: Model, state: _State) -> _State:
    """A start for the interior method, on the scale that the last step has shown."""
    root = jnp.sqrt(model.scale)
    within, whole = _maxima(jnp.abs(root * _projected(model, state)), jnp.abs(root * state.step))
    length, zeros = within + whole / len(root), jnp.zeros_like(root)
    gaps, bounded = _gaps(model, zeros)
    slacks = jnp.maximum(gaps, jnp.minimum(length / root, (model.upper - model.lower) / 2))
    slacks = jnp.where(bounded, slacks, 1)
    barrier = _FIRST_GAP * jnp.abs(state.value) / sums(_both(bounded.astype(root.dtype)))[0]
    barrier = jnp.maximum(barrier, _RESTART * state.barrier)
    duals = jnp.where(bounded, barrier / slacks, 0)
    state = state._replace(step=zeros, slopes=model.gradient, slacks=slacks, duals=duals)
    return state._replace(barrier=barrier, short=jnp.int32(0), resumed=jnp.asarray(False))


def _barrier(model: Model, state: _State) -> tuple[Array, Array]:
    """The diagonal and the force of a primal-dual step, with slacks and duals eliminated."""
    gaps, bounded = _gaps(model, state.step)
    force = (state.barrier - state.duals * (gaps - state.slacks)) / state.slacks
    force, weights = jnp.where(bounded, force, 0), state.duals / state.slacks
    return _both(weights) + _stiff(model, model.lower == model.upper), force[0] - force[1]


def _interior(model: Model, state: _State, solve: Solve) -> _State:
    """Go as far as keeps the slacks and the duals positive, and lower the barrier accordingly."""
    slacks, duals = state.slacks, state.duals
    gaps, bounded = _gaps(model, state.step + solve.solution)
    # The changes, each as a share of what it changes.
    slack_rate = jnp.where(bounded, gaps / slacks - 1, 0)
    dual_rate = jnp.where(bounded, state.barrier / (slacks * duals) - 1 - slack_rate, 0)
    primal, dual = (_BOUNDARY / jnp.maximum(r, _BOUNDARY) for r in _maxima(-slack_rate, -dual_rate))
    slacks, duals = slacks * (1 + primal * slack_rate), duals * (1 + dual * dual_rate)
    centring = jnp.clip((1 - jnp.minimum(primal, dual)) ** 2, *_CENTRING)
    # Tapia's indicator: at an active bound the slack vanishes faster than its dual.
    active = slack_rate < dual_rate
    sides = (active[1] & ~active[0]).astype(state.sides.dtype) - active[0]
    step = state.step + primal * solve.solution
    state = state._replace(step=step, slopes=state.slopes + primal * solve.image)
    gap, count, value, loss = sums(
        _both(slacks * duals), _both((duals > 0).astype(step.dtype)), *_values(model, state)
    )
    rough = is_shift(state.shift) | ~model.trusted
    near = gap + jnp.abs(loss) <= jnp.where(rough, _ROUGH, jnp.finfo(gap.dtype).eps ** 0.5) * -value
    return state._replace(
        value=value,
        inner=step,
        sides=jnp.where(model.lower == model.upper, -1, sides),
        slacks=slacks,
        duals=duals,
        barrier=centring * gap / count,
        phase=jnp.where(near & (centring < _CENTRING[1]), _POLISH + rough, state.phase),
        short=jnp.where(
            (primal < _SHORT) & (state.resumed | (loss > jnp.abs(value))), state.short + 1, 0
        ),
        changes=jnp.full_like(gap, jnp.inf),
    )
