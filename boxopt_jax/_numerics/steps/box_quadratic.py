"""The least value of a quadratic model over a box, by an active-set iteration.

The first rounds are primal-dual (Hintermüller, Ito and Kunisch, 2002): they hold and free many
variables at once, which is fast but may cycle. The last never let the model rise, as in
bounded-variable least squares (Stark and Parker, 1995), and so reach its minimum.

The model may have penalised rows. A projection violates those, and so is seldom lower. Then some
rounds in between project regardless, but free nothing before the minimum of a face is reached.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import FlatBox
from boxopt_jax._core.trees import select
from boxopt_jax._linalg import dense
from boxopt_jax._linalg.system import Dense
from boxopt_jax._numerics.steps.quadratic_model import Face, Model, Rows, Step

_SPARE_ROUNDS, _ROUNDS_EACH = 40, 3  # Lawson and Hanson allow three rounds for each variable
_BLOCK_ROUNDS = 20  # up to here many are freed at once, which fails for collinear variables
_ROUGH_ROUNDS = (6, 24)  # the most that products are spent on, with a descent and without
_ROUND_PRODUCTS = 2  # beside those of the solve: at its end, and at the projection of that
_ROUNDING = 100  # errors of gᵀd, within which the value of a model with rows has no sign


class Rules(NamedTuple):
    """The rounds at which the phases end, and how the shift rises on a face that is not convex."""

    primal_dual: int = 5
    projected: int = 5
    growth: float = 5.0  # so a shift is at most this many times what convexity needs
    first: float = 0.75  # as a power of eps: it outweighs the rounding errors of a factor
    last: float = -1.0  # the same, for the shift that leaves nothing of the matrix


RULES = Rules()


class Solution(NamedTuple):
    """The best step found, which is zero if none lowers the model."""

    best: Step
    face: Face  # the last one
    shift: Array  # raised until the model was convex on every face that was tried
    products: Any


class _Round(NamedTuple):
    solution: Solution
    here: Step
    last_minimum: Array  # the value at the minimum of the last face
    number: Array
    unfinished: Array


def first_shift(eps: float) -> float:
    """The least shift that is more than rounding."""
    return eps**RULES.first


def minimise(
    system: Dense, gradient: Array, room: FlatBox, shift: Array, wanted: Array
) -> Solution:
    """The minimum of a dense model without rows. Does nothing unless `wanted`."""
    face = Face(~room.is_held(jnp.zeros_like(gradient), gradient))
    solve = minimise_from if dense.is_small(len(gradient)) else dense.one_by_one(minimise_from)
    return solve(Model(system, gradient, room, None), face, shift, wanted)


def minimise_from(
    model: Model, face: Face, shift: Array, wanted: Array, allowed: Any = 0, rules: Rules = RULES
) -> Solution:
    """The minimum of the model, shifted until it is convex, in at most `allowed` products."""
    g, rows, is_direct = model.gradient, model.rows, isinstance(model.system, Dense)
    zero, eps = jnp.zeros_like(shift), float(jnp.finfo(g.dtype).eps)
    origin = Step(jnp.zeros_like(g), g, rows and jnp.zeros_like(rows.penalties), zero)

    def start(shift: Array, products: Any, unfinished: Array) -> _Round:
        nothing = Solution(origin, face, shift, products)
        return _Round(nothing, origin, zero + jnp.inf, jnp.int32(0), unfinished)

    def improve(state: _Round) -> _Round:
        _, now, shift, products = state.solution
        left = 0 if is_direct else jnp.where(state.unfinished, spare(products), 0)
        move, convex, spent, _ = model.solve(now, shift, model.slope_on(now, state.here), left)
        moved = _advance(model, state, move, rules)
        raised, rounds = jnp.maximum(rules.growth * shift, eps**rules.first), moved.number
        restarted = start(raised, products, raised < eps**rules.last)
        if is_direct:
            goes_on = moved.unfinished & (rounds < _SPARE_ROUNDS + _ROUNDS_EACH * len(g))
            return select(convex, moved._replace(unfinished=goes_on), restarted)
        # What conjugate gradients gained before they met concavity is kept.
        descends, products = moved.solution.best.value < 0, products + spent + _ROUND_PRODUCTS
        goes_on = convex & moved.unfinished & (rounds < jnp.where(descends, *_ROUGH_ROUNDS))
        state = select(convex | descends, moved._replace(unfinished=goes_on), restarted)
        return state._replace(
            solution=state.solution._replace(
                shift=select(convex, shift, raised), products=products
            ),
            unfinished=state.unfinished & (spare(products) > 0),
        )

    def spare(products: Any) -> Array:
        return allowed - products - _ROUND_PRODUCTS

    first = start(shift, jnp.int32(0), wanted if is_direct else wanted & (spare(0) > 0))
    return lax.while_loop(lambda state: state.unfinished, improve, first).solution


def _advance(model: Model, state: _Round, move: Array, rules: Rules) -> _Round:
    """Go towards the minimum on the face, which is `move` away, and choose the next face."""
    (best, face, shift, _), primal_dual = state.solution, state.number < rules.primal_dual
    target = model.at(state.here.step + move, shift)
    step = model.room.project(target.step)
    met = Face(step != target.step, model.entering(face, target))
    at_minimum = ~met.any()
    projection = lax.cond(jnp.any(met.free), lambda: model.at(step, shift), lambda: target), met
    here, met = lax.cond(
        (state.number < rules.projected) | at_minimum,
        lambda: projection,
        lambda: _no_higher(model, state, move, target, *projection),
    )

    # Only rounding or a projection can lead from the minimum of one face to one that is no lower.
    value, left = model.value_on(face, here), _leaving(model, state, target, here)
    may_leave = primal_dual | (at_minimum & (value < state.last_minimum))
    changes = jax.tree.map(lambda met, left: met | (may_leave & left), met, left)
    after = _Round(
        solution=state.solution._replace(
            best=select(here.value < best.value, here, best),
            face=jax.tree.map(jnp.logical_xor, face, changes),
        ),
        here=here,
        last_minimum=jnp.where(at_minimum & ~primal_dual, value, state.last_minimum),
        number=state.number + 1,
        unfinished=~at_minimum | changes.any(),
    )
    return _reviewed(model, after, ~left.any(), rules) if model.rows else after


def _no_higher(
    model: Model, state: _Round, move: Array, target: Step, projected: Step, met: Face
) -> tuple[Step, Face]:
    """The projection if that is lower, and else the first bound or kink on the way to `target`."""
    face, start, rows = state.solution.face, state.here, model.rows
    bounds = model.room.breakpoints(start.step, move)
    kinks = rows and rows.breakpoints(start.rates, target.rates, face.active)
    share = jnp.min(jnp.append(bounds, kinks), initial=1) if rows else jnp.min(bounds)
    slope, rates = jax.tree.map(lambda a, b: a + share * (b - a), start[1:3], target[1:3])
    short = model.valued(model.room.move(start.step, move, share), slope, rates)
    return select(
        model.value_on(face, projected) < model.value_on(face, start),
        (projected, Face(met.free, model.entering(face, projected))),
        (short, Face(bounds <= share, rows and kinks <= share)),
    )


def _leaving(model: Model, state: _Round, target: Step, here: Step) -> Face:
    """The bounds and rows whose multipliers have the wrong sign at the minimum of the face."""
    face, rows = state.solution.face, model.rows
    pull = model.slope_on(face, target)
    force = jnp.abs(pull) * lax.rsqrt(model.system.diagonal)
    force = jnp.where(face.free | model.room.is_held(here.step, pull), 0, force)
    freed = (force > 0) & ((state.number < _BLOCK_ROUNDS) | (force == jnp.max(force)))
    return Face(freed, rows and face.active & ~rows.equal & (rows.after(target.rates) < 0))


def _reviewed(model: Model[Rows], state: _Round, optimal: Array, rules: Rules) -> _Round:
    """With rows, the last phase starts from the best step, unless an earlier one has solved."""
    here, best, early = state.here, state.solution.best, state.number <= rules.projected
    terms = jnp.sum(jnp.abs(model.gradient * here.step))
    noise = _ROUNDING * jnp.finfo(terms.dtype).eps * terms
    solved = ~state.unfinished & (~early | (optimal & (here.value <= best.value + noise)))
    # The multipliers want the last step, even where rounding hides that it is the lowest.
    solution = state.solution._replace(best=select(solved & (here.value <= noise), here, best))
    active = model.rows.equal | (model.rows.after(best.rates) > 0)
    safe = solution._replace(face=Face(model.room.is_interior(best.step), active))
    last_phase = _Round(safe, best, noise + jnp.inf, jnp.int32(rules.projected), jnp.bool_(True))
    begins = early & ~solved & (~state.unfinished | (state.number == rules.projected))
    return select(begins, last_phase, state._replace(solution=solution))
