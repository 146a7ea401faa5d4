"""Conjugate gradients on a Hessian that may be singular or indefinite.

From an arbitrary right side they either meet negative curvature, or end along the flattest
directions (Royer, O'Neill and Wright, Math. Program. 180, 2020). From the gradient they give the
Newton step. The objective's own products resolve curvatures that rounding has wiped out of a
stored matrix, as they do in CGLS.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Counts, Problem
from boxopt_jax._core.trees import largest, select, sums
from boxopt_jax._numerics import conjugate_gradients as cg
from boxopt_jax._numerics.norms import norm


class System(NamedTuple):
    """The model rhsᵀv + ½ vᵀAv."""

    product: Callable[[Array], Array]  # with A
    rhs: Array
    longest: Array  # how far each entry of v may go where the model is flat


class Solution(NamedTuple):
    """Where the iteration ended."""

    step: Array  # v
    direction: Array  # the last one
    is_concave: Array  # whether that has no positive curvature
    reduction: Array  # of the model, up to and along the first direction that is flat to rounding
    counts: Counts


class _State(NamedTuple):
    iterate: cg.Iterate
    stiffest: Array  # the largest |Ap| / |p| so far
    shift: Array
    reduction: Array
    is_concave: Array
    is_flat: Array  # whether a curvature so far was at the level of rounding, or below
    counts: Counts


def solve(problem: Problem, system: System, shifted: Array, limit: int, counts: Counts) -> Solution:
    """At most `limit` products. A small shift keeps a flat direction from hiding a concave one."""
    size = jnp.where(largest(system.rhs) > 0, largest(system.rhs), 1)
    first, last = cg.start(system.rhs / size), counts.nhev + limit
    tolerance = jnp.where(shifted, problem.eps, problem.eps**2) * first.energy

    def unfinished(state: _State) -> Array:
        allowed = (state.counts.nhev < last) & problem.affords(state.counts)
        return allowed & ~state.is_concave & (state.iterate.energy > tolerance)

    def advance(state: _State) -> _State:
        iterate, direction = state.iterate, state.iterate.direction
        image = system.product(direction)
        stiffest = jnp.maximum(state.stiffest, norm(image) / norm(direction))
        shift = jnp.where(shifted & (state.shift == 0), problem.eps**0.5 * stiffest, state.shift)
        image += shift * direction
        curvature, squared = sums(direction * image, direction * direction)
        length, least = iterate.energy / curvature, problem.eps * stiffest * squared
        concave = ~((curvature > 0) & (length * largest(direction) < jnp.inf))
        flat = concave | (curvature < least)
        farthest = 1 / largest(jnp.where(direction == 0, 0, size * direction / system.longest))
        counted = jnp.where(flat, jnp.minimum(iterate.energy / least, 2 * farthest), length)
        return _State(
            iterate=select(concave, iterate, cg.advance(iterate, image, length)),
            stiffest=stiffest,
            shift=shift,
            reduction=state.reduction + jnp.where(state.is_flat, 0, 0.5 * counted * iterate.energy),
            is_concave=concave,
            is_flat=state.is_flat | flat,
            counts=state.counts.add(products=1),
        )

    zero, no = jnp.zeros_like(size), jnp.asarray(False)
    end = lax.while_loop(unfinished, advance, _State(first, zero, zero, zero, no, no, counts))
    step, reduction = size * end.iterate.step, size * (size * end.reduction)
    return Solution(step, end.iterate.direction, end.is_concave, reduction, end.counts)
