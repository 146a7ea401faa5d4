"""From a flat run to the `Result` that the user reads."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from boxopt_jax._core import stopping
from boxopt_jax._core.layout import Layout
from boxopt_jax._core.problem import Problem
from boxopt_jax._core.result import Multipliers, Result
from boxopt_jax._core.run import Run
from boxopt_jax._core.status import Status


def active_sides(problem: Problem, run: Run) -> Array:
    """−1 or +1 for a variable that rests on its lower or upper bound, else 0.

    A variable that an interior-point method left within the tolerance of a bound, with its slope
    leading there, rests on it. A fixed variable takes the side that its slope leads to.
    """
    x, slope, (lower, upper) = run.point.x, run.slope, problem.box
    if problem.limits.tol is not None:
        near = jnp.minimum(jnp.abs(slope), problem.limits.tol)
    else:
        near = stopping.resolution(problem, run, stalled=run.dual is not None)
    below = (x <= lower) | ((slope > 0) & (x - lower <= near))
    above = (x >= upper) | ((slope < 0) & (upper - x <= near))
    sides = jnp.where(below & above, jnp.where(slope < 0, 1, -1), 1 * above - 1 * below)
    return sides.astype(jnp.int32)


def to_result(problem: Problem, run: Run, others: Sequence[Any] | None) -> Result:
    """`others` are the arrays among the parameters that were not optimised, if they are known."""
    objective, point = problem.objective, run.point
    layout = objective.layout
    sides, gradient = active_sides(problem, run), point.true_gradient
    slope = gradient if run.dual is None else gradient - run.dual.pull

    def shaped(vector: Array) -> Any:
        return layout.float_tree(layout.unflatten(vector))

    general = [None, None]
    if run.dual is not None:
        outputs = [program and program.shapes for program in objective.constraint_programs]
        shapes, treedef = jax.tree.flatten(outputs)
        parts = Layout(layout.skeleton, (), tuple(shape.shape for shape in shapes), ())
        general = jax.tree.unflatten(treedef, parts.cut(run.dual.multipliers))
    if others is None:
        others = [None] * layout.optimised.count(False)
    value_dtype = objective.program.shapes[0].dtype
    return Result(
        x=layout.tree(layout.unflatten(point.x), others),
        fun=point.value.astype(value_dtype) if value_dtype.kind == "f" else point.value,
        jac=shaped(gradient),
        success=run.status == Status.CONVERGED,
        status=run.status,
        optimality=jax.lax.stop_gradient(run.optimality(problem)),
        nit=run.nit,
        nfev=run.counts.nfev,
        njev=run.counts.njev,
        nhev=run.counts.nhev,
        active_mask=layout.float_tree(layout.cut(sides)),
        multipliers=Multipliers(
            shaped(jnp.where((sides < 0) & (slope > 0), slope, 0)),
            shaped(jnp.where((sides > 0) & (slope < 0), -slope, 0)),
            *general,
        ),
        aux=objective.aux_skeleton.fill(point.aux),
        history=run.history,
    )
