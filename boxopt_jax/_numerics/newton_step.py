"""What the Newton step says about a point, for the default test."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core import stopping
from boxopt_jax._core.problem import Counts, Point, Problem
from boxopt_jax._core.run import Run
from boxopt_jax._core.trees import dot, largest
from boxopt_jax._numerics import conjugate_gradients as cg
from boxopt_jax._numerics.compact import inverse_root

_PRODUCTS = 50  # the most that one estimate spends
_ROUNDS = 2  # of estimates, each with more variables free
_FLAT = 2  # rounding errors of the largest curvature, below which one counts as none

Product = Callable[[Array], Array]


class _Solve(NamedTuple):
    iterate: cg.Iterate
    slopes: Array  # of all variables, after the step
    stiffest: Array  # the largest curvature met
    hidden: Array  # the decrease promised along directions whose curvature rounding hides
    products: Array


class _Round(NamedTuple):
    free: Array
    outlook: stopping.Outlook
    counts: Counts
    left: Array  # rounds that may follow


def judge(
    problem: Problem,
    run: Run,
    stalled: Array,
    curvature: Callable[[Point], Product],
    normals: Array | None = None,
) -> tuple[stopping.Outlook, Counts]:
    """Estimate the step, orthogonal to the rows of `normals`.

    In a steep valley, even a tiny step can turn the slope that holds a variable on its bound. Such
    variables are freed, and the step is estimated again.
    """
    x, gradient = run.point.x, run.point.gradient

    def estimate(state: _Round) -> _Round:
        now = run._replace(counts=state.counts)
        outlook, slopes, products = _solve(
            problem, now, stalled, curvature(run.point), state.free, normals
        )
        turned = ~state.free & ~problem.box.is_held(x, slopes) & (slopes * gradient <= 0)
        # Preparing the products runs the objective, which the first product pays for.
        counts = state.counts.add(products=jnp.maximum(products, 1))
        left = jnp.where(jnp.any(turned) & outlook.harmless, state.left - 1, 0)
        return _Round(state.free | turned, outlook, counts, left)

    free, yes = ~stopping.is_pinned(problem, run, stopping.resolution(problem, run)), jnp.bool_(1)
    rounds = jnp.where(jnp.any(free & (gradient != 0)), jnp.int32(_ROUNDS), 0)
    first = _Round(free, stopping.Outlook(yes, yes), run.counts, rounds)
    last = lax.while_loop(lambda s: (s.left > 0) & problem.affords(s.counts), estimate, first)
    return last.outlook, last.counts


def _solve(
    problem: Problem,
    run: Run,
    stalled: Array,
    product: Product,
    free: Array,
    normals: Array | None,
) -> tuple[stopping.Outlook, Array, Array]:
    """Conjugate gradients in units of each tiny move: the outlook, the slopes, the products."""
    move = stopping.resolution(problem, run, stalled)
    move = jnp.where(free, move, 0) / jnp.maximum(largest(move), jnp.finfo(move.dtype).tiny)
    tangent = (lambda v: v) if normals is None else _projector(normals * move, problem.eps)
    gradient = tangent(move * run.point.gradient)
    size = jnp.where(largest(gradient) > 0, largest(gradient), 1)
    zero = jnp.zeros_like(size)
    first = _Solve(cg.start(gradient / size), run.point.gradient, zero, zero, jnp.int32(0))

    def outlook(state: _Solve) -> stopping.Outlook:
        predicted = -0.5 * dot(gradient, state.iterate.step)
        tiny = stopping.is_settled(problem, run, move * state.iterate.step, predicted, stalled)
        settled = tiny & stopping.is_futile(problem, run, size * state.hidden)
        return stopping.Outlook(settled, settled | stopping.is_futile(problem, run, predicted))

    def unfinished(state: _Solve) -> Array:
        unsolved = state.iterate.energy > problem.eps * first.iterate.energy
        allowed = state.products < min(2 * problem.size, _PRODUCTS)
        allowed &= problem.affords(run.counts, state.products + 1)
        return unsolved & allowed & outlook(state).harmless

    def advance(state: _Solve) -> _Solve:
        iterate, direction = state.iterate, state.iterate.direction
        change = product(move * direction)
        image = tangent(move * change / size)
        bend, squared = jnp.abs(dot(direction, image)), dot(direction, direction)
        stiffest = jnp.maximum(state.stiffest, bend / squared)
        # Rounding hides any curvature below this, and would make a flat direction endless.
        least = _FLAT * problem.eps * stiffest * squared
        length = iterate.energy / jnp.maximum(bend, least)
        hidden = state.hidden + jnp.where(bend < least, 0.5 * length * iterate.energy, 0)
        iterate, slopes = cg.advance(iterate, image, length), state.slopes + length * change
        return _Solve(iterate, slopes, stiffest, hidden, state.products + 1)

    last = lax.while_loop(unfinished, advance, first)
    return outlook(last), last.slopes, last.products


def _projector(rows: Array, eps: float) -> Product:
    """Removes the part of a vector along the rows, which may be zero or depend on each other."""
    sizes = jnp.max(jnp.abs(rows), axis=1, keepdims=True)
    rows = rows / jnp.where(sizes > 0, sizes, 1)
    gram = rows @ rows.T
    shift = 16 * len(rows) * eps * jnp.maximum(jnp.diagonal(gram), 1)
    basis = inverse_root(gram + jnp.diag(shift)) @ rows

    def project(vector: Array) -> Array:
        rest = vector - (basis @ vector) @ basis
        rest -= (basis @ rest) @ basis  # the shift leaves a little
        return jnp.where(largest(rest) > eps**0.5 * largest(vector), rest, 0)

    return project
