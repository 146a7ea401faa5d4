"""Section 2.5: the Cauchy point, then the model's minimum over the variables still free there."""

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Counts, FlatBox, Problem
from boxopt_jax._core.trees import dot, largest
from boxopt_jax._linalg import conjugate_gradients as cg
from boxopt_jax._linalg.conjugate_gradients import Product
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
    model = box_quadratic.Model(hessian, reduced, jnp.diagonal(hessian), _face(room, cauchy))
    no_shift = jnp.zeros((), gradient.dtype)
    solution = box_quadratic.minimise(model, no_shift, jnp.any(reduced != 0))  # (2.13)
    return room.move(cauchy.step, solution.step)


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
    first = cg.start(reduced / size)

    def goes_on(iterate: cg.Iterate) -> Array:
        allowed = (iterate.products < problem.size) & problem.affords(counts, iterate.products + 3)
        return allowed & (iterate.energy > problem.eps**0.5 * first.energy)

    iterate = cg.solve(cg.restrict(product, cauchy.free), first, goes_on)
    counts = counts.add(products=iterate.products)
    face = _face(room, cauchy)

    def unfinished(state: tuple[Array, Array, Counts]) -> Array:
        step, length, counts = state
        return jnp.all(step == 0) & (length > 0.5**_HALVINGS) & problem.affords(counts, 2)

    def project(state: tuple[Array, Array, Counts]) -> tuple[Array, Array, Counts]:
        _, length, counts = state
        step = face.project(length * size * iterate.step)
        lower = dot(reduced + product(step) / 2, step) < 0
        return jnp.where(lower, step, 0), length / 2, counts.add(products=1)

    start = (jnp.zeros_like(reduced), jnp.any(iterate.step != 0).astype(reduced.dtype), counts)
    step, _, counts = lax.while_loop(unfinished, project, start)
    return room.move(cauchy.step, step), counts
