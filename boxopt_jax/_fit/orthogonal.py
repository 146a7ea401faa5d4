"""Orthogonal distance regression: errors in x, for a pointwise model.

Point i has a shift uᵢ, in units of its `sigma_x`, and the cost ½ (rᵢ² + |uᵢ|²). No other point sees
that shift, so it is eliminated by Newton's method on all points at once. What is left is one signed
distance for each point. Its derivative is that of rᵢ at the fixed shift, over √(1 + |∇rᵢ|²), which
is the Jacobian of Boggs, Byrd and Schnabel (SIAM J. Sci. Stat. Comput. 8, 1987).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._fit.observations import Comparison
from boxopt_jax._tracing.leaves import of_moving
from boxopt_jax._tracing.program import Program

_MOST_TRIALS = 30  # Newton's method takes three or four; the rest is for backtracking
_SHORTER = 0.25  # a step after one that raised its point's cost


class Regression(NamedTuple):
    """All that the residuals depend on, besides the shifts."""

    floats: list[Array]
    parameters: list[Array]  # of the model, without the shifts of x, which are its last
    data: Comparison

    @property
    def sigma_x(self) -> Array:
        assert self.data.sigma_x is not None
        return self.data.sigma_x


def _residuals(model: Program, given: Regression, shifts: Array) -> Array:
    """`shifts` has a row for each coordinate of x."""
    dtype = model.last_argument.aval.dtype
    output, _ = model(given.floats, [*given.parameters, (given.sigma_x * shifts).astype(dtype)])
    return given.data.residuals(output)


def _with_slopes(function: Callable[[Array], Array], shifts: Array, uncertain: Array) -> Any:
    """A pointwise function, and its derivative by each coordinate along a new first axis."""
    rows = jnp.eye(len(shifts), dtype=shifts.dtype)[:, :, None] * jnp.ones_like(shifts)
    push = lambda row: jax.jvp(function, (shifts,), (row,))  # noqa: E731
    value, slopes = push(rows[0]) if len(rows) == 1 else jax.vmap(push, out_axes=(None, 0))(rows)
    slopes = slopes[None] if len(rows) == 1 else slopes
    # An exact x may lie where the model has no slope.
    return value, jnp.where(uncertain.reshape(len(rows), *[1] * (value.ndim - 1), -1), slopes, 0)


def _slopes(model: Program, given: Regression, shifts: Array) -> tuple[Array, Array]:
    residuals = functools.partial(_residuals, model, given)
    return _with_slopes(residuals, shifts, given.sigma_x != 0)


def _gradient(model: Program, given: Regression, shifts: Array) -> Array:
    residuals, slopes = _slopes(model, given, shifts)
    return residuals * slopes + shifts


def _newton(model: Program, given: Regression, shifts: Array) -> tuple[Array, Array, Array]:
    """Twice each point's cost, its gradient, and the inverse of its Hessian."""

    def stacked(shifts: Array) -> Array:
        residuals, slopes = _slopes(model, given, shifts)
        return jnp.concatenate([residuals[None], slopes])

    values, changes = _with_slopes(stacked, shifts, given.sigma_x != 0)
    residuals, slopes = values[0], values[1:]
    gauss_newton = jnp.eye(len(shifts), dtype=shifts.dtype)[:, :, None] + slopes[:, None] * slopes
    inverse, is_convex = _inverse(gauss_newton + residuals * changes[:, 1:])
    inverse = jnp.where(is_convex, inverse, _inverse(gauss_newton)[0])
    return residuals**2 + jnp.sum(shifts**2, 0), residuals * slopes + shifts, inverse


def _inverse(matrices: Array) -> tuple[Array, Array]:
    """Of small symmetric ones along the last axis, by the sweep operator; and which are convex."""
    order = range(len(matrices))
    table, is_convex = [[matrices[i, j] for j in order] for i in order], jnp.asarray(True)
    for k in order:
        factor, row = 1 / table[k][k], table[k]
        is_convex &= table[k][k] > 0
        table = [[table[i][j] - row[i] * row[j] * factor for j in order] for i in order]
        for i in order:
            table[i][k] = table[k][i] = -factor if i == k else row[i] * factor
    return -jnp.array(table), is_convex


class _Search(NamedTuple):
    shifts: Array
    cost: Array
    step: Array
    trials: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _shifts(model: Program, given: Regression) -> Array:
    zero = jnp.zeros_like(given.sigma_x)
    eps = float(jnp.finfo(zero.dtype).eps)

    def unfinished(search: _Search) -> Array:
        # The last step is not tried, and leaves about its square.
        is_long = jnp.sum(search.step**2, 0) > eps**0.5 * search.cost
        return (search.trials == 0) | (jnp.any(is_long) & (search.trials < _MOST_TRIALS))

    def attempt(search: _Search) -> _Search:
        trial = search.shifts + search.step
        cost, gradient, inverse = _newton(model, given, trial)
        step = -jnp.sum(inverse * gradient, 1)
        is_lower = (cost <= search.cost * (1 + eps**0.5)) & jnp.all(jnp.isfinite(step), 0)
        return _Search(
            jnp.where(is_lower, trial, search.shifts),
            jnp.where(is_lower, cost, search.cost),
            jnp.where(is_lower, step, _SHORTER * search.step),
            search.trials + 1,
        )

    first = _Search(zero, jnp.full_like(zero[0], jnp.inf), zero, jnp.int32(0))
    last = lax.while_loop(unfinished, attempt, first)
    return last.shifts + last.step


@functools.partial(_shifts.defjvp, symbolic_zeros=True)
def _shifts_rule(model: Program, primals: Any, tangents: Any) -> tuple[Array, Array]:
    shifts = _shifts(model, *primals)
    drift = _push(lambda given: _gradient(model, given, shifts), *primals, *tangents)
    return shifts, -jnp.sum(_newton(model, primals[0], shifts)[2] * drift, 1)


def _at_shifts(model: Program, given: Regression) -> tuple[Array, Array, Array]:
    """The distances, the shifts, and the factor from a change of r to that of a distance."""
    shifts = _shifts(model, given)
    residuals, slopes = _slopes(model, given, shifts)
    factor = lax.rsqrt(1 + jnp.sum(slopes**2, 0))
    return (residuals - jnp.sum(slopes * shifts, 0)) * factor, shifts, factor


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def distances(model: Program, given: Regression) -> Array:
    """Of each point from the curve, in standard deviations."""
    return _at_shifts(model, given)[0]


@functools.partial(distances.defjvp, symbolic_zeros=True)
def _distances_rule(model: Program, primals: Any, tangents: Any) -> tuple[Array, Array]:
    found, shifts, factor = _at_shifts(model, *primals)
    return found, factor * _push(
        lambda given: _residuals(model, given, shifts), *primals, *tangents
    )


def _push(function: Callable[[Regression], Array], given: Regression, change: Any) -> Array:
    """The tangent, with no product by those that are known to be zero."""
    treedef: Any
    leaves, treedef = jax.tree.flatten(given)
    flat = of_moving(lambda *own: function(treedef.unflatten(own)), leaves, jax.tree.leaves(change))
    return jax.jvp(*flat)[1]
