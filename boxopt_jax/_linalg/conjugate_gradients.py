"""Conjugate gradients for the model gᵀd + ½ dᵀHd (Nocedal and Wright, 2006, algorithm 5.3).

There is one loop. Its callers differ in when it goes on, and in the rule for the length of a step,
which is where a trust region, a bound or a flat direction comes in.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.trees import dot
from boxopt_jax._linalg.operators import Product


class Iterate(NamedTuple):
    """The state between two products."""

    step: Array  # d
    residual: Array  # g + Hd
    direction: Array  # p: the next one, or the last if the rule has ended the iteration
    energy: Array  # rᵀM⁻¹r, which is also −rᵀp
    products: Array
    ended: Array  # by the rule
    notes: Any  # the rule's own


# From an iterate and Hp: both as they are to be used, and the length of the step along p.
Rule = Callable[[Iterate, Array], tuple[Iterate, Array, Array]]


def start(gradient: Array, inverse_diagonal: Array | float = 1.0, notes: Any = None) -> Iterate:
    """The iterate at d = 0. `gradient` must be zero on variables that are not free."""
    scaled, zeros, no = inverse_diagonal * gradient, jnp.zeros_like(gradient), jnp.asarray(False)
    return Iterate(zeros, gradient, -scaled, dot(gradient, scaled), jnp.int32(0), no, notes)


def while_convex(iterate: Iterate, image: Array) -> tuple[Iterate, Array, Array]:
    """The plain rule: go to the model's minimum along p, and end where there is none."""
    curvature = dot(iterate.direction, image)
    length = jnp.where(curvature > 0, iterate.energy / curvature, 0)
    return iterate._replace(ended=~(curvature > 0)), image, length


def solve(
    product: Product,
    first: Iterate,
    goes_on: Callable[[Iterate], Array],
    rule: Rule = while_convex,
    inverse_diagonal: Array | float = 1.0,
) -> Iterate:
    """Iterate from `first`, with the preconditioner M⁻¹ that `start` was given."""

    def advance(iterate: Iterate) -> Iterate:
        old, image, length = rule(iterate, product(iterate.direction))
        residual = old.residual + length * image
        scaled = inverse_diagonal * residual
        energy = dot(residual, scaled)
        direction = energy / jnp.where(old.energy > 0, old.energy, 1) * old.direction - scaled
        return old._replace(
            step=jnp.where(length == 0, old.step, old.step + length * old.direction),
            residual=residual,
            direction=jnp.where(old.ended, old.direction, direction),
            energy=energy,
            products=old.products + 1,
        )

    return lax.while_loop(lambda iterate: ~iterate.ended & goes_on(iterate), advance, first)


def restrict(product: Product, free: Array) -> Product:
    """The product with the free rows of a matrix, for vectors that are zero elsewhere."""
    return lambda v: jnp.where(free, product(v), 0)
