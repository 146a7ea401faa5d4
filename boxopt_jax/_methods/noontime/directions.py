"""Section 2.5: the Cauchy point, then the model's minimum over the variables still free there."""

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Counts, FlatBox, Problem
from boxopt_jax._core.trees import dot, largest
from boxopt_jax._linalg.operators import Product
from boxopt_jax._linalg.system import Dense, Iterative
from boxopt_jax._numerics.limited_memory.cauchy import CauchyPoint, Form, cauchy_point
from boxopt_jax._numerics.steps import box_quadratic

_PIECES = 50  # the most that a Cauchy search by products examines
_HALVINGS = 20  # of a projected step that does not lower the model


def _form(product: Product) -> Form:
    def form(d: Array, z: Array) -> tuple[Array, Array, Array]:
        image = product(z)
        return dot(d, product(d)), dot(d, image), dot(z, image)

    return form


def _face(room: FlatBox, cauchy: CauchyPoint) -> FlatBox:
    """(2.13b) and (2.13c)."""
    return FlatBox(*(jnp.where(cauchy.free, side - cauchy.step, 0) for side in room))


def by_factors(hessian: Array, gradient: Array, room: FlatBox) -> Array:
    """s − x, with (2.13) solved by Cholesky factors of the definite `hessian`."""
    cauchy = cauchy_point(gradient, _form(lambda v: hessian @ v), room)  # (2.9)
    reduced = jnp.where(cauchy.free, gradient + hessian @ cauchy.step, 0)  # r̂
    system, face = Dense(hessian, jnp.diagonal(hessian)), _face(room, cauchy)
    no_shift = jnp.zeros((), gradient.dtype)
    solution = box_quadratic.minimise(system, reduced, face, no_shift, jnp.any(reduced != 0))
    return room.move(cauchy.step, solution.best.step)


def by_products(
    problem: Problem, product: Product, gradient: Array, room: FlatBox, counts: Counts
) -> tuple[Array, Counts]:
    """s − x, with (2.13) solved by conjugate gradients and a projection. One evaluation is left."""
    spare = problem.limits.max_evals - (counts.nfev + counts.nhev) - 2
    pieces = jnp.minimum(_PIECES, spare // 2)
    cauchy = cauchy_point(gradient, _form(product), room, leap=True, pieces=pieces)  # (2.9)
    reduced = jnp.where(cauchy.free, gradient + product(cauchy.step), 0)  # r̂
    counts = counts.add(products=2 * cauchy.pieces + 1)
    size = jnp.where(largest(reduced) > 0, largest(reduced), 1)
    rhs, zero = -reduced / size, jnp.zeros_like(size)
    system = Iterative(product, jnp.ones_like(rhs), tolerance=problem.eps**0.5 * dot(rhs, rhs))
    allowed = jnp.minimum(problem.size, spare - (2 * cauchy.pieces + 1))
    move, _, products, _ = system.solve(rhs, cauchy.free, zero, allowed)
    counts = counts.add(products=products)
    face = _face(room, cauchy)

    def unfinished(state: tuple[Array, Array, Counts]) -> Array:
        step, length, counts = state
        return jnp.all(step == 0) & (length > 0.5**_HALVINGS) & problem.affords(counts, 2)

    def project(state: tuple[Array, Array, Counts]) -> tuple[Array, Array, Counts]:
        _, length, counts = state
        step = face.project(length * size * move)
        lower = dot(reduced + product(step) / 2, step) < 0
        return jnp.where(lower, step, 0), length / 2, counts.add(products=1)

    start = (jnp.zeros_like(reduced), jnp.any(move != 0).astype(reduced.dtype), counts)
    step, _, counts = lax.while_loop(unfinished, project, start)
    return room.move(cauchy.step, step), counts
