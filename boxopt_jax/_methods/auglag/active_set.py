"""The least value of the model inside the box, by an active-set iteration in three phases.

The first rounds fix and free many variables and constraints at once, which is fast but may cycle.
The next free none before the face's minimum is reached. The last are the primal method (Nocedal
and Wright, algorithm 16.3), which stops at the first obstacle, and so lowers the model each time.

Unlike that of `box_quadratic`, this model has kinks, and its matrix may be known only by products.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.trees import dot, select
from boxopt_jax._linalg.dense import is_small
from boxopt_jax._methods.auglag.model import Face, Model

_PRIMAL_DUAL_ROUNDS = (2, 4)  # for a small matrix, whose primal rounds are few, and otherwise
_PROJECTED_ROUNDS = 12  # those included
_ROUGH_ROUNDS = 6  # after these, conjugate gradients are too dear to improve on a descent
_PRIMAL_ROUNDS, _SPARE_ROUNDS = 3, 10  # for each variable, as in Lawson and Hanson, and besides
_DAMPING_GROWTH = 8.0  # where the model is not convex
_FIRST_DAMPING = 0.6  # the power of eps from which it grows: well above the errors of a factor
_ROUNDING = 100  # errors of gᵀd, within which the model's value has no sign


class Step(NamedTuple):
    """A step with what the model says of it."""

    step: Array  # d
    slope: Array  # g + (W + σM)d
    rates: Array  # Jd
    value: Array  # q(d) − q(0)


class Solution(NamedTuple):
    """The best step found, which is zero if none lowers the model."""

    best: Step
    face: Face  # the last one
    damping: Array  # σ, raised until the model was convex on every face that was tried
    diagonal: Array  # the preconditioner
    products: Array


class _Round(NamedTuple):
    solution: Solution
    here: Step
    lowest: Array  # the value at the last minimum of a face, in the primal phase
    number: Array
    unfinished: Array


def minimise(model: Model, face: Face, damping: Array, forcing: Array, budget: Array) -> Solution:
    """Start from `face`, and spend at most `budget` products. With none, do nothing.

    Conjugate gradients leave the share `forcing` of the first residual.
    """
    room, zero, dense = model.room, jnp.zeros_like(damping), model.is_dense
    eps, n = float(jnp.finfo(zero.dtype).eps), len(model.gradient)
    origin = Step(jnp.zeros_like(model.gradient), model.gradient, 0 * model.penalties, zero)
    last_round = _PROJECTED_ROUNDS + (
        _PRIMAL_ROUNDS * n + _SPARE_ROUNDS if dense else _PROJECTED_ROUNDS
    )

    small = dense and is_small(n)
    primal_dual_rounds = _PRIMAL_DUAL_ROUNDS[not small]

    def estimates(at: Step) -> Array:
        return model.estimates - model.penalties * at.rates

    def face_slope(at: Step, face: Face) -> Array:
        return at.slope - model.jacobian.transpose(jnp.where(face.active, estimates(at), 0))

    def assess(step: Array, damping: Array) -> Step:
        slope = model.gradient + model.hessian.apply(step) + damping * model.metric * step
        rates = model.jacobian.apply(step)
        value = dot(model.gradient + slope, step) / 2 + model.penalty_change(rates)
        return Step(step, slope, rates, value)

    accuracy, diagonal = zero, model.diagonal(face)
    if not dense:
        slope = face_slope(origin, face)
        slope = jnp.where(room.is_held(origin.step, slope), 0, slope)
        accuracy = forcing * jnp.sqrt(dot(slope, slope / diagonal))

    def improve(state: _Round) -> _Round:
        (best, now, damping, _, products), here = state.solution, state.here
        left = jnp.where(state.unfinished, budget - products - 2, 0)
        move = model.solve(now, damping, face_slope(here, now), diagonal, accuracy, left)
        products += 0 if dense else move.products + 2
        target = assess(here.step + move.step, damping)

        primal = state.number >= _PROJECTED_ROUNDS
        before, after = estimates(here), estimates(target)
        bounds = room.breakpoints(here.step, move.step)
        rows = jnp.where(~now.active & (after > 0), jnp.clip(before / (before - after), 0, 1), 2)
        length = jnp.where(primal, jnp.min(jnp.append(bounds, rows), initial=1), 1)
        fixed, entering = (bounds <= length) & (bounds < 1), rows <= length
        blocked = jnp.any(fixed) | jnp.any(entering)
        reached = assess(room.move(here.step, move.step, length), damping)

        may_release = ~blocked | (state.number < primal_dual_rounds)
        freed = may_release & ~now.free & ~room.is_held(reached.step, face_slope(target, now))
        leaving = may_release & now.active & ~model.equal & (after < 0)
        following = Face((now.free & ~fixed) | freed, (now.active & ~leaving) | entering)
        stationary = ~blocked & ~jnp.any(freed) & ~jnp.any(leaving)
        noise = _ROUNDING * eps * dot(jnp.abs(model.gradient), jnp.abs(reached.step))
        solved = stationary & (reached.value <= best.value + noise)
        solved |= primal & ~blocked & (stationary | (reached.value >= state.lowest))
        improved = reached.value < best.value
        best = select((solved & (reached.value <= noise)) | improved, reached, best)

        # The primal phase starts from the best step so far, and needs no new face at a minimum.
        onward = small & ~primal & ~blocked & improved & (state.number + 1 >= primal_dual_rounds)
        switch = ~primal & ~solved & ~onward
        switch &= stationary | (state.number + 1 == _PROJECTED_ROUNDS)
        safe = Face(room.is_interior(best.step), model.equal | (estimates(best) > 0))
        here, following = select(switch, (best, safe), (reached, following))
        number = jnp.where(switch | onward, _PROJECTED_ROUNDS, state.number + 1)
        advanced = _Round(
            Solution(best, following, damping, diagonal, products),
            here,
            jnp.where(primal & ~blocked, reached.value, state.lowest),
            number,
            ~solved
            & (number < last_round)
            & (dense or (number < _ROUGH_ROUNDS) | (best.value >= 0)),
        )
        raised = jnp.maximum(_DAMPING_GROWTH * damping, eps**_FIRST_DAMPING)
        state = select(move.convex, advanced, start(raised, products))
        if not dense:  # what conjugate gradients gained before they met concavity is kept
            truncated = advanced._replace(
                solution=advanced.solution._replace(damping=raised), unfinished=jnp.asarray(False)
            )
            state = select(~move.convex & (best.value < 0), truncated, state)
        return state._replace(unfinished=state.unfinished & (products + 2 * (not dense) < budget))

    def start(damping: Array, products: Array) -> _Round:
        nothing = Solution(origin, face, damping, diagonal, products)
        affordable = (budget > 2 * (not dense)) & (damping < eps**-2)
        return _Round(nothing, origin, zero + jnp.inf, jnp.int32(0), affordable)

    return lax.while_loop(lambda s: s.unfinished, improve, start(damping, jnp.int32(0))).solution
