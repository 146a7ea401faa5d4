"""Conjugate gradients on a Hessian that may be singular or indefinite.

From an arbitrary right side they either meet negative curvature, or end along the flattest
directions (Royer, O'Neill and Wright, Math. Program. 180, 2020). From the gradient they give the
Newton step. The objective's own products resolve curvatures that rounding has wiped out of a
stored matrix, as they do in CGLS.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import Counts, Problem
from boxopt_jax._core.trees import largest, sums
from boxopt_jax._linalg import conjugate_gradients as cg
from boxopt_jax._linalg.norms import norm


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


class _Notes(NamedTuple):
    stiffest: Array  # the largest |Ap| / |p| so far
    shift: Array
    reduction: Array
    is_flat: Array  # whether a curvature so far was at the level of rounding, or below


def solve(problem: Problem, system: System, shifted: Array, limit: int, counts: Counts) -> Solution:
    """At most `limit` products. A small shift keeps a flat direction from hiding a concave one."""
    size = jnp.where(largest(system.rhs) > 0, largest(system.rhs), 1)
    zero = jnp.zeros_like(size)
    first = cg.start(system.rhs / size, notes=_Notes(zero, zero, zero, jnp.asarray(False)))
    tolerance = jnp.where(shifted, problem.eps, problem.eps**2) * first.energy

    def goes_on(iterate: cg.Iterate) -> Array:
        allowed = (iterate.products < limit) & problem.affords(counts, iterate.products + 1)
        return allowed & (iterate.energy > tolerance)

    def rule(iterate: cg.Iterate, image: Array) -> tuple[cg.Iterate, Array, Array]:
        old, direction = iterate.notes, iterate.direction
        stiffest = jnp.maximum(old.stiffest, norm(image) / norm(direction))
        shift = jnp.where(shifted & (old.shift == 0), problem.eps**0.5 * stiffest, old.shift)
        image += shift * direction
        curvature, squared = sums(direction * image, direction * direction)
        length, least = iterate.energy / curvature, problem.eps * stiffest * squared
        concave = ~((curvature > 0) & (length * largest(direction) < jnp.inf))
        flat = concave | (curvature < least)
        farthest = 1 / largest(jnp.where(direction == 0, 0, size * direction / system.longest))
        counted = jnp.where(flat, jnp.minimum(iterate.energy / least, 2 * farthest), length)
        reduction = old.reduction + jnp.where(old.is_flat, 0, 0.5 * counted * iterate.energy)
        notes = _Notes(stiffest, shift, reduction, old.is_flat | flat)
        return iterate._replace(ended=concave, notes=notes), image, jnp.where(concave, 0, length)

    last = cg.solve(system.product, first, goes_on, rule)
    step, reduction = size * last.step, size * (size * last.notes.reduction)
    return Solution(step, last.direction, last.ended, reduction, counts.add(products=last.products))
