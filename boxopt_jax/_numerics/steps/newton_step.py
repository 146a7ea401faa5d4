"""What the Newton step says about a point, for the default test."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core import stopping
from boxopt_jax._core.problem import Counts, Point, Problem
from boxopt_jax._core.run import Run
from boxopt_jax._core.trees import dot, largest
from boxopt_jax._linalg import conjugate_gradients as cg
from boxopt_jax._linalg.dense import inverse_root
from boxopt_jax._linalg.operators import Product

_PRODUCTS = 50  # the most that one estimate spends
_ROUNDS = 2  # of estimates, each with more variables free
_SHIFT = 16  # rounding errors for each row, which outweigh those of their Gram matrix
_FLAT = 2  # rounding errors of the largest curvature, below which one counts as none


class _Notes(NamedTuple):
    slopes: Array  # of all variables, after the step
    stiffest: Array  # the largest curvature met
    hidden: Array  # the decrease promised along directions whose curvature rounding hides


class _Round(NamedTuple):
    free: Array
    step_test: stopping.StepTest
    counts: Counts
    left: Array  # rounds that may follow


def judge(
    problem: Problem,
    run: Run,
    stalled: Array,
    curvature: Callable[[Point], Product],
    normals: Array | None = None,
) -> tuple[stopping.StepTest, Counts]:
    """Estimate the step, orthogonal to the rows of `normals`.

    In a steep valley, even a tiny step can turn the slope that holds a variable on its bound. Such
    variables are freed, and the step is estimated again.
    """
    x, gradient = run.point.x, run.point.gradient

    def estimate(state: _Round) -> _Round:
        now = run._replace(counts=state.counts)
        step_test, slopes, products = _solve(
            problem, now, stalled, curvature(run.point), state.free, normals
        )
        turned = ~state.free & ~problem.box.is_held(x, slopes) & (slopes * gradient <= 0)
        # Preparing the products runs the objective, which the first product pays for.
        counts = state.counts.add(products=jnp.maximum(products, 1))
        left = jnp.where(jnp.any(turned) & step_test.negligible, state.left - 1, 0)
        return _Round(state.free | turned, step_test, counts, left)

    free, yes = ~stopping.is_pinned(problem, run, stopping.resolution(problem, run)), jnp.bool_(1)
    rounds = jnp.where(jnp.any(free & (gradient != 0)), jnp.int32(_ROUNDS), 0)
    first = _Round(free, stopping.StepTest(yes, yes), run.counts, rounds)
    last = lax.while_loop(lambda s: (s.left > 0) & problem.affords(s.counts), estimate, first)
    return last.step_test, last.counts


def _solve(
    problem: Problem,
    run: Run,
    stalled: Array,
    product: Product,
    free: Array,
    normals: Array | None,
) -> tuple[stopping.StepTest, Array, Array]:
    """Conjugate gradients in units of each tiny move: the test, the slopes, the products."""
    move = stopping.resolution(problem, run, stalled)
    move = jnp.where(free, move, 0) / jnp.maximum(largest(move), jnp.finfo(move.dtype).tiny)
    tangent = (lambda v: v) if normals is None else _projector(normals * move, problem.eps)
    gradient = tangent(move * run.point.gradient)
    size = jnp.where(largest(gradient) > 0, largest(gradient), 1)
    zero = jnp.zeros_like(size)
    first = cg.start(gradient / size, notes=_Notes(run.point.gradient, zero, zero))

    def step_test(iterate: cg.Iterate) -> stopping.StepTest:
        predicted = -0.5 * dot(gradient, iterate.step)
        tiny = stopping.is_settled(problem, run, move * iterate.step, predicted, stalled)
        settled = tiny & stopping.is_below_noise(problem, run, size * iterate.notes.hidden)
        return stopping.StepTest(
            settled, settled | stopping.is_below_noise(problem, run, predicted)
        )

    def goes_on(iterate: cg.Iterate) -> Array:
        allowed = iterate.products < min(2 * problem.size, _PRODUCTS)
        allowed &= problem.affords(run.counts, iterate.products + 1)
        return (
            allowed & (iterate.energy > problem.eps * first.energy) & step_test(iterate).negligible
        )

    def rule(iterate: cg.Iterate, change: Array) -> tuple[cg.Iterate, Array, Array]:
        old, direction, image = iterate.notes, iterate.direction, tangent(move * change / size)
        curvature, squared = jnp.abs(dot(direction, image)), dot(direction, direction)
        stiffest = jnp.maximum(old.stiffest, curvature / squared)
        # Rounding hides any curvature below this, and would make a flat direction endless.
        least = _FLAT * problem.eps * stiffest * squared
        length = iterate.energy / jnp.maximum(curvature, least)
        hidden = old.hidden + jnp.where(curvature < least, 0.5 * length * iterate.energy, 0)
        notes = _Notes(old.slopes + length * change, stiffest, hidden)
        return iterate._replace(notes=notes), image, length

    last = cg.solve(lambda direction: product(move * direction), first, goes_on, rule)
    return step_test(last), last.notes.slopes, last.products


def _projector(rows: Array, eps: float) -> Product:
    """Removes the part of a vector along the rows, which may be zero or depend on each other."""
    sizes = jnp.max(jnp.abs(rows), axis=1, keepdims=True)
    rows = rows / jnp.where(sizes > 0, sizes, 1)
    gram = rows @ rows.T
    shift = _SHIFT * len(rows) * eps * jnp.maximum(jnp.diagonal(gram), 1)
    basis = inverse_root(gram + jnp.diag(shift)) @ rows

    def project(vector: Array) -> Array:
        rest = vector - (basis @ vector) @ basis
        rest -= (basis @ rest) @ basis  # the shift leaves a little
        return jnp.where(largest(rest) > eps**0.5 * largest(vector), rest, 0)

    return project
