"""Conjugate gradients for the model gᵀd + ½ dᵀHd on the free variables."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.trees import dot


class Iterate(NamedTuple):
    """The state between two products. Callers own the loop, since each stops by its own rules."""

    step: Array  # d
    residual: Array  # g + Hd, zero on variables that are not free
    direction: Array  # p
    energy: Array  # rᵀM⁻¹r, which is also −rᵀp


def start(gradient: Array, inverse_diagonal: Array | float = 1.0) -> Iterate:
    """The iterate at d = 0. `gradient` must be zero on variables that are not free."""
    scaled = inverse_diagonal * gradient
    return Iterate(jnp.zeros_like(gradient), gradient, -scaled, dot(gradient, scaled))


def advance(
    state: Iterate, product: Array, length: Array, inverse_diagonal: Array | float = 1.0
) -> Iterate:
    """The iterate after `length` along the direction p, given `product` = Hp on the free ones.

    The model is least at length = energy / pᵀHp; a caller may stop shorter.
    """
    residual = state.residual + length * product
    scaled = inverse_diagonal * residual
    energy = dot(residual, scaled)
    direction = energy / jnp.where(state.energy > 0, state.energy, 1) * state.direction - scaled
    return Iterate(state.step + length * state.direction, residual, direction, energy)


def restrict(product: Callable[[Array], Array], free: Array) -> Callable[[Array], Array]:
    """The product with the free rows of a matrix, for vectors that are zero elsewhere."""
    return lambda v: jnp.where(free, product(v), 0)
