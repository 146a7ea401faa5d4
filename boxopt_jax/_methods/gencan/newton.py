"""Algorithm 4.1: conjugate gradients on the free variables, inside the box and a trust region."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Counts, FlatBox, Point, Problem
from boxopt_jax._core.trees import dot, largest, select, when
from boxopt_jax._numerics import conjugate_gradients as cg
from boxopt_jax._numerics.norms import norm, normalised

_FEWEST_PRODUCTS = 4  # before ε_cg applies: one step can remove a stiff residual and little else


class Rules(NamedTuple):
    """What ends conjugate gradients, and how they multiply."""

    radius: Array  # Δ
    tolerance: Array  # ε_cg
    most_products: Array  # k_max
    angle: float  # θ
    exact: bool  # Hessian-vector products, or else incremental quotients


def progress(problem: Problem, present: Array, first: Array) -> Array:
    """κ: how far ‖g_P‖ has come from its first value to the tolerance, on a logarithmic scale."""
    target = problem.by_precision(1e-8, 1e-4) * first
    if problem.limits.tol is not None:
        target = jnp.where(problem.limits.tol > 0, problem.limits.tol, target)
    share = jnp.log(present / first) / jnp.log(target / first)
    return jnp.clip(jnp.nan_to_num(share), 0, 1).astype(problem.dtype)


def product_limit(free: Array, progress: Array) -> Array:
    """k_max: from a logarithm of the number of free variables at the start, to that number."""
    size = free.astype(progress.dtype)
    fewest = jnp.maximum(1, 10 * jnp.log10(size))
    return jnp.floor(fewest + progress * (size - fewest))


def step_to_sphere(step: Array, direction: Array, radius: Array) -> Array:
    """The τ ≥ 0 at which ‖step + τ·direction‖ = radius."""
    inside, length = step / radius, norm(direction)
    along = dot(inside, direction) / length
    room = jnp.maximum(1 - dot(inside, inside), 0)
    return radius * (jnp.sqrt(along**2 + room) - along) / length


class _State(NamedTuple):
    iterate: cg.Iterate
    counts: Counts
    number: Array  # j
    blocked: Array
    finished: Array


def direction(
    problem: Problem, point: Point, counts: Counts, rules: Rules
) -> tuple[Array, Array, Counts]:
    """The truncated Newton step, and whether it ends on the box. One evaluation is left over."""
    free = problem.box.is_interior(point.x)
    room = FlatBox(problem.box.lower - point.x, problem.box.upper - point.x)
    # The model is divided by the size of the gradient, so that no square leaves the dtype's range.
    scale = largest(jnp.where(free, point.gradient, 0))
    first = cg.start(jnp.where(free, point.gradient / scale, 0))
    uphill = normalised(first.residual)

    def unfinished(state: _State) -> Array:  # step 1
        tolerance = jnp.where(state.number < _FEWEST_PRODUCTS, problem.eps**0.5, rules.tolerance)
        unsolved = state.iterate.energy > tolerance**2 * first.energy
        allowed = (state.number < rules.most_products) & problem.affords(state.counts, 2)
        return ~state.finished & unsolved & allowed

    def advance(product: Callable[[Array], Array], state: _State) -> _State:
        old = state.iterate
        heading = jnp.where(dot(old.direction, old.residual) > 0, -1, 1) * old.direction  # 2.2
        to_box = room.max_step(old.step, heading)
        longest = jnp.minimum(to_box, step_to_sphere(old.step, heading, rules.radius))  # 3.1
        image = product(heading) / scale
        curvature = dot(heading, image)
        length = jnp.where(curvature > 0, jnp.minimum(longest, old.energy / curvature), longest)
        new = cg.advance(old._replace(direction=heading), image, length)
        keep = dot(uphill, new.step) <= -rules.angle * norm(new.step)  # the angle condition, 4.2
        return _State(
            select(keep, new, old),
            state.counts.add(products=1) if rules.exact else state.counts.add(gradients=1),
            state.number + 1,
            blocked=keep & (length >= to_box),
            finished=~keep | (length >= longest),  # 4.3
        )

    def solve(state: _State) -> _State:
        multiply = problem.curvature(point) if rules.exact else problem.quotient(point)
        step = functools.partial(advance, cg.restrict(multiply, free))
        return lax.while_loop(unfinished, step, state)

    # Preparing exact products runs the objective, so an iteration that needs none skips it.
    no = jnp.asarray(False)
    start = _State(first, counts, jnp.int32(0), no, no)
    final = when(unfinished(start), solve, start)
    return final.iterate.step, final.blocked, final.counts
