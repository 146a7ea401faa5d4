"""The Jacobian of the constraints and the Hessian of the Lagrangian, as matrices or as products."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.objective import linearised
from boxopt_jax._core.problem import Counts, Point, Problem
from boxopt_jax._core.run import Run
from boxopt_jax._linalg.operators import PROBES, Operator, Product, estimated_norms


class Derivatives(NamedTuple):
    """What a step needs to know at its start, beyond the gradient."""

    jacobian: Operator  # J
    hessian: Operator  # W, of f − yᵀc
    curvature: Array  # about the size of each diagonal entry of the Hessian of f
    couplings: Array | None  # the size of all its entries, if it was formed


def cost(problem: Problem, dense: bool) -> int:
    """The products that `differentiate` counts."""
    return problem.size if dense else PROBES


def pull(problem: Problem, x: Array, multipliers: Array) -> Array:
    """Jᵀy. It is taken a rounding error inside the box, since a slope may be infinite on it."""
    x = problem.box.just_inside(x, problem.eps)
    pulled = problem.objective.constraint_pull(x, problem.parameters, multipliers)
    return jnp.where(problem.box.lower == problem.box.upper, _finite(pulled), pulled)


def differentiate(
    problem: Problem, run: Run, multipliers: Array, weight: Array, dense: bool
) -> tuple[Derivatives, Counts]:
    """The derivatives at the run's point, with `weight` times f in the Lagrangian."""
    point = run.point._replace(x=problem.box.just_inside(run.point.x, problem.eps))
    jacobian = _jacobian(problem, point.x, dense)
    bend = _constraint_curvature(problem, point, multipliers, jacobian)
    if dense:
        matrix, counts = problem.hessian(run.point, run.counts)
        matrix = weight * matrix
        sizes = jnp.abs(matrix)
        if bend is not None:
            rows = jax.vmap(bend)(jnp.eye(problem.size, dtype=problem.dtype))
            matrix -= (rows + rows.T) / 2
        return Derivatives(jacobian, Operator.of(matrix), jnp.diagonal(sizes), sizes), counts
    product, unit = problem.curvature(run.point), problem.box.unit(point.x)

    def lagrangian(v: Array) -> Array:
        return weight * product(v) - (0 if bend is None else bend(v))

    curvature = weight * estimated_norms(product, unit) / jnp.where(unit > 0, unit, 1)
    derivatives = Derivatives(jacobian, Operator(lagrangian, lagrangian), curvature, None)
    return derivatives, run.counts.add(products=PROBES)


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def _jacobian(problem: Problem, x: Array, dense: bool) -> Operator:
    """Constraints with no second derivatives, such as host callbacks, always give their matrix."""
    objective = problem.objective
    constraints = functools.partial(objective.constraints, parameters=problem.parameters)
    pushes = objective.constraint_mode == "forward"
    if dense or not pushes:
        forward = objective.forward or (pushes and len(objective.is_equality) > len(x))
        matrix = (jax.jacfwd if forward else jax.jacrev)(constraints)(x)
        # XLA would spend minutes on folding the constant Jacobian of a linear constraint.
        return Operator.of(_finite(lax.optimization_barrier(matrix)))
    push = jax.linearize(constraints, x)[1]
    if objective.forward:
        back = functools.partial(objective.constraint_pull, x, problem.parameters)
        return Operator(lambda v: _finite(push(v)), lambda w: _finite(back(w)))
    transpose = jax.linear_transpose(push, x)
    return Operator(lambda v: _finite(push(v)), lambda w: _finite(transpose(w)[0]))


def _constraint_curvature(
    problem: Problem, point: Point, multipliers: Array, jacobian: Operator
) -> Product | None:
    """v ↦ Σ yᵢ∇²cᵢ v, or None for linear constraints."""
    objective = problem.objective
    if objective.has_linear_constraints:
        return None
    gradient = functools.partial(objective.constraint_pull, weights=multipliers)
    if objective.constraint_mode is None:
        return problem.quotient(point._replace(gradient=jacobian.transpose(multipliers)), gradient)
    product = linearised(gradient, objective.constraint_mode, point.x, problem.parameters)
    return lambda v: _finite(product(v))
