"""The quadratic model at a point, with an estimate of the norm of its Hessian."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Counts, Point, Problem
from boxopt_jax._core.trees import GOLDEN_HASH
from boxopt_jax._linalg.norms import norm, normalised

POWER_STEPS = 2  # per iteration; each iteration goes on from the vector of the last
_REFRESH = 1e-3  # the share of the first vector that is mixed in, so that no variable is lost
_BITS = 24  # of a hash that are kept: as many as a float32 holds exactly


class Model(NamedTuple):
    """m(p) = f + gᵀp + ½ pᵀHp."""

    point: Point
    product: Callable[[Array], Array]  # v ↦ Hv
    cost: int  # of a call of `product`, in Hessian-vector products
    norm: Array  # at most ‖H‖ on the variables not held at a bound; one for each if H is formed
    eigenvector: Array  # where the power iteration stands


def first_eigenvector(problem: Problem) -> Array:
    """A unit vector with no pattern that a Hessian is likely to share."""
    index = jnp.arange(1, problem.size + 1, dtype=jnp.uint32)
    scrambled = (index * index * jnp.uint32(GOLDEN_HASH)) >> (32 - _BITS)
    return normalised(scrambled.astype(problem.dtype) / 2**_BITS - 0.5)


def quadratic_model(
    problem: Problem, point: Point, counts: Counts, eigenvector: Array, dense: bool
) -> tuple[Model, Counts]:
    """The model, from the Hessian itself if `dense`, and else from products with it."""
    product: Callable[[Array], Array]
    if dense:
        hessian, counts = problem.hessian(point, counts)
        product, cost, weights = functools.partial(jnp.matmul, hessian), 0, _weights(hessian)
    else:
        product, cost, weights = problem.curvature(point), 1, jnp.ones((), problem.dtype)
    free = ~problem.box.is_held(point.x, point.gradient)
    scale = jnp.where(weights > 0, lax.rsqrt(weights), 0)

    def power_step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        image = jnp.where(free, scale * product(scale * state[0]), 0)
        return normalised(image), norm(image)

    vector = normalised(jnp.where(free, eigenvector + _REFRESH * first_eigenvector(problem), 0))
    start = vector, jnp.zeros((), problem.dtype)
    vector, size = lax.fori_loop(0, POWER_STEPS, power_step, start)
    counts = counts.add(products=cost * POWER_STEPS)
    return Model(point, product, cost, size * weights, vector), counts


def _weights(hessian: Array) -> Array:
    """The diagonal's size, raised where an indefinite matrix couples variables more strongly."""
    sizes = jnp.abs(hessian)
    shares = jnp.where(sizes > 0, sizes / jnp.maximum(jnp.diagonal(sizes), sizes), 0)
    return jnp.max(sizes * shares, axis=1)
