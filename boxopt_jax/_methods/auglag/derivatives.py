"""The Jacobian of the constraints and the Hessian of the Lagrangian, as matrices or as products."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.objective import linearised
from boxopt_jax._core.problem import Counts, Point, Problem
from boxopt_jax._core.run import Run

PROBES = 32  # random products that estimate the norms of all rows, to about an eighth

Product = Callable[[Array], Array]


class Operator(NamedTuple):
    """A linear map A, with its matrix if that was formed."""

    apply: Product
    transpose: Product
    matrix: Array | None = None

    @classmethod
    def of(cls, matrix: Array) -> "Operator":
        """The map of a matrix."""
        return cls(
            lambda v: jnp.sum(matrix * v, axis=1),
            lambda w: jnp.sum(matrix * w[:, None], axis=0),
            matrix,
        )

    def row_norms(self, scale: Array) -> Array:
        """The Euclidean norms of the rows of A·diag(scale)."""
        if self.matrix is None:
            return _estimated_norms(self.apply, scale)
        return _norms(self.matrix * scale)

    def row_norms_for(self, scales: Array) -> Array:
        """`row_norms` for each row of `scales`."""
        return jax.vmap(self.row_norms)(scales)

    def column_norms(self, scale: Array) -> Array:
        """The Euclidean norms of the columns of diag(scale)·A."""
        if self.matrix is None:
            return _estimated_norms(self.transpose, scale)
        return _norms(self.matrix.T * scale)


def _norms(rows: Array) -> Array:
    """Safe from the overflow and underflow of squares."""
    most = jnp.max(jnp.abs(rows), axis=1, initial=jnp.finfo(rows.dtype).tiny)
    return most * jnp.sqrt(jnp.sum((rows / most[:, None]) ** 2, axis=1))


def _estimated_norms(product: Product, scale: Array) -> Array:
    def probe(number: Array, total: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(0), number)
        return jnp.hypot(total, product(scale * jax.random.normal(key, scale.shape, scale.dtype)))

    zero = jnp.zeros(jax.eval_shape(product, scale).shape, scale.dtype)
    return lax.fori_loop(0, PROBES, probe, zero) / PROBES**0.5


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

    curvature = weight * _estimated_norms(product, unit) / jnp.where(unit > 0, unit, 1)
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
