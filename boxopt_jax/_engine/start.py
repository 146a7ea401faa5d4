"""A run before its first evaluation, and what that evaluation makes of it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Counts, Point, Problem, Setting
from boxopt_jax._core.result import History
from boxopt_jax._core.run import Dual, Run, Travel
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import select


def unevaluated(problem: Problem, x0: Array, history: int) -> Run:
    """Its point is not usable. With a negative `max_evals` it has ended, and pads a batch."""
    shapes = jax.eval_shape(problem.objective.value_and_gradient, x0, problem.parameters)
    return blank(problem, x0, history, shapes)


def blank(problem: Setting, x0: Array, history: int, shapes: Any) -> Run:
    """The same, from the `shapes` of the value, the gradient and `aux`."""
    box, zero = problem.box, jnp.int32(0)
    valid = jnp.all((box.lower <= box.upper) & (box.lower < jnp.inf) & (box.upper > -jnp.inf))
    x = jnp.where(valid, box.project(x0), x0)
    point, record = Point(x, *jax.tree.map(_blank, shapes)), jnp.full(history, jnp.nan, x.dtype)
    run = Run(
        point=point,
        counts=Counts(zero, zero, zero),
        nit=zero,
        status=jnp.int32(Status.RUNNING),
        stage=zero,
        first_value=point.value,
        travel=Travel(x, jnp.zeros_like(x)) if problem.limits.tol is None else None,
        best=None,
        dual=None,
        history=History(record, record) if history else None,
    )
    run = run.end(Status.INVALID_BOUNDS, ~valid)
    return run.end(Status.MAX_EVALS, problem.limits.max_evals < 0)


def begin(setting: Setting, run: Run, raw: Point) -> Run:
    """The run once the objective has given `raw` for its point.

    A finite value without a finite slope, as x·ln x has at 0, may be a fault of this one point.
    The run then stays unevaluated, just off the bounds and off any such place inside the box.
    """
    box, point, defined = setting.box, setting.screen(raw), jnp.all(jnp.isfinite(run.point.x))
    sound = defined & point.usable
    again = defined & ~sound & jnp.isfinite(raw.value) & (run.counts.nfev == 0)
    distance = setting.eps**0.5 * box.unit(raw.x)
    is_singular = box.is_interior(raw.x) & ~jnp.isfinite(raw.gradient)
    inside = jnp.where(is_singular, box.project(raw.x + distance), box.nudge(raw.x, distance))
    again &= jnp.any(inside != raw.x) & (setting.limits.max_evals > 1)
    unsound = raw._replace(
        x=jnp.where(again, inside, raw.x), value=jnp.where(defined & ~again, raw.value, jnp.nan)
    )
    point = select(sound, point, unsound)
    return run._replace(
        point=point,
        counts=run.counts.add(gradients=1),
        first_value=point.value,
        travel=run.travel and run.travel._replace(start=point.x),
    ).end(Status.NONFINITE, ~sound & ~again)


def evaluated(problem: Problem, run: Run, keeps_best: bool) -> Run:
    """The run after its first evaluation, and that of any constraints."""

    def attempt(run: Run) -> Run:
        return begin(problem, run, problem.evaluate_raw(run.point.x, run.counts)[0])

    run = lax.while_loop(lambda run: run.running & ~run.point.usable, attempt, run)
    if not problem.objective.is_constrained:
        return run._replace(best=run.point if keeps_best else None)
    dual = _first_dual(problem, run.point.x)
    run = run._replace(dual=dual, best=run.point, best_dual=dual)
    return run.end(Status.NONFINITE, ~jnp.all(jnp.isfinite(dual.values)))


def _blank(like: jax.ShapeDtypeStruct) -> Array:
    if jax.dtypes.issubdtype(like.dtype, jax.dtypes.prng_key):
        return jnp.zeros_like(like)
    return jnp.full(
        like.shape, jnp.nan if jnp.issubdtype(like.dtype, jnp.inexact) else 0, like.dtype
    )


def _first_dual(problem: Problem, x: Array) -> Dual:
    values = problem.objective.constraints(problem.feasible(x), problem.parameters)
    zeros, active = jnp.zeros_like(values), jnp.asarray(problem.objective.is_equality)
    return Dual(values, zeros, jnp.zeros_like(x), active, zeros)
