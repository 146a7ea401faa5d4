"""MINRES (Paige and Saunders, 1975): symmetric systems that may be indefinite or singular."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.trees import dot
from boxopt_jax._linalg.operators import Product


class _State(NamedTuple):
    solution: Array
    basis: tuple[Array, Array]  # the last two Lanczos vectors
    preconditioned: Array  # the last one
    directions: tuple[Array, Array]  # the last two along which the solution moved
    coupling: Array  # β, between the two Lanczos vectors
    cosines: tuple[Array, Array]  # of the last two rotations
    sines: tuple[Array, Array]
    residual: Array  # its norm, with a sign
    number: Array


def minres(
    product: Product, rhs: Array, rtol: float, max_iter: int, precondition: Product = jnp.asarray
) -> Array:
    """An x with ‖Ax − rhs‖ ≤ rtol·‖rhs‖, or the last iterate: the caller checks the residual.

    The norm is that of the preconditioner, which must be positive definite.
    """

    def normalised(vector: Array) -> tuple[Array, Array, Array]:
        image = precondition(vector)
        norm = jnp.sqrt(jnp.abs(dot(vector, image)))
        return norm, vector / jnp.where(norm > 0, norm, 1), image / jnp.where(norm > 0, norm, 1)

    size, first, preconditioned = normalised(rhs)
    zero, one, blank = jnp.zeros_like(size), jnp.ones_like(size), jnp.zeros_like(rhs)

    def unfinished(state: _State) -> Array:
        return (jnp.abs(state.residual) > rtol * size) & (state.number < max_iter)

    def advance(state: _State) -> _State:
        (older, latest), (c0, c1), (s0, s1) = state.basis, state.cosines, state.sines
        image = product(state.preconditioned) - state.coupling * older
        diagonal = dot(state.preconditioned, image)
        coupling, following, preconditioned = normalised(image - diagonal * latest)
        # The new column of the tridiagonal matrix, after the two earlier rotations.
        far = s0 * state.coupling
        near = s1 * diagonal + c0 * c1 * state.coupling
        pivot = c1 * diagonal - c0 * s1 * state.coupling
        length = jnp.hypot(pivot, coupling)
        cosine, sine = pivot / length, coupling / length
        earlier = far * state.directions[0] + near * state.directions[1]
        direction = (state.preconditioned - earlier) / length
        return _State(
            state.solution + cosine * state.residual * direction,
            (latest, following),
            preconditioned,
            (state.directions[1], direction),
            coupling,
            (c1, cosine),
            (s1, sine),
            -sine * state.residual,
            state.number + 1,
        )

    state = _State(
        blank,
        (blank, first),
        preconditioned,
        (blank, blank),
        zero,
        (one, one),
        (zero, zero),
        size,
        jnp.int32(0),
    )
    return lax.while_loop(unfinished, advance, state).solution
