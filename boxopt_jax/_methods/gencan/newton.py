"""Algorithm 4.1: conjugate gradients on the free variables, inside the box and a trust region."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import Counts, FlatBox, Point, Problem
from boxopt_jax._core.trees import dot, largest, when
from boxopt_jax._linalg import conjugate_gradients as cg
from boxopt_jax._linalg.norms import norm, normalised

_TARGET = (1e-8, 1e-4)  # about √eps of the first ‖g_P‖ stands in for `tol`; double, single
_FEWEST_PRODUCTS = 4  # before ε_cg applies: one step can remove a stiff residual and little else
_PRODUCTS_PER_DECADE = 10  # of the free variables, in k_max at the start, where rough steps will do


class Rules(NamedTuple):
    """What ends conjugate gradients, and how they multiply."""

    radius: Array  # Δ
    tolerance: Array  # ε_cg
    most_products: Array  # k_max
    angle: float  # θ
    exact: bool  # Hessian-vector products, or else incremental quotients


def progress(problem: Problem, present: Array, first: Array) -> Array:
    """κ: how far ‖g_P‖ has come from its first value to the tolerance, on a logarithmic scale."""
    target = problem.by_precision(*_TARGET) * first
    if problem.limits.tol is not None:
        target = jnp.where(problem.limits.tol > 0, problem.limits.tol, target)
    share = jnp.log(present / first) / jnp.log(target / first)
    return jnp.clip(jnp.nan_to_num(share), 0, 1).astype(problem.dtype)


def product_limit(free: Array, progress: Array) -> Array:
    """k_max: from a logarithm of the number of free variables at the start, to that number."""
    size = free.astype(progress.dtype)
    fewest = jnp.maximum(1, _PRODUCTS_PER_DECADE * jnp.log10(size))
    return jnp.floor(fewest + progress * (size - fewest))


def step_to_sphere(step: Array, direction: Array, radius: Array) -> Array:
    """The τ ≥ 0 at which ‖step + τ·direction‖ = radius."""
    inside, length = step / radius, norm(direction)
    along = dot(inside, direction) / length
    room = jnp.maximum(1 - dot(inside, inside), 0)
    return radius * (jnp.sqrt(along**2 + room) - along) / length


def direction(
    problem: Problem, point: Point, counts: Counts, rules: Rules
) -> tuple[Array, Array, Counts]:
    """The truncated Newton step, and whether it ends on the box. One evaluation is left over."""
    free = problem.box.is_interior(point.x)
    room = FlatBox(problem.box.lower - point.x, problem.box.upper - point.x)
    # The model is divided by the size of the gradient, so that no square leaves the dtype's range.
    scale = largest(jnp.where(free, point.gradient, 0))
    first = cg.start(jnp.where(free, point.gradient / scale, 0), notes=jnp.asarray(False))
    uphill = normalised(first.residual)

    def goes_on(iterate: cg.Iterate) -> Array:  # step 1
        number = iterate.products  # j
        tolerance = jnp.where(number < _FEWEST_PRODUCTS, problem.eps**0.5, rules.tolerance)
        allowed = (number < rules.most_products) & problem.affords(counts, number + 2)
        return allowed & (iterate.energy > tolerance**2 * first.energy)

    def rule(old: cg.Iterate, image: Array) -> tuple[cg.Iterate, Array, Array]:
        """It notes whether the box has blocked the step."""
        sign = jnp.where(dot(old.direction, old.residual) > 0, -1, 1)  # 2.2
        heading, image = sign * old.direction, sign * image / scale
        to_box = room.max_step(old.step, heading)
        longest = jnp.minimum(to_box, step_to_sphere(old.step, heading, rules.radius))  # 3.1
        curvature = dot(heading, image)
        length = jnp.where(curvature > 0, jnp.minimum(longest, old.energy / curvature), longest)
        step = old.step + length * heading
        keep = dot(uphill, step) <= -rules.angle * norm(step)  # the angle condition, 4.2
        ended = ~keep | (length >= longest)  # 4.3
        old = old._replace(direction=heading, ended=ended, notes=keep & (length >= to_box))
        return old, image, jnp.where(keep, length, 0)

    def solve(first: cg.Iterate) -> cg.Iterate:
        multiply = problem.curvature(point) if rules.exact else problem.quotient(point)
        return cg.solve(cg.restrict(multiply, free), first, goes_on, rule)

    # Preparing exact products runs the objective, so an iteration that needs none skips it.
    last = when(goes_on(first), solve, first)
    if rules.exact:
        return last.step, last.notes, counts.add(products=last.products)
    return last.step, last.notes, counts.add(gradients=last.products)
