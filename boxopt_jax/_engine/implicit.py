"""The derivative of a solution, from the conditions that it meets rather than from the iterations.

A variable on a bound follows that bound. The others, and the multipliers of active constraints,
move so that the Lagrangian's gradient stays zero and those constraints stay at zero. The rule
takes its values from the solution that carries it, so it can itself be differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from boxopt_jax._compat import meshes
from boxopt_jax._core.objective import Objective, Parameters
from boxopt_jax._core.problem import Problem
from boxopt_jax._core.run import Run
from boxopt_jax._core.status import Status
from boxopt_jax._engine.linear_solve import DENSE_LIMIT, Hint, solve_free
from boxopt_jax._engine.loop import settings
from boxopt_jax._engine.outcome import active_sides
from boxopt_jax._tracing.leaves import PyTree, is_float

Solve = Callable[[Problem, Array], Run]


def differentiable(solve: Solve) -> Solve:
    """`solve`, with the implicit derivative as its rule."""
    return lambda problem, x0: _solution(problem, solve(*lax.stop_gradient((problem, x0))))


def _solution(problem: Problem, run: Run) -> Run:
    """The run, as a function of its problem.

    When `scan` hoists what does not change, JAX drops a custom rule, unless a checkpoint holds it.
    The solve itself stays outside, so that no backward pass repeats it.
    """
    return jax.checkpoint(_identity, prevent_cse=False)(*meshes.plain((problem, run)))


@jax.custom_jvp
def _identity(problem: Problem, run: Run) -> Run:
    return run


@functools.partial(_identity.defjvp, symbolic_zeros=True)
def _rule(primals: tuple[Problem, Run], tangents: tuple[Problem, Run]) -> tuple[Run, Run]:
    run = _solution(*primals)
    with settings():
        return run, _tangent(primals[0], tangents[0], run)


def _zero(leaf: Any) -> Any:
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        return jnp.zeros(leaf.shape, leaf.dtype)
    return np.zeros(leaf.shape, jax.dtypes.float0)


def _push(
    objective: Objective, function: Callable[..., PyTree], primals: Any, tangents: Any
) -> Any:
    """The tangent of `function`, also where it holds a `custom_vjp` and forward mode fails."""
    if objective.second_order_mode != "reverse":
        return jax.jvp(function, primals, tangents)[1]
    output, pullback = jax.vjp(function, *primals)
    return jax.linear_transpose(pullback, output)(tangents)[0]


def _push_by_jacobian(function: Callable[..., PyTree], primals: Any, tangents: Any) -> Any:
    """The same tangent as a matrix product, which reverse mode can transpose; a loop it cannot."""
    (flat, unravel), (direction, _) = ravel_pytree(primals), ravel_pytree(tangents)
    if not flat.size:
        return jax.jvp(function, primals, tangents)[1]
    jacobians = jax.jacfwd(lambda flat: function(*unravel(flat)))(flat)
    return jax.tree.map(lambda jacobian: (jacobian @ direction).astype(jacobian.dtype), jacobians)


def _tangent(problem: Problem, change: Problem, run: Run) -> Run:
    objective, n = problem.objective, problem.size
    solved = run.status == Status.CONVERGED

    def guard(tangent: Array) -> Array:
        """Zero for a failed problem. In reverse mode this also stops its NaN from spreading."""
        return jnp.where(solved, tangent, 0)

    leaves, treedef = jax.tree.flatten(problem.parameters)
    moving = {
        index: guard(tangent)
        for index, tangent in enumerate(jax.tree.leaves(change.parameters))
        if not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.inexact)
    }
    theta = {i: jnp.where(solved, leaves[i], lax.stop_gradient(leaves[i])) for i in moving}

    def parameters(theta: dict[int, Array]) -> Parameters:
        return jax.tree.unflatten(treedef, [theta.get(i, leaf) for i, leaf in enumerate(leaves)])

    sides = active_sides(problem, lax.stop_gradient(run))
    carried = jnp.zeros(n, problem.dtype)
    for side, tangent in zip((-1, 1), change.box, strict=True):
        if not isinstance(tangent, SymbolicZero):
            carried = jnp.where(solved & (sides == side), tangent, carried)
    bounds_move = not all(isinstance(tangent, SymbolicZero) for tangent in change.box)

    # The unknowns z are x, followed by the multipliers of any constraints.
    x = lax.stop_gradient(problem.box).just_inside(run.point.x, problem.eps)
    z, free, dual = x, sides == 0, run.dual
    if dual is not None:
        z = jnp.concatenate([x, jnp.where(dual.active, dual.multipliers, 0)])
        free = jnp.concatenate([free, dual.active])
        carried = jnp.pad(carried, (0, len(z) - n))
    free &= solved

    def conditions(z: Array, theta: dict[int, Array]) -> Array:
        gradient = objective.gradient(z[:n], parameters(theta))
        if dual is None:
            return gradient
        pull = objective.constraint_pull(z[:n], parameters(theta), z[n:])
        return jnp.concatenate([gradient - pull, -objective.constraints(z[:n], parameters(theta))])

    def push(function: Callable[..., PyTree], z_dot: Array | None) -> PyTree:
        how = _push_by_jacobian if objective.forward else functools.partial(_push, objective)
        if z_dot is None:
            return how(lambda theta: function(z, theta), (theta,), (moving,))
        return how(function, (z, theta), (z_dot, moving))

    def curvature(z: Array, theta: dict[int, Array]) -> Callable[[Array], Array]:
        if dual is None and objective.is_quadratic:
            return objective.curvature(z, parameters(theta))  # type: ignore[return-value]
        return lambda v: _push(objective, lambda z: conditions(z, theta), (z,), (v,))

    if objective.second_order_mode is None:
        raise TypeError(
            "The derivative of a solution needs second derivatives of `fun`, and JAX cannot "
            "differentiate its gradient. Wrap the result in jax.lax.stop_gradient, or write the "
            "gradient with JAX operations."
        )
    z_dot = carried
    if len(z):
        frozen = curvature(*lax.stop_gradient((z, {i: leaves[i] for i in moving})))
        drift = push(conditions, carried if bounds_move else None)
        large = dual is None and n > DENSE_LIMIT
        is_sparse = large and objective.may_have_band
        hint = Hint(objective.layout.shapes, objective.arrangements) if is_sparse else None
        z_dot = carried - solve_free(curvature(z, theta), frozen, free, drift, problem.eps, hint)

    def lagrangian(z: Array, theta: dict[int, Array]) -> Array:
        value, _ = objective.value(z[:n], parameters(theta))
        if dual is None:
            return value
        return value - jnp.sum(z[n:] * objective.constraints(z[:n], parameters(theta)))

    def outputs(z: Array, theta: dict[int, Array]) -> PyTree:
        _, gradient, aux = objective.value_and_gradient(z[:n], parameters(theta))
        pull = [] if dual is None else [objective.constraint_pull(z[:n], parameters(theta), z[n:])]
        return gradient, [leaf for leaf in aux if is_float(leaf)], pull

    gradient_dot, aux_dot, pull_dot = jax.tree.map(guard, push(outputs, z_dot))
    floats = iter(aux_dot)
    zeros = jax.tree.map(_zero, run)
    point = zeros.point._replace(
        x=z_dot[:n],
        # The envelope theorem: the value's derivative needs no linear solve.
        value=guard(push(lagrangian, carried if bounds_move else None)),
        gradient=gradient_dot,
        aux=[next(floats) if is_float(leaf) else _zero(leaf) for leaf in run.point.aux],
    )
    if zeros.dual is None:
        return zeros._replace(point=point)
    return zeros._replace(
        point=point, dual=zeros.dual._replace(multipliers=z_dot[n:], pull=pull_dot[0])
    )
