"""The covariance of a fit, from the Jacobian of its residuals at the solution."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from boxopt_jax._core.layout import Layout
from boxopt_jax._core.problem import Problem
from boxopt_jax._core.propagation import linearize
from boxopt_jax._core.run import Run
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import largest
from boxopt_jax._linalg import dense, inverse_gram
from boxopt_jax._linalg.inverse_gram import Inverse
from boxopt_jax._methods.auto.curvature import units
from boxopt_jax._tracing import jacobians

MOST_PARAMETERS = 2000  # for a covariance, whose cost grows as n³
_BANDED = 400  # parameters from which a band is looked for: dense algebra takes 0.6 s for 1,000
_IDLE = 16  # rounding errors of the model, by which a parameter's whole size must change it
_IN_CACHE = 2**16  # entries of a Jacobian that Gram-Schmidt may sweep n times
_IN_MEMORY = 2**26  # entries of a Jacobian that may be stored: half a gigabyte in float64
_LIVE = 8  # arrays of the model's largest size that are allowed for, in each column under way

Function = Callable[[Array], Array]


def is_small(size: int, points: int) -> bool:
    """Whether a Jacobian is factored in array code."""
    return dense.is_small(size) and 0 < size * points <= _IN_CACHE


def inverse_information(
    problem: Problem, run: Run, information: Function, factor: Array | None = None
) -> Inverse:
    """(Jᵀ W J)⁻¹ on the variables that are not fixed, along the active constraints.

    W holds the positive part of `information(residuals)`. A `factor` R stands in for J, where
    RᵀR is JᵀWJ in the units of `curvature`.
    """
    free, unit = problem.box.lower < problem.box.upper, units(lax.stop_gradient(run.point.x))
    if factor is None and problem.objective.is_quadratic:
        unit = jnp.ones(unit.shape, unit.dtype)  # so that a batch still shares its Jacobian
    if factor is None and _may_have_band(problem):
        found, holds = _from_band(problem, run.point.x, information, free, unit)
        holds &= ~_is_differentiated((run.point.x, problem.parameters))
        dense_way = functools.partial(_from_model, problem, run, information, free, unit)
        inverse = lax.cond(holds, lambda: found, dense_way)
    elif factor is None:
        inverse = _from_model(problem, run, information, free, unit)
    else:
        inverse = inverse_gram.from_columns(factor.T, free, None, problem.eps)
    # A column that is only rounding has a direction too, as that of a rate whose height is zero.
    scale, x = inverse.scale * unit, lax.stop_gradient(run.point.x)
    norms = jnp.where(scale > 0, 1 / scale, 0)
    size = problem.box.unit(x)
    size = size if run.travel is None else jnp.maximum(size, run.reach)
    is_idle = (scale > 0) & (norms * size <= _IDLE * problem.eps * largest(norms * x))
    return inverse._replace(scale=scale, undetermined=inverse.undetermined | is_idle)


def weighted_columns(problem: Problem, x: Array, information: Function) -> tuple[Function, int]:
    """The product with W^½ J, and the number of residuals."""
    objective = problem.objective

    def residuals(x: Array) -> Array:
        squares = objective.program(objective.layout.unflatten(x), problem.parameters.objective)[3]
        return squares.residuals.astype(x.dtype)

    values, push = linearize(residuals, x)
    weights = information(values).astype(x.dtype)
    roots = jnp.where(weights <= 0, 0, jnp.sqrt(jnp.where(weights <= 0, 1, weights)))
    return lambda direction: roots * push(direction), len(values)


def _may_have_band(problem: Problem) -> bool:
    objective = problem.objective
    if problem.size < _BANDED or objective.is_constrained or objective.forward:
        return False
    return objective.may_have_band and objective.second_order_mode == "forward"


@jax.custom_jvp
def _is_differentiated(arrays: Any) -> Array:
    """Whether a derivative by these is being taken, which only the dense way has."""
    return jnp.asarray(False)


@_is_differentiated.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Any]:
    return jnp.asarray(True), np.zeros((), jax.dtypes.float0)


def _from_band(
    problem: Problem, x: Array, information: Function, free: Array, unit: Array
) -> tuple[Inverse, Array]:
    @dense.one_by_one
    def invert(problem: Problem, x: Array, weights: Array, free: Array, unit: Array) -> Any:
        push, _ = weighted_columns(problem, x, lambda _: weights)
        pull, shapes = jax.linear_transpose(push, x), problem.objective.layout.shapes
        return inverse_gram.from_band(
            lambda v: unit * pull(push(unit * v))[0], free, shapes, x.dtype, problem.eps
        )

    weights = information(problem.objective.squares(x, problem.parameters)[2].residuals)
    return invert(*lax.stop_gradient((problem, x, weights)), free, unit)


def _from_model(
    problem: Problem, run: Run, information: Function, free: Array, unit: Array
) -> Inverse:
    objective, parameters, x = problem.objective, problem.parameters, run.point.x
    identity, normals = jnp.eye(len(x), dtype=x.dtype), None
    push, points = weighted_columns(problem, x, information)
    if run.dual is not None:
        along = linearize(lambda x: objective.constraints(x, parameters), x)[1]
        normals = jnp.where(run.dual.active, jax.vmap(along)(identity * unit), 0).T

    def column(direction: Array) -> Array:
        return push(unit * direction)

    entries, together = len(x) * points, max(1, _IN_MEMORY // (_LIVE * objective.footprint))
    if entries > _IN_MEMORY and not objective.forward:
        pull = jax.linear_transpose(column, x)

        def by_products(rows: Array | None) -> Array:
            basis = identity if rows is None else rows
            images = lax.map(lambda row: pull(column(row))[0], basis, batch_size=together)
            return images if rows is None else jnp.where(free, images, 0) @ rows.T

        return inverse_gram.from_gram(by_products, free, normals, problem.eps)
    columns = jacobians.columns(push, x).scaled(unit).matrix()
    if is_small(len(x), points):
        return inverse_gram.from_columns(columns, free, normals, problem.eps)

    def gram(rows: Array | None) -> Array:
        images = columns if rows is None else rows @ jnp.where(free[:, None], columns, 0)
        return images @ images.T

    return inverse_gram.from_gram(gram, free, normals, problem.eps)


class Errors(NamedTuple):
    """Of the flat vector of parameters."""

    covariance: Array
    stderr: Array


def errors(inverse: Inverse, deviation: Array, unit: Array | float, status: Array) -> Errors:
    """The errors of `unit` times x, where one residual has the standard `deviation`."""
    matrix, scale, undetermined, _ = inverse
    unknown = undetermined | ((deviation == jnp.inf) & (scale > 0))
    known = ~unknown & (scale > 0)
    factor = jnp.where(known, jnp.where(deviation == jnp.inf, 0, deviation) * scale * unit, 0)
    diagonal = jnp.eye(len(scale), dtype=bool)
    variances = jnp.sum(jnp.where(diagonal, matrix, 0), axis=0)
    stderr = factor * jnp.where(
        variances == 0, 0, jnp.sqrt(jnp.where(variances == 0, 1, variances))
    )
    found = Errors(
        jnp.where(diagonal & unknown, jnp.inf, matrix * (factor[:, None] * factor)),
        jnp.where(unknown, jnp.inf, stderr),
    )
    started = (status != Status.NONFINITE) & (status != Status.INVALID_BOUNDS)
    return Errors(*(jnp.where(started, part, jnp.nan) for part in found))


def shaped(found: Errors | None, layout: Layout) -> dict[str, Any]:
    """As the fields of a `Fit`."""
    stderr = found and layout.float_tree(layout.unflatten(found.stderr))
    return {"covariance": found and found.covariance, "stderr": stderr}
